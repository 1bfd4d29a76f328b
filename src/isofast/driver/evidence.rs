//! The passive checker, which reads the capture of the running tests as it grows.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::engine::outcome::Mark;
use crate::engine::runner::{Evidence, Stamp};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Finding, Sides};
use crate::link::Packet;

/// The checker reads the packets of this many IsoTE connections at a stretch. Taking a full
/// system's packets as they come would push its state out of the processor's cache each time.
const ISOTES_PER_BACKLOG: usize = 16;
/// Each backlog gathers for this much longer than the one before, so that few are due at once.
const GATHERING_STEP: Duration = Duration::from_millis(8);

/// What the checker has yet to read, so that an answer need not wait for it.
#[derive(Default)]
struct Backlog {
    packets: Vec<(Seen<'static>, Range<usize>)>,
    payloads: Vec<u8>,
}

impl Backlog {
    fn push(&mut self, stamp: Stamp, datagram: Datagram<'_>) {
        let start = self.payloads.len();
        self.payloads.extend_from_slice(datagram.payload);
        let Datagram { source, destination, ip_options, fragmented, .. } = datagram;
        let datagram = Datagram { source, destination, ip_options, fragmented, payload: &[] };
        let seen = Seen { frame: stamp.packet, time: stamp.time, datagram, cut: false };
        self.packets.push((seen, start..self.payloads.len()));
    }

    fn feed(&mut self, checker: &mut Checker) {
        for (seen, payload) in self.packets.drain(..) {
            let datagram = Datagram { payload: &self.payloads[payload], ..seen.datagram };
            checker.feed(&Seen { datagram, ..seen });
        }
        self.payloads.clear();
    }
}

pub struct CheckedEvidence {
    pub capture: Evidence,
    checker: Option<Checker>,
    findings: Vec<Finding>,
    backlogs: Vec<Backlog>,
}

impl CheckedEvidence {
    pub fn new(bench: &Arc<Bench>) -> CheckedEvidence {
        CheckedEvidence {
            capture: Evidence::new(bench.clone()),
            checker: None,
            findings: Vec::new(),
            backlogs: Vec::new(),
        }
    }

    pub fn record(&mut self, packet: &Packet<'_>, outbound: bool) -> Stamp {
        let stamp = self.capture.push(packet.time, outbound, packet.frame);
        if let Some((datagram, checker)) = packet.datagram.zip(self.checker.as_ref()) {
            let isote = checker.isote_of(&datagram).unwrap_or(0);
            self.backlogs[isote / ISOTES_PER_BACKLOG].push(stamp, datagram);
        }
        stamp
    }

    /// Keeps the packet just recorded from the checker.
    pub fn withhold(&mut self, stamp: Stamp) {
        for backlog in &mut self.backlogs {
            backlog.packets.pop_if(|(seen, _)| seen.frame == stamp.packet);
        }
    }

    /// Lets the checker read the backlogs that are due. At `Time::NEVER` that is all of them.
    pub fn feed_checker(&mut self, now: Time) {
        let Some(checker) = &mut self.checker else { return };
        for (backlog, steps) in self.backlogs.iter_mut().zip(0..) {
            let is_due = |oldest: Time| now.since(oldest) >= steps * GATHERING_STEP;
            if backlog.packets.first().is_some_and(|(oldest, _)| is_due(oldest.time)) {
                backlog.feed(checker);
            }
        }
    }

    /// False between tests, and once a hook has changed the device.
    pub fn is_checking(&self) -> bool {
        self.checker.is_some()
    }

    /// Starts judging the device's side afresh.
    pub fn start_checker(&mut self, bench: &Arc<Bench>) {
        self.stop_checker();
        self.backlogs.resize_with(bench.isote.len() / ISOTES_PER_BACKLOG + 1, Backlog::default);
        self.checker = Some(Checker::new(bench.clone(), Sides::Only(bench.device.role)));
    }

    /// Keeps the checker's findings, and reads no further.
    pub fn stop_checker(&mut self) {
        self.feed_checker(Time::NEVER);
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
        self.feed_checker(Time::NEVER);
        for finding in self.checker.as_mut().map(Checker::take_findings).unwrap_or_default() {
            let text = format!("{}: {}", finding.requirement, finding.message);
            self.capture.mark(finding.frame, Mark::Offending(text));
            self.findings.push(finding);
        }
    }
}
