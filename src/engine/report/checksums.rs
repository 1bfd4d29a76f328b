//! Checksums, and whether a stored run still matches them.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use super::file_names::{CHECKSUMS, JUNIT, LADDERS, PAGE, RESULTS, STYLES, is_capture_name};
use super::folder::Folder;
use super::hash::hash_file;
use super::results::Results;

/// `SHA256SUMS`, as `sha256sum --check` reads it: the hash of each file of a run.
#[derive(Debug, Default)]
pub struct Checksums(BTreeMap<String, String>);

impl Checksums {
    pub fn of_captures(results: &Results) -> Checksums {
        let hashed = results.captures().filter_map(|(name, hash)| Some((name, hash?)));
        Checksums(hashed.map(|(name, hash)| (name.into(), hash.into())).collect())
    }

    pub fn read(folder: &Path) -> io::Result<Checksums> {
        let text = fs::read_to_string(folder.join(CHECKSUMS))?;
        let entries = text.lines().filter_map(|line| line.split_once("  "));
        Ok(Checksums(entries.map(|(hash, name)| (name.into(), hash.into())).collect()))
    }

    /// Adds the checksums that these files have now.
    pub fn add<'a>(
        &mut self,
        folder: &Folder,
        names: impl IntoIterator<Item = &'a str>,
    ) -> io::Result<()> {
        for name in names {
            self.0.insert(name.into(), hash_file(&folder.path().join(name))?);
        }
        Ok(())
    }

    pub fn write(&self, folder: &Folder) -> io::Result<()> {
        folder.write(CHECKSUMS, |to| {
            self.0.iter().try_for_each(|(name, hash)| writeln!(to, "{hash}  {name}"))
        })
    }
}

#[derive(Debug, Default)]
pub struct Verification {
    pub intact: usize,
    /// Each file that is not as recorded, and what is wrong with it.
    pub damaged: BTreeMap<String, String>,
    /// The run was killed before it wrote `SHA256SUMS`, so only its captures have checksums.
    pub captures_only: bool,
}

/// Holds a run's files against `SHA256SUMS`, and its captures against `results.json` as well.
pub fn verify(folder: &Path) -> anyhow::Result<Verification> {
    let mut found = Verification::default();
    let mut expected: BTreeMap<String, Vec<String>> = BTreeMap::new();
    let results = Results::load(folder);
    let listed = Checksums::read(folder);
    match (listed, &results) {
        (Ok(Checksums(listed)), _) => {
            expected.extend([RESULTS, JUNIT, PAGE, LADDERS].map(|name| (name.into(), Vec::new())));
            expected.extend(listed.into_iter().map(|(name, hash)| (name, vec![hash])));
        }
        (Err(_), Ok(results)) if results.was_killed() => found.captures_only = true,
        (Err(error), Ok(_)) => drop(found.damaged.insert(CHECKSUMS.into(), describe(&error))),
        (Err(_), Err(_)) => return results.map(|_| found),
    }
    for (name, hash) in results.iter().flat_map(Results::captures) {
        expected.entry(name.into()).or_default().extend(hash.map(str::to_owned));
    }
    for (name, hashes) in expected {
        let ours =
            is_capture_name(&name) || [RESULTS, JUNIT, PAGE, STYLES, LADDERS].contains(&&*name);
        let problem = match ours.then(|| hash_file(&folder.join(&name))) {
            None => "not a file of a run".into(),
            Some(Err(error)) => describe(&error),
            Some(Ok(_)) if hashes.is_empty() => "has no checksum".into(),
            Some(Ok(actual)) if hashes.iter().any(|hash| *hash != actual) => "changed".into(),
            Some(Ok(_)) => {
                found.intact += 1;
                continue;
            }
        };
        found.damaged.insert(name, problem);
    }
    if results.is_ok_and(|results| results.from_changed_results)
        && found.damaged.insert(RESULTS.into(), "copied from changed results".into()).is_none()
    {
        found.intact = found.intact.saturating_sub(1);
    }
    Ok(found)
}

fn describe(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "missing".into(),
        _ => format!("unreadable: {error}"),
    }
}
