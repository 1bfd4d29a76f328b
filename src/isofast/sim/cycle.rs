//! A controller's cycle, for the personalities that work in one.

use std::time::Duration;

use crate::isofast::bench::Bench;

/// Shorter cycles would cost much and show nothing more.
const SHORTEST: Duration = Duration::from_micros(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    /// Frames are handled and timed as they arrive. Only sending waits for the cycle.
    OnArrival,
    /// Each cycle handles every message that has come since the last.
    Queued,
    /// Each cycle handles the latest message alone.
    Latest,
}

#[derive(Clone, Copy, Debug)]
pub struct Cycle {
    /// The range of its length, in percent of the bench's `cycle_time`.
    pub percent: (u32, u32),
    pub sampling: Sampling,
}

impl Cycle {
    /// The time that `percent` refers to. No sane project has a cycle near its ActiveWDT.
    pub fn scale(bench: &Bench) -> Duration {
        let headroom = bench
            .connections()
            .map(|(isote, c)| c.active_wdt.saturating_sub(isote.slower_production_rate() * 2) / 4);
        headroom.fold(bench.device.cycle_time, Duration::min)
    }

    pub fn next_length(&self, scale: Duration, random: &mut fastrand::Rng) -> Duration {
        let (least, most) = self.percent;
        (scale * random.u32(least * 100..=most * 100) / 10_000).max(SHORTEST)
    }
}
