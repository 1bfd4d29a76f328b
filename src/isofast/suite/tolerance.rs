//! How far a conforming device may be from its configured times.

use std::time::Duration;

use crate::isofast::bench::{Bench, Isofast, Isote};

/// A master that has not reopened after this many reopen waits is taken never to reopen.
const REOPEN_WAITS: u32 = 3;

#[derive(Clone, Copy, Debug)]
pub struct Tolerance {
    pub cycle: Duration,
    /// The time between the device's new messages.
    pub device_period: Duration,
    /// The time between the harness's new messages.
    pub harness_period: Duration,
}

impl Tolerance {
    pub fn of(bench: &Bench, isote: &Isote) -> Tolerance {
        let cycle = bench.device.cycle_time.max(Duration::from_micros(20));
        let period = |sender| {
            let rate = isote.rates(sender).production_rate;
            if rate.is_zero() { cycle } else { rate }
        };
        let device = bench.device.role;
        Tolerance { cycle, device_period: period(device), harness_period: period(device.other()) }
    }

    /// A probe keeps this far from a limit, so that it never lands on it.
    pub fn standoff(&self) -> Duration {
        self.cycle / 4
    }

    /// How early a timer may expire.
    pub fn early(&self) -> Duration {
        self.cycle
    }

    /// How late a timer may expire. A cyclic device starts it up to a cycle after the frame came,
    /// which the allowance of one ProductionRate covers.
    pub fn late(&self) -> Duration {
        self.cycle + self.device_period.min(self.cycle)
    }

    /// How long an answer may take: a cycle to notice the frame, one to notice that a message is
    /// due, and a ProductionRate.
    pub fn answer(&self) -> Duration {
        2 * self.cycle + self.device_period + self.standoff()
    }

    /// The longest time from one of the harness's frames to its next.
    pub fn round_trip(&self) -> Duration {
        self.answer() + self.harness_period
    }

    /// The smallest ActiveWDT that leaves room for a wrong frame between two valid ones.
    pub fn least_wdt(&self) -> Duration {
        let least = 2 * self.round_trip() + self.early() + self.standoff();
        Duration::from_millis(least.as_nanos().div_ceil(1_000_000) as u64)
    }
}

/// How long a master may take to reopen. The manual sets no upper limit.
pub fn reopen_patience(bench: &Bench, connection: &Isofast) -> Duration {
    bench.device.reopen_patience.unwrap_or(REOPEN_WAITS * connection.reopen_wait())
}
