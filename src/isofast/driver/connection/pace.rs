//! How quickly a device has answered of late, over all tests.

use std::collections::VecDeque;
use std::time::Duration;

const ANSWERS_KEPT: usize = 128;

#[derive(Clone, Default)]
pub struct Pace {
    recent: VecDeque<Duration>,
    fading_worst: Duration,
}

impl Pace {
    pub fn note(&mut self, response: Duration) {
        if self.recent.len() == ANSWERS_KEPT {
            self.recent.pop_front();
        }
        self.recent.push_back(response);
        self.fading_worst = response.max(self.fading_worst - self.fading_worst / 16);
    }

    /// The slowest answer, which each later one makes count for less.
    pub fn fading_worst(&self) -> Duration {
        self.fading_worst
    }

    /// What nine answers in ten stay within.
    pub fn usual_worst(&self) -> Option<Duration> {
        let mut sorted = Vec::from(self.recent.clone());
        sorted.sort_unstable();
        sorted.get(sorted.len().checked_sub(1)? * 9 / 10).copied()
    }
}
