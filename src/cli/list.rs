//! `isotest list`.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::ensure;

use super::args::BenchArgs;
use super::choosing::ChoiceArgs;
use super::commands::{Commands, ProtocolOf};
use super::exit::Exit;
use super::output::print;
use crate::engine::bench::BenchFile;
use crate::engine::outcome::Basis;
use crate::engine::suite::{Planned, Protocol, Suite, plan};
use crate::engine::yaml::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub bench: BenchArgs,
    #[command(flatten)]
    pub choice: ChoiceArgs,
    /// Show which tests cover each requirement
    #[arg(long, conflicts_with = "variants")]
    requirements: bool,
    /// Show only the reload variants that a lab must prepare
    #[arg(long)]
    variants: bool,
    /// Write each reload variant as a bench file into DIR
    #[arg(long, value_name = "DIR")]
    write_variants: Option<PathBuf>,
}

pub fn run<C: Commands>(args: Args) -> anyhow::Result<Exit> {
    let benches = match &args.bench.path {
        Some(path) => vec![C::load_bench(path)?],
        None => {
            ProtocolOf::<C>::ROLES.iter().map(|role| ProtocolOf::<C>::sample_bench(role)).collect()
        }
    };
    on_benches(&args, &benches, C::list_variants)
}

/// Lists the reload variants that tests need, and writes them into a folder.
type ListVariants<P> =
    fn(&<P as Protocol>::Bench, &[Planned<'_, P>], Option<&Path>) -> anyhow::Result<String>;

/// Lists the tests for the user's bench, or for samples.
pub fn on_benches<P: Protocol>(
    args: &Args,
    benches: &[P::Bench],
    list_variants: ListVariants<P>,
) -> anyhow::Result<Exit> {
    if args.write_variants.is_some() {
        args.bench.required()?;
    }
    let suites = benches.iter().map(|bench| Suite::<P>::load(&args.choice.suites, bench));
    let suites = suites.collect::<anyhow::Result<Vec<_>>>()?;
    let (choice, mut plans) = (&args.choice, Vec::new());
    let lists_all = choice.filter.is_empty() && choice.tag.is_empty() && choice.shard.is_none();
    for (bench, suites) in benches.iter().zip(&suites) {
        let tests = plan(suites, bench, args.bench.path.is_none(), &choice.set)?;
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
            catalogue(&mut text, &tested::<P>(bench), tests)?;
        }
        text += &list_variants(bench, tests, args.write_variants.as_deref())?;
    }
    print(text.as_bytes())?;
    Ok(Exit::Passed)
}

/// The role that the suites' `device:` names.
fn tested<P: Protocol>(bench: &P::Bench) -> String {
    if let [only] = P::ROLES { (*only).into() } else { bench.summary().role }
}

fn catalogue<P: Protocol>(
    text: &mut String,
    role: &str,
    tests: &[Planned<'_, P>],
) -> std::fmt::Result {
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
        labels.extend(info.assumes.iter().map(|name| format!("assumes: {name}")));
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

fn coverage<P: Protocol>(
    text: &mut String,
    plans: &[(&P::Bench, Vec<Planned<'_, P>>)],
) -> std::fmt::Result {
    let rules = plans.first().map_or(P::INFO, |(bench, _)| bench.protocol());
    let all = || rules.requirements.iter();
    let id_width = all().map(|it| it.id.len() + 2).max().unwrap_or(0);
    let chapter_width = all().map(|it| it.chapter.len() + 1).max().unwrap_or(0).max(8);
    write!(text, "{:<id_width$}{:<chapter_width$}", "id", "chapter")?;
    plans.iter().try_for_each(|(bench, _)| write!(text, "{:>11}", tested::<P>(bench)))?;
    let document = rules.document;
    writeln!(
        text,
        "  requirement{}",
        if document.is_empty() { String::new() } else { format!(" ({document})") }
    )?;
    for requirement in all() {
        write!(text, "{:<id_width$}{:<chapter_width$}", requirement.id, requirement.chapter)?;
        for (_, tests) in plans {
            let groups = tests.chunk_by(|a, b| a.group == b.group);
            let count = groups
                .filter(|group| group[0].info.requirements.iter().any(|id| id == requirement.id))
                .count();
            write!(text, "{:>11}", if count == 0 { "-".into() } else { count.to_string() })?;
        }
        let command = requirement
            .checked_offline_by
            .map(|command| format!(" Checked by `isotest {command}`."));
        writeln!(text, "  {}{}", requirement.text, command.unwrap_or_default())?;
    }
    Ok(())
}
