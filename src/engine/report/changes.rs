//! What changed between two runs, as it is stored and printed.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::causes::Cause;
use super::record::Conclusion;
use crate::engine::outcome::Verdict;
use crate::engine::text::{self, one_line};
use crate::engine::time::{Human, Time, as_nanos};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Comparison {
    pub version: u32,
    pub old: RunLabel,
    pub new: RunLabel,
    /// What else differs than the device, and may explain a change.
    pub caveats: Vec<String>,
    pub new_causes: Vec<Cause>,
    /// As the old run has them.
    pub fixed_causes: Vec<Cause>,
    pub remaining_causes: Vec<Cause>,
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

impl Comparison {
    pub fn conclusion(&self) -> Conclusion {
        let lab_trouble = self.no_longer_judged.iter().any(|test| test.new != Verdict::Skipped);
        let of_tests = self.new_failures.iter().map(|test| &test.known_failure);
        let of_causes = self.new_causes.iter().map(|cause| &cause.known_failure);
        if of_tests.chain(of_causes).any(Option::is_none) {
            Conclusion::Failed
        } else if lab_trouble || !self.new.complete || self.new.judged == 0 {
            Conclusion::Undecided
        } else {
            Conclusion::Passed
        }
    }
}

impl fmt::Display for RunLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the run of {}", text::date(self.started))?;
        self.firmware.iter().try_for_each(|build| write!(f, " (firmware {})", one_line(build)))
    }
}

/// A precision, as in `{:.20}`, makes it a summary, and limits the length of each list.
impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Since {}: {}, {}, {} fixed, {} still failing, {} drifted",
            self.old,
            text::count(self.new_causes.len(), "new cause"),
            text::count(self.new_failures.len(), "new failure"),
            self.fixes.len(),
            self.still_failing.len(),
            text::count(self.drift.len(), "time"),
        )?;
        list(f, "new cause", &self.new_causes, |cause| {
            format!("{cause}{}", if cause.known_failure.is_some() { " (known)" } else { "" })
        })?;
        list(f, "fixed cause", &self.fixed_causes, |cause| {
            format!("{} ({})", cause.message, cause.requirement)
        })?;
        let is_summary = f.precision().is_some();
        list(f, "new failure", &shown(&self.new_failures, &self.new_causes, is_summary), |test| {
            let known = if test.known_failure.is_some() { " (known)" } else { "" };
            format!("{}{known}: {}", test.id, test.message)
        })?;
        list(f, "fixed", &shown(&self.fixes, &self.fixed_causes, is_summary), |test| {
            test.id.clone()
        })?;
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

/// In a summary, a cause's line and its plainest test stand for its other tests.
fn shown<'a>(tests: &'a [Change], causes: &[Cause], is_summary: bool) -> Vec<&'a Change> {
    let implied: HashSet<_> = causes.iter().flat_map(|cause| cause.tests.iter().skip(1)).collect();
    tests.iter().filter(|test| !is_summary || !implied.contains(&test.id)).collect()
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
