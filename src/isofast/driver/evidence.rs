//! The passive checker, which reads the capture of the running tests as it grows.

use std::ops::Range;
use std::sync::Arc;

use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::engine::outcome::Mark;
use crate::engine::runner::{Evidence, Stamp};
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Finding, Sides};
use crate::link::Packet;

pub struct CheckedEvidence {
    pub capture: Evidence,
    checker: Option<Checker>,
    findings: Vec<Finding>,
    /// What the checker has yet to read, so that an answer need not wait for it.
    unread: Vec<(Seen<'static>, Range<usize>)>,
    unread_payloads: Vec<u8>,
}

impl CheckedEvidence {
    pub fn new(bench: &Arc<Bench>) -> CheckedEvidence {
        CheckedEvidence {
            capture: Evidence::new(bench.clone()),
            checker: None,
            findings: Vec::new(),
            unread: Vec::new(),
            unread_payloads: Vec::new(),
        }
    }

    pub fn record(&mut self, packet: &Packet<'_>, outbound: bool) -> Stamp {
        let number = self.capture.push(packet.time, outbound, packet.frame).packet;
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
    pub fn feed_checker(&mut self) {
        let Some(checker) = &mut self.checker else { return };
        for (seen, payload) in self.unread.drain(..) {
            let datagram = Datagram { payload: &self.unread_payloads[payload], ..seen.datagram };
            checker.feed(&Seen { datagram, ..seen });
        }
        self.unread_payloads.clear();
    }

    /// False between tests, and once a hook has changed the device.
    pub fn is_checking(&self) -> bool {
        self.checker.is_some()
    }

    /// Starts judging the device's side afresh.
    pub fn start_checker(&mut self, bench: &Arc<Bench>) {
        self.stop_checker();
        self.checker = Some(Checker::new(bench.clone(), Sides::Only(bench.device.role)));
    }

    /// Keeps the checker's findings, and reads no further.
    pub fn stop_checker(&mut self) {
        self.feed_checker();
        if let Some(checker) = self.checker.take() {
            self.findings.extend(checker.finish().findings);
        }
    }

    pub fn take_findings(&mut self) -> Vec<Finding> {
        self.stop_checker();
        std::mem::take(&mut self.findings)
    }

    /// Marks the findings so far in a recording that is about to be handed on.
    pub fn mark_findings(&mut self) {
        for finding in self.checker.as_mut().map(Checker::take_findings).unwrap_or_default() {
            let text = format!("{}: {}", finding.requirement, finding.message);
            self.capture.mark(finding.frame, Mark::Offending(text));
            self.findings.push(finding);
        }
    }
}
