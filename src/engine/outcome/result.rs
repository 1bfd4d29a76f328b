//! What became of one test.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::time::{Time, Window, as_nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The device's fault, with evidence.
    Fail,
    /// The lab is broken.
    Error,
    /// The harness was late, lost packets or cannot tell.
    Inconclusive,
    /// Something that the test needs is missing.
    Skipped,
    Pass,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Verdict::Fail => "fail",
            Verdict::Error => "error",
            Verdict::Inconclusive => "inconclusive",
            Verdict::Skipped => "skipped",
            Verdict::Pass => "pass",
        })
    }
}

/// What a test's expectation rests on.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Basis {
    /// A published document.
    #[default]
    Manual,
    /// An assumption that no published document states.
    Profile,
}

/// A test as planned, before it runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TestInfo {
    /// Unique in a run and stable between runs: `slave.wdt.long-gap@17`.
    pub id: String,
    pub title: String,
    /// Why the test exists, where the title does not say it all.
    pub purpose: String,
    /// The suite file that it comes from.
    pub suite: String,
    pub requirements: Vec<String>,
    pub basis: Basis,
    /// The names of the assumptions that the whole test needs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub assumes: Vec<String>,
    pub tags: Vec<String>,
    /// The id of the connection or station under test.
    pub connection: Option<u16>,
}

/// The evidence against a device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Failure {
    pub requirement: String,
    /// What the rule that fired rests on.
    pub basis: Basis,
    /// The names of the assumptions that the rule needs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub assumes: Vec<String>,
    pub expected: String,
    pub actual: String,
    /// Wireshark's frame numbers in the test's capture.
    pub frames: Vec<u64>,
    /// The step that found it, as `file:line`. The passive checker has none.
    pub step: Option<String>,
    /// What the device does wrong, in the same words for every test that shows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub symptom: Option<String>,
    /// The requirements that the same packets break, whatever the test was about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub breaks: Vec<String>,
    /// The requirements whose breach would be enough to bring this failure about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub explained_by: Vec<String>,
}

impl Failure {
    /// Notes what the passive checker found during the same attempt, for grouping by cause.
    pub fn note_finding(&mut self, finding: &Failure) {
        let same_packet = finding.frames.last().is_some_and(|last| self.frames.contains(last));
        let list = if same_packet { &mut self.breaks } else { &mut self.explained_by };
        if !list.contains(&finding.requirement) {
            list.push(finding.requirement.clone());
        }
    }
}

/// A time taken from the capture, and the window that it was held against.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Measurement {
    /// Stable between runs, so that drift can be followed.
    pub name: String,
    #[serde(rename = "value_ns", with = "as_nanos")]
    pub value: Duration,
    /// The true value lies within this much of `value`.
    #[serde(rename = "uncertainty_ns", with = "as_nanos")]
    pub uncertainty: Duration,
    /// The configured value, if there is one.
    #[serde(rename = "nominal_ns", with = "as_nanos::optional")]
    pub nominal: Option<Duration>,
    pub allowed: Window,
    /// The harness chose this time, such as a gap, so it says nothing about drift.
    pub stimulus: bool,
}

/// One request to the lab: a hook, a Modbus access or a prompt.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HookCall {
    /// Such as `read state 17`.
    pub request: String,
    #[serde(rename = "started_ns")]
    pub started: Time,
    #[serde(rename = "duration_ns", with = "as_nanos")]
    pub duration: Duration,
    /// Such as `done: 7` or `failed: exit 1`.
    pub outcome: String,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TestResult {
    #[serde(flatten)]
    pub info: TestInfo,
    pub verdict: Verdict,
    /// One line that explains the verdict.
    pub message: String,
    #[serde(default)]
    pub failure: Option<Failure>,
    #[serde(rename = "started_ns", default)]
    pub started: Time,
    #[serde(rename = "duration_ns", default, with = "as_nanos")]
    pub duration: Duration,
    #[serde(default)]
    pub attempts: u32,
    /// The most that the harness overslept a deadline during the test.
    #[serde(rename = "lateness_ns", default, with = "as_nanos")]
    pub lateness: Duration,
    #[serde(default)]
    pub measurements: Vec<Measurement>,
    #[serde(default)]
    pub hooks: Vec<HookCall>,
    /// Earlier attempts, and choices that the device made where it had a choice.
    #[serde(default)]
    pub notes: Vec<String>,
}

impl TestResult {
    /// A result with no evidence attached yet.
    pub fn new(info: TestInfo, verdict: Verdict, message: impl Into<String>) -> TestResult {
        TestResult {
            info,
            verdict,
            message: message.into(),
            failure: None,
            started: Time::default(),
            duration: Duration::ZERO,
            attempts: 0,
            lateness: Duration::ZERO,
            measurements: Vec::new(),
            hooks: Vec::new(),
            notes: Vec::new(),
        }
    }
}
