//! Finds the pauses of a recording that only wrong timestamps cause.
//!
//! The capture reader repairs a stray timestamp between sound ones. Two kinds are left, because
//! they look like silence: the first or last message alone, and a long row of messages whose
//! times jump away and back.

use std::collections::VecDeque;
use std::time::Duration;

use crate::engine::time::{Human, Time};

/// No shorter pause is taken for a wrong timestamp.
const LEAST_STRAY: Duration = Duration::from_millis(500);
/// A message at either end is alone if its pause is this many times the gap beside it.
const ISOLATION: u32 = 20;
/// A longer pause is announced, so that a replay that waits does not seem to hang.
const LONG_PAUSE: Duration = Duration::from_secs(10);
/// Jumps beyond this many are not kept, which bounds the memory.
const MAX_JUMPS: usize = 1000;

/// The time between a message and the one before it.
#[derive(Clone, Copy, Debug)]
struct Gap {
    frame: u64,
    length: Duration,
    goes_back: bool,
}

#[derive(Debug, Default)]
pub struct Timeline {
    latest: Option<Time>,
    first_gaps: Vec<Gap>,
    last_gaps: VecDeque<Gap>,
    jumps: Vec<Gap>,
}

impl Timeline {
    pub fn add(&mut self, frame: u64, time: Time) {
        let Some(before) = self.latest.replace(time) else { return };
        let gap = Gap {
            frame,
            length: time.since(before).max(before.since(time)),
            goes_back: time < before,
        };
        if self.first_gaps.len() < 2 {
            self.first_gaps.push(gap);
        }
        self.last_gaps.push_front(gap);
        self.last_gaps.truncate(2);
        if gap.length > LEAST_STRAY && self.jumps.len() < MAX_JUMPS {
            self.jumps.push(gap);
        }
    }

    /// The frames before which the pause is false, in order, and what to tell the user about those
    /// and about true pauses that are long.
    pub fn false_pauses(&self) -> (Vec<u64>, Vec<String>) {
        let (mut frames, mut notes) = (Vec::new(), Vec::new());
        for pause in self.jumps.iter().filter(|jump| !jump.goes_back) {
            let what = format!("the pause of {} before frame {}", Human(pause.length), pause.frame);
            if self.is_false(pause) {
                frames.push(pause.frame);
                notes.push(format!("{what} comes from a stray timestamp, and is left out"));
            } else if pause.length > LONG_PAUSE {
                notes.push(format!("{what} is kept: choose a part with --frames to avoid it"));
            }
        }
        frames.sort_unstable();
        (frames, notes)
    }

    fn is_false(&self, pause: &Gap) -> bool {
        let isolates_end = |end: Option<&Gap>, beside: Option<&Gap>| {
            end.is_some_and(|end| end.frame == pause.frame)
                && beside.is_some_and(|gap| gap.length.saturating_mul(ISOLATION) < pause.length)
        };
        let undoes_it =
            |jump: &Gap| jump.goes_back && jump.length.abs_diff(pause.length) < LEAST_STRAY / 5;
        isolates_end(self.first_gaps.first(), self.first_gaps.get(1))
            || isolates_end(self.last_gaps.front(), self.last_gaps.get(1))
            || self.jumps.iter().any(undoes_it)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use rstest::rstest;

    use super::*;

    const HOUR: i64 = 3_600_000;

    #[rstest]
    #[case::first_too_early(1..2, -HOUR, &[2])]
    #[case::last_too_late(100..101, 1000, &[100])]
    #[case::a_row_too_late(40..60, HOUR, &[40])]
    #[case::a_row_too_early(40..60, -HOUR, &[60])]
    #[case::a_true_pause(40..101, HOUR, &[])]
    fn only_a_pause_from_stray_timestamps_is_left_out(
        #[case] moved: Range<u64>,
        #[case] by_ms: i64,
        #[case] expected: &[u64],
    ) {
        let mut timeline = Timeline::default();
        for frame in 1..=100 {
            let ms = 2 * HOUR + 10 * frame as i64 + if moved.contains(&frame) { by_ms } else { 0 };
            timeline.add(frame, Time(ms * 1_000_000));
        }
        let (frames, notes) = timeline.false_pauses();
        assert_eq!((&frames[..], notes.len()), (expected, 1));
    }
}
