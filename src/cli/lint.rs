//! `isotest lint`.

use std::fmt::Write as _;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::Exit;
use super::generate::FileKind;
use crate::engine::yaml::{FileError, Source, printable, suggest};
use crate::isofast::bench::Bench;
use crate::isofast::suite;
use crate::isofast::wire::Profile;
use crate::relay;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Benches, suites and profiles, or folders of them; their keys say which is which
    #[arg(value_name = "FILE", required_unless_present = "bench")]
    files: Vec<PathBuf>,
    /// A file to check as a bench
    #[arg(long, value_name = "FILE")]
    bench: Vec<PathBuf>,
}

#[derive(Default)]
struct Checked {
    /// What the file is, once that is clear.
    summary: String,
    errors: Vec<FileError>,
    warnings: Vec<FileError>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut files: Vec<_> = args.bench.into_iter().map(|it| (it, Some(FileKind::Bench))).collect();
    for path in &args.files {
        let found = yaml_files(path)?;
        anyhow::ensure!(!found.is_empty(), "{} holds no .yaml file", path.display());
        files.extend(found.into_iter().map(|file| (file, None)));
    }
    let (mut report, mut failed) = (String::new(), false);
    for (path, kind) in files {
        let Checked { summary, errors, warnings } = check(&path, kind)
            .unwrap_or_else(|error| Checked { errors: vec![error], ..Checked::default() });
        for (label, problems) in [("error", &errors), ("warning", &warnings)] {
            problems.iter().try_for_each(|problem| writeln!(report, "{label}: {problem}\n"))?;
        }
        let verdict = match (errors.len(), warnings.len()) {
            (0, 0) => format!("ok, {summary}"),
            (0, warnings) => format!("ok with {}, {summary}", counted(warnings, "warning")),
            (errors, 0) => counted(errors, "error"),
            (errors, warnings) => {
                format!("{}, {}", counted(errors, "error"), counted(warnings, "warning"))
            }
        };
        writeln!(report, "{}: {verdict}", path.display())?;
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

/// A file itself, or the YAML files under a folder. Links to folders are not followed.
fn yaml_files(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let unreadable = |error| anyhow::anyhow!("cannot read {}: {error}", path.display());
    let mut files = Vec::new();
    for entry in path.read_dir().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let wanted = entry.file_type()?.is_dir()
            || entry.path().is_file() && (name.ends_with(".yaml") || name.ends_with(".yml"));
        if wanted && !name.starts_with('.') {
            files.extend(yaml_files(&entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}

fn check(path: &Path, kind: Option<FileKind>) -> Result<Checked, FileError> {
    let source = Source::read(path)?;
    let summary = match kind.map_or_else(|| detect(&source), Ok)? {
        FileKind::Suite => format!("a suite of {}", counted(suite::check_source(&source)?, "test")),
        FileKind::RelaySuite => {
            format!("a relay suite of {}", counted(relay::check_source(&source)?, "test"))
        }
        FileKind::Profile => format!("the profile {}", Profile::from_source(&source)?.name()),
        FileKind::Bench => {
            let inspection = Bench::inspect(&source, path)?;
            let bench = &inspection.bench;
            let summary = format!(
                "the bench of a {} with {}, {} and {}",
                bench.device.role,
                counted(bench.isote.len(), "IsoTE connection"),
                counted(bench.connections().count(), "ISOfast connection"),
                counted(bench.spcs().count(), "SPC"),
            );
            return Ok(Checked {
                summary,
                errors: inspection.errors,
                warnings: inspection.warnings,
            });
        }
    };
    Ok(Checked { summary, ..Checked::default() })
}

/// Any one telling key is enough, so that a slip in another is reported as a slip.
fn detect(source: &Source) -> Result<FileKind, FileError> {
    let keys = source.top_level_keys();
    let has = |telling: &[&str]| keys.iter().any(|key| telling.contains(&key.as_str()));
    let device = source.top_level_text("device");
    if has(&["harness", "isote"]) {
        Ok(FileKind::Bench)
    } else if device.is_some_and(|device| suggest(device, ["relay"]).is_some()) {
        Ok(FileKind::RelaySuite)
    } else if has(&["tests"]) || device.is_some() {
        Ok(FileKind::Suite)
    } else if has(&["message", "tsp1", "tsp2", "indication"]) {
        Ok(FileKind::Profile)
    } else if has(&["device"]) {
        Ok(FileKind::Bench)
    } else {
        let message =
            "this is no bench (it has no `isote`), suite (`tests`) or profile (`message`)";
        Err(FileError::new(source.name(), message))
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
