//! Percentiles of many durations, in constant memory.

use std::collections::BTreeMap;
use std::time::Duration;

/// The leading bits of a value that are kept, for an error under 2 %.
const PRECISION: u32 = 7;

#[derive(Debug, Default)]
pub struct Delays {
    counts: BTreeMap<u64, u64>,
    pub longest: Duration,
}

impl Delays {
    pub fn add(&mut self, delay: Duration) {
        let nanos = crate::engine::time::nanos(delay) as u64;
        let dropped = (u64::BITS - nanos.leading_zeros()).saturating_sub(PRECISION);
        *self.counts.entry(nanos >> dropped << dropped).or_default() += 1;
        self.longest = self.longest.max(delay);
    }

    pub fn percentile(&self, percent: u64) -> Option<Duration> {
        let wanted = (self.counts.values().sum::<u64>() * percent).div_ceil(100);
        let mut seen = 0;
        self.counts.iter().find_map(|(&nanos, count)| {
            seen += count;
            (seen >= wanted).then_some(Duration::from_nanos(nanos))
        })
    }
}
