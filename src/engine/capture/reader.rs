//! Streams a recording in time order, and keeps account of what it passes over.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use super::batch::{Batch, Held};
use super::file::{CaptureError, FileReader};
use super::file_set::FileSet;
use super::ip_batch::IpReader;
use super::window::{MAX_SIZE, Tally, Window};
use super::{LinkType, Packet, Seen, SeenIp};
use crate::engine::net::Unread;

/// More packets than this behind their time are not the odd stray timestamp.
const TOLERATED_LATE_PACKETS: u64 = 8;
/// These are several milliseconds of work, since the reading thread may take that long to wake.
const BATCHES_UNDER_WAY: usize = 16;
const KINDS_NAMED: usize = 8;

/// One pass over a recording.
pub struct Reader {
    files: FileSet,
    window: Window,
    /// A capture tool may still be writing to it.
    is_pipe: bool,
    unread: UnreadCounts,
}

#[derive(Default)]
struct UnreadCounts(BTreeMap<Unread, u64>);

impl UnreadCounts {
    #[inline]
    fn count(&mut self, taken: Taken) -> ControlFlow<()> {
        if let Err(kind) = taken? {
            *self.0.entry(kind).or_default() += 1;
        }
        ControlFlow::Continue(())
    }
}

impl Reader {
    /// A path is a file, a folder of files, or `-` for standard input. All are one recording.
    pub fn open_all(paths: &[PathBuf]) -> Result<Reader, CaptureError> {
        let is_pipe = paths.iter().any(|path| !path.is_file() && !path.is_dir());
        Ok(Reader { is_pipe, ..Reader::of(FileSet::open(paths)?) })
    }

    /// `name` stands for the source in messages.
    pub fn new(name: &str, source: impl Read + Send + 'static) -> Result<Reader, CaptureError> {
        Ok(Reader::of(FileSet::single(FileReader::new(name, source)?)))
    }

    fn of(files: FileSet) -> Reader {
        Reader { files, window: Window::default(), is_pipe: false, unread: UnreadCounts::default() }
    }

    /// Hands over each packet, of any link type.
    pub fn for_each_packet(
        &mut self,
        mut each: impl FnMut(Packet<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.read_packets(&mut |packet| each(packet).map_continue(Ok))
    }

    /// Hands over each packet of these link types.
    pub fn for_each_packet_of(
        &mut self,
        link_types: &[LinkType],
        mut each: impl FnMut(Packet<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.read_packets(&mut |packet| match link_types.contains(&packet.link_type) {
            true => each(packet).map_continue(Ok),
            false => ControlFlow::Continue(Err(Unread::LinkType(packet.link_type.0))),
        })
    }

    /// Hands over each IPv4 packet, reassembled and taken out of any tunnel. Copies are marked.
    pub fn for_each_ip(
        &mut self,
        mut each: impl FnMut(&SeenIp<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.read_ip(|seen| each(seen).map_continue(Ok))
    }

    /// Hands over each UDP datagram, copies included, with the packet that carries it.
    pub fn for_each_udp(
        &mut self,
        mut each: impl FnMut(Seen<'_>, &SeenIp<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.read_ip(|ip| match ip.datagram() {
            Some(seen) => each(seen, ip).map_continue(Ok),
            None => ControlFlow::Continue(Err(Unread::IpProtocol(ip.packet.protocol))),
        })
    }

    /// Hands over each UDP datagram once, leaving out its copies.
    pub fn for_each_datagram(
        &mut self,
        mut each: impl FnMut(Seen<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.for_each_identified(|seen, _| each(seen))
    }

    /// The same, with the sender's number for the packet.
    pub fn for_each_identified(
        &mut self,
        mut each: impl FnMut(Seen<'_>, u16) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.for_each_udp(|seen, ip| match ip.is_copy {
            true => ControlFlow::Continue(()),
            false => each(seen, ip.packet.identification),
        })
    }

    fn read_packets(
        &mut self,
        each: &mut dyn FnMut(Packet<'_>) -> Taken,
    ) -> Result<(), CaptureError> {
        self.read(Batch::copy_of, |batch, unread| {
            batch.held.iter().try_for_each(|held| unread.count(each(batch.packet(held))))
        })
    }

    fn read_ip(&mut self, mut each: impl FnMut(&SeenIp<'_>) -> Taken) -> Result<(), CaptureError> {
        let mut ip = IpReader::default();
        let read = self.read(
            |batch, packets| ip.read(batch, packets),
            |batch, unread| {
                batch.packets().try_for_each(|packet| match packet {
                    Ok(seen) => unread.count(each(&seen)),
                    Err(kind) => unread.count(ControlFlow::Continue(Err(kind))),
                })
            },
        );
        if let count @ 1.. = ip.incomplete() {
            self.unread.0.insert(Unread::IncompleteFragments, count);
        }
        read
    }

    /// The packets before any damage in a file are handed over before the error is returned.
    fn read<B: Send>(
        &mut self,
        prepare: impl FnMut(&Batch, &[Held]) -> B + Send,
        mut take: impl FnMut(B, &mut UnreadCounts) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        let Reader { files, window, is_pipe, unread } = self;
        let (sender, batches) = mpsc::sync_channel(BATCHES_UNDER_WAY);
        thread::scope(|scope| {
            // Unpacking, sorting and `prepare` run beside the caller's work, and add no time to it.
            let reading = scope.spawn(|| read_in_order(files, window, *is_pipe, prepare, sender));
            let _ = batches.into_iter().try_for_each(|batch| take(batch, unread));
            reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// What a user should know about the part read so far.
    pub fn warnings(&self) -> Vec<String> {
        let name = &self.files.name;
        let hidden = (self.unread.0.iter().filter(|(kind, _)| kind.may_hide_traffic())).map(
            |(kind, count)| {
                format!("{name}: passed over packets that may hold traffic: {count} {kind}")
            },
        );
        let Tally { count, first_frame } = self.window.strays;
        let strays = (count > 0).then(|| {
            format!(
                "{name}: {count} packet(s), first frame {first_frame}, have a stray timestamp, and \
                 are taken at the time of their neighbours"
            )
        });
        let own = hidden.chain(strays).chain(self.disorder());
        self.files.warnings().iter().cloned().chain(own).collect()
    }

    /// The packets that were not handed over, by kind, such as "40 IPv6, 3 ARP".
    pub fn passed_over(&self) -> Option<String> {
        let mut kinds: Vec<(&Unread, &u64)> = self.unread.0.iter().collect();
        kinds.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let others: u64 = kinds.iter().skip(KINDS_NAMED).map(|(_, count)| **count).sum();
        let named = kinds.iter().take(KINDS_NAMED).map(|(kind, count)| format!("{count} {kind}"));
        let all: Vec<String> =
            named.chain((others > 0).then(|| format!("{others} others"))).collect();
        (!all.is_empty()).then(|| all.join(", "))
    }

    /// Why the packets did not come in time order, if they did not. Nothing can then be judged.
    pub fn disorder(&self) -> Option<String> {
        let Tally { count, first_frame } = self.window.too_late;
        (count > TOLERATED_LATE_PACKETS).then(|| {
            format!(
                "{}: {count} packets, first frame {first_frame}, are too far out of time order to \
                 be sorted within {} MiB: sort the capture with `reordercap`",
                self.files.name,
                MAX_SIZE >> 20
            )
        })
    }

    /// The file that holds a frame and its number there, for several files that follow each other.
    pub fn locate(&self, frame: u64) -> Option<(&str, u64)> {
        self.files.locate(frame)
    }
}

/// Ends at the end of the files, at damage in one, or when nobody takes the batches any more.
fn read_in_order<B>(
    files: &mut FileSet,
    window: &mut Window,
    is_pipe: bool,
    mut prepare: impl FnMut(&Batch, &[Held]) -> B,
    batches: SyncSender<B>,
) -> Result<(), CaptureError> {
    let mut send = |batch: &Batch, packets: &[Held]| {
        batches.send(prepare(batch, packets)).map_or(ControlFlow::Break(()), ControlFlow::Continue)
    };
    loop {
        let read = files.next(|packet, interface| window.push(packet, interface));
        let at_end = !matches!(read, Ok(true));
        let is_due = at_end || window.is_full() || (is_pipe && window.is_live_and_due());
        if is_due && window.hand_over(at_end, &mut send).is_break() {
            return Ok(());
        }
        if at_end {
            return read.map(drop);
        }
    }
}

/// Whether to go on, and why the packet was of no use, if it was not.
type Taken = ControlFlow<(), Result<(), Unread>>;
