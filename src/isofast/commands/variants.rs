//! The reload variants that `isotest list` shows.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::Context;

use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::yaml::printable;
use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{Effect, plan as reload_plan};
use crate::isofast::suite::Planned;

pub fn list(bench: &Bench, tests: &[Planned<'_>], folder: Option<&Path>) -> anyhow::Result<String> {
    let mut found = BTreeMap::new();
    for test in tests.iter().filter(|test| test.skip.is_none()) {
        for reload in test.reloads() {
            let (name, changed) = test.variant(reload, bench).map_err(anyhow::Error::msg)?;
            found.insert(name, changed.bench);
        }
    }
    describe_variants(bench, found, folder)
}

/// Says what each variant changes, and writes it into `folder`.
pub fn describe_variants(
    bench: &Bench,
    mut found: BTreeMap<String, Bench>,
    folder: Option<&Path>,
) -> anyhow::Result<String> {
    found.retain(|_, changed| changed.limit_errors().is_empty());
    let mut text = String::new();
    if !found.is_empty() {
        writeln!(text, "{} reload variants, as ISOTEST_VARIANT names them:", found.len())?;
    }
    for (name, changed) in &found {
        let plan = reload_plan(bench, changed);
        let effects = plan.entries.iter().filter(|entry| entry.effect != Effect::Untouched);
        let mut effects: Vec<String> =
            effects.map(|entry| format!("{}: {}", entry.subject, entry.why)).collect();
        if effects.is_empty() {
            effects.extend(differences(&bench.to_yaml(), &changed.to_yaml()));
        }
        writeln!(text, "{name}\n    {}", printable(&effects.join("; ")))?;
        if let Some(folder) = folder {
            write_new(&folder.join(format!("{name}.yaml")), &changed.to_yaml())?;
        }
    }
    Ok(text)
}

/// The lines of the new bench file that the old one lacks.
fn differences(old: &str, new: &str) -> Vec<String> {
    let changed = new.lines().filter(|line| !old.lines().any(|known| known == *line));
    let changed: Vec<String> = changed.map(|line| line.trim().to_owned()).collect();
    if changed.is_empty() { vec!["the bench file as it is".into()] } else { changed }
}

fn write_new(path: &Path, text: &str) -> anyhow::Result<()> {
    if std::fs::read_to_string(path).is_ok_and(|existing| existing == text) {
        return Ok(());
    }
    let write = || {
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        AtomicFile::save(path, Existing::Keep, text.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
