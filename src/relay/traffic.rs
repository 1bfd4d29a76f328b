//! What the relay has seen of each lane, each IsoTE connection and each ISOfast connection.

use std::collections::VecDeque;
use std::ops::Range;

use super::sorter::{Candidate, Sorter};
use super::watch::{Moment, Watch};
use super::{Pair, SIDES, Topology};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::{MessageCodec, Role};

/// How many payloads of a stream are remembered.
pub const HISTORY: usize = 64;

/// The datagrams of one sender.
#[derive(Debug, Default)]
pub struct Stream {
    pub datagrams: u64,
    /// How many of them differed from the one before.
    pub changes: u64,
    pub last_heard: Option<Time>,
    /// The latest of those, oldest first.
    pub recent: VecDeque<Vec<u8>>,
}

impl Stream {
    fn note(&mut self, time: Time, payload: &[u8]) {
        self.datagrams += 1;
        self.last_heard = Some(time);
        if self.recent.back().is_none_or(|latest| latest != payload) {
            self.changes += 1;
            let full = self.recent.len() == HISTORY;
            let mut buffer = full.then(|| self.recent.pop_front()).flatten().unwrap_or_default();
            payload.clone_into(&mut buffer);
            self.recent.push_back(buffer);
        }
    }
}

pub struct IsoteTraffic {
    pub lane: usize,
    /// Only its sizes are used, and those are published.
    pub codecs: Pair<MessageCodec>,
    pub streams: Pair<Stream>,
    /// The message that each side was given last. It ignores a resend of that.
    given: Pair<u64>,
    watches: Range<usize>,
}

/// Which message of which IsoTE connection a datagram is. A resend is the same message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageId {
    pub isote: usize,
    pub serial: u64,
}

pub struct Traffic {
    pub lanes: Vec<Pair<Stream>>,
    pub sorters: Vec<Pair<Sorter>>,
    /// In the bench's order, as are the watches.
    pub isotes: Vec<IsoteTraffic>,
    pub watches: Vec<Watch>,
}

impl Traffic {
    pub fn new(bench: &Bench, topology: &Topology) -> Traffic {
        let mut traffic = Traffic {
            lanes: topology.lanes.iter().map(|_| Pair::default()).collect(),
            sorters: topology.lanes.iter().map(|_| Pair::default()).collect(),
            isotes: Vec::new(),
            watches: Vec::new(),
        };
        for (index, isote) in bench.isote.iter().enumerate() {
            let lane = topology.lane_of(bench, isote);
            let codecs = Pair::of(|side| isote.codec(&bench.profile, side));
            for side in SIDES {
                let message_len = codecs[side].message_len();
                let candidate = Candidate { isote: index, id: isote.id, message_len };
                traffic.sorters[lane][side].candidates.push(candidate);
            }
            let first = traffic.watches.len();
            for (position, module) in isote.modules.iter().enumerate() {
                if let Some(connection) = module.as_isofast() {
                    let places = Pair::of(|side| codecs[side].frame_range(position));
                    traffic.watches.push(Watch::new(index, places, (bench, isote, connection)));
                }
            }
            let watches = first..traffic.watches.len();
            let (streams, given) = Default::default();
            traffic.isotes.push(IsoteTraffic { lane, codecs, streams, given, watches });
        }
        traffic
    }

    /// Takes the times of a bench that has the same modules.
    pub fn retime(&mut self, bench: &Bench) {
        for (watch, (isote, connection)) in self.watches.iter_mut().zip(bench.connections()) {
            watch.active_wdt = connection.active_wdt;
            watch.tolerance = Tolerance::of(bench, isote);
        }
    }

    pub fn heard(
        &mut self,
        lane: usize,
        from: Role,
        at: Moment,
        payload: &[u8],
    ) -> Option<MessageId> {
        self.lanes[lane][from].note(at.time, payload);
        let index = self.sorters[lane][from].sort(payload)?;
        let isote = &mut self.isotes[index];
        isote.streams[from].note(at.time, payload);
        for watch in &mut self.watches[isote.watches.clone()] {
            watch.heard(from, at, payload);
        }
        Some(MessageId { isote: index, serial: isote.streams[from].changes })
    }

    pub fn delivered(
        &mut self,
        to: Role,
        at: Moment,
        id: MessageId,
        payload: &[u8],
        damaged: bool,
    ) {
        let isote = &mut self.isotes[id.isote];
        if isote.given[to] == id.serial {
            return;
        }
        if !damaged {
            isote.given[to] = id.serial;
        }
        for watch in &mut self.watches[isote.watches.clone()] {
            watch.delivered(to, at, payload, damaged);
        }
    }
}
