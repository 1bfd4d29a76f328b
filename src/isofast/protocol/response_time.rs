//! A master's Response-Time statistics.

use std::time::Duration;

/// In whole milliseconds. Before the first sample `min` is above `max`, which marks them invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResponseTimes {
    pub min: u32,
    pub max: u32,
    pub last: u32,
    total: u64,
    samples: u64,
}

impl Default for ResponseTimes {
    fn default() -> Self {
        ResponseTimes { min: u32::MAX, max: 0, last: 0, total: 0, samples: 0 }
    }
}

impl ResponseTimes {
    pub fn record(&mut self, time: Duration) {
        self.last = u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        self.min = self.min.min(self.last);
        self.max = self.max.max(self.last);
        self.total += u64::from(self.last);
        self.samples += 1;
    }

    pub fn average(&self) -> u32 {
        self.total.checked_div(self.samples).unwrap_or(0) as u32
    }

    /// Every figure takes the last value.
    pub fn reset(&mut self) {
        if self.samples > 0 {
            let last = self.last;
            *self = ResponseTimes { min: last, max: last, last, total: last.into(), samples: 1 };
        }
    }
}
