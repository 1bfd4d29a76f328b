//! A test as `results.json` holds it, and the counts of such tests.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::outcome::{TestResult, Verdict};
use crate::engine::text;
use crate::engine::time::as_nanos;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TestRecord {
    #[serde(flatten)]
    pub result: TestResult,
    /// Its place in `parts`.
    #[serde(default)]
    pub part: usize,
    #[serde(default)]
    pub capture: Option<String>,
    #[serde(default)]
    pub capture_sha256: Option<String>,
    #[serde(default)]
    pub packets: u64,
    /// The reason that the known-failures file gives.
    #[serde(default)]
    pub known_failure: Option<String>,
    /// Where an entry for its cause excuses it: how many tests that entry allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub known_cause_size: Option<usize>,
    #[serde(default)]
    pub responses: Vec<Responses>,
}

/// How quickly the device answered one connection's data frames during a test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Responses {
    pub connection: u16,
    pub count: usize,
    #[serde(rename = "min_ns", with = "as_nanos")]
    pub min: Duration,
    #[serde(rename = "median_ns", with = "as_nanos")]
    pub median: Duration,
    #[serde(rename = "max_ns", with = "as_nanos")]
    pub max: Duration,
}

/// An earlier part of a long test's capture.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Segment {
    pub test: String,
    /// From 1. A gap in the numbers was dropped to stay within the capture budget.
    pub number: u64,
    pub capture: String,
    pub capture_sha256: String,
    pub packets: u64,
    pub offending: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub pass: usize,
    pub fail: usize,
    pub inconclusive: usize,
    pub error: usize,
    pub skipped: usize,
    /// Those among `fail` that the known-failures file lists.
    pub known: usize,
}

/// What a run comes to, taken as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Conclusion {
    Passed,
    Failed,
    Undecided,
    /// No test was selected.
    Empty,
}

impl TestRecord {
    pub fn new(result: TestResult, part: usize) -> TestRecord {
        TestRecord {
            result,
            part,
            capture: None,
            capture_sha256: None,
            packets: 0,
            known_failure: None,
            known_cause_size: None,
            responses: Vec::new(),
        }
    }

    pub fn id(&self) -> &str {
        &self.result.info.id
    }

    /// The requirement that its failure names.
    pub fn broken(&self) -> Option<&str> {
        self.result.failure.as_ref().map(|failure| &*failure.requirement)
    }

    pub fn is_known_failure(&self) -> bool {
        self.result.verdict == Verdict::Fail && self.known_failure.is_some()
    }
}

impl Counts {
    pub fn of<'a>(tests: impl IntoIterator<Item = &'a TestRecord>) -> Counts {
        let mut counts = Counts::default();
        tests.into_iter().for_each(|test| counts.add(test));
        counts
    }

    pub fn add(&mut self, test: &TestRecord) {
        *match test.result.verdict {
            Verdict::Pass => &mut self.pass,
            Verdict::Fail => &mut self.fail,
            Verdict::Inconclusive => &mut self.inconclusive,
            Verdict::Error => &mut self.error,
            Verdict::Skipped => &mut self.skipped,
        } += 1;
        self.known += usize::from(test.is_known_failure());
    }

    pub fn total(&self) -> usize {
        self.pass + self.fail + self.inconclusive + self.error + self.skipped
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed", self.pass, self.fail)?;
        if self.known > 0 {
            write!(f, " ({} known)", self.known)?;
        }
        let errors = text::count(self.error, "error");
        write!(f, ", {} inconclusive, {errors}, {} skipped", self.inconclusive, self.skipped)
    }
}
