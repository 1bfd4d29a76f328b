//! Puts the relay's packets into the capture, and shows each side's to the passive checker.

use std::sync::Arc;

use crate::engine::bench::BenchFile;
use crate::engine::capture::Seen;
use crate::engine::net::{Datagram, Envelope};
use crate::engine::outcome::Recording;
use crate::engine::runner::{Evidence, Stamp};
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Finding, Sides};
use crate::link::Packet;
use crate::relay::bench::Channel;
use crate::relay::sides::{Pair, Role};

pub struct Recorder {
    pub evidence: Evidence,
    /// A proxy's packets get the two devices' addresses, so that the bench describes its captures.
    is_proxy: bool,
    scratch: Vec<u8>,
    /// Each checker judges one side, by what that side sent and what the relay gave it.
    checkers: Option<Pair<Checker>>,
    findings: Vec<Finding>,
}

/// Which way a packet went.
#[derive(Clone, Copy)]
pub enum Direction {
    From(Role),
    /// The number is that of the packet in which the datagram came, if it did.
    To(Role, Option<u64>),
}

impl Recorder {
    pub fn new(bench: Arc<dyn BenchFile>, is_proxy: bool) -> Recorder {
        let mut recording = Recording::new(bench);
        recording.relayed = true;
        let (scratch, checkers, findings) = Default::default();
        Recorder { evidence: Evidence::of(recording), is_proxy, scratch, checkers, findings }
    }

    pub fn record(
        &mut self,
        packet: &Packet<'_>,
        mut datagram: Datagram<'_>,
        channel: &Channel,
        direction: Direction,
    ) -> Stamp {
        let (side, sender, came_in) = match direction {
            Direction::From(side) => (side, side, None),
            Direction::To(side, came_in) => (side, side.other(), came_in),
        };
        let mut frame = packet.frame;
        if self.is_proxy {
            let (source, destination) = (channel.devices[sender], channel.devices[sender.other()]);
            (datagram.source, datagram.destination) = (source, destination);
            let identification = came_in.unwrap_or(self.evidence.last_packet() + 1) as u16;
            Envelope { identification, ..Envelope::synthetic(source, destination) }
                .write(datagram.payload, &mut self.scratch);
            frame = &self.scratch;
        }
        let stamp = self.evidence.push(packet.time, side != sender, frame);
        if let Some(checkers) = &mut self.checkers {
            checkers[side].feed(&Seen {
                frame: stamp.packet,
                time: stamp.time,
                datagram,
                cut: false,
            });
        }
        stamp
    }

    pub fn start_checking(&mut self, bench: &Arc<Bench>) {
        self.checkers = Some(Pair::of(|side| Checker::new(bench.clone(), Sides::Only(side))));
    }

    pub fn stop_checking(&mut self) {
        for mut checker in self.checkers.take().into_iter().flat_map(|both| both.0) {
            self.findings.extend(checker.take_findings());
        }
    }

    pub fn take_findings(&mut self) -> Vec<Finding> {
        self.stop_checking();
        std::mem::take(&mut self.findings)
    }
}
