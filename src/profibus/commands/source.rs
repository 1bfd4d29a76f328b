//! Where `decode` and `check` take telegrams from: captures, hex logs, or a live bus.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};

use super::rig::write_capture;
use crate::cli::args::ListenArgs;
use crate::cli::device_link::lab_error;
use crate::cli::signals::cancel_on_signal;
use crate::engine::capture::{LinkType, Reader};
use crate::engine::time::Time;
use crate::engine::yaml::{self, FileError, Position};
use crate::link::serial::{Address, Character, Line, Port};
use crate::profibus::bench::Bench;
use crate::profibus::checker::HexLog;
use crate::profibus::wire::{Framer, Piece};

/// The registered link type, which Wireshark does not open.
const PROFIBUS_DL: LinkType = LinkType(257);
const MAX_LOG_MEBIBYTES: u64 = 256;
const SIGNAL_POLL: Duration = Duration::from_millis(100);

/// Takes a piece with its number, and whether its time is real.
pub type Sink<'a> = &'a mut dyn FnMut(u64, &Piece, bool) -> io::Result<()>;

#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Why the order of the telegrams cannot be trusted.
    pub disorder: Option<String>,
}

/// Frames the packets of a capture or the lines of a log, which may split or join telegrams.
struct Chunks<'a> {
    framer: Framer,
    each: Sink<'a>,
    last: (u64, bool),
}

impl Chunks<'_> {
    fn push(&mut self, number: u64, time: Option<Time>, bytes: &[u8]) -> io::Result<()> {
        // A valid telegram that stands by itself shows that the one before it was cut short.
        if Piece::new(Time(0), bytes.to_vec()).frame().is_some() {
            self.drain(Time::NEVER)?;
        }
        self.last = (number, time.is_some());
        self.framer.push(&Character::all(time.unwrap_or_default(), bytes));
        self.drain(Time(i64::MIN))?;
        self.drain(if self.framer.is_receiving() { Time(i64::MIN) } else { Time::NEVER })
    }

    fn drain(&mut self, now: Time) -> io::Result<()> {
        while let Some(piece) = self.framer.next(now) {
            (self.each)(self.last.0, &piece, self.last.1)?;
        }
        Ok(())
    }
}

pub fn read(
    paths: &[PathBuf],
    bench: Option<&Bench>,
    listen: &ListenArgs,
    each: Sink<'_>,
) -> anyhow::Result<Remarks> {
    let address = Address::parse(&paths[0].to_string_lossy(), Path::new(""));
    let is_port = |path: &Path| fs::metadata(path).is_ok_and(|it| it.file_type().is_char_device());
    if is_port(&paths[0]) && paths[0] != Path::new("/dev/null")
        || !matches!(address, Address::Terminal(_)) && !paths[0].exists()
    {
        ensure!(paths.len() == 1, "listen on one port at a time");
        return listen_on(&address, bench, listen, each);
    }
    ensure!(
        listen.length.is_none() && listen.save.is_none(),
        "--for and --save need a serial port, and {} is none",
        paths[0].display()
    );
    let mut chunks = Chunks { framer: Framer::new(Duration::ZERO), each, last: (0, false) };
    let mut remarks = Remarks::default();
    let mut reader = match open(&paths[0])? {
        Opened::Piped(stream) => Reader::new("standard input", stream)?,
        Opened::Capture => Reader::open_all(paths)?,
        Opened::Log(first) => {
            ensure!(paths.len() == 1, "read one hex log at a time, or join them with `cat`");
            read_log(&paths[0], first, &mut chunks)?;
            return Ok(chunks.drain(Time::NEVER).map(|()| remarks)?);
        }
    };
    let mut written = Ok(());
    reader.for_each_packet_of(&[LinkType::USER0, PROFIBUS_DL], |packet| {
        written = chunks.push(packet.frame, Some(packet.time), packet.bytes);
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    written.and_then(|()| chunks.drain(Time::NEVER))?;
    remarks.warnings = reader.warnings();
    remarks.warnings.extend(reader.passed_over().map(|others| format!("passed over {others}")));
    remarks.disorder = reader.disorder();
    Ok(remarks)
}

enum Opened {
    Capture,
    /// A capture on standard input, whose first bytes have been looked at.
    Piped(Box<dyn Read + Send>),
    Log(Box<dyn Read + Send>),
}

fn open(path: &Path) -> anyhow::Result<Opened> {
    let is_piped = path == Path::new("-");
    if path.is_dir() {
        return Ok(Opened::Capture);
    }
    let cannot = || format!("cannot read {}", path.display());
    let mut source: Box<dyn Read + Send> = if is_piped {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).with_context(cannot)?)
    };
    let mut start = Vec::new();
    source.by_ref().take(8).read_to_end(&mut start).with_context(cannot)?;
    let is_utf16 = matches!(
        start[..],
        [0xFF, 0xFE, ..]
            | [0xFE, 0xFF, ..]
            | [9..=126, 0, 9..=126, 0, ..]
            | [0, 9..=126, 0, 9..=126, ..]
    );
    let is_text = is_utf16
        || start.iter().all(|&byte| byte >= b' ' || byte.is_ascii_whitespace())
            && !start.starts_with(b"\n\r\r\n");
    let whole = Box::new(Cursor::new(start).chain(source));
    Ok(match (is_text, is_piped) {
        (true, _) => Opened::Log(whole),
        (false, true) => Opened::Piped(whole),
        (false, false) => Opened::Capture,
    })
}

/// A log's telegrams have the numbers of their lines.
fn read_log(
    path: &Path,
    source: Box<dyn Read + Send>,
    chunks: &mut Chunks<'_>,
) -> anyhow::Result<()> {
    let (name, mut content) = (path.display().to_string(), Vec::new());
    source
        .take((MAX_LOG_MEBIBYTES << 20) + 1)
        .read_to_end(&mut content)
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(
        content.len() as u64 <= MAX_LOG_MEBIBYTES << 20,
        "{name} is too large: the limit for a hex log is {MAX_LOG_MEBIBYTES} MiB"
    );
    let text =
        yaml::text::decode(&content).unwrap_or_else(|_| String::from_utf8_lossy(&content).into());
    let mut log = HexLog::default();
    for (line, number) in text.lines().zip(1..) {
        let bytes = log.line(line).map_err(|cause| {
            FileError::within(&name, &text, Position { line: number, column: 1 }, cause)
        })?;
        if !bytes.is_empty() {
            chunks.push(number as u64, log.time, &bytes)?;
        }
    }
    Ok(())
}

fn listen_on(
    address: &Address,
    bench: Option<&Bench>,
    args: &ListenArgs,
    each: Sink<'_>,
) -> anyhow::Result<Remarks> {
    let baud = args.baud.or(bench.map(|bench| bench.rate.baud)).filter(|&baud| baud > 0);
    let baud = baud.context("listening needs the rate: add --baud, or --bench")?;
    let (cancel, mut port) = (
        cancel_on_signal()?,
        Port::open(address, baud, bench.and_then(|it| it.latency)).map_err(lab_error)?,
    );
    anstream::eprintln!("listening on {}; Ctrl-C ends it", port.info().description);
    let end = args.length.map_or(Time::NEVER, |length| port.now() + length);
    let (mut framer, mut remarks) =
        (Framer::new(2 * port.info().longest_pause()), Remarks::default());
    let mut run = |each: Sink<'_>| {
        let mut number = 0;
        while port.now() < end && !cancel.requested() && remarks.warnings.is_empty() {
            let received = port.receive(framer.deadline().min(end).min(port.now() + SIGNAL_POLL));
            let received = received
                .inspect_err(|gone| remarks.warnings.push(gone.to_string()))
                .unwrap_or_default();
            framer.push(&received);
            while let Some(piece) =
                framer.next(if received.is_empty() { port.now() } else { Time(0) })
            {
                number += 1;
                each(number, &piece, true)?;
            }
        }
        anyhow::Ok(())
    };
    match &args.save {
        None => run(each)?,
        Some(path) => write_capture(path, false, "", |writer| {
            run(&mut |number, piece, timed| {
                writer
                    .packet(piece.time, &piece.bytes, None, &[])
                    .and_then(|()| each(number, piece, timed))
            })
        })?,
    }
    Ok(remarks)
}
