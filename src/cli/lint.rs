//! `isotest lint`.

use std::collections::{HashMap, HashSet};
use std::fmt::Write as _;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::args::DEFAULT_BENCH;
use super::commands::Linted;
use super::exit::Exit;
use super::registry::Registry;
use crate::engine::report::KnownFailures;
use crate::engine::text::count;
use crate::engine::yaml::{FileError, Source, printable};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Benches, suites, profiles, known failures, GSD and EDS files, or folders of them [default: bench.yaml]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A file to check as a bench
    #[arg(long, value_name = "FILE")]
    bench: Vec<PathBuf>,
}

/// Each protocol's benches and profiles.
type ByProtocol = HashMap<&'static str, Vec<(PathBuf, Source)>>;

pub fn run(args: Args, registry: Registry) -> anyhow::Result<Exit> {
    let mut files: Vec<_> = args.bench.into_iter().map(|it| (it, true)).collect();
    if files.is_empty() && args.files.is_empty() {
        files.push((DEFAULT_BENCH.into(), true));
    }
    for path in &args.files {
        let found = files_to_check(path, registry)?;
        anyhow::ensure!(!found.is_empty(), "{} holds no .yaml file", path.display());
        files.extend(found.into_iter().map(|file| (file, false)));
    }
    let mut seen = HashSet::new();
    files.retain(|(path, _)| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
    let (mut results, mut by_protocol) = (Vec::new(), ByProtocol::new());
    for (path, is_bench) in files {
        let linted = check(&path, is_bench, registry, &mut by_protocol)
            .unwrap_or_else(|error| Linted { errors: vec![error], ..Linted::default() });
        results.push((path.display().to_string(), linted));
    }
    for protocol in registry.0 {
        let together = by_protocol.get(protocol.name).map(|files| (protocol.lint_together)(files));
        let with_problems = together.filter(|it| it.errors.len() + it.warnings.len() > 0);
        results.extend(with_problems.map(|linted| ("together".to_owned(), linted)));
    }
    let (mut report, mut failed) = (String::new(), false);
    for (name, Linted { summary, errors, warnings }) in results {
        for (label, problems) in [("error", &errors), ("warning", &warnings)] {
            problems.iter().try_for_each(|problem| writeln!(report, "{label}: {problem}\n"))?;
        }
        let verdict = match (errors.len(), warnings.len()) {
            (0, 0) => format!("ok, {summary}"),
            (0, warnings) => format!("ok with {}, {summary}", count(warnings, "warning")),
            (errors, 0) => count(errors, "error"),
            (errors, warnings) => {
                format!("{}, {}", count(errors, "error"), count(warnings, "warning"))
            }
        };
        writeln!(report, "{name}: {verdict}")?;
        failed |= !errors.is_empty();
    }
    let report = printable(&report);
    if failed {
        anstream::stderr().write_all(report.as_bytes()).ok();
        return Ok(Exit::Usage);
    }
    anstream::stdout().write_all(report.as_bytes())?;
    Ok(Exit::Passed)
}

/// A file itself, or the YAML files and device descriptions under a folder. Links to folders are not followed.
fn files_to_check(path: &Path, registry: Registry) -> anyhow::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let unreadable = |error| anyhow::anyhow!("cannot read {}: {error}", path.display());
    let mut files = Vec::new();
    for entry in path.read_dir().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let wanted = entry.file_type()?.is_dir()
            || entry.path().is_file()
                && (name.ends_with(".yaml")
                    || name.ends_with(".yml")
                    || registry.0.iter().any(|it| (it.is_description)(&entry.path())));
        if wanted && !name.starts_with('.') {
            files.extend(files_to_check(&entry.path(), registry)?);
        }
    }
    files.sort();
    Ok(files)
}

fn check(
    path: &Path,
    is_bench: bool,
    registry: Registry,
    by_protocol: &mut ByProtocol,
) -> Result<Linted, FileError> {
    if let Some(protocol) = registry.0.iter().find(|it| !is_bench && (it.is_description)(path)) {
        return (protocol.lint_description)(path);
    }
    let source = Source::read(path)?;
    // Any one telling key is enough, so that a slip in another is reported as a slip.
    let has = |key: &str| source.top_level_keys().iter().any(|it| it == key);
    if !is_bench && has("known_failures") {
        KnownFailures::from_source(&source, &registry.infos())?;
        return Ok(Linted { summary: "a list of known failures".into(), ..Linted::default() });
    }
    let protocol = registry.of_source(&source)?;
    let is_suite = (has("tests") || source.top_level_text("device").is_some())
        && !has("harness")
        && !has("isote");
    if is_bench || !is_suite {
        let linted = (protocol.lint)(&source, path, is_bench);
        by_protocol.entry(protocol.name).or_default().push((path.to_owned(), source));
        return linted;
    }
    let kind = if source.top_level_text("device").is_some_and(|it| it.eq_ignore_ascii_case("relay"))
    {
        "relay "
    } else {
        ""
    };
    let summary = format!("a {kind}suite of {}", count((protocol.count_tests)(source)?, "test"));
    Ok(Linted { summary, ..Linted::default() })
}
