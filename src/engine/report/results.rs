//! `results.json`: all that is known of a run.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use super::causes::{Cause, causes_of};
use super::changes::Comparison;
use super::file_names::RESULTS;
use super::part::{Part, Seed};
use super::record::{Conclusion, Counts, Segment, TestRecord};
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::Basis;
use crate::engine::text;
use crate::engine::time::Time;

pub const VERSION: u32 = 1;
/// What `stopped` says while a run is under way, and so after it is killed.
pub const UNFINISHED: &str = "the run is still under way, or was killed";
const LARGEST_FILE: u64 = 1 << 30;
/// A run that serves as a baseline has this many verdicts for each inconclusive test, or more.
const VERDICTS_PER_INCONCLUSIVE: usize = 20;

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
    /// For scripts that choose the next baseline.
    #[serde(skip_deserializing)]
    pub usable_as_baseline: bool,
    /// `find_causes` works them out from `tests`, so a stored run gets them when it is loaded.
    #[serde(skip_deserializing)]
    pub causes: Vec<Cause>,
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

fn lab_was_sound(counts: Counts) -> bool {
    let judged = counts.pass + counts.fail;
    judged > 0 && counts.error == 0 && counts.inconclusive * VERDICTS_PER_INCONCLUSIVE <= judged
}

fn yes() -> bool {
    true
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
            causes: Option<serde::de::IgnoredAny>,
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
        let Versioned { version, causes } =
            serde_json::from_str(&json).context("it holds no results of isotest")?;
        if version != VERSION {
            bail!("it has format version {version}, and this isotest reads version {VERSION}");
        }
        let mut results: Results = serde_json::from_str(&json)?;
        if causes.is_none() {
            results.take_basis_from_tests();
        }
        results.find_causes();
        Ok(results)
    }

    /// Results from before there were causes give a basis only for a whole test.
    fn take_basis_from_tests(&mut self) {
        for TestRecord { result, .. } in &mut self.tests {
            if let (Some(failure), Basis::Profile) = (&mut result.failure, result.info.basis) {
                failure.basis = Basis::Profile;
            }
        }
    }

    /// Brings `causes` up to date with `tests`.
    pub fn find_causes(&mut self) {
        let mut causes = causes_of(&self.tests);
        for cause in &mut causes {
            cause.rerun = self.rerun_command(&self.tests[cause.places[0]]);
        }
        self.causes = causes;
    }

    /// The cause of each failed test, by the test's place in `tests`.
    pub fn causes_by_place(&self) -> HashMap<usize, &Cause> {
        let causes = self.causes.iter();
        causes.flat_map(|cause| cause.places.iter().map(move |place| (*place, cause))).collect()
    }

    pub fn write(&mut self, to: &mut dyn io::Write) -> io::Result<()> {
        self.summary = self.counts();
        self.usable_as_baseline = self.complete && lab_was_sound(self.summary);
        serde_json::to_writer_pretty(&mut *to, self)?;
        to.write_all(b"\n")
    }

    /// The protocol's name in sentences.
    pub fn protocol_title(&self) -> &str {
        self.rules.map_or(&self.protocol, |rules| rules.title)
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

    /// Whether the process ended before it could write the closing reports.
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
