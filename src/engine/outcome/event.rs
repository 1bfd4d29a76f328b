//! The one stream that feeds every reporter.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Recording, TestInfo, TestResult};
use crate::engine::bench::BenchFile;
use crate::engine::time::{Time, as_nanos};

#[derive(Debug)]
pub enum Event {
    RunStarted(Box<RunStart>),
    /// What the `firmware` hook printed.
    Firmware(String),
    /// These tests now run together, each on its own connection.
    TestsStarted(Vec<String>),
    /// What the running tests wait for, such as the master's reopening.
    Activity(String),
    /// An earlier part of a capture that grew too long to hold. Its frames count from 1.
    Segment {
        test: String,
        recording: Arc<Recording>,
    },
    /// Tests that ran together share a recording.
    TestFinished {
        result: Box<TestResult>,
        recording: Arc<Recording>,
    },
    /// Something about the lab that the morning's reader should know.
    Warning(String),
    RunFinished(RunEnd),
}

#[derive(Debug)]
pub struct RunStart {
    pub bench: Arc<dyn BenchFile>,
    pub seed: u64,
    pub started: Time,
    pub planned: Vec<TestInfo>,
    pub suites: Vec<SourceFile>,
    pub link: LinkFacts,
    /// Says which simulated device this is. Its captures are synthetic.
    pub simulated: Option<String>,
    /// This run's part and the number of parts, both from 1.
    pub shard: Option<(u32, u32)>,
    /// The words of the command that reruns one test, once `--filter ID` is added.
    pub rerun: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct SourceFile {
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkFacts {
    /// Such as `raw Ethernet on eth1`.
    pub kind: String,
    /// Where packet times come from.
    pub timestamps: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunEnd {
    /// Why the run ended before its last test.
    pub stopped: Option<String>,
    /// Packets that the kernel could not hand to the harness.
    pub dropped_packets: u64,
    #[serde(rename = "lateness_p50_ns", with = "as_nanos")]
    pub lateness_p50: Duration,
    #[serde(rename = "lateness_p99_ns", with = "as_nanos")]
    pub lateness_p99: Duration,
    #[serde(rename = "lateness_max_ns", with = "as_nanos")]
    pub lateness_max: Duration,
}

impl RunEnd {
    /// Two parts of a run as one, with the worse lateness of the two.
    pub fn after(self, earlier: RunEnd) -> RunEnd {
        RunEnd {
            stopped: self.stopped.or(earlier.stopped),
            dropped_packets: self.dropped_packets + earlier.dropped_packets,
            lateness_p50: self.lateness_p50.max(earlier.lateness_p50),
            lateness_p99: self.lateness_p99.max(earlier.lateness_p99),
            lateness_max: self.lateness_max.max(earlier.lateness_max),
        }
    }
}
