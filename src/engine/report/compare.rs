//! What changed between two runs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::results::{Conclusion, Results, TestRecord, VERSION};
use crate::engine::outcome::Verdict;
use crate::engine::text::{self, one_line};
use crate::engine::time::{Human, Time, as_nanos};

/// A time has drifted when it moves by more than both of these, and than its uncertainty.
const DRIFT_SHARE: f64 = 0.05;
const DRIFT_FLOOR: Duration = Duration::from_micros(500);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Comparison {
    pub version: u32,
    pub old: RunLabel,
    pub new: RunLabel,
    /// What else differs than the device, and may explain a change.
    pub caveats: Vec<String>,
    pub new_failures: Vec<Change>,
    pub fixes: Vec<Change>,
    pub still_failing: Vec<Change>,
    /// Passed or failed before, and is now an error, inconclusive or skipped.
    pub no_longer_judged: Vec<Change>,
    pub drift: Vec<Drift>,
    pub added: Vec<String>,
    pub removed: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunLabel {
    #[serde(rename = "started_ns")]
    pub started: Time,
    pub firmware: Option<String>,
    pub complete: bool,
    /// Tests that passed or failed.
    pub judged: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub id: String,
    /// Missing where the old run lacks the test.
    pub old: Option<Verdict>,
    pub new: Verdict,
    pub message: String,
    pub known_failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drift {
    /// A test, or `connection 17`.
    pub id: String,
    pub measurement: String,
    #[serde(rename = "old_ns", with = "as_nanos")]
    pub old: Duration,
    #[serde(rename = "new_ns", with = "as_nanos")]
    pub new: Duration,
}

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

impl Comparison {
    pub fn of(old: &Results, new: &Results) -> Comparison {
        let mut changes = Comparison {
            version: VERSION,
            old: RunLabel::of(old),
            new: RunLabel::of(new),
            caveats: caveats(old, new),
            ..Comparison::default()
        };
        let before: HashMap<_, _> = old.tests.iter().map(|t| (t.id(), t.result.verdict)).collect();
        for test in &new.tests {
            changes.sort_in(before.get(test.id()).copied(), test);
        }
        let now: HashSet<_> = new.tests.iter().map(TestRecord::id).collect();
        let removed = old.tests.iter().map(TestRecord::id).filter(|id| !now.contains(id));
        changes.removed = removed.map(str::to_owned).collect();
        let old_timings = timings(old);
        for (key, new) in timings(new) {
            if let Some(old) = old_timings.get(&key).filter(|old| new.has_drifted_from(old)) {
                let (id, measurement) = key;
                changes.drift.push(Drift { id, measurement, old: old.value, new: new.value });
            }
        }
        changes
    }

    fn sort_in(&mut self, old: Option<Verdict>, test: &TestRecord) {
        use Verdict::{Error, Fail, Inconclusive, Pass, Skipped};
        if old.is_none() {
            self.added.push(test.id().to_owned());
        }
        let new = test.result.verdict;
        let list = match (old, new) {
            (Some(Fail), Fail) => &mut self.still_failing,
            (_, Fail) => &mut self.new_failures,
            (Some(Fail), Pass) => &mut self.fixes,
            (Some(Pass | Fail), Error | Inconclusive | Skipped) => &mut self.no_longer_judged,
            _ => return,
        };
        let (id, message) = (test.id().to_owned(), test.result.message.clone());
        list.push(Change { id, old, new, message, known_failure: test.known_failure.clone() });
    }

    pub fn conclusion(&self) -> Conclusion {
        let lab_trouble = self.no_longer_judged.iter().any(|test| test.new != Verdict::Skipped);
        if self.new_failures.iter().any(|test| test.known_failure.is_none()) {
            Conclusion::Failed
        } else if lab_trouble || !self.new.complete || self.new.judged == 0 {
            Conclusion::Undecided
        } else {
            Conclusion::Passed
        }
    }
}

fn caveats(old: &Results, new: &Results) -> Vec<String> {
    let suites = |results: &Results| -> HashSet<String> {
        results.parts.iter().flat_map(|part| &part.suites).map(|s| s.sha256.clone()).collect()
    };
    let benches = |results: &Results| -> HashSet<String> {
        results.parts.iter().map(|part| part.bench.sha256.clone()).collect()
    };
    let checks = [
        (!old.complete, "the old run is incomplete"),
        (!new.complete, "the new run is incomplete"),
        (old.tool_version != new.tool_version, "the versions of isotest differ"),
        (old.profile_sha256 != new.profile_sha256, "the profiles differ"),
        (suites(old) != suites(new), "the suites differ"),
        (benches(old) != benches(new), "the bench files differ"),
    ];
    checks.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_owned()).collect()
}

impl RunLabel {
    fn of(run: &Results) -> RunLabel {
        let (counts, complete) = (run.counts(), run.complete);
        let judged = counts.pass + counts.fail;
        RunLabel { started: run.started(), firmware: run.firmware(), complete, judged }
    }
}

impl fmt::Display for RunLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the run of {}", text::date(self.started))?;
        self.firmware.iter().try_for_each(|build| write!(f, " (firmware {})", one_line(build)))
    }
}

/// A precision, as in `{:.20}`, limits the length of each list.
impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Since {}: {}, {} fixed, {} still failing, {} drifted",
            self.old,
            text::count(self.new_failures.len(), "new failure"),
            self.fixes.len(),
            self.still_failing.len(),
            text::count(self.drift.len(), "time"),
        )?;
        list(f, "new failure", &self.new_failures, |test| {
            let known = if test.known_failure.is_some() { " (known)" } else { "" };
            format!("{}{known}: {}", test.id, test.message)
        })?;
        list(f, "fixed", &self.fixes, |test| test.id.clone())?;
        list(f, "not judged", &self.no_longer_judged, |Change { id, new, message, .. }| {
            format!("{id}: {new}, {message}")
        })?;
        list(f, "drift", &self.drift, |Drift { id, measurement, old, new }| {
            format!("{id}: {measurement} {} -> {}", Human(*old), Human(*new))
        })?;
        for (tests, run) in [(&self.added, "new"), (&self.removed, "old")] {
            if !tests.is_empty() {
                writeln!(f, "  note: {} only in the {run} run", text::count(tests.len(), "test"))?;
            }
        }
        self.caveats.iter().try_for_each(|caveat| writeln!(f, "  note: {}", one_line(caveat)))
    }
}

fn list<T>(
    f: &mut fmt::Formatter<'_>,
    what: &str,
    items: &[T],
    line: fn(&T) -> String,
) -> fmt::Result {
    let most = f.precision().unwrap_or(usize::MAX);
    for item in items.iter().take(most) {
        writeln!(f, "  {what:<12} {}", one_line(&line(item)))?;
    }
    match items.len().saturating_sub(most) {
        0 => Ok(()),
        more => writeln!(f, "  and {more} more"),
    }
}
