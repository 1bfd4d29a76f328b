//! A folder of runs, seen build by build.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use anyhow::{Context, bail};
use serde::Serialize;

use super::causes::Cause;
use super::drift::{Timing, timings, typical};
use super::file_names::RESULTS;
use super::record::Counts;
use super::results::{Results, VERSION};
use super::template;
use crate::engine::outcome::Verdict;
use crate::engine::text::{self, one_line};
use crate::engine::time::{Human, Time, nanos};

#[derive(Debug, Serialize)]
pub struct Trends {
    version: u32,
    /// In the order of their first runs.
    builds: Vec<Build>,
    /// Every cause that some run had, in the order of first appearance.
    causes: Vec<CauseHistory>,
    /// The tests whose verdict was not always the same, or was always `fail`.
    history: Vec<History>,
    /// The times that drifted at some build.
    timing: Vec<Series>,
    unreadable: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
struct Build {
    firmware: String,
    runs: Vec<Run>,
    /// Causes that the build before did not have, and those of that build which are gone.
    new_causes: Vec<String>,
    fixed_causes: Vec<String>,
    /// Tests that fail on this build, and did not on the last build that judged them.
    new_failures: Vec<String>,
    fixes: Vec<String>,
    /// Both passed and failed on this build.
    unstable: Vec<Unstable>,
}

#[derive(Debug, Serialize)]
struct Run {
    folder: String,
    started_ns: Time,
    complete: bool,
    counts: Counts,
    #[serde(skip)]
    causes: Vec<Cause>,
    #[serde(skip)]
    verdicts: BTreeMap<String, Verdict>,
    #[serde(skip)]
    timings: BTreeMap<(String, String), Timing>,
}

#[derive(Debug, Serialize)]
struct Unstable {
    id: String,
    passed: usize,
    failed: usize,
}

#[derive(Debug, Serialize)]
struct CauseHistory {
    requirement: String,
    /// The message in the latest run that had the cause.
    message: String,
    /// For each build, how many tests failed from it in each run; `None` if none of them was judged.
    failures: Vec<Vec<Option<usize>>>,
}

#[derive(Debug, Serialize)]
struct History {
    id: String,
    /// For each build, the verdict in each of its runs.
    verdicts: Vec<Vec<Option<Verdict>>>,
}

#[derive(Debug, Serialize)]
struct Series {
    id: String,
    measurement: String,
    /// For each build, the median over its runs.
    values_ns: Vec<Option<i64>>,
}

impl Trends {
    pub fn of_folder(folder: &Path) -> anyhow::Result<Trends> {
        let mut unreadable = Vec::new();
        let mut runs = Vec::new();
        for path in runs_in(folder).with_context(|| format!("cannot list {}", folder.display()))? {
            match Results::load(&path) {
                Ok(results) => runs.push((results.firmware(), Run::of(&path, &results))),
                Err(error) => unreadable.push(format!("{error:#}")),
            }
        }
        if runs.is_empty() {
            let hint = "give a folder whose subfolders are runs, or two runs";
            bail!(
                "no readable run in {}: {}",
                folder.display(),
                unreadable.first().map_or(hint, |e| e)
            );
        }
        runs.sort_by_key(|(_, run)| run.started_ns);
        let mut builds: Vec<Build> = Vec::new();
        for (firmware, run) in runs {
            let firmware = firmware.unwrap_or_else(|| "unknown".into());
            match builds.iter_mut().find(|build| build.firmware == firmware) {
                Some(build) => build.runs.push(run),
                None => builds.push(Build { firmware, runs: vec![run], ..Build::default() }),
            }
        }
        let history = histories(&builds);
        history.iter().for_each(|test| test.note_changes(&mut builds));
        let causes = cause_histories(&builds);
        causes.iter().for_each(|cause| cause.note_changes(&mut builds));
        let timing = drifting(&builds);
        Ok(Trends { version: VERSION, builds, causes, history, timing, unreadable })
    }

    pub fn write_html(&self, to: &mut dyn io::Write) -> io::Result<()> {
        template::render("trends.html", self, to)
    }
}

/// The subfolders that hold a run, by name. A link such as `latest` does not count twice.
fn runs_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        paths.push(entry?.path());
    }
    paths.retain(|path| path.join(RESULTS).exists());
    paths.sort_by_key(|path| (path.is_symlink(), path.clone()));
    let mut seen = BTreeSet::new();
    paths.retain(|path| path.canonicalize().is_ok_and(|real| seen.insert(real)));
    Ok(paths)
}

impl Run {
    fn of(path: &Path, results: &Results) -> Run {
        Run {
            folder: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            started_ns: results.started(),
            complete: results.complete,
            counts: results.counts(),
            causes: results.causes.clone(),
            verdicts: results.tests.iter().map(|t| (t.id().into(), t.result.verdict)).collect(),
            timings: timings(results),
        }
    }
}

fn all_runs(builds: &[Build]) -> impl Iterator<Item = &Run> {
    builds.iter().flat_map(|build| &build.runs)
}

fn cause_histories(builds: &[Build]) -> Vec<CauseHistory> {
    let mut latest: Vec<&Cause> = Vec::new();
    for cause in all_runs(builds).flat_map(|run| &run.causes) {
        match latest.iter_mut().find(|it| it.requirement == cause.requirement) {
            Some(earlier) => *earlier = cause,
            None => latest.push(cause),
        }
    }
    let history = |cause: &Cause| {
        let in_run = |run: &Run| {
            let same = run.causes.iter().find(|it| it.requirement == cause.requirement);
            let passed = |id| run.verdicts.get(id) == Some(&Verdict::Pass);
            same.map(|it| it.tests.len()).or(cause.tests.iter().any(passed).then_some(0))
        };
        CauseHistory {
            requirement: cause.requirement.clone(),
            message: cause.message.clone(),
            failures: builds.iter().map(|build| build.runs.iter().map(in_run).collect()).collect(),
        }
    };
    latest.into_iter().map(history).collect()
}

impl CauseHistory {
    fn note_changes(&self, builds: &mut [Build]) {
        let mut was_there = None;
        for (build, failures) in builds.iter_mut().zip(&self.failures) {
            let Some(is_there) = failures.iter().flatten().max().map(|most| *most > 0) else {
                continue;
            };
            match (was_there.replace(is_there), is_there) {
                (Some(false), true) => build.new_causes.push(self.requirement.clone()),
                (Some(true), false) => build.fixed_causes.push(self.requirement.clone()),
                _ => {}
            }
        }
    }
}

fn histories(builds: &[Build]) -> Vec<History> {
    let ids: BTreeSet<_> = all_runs(builds).flat_map(|run| run.verdicts.keys()).collect();
    let history = |id: &String| {
        let of_build = |b: &Build| b.runs.iter().map(|run| run.verdicts.get(id).copied()).collect();
        History { id: id.clone(), verdicts: builds.iter().map(of_build).collect() }
    };
    let eventful = |test: &History| {
        let seen: BTreeSet<_> = test.verdicts.iter().flatten().flatten().collect();
        seen.len() > 1 || seen.contains(&Verdict::Fail)
    };
    ids.into_iter().map(history).filter(eventful).collect()
}

impl History {
    fn note_changes(&self, builds: &mut [Build]) {
        let mut failed_before = None;
        for (build, verdicts) in builds.iter_mut().zip(&self.verdicts) {
            let count = |verdict| verdicts.iter().filter(|&&seen| seen == Some(verdict)).count();
            let (passed, failed) = (count(Verdict::Pass), count(Verdict::Fail));
            match (passed, failed, failed_before) {
                (0, 0, _) => continue,
                (1.., 1.., _) => {
                    build.unstable.push(Unstable { id: self.id.clone(), passed, failed })
                }
                (0, _, Some(false)) => build.new_failures.push(self.id.clone()),
                (_, 0, Some(true)) => build.fixes.push(self.id.clone()),
                _ => {}
            }
            failed_before = Some(failed > 0);
        }
    }
}

/// Holds each build against the first, which catches a slow creep as well as a jump.
fn drifting(builds: &[Build]) -> Vec<Series> {
    let keys: BTreeSet<_> = all_runs(builds).flat_map(|run| run.timings.keys()).collect();
    let series = |key: &(String, String)| {
        let of_build = |build: &Build| {
            let samples: Vec<_> =
                build.runs.iter().filter_map(|r| r.timings.get(key)).copied().collect();
            (!samples.is_empty()).then(|| typical(&samples))
        };
        let values: Vec<_> = builds.iter().map(of_build).collect();
        let first = values.iter().flatten().next()?;
        values.iter().flatten().any(|value| value.has_drifted_from(first)).then(|| Series {
            id: key.0.clone(),
            measurement: key.1.clone(),
            values_ns: values.iter().map(|timing| timing.map(|t| nanos(t.value))).collect(),
        })
    };
    keys.into_iter().filter_map(series).collect()
}

impl fmt::Display for Trends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for build in &self.builds {
            let runs = text::count(build.runs.len(), "run");
            writeln!(f, "firmware {}: {runs}", one_line(&build.firmware))?;
            for run in &build.runs {
                let state = if run.complete { "" } else { ", incomplete" };
                writeln!(f, "  {}  {}{state}", one_line(&run.folder), run.counts)?;
            }
            for (what, ids) in
                [("new cause", &build.new_causes), ("fixed cause", &build.fixed_causes)]
            {
                for cause in self.causes.iter().filter(|cause| ids.contains(&cause.requirement)) {
                    let (message, id) = (one_line(&cause.message), one_line(&cause.requirement));
                    writeln!(f, "  {what:<12} {message} ({id})")?;
                }
            }
            for (what, ids) in [("new failure", &build.new_failures), ("fixed", &build.fixes)] {
                ids.iter().try_for_each(|id| writeln!(f, "  {what:<12} {}", one_line(id)))?;
            }
            for Unstable { id, passed, failed } in &build.unstable {
                writeln!(f, "  unstable     {}: {passed} passed, {failed} failed", one_line(id))?;
            }
        }
        if !self.timing.is_empty() {
            writeln!(f, "timing drift, build by build:")?;
        }
        for Series { id, measurement, values_ns } in &self.timing {
            let shown = |ns: &Option<i64>| {
                ns.map_or("?".into(), |ns| Human(Time(ns).since(Time(0))).to_string())
            };
            let values: Vec<_> = values_ns.iter().map(shown).collect();
            writeln!(f, "  {}: {} {}", one_line(id), one_line(measurement), values.join(" -> "))?;
        }
        self.unreadable.iter().try_for_each(|error| writeln!(f, "left out: {}", one_line(error)))
    }
}
