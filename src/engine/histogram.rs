//! Percentiles of many durations, in constant memory.

use std::time::Duration;

use crate::engine::time::nanos;

/// The leading bits of a value that are kept, for an error under 2 %.
const PRECISION: u32 = 7;

#[derive(Debug, Default)]
pub struct Histogram {
    /// The count in each bucket. A bucket holds the values with the same leading bits.
    counts: Vec<u64>,
    pub longest: Duration,
}

impl Histogram {
    pub fn add(&mut self, duration: Duration) {
        let nanos = nanos(duration) as u64;
        let dropped = (u64::BITS - nanos.leading_zeros()).saturating_sub(PRECISION);
        let bucket = (dropped as usize) << PRECISION | (nanos >> dropped) as usize;
        if self.counts.len() <= bucket {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
        self.longest = self.longest.max(duration);
    }

    pub fn percentile(&self, percent: u64) -> Option<Duration> {
        let wanted = (self.counts.iter().sum::<u64>() * percent).div_ceil(100).max(1);
        let mut seen = 0;
        let bucket = self.counts.iter().position(|count| {
            seen += count;
            seen >= wanted
        })?;
        Some(Duration::from_nanos((bucket as u64 % (1 << PRECISION)) << (bucket >> PRECISION)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_two_percent() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.percentile(50), None);
        (1..=1000).for_each(|micros| histogram.add(Duration::from_micros(micros)));
        for (percent, exact) in [(1, 10.0), (50, 500.0), (99, 990.0)] {
            let found = histogram.percentile(percent).unwrap().as_secs_f64() * 1e6;
            assert!((0.98 * exact..=exact).contains(&found), "{percent}: {found}");
        }
        assert_eq!(histogram.longest, Duration::from_millis(1));
    }
}
