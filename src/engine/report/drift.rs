//! The times that a run measured, and whether they moved between runs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::results::Results;

/// A time has drifted when it moves by more than both of these, and than its uncertainty.
const DRIFT_SHARE: f64 = 0.05;
const DRIFT_FLOOR: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub value: Duration,
    pub uncertainty: Duration,
}

impl Timing {
    pub fn has_drifted_from(&self, old: &Timing) -> bool {
        let noise = self.uncertainty.saturating_add(old.uncertainty);
        self.value.abs_diff(old.value) > noise.max(old.value.mul_f64(DRIFT_SHARE)).max(DRIFT_FLOOR)
    }
}

/// The times that tell of the device, by test or connection and by name.
pub fn timings(results: &Results) -> BTreeMap<(String, String), Timing> {
    let mut samples: BTreeMap<_, Vec<Timing>> = BTreeMap::new();
    for test in &results.tests {
        // Where in the device's cycle a frame arrives is chance, and can stay so for a whole run.
        let cycle = results.parts.get(test.part).map_or(Duration::ZERO, |p| p.bench.cycle_time);
        for measured in test.result.measurements.iter().filter(|measured| !measured.stimulus) {
            let stated = Some(measured.uncertainty).filter(|stated| !stated.is_zero());
            let timing = Timing { value: measured.value, uncertainty: stated.unwrap_or(cycle) };
            samples.entry((test.id().into(), measured.name.clone())).or_default().push(timing);
        }
        for responses in &test.responses {
            let key = (format!("connection {}", responses.connection), "response time".into());
            let uncertainty = responses.max.saturating_sub(responses.min).max(cycle) / 2;
            samples.entry(key).or_default().push(Timing { value: responses.median, uncertainty });
        }
    }
    samples.into_iter().map(|(key, samples)| (key, typical(&samples))).collect()
}

/// The median value and the median uncertainty of at least one sample.
pub fn typical(samples: &[Timing]) -> Timing {
    let median = |of: fn(&Timing) -> Duration| {
        let mut values: Vec<_> = samples.iter().map(of).collect();
        *values.select_nth_unstable(samples.len() / 2).1
    };
    Timing { value: median(|t| t.value), uncertainty: median(|t| t.uncertainty) }
}
