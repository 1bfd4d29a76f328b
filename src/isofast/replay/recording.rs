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

use crate::engine::capture::Reader;
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::Layout;
use crate::isofast::wire::Role;

/// A smaller step back is packets out of order, and a greater one is a clock that was set.
const CLOCK_STEP: Duration = Duration::from_millis(100);
/// A mirror port's second copy of a packet follows within this time.
const MIRROR_DELAY: Duration = Duration::from_millis(1);

type Flow = (SocketAddrV4, SocketAddrV4);

/// One IsoTE message of a recording.
#[derive(Clone, Copy, Debug)]
pub struct Recorded<'a> {
    pub frame: u64,
    /// Since the capture's first packet. It never goes back.
    pub offset: Duration,
    /// Its IsoTE connection's position in the bench.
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

/// A capture that can be read again and again, and who is who in it.
pub struct Recording<'a> {
    pub name: String,
    pub warnings: Vec<String>,
    /// The time of the capture's first packet.
    pub start: Time,
    bench: &'a Bench,
    path: PathBuf,
    spooled: Option<NamedTempFile>,
    /// The sender of each flow, for each IsoTE connection that uses it.
    senders: HashMap<Flow, Vec<(usize, Role)>>,
}

impl<'a> Recording<'a> {
    pub fn open(path: &Path, bench: &'a Bench) -> anyhow::Result<Recording<'a>> {
        let from_stdin = path == Path::new("-");
        let name = if from_stdin { "standard input".into() } else { path.display().to_string() };
        let spooled = spool(path, from_stdin).with_context(|| format!("cannot read {name}"))?;
        let path = spooled.as_ref().map_or(path, NamedTempFile::path).to_owned();
        let (warnings, senders) = (Vec::new(), HashMap::new());
        let mut recording =
            Recording { name, warnings, start: Time(0), bench, path, spooled, senders };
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
            None => Reader::open(&self.path)?,
        })
    }

    /// The IsoTE connection and the sender of a datagram. A malformed one goes by its flow.
    pub fn identify(&self, datagram: &Datagram<'_>) -> Option<(usize, Role)> {
        let users = self.senders.get(&(datagram.source, datagram.destination))?;
        let id = self.bench.profile.peek_isote_id(datagram.payload);
        let named = users.iter().find(|(isote, _)| Some(self.bench.isote[*isote].id) == id);
        named.or(users.first()).copied()
    }

    /// Streams the messages of both sides, each once and whole.
    pub fn for_each(
        &self,
        part: &Part,
        mut each: impl FnMut(Recorded<'_>) -> ControlFlow<()>,
    ) -> anyhow::Result<()> {
        let (mut latest, mut offset) = (self.start, Duration::ZERO);
        let (mut previous_key, mut previous_payload) = (None, Vec::new());
        self.reader()?.for_each_identified(|seen, identification| {
            let (datagram, frame) = (seen.datagram, seen.frame);
            let Some((isote, sender)) = self.identify(&datagram).filter(|_| !seen.cut) else {
                return ControlFlow::Continue(());
            };
            let gap = seen.time.since(latest);
            offset += gap;
            if seen.time > latest || latest.since(seen.time) > CLOCK_STEP {
                latest = seen.time;
            }
            let key = Some((datagram.source, identification));
            if key == previous_key && gap < MIRROR_DELAY && datagram.payload == previous_payload {
                return ControlFlow::Continue(());
            }
            previous_key = key;
            datagram.payload.clone_into(&mut previous_payload);
            let frames = part.frames.clone().unwrap_or(0..=u64::MAX);
            if part.to.is_some_and(|to| offset >= to) || frame > *frames.end() {
                ControlFlow::Break(())
            } else if part.from.is_some_and(|from| offset < from) || frame < *frames.start() {
                ControlFlow::Continue(())
            } else {
                each(Recorded { frame, offset, isote, sender, payload: datagram.payload })
            }
        })?;
        Ok(())
    }

    fn find_senders(&mut self) -> anyhow::Result<()> {
        let bench = self.bench;
        let layouts: Vec<_> = bench.isote.iter().map(|isote| Layout::both(bench, isote)).collect();
        let mut scores = BTreeMap::<(Flow, usize), [u64; 2]>::new();
        let (mut reader, mut cut) = (self.reader()?, 0u64);
        reader.for_each_datagram(|seen| {
            let datagram = seen.datagram;
            cut += u64::from(seen.cut);
            let id = bench.profile.peek_isote_id(datagram.payload);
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
                    }
                }
            }
            ControlFlow::Continue(())
        })?;
        self.warnings = reader.warnings();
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
            let warnings: String = self.warnings.iter().map(|it| format!(" ({it})")).collect();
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
    let mut source: Box<dyn io::Read> = match path.metadata() {
        _ if from_stdin && !io::stdin().is_terminal() => Box::new(io::stdin()),
        Ok(found) if found.file_type().is_fifo() => Box::new(std::fs::File::open(path)?),
        _ => return Ok(None),
    };
    let mut file = NamedTempFile::new()?;
    io::copy(&mut source, &mut file)?;
    Ok(Some(file))
}
