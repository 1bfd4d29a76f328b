//! Live replay without I/O: datagrams and time go in, and messages and differences come out.

use std::fmt;
use std::sync::Arc;

use super::Track;
use super::actor::Tally;
use super::lane::{Lane, Played};
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::{Marks, Message, Mutator, Op};
use crate::isofast::protocol::Taken;
use crate::link::Route;

pub struct Transmit {
    pub route: Route,
    pub payload: Vec<u8>,
    /// What the operators did to it.
    pub injected: Option<String>,
}

/// Something about the replay, tied to a frame of the recording.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub connection: Option<u16>,
    pub frame: u64,
    pub message: String,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at recorded frame {}", self.frame)?;
        if let Some(id) = self.connection {
            write!(f, ", connection {id}")?;
        }
        write!(f, ": {}", self.message)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Where the device's answers are not the recorded ones, in the recording's order.
    pub differences: Vec<Remark>,
    /// Where the replay adapted to the device.
    pub notes: Vec<Remark>,
    pub connections: Vec<Tally>,
    pub sent: u64,
    /// The device's messages that fit the bench, and those that do not.
    pub heard: u64,
    pub malformed: u64,
    /// For each operator, its name and how many messages it changed.
    pub injected: Vec<(String, u64)>,
    /// Messages that were not sent because they would have driven outputs.
    pub withheld: u64,
}

pub struct LivePlayer {
    bench: Arc<Bench>,
    track: Arc<Track>,
    lanes: Vec<Lane>,
    mutator: Mutator<()>,
    /// The recorded frame of the latest message played.
    frame: u64,
    summary: Summary,
}

impl LivePlayer {
    /// `track` is one made for this bench. Its first message goes out at `start`.
    pub fn new(
        bench: Arc<Bench>,
        track: Arc<Track>,
        ops: &[Op],
        seed: u64,
        start: Time,
    ) -> Result<LivePlayer, String> {
        if ops.iter().any(|op| op.sender == Some(bench.device.role)) {
            return Err("a replay cannot mutate what the device sends".into());
        }
        if ops.iter().any(|op| !op.repair_lengths || !op.repair_checksums) {
            return Err("a replay always sends right IP and UDP lengths and checksums".into());
        }
        let firsts = track.reels.iter().filter_map(|reel| reel.entries.first());
        let origin = start - firsts.map(|entry| entry.due).min().unwrap_or_default();
        let lane = |(isote, reel)| Lane::new(&bench, isote, reel, origin);
        Ok(LivePlayer {
            lanes: bench.isote.iter().zip(&track.reels).map(lane).collect(),
            mutator: Mutator::new(&bench, ops, seed)?,
            frame: 0,
            summary: Summary::default(),
            bench,
            track,
        })
    }

    pub fn handle_datagram(&mut self, datagram: Datagram<'_>) {
        let id = self.bench.profile.peek_isote_id(datagram.payload);
        let listens = |&index: &usize| self.lanes[index].route.local == datagram.destination;
        let mut listeners = (0..self.lanes.len()).filter(listens);
        let named = listeners.clone().find(|&index| Some(self.bench.isote[index].id) == id);
        let Some(index) = named.or_else(|| listeners.next()) else { return };
        self.mutator.observe(index, self.bench.device.role, datagram.payload);
        if self.lanes[index].hear(datagram.payload) != Taken::Dropped {
            self.summary.heard += 1;
            return;
        }
        self.summary.malformed += 1;
        let receiver = &self.lanes[index].receiver;
        if let Err(fault) = receiver.codec.check(datagram.payload)
            && receiver.dropped == 1
            && !self.track.reels[index].device_erred
        {
            let message = format!("the device sent a malformed message: {fault}");
            self.summary.differences.push(Remark { connection: None, frame: self.frame, message });
        }
    }

    /// The next message to send. Call it until it gives none.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        loop {
            if let Some(Message { isote, payload, marks, .. }) = self.mutator.pop(now) {
                let bench = &self.bench;
                if !bench.device.allow_outputs
                    && bench.drives_outputs(&bench.isote[isote], &payload)
                {
                    self.summary.withheld += 1;
                    continue;
                }
                self.summary.sent += 1;
                let injected = (!marks.notes.is_empty()).then(|| marks.notes.join("; "));
                return Some(Transmit { route: self.lanes[isote].route, payload, injected });
            }
            let (_, isote) = self.next_lane().filter(|(due, _)| *due <= now)?;
            let Played { entry, payload } =
                self.lanes[isote].play(now, &self.track.reels[isote])?;
            let (frame, offset, marks) = (entry.frame, entry.offset, Marks::default());
            let (time, sender) = (now, self.bench.device.role.other());
            self.frame = frame;
            self.mutator.push(Message {
                frame,
                offset,
                time,
                isote,
                sender,
                payload,
                marks,
                carrier: (),
            });
            if self.next_lane().is_none() {
                self.mutator.flush(now);
            }
        }
    }

    /// Never, once the replay is over.
    pub fn next_deadline(&self) -> Time {
        self.next_lane().map_or(Time::NEVER, |(due, _)| due).min(self.mutator.next_deadline())
    }

    pub fn is_done(&self) -> bool {
        self.next_deadline() == Time::NEVER
    }

    pub fn finish(self) -> Summary {
        let mut summary = self.summary;
        for mut actor in self.lanes.into_iter().flat_map(|lane| lane.actors) {
            summary.differences.append(&mut actor.tally.differences);
            summary.notes.append(&mut actor.tally.notes);
            summary.connections.push(actor.tally);
        }
        summary.differences.sort_by_key(|remark| remark.frame);
        summary.injected = self.mutator.tally().collect();
        summary
    }

    fn next_lane(&self) -> Option<(Time, usize)> {
        let mut actors = self.lanes.iter().flat_map(|lane| &lane.actors);
        if self.summary.heard == 0 && actors.any(|actor| actor.gave_up) {
            // Nobody is there.
            return None;
        }
        let deadlines =
            self.lanes.iter().zip(&self.track.reels).map(|(it, reel)| it.next_deadline(reel));
        deadlines.zip(0..).min().filter(|(due, _)| *due != Time::NEVER)
    }
}
