//! Puts packets into time order, in bounded memory.
//!
//! Packets are gathered until the window is full. The earlier half is then handed over, and the
//! later half waits for packets that the file may still hold for its time.

use std::ops::ControlFlow;
use std::time::Duration;

use etherparse::Ipv4HeaderSlice;

use super::file_set::Interface;
use super::timestamps::{self, Stamp, distance};
use super::{LinkType, Packet};
use crate::engine::time::Time;

/// The window holds this much, and more only if the capture is dense or shows that it needs to.
const USUAL_SIZE: usize = 384 << 10;
pub const MAX_SIZE: usize = 12 << 20;
/// Half of this is twice the 250 ms for which dumpcap gathers an interface's packets.
const LEAST_SPAN: Duration = Duration::from_secs(1);
/// The window spans this many times the greatest step back in time that the file has shown.
const SPAN_PER_FALL: u32 = 8;
/// A capture that is still being made is handed over this often, however little it holds.
const LIVE_SPAN: Duration = Duration::from_secs(2);
/// Smaller errors in time and order disturb no reader, and are not counted.
const NEGLIGIBLE: Duration = Duration::from_millis(1);

/// A packet whose bytes are in the window's buffer.
#[derive(Clone, Copy)]
struct Held {
    frame: u64,
    time: Time,
    recorded_time: Time,
    start: u32,
    len: u32,
    original_len: u32,
    interface: Interface,
    steps_back: u32,
    link_type: LinkType,
    outbound: Option<bool>,
}

/// Some packets with the same peculiarity.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub count: u64,
    pub first_frame: u64,
}

impl Tally {
    fn add(&mut self, frame: u64) {
        if self.count == 0 {
            self.first_frame = frame;
        }
        self.count += 1;
    }
}

#[derive(Default)]
pub struct Window {
    /// In file order, except while they are handed over.
    held: Vec<Held>,
    bytes: Vec<u8>,
    /// The size at which `is_full` next looks at the packets.
    next_look: usize,
    greatest_fall: Duration,
    has_seen_both_directions: bool,
    /// The time up to which packets were handed over, unless the clock has just been set back.
    handed_over_to: Option<Time>,
    /// Packets whose time was repaired.
    pub strays: Tally,
    /// Packets that came after later ones had been handed over.
    pub too_late: Tally,
}

impl Window {
    #[inline]
    pub fn push(&mut self, packet: Packet<'_>, interface: Interface) {
        let Packet { frame, time, link_type, bytes, original_len, outbound } = packet;
        if let Some(last) = self.held.last().filter(|last| last.recorded_time > time) {
            self.greatest_fall = self.greatest_fall.max(last.recorded_time.since(time));
        }
        self.held.push(Held {
            frame,
            time,
            recorded_time: time,
            start: self.bytes.len() as u32,
            len: bytes.len() as u32,
            original_len,
            interface,
            steps_back: 0,
            link_type,
            outbound,
        });
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn is_full(&mut self) -> bool {
        let size = self.bytes.len() + self.held.len() * size_of::<Held>();
        if size < self.next_look.max(USUAL_SIZE) {
            return false;
        }
        let needed = LEAST_SPAN.max(self.greatest_fall.saturating_mul(SPAN_PER_FALL));
        if size >= MAX_SIZE || (self.span() >= needed && self.has_both_directions()) {
            self.next_look = 0;
            return true;
        }
        self.next_look = MAX_SIZE.min(size + size / 2);
        false
    }

    /// Whether the packets are arriving as they are captured, and have waited long enough.
    pub fn is_live_and_due(&self) -> bool {
        let is_recent = |held: &Held| distance(Time::wall_clock(), held.time) < LEAST_SPAN;
        // Reading the clock for every packet would slow a piped file down.
        self.held.len().is_multiple_of(16)
            && self.span() >= LIVE_SPAN
            && self.held.last().is_some_and(is_recent)
    }

    fn span(&self) -> Duration {
        let ends = self.held.first().zip(self.held.last());
        ends.map_or(Duration::ZERO, |(first, last)| last.time.since(first.time))
    }

    /// While a file has shown only one direction, the other may follow in a long batch.
    fn has_both_directions(&mut self) -> bool {
        if !self.has_seen_both_directions {
            let stamps = self.held.iter().map(|held| self.stamp(held));
            let mut pairs: Vec<u64> =
                stamps.filter(|it| it.ip_identification.is_some()).map(|it| it.flow.1).collect();
            pairs.sort_unstable();
            let is_answered = |pair: &u64| pairs.binary_search(&pair.rotate_left(32)).is_ok();
            self.has_seen_both_directions = pairs.is_empty() || pairs.iter().any(is_answered);
        }
        self.has_seen_both_directions
    }

    /// Hands over the earlier half of the packets, or all, each with its time in the file.
    pub fn hand_over(
        &mut self,
        all: bool,
        each: &mut dyn FnMut(Packet<'_>, Time) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let in_order = self.held.is_sorted_by_key(|held| held.time);
        if !in_order {
            self.sort();
        }
        let has_step = self.held.last().is_some_and(|last| last.steps_back > 0);
        let count = if all { self.held.len() } else { self.held.len().div_ceil(2) };
        let reached = self.handed_over_to.filter(|_| !has_step);
        let overdue = reached.map_or(Time(i64::MIN), |reached| reached - NEGLIGIBLE);
        for held in &self.held[..count] {
            let Held { frame, time, recorded_time, link_type, original_len, outbound, .. } = *held;
            if time < overdue {
                self.too_late.add(frame);
            }
            if time != recorded_time && distance(time, recorded_time) > NEGLIGIBLE {
                self.strays.add(frame);
            }
            let bytes = &self.bytes[held.start as usize..][..held.len as usize];
            each(Packet { frame, time, link_type, bytes, original_len, outbound }, recorded_time)?;
        }
        let last = self.held[..count].last().map(|held| held.time);
        self.handed_over_to = reached.max(last).filter(|_| !has_step);
        self.held.drain(..count);
        if !in_order {
            self.held.sort_by_key(|held| held.frame);
        }
        self.close_up();
        ControlFlow::Continue(())
    }

    fn sort(&mut self) {
        let mut stamps: Vec<Stamp> = self.held.iter().map(|held| self.stamp(held)).collect();
        timestamps::interpret(&mut stamps);
        for (held, stamp) in self.held.iter_mut().zip(stamps) {
            (held.time, held.steps_back) = (stamp.time, stamp.steps_back);
        }
        self.held.sort_by_key(|held| (held.steps_back, held.time));
    }

    /// Moves the bytes of the remaining packets to the start of the buffer.
    fn close_up(&mut self) {
        let mut end = 0;
        for run in self.held.chunk_by_mut(|a, b| a.start + a.len == b.start) {
            let (start, last) = (run[0].start, run[run.len() - 1]);
            self.bytes.copy_within(start as usize..(last.start + last.len) as usize, end as usize);
            for held in run {
                (held.start, held.steps_back) = (end, 0);
                end += held.len;
            }
        }
        self.bytes.truncate(end as usize);
    }

    /// A flow is a pair of IP addresses, or else a source MAC address, on one interface.
    fn stamp(&self, held: &Held) -> Stamp {
        let bytes = &self.bytes[held.start as usize..][..held.len as usize];
        let layer = held.link_type.content(bytes).ok();
        let ip = layer.and_then(|layer| Ipv4HeaderSlice::from_slice(layer.ipv4()?).ok());
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let ends = match &ip {
            Some(ip) => number(&ip.source()) << 32 | number(&ip.destination()),
            None => layer.and_then(|layer| layer.source_mac()).map_or(0, |mac| number(&mac.0)),
        };
        Stamp {
            flow: (held.interface, ends),
            ip_identification: ip.map(|ip| ip.identification()),
            time: held.time,
            steps_back: 0,
        }
    }
}
