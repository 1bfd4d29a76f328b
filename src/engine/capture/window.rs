//! Puts packets into time order, in bounded memory.
//!
//! Packets are gathered until the window is full. The earlier half is then handed over, and the
//! later half waits for packets that the file may still hold for its time.

use std::ops::ControlFlow;
use std::time::Duration;

use etherparse::Ipv4HeaderSlice;

use super::Packet;
use super::batch::{Batch, Held};
use super::file_set::Interface;
use super::timestamps::{self, Stamp, distance};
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
const BATCH_SIZE: usize = 256 << 10;
/// Smaller errors in time and order disturb no reader, and are not counted.
const NEGLIGIBLE: Duration = Duration::from_millis(1);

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
    packets: Batch,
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
        if let Some(last) = self.packets.held.last().filter(|last| last.recorded_time > packet.time)
        {
            self.greatest_fall = self.greatest_fall.max(last.recorded_time.since(packet.time));
        }
        self.packets.push(packet, interface);
    }

    #[inline]
    pub fn is_full(&mut self) -> bool {
        let size = self.packets.size();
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
        self.packets.held.len().is_multiple_of(16)
            && self.span() >= LIVE_SPAN
            && self.packets.held.last().is_some_and(is_recent)
    }

    fn span(&self) -> Duration {
        let ends = self.packets.held.first().zip(self.packets.held.last());
        ends.map_or(Duration::ZERO, |(first, last)| last.time.since(first.time))
    }

    /// While a file has shown only one direction, the other may follow in a long batch.
    fn has_both_directions(&mut self) -> bool {
        if !self.has_seen_both_directions {
            let stamps = self.packets.held.iter().map(|held| self.stamp(held));
            let mut pairs: Vec<u64> =
                stamps.filter(|it| it.ip_identification.is_some()).map(|it| it.flow.1).collect();
            pairs.sort_unstable();
            let is_answered = |pair: &u64| pairs.binary_search(&pair.rotate_left(32)).is_ok();
            self.has_seen_both_directions = pairs.is_empty() || pairs.iter().any(is_answered);
        }
        self.has_seen_both_directions
    }

    /// Hands over the earlier half of the packets, or all, in batches.
    pub fn hand_over(
        &mut self,
        all: bool,
        mut take: impl FnMut(&Batch, &[Held]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let in_order = self.packets.held.is_sorted_by_key(|held| held.time);
        if !in_order {
            self.sort();
        }
        let count = if all { self.packets.held.len() } else { self.packets.held.len().div_ceil(2) };
        self.count_peculiarities(count);
        let per_batch = BATCH_SIZE * self.packets.held.len() / self.packets.size().max(1);
        let mut parts = self.packets.held[..count].chunks(per_batch.max(1));
        parts.try_for_each(|part| take(&self.packets, part))?;
        self.packets.held.drain(..count);
        if !in_order {
            self.packets.held.sort_by_key(|held| held.frame);
            self.packets.held.iter_mut().for_each(|held| held.steps_back = 0);
        }
        self.packets.compact();
        ControlFlow::Continue(())
    }

    /// Looks at the first `count` packets, which are about to be handed over.
    fn count_peculiarities(&mut self, count: usize) {
        let has_step = self.packets.held.last().is_some_and(|last| last.steps_back > 0);
        let reached = self.handed_over_to.filter(|_| !has_step);
        let overdue = reached.map_or(Time(i64::MIN), |reached| reached - NEGLIGIBLE);
        for &Held { frame, time, recorded_time, .. } in &self.packets.held[..count] {
            if time < overdue {
                self.too_late.add(frame);
            }
            if time != recorded_time && distance(time, recorded_time) > NEGLIGIBLE {
                self.strays.add(frame);
            }
        }
        let last = self.packets.held[..count].last().map(|held| held.time);
        self.handed_over_to = reached.max(last).filter(|_| !has_step);
    }

    fn sort(&mut self) {
        let mut stamps: Vec<Stamp> =
            self.packets.held.iter().map(|held| self.stamp(held)).collect();
        timestamps::interpret(&mut stamps);
        for (held, stamp) in self.packets.held.iter_mut().zip(stamps) {
            (held.time, held.steps_back) = (stamp.time, stamp.steps_back);
        }
        self.packets.held.sort_by_key(|held| (held.steps_back, held.time));
    }

    /// A flow is a pair of IP addresses, or else a source MAC address, on one interface.
    fn stamp(&self, held: &Held) -> Stamp {
        let layer = held.link_type.content(self.packets.packet(held).bytes).ok();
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
