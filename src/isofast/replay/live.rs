//! Live replay without I/O: datagrams and time go in, and messages and differences come out.

use std::sync::Arc;

use super::channel::{ChannelReplayer, Played};
use super::summary::{Remark, Summary};
use super::track::Track;
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::{Marks, Message, Mutator, Op};
use crate::isofast::protocol::Taken;
use crate::link::Route;

pub struct Transmit {
    pub route: Route,
    pub payload: Vec<u8>,
    /// What the operators did to the message.
    pub injected: Option<String>,
}

pub struct LivePlayer {
    bench: Arc<Bench>,
    track: Arc<Track>,
    channels: Vec<ChannelReplayer>,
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
        let firsts = track.channels.iter().filter_map(|recorded| recorded.entries.first());
        let origin = start - firsts.map(|entry| entry.due).min().unwrap_or_default();
        let channel = |(isote, recorded)| ChannelReplayer::new(&bench, isote, recorded, origin);
        Ok(LivePlayer {
            channels: bench.isote.iter().zip(&track.channels).map(channel).collect(),
            mutator: Mutator::new(&bench, ops, seed)?,
            frame: 0,
            summary: Summary::default(),
            bench,
            track,
        })
    }

    pub fn handle_datagram(&mut self, datagram: Datagram<'_>) {
        let id = self.bench.profile.peek_isote_id(datagram.payload);
        let listens = |&index: &usize| self.channels[index].route.local == datagram.destination;
        let mut listeners = (0..self.channels.len()).filter(listens);
        let named = listeners.clone().find(|&index| Some(self.bench.isote[index].id) == id);
        let Some(index) = named.or_else(|| listeners.next()) else { return };
        self.mutator.observe(index, self.bench.device.role, datagram.payload);
        if self.channels[index].receive(datagram.payload) != Taken::Dropped {
            self.summary.heard += 1;
            return;
        }
        self.summary.malformed += 1;
        let receiver = &self.channels[index].receiver;
        if let Err(fault) = receiver.codec.check(datagram.payload)
            && receiver.dropped == 1
            && !self.track.channels[index].device_sent_invalid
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
                return Some(Transmit { route: self.channels[isote].route, payload, injected });
            }
            let (_, isote) = self.next_channel().filter(|(due, _)| *due <= now)?;
            let Played { entry, payload } =
                self.channels[isote].play(now, &self.track.channels[isote])?;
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
            if self.next_channel().is_none() {
                self.mutator.flush(now);
            }
        }
    }

    /// When the next message is due, or `Time::NEVER` once the replay is over.
    pub fn next_deadline(&self) -> Time {
        self.next_channel().map_or(Time::NEVER, |(due, _)| due).min(self.mutator.next_deadline())
    }

    pub fn is_done(&self) -> bool {
        self.next_deadline() == Time::NEVER
    }

    pub fn finish(self) -> Summary {
        let mut summary = self.summary;
        for mut replayer in self.channels.into_iter().flat_map(|channel| channel.connections) {
            summary.differences.append(&mut replayer.summary.differences);
            summary.notes.append(&mut replayer.summary.notes);
            summary.connections.push(replayer.summary);
        }
        summary.differences.sort_by_key(|remark| remark.frame);
        summary.injected = self.mutator.tally().collect();
        summary
    }

    /// The time and the index of the channel whose message is due first.
    fn next_channel(&self) -> Option<(Time, usize)> {
        let mut connections = self.channels.iter().flat_map(|channel| &channel.connections);
        if self.summary.heard == 0 && connections.any(|replayer| replayer.gave_up) {
            // A device that has sent nothing by the first timeout is absent, so the replay ends.
            return None;
        }
        let deadlines = self
            .channels
            .iter()
            .zip(&self.track.channels)
            .map(|(it, recorded)| it.next_deadline(recorded));
        deadlines.zip(0..).min().filter(|(due, _)| *due != Time::NEVER)
    }
}
