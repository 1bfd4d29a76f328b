//! `isotest compare`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::bail;

use super::exit::Exit;
use crate::engine::bench::ProtocolInfo;
use crate::engine::report::{Comparison, KnownFailures, Results, Trends};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Two runs exit 1 on a new failure or cause, and 3 if NEW is incomplete or its lab \
    lost a verdict. Trends exit 0."
)]
pub struct Args {
    /// The earlier run; or, alone, a folder of runs to show trends and unstable tests by firmware
    old: PathBuf,
    /// The later run
    new: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
    /// A YAML file of failures that do not change the exit code
    #[arg(long, value_name = "FILE", requires = "new")]
    known_failures: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    /// A self-contained page, for a folder of runs
    Html,
}

pub fn run(args: Args, protocols: &[&ProtocolInfo]) -> anyhow::Result<Exit> {
    let mut output = Vec::new();
    let exit = match &args.new {
        Some(new) => two_runs(&args, new, protocols, &mut output)?,
        None => trends(&args, &mut output)?,
    };
    super::output::print(&output)?;
    Ok(exit)
}

fn two_runs(
    args: &Args,
    new: &Path,
    protocols: &[&ProtocolInfo],
    output: &mut Vec<u8>,
) -> anyhow::Result<Exit> {
    let (old, mut new) = (Results::load(&args.old)?, Results::load(new)?);
    let mut warnings = Vec::new();
    if let Some(path) = &args.known_failures {
        warnings = KnownFailures::load(path, protocols)?.apply(&mut new);
    }
    let mut changes = Comparison::of(&old, &new);
    changes.caveats.extend(warnings);
    match args.format {
        Format::Text => write!(output, "{changes}")?,
        Format::Json => writeln!(output, "{}", serde_json::to_string_pretty(&changes)?)?,
        Format::Html => bail!("for a page on two runs, use `isotest report NEW --baseline OLD`"),
    }
    Ok(changes.conclusion().into())
}

fn trends(args: &Args, output: &mut Vec<u8>) -> anyhow::Result<Exit> {
    let trends = Trends::of_folder(&args.old)?;
    match args.format {
        Format::Text => write!(output, "{trends}")?,
        Format::Json => writeln!(output, "{}", serde_json::to_string_pretty(&trends)?)?,
        Format::Html => trends.write_html(output)?,
    }
    Ok(Exit::Passed)
}
