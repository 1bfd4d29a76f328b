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
use crate::isofast::infer::{self, Fit, NoFit, Recording};
use crate::isofast::wire::Draft;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Say how well a profile explains a recording, layer by layer
    ///
    /// Exits 0 if it explains all that was checked, 1 if not, and 3 if the capture has none of the
    /// bench's traffic.
    Check {
        #[command(flatten)]
        input: Input,
        /// The profile or draft to check, instead of the bench's
        #[arg(long, value_name = "FILE")]
        profile: Option<PathBuf>,
    },
    /// Derive a draft profile from a recording and the bench's known values
    ///
    /// Exits 0 with a draft, and 3 if no header or no CRC fits.
    Infer {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Debug, clap::Args)]
struct Input {
    /// A pcap or pcapng file, or - for standard input
    capture: PathBuf,
    /// The bench that describes the recorded connections
    #[arg(long, value_name = "FILE", default_value = crate::cli::args::DEFAULT_BENCH)]
    bench: PathBuf,
}

/// Where a generated text goes.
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
        None => Source::from_bytes(bench.profile.name(), bench.profile.source_bytes())?,
    };
    let draft = Draft::from_source(&source)?;
    if bench.opaque && profile.is_none() {
        anstream::eprintln!(
            "note: the bench says `profile: opaque`, so this checks the built-in profile"
        );
    }
    let recording = read(&input.capture, &bench)?;
    if recording.messages.is_empty() {
        bail!(LabError(NoFit::NoTraffic.to_string()));
    }
    let fit = Fit::of(&recording, &draft);
    let verdict = match (fit.is_perfect(), fit.unchecked.is_empty()) {
        (true, true) => "explains the whole recording",
        (true, false) => "explains all that could be checked",
        (false, _) => {
            "does not explain the recording: `isotest profile infer` may derive one that does"
        }
    };
    let mut text = format!("{fit}\nProfile `{}` {verdict}.\n", draft.name);
    if !draft.undetermined.is_empty() {
        text += &format!("It is a draft, with {} points undetermined.\n", draft.undetermined.len());
    }
    // A reader that leaves early must not turn a misfit into success.
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if fit.is_perfect() { Exit::Passed } else { Exit::Failed }),
    }
}

fn derive(input: &Input, output: &Output) -> anyhow::Result<Exit> {
    let bench = Bench::load(&input.bench)?;
    let recording = read(&input.capture, &bench)?;
    let inference = infer::infer(&recording).map_err(|no_fit| LabError(no_fit.to_string()))?;
    output.write(&inference.text)?;
    for format in &inference.unexplained_formats {
        anstream::eprintln!("no fit: no CRC explains the {format} frames");
    }
    anstream::eprintln!("The draft leaves {} points undetermined.", inference.open_points);
    Ok(if inference.unexplained_formats.is_empty() { Exit::Passed } else { Exit::Undecided })
}

fn read<'a>(capture: &Path, bench: &'a Bench) -> anyhow::Result<Recording<'a>> {
    ensure!(
        !bench.isote.is_empty(),
        "the bench has no IsoTE connection, so there is no layout to find"
    );
    let mut recording = Recording::new(bench);
    let mut reader = Reader::open(capture)?;
    let mut cut = 0;
    reader.for_each_datagram(|seen| {
        cut += u64::from(seen.cut);
        if seen.cut { ControlFlow::Continue(()) } else { recording.add(seen.frame, &seen.datagram) }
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
    Ok(recording)
}
