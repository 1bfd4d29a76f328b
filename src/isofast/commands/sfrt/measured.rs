//! What a run's results say about each connection's ActiveWDT.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::Deserialize;

use crate::engine::outcome::{Measurement, Verdict};
use crate::engine::report::Results;
use crate::engine::yaml::printable;

/// The watchdog expires in time, and nothing but a valid frame restarts it.
const NEEDED: [&str; 2] = ["WDT-1", "WDT-3"];

/// The little that is needed of results.json, so that another tool's summary serves as well.
#[derive(Deserialize)]
struct StoredRun {
    version: u32,
    tests: Vec<StoredTest>,
    #[serde(default)]
    not_run: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredTest {
    id: String,
    connection: Option<u16>,
    verdict: Option<Verdict>,
    requirements: Vec<String>,
    failure: Option<StoredFailure>,
    measurements: Vec<Measurement>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredFailure {
    requirement: String,
}

#[derive(Clone, Debug, Default)]
pub struct Measured {
    /// The longest expiry, with its uncertainty added.
    pub longest: Option<Duration>,
    pub configured: Option<Duration>,
    /// The worst verdict among the watchdog tests that did not pass, and a sentence about them.
    pub doubt: Option<(Verdict, String)>,
    /// The watchdog's requirements that no test showed.
    pub untested: Vec<&'static str>,
}

impl StoredTest {
    fn concerns_watchdog(&self) -> bool {
        let broken = self.failure.iter().map(|failure| &failure.requirement);
        self.requirements.iter().chain(broken).any(|id| id.starts_with("WDT-") || id == "FAULT-5")
            || self.expiries().next().is_some()
    }

    fn expiries(&self) -> impl Iterator<Item = &Measurement> {
        self.measurements.iter().filter(|it| it.name == "active_wdt" && !it.stimulus)
    }

    fn passed(&self) -> bool {
        matches!(self.verdict, Some(Verdict::Pass) | None)
    }
}

fn without_connection(id: &str) -> &str {
    id.rsplit_once('@').map_or(id, |(test, _)| test)
}

/// Has an entry for each connection that a watchdog test ran on.
pub fn read(path: &Path) -> anyhow::Result<BTreeMap<u16, Measured>> {
    let path = Results::file_of(path);
    let name = path.display();
    let file = File::open(&path).with_context(|| format!("cannot read {name}"))?;
    let run: StoredRun = serde_json::from_reader(BufReader::new(file))
        .with_context(|| format!("{name} is not a results file"))?;
    ensure!(run.version == 1, "{name} has version {}: update isotest", run.version);
    let tests: Vec<&StoredTest> = run.tests.iter().filter(|it| it.concerns_watchdog()).collect();
    let mut connections = BTreeMap::new();
    for id in tests.iter().filter_map(|test| test.connection) {
        connections.entry(id).or_insert_with(|| of_connection(id, &tests, &run.not_run));
    }
    ensure!(
        connections.values().any(|it| it.longest.is_some() || it.doubt.is_some()),
        "no test in {name} measured `active_wdt`: run the WDT tests"
    );
    Ok(connections)
}

fn of_connection(id: u16, tests: &[&StoredTest], not_run: &[String]) -> Measured {
    let passed_here: Vec<&StoredTest> =
        tests.iter().copied().filter(|test| test.connection == Some(id) && test.passed()).collect();
    // All connections share one firmware, so a test counts for each that has not passed it itself.
    let is_cleared = |other: &str| {
        let same_test =
            |own: &&StoredTest| without_connection(&own.id) == without_connection(other);
        passed_here.iter().any(same_test)
    };
    let unpassed = tests.iter().filter(|it| it.connection == Some(id) || !is_cleared(&it.id));
    let unpassed = unpassed.filter_map(|test| Some((test.verdict?, &test.id)));
    let never_ran = not_run.iter().filter(|it| it.contains("wdt.") && !is_cleared(it));
    let doubts: Vec<(Verdict, &String)> = unpassed
        .filter(|(verdict, _)| !matches!(verdict, Verdict::Pass | Verdict::Skipped))
        .chain(never_ran.map(|test| (Verdict::Inconclusive, test)))
        .collect();
    let is_anothers = |test: &str| !test.ends_with(&format!("@{id}"));
    let worst = doubts.iter().min_by_key(|(verdict, test)| (*verdict, is_anothers(test)));
    let doubt = worst.map(|&(verdict, test)| {
        let ending = if verdict == Verdict::Fail { "failed" } else { "was not decided" };
        let others = match doubts.len() - 1 {
            0 => String::new(),
            count => format!(", and {count} more did not pass"),
        };
        (verdict, format!("the watchdog test {} {ending}{others}", printable(test)))
    });
    let expiries = || passed_here.iter().flat_map(|test| test.expiries());
    let is_shown =
        |id: &str| tests.iter().any(|it| it.passed() && it.requirements.iter().any(|it| it == id));
    Measured {
        longest: expiries().map(|seen| seen.value.saturating_add(seen.uncertainty)).max(),
        configured: expiries().filter_map(|seen| seen.nominal).max(),
        doubt,
        untested: NEEDED.into_iter().filter(|id| !is_shown(id)).collect(),
    }
}
