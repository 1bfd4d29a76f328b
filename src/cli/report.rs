//! `isotest report`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::bail;

use super::exit::{Exit, LabError};
use super::output::print;
use super::reporting::OutputArgs;
use crate::engine::bench::ProtocolInfo;
use crate::engine::report::{self, Comparison, Console, Folder, Results, StoredRun};
use crate::engine::text::one_line;

#[derive(Debug, clap::Args)]
#[command(after_help = "It exits as the run did, so that a job which merges shards gives the \
    verdict. With --verify it exits 1 if a file is changed or missing.")]
pub struct Args {
    /// A run to render again, or the shards to merge into --out
    #[arg(value_name = "DIR", required = true)]
    runs: Vec<PathBuf>,
    /// Check every file against its recorded SHA-256, and write nothing
    #[arg(long, conflicts_with_all = ["out", "force", "baseline", "known_failures"])]
    verify: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args, protocols: &[&'static ProtocolInfo]) -> anyhow::Result<Exit> {
    if args.verify {
        return verify(&args.runs);
    }
    let runs = args.runs.iter().map(|path| StoredRun::load(path));
    let mut runs = runs.collect::<anyhow::Result<Vec<_>>>()?;
    report::check_belong_together(&runs)?;
    let baseline = args.output.load_baseline()?;
    let known_failures = args.output.load_known_failures(protocols)?;
    let annotate = |results: &mut Results| {
        results.rules = protocols.iter().copied().find(|it| it.name == results.protocol);
        if let Some(known) = &known_failures {
            let mut warnings = known.apply(results);
            warnings.retain(|warning| !results.warnings.contains(warning));
            results.warnings.extend(warnings);
        }
        if let Some(old) = &baseline {
            results.changes = Some(Comparison::of(old, results));
        }
    };
    let lab_error = |error: io::Error| LabError(error.to_string());
    let in_place = (args.output.out.as_ref())
        .is_none_or(|out| runs.iter().any(|run| is_same_folder(&run.folder, out)));
    let (folder, results) = match (in_place, runs.len()) {
        (true, 1) => {
            let StoredRun { folder, mut results } = runs.remove(0);
            let folder = Folder::open(&folder)?;
            annotate(&mut results);
            report::render_again(&folder, &results).map_err(lab_error)?;
            (folder, results)
        }
        (true, _) => bail!("merging needs --out with a folder that is none of the shards"),
        (false, _) => {
            let mut folder = args.output.claim_folder()?;
            folder.clear().map_err(lab_error)?;
            let mut results = report::merge(runs, &folder).map_err(lab_error)?;
            annotate(&mut results);
            report::publish(&folder, &mut results).map_err(lab_error)?;
            (folder, results)
        }
    };
    let mut console = Console::plain(folder.path(), Box::new(anstream::stdout()));
    results.warnings.iter().for_each(|warning| console.warning(warning));
    console.summary(&results);
    Ok(results.conclusion().into())
}

fn is_same_folder(one: &Path, other: &Path) -> bool {
    matches!((one.canonicalize(), other.canonicalize()), (Ok(one), Ok(other)) if one == other)
}

fn verify(folders: &[PathBuf]) -> anyhow::Result<Exit> {
    let mut exit = Exit::Passed;
    let mut output = Vec::new();
    for folder in folders {
        if folder.is_file() {
            bail!("--verify needs the run's folder, and {} is a file", folder.display());
        }
        let found = report::verify(folder)?;
        for (name, problem) in &found.damaged {
            writeln!(output, "{}: {problem}", one_line(&folder.join(name).to_string_lossy()))?;
            exit = Exit::Failed;
        }
        let (intact, damaged) = (found.intact, found.damaged.len());
        writeln!(output, "{}: {intact} intact, {damaged} changed or missing", folder.display())?;
        if found.captures_only {
            writeln!(output, "the run is incomplete, so only its captures have checksums")?;
        }
    }
    print(&output)?;
    Ok(exit)
}
