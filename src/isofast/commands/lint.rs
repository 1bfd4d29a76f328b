//! `isotest lint` for ISOfast's benches and profiles.

use std::path::{Path, PathBuf};

use crate::cli::Linted;
use crate::engine::text::count;
use crate::engine::yaml::{FileError, Source};
use crate::isofast::bench::{Bench, network};
use crate::isofast::wire::Profile;

pub fn check(source: &Source, path: &Path, is_bench: bool) -> Result<Linted, FileError> {
    let keys = source.top_level_keys();
    let has = |telling: &[&str]| keys.iter().any(|key| telling.contains(&key.as_str()));
    if !is_bench && !has(&["harness", "isote"]) {
        if has(&["message", "tsp1", "tsp2", "indication", "script"]) {
            let summary = format!("the profile {}", Profile::from_source(source)?.name());
            return Ok(Linted { summary, ..Linted::default() });
        }
        if !has(&["device"]) {
            let message =
                "this is no bench (it has no `isote`), suite (`tests`) or profile (`message`)";
            return Err(FileError::new(source.name(), message));
        }
    }
    let mut inspection = Bench::inspect(source, path)?;
    let problems = network::check_one(&inspection.bench, source);
    inspection.errors.extend(problems.errors);
    inspection.warnings.extend(problems.warnings);
    let bench = &inspection.bench;
    let summary = format!(
        "the bench of a {} with {}, {} and {}",
        bench.device.role,
        count(bench.isote.len(), "IsoTE connection"),
        count(bench.connections().count(), "ISOfast connection"),
        count(bench.spcs().count(), "SPC"),
    );
    Ok(Linted { summary, errors: inspection.errors, warnings: inspection.warnings })
}

/// Files that are no bench are left out.
pub fn check_together(files: &[(PathBuf, Source)]) -> Linted {
    let benches: Vec<(Bench, &Source)> = (files.iter())
        .filter_map(|(path, source)| Some((Bench::inspect(source, path).ok()?.bench, source)))
        .collect();
    let network::Problems { errors, warnings } = network::check_together(&benches);
    Linted { summary: format!("{} ISOfast benches", benches.len()), errors, warnings }
}
