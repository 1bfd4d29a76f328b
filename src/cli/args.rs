//! The arguments of the commands that each protocol carries out in its own way.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use super::device_link::LinkArgs;
use super::output::Output;
use crate::engine::time::{Time, parse_duration};
use crate::link::SimulatedLink;

pub const DEFAULT_BENCH: &str = "bench.yaml";

/// The bench and the protocol, for commands that can do without a bench.
#[derive(Debug, Default, clap::Args)]
pub struct BenchArgs {
    /// The bench file [default: bench.yaml, if there is one]
    #[arg(long = "bench", value_name = "FILE")]
    pub path: Option<PathBuf>,
    /// The protocol, where no bench says it: isofast (the default), profibus-dp or cip-safety
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<String>,
}

impl BenchArgs {
    pub fn required(&self) -> anyhow::Result<&Path> {
        self.path.as_deref().context("this needs a bench, and there is no bench.yaml here: name one with --bench, or write one with `isotest init`")
    }
}

#[derive(Debug, clap::Args)]
pub struct SimulateArgs {
    #[command(flatten)]
    pub bench: BenchArgs,
    /// Give the device this firmware bug
    #[arg(long, value_name = "NAME")]
    pub fault: Option<String>,
    /// Give the device another conforming behaviour
    #[arg(long, value_name = "NAME")]
    pub personality: Option<String>,
    /// List the personalities and faults; with --bench, those for its role
    #[arg(long, conflicts_with_all = ["hook", "record"])]
    pub list: bool,
    /// Seeds sequence numbers, jitter and recorded data [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// A Unix socket on which the device takes hook commands
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,
    /// Act as this hook for the simulator that listens on --control
    #[arg(long, requires = "control", conflicts_with_all = ["path", "fault", "personality", "seed"])]
    pub hook: Option<Hook>,
    /// Send nothing: write a synthetic capture of the device and a conforming partner
    #[arg(long, value_name = "FILE", conflicts_with = "control")]
    pub record: Option<PathBuf>,
    /// The length of the recording
    #[arg(long = "for", value_name = "TIME", default_value = "10s", requires = "record", value_parser = parse_duration)]
    pub length: Duration,
    /// Lose the device's messages for a while, such as 1s+600ms; may be repeated
    #[arg(long, value_name = "START+LENGTH", requires = "record", value_parser = parse_outage)]
    pub outage: Vec<Range<Time>>,
    /// Replace the recording if it exists
    #[arg(long, requires = "record")]
    pub force: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Hook {
    Reset,
    Reload,
    Read,
    Write,
    Firmware,
}

fn parse_outage(text: &str) -> Result<Range<Time>, String> {
    let (start, length) = text.split_once('+').ok_or("write START+LENGTH, such as 1s+600ms")?;
    let start = SimulatedLink::START + parse_duration(start)?;
    Ok(start..start + parse_duration(length)?)
}

#[derive(Debug, clap::Args)]
pub struct InitArgs {
    /// The file to write, which must not exist; `-` is standard output
    #[arg(default_value = DEFAULT_BENCH)]
    pub file: PathBuf,
    /// The protocol: isofast (the default), profibus-dp or cip-safety; for `relay` also black-channel or safeethernet
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<String>,
    /// Draft addresses, ids, sizes and times from this recording of the two partners; may be a folder, or repeated
    #[arg(long = "capture", id = "capture", value_name = "FILE")]
    pub captures: Vec<PathBuf>,
    /// Draft a PROFIBUS DP bench from the device's GSD file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["capture", "eds"])]
    pub gsd: Option<PathBuf>,
    /// Start from the bundled PROFIBUS DP bench of this device: f8628x or is1
    #[arg(long, value_name = "NAME", conflicts_with_all = ["capture", "gsd", "eds", "role"])]
    pub model: Option<String>,
    /// Draft a CIP Safety bench from the device's EDS file
    #[arg(long, value_name = "FILE", conflicts_with = "capture")]
    pub eds: Option<PathBuf>,
    /// What the device under test is: slave (the default) or master; in CIP Safety target or originator
    #[arg(long)]
    pub role: Option<String>,
    /// The NIC for raw Ethernet; without it the harness uses a UDP socket
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
}

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {
    /// The bench file; the doctor checks its lab
    #[arg(long, value_name = "FILE", default_value = DEFAULT_BENCH)]
    pub bench: PathBuf,
    /// The folder that runs will write their reports into [default: reports]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub link: LinkArgs,
}

#[derive(Debug, clap::Args)]
pub struct DecodeArgs {
    /// pcap or pcapng files, which may be gzipped, read as one recording; `-` is standard input
    #[arg(value_name = "CAPTURE", required = true)]
    pub captures: Vec<PathBuf>,
    #[command(flatten)]
    pub bench: BenchArgs,
    /// Also print the packets that do not belong to the protocol
    #[arg(long)]
    pub all: bool,
    #[arg(long, value_enum, default_value_t = ListingFormat::Text, ignore_case = true)]
    pub format: ListingFormat,
    #[command(flatten)]
    pub listen: ListenArgs,
}

#[derive(Debug, clap::Args)]
#[command(
    next_help_heading = "PROFIBUS DP, where CAPTURE may also be a hex log, or a serial port to listen on"
)]
pub struct ListenArgs {
    /// The port's rate in bit/s [default: the bench's]
    #[arg(long, value_name = "N")]
    pub baud: Option<u32>,
    /// Stop listening after this long [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
    pub length: Option<Duration>,
    /// Also write what is heard to this new pcapng file
    #[arg(long, value_name = "FILE")]
    pub save: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum ListingFormat {
    Text,
    /// One JSON object a line, for each message
    Jsonl,
}

#[derive(Debug, clap::Args)]
pub struct CheckArgs {
    /// pcap or pcapng files, which may be gzipped, read as one recording; `-` is standard input
    #[arg(value_name = "CAPTURE", required = true)]
    pub captures: Vec<PathBuf>,
    #[command(flatten)]
    pub bench: BenchArgs,
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    pub format: Format,
    #[command(flatten)]
    pub listen: ListenArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Debug, clap::Args)]
pub struct DissectorArgs {
    #[command(flatten)]
    pub bench: BenchArgs,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum FileKind {
    Bench,
    Suite,
    Profile,
    RelaySuite,
}
