//! Finds the bench's messages in a capture, whatever addresses they were recorded with.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, IsTerminal};
use std::net::SocketAddrV4;
use std::ops::{ControlFlow, RangeInclusive};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tempfile::NamedTempFile;

use super::timeline::Timeline;
use crate::engine::capture::Reader;
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::Layout;
use crate::isofast::wire::Role;

/// A smaller step back is packets out of order, and a greater one is a clock that was set.
const CLOCK_STEP: Duration = Duration::from_millis(100);
/// Frames come in time order, in which none is further than this from its place in the file.
const MAX_DISPLACEMENT: u64 = 250_000;

type Flow = (SocketAddrV4, SocketAddrV4);

/// One IsoTE message of a recording.
#[derive(Clone, Copy, Debug)]
pub struct Recorded<'a> {
    pub frame: u64,
    /// The time since the capture's first packet. It never goes back.
    pub offset: Duration,
    /// The position of the message's IsoTE connection in the bench.
    pub isote: usize,
    pub sender: Role,
    pub payload: &'a [u8],
}

/// The part of a recording to use.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub from: Option<Duration>,
    pub to: Option<Duration>,
    pub frames: Option<RangeInclusive<u64>>,
}

/// A capture that can be read several times, and the sender of each of its flows.
pub struct Recording<'a> {
    pub name: String,
    pub warnings: Vec<String>,
    /// What a replay does about the recording's long pauses.
    pub pause_notes: Vec<String>,
    /// The time of the capture's first packet.
    pub start: Time,
    bench: &'a Bench,
    paths: Vec<PathBuf>,
    /// The frames before which a pause comes from a stray timestamp, in order.
    false_pauses: Vec<u64>,
    spooled: Option<NamedTempFile>,
    /// The sender of each flow, for each IsoTE connection that uses it.
    senders: HashMap<Flow, Vec<(usize, Role)>>,
}

impl<'a> Recording<'a> {
    pub fn open(path: &Path, bench: &'a Bench) -> anyhow::Result<Recording<'a>> {
        Recording::open_all(&[path.to_owned()], bench)
    }

    /// Takes several files, or a folder of them, as one recording.
    pub fn open_all(paths: &[PathBuf], bench: &'a Bench) -> anyhow::Result<Recording<'a>> {
        let from_stdin = paths[0] == Path::new("-");
        let name =
            if from_stdin { "standard input".into() } else { paths[0].display().to_string() };
        let spooled =
            spool(&paths[0], from_stdin).with_context(|| format!("cannot read {name}"))?;
        let is_repeatable = |path: &PathBuf| path != Path::new("-") && !is_pipe(path);
        ensure!(
            paths.len() == 1 || paths.iter().all(is_repeatable),
            "a pipe must be the only capture"
        );
        let mut recording = Recording {
            name,
            warnings: Vec::new(),
            pause_notes: Vec::new(),
            start: Time(0),
            bench,
            paths: paths.to_vec(),
            false_pauses: Vec::new(),
            spooled,
            senders: HashMap::new(),
        };
        recording.reader()?.for_each_packet(|first| {
            recording.start = first.time;
            ControlFlow::Break(())
        })?;
        recording.find_senders()?;
        Ok(recording)
    }

    pub fn reader(&self) -> anyhow::Result<Reader> {
        Ok(match self.spooled {
            Some(ref file) => Reader::new(&self.name, file.reopen()?)?,
            None => Reader::open_all(&self.paths)?,
        })
    }

    /// The IsoTE connection and the sender of a datagram. A malformed one is identified by its
    /// flow.
    pub fn identify(&self, datagram: &Datagram<'_>) -> Option<(usize, Role)> {
        let users = self.senders.get(&(datagram.source, datagram.destination))?;
        let id = self.bench.profile.peek_isote_id(datagram.payload);
        let named = users.iter().find(|(isote, _)| Some(self.bench.isote[*isote].id) == id);
        named.or(users.first()).copied()
    }

    /// Hands over each whole message of either side in the part, once.
    pub fn for_each(
        &self,
        part: &Part,
        mut each: impl FnMut(Recorded<'_>) -> ControlFlow<()>,
    ) -> anyhow::Result<()> {
        let (mut latest, mut offset) = (self.start, Duration::ZERO);
        self.reader()?.for_each_datagram(|seen| {
            let (datagram, frame) = (seen.datagram, seen.frame);
            let Some((isote, sender)) = self.identify(&datagram).filter(|_| !seen.cut) else {
                return ControlFlow::Continue(());
            };
            if self.false_pauses.binary_search(&frame).is_err() {
                offset += seen.time.since(latest);
            }
            if seen.time > latest || latest.since(seen.time) > CLOCK_STEP {
                latest = seen.time;
            }
            let frames = part.frames.clone().unwrap_or(0..=u64::MAX);
            if part.to.is_some_and(|to| offset >= to)
                || frame > frames.end().saturating_add(MAX_DISPLACEMENT)
            {
                ControlFlow::Break(())
            } else if part.from.is_some_and(|from| offset < from) || !frames.contains(&frame) {
                ControlFlow::Continue(())
            } else {
                each(Recorded { frame, offset, isote, sender, payload: datagram.payload })
            }
        })?;
        Ok(())
    }

    /// Decides for each flow whether its sender is the master or the slave, by the sum of its
    /// messages' scores. The same pass finds the false pauses.
    fn find_senders(&mut self) -> anyhow::Result<()> {
        let bench = self.bench;
        let layouts: Vec<_> = bench.isote.iter().map(|isote| Layout::both(bench, isote)).collect();
        let mut scores = BTreeMap::<(Flow, usize), [u64; 2]>::new();
        let (mut reader, mut cut, mut timeline) = (self.reader()?, 0u64, Timeline::default());
        reader.for_each_datagram(|seen| {
            let datagram = seen.datagram;
            cut += u64::from(seen.cut);
            let id = bench.profile.peek_isote_id(datagram.payload);
            let mut is_ours = false;
            for (index, isote) in bench.isote.iter().enumerate() {
                if !seen.cut && (bench.opaque || id == Some(isote.id)) {
                    let score = Role::ALL.map(|sender| {
                        sender_score(
                            bench,
                            index,
                            &layouts[index][sender as usize],
                            sender,
                            &datagram,
                        )
                    });
                    if score != [0, 0] {
                        let flow = (datagram.source, datagram.destination);
                        let total = scores.entry((flow, index)).or_default();
                        *total = [total[0] + score[0], total[1] + score[1]];
                        is_ours = true;
                    }
                }
            }
            if is_ours {
                timeline.add(seen.frame, seen.time);
            }
            ControlFlow::Continue(())
        })?;
        self.warnings = reader.warnings();
        (self.false_pauses, self.pause_notes) = timeline.false_pauses();
        if cut > 0 {
            let name = &self.name;
            self.warnings.push(format!("{name}: {cut} datagram(s) are cut by snaplen, and unused"));
        }
        for (&(flow, isote), &[master, slave]) in &scores {
            let (source, destination) = flow;
            ensure!(
                master != slave,
                "{}: cannot tell whether {source} is master or slave: give the bench its ports",
                self.name
            );
            let sender = if master > slave { Role::Master } else { Role::Slave };
            self.senders.entry(flow).or_default().push((isote, sender));
            if !scores.contains_key(&((destination, source), isote)) {
                self.senders
                    .entry((destination, source))
                    .or_default()
                    .push((isote, sender.other()));
            }
        }
        if self.senders.is_empty() {
            let passed_over = reader.passed_over().map(|kinds| format!("passed over {kinds}"));
            let warnings: String =
                self.warnings.iter().chain(&passed_over).map(|it| format!(" ({it})")).collect();
            bail!(
                "{} holds no message with the ids and lengths of this bench{warnings}: see what \
                 it holds with `isotest decode --all`, and try `isotest profile check`",
                self.name
            );
        }
        Ok(())
    }
}

/// How much a datagram looks like a message from `sender`. Frame types outweigh ports, because a
/// bench may give its device the address that the other side had in the recording.
fn sender_score(
    bench: &Bench,
    isote: usize,
    layout: &Layout,
    sender: Role,
    seen: &Datagram<'_>,
) -> u64 {
    let payload = seen.payload;
    let port = |side| bench.isote[isote].address_of(side, bench.device.role).port();
    let ports = u64::from(seen.source.port() == port(sender))
        + u64::from(seen.destination.port() == port(sender.other()));
    if bench.opaque {
        return if payload.len() == layout.message.message_len() { ports } else { 0 };
    }
    if layout.message.check(payload).is_err() {
        return 0;
    }
    let mut kinds =
        layout.connections().filter_map(|(it, codec)| codec.kind(&payload[it.range.clone()]));
    1 + ports + if kinds.any(|kind| kind.sender() == sender) { 1000 } else { 0 }
}

/// Copies what can be read only once into a file.
fn spool(path: &Path, from_stdin: bool) -> io::Result<Option<NamedTempFile>> {
    let mut source: Box<dyn io::Read> = match from_stdin {
        true if !io::stdin().is_terminal() => Box::new(io::stdin()),
        false if is_pipe(path) => Box::new(std::fs::File::open(path)?),
        _ => return Ok(None),
    };
    let mut file = NamedTempFile::new()?;
    io::copy(&mut source, &mut file)?;
    Ok(Some(file))
}

fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}
