//! Shards, joined into one run.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::bail;

use super::captures::CaptureNames;
use super::file_names::{LADDERS, RENDERED, RESULTS, capture_path};
use super::folder::Folder;
use super::ladder::Ladders;
use super::part::{Part, Shard};
use super::results::Results;
use super::{checksums, known};
use crate::engine::text::{self, one_line};

const MISSING: &str = " is missing";

#[derive(Debug)]
pub struct StoredRun {
    pub folder: PathBuf,
    pub results: Results,
}

impl StoredRun {
    /// Files that differ from their checksums become warnings, which go wherever the results go.
    pub fn load(path: &Path) -> anyhow::Result<StoredRun> {
        let mut results = Results::load(path)?;
        let file = Results::file_of(path);
        let parent = file.parent().filter(|parent| !parent.as_os_str().is_empty());
        let folder = parent.unwrap_or(Path::new(".")).to_owned();
        let mut damaged = checksums::verify(&folder)?.damaged;
        damaged.retain(|name, _| !RENDERED.contains(&name.as_str()));
        results.from_changed_results |= damaged.contains_key(RESULTS);
        if !damaged.is_empty() {
            let first = damaged.iter().take(3).map(|(name, problem)| format!("{name} {problem}"));
            let files = text::count(damaged.len(), "stored file");
            results.warnings.push(format!("{files} failed verification: {}", text::list(first)));
        }
        Ok(StoredRun { folder, results })
    }

    fn shards(&self) -> impl Iterator<Item = Shard> {
        self.results.parts.iter().filter_map(|part| part.shard)
    }

    /// The shards that an earlier merge lacked are left out, since this one may have them.
    fn own_reasons_to_stop(&self) -> Vec<String> {
        let reasons = self.results.stopped.as_deref().unwrap_or("incomplete").split("; ");
        let is_of_a_shard = |why: &str| why.starts_with("shard ");
        let own = reasons.filter(|why| !(is_of_a_shard(why) && why.ends_with(MISSING)));
        own.map(|why| match self.shards().next().filter(|_| !is_of_a_shard(why)) {
            Some(shard) => format!("shard {}/{}: {why}", shard.index, shard.count),
            None => why.to_owned(),
        })
        .collect()
    }

    /// What every shard of one run has in common.
    fn identity(&self) -> [(&'static str, Option<String>); 8] {
        let results = &self.results;
        let shards = self.shards().next().map(|shard| shard.count.to_string());
        let connections = |part: &Part| {
            let ids: BTreeSet<_> = part.bench.connections.iter().map(|c| c.id).collect();
            text::list(ids)
        };
        let profile = format!("{} {:.12}", results.profile, results.profile_sha256);
        [
            ("version of isotest", Some(results.tool_version.clone())),
            ("protocol", Some(results.protocol.clone())),
            ("profile", Some(profile)),
            ("number of shards", shards.or(Some("none".into()))),
            ("firmware", results.firmware()),
            ("device role", results.across_parts(|part| Some(&part.bench.role))),
            ("connections", results.parts.first().map(connections)),
            ("device", results.across_parts(|p| p.simulated.as_deref().or(Some("a real one")))),
        ]
    }
}

/// Refuses runs that are not parts of one whole.
pub fn check_belong_together(runs: &[StoredRun]) -> anyhow::Result<()> {
    let mut values: HashMap<String, (&Path, String)> = HashMap::new();
    let mut owners: HashMap<String, usize> = HashMap::new();
    for (place, run) in runs.iter().enumerate() {
        let refuse = |other: &Path, why: String| {
            let (first, second) = (other.display(), run.folder.display());
            bail!("{first} and {second} do not belong together: {}", one_line(&why))
        };
        let facts = run.identity().into_iter().filter_map(|(what, v)| Some((what.to_owned(), v?)));
        let suites = (run.results.parts.iter().flat_map(|part| &part.suites))
            .map(|suite| (format!("suite {}", suite.name), format!("{:.12}", suite.sha256)));
        for (what, value) in facts.chain(suites) {
            let (other, first) = values.entry(what.clone()).or_insert((&run.folder, value.clone()));
            if *first != value && *other != run.folder {
                return refuse(other, format!("they differ in the {what} ({first}; {value})"));
            }
        }
        let shards = run.shards().map(|shard| format!("shard {}/{}", shard.index, shard.count));
        for item in shards.chain(run.results.tests.iter().map(|t| format!("test {}", t.id()))) {
            let owner = *owners.entry(item.clone()).or_insert(place);
            if owner != place {
                return refuse(&runs[owner].folder, format!("both hold {item}"));
            }
        }
    }
    Ok(())
}

/// Copies the runs' captures and ladders into `folder`, and returns their results as one.
pub fn merge(mut runs: Vec<StoredRun>, folder: &Folder) -> io::Result<Results> {
    runs.sort_by_key(|run| run.shards().next().map(|shard| shard.index));
    let mut stopped = missing_shards(&runs);
    let mut names = CaptureNames::default();
    let mut ladders = Ladders::default();
    let mut merged: Option<Results> = None;
    for mut run in runs {
        copy_captures(&mut run, folder, &mut names, &mut ladders)?;
        if !run.results.complete {
            stopped.extend(run.own_reasons_to_stop());
        }
        match &mut merged {
            Some(merged) => append(merged, run.results),
            None => merged = Some(run.results),
        }
    }
    folder.write(LADDERS, |to| ladders.write(to))?;
    let mut merged = merged.unwrap_or_default();
    merged.find_causes();
    merged.complete = stopped.is_empty();
    merged.stopped = (!merged.complete).then(|| stopped.join("; "));
    merged.known_failures_passing.sort();
    merged.known_failures_passing.dedup();
    let mut passing = std::mem::take(&mut merged.known_failures_passing);
    passing.retain(|entry| known::passes_now(entry, &merged));
    merged.known_failures_passing = passing;
    known::check_size_of_causes(&mut merged);
    Ok(merged)
}

fn missing_shards(runs: &[StoredRun]) -> Vec<String> {
    const NAMED: usize = 32;
    let shards: Vec<_> = runs.iter().flat_map(StoredRun::shards).collect();
    let count = shards.first().map_or(0, |shard| shard.count);
    let missing = (1..=count).filter(|&index| shards.iter().all(|shard| shard.index != index));
    missing.take(NAMED).map(|index| format!("shard {index}/{count}{MISSING}")).collect()
}

fn append(merged: &mut Results, shard: Results) {
    let first_part = merged.parts.len();
    merged.tests.extend(shard.tests.into_iter().map(|mut test| {
        test.part = test.part.saturating_add(first_part);
        test
    }));
    merged.parts.extend(shard.parts);
    merged.segments.extend(shard.segments);
    merged.not_run.extend(shard.not_run);
    merged.warnings.extend(shard.warnings);
    merged.from_changed_results |= shard.from_changed_results;
    merged.known_failures_passing.extend(shard.known_failures_passing);
    // A shard's own comparison takes the other shards' tests for removed.
    merged.changes = None;
}

fn copy_captures(
    run: &mut StoredRun,
    folder: &Folder,
    names: &mut CaptureNames,
    ladders: &mut Ladders,
) -> io::Result<()> {
    let mut own_ladders = Ladders::read(&run.folder);
    let of_tests = run.results.tests.iter_mut().filter_map(|test| test.capture.as_mut());
    for name in of_tests.chain(run.results.segments.iter_mut().map(|s| &mut s.capture)) {
        let Some(source) = capture_path(&run.folder, name) else { continue };
        let copy = names.next(folder, &source.file_stem().unwrap_or_default().to_string_lossy())?;
        // A missing capture keeps its entry, so that verification goes on saying so.
        if fs::symlink_metadata(&source).is_ok_and(|file| file.is_file()) {
            folder.write(&copy, |to| io::copy(&mut File::open(&source)?, to))?;
        }
        ladders.0.extend(own_ladders.0.remove(name).map(|ladder| (copy.clone(), ladder)));
        *name = copy;
    }
    Ok(())
}
