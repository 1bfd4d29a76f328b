//! A monotonic clock that reads like the wall clock did at its start.
//!
//! The kernel stamps packets with the wall clock. Slewing moves both clocks alike, so their offset
//! changes only when the wall clock is set.

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};

use crate::engine::time::Time;

/// Smaller changes of the offset are reading errors, not steps.
const TOLERANCE_NS: i64 = 1_000;

pub fn nanoseconds(time: TimeSpec) -> i64 {
    crate::engine::time::nanos(time.into())
}

fn read(clock: ClockId) -> i64 {
    nanoseconds(clock_gettime(clock).expect("Linux has this clock"))
}

/// The wall clock, read between two readings of the monotonic one.
#[derive(Clone, Copy)]
struct Reading {
    before: i64,
    wall: i64,
    after: i64,
}

impl Reading {
    fn take() -> Reading {
        let before = read(ClockId::CLOCK_MONOTONIC);
        let wall = read(ClockId::CLOCK_REALTIME);
        Reading { before, wall, after: read(ClockId::CLOCK_MONOTONIC) }
    }

    /// The best of several, since the thread may be preempted within one.
    fn careful() -> Reading {
        let readings = (0..8).map(|_| Reading::take());
        readings.min_by_key(|reading| reading.after - reading.before).expect("there are eight")
    }

    fn offset(self) -> i64 {
        self.wall - self.before.midpoint(self.after)
    }

    fn agrees_with(self, offset: i64) -> bool {
        (self.before - TOLERANCE_NS..=self.after + TOLERANCE_NS).contains(&(self.wall - offset))
    }
}

pub struct Clock {
    /// Link time less monotonic time.
    anchor: i64,
    /// Wall time less monotonic time.
    offset: i64,
    /// The offset before the last step, and the monotonic time by which it no longer held.
    earlier: Option<(i64, i64)>,
    /// The monotonic time of the last comparison.
    compared: i64,
}

impl Clock {
    pub fn start() -> Clock {
        Clock::starting_at(Reading::careful())
    }

    fn starting_at(reading: Reading) -> Clock {
        let offset = reading.offset();
        Clock { anchor: offset, offset, earlier: None, compared: reading.after }
    }

    pub fn now(&self) -> Time {
        Time(read(ClockId::CLOCK_MONOTONIC) + self.anchor)
    }

    pub fn monotonic(&self, time: Time) -> TimeSpec {
        time.since(Time(self.anchor)).into()
    }

    /// Looks for a step of the wall clock. Call it between taking stamps and converting them.
    pub fn compare(&mut self) {
        let reading = Reading::take();
        self.note(if reading.agrees_with(self.offset) { reading } else { Reading::careful() });
    }

    fn note(&mut self, reading: Reading) {
        if !reading.agrees_with(self.offset) {
            self.earlier = Some((self.offset, reading.after));
            self.offset = reading.offset();
        }
        self.compared = reading.after;
    }

    /// The link time of a kernel timestamp. Without one, the time of the last comparison.
    pub fn convert(&self, stamp: Option<i64>) -> Time {
        let under = |(offset, latest): (i64, i64)| {
            Some(stamp? - offset).filter(|&time| time <= latest + TOLERANCE_NS)
        };
        // A packet may have waited in its queue across a step. The wrong offset puts it either in
        // the future or further in the past.
        let time = under((self.offset, self.compared)).max(self.earlier.and_then(under));
        Time(time.unwrap_or(self.compared).min(self.compared) + self.anchor)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const SECOND: i64 = 1_000_000_000;
    const WALL: i64 = 1_700_000_000 * SECOND;

    fn reading(at: i64, step: i64) -> Reading {
        Reading { before: at, wall: WALL + at + step, after: at }
    }

    #[rstest]
    fn stamps_from_both_sides_of_a_step_keep_their_place(
        #[values(3600 * SECOND, -3600 * SECOND, SECOND / 10, -SECOND / 10)] step: i64,
    ) {
        let mut clock = Clock::starting_at(reading(SECOND, 0));
        let (queued_before, queued_after) = (5 * SECOND - 900_000, 5 * SECOND - 100_000);
        clock.note(reading(5 * SECOND, step));
        assert_eq!(clock.convert(Some(WALL + queued_before)), Time(WALL + queued_before));
        assert_eq!(clock.convert(Some(WALL + queued_after + step)), Time(WALL + queued_after));

        clock.note(reading(9 * SECOND, step));
        assert_eq!(clock.convert(Some(WALL + 8 * SECOND + step)), Time(WALL + 8 * SECOND));
    }

    #[test]
    fn a_preempted_reading_is_not_a_step() {
        let mut clock = Clock::starting_at(reading(SECOND, 0));
        clock.note(Reading { after: 3 * SECOND, ..reading(2 * SECOND, 0) });
        assert_eq!((clock.offset, clock.earlier), (WALL, None));
    }
}
