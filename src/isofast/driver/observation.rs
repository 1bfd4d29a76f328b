//! Statistics of a device's messages, for `observe`.

use std::time::Duration;

use crate::engine::suite::Val;
use crate::engine::time::Time;
use crate::isofast::bench::Rates;

const SAMPLES_KEPT: usize = 100_000;
/// Half of the millisecond that the resend cap speaks of, so that bunching on the way is not blamed.
const BURST: Duration = Duration::from_micros(500);

#[derive(Debug, Default)]
pub struct Observation {
    new_messages: u64,
    /// The first new message and the last.
    span: Option<(Time, Time)>,
    gaps: Vec<Duration>,
    last_any: Time,
    /// The gap before each copy of the current message.
    copies: Vec<Duration>,
    resend_gaps: Vec<Duration>,
    most_resends: usize,
    /// Resends on every IsoTE connection: when each burst began, and its bytes.
    bursts: Vec<(Time, u64)>,
    /// Messages that came behind a newer one.
    pub stale: u64,
    pub malformed: u64,
    pub ip_extras: u64,
}

pub fn median<T: Ord + Copy + Default>(values: &[T]) -> T {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    sorted.get(sorted.len() / 2).copied().unwrap_or_default()
}

fn keep<T>(samples: &mut Vec<T>, sample: T) {
    if samples.len() < SAMPLES_KEPT {
        samples.push(sample);
    }
}

impl Observation {
    pub fn message(&mut self, time: Time, is_resend: bool, rates: Rates) {
        let gap = time.since(std::mem::replace(&mut self.last_any, time));
        if is_resend {
            return keep(&mut self.copies, gap);
        }
        if self.copies.len() > rates.resends as usize {
            // Surplus copies that follow at once were made by the network.
            self.copies.retain(|gap| *gap > BURST.min(rates.production_rate / 16));
        }
        if let Some((_, last)) = self.span {
            keep(&mut self.gaps, time.since(last));
            self.most_resends = self.most_resends.max(self.copies.len());
            self.copies.iter().for_each(|gap| keep(&mut self.resend_gaps, *gap));
        }
        self.copies.clear();
        self.new_messages += 1;
        self.span = Some((self.span.map_or(time, |(first, _)| first), time));
    }

    pub fn resent_bytes(&mut self, time: Time, bytes: usize) {
        match self.bursts.last_mut() {
            Some((start, total)) if time.since(*start) < BURST => *total += bytes as u64,
            _ => keep(&mut self.bursts, (time, bytes as u64)),
        }
    }

    pub fn value(&self, name: &str) -> Option<Val> {
        Some(match name {
            "new_messages" => self.new_messages.into(),
            "mean_gap" => {
                let (first, last) = self.span.unwrap_or_default();
                last.since(first).div_f64(self.new_messages.max(2) as f64 - 1.0).into()
            }
            "median_gap" => median(&self.gaps).into(),
            "most_resends" => self.most_resends.into(),
            "resend_gap" => median(&self.resend_gaps).into(),
            "resend_burst" => {
                // Connections may resend in several groups, of which only one is too large.
                let mut sizes: Vec<u64> = self.bursts.iter().map(|(_, bytes)| *bytes).collect();
                sizes.sort_unstable();
                sizes.get(sizes.len() * 3 / 4).copied().unwrap_or(0).into()
            }
            "stale" => self.stale.into(),
            "malformed" => self.malformed.into(),
            "ip_extras" => self.ip_extras.into(),
            _ => return None,
        })
    }
}
