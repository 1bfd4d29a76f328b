//! Time in a recording, whose clock may step, and the timing tolerances of a conforming device.

use std::time::Duration;

use crate::engine::time::{Time, nanos};
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::Role;

/// The error allowed for timestamps and for a sender's own timekeeping.
pub const JITTER: Duration = Duration::from_millis(1);
/// The two directions of a recording may be out of order by this much without a step.
const REORDERING: Duration = Duration::from_millis(50);

/// The timing tolerances of one IsoTE connection.
#[derive(Clone, Copy, Debug)]
pub struct Tolerances {
    /// The device's cycle time, by which any of its timers may be off.
    pub cycle: Duration,
    /// The usual distance between the new messages of the slower side.
    pub period: Duration,
    /// The same for each side, by role.
    pub side_periods: [Duration; 2],
    /// How much earlier than its first copy in the recording a message may have been sent.
    pub unseen_original: Duration,
    /// A generous bound on the time that a side which keeps sending takes to answer.
    pub lag: Duration,
}

impl Tolerances {
    /// `own_recording` means that the harness made the recording, so every packet that it sent is
    /// there.
    pub fn new(bench: &Bench, isote: &Isote, own_recording: bool) -> Tolerances {
        let cycle = bench.device.cycle_time;
        let rates = Role::ALL.map(|side| isote.rates(side));
        let side_periods = rates.map(|rates| rates.production_rate.max(cycle).max(JITTER));
        let period = side_periods[0].max(side_periods[1]);
        let resending = |side: usize| {
            rates[side].rate.saturating_mul(rates[side].resends).min(side_periods[side])
        };
        let resending = resending(0).max(resending(1));
        Tolerances {
            cycle,
            period,
            side_periods,
            unseen_original: if own_recording { Duration::ZERO } else { resending },
            lag: 3 * (cycle + period) + REORDERING,
        }
    }
}

/// A packet's number and time in the recording.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// Wireshark's frame number, which says nothing about order.
    pub packet: u64,
    /// Rises with each packet of its IsoTE connection.
    pub order: u64,
    pub time: Time,
    /// A second clock that skips long silences, because a silence may be a forward step of the
    /// recording's clock.
    busy: Time,
    steps_back: u32,
}

impl Stamp {
    /// The time that has surely passed since `earlier`.
    pub fn at_least_after(self, earlier: Stamp) -> Duration {
        self.time.since(earlier.time).min(self.busy.since(earlier.busy))
    }

    /// The most time that can have passed since `earlier`. `None` if the clock stepped back in
    /// between.
    pub fn at_most_after(self, earlier: Stamp) -> Option<Duration> {
        (self.steps_back == earlier.steps_back).then(|| self.time.since(earlier.time))
    }
}

#[derive(Debug)]
pub struct Clock {
    last: Stamp,
    last_of: [Time; 2],
    /// `None` for a clock that is known not to step.
    longest_tick: Option<i64>,
}

impl Clock {
    pub fn new(tolerances: Tolerances, may_step: bool) -> Clock {
        let longest_tick = may_step.then(|| nanos(tolerances.period * 3 / 2 + JITTER));
        Clock { last: Stamp::default(), last_of: [Time(i64::MIN); 2], longest_tick }
    }

    /// Stamps the next packet, and counts a backward step of the clock.
    #[inline]
    pub fn stamp(&mut self, sender: Role, packet: u64, time: Time) -> Stamp {
        let order = self.last.order + 1;
        let Some(longest_tick) = self.longest_tick else {
            self.last = Stamp { packet, order, time, busy: time, steps_back: 0 };
            return self.last;
        };
        let own_last = std::mem::replace(&mut self.last_of[sender as usize], time);
        let stepped = time + JITTER < own_last || time + REORDERING < self.last.time;
        let tick = time.0.saturating_sub(self.last.time.0).clamp(0, longest_tick);
        let busy = Time(self.last.busy.0.saturating_add(tick));
        let steps_back = self.last.steps_back.wrapping_add(stepped.into());
        self.last = Stamp { packet, order, time, busy, steps_back };
        self.last
    }
}
