//! `results.json`: all that is known of a run.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use super::compare::Comparison;
use super::folder::RESULTS;
use super::part::{Part, Seed};
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::{TestResult, Verdict};
use crate::engine::text;
use crate::engine::time::{Time, as_nanos};

pub const VERSION: u32 = 1;
/// What `stopped` says while a run is under way, and so after it is killed.
pub const UNFINISHED: &str = "the run is still under way, or was killed";
const LARGEST_FILE: u64 = 1 << 30;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    #[serde(default)]
    pub tool_version: String,
    #[serde(default = "default_protocol")]
    pub protocol: String,
    /// The requirements that the reports quote. Whoever renders a stored run looks them up.
    #[serde(skip)]
    pub rules: Option<&'static ProtocolInfo>,
    pub profile: String,
    #[serde(default)]
    pub profile_sha256: String,
    #[serde(default)]
    pub profile_built_in: bool,
    #[serde(default)]
    pub profile_standing: String,
    pub seed: Seed,
    /// Every planned test has a result, and the run ended in order.
    #[serde(default = "yes")]
    pub complete: bool,
    /// Why it is not complete.
    #[serde(default)]
    pub stopped: Option<String>,
    /// For other readers. isotest counts for itself.
    #[serde(skip_deserializing)]
    pub summary: Counts,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// These results were copied from a file that differed from its checksum.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_changed_results: bool,
    /// What changed since the baseline.
    #[serde(default)]
    pub changes: Option<Comparison>,
    /// Entries of the known-failures file whose tests now pass.
    #[serde(default)]
    pub known_failures_passing: Vec<String>,
    /// One for each bench that took part: the shards of a merged run, the roles of the demo.
    #[serde(default)]
    pub parts: Vec<Part>,
    #[serde(default)]
    pub segments: Vec<Segment>,
    #[serde(default)]
    pub not_run: Vec<String>,
    pub tests: Vec<TestRecord>,
}

fn default_protocol() -> String {
    ProtocolInfo::DEFAULT_NAME.into()
}

fn yes() -> bool {
    true
}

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
        let (capture, capture_sha256, known_failure) = (None, None, None);
        let responses = Vec::new();
        TestRecord { result, part, capture, capture_sha256, packets: 0, known_failure, responses }
    }

    pub fn id(&self) -> &str {
        &self.result.info.id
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

impl Results {
    /// Reads a run's folder, or its `results.json` under any name.
    pub fn load(path: &Path) -> anyhow::Result<Results> {
        let file = Results::file_of(path);
        if path.is_dir() && !file.exists() {
            bail!("{} holds no run: it has no {RESULTS}", path.display());
        }
        Results::parse(&file).with_context(|| format!("cannot read {}", file.display()))
    }

    pub fn file_of(path: &Path) -> PathBuf {
        if path.is_dir() { path.join(RESULTS) } else { path.to_owned() }
    }

    fn parse(file: &Path) -> anyhow::Result<Results> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let file = File::open(file)?;
        let size = file.metadata()?;
        if !size.is_file() || size.len() > LARGEST_FILE {
            bail!("it is not a regular file of at most 1 GiB");
        }
        let mut bytes = Vec::new();
        file.take(LARGEST_FILE).read_to_end(&mut bytes)?;
        // A results file that went through a Windows editor has a byte order mark.
        let (json, ..) = encoding_rs::UTF_8.decode(&bytes);
        let Versioned { version } =
            serde_json::from_str(&json).context("it holds no results of isotest")?;
        if version != VERSION {
            bail!("it has format version {version}, and this isotest reads version {VERSION}");
        }
        Ok(serde_json::from_str(&json)?)
    }

    pub fn write(&mut self, to: &mut dyn io::Write) -> io::Result<()> {
        self.summary = self.counts();
        serde_json::to_writer_pretty(&mut *to, self)?;
        to.write_all(b"\n")
    }

    pub fn counts(&self) -> Counts {
        Counts::of(&self.tests)
    }

    pub fn conclusion(&self) -> Conclusion {
        let counts = self.counts();
        if counts.fail > counts.known {
            Conclusion::Failed
        } else if !self.complete || counts.error + counts.inconclusive > 0 {
            Conclusion::Undecided
        } else if counts.total() == 0 {
            Conclusion::Empty
        } else if counts.skipped == counts.total() {
            Conclusion::Undecided
        } else {
            Conclusion::Passed
        }
    }

    /// It never got to write its closing reports.
    pub fn was_killed(&self) -> bool {
        !self.complete && self.stopped.as_deref() == Some(UNFINISHED)
    }

    pub fn started(&self) -> Time {
        self.parts.iter().map(|part| part.started).min().unwrap_or_default()
    }

    /// The distinct values that the parts have, as one text.
    pub fn across_parts(&self, value: impl Fn(&Part) -> Option<&str>) -> Option<String> {
        let mut values = Vec::new();
        for value in self.parts.iter().filter_map(value) {
            if !values.contains(&value) {
                values.push(value);
            }
        }
        (!values.is_empty()).then(|| text::list(values))
    }

    pub fn firmware(&self) -> Option<String> {
        self.across_parts(|part| part.firmware.as_deref())
    }

    /// Every capture's path and recorded SHA-256.
    pub fn captures(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let of_tests = (self.tests.iter())
            .filter_map(|test| Some((test.capture.as_deref()?, test.capture_sha256.as_deref())));
        let of_segments = self.segments.iter().map(|s| (&*s.capture, Some(&*s.capture_sha256)));
        of_tests.chain(of_segments)
    }

    pub fn rerun_command(&self, test: &TestRecord) -> Option<String> {
        let words = &self.parts.get(test.part).filter(|part| !part.rerun.is_empty())?.rerun;
        Some(text::shell_command(words.iter().map(String::as_str).chain(["--filter", test.id()])))
    }
}
