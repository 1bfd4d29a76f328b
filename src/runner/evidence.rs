//! The capture of the running tests, and the passive checker that reads along.

use std::sync::Arc;

use crate::analysis::{Checker, Finding, Sides};
use crate::bench::Bench;
use crate::capture::Seen;
use crate::link::Packet;
use crate::outcome::{Mark, Recording};
use crate::time::Time;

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
}

impl Evidence {
    pub fn new(bench: &Arc<Bench>) -> Evidence {
        Evidence {
            recording: Recording::new(bench.clone()),
            before: 0,
            checker: None,
            findings: Vec::new(),
        }
    }

    pub fn record(&mut self, packet: &Packet<'_>, outbound: bool) -> Stamp {
        let number = self.before + self.recording.push(packet.time, outbound, packet.frame);
        if let (Some(checker), Some(datagram)) = (&mut self.checker, packet.datagram) {
            checker.feed(&Seen { frame: number, time: packet.time, datagram, cut: false });
        }
        Stamp { time: packet.time, packet: number }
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
