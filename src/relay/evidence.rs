//! The capture of a test, and the passive checker's view of each side.

use std::sync::Arc;

use super::topology::Lane;
use super::{Pair, SIDES};
use crate::engine::capture::Seen;
use crate::engine::net::{Datagram, Envelope};
use crate::engine::outcome::{Mark, Recording};
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Finding, Sides};
use crate::isofast::wire::Role;
use crate::link::Packet;

/// Frames are numbered through the whole run here, and from 1 again in each recording.
pub struct Evidence {
    recording: Recording,
    /// The frames of earlier recordings.
    earlier: u64,
    /// A proxy's packets get the two devices' addresses, so that the bench describes its captures.
    readdress: bool,
    scratch: Vec<u8>,
    /// Each judges one side by what that side sent and what the relay gave it.
    checkers: Option<Pair<Checker>>,
}

/// Which way a packet went.
#[derive(Clone, Copy)]
pub enum Leg {
    From(Role),
    /// With the frame in which it came, if it did.
    To(Role, Option<u64>),
}

fn relayed(bench: &Arc<Bench>) -> Recording {
    let mut recording = Recording::new(bench.clone());
    recording.relayed = true;
    recording
}

impl Evidence {
    pub fn new(bench: &Arc<Bench>, readdress: bool) -> Evidence {
        let recording = relayed(bench);
        Evidence { recording, earlier: 0, readdress, scratch: Vec::new(), checkers: None }
    }

    /// Records an IP fragment that completes no datagram.
    pub fn record_piece(&mut self, packet: &Packet<'_>, outbound: bool) {
        self.recording.push(packet.time, outbound, packet.frame);
    }

    /// Records a datagram, and returns its frame number.
    pub fn record(
        &mut self,
        packet: &Packet<'_>,
        datagram: Datagram<'_>,
        lane: &Lane,
        leg: Leg,
    ) -> u64 {
        let number = self.earlier + self.recording.packet_count() + 1;
        let (side, sender, came_in) = match leg {
            Leg::From(side) => (side, side, None),
            Leg::To(side, came_in) => (side, side.other(), came_in),
        };
        let (source, destination) = (lane.devices[sender], lane.devices[sender.other()]);
        let (mut frame, mut datagram) = (packet.frame, datagram);
        if self.readdress {
            datagram = Datagram { source, destination, ..datagram };
            let identification = came_in.unwrap_or(number) as u16;
            Envelope { identification, ..Envelope::synthetic(source, destination) }
                .write(datagram.payload, &mut self.scratch);
            frame = &self.scratch;
        }
        self.recording.push(packet.time, side != sender, frame);
        if let Some(checkers) = &mut self.checkers {
            checkers[side].feed(&Seen { frame: number, time: packet.time, datagram, cut: false });
        }
        number
    }

    /// A frame's number in the current recording, if it is in there.
    pub fn number_in_recording(&self, frame: u64) -> Option<u64> {
        frame.checked_sub(self.earlier).filter(|&number| number > 0)
    }

    pub fn mark(&mut self, frame: u64, mark: Mark) {
        if let Some(number) = self.number_in_recording(frame) {
            self.recording.mark(number, mark);
        }
    }

    pub fn bench_changed(&mut self, bench: &Arc<Bench>) {
        self.recording.benches.push((self.recording.packet_count() + 1, bench.clone()));
    }

    pub fn byte_count(&self) -> usize {
        self.recording.byte_count()
    }

    pub fn take_recording(&mut self, bench: &Arc<Bench>) -> Arc<Recording> {
        self.earlier += self.recording.packet_count();
        Arc::new(std::mem::replace(&mut self.recording, relayed(bench)))
    }

    pub fn start_checking(&mut self, bench: &Arc<Bench>) {
        self.checkers = Some(Pair::of(|side| Checker::new(bench.clone(), Sides::Only(side))));
    }

    /// The findings since checking started.
    pub fn stop_checking(&mut self) -> Vec<Finding> {
        let Some(mut checkers) = self.checkers.take() else { return Vec::new() };
        SIDES.into_iter().flat_map(|side| checkers[side].take_findings()).collect()
    }
}
