//! Plays the messages of one IsoTE connection on their schedule, with live frames in them.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{ConnectionReplayer, Readiness};
use super::track::{ChannelRecording, Entry, MessageKind};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::mutate::Layout;
use crate::isofast::protocol::{Receiver, Taken};
use crate::isofast::wire::{HeaderField, Role};
use crate::link::Route;

const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// A message to send, and the recorded one that it stands for.
pub struct Played<'a> {
    pub entry: &'a Entry,
    pub payload: Vec<u8>,
}

pub struct ChannelReplayer {
    pub route: Route,
    pub connections: Vec<ConnectionReplayer>,
    pub receiver: Receiver,
    ours: Layout,
    theirs: Layout,
    allow_outputs: bool,
    /// The time between the messages that are added while the schedule waits, and after its end.
    period: Duration,
    /// A longer gap between new messages is a pause in the recording.
    longest_gap: Duration,
    /// The next entry, and the number of new messages before it.
    cursor: usize,
    slot: usize,
    /// The time that stands for the recording's time zero. Each wait for the device makes it later.
    origin: Time,
    /// How many messages have been added. Later message numbers are higher by this much.
    added: u32,
    /// The entry and the payload of the latest new message.
    latest: Option<(usize, Vec<u8>)>,
}

impl ChannelReplayer {
    pub fn new(
        bench: &Arc<Bench>,
        isote: &Isote,
        recorded: &ChannelRecording,
        origin: Time,
    ) -> ChannelReplayer {
        let [master, slave] = Layout::both(bench, isote);
        let is_master = bench.device.role == Role::Slave;
        let (ours, theirs) = if is_master { (master, slave) } else { (slave, master) };
        let connections = isote.modules.iter().filter_map(|module| module.as_isofast());
        let period = isote.rates(bench.device.role.other()).production_rate.max(SHORTEST_PERIOD);
        ChannelReplayer {
            route: Route { local: isote.harness, remote: isote.device },
            connections: (connections.zip(&recorded.schedules))
                .map(|(connection, schedule)| {
                    ConnectionReplayer::new(bench.clone(), isote, connection, schedule)
                })
                .collect(),
            receiver: Receiver::new(theirs.message.clone()),
            ours,
            theirs,
            allow_outputs: bench.device.allow_outputs,
            period,
            longest_gap: period * 3 + bench.device.cycle_time,
            cursor: 0,
            slot: 0,
            origin,
            added: 0,
            latest: None,
        }
    }

    pub fn receive(&mut self, payload: &[u8]) -> Taken {
        let taken = self.receiver.take(payload);
        if taken == Taken::New {
            for (replayer, (place, _)) in self.connections.iter_mut().zip(self.theirs.connections())
            {
                replayer.receive(&payload[place.range.clone()]);
            }
        }
        taken
    }

    pub fn next_deadline(&self, recorded: &ChannelRecording) -> Time {
        match (recorded.entries.get(self.cursor), recorded.entries.last()) {
            (Some(entry), _) => self.origin + entry.due,
            (None, Some(last))
                if self.latest.is_some()
                    && !self.connections.iter().all(ConnectionReplayer::is_done) =>
            {
                self.origin + last.due + self.period
            }
            _ => Time::NEVER,
        }
    }

    /// Makes the message that is due at `next_deadline`.
    pub fn play<'a>(&mut self, now: Time, recorded: &'a ChannelRecording) -> Option<Played<'a>> {
        // After a stall of this machine the schedule goes on from now, so that messages do not come
        // in a burst.
        let late = now.since(self.next_deadline(recorded));
        if late > self.period {
            self.origin += late;
        }
        let Some(entry) = recorded.entries.get(self.cursor) else {
            // The recording is over, but a connection that fell behind has frames left.
            let index = self.latest.as_ref()?.0;
            self.origin += self.period;
            self.added += 1;
            self.advance(now, false);
            return Some(self.compose(recorded, index));
        };
        if entry.kind != MessageKind::New {
            self.cursor += 1;
            return Some(Played { entry, payload: self.repeat(recorded, entry) });
        }
        let previous = self.latest.as_ref().map(|(index, _)| recorded.entries[*index].offset);
        if previous.is_some_and(|at| entry.offset.saturating_sub(at) > self.longest_gap) {
            self.connections.iter_mut().for_each(|replayer| replayer.skip_to(self.slot));
        }
        let advanced = self.advance(now, true);
        let played = self.compose(recorded, self.cursor);
        if advanced {
            self.cursor += 1;
        } else {
            self.origin += self.period;
            self.added += 1;
        }
        Some(played)
    }

    /// Lets each connection send its frame for this message. Returns false if the whole schedule
    /// waits for the device instead, which it does as long as no connection would time out.
    fn advance(&mut self, now: Time, may_hold: bool) -> bool {
        let (slot, heard) = (self.slot, self.receiver.receive_count > 0);
        let readiness: Vec<_> = self
            .connections
            .iter_mut()
            .map(|replayer| replayer.prepare(now, slot, heard))
            .collect();
        let mut waiting = (self.connections.iter().zip(&readiness))
            .filter_map(|(replayer, readiness)| {
                (*readiness == Readiness::Waiting).then_some(replayer)
            })
            .peekable();
        let holds = may_hold && waiting.peek().is_some() && {
            let long = waiting.any(ConnectionReplayer::awaits_opening);
            !self.connections.iter().any(|replayer| replayer.must_not_pause(long))
        };
        for (replayer, readiness) in self.connections.iter_mut().zip(readiness) {
            match readiness {
                Readiness::Waiting => replayer.repeat_valid_frame(),
                Readiness::Ready if !holds => replayer.send_next(slot),
                _ => {}
            }
        }
        self.slot += usize::from(!holds);
        !holds
    }

    /// Makes the message of the entry at `index`, with each connection's live frame in it.
    fn compose<'a>(&mut self, recorded: &'a ChannelRecording, index: usize) -> Played<'a> {
        let entry = &recorded.entries[index];
        let mut payload = self.renumbered(entry);
        for (replayer, (place, _)) in self.connections.iter().zip(self.ours.connections()) {
            payload[place.range.clone()].copy_from_slice(&replayer.frame);
        }
        for spc in self.ours.places.iter().filter(|it| it.codec.is_none() && !self.allow_outputs) {
            payload[spc.range.clone()].fill(0);
        }
        self.latest = Some((index, payload.clone()));
        Played { entry, payload }
    }

    /// Makes a resend or a malformed message: the latest live message, changed as the recorded one
    /// was.
    fn repeat(&self, recorded: &ChannelRecording, entry: &Entry) -> Vec<u8> {
        let mut payload = self.renumbered(entry);
        let Some((index, live)) = &self.latest else { return payload };
        if entry.payload == recorded.entries[*index].payload {
            return live.clone();
        }
        for place in self.ours.places.iter().filter(|it| it.codec.is_some() || !self.allow_outputs)
        {
            // A frame that is not at its place, as after a swap, stays as it was recorded.
            let intact =
                entry.payload.get(place.range.start - 1) == live.get(place.range.start - 1);
            if let Some(frame) = payload.get_mut(place.range.clone()).filter(|_| intact) {
                frame.copy_from_slice(&live[place.range.clone()]);
            }
        }
        payload
    }

    fn renumbered(&self, entry: &Entry) -> Vec<u8> {
        let (codec, mut payload) = (&self.ours.message, entry.payload.clone());
        let number = codec.get(&payload, HeaderField::Number) + u64::from(self.added);
        codec.set(&mut payload, HeaderField::Number, number);
        payload
    }
}
