//! `isotest profile`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};

use crate::cli::output::Output;
use crate::cli::{Exit, LabError};
use crate::engine::capture::Reader;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::infer::{self, NoFit, Recording};
use crate::isofast::wire::Draft;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Say how well a profile explains a recording of a working pair, and which keys to change
    ///
    /// Exits 0 if the layout and the assumptions explain it all, 1 if not, and 3 if the capture has
    /// no frame that could be checked.
    Check {
        #[command(flatten)]
        input: Input,
        /// The profile or draft to check, instead of the bench's
        #[arg(long, value_name = "FILE")]
        profile: Option<PathBuf>,
    },
    /// Derive a draft profile from a recording and the bench's known values
    ///
    /// Exits 0 with a draft, and 3 if the recording has something that no keys were found for.
    Infer {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Debug, clap::Args)]
struct Input {
    /// pcap or pcapng files, a folder of them, or - for standard input
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// The bench that describes the recorded connections
    #[arg(long, value_name = "FILE", default_value = crate::cli::args::DEFAULT_BENCH)]
    bench: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    match args.command {
        Command::Check { input, profile } => check(&input, profile.as_deref()),
        Command::Infer { input, output } => derive(&input, &output),
    }
}

fn check(input: &Input, profile: Option<&Path>) -> anyhow::Result<Exit> {
    let bench = Bench::load(&input.bench)?;
    let source = match profile {
        Some(path) => Source::read(path)?,
        None => bench.profile.source().clone(),
    };
    // A mistake in the profile is reported before a long capture is read.
    Draft::from_source(&source)?;
    if bench.opaque && profile.is_none() {
        anstream::eprintln!(
            "note: the bench says `profile: opaque`, so this checks the built-in profile"
        );
    }
    let fit = infer::check(&read(&input.captures, &bench)?, &source)?;
    // A reader that leaves early must not turn a mismatch into success.
    match io::stdout().write_all(fit.to_string().as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ if !fit.explains_recording() => Ok(Exit::Failed),
        _ => Ok(if fit.is_conclusive() { Exit::Passed } else { Exit::Undecided }),
    }
}

fn derive(input: &Input, output: &Output) -> anyhow::Result<Exit> {
    let bench = Bench::load(&input.bench)?;
    let recording = read(&input.captures, &bench)?;
    let inference = infer::infer(&recording).map_err(|no_fit| LabError(no_fit.to_string()))?;
    output.write(&inference.text)?;
    for format in &inference.unexplained_formats {
        anstream::eprintln!("no fit: no CRC explains the {format} frames");
    }
    inference.inexpressible.iter().for_each(|point| anstream::eprintln!("{point}"));
    anstream::eprintln!("The draft leaves {} points undetermined.", inference.open_points);
    let fits = inference.unexplained_formats.is_empty() && inference.inexpressible.is_empty();
    Ok(if fits { Exit::Passed } else { Exit::Undecided })
}

fn read<'a>(captures: &[PathBuf], bench: &'a Bench) -> anyhow::Result<Recording<'a>> {
    ensure!(
        !bench.isote.is_empty(),
        "the bench has no IsoTE connection, so there is no layout to find"
    );
    let mut recording = Recording::new(bench);
    let mut reader = Reader::open_all(captures)?;
    let mut cut = 0;
    reader.for_each_identified(|seen, identification| {
        cut += u64::from(seen.cut);
        if seen.cut {
            ControlFlow::Continue(())
        } else {
            recording.add(&seen, Some(identification))
        }
    })?;
    let mut warnings = reader.warnings();
    if cut > 0 {
        warnings.push(format!("{cut} datagrams are cut by snaplen, and left out"));
    }
    if let Some(last) = recording.messages.last() {
        if recording.is_cut_short {
            warnings.push(format!("the capture is long, and was read up to frame {}", last.packet));
        }
        if !recording.has_bench_addresses {
            warnings
                .push("the bench's IP addresses do not occur, so its ports alone select".into());
        }
    }
    for warning in warnings {
        anstream::eprintln!("warning: {warning}");
    }
    if recording.messages.is_empty() {
        let passed_over = reader.passed_over().map(|kinds| format!(" (passed over {kinds})"));
        bail!(LabError(format!("{}{}", NoFit::NoTraffic, passed_over.unwrap_or_default())));
    }
    Ok(recording)
}
