//! One thing that is wrong with the device, with the tests that fail from it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::engine::outcome::{Basis, Measurement};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cause {
    /// No two causes of a run have the same requirement.
    pub requirement: String,
    pub message: String,
    pub basis: Basis,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub assumes: Vec<String>,
    /// The measured time that lies outside its window, if there is one.
    pub measured: Option<Measurement>,
    /// The shortest capture among the tests that show it as directly as the plainest one.
    pub capture: Option<String>,
    /// The command that runs the plainest test again.
    pub rerun: Option<String>,
    /// The reason on file, if every one of the tests is a known failure.
    pub known_failure: Option<String>,
    /// The ids of the tests, the plainest first.
    pub tests: Vec<String>,
    /// The places of the same tests in the run's `tests`.
    #[serde(skip)]
    pub places: Vec<usize>,
}

/// `the watchdog expires late (WDT-1); 43 tests fail from it`.
impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let assumed = if self.basis == Basis::Profile { ", under an assumption" } else { "" };
        write!(f, "{} ({}{assumed}); ", self.message, self.requirement)?;
        match self.tests.len() {
            1 => write!(f, "1 test fails from it"),
            count => write!(f, "{count} tests fail from it"),
        }
    }
}
