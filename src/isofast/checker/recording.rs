//! Judges a recording, packet by packet.

use std::sync::Arc;

use super::addressing::Addressing;
use super::channel::{Channel, SharedState};
use super::finding::Finding;
use super::sides::Sides;
use super::summary::Analysis;
use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::isofast::bench::Bench;

/// Checks the traffic of one bench. A reset, a reload or a written control variable does not show
/// on the wire, so the caller starts a new checker after each.
pub struct Checker {
    addressing: Addressing,
    channels: Vec<Channel>,
    shared: SharedState,
    other_datagrams: u64,
}

impl Checker {
    pub fn new(bench: Arc<Bench>, judged: Sides) -> Checker {
        let channels: Vec<Channel> =
            bench.isote.iter().map(|isote| Channel::new(&bench, isote, judged)).collect();
        let addressing = Addressing::new(&bench, channels.iter().map(|channel| &channel.codecs));
        Checker { addressing, channels, shared: SharedState::new(&bench), other_datagrams: 0 }
    }

    /// The position in the bench of the IsoTE connection that a datagram counts for. Only the
    /// packets of one such connection must be fed in their order.
    pub fn isote_of(&self, datagram: &Datagram<'_>) -> Option<usize> {
        self.addressing.find(datagram).map(|found| found.isote)
    }

    #[inline]
    pub fn feed(&mut self, seen: &Seen<'_>) {
        self.feed_identified(seen, None);
    }

    /// Checks one packet. Its IP identification tells a packet that the network duplicated from one
    /// that was sent twice.
    #[inline]
    pub fn feed_identified(&mut self, seen: &Seen<'_>, identification: Option<u16>) {
        match self.addressing.find(&seen.datagram) {
            Some(found) => {
                self.channels[found.isote].feed(seen, found, identification, &mut self.shared);
            }
            None => self.other_datagrams += 1,
        }
    }

    /// Counts a packet that is known to be the network's copy of an earlier one.
    pub fn count_copy(&mut self, seen: &Seen<'_>) {
        match self.addressing.find(&seen.datagram) {
            Some(found) => self.channels[found.isote].count_copy(found.sender),
            None => self.other_datagrams += 1,
        }
    }

    /// Returns the findings since the last call.
    pub fn take_findings(&mut self) -> Vec<Finding> {
        self.shared.findings.take()
    }

    pub fn finish(mut self) -> Analysis {
        let findings = &mut self.shared.findings;
        let (isote, connections): (_, Vec<_>) =
            self.channels.into_iter().map(|channel| channel.finish(findings)).unzip();
        Analysis {
            findings: findings.take(),
            isote,
            connections: connections.into_iter().flatten().collect(),
            other_datagrams: self.other_datagrams,
        }
    }
}
