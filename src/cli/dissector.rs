//! `isotest dissector`.

use std::path::PathBuf;

use super::Exit;
use super::profile::Output;
use crate::isofast::bench::Bench;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The bench whose connections and profile the plugin decodes
    #[arg(long, value_name = "FILE")]
    bench: PathBuf,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Bench::load(&args.bench)?;
    bench.require_layout()?;
    args.output.write(&crate::isofast::dissector::plugin(&bench))?;
    Ok(Exit::Passed)
}
