//! The capture of the running tests, and the passive checker that reads along.

use std::ops::Range;
use std::sync::Arc;

use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::engine::outcome::{Mark, Recording};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Finding, Sides};
use crate::link::Packet;

/// A recording is handed on in parts of this size, which keeps memory flat in a soak.
const SEGMENT_BYTES: usize = 16 << 20;

/// A packet's time, and its number counted over the whole run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    pub time: Time,
    pub packet: u64,
}

pub struct Evidence {
    recording: Recording,
    /// Packets before the current recording.
    before: u64,
    checker: Option<Checker>,
    findings: Vec<Finding>,
    /// What the checker has yet to read, so that an answer need not wait for it.
    unread: Vec<(Seen<'static>, Range<usize>)>,
    unread_payloads: Vec<u8>,
}

impl Evidence {
    pub fn new(bench: &Arc<Bench>) -> Evidence {
        Evidence {
            recording: Recording::new(bench.clone()),
            before: 0,
            checker: None,
            findings: Vec::new(),
            unread: Vec::new(),
            unread_payloads: Vec::new(),
        }
    }

    pub fn record(&mut self, packet: &Packet<'_>, outbound: bool) -> Stamp {
        let number = self.before + self.recording.push(packet.time, outbound, packet.frame);
        if let Some(datagram) = packet.datagram.filter(|_| self.checker.is_some()) {
            let start = self.unread_payloads.len();
            self.unread_payloads.extend_from_slice(datagram.payload);
            let Datagram { source, destination, ip_options, fragmented, .. } = datagram;
            let datagram = Datagram { source, destination, ip_options, fragmented, payload: &[] };
            let seen = Seen { frame: number, time: packet.time, datagram, cut: false };
            self.unread.push((seen, start..self.unread_payloads.len()));
        }
        Stamp { time: packet.time, packet: number }
    }

    /// Keeps the packet just recorded from the checker.
    pub fn withhold(&mut self, stamp: Stamp) {
        self.unread.pop_if(|(seen, _)| seen.frame == stamp.packet);
    }

    /// Lets the checker read what has been recorded.
    pub fn check_up(&mut self) {
        let Some(checker) = &mut self.checker else { return };
        for (seen, payload) in self.unread.drain(..) {
            let datagram = Datagram { payload: &self.unread_payloads[payload], ..seen.datagram };
            checker.feed(&Seen { datagram, ..seen });
        }
        self.unread_payloads.clear();
    }

    pub fn recording(&self) -> &Recording {
        &self.recording
    }

    pub fn last_packet(&self) -> u64 {
        self.before + self.recording.packet_count()
    }

    /// The number that Wireshark shows, if the packet is in the current recording.
    pub fn frame_number(&self, packet: u64) -> Option<u64> {
        packet.checked_sub(self.before).filter(|number| *number > 0)
    }

    pub fn mark(&mut self, packet: u64, mark: Mark) {
        if let Some(number) = self.frame_number(packet) {
            self.recording.mark(number, mark);
        }
    }

    pub fn note_bench(&mut self, bench: &Arc<Bench>) {
        self.recording.benches.push((self.recording.packet_count() + 1, bench.clone()));
    }

    /// Starts judging the device's side afresh.
    pub fn start_checker(&mut self, bench: &Arc<Bench>) {
        self.stop_checker();
        self.checker = Some(Checker::new(bench.clone(), Sides::Only(bench.device.role)));
    }

    /// The checker cannot know what a hook does to the device, so it looks away meanwhile.
    pub fn stop_checker(&mut self) {
        self.check_up();
        if let Some(checker) = self.checker.take() {
            self.findings.extend(checker.finish().findings);
        }
    }

    pub fn take_findings(&mut self) -> Vec<Finding> {
        self.stop_checker();
        std::mem::take(&mut self.findings)
    }

    /// An earlier part of a long recording. Findings in it are marked before it goes.
    pub fn take_full_segment(&mut self) -> Option<Recording> {
        if self.recording.byte_count() < SEGMENT_BYTES {
            return None;
        }
        for finding in self.checker.as_mut().map(Checker::take_findings).unwrap_or_default() {
            self.mark(
                finding.frame,
                Mark::Offending(format!("{}: {}", finding.requirement, finding.message)),
            );
            self.findings.push(finding);
        }
        Some(self.take_recording())
    }

    pub fn take_recording(&mut self) -> Recording {
        self.before = self.last_packet();
        let mut next = Recording::default();
        next.benches.extend(self.recording.benches.last().map(|(_, bench)| (1, bench.clone())));
        std::mem::replace(&mut self.recording, next)
    }
}
