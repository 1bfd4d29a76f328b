//! `isotest mutate`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{anyhow, ensure};

use crate::cli::Exit;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::{Mutator, Op};
use crate::isofast::replay::{CaptureFile, Recording, rewrite};

pub const OPERATOR_HELP: &str = "Operators, as in --op 'flip field=crc type=DATA_OUT every=10':
  drop, reorder, echo     delay by=TIME            duplicate [count=N] [by=TIME]
  truncate [count=N]      extend [count=N]         flip [field=F] [bit=N | count=N]
  swap [other=ID]         splice [other=ID]        set field=F (value=V | add=N)
Selectors: sender, frames, from, to, isote, connection, spc, type, every, chance, limit
Repairs:   repair_crc (default no), repair_lengths (yes), repair_checksums (yes)";

#[derive(Debug, clap::Args)]
#[command(after_help = OPERATOR_HELP)]
pub struct Args {
    /// pcap or pcapng files, a folder of them, or - for standard input
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// The bench that gives the ids, lengths and profile
    #[arg(long, value_name = "FILE", default_value = crate::cli::args::DEFAULT_BENCH)]
    bench: PathBuf,
    /// The pcapng file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    mutation: MutationArgs,
    /// Replace the file that --out names if it exists
    #[arg(long)]
    force: bool,
}

#[derive(Debug, clap::Args)]
pub struct MutationArgs {
    /// An operator with its selectors; may be repeated, and they apply in order
    #[arg(long, value_name = "WORDS")]
    op: Vec<String>,
    /// A YAML file of operators, which apply before those of --op
    #[arg(long, value_name = "FILE")]
    ops: Option<PathBuf>,
    /// Seeds the operators' random choices
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

impl MutationArgs {
    pub fn load(&self, bench: &Bench) -> anyhow::Result<Vec<Op>> {
        let mut ops = match &self.ops {
            Some(path) => Op::from_file(&Source::read(path)?, bench)?,
            None => Vec::new(),
        };
        for words in &self.op {
            ops.push(Op::from_words(words, bench)?);
        }
        Ok(ops)
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Bench::load(&args.bench)?;
    bench.require_layout()?;
    let ops = args.mutation.load(&bench)?;
    ensure!(!ops.is_empty(), "name a fault with --op or --ops\n\n{OPERATOR_HELP}");
    let seed = args.mutation.seed;
    let mut mutator = Mutator::new(&bench, &ops, seed).map_err(|why| anyhow!(why))?;
    let recording = Recording::open_all(&args.captures, &bench)?;
    recording.warnings.iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
    let source = args.captures[0].file_name().unwrap_or_default().to_string_lossy();
    let names: Vec<_> = mutator.tally().map(|(name, _)| name).collect();
    let label = format!("Synthetic: {source}, mutated with seed {seed}: {}.", names.join(", "));
    let mut file = CaptureFile::create(&args.out, args.force, &label)?;
    let written = rewrite(&recording, &mut mutator, &mut file.writer)?;
    let idle = mutator.tally().enumerate().find(|(_, (_, changed))| *changed == 0);
    if let (Some((index, (name, _))), Ok(())) = (idle, &written) {
        anyhow::bail!(
            "operator {} (`{name}`) changes no message, so nothing is written: check its \
             selectors, and that the sender is the {} unless `sender` names the other side",
            index + 1,
            bench.device.role.other()
        );
    }
    file.finish(written)?;
    let mut out = io::stdout().lock();
    for (name, changed) in mutator.tally() {
        writeln!(out, "{name}: {changed} message(s)")?;
    }
    writeln!(out, "wrote {}", args.out.display())?;
    Ok(Exit::Passed)
}
