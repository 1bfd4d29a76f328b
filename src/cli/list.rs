//! `isotest list`.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::Exit;
use super::choosing::ChoiceArgs;
use super::reporting::print;
use crate::engine::outcome::Basis;
use crate::engine::requirement;
use crate::engine::yaml::printable;
use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{Effect, plan as reload_plan};
use crate::isofast::suite::{Planned, Suite, plan};
use crate::isofast::wire::Role;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// List for this bench; without it, for the sample bench in both roles
    #[arg(long, value_name = "FILE")]
    bench: Option<PathBuf>,
    #[command(flatten)]
    choice: ChoiceArgs,
    /// Show which tests cover each requirement
    #[arg(long, conflicts_with = "variants")]
    requirements: bool,
    /// Show only the reload variants that a lab must prepare
    #[arg(long)]
    variants: bool,
    /// Write each reload variant as a bench file into DIR
    #[arg(long, value_name = "DIR", requires = "bench")]
    write_variants: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let benches = match &args.bench {
        Some(path) => vec![Bench::load(path)?],
        None => vec![Bench::sample(Role::Slave), Bench::sample(Role::Master)],
    };
    let suites = benches.iter().map(|bench| Suite::load(&args.choice.suites, bench.device.role));
    let suites = suites.collect::<anyhow::Result<Vec<_>>>()?;
    let (choice, mut plans) = (&args.choice, Vec::new());
    let lists_all = choice.filter.is_empty() && choice.tag.is_empty() && choice.shard.is_none();
    for (bench, suites) in benches.iter().zip(&suites) {
        let tests = plan(
            suites,
            bench,
            args.bench.is_none() || bench.harness.interface.is_some(),
            &choice.set,
        )?;
        plans.push((bench, if lists_all { tests } else { choice.selection().apply(tests) }));
    }
    ensure!(plans.iter().any(|(_, tests)| !tests.is_empty()), "no test selected");

    let mut text = String::new();
    if args.requirements {
        coverage(&mut text, &plans)?;
    }
    for (bench, tests) in plans.iter().filter(|(_, tests)| !args.requirements && !tests.is_empty())
    {
        if !args.variants {
            catalogue(&mut text, bench.device.role, tests)?;
        }
        if bench.device.role == Role::Master {
            variants(&mut text, bench, tests, args.write_variants.as_deref())?;
        }
    }
    print(text.as_bytes())?;
    Ok(Exit::Passed)
}

fn catalogue(text: &mut String, role: Role, tests: &[Planned<'_>]) -> std::fmt::Result {
    let groups: Vec<_> = tests.chunk_by(|a, b| a.group == b.group).collect();
    writeln!(
        text,
        "{} tests of a {role}, {} counting each connection:",
        groups.len(),
        tests.len()
    )?;
    for group in groups {
        let (first, info) = (&group[0], &group[0].info);
        let places =
            group.iter().filter_map(|test| test.info.id.strip_prefix(&first.group)).take(4);
        let more = if group.len() > 4 { " ..." } else { "" };
        let mut labels = info.requirements.clone();
        labels.extend((info.basis == Basis::Profile).then(|| "basis: profile".into()));
        labels.extend(info.tags.iter().map(|tag| format!("tag: {}", printable(tag))));
        writeln!(
            text,
            "{}{}{more}  [{}]",
            first.group,
            places.collect::<Vec<_>>().join(" "),
            labels.join(", ")
        )?;
        writeln!(text, "    {}", printable(&info.title))?;
        if let Some(reason) = &first.skip {
            writeln!(text, "    skipped on this bench: {}", printable(reason))?;
        }
    }
    writeln!(text)
}

fn coverage(text: &mut String, plans: &[(&Bench, Vec<Planned<'_>>)]) -> std::fmt::Result {
    write!(text, "{:<11}{:<11}", "id", "chapter")?;
    plans.iter().try_for_each(|(bench, _)| write!(text, "{:>7}", bench.device.role.to_string()))?;
    writeln!(text, "  requirement ({})", requirement::MANUAL)?;
    for requirement in requirement::ALL {
        write!(text, "{:<11}{:<11}", requirement.id, requirement.chapter)?;
        for (_, tests) in plans {
            let groups = tests.chunk_by(|a, b| a.group == b.group);
            let count = groups
                .filter(|group| group[0].info.requirements.iter().any(|id| id == requirement.id))
                .count();
            write!(text, "{:>7}", if count == 0 { "-".into() } else { count.to_string() })?;
        }
        let command = requirement
            .checked_offline_by
            .map(|command| format!(" Checked by `isotest {command}`."));
        writeln!(text, "  {}{}", requirement.text, command.unwrap_or_default())?;
    }
    Ok(())
}

fn variants(
    text: &mut String,
    bench: &Bench,
    tests: &[Planned<'_>],
    folder: Option<&Path>,
) -> anyhow::Result<()> {
    let mut found = BTreeMap::new();
    for test in tests.iter().filter(|test| test.skip.is_none()) {
        for reload in test.reloads() {
            let (name, changed) = test.variant(reload, bench).map_err(anyhow::Error::msg)?;
            if changed.bench.limit_errors().is_empty() {
                found.insert(name, changed.bench);
            }
        }
    }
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
    Ok(())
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
        std::fs::File::create_new(path)?.write_all(text.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
