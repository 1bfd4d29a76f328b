//! What the relay has seen of each channel, IsoTE connection, ISOfast connection and flow.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::classifier::{Candidate, IsoteClassifier};
use super::connection::ConnectionMonitor;
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::wire::MessageCodec;
use crate::relay::bench::{RelayBench, Topology, tolerance};
use crate::relay::flow::SideMonitor;
use crate::relay::sides::{Pair, Role};

/// How many payloads of a stream are remembered.
pub const PAYLOADS_KEPT: usize = 64;

/// The datagrams of one sender.
#[derive(Debug, Default)]
pub struct Stream {
    pub datagrams: u64,
    /// How many of them differed from the one before.
    pub changes: u64,
    pub last_heard: Stamp,
    /// The latest of those that differed, oldest first.
    pub recent: VecDeque<Vec<u8>>,
    /// The longest time between two datagrams, since a reader last set it to zero.
    pub longest_gap: Duration,
}

impl Stream {
    pub fn silence(&self, now: Time) -> Duration {
        now.since(self.last_heard.time)
    }

    fn note(&mut self, at: Stamp, payload: &[u8], is_same: impl Fn(&[u8]) -> bool) {
        self.datagrams += 1;
        self.longest_gap = self.longest_gap.max(self.silence(at.time));
        self.last_heard = at;
        if !self.recent.back().is_some_and(|latest| is_same(latest)) {
            self.changes += 1;
            let is_full = self.recent.len() == PAYLOADS_KEPT;
            let mut buffer = is_full.then(|| self.recent.pop_front()).flatten().unwrap_or_default();
            payload.clone_into(&mut buffer);
            self.recent.push_back(buffer);
        }
    }
}

pub struct IsoteTraffic {
    pub channel: usize,
    /// Of an opaque bench, only the sizes are right, and those are published.
    pub codecs: Pair<MessageCodec>,
    pub streams: Pair<Stream>,
    /// The message that each side was given last, of which it ignores a resend.
    given: Pair<u64>,
    connections: Range<usize>,
}

/// Which message of which IsoTE connection a datagram is. A resend is the same message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageId {
    pub isote: usize,
    pub serial: u64,
}

/// Each list is in the order of the topology or the bench.
pub struct Observed {
    pub channels: Vec<Pair<Stream>>,
    pub classifiers: Vec<Pair<IsoteClassifier>>,
    pub isotes: Vec<IsoteTraffic>,
    pub connections: Vec<ConnectionMonitor>,
    pub flows: Vec<Pair<SideMonitor>>,
    /// The profile has been seen to fit the traffic.
    pub trusts_profile: bool,
}

impl Observed {
    pub fn new(bench: &RelayBench, topology: &Topology) -> Observed {
        let mut observed = Observed {
            channels: topology.channels.iter().map(|_| Pair::default()).collect(),
            classifiers: topology.channels.iter().map(|_| Pair::default()).collect(),
            isotes: Vec::new(),
            connections: Vec::new(),
            flows: bench.flows.iter().map(|_| Pair::default()).collect(),
            trusts_profile: false,
        };
        for (index, isote) in bench.base.isote.iter().enumerate() {
            let channel = topology.channel_of(bench, isote);
            let codecs = Pair::of(|side| isote.codec(&bench.base.profile, side));
            for side in Role::ALL {
                let message_len = codecs[side].message_len();
                let candidate = Candidate { isote: index, id: isote.id, message_len };
                observed.classifiers[channel][side].candidates.push(candidate);
            }
            let first = observed.connections.len();
            for (position, module) in isote.modules.iter().enumerate() {
                if let Some(connection) = module.as_isofast() {
                    let places = Pair::of(|side| codecs[side].frame_range(position));
                    let setup = (&*bench.base, isote, connection);
                    observed.connections.push(ConnectionMonitor::new(index, places, setup));
                }
            }
            let connections = first..observed.connections.len();
            let (streams, given) = Default::default();
            observed.isotes.push(IsoteTraffic { channel, codecs, streams, given, connections });
        }
        observed
    }

    /// Takes the times of a bench that has the same modules.
    pub fn retime(&mut self, bench: &Bench) {
        for (monitor, (isote, connection)) in self.connections.iter_mut().zip(bench.connections()) {
            monitor.active_wdt = connection.active_wdt;
            monitor.tolerance = tolerance(bench, isote);
        }
    }

    pub fn heard(
        &mut self,
        (channel, from): (usize, Role),
        at: Stamp,
        payload: &[u8],
    ) -> Option<MessageId> {
        let stream = &mut self.channels[channel][from];
        stream.note(at, payload, |latest| latest == payload);
        if let Some(flow) = self.flows.get_mut(channel) {
            flow[from].heard(at, stream.changes, payload);
        }
        let index = self.classifiers[channel][from].classify(payload)?;
        let IsoteTraffic { codecs, streams, connections, .. } = &mut self.isotes[index];
        streams[from].note(at, payload, |latest| match self.trusts_profile {
            true => codecs[from].same_message(latest, payload),
            false => latest == payload,
        });
        for connection in &mut self.connections[connections.clone()] {
            connection.heard(from, at, payload);
        }
        Some(MessageId { isote: index, serial: streams[from].changes })
    }

    pub fn message_delivered(
        &mut self,
        (to, id): (Role, MessageId),
        at: Stamp,
        payload: &[u8],
        is_false: bool,
    ) {
        let isote = &mut self.isotes[id.isote];
        if isote.given[to] == id.serial {
            return;
        }
        if !is_false {
            isote.given[to] = id.serial;
        }
        for connection in &mut self.connections[isote.connections.clone()] {
            connection.delivered(to, at, payload, is_false);
        }
    }
}
