//! The relay's state, and the loop that takes datagrams in, applies the faults, and sends them on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::fault::{Fault, FaultKind, InTransit};
use super::observed::{MessageId, Observed};
use super::recorder::{Direction, Recorder};
use crate::engine::histogram::Histogram;
use crate::engine::net::IpShape;
use crate::engine::outcome::Mark;
use crate::engine::runner::{Evidence, Health, LinkStatus, Traffic};
use crate::engine::time::{Precision, Time};
use crate::link::{Link, LinkError, Outgoing, Packet};
use crate::relay::bench::{RelayBench, Topology};
use crate::relay::sides::Role;

/// Beyond this many delayed datagrams, new ones are lost.
const MOST_WAITING: usize = 200_000;
const SPARE_BUFFERS: usize = 256;

pub struct Transport {
    pub link: Box<dyn Link>,
    /// Datagrams that could not be queued or sent.
    lost: u64,
}

impl Transport {
    pub fn new(link: Box<dyn Link>) -> Transport {
        Transport { link, lost: 0 }
    }
}

pub struct Relay {
    pub bench: Arc<RelayBench>,
    pub topology: Topology,
    pub now: Time,
    pub observed: Observed,
    pub recorder: Recorder,
    pub health: Health,
    pub seed: u64,
    pub random: fastrand::Rng,
    /// The id of the test that `random` was last seeded for.
    pub seeded_for: String,
    pub faults: Vec<Fault>,
    /// What the relay itself added to each datagram's way, in this attempt.
    pub delays: Histogram,
    /// Why the link last failed, unless it has worked since.
    pub link_error: Option<LinkError>,
    /// The pair has needed the `reset` hook to connect again.
    pub needs_reset: bool,
    pub has_warned_of_profile: bool,
    /// The datagrams to send, in order of departure.
    waiting: VecDeque<InTransit>,
    spare_buffers: Vec<Vec<u8>>,
}

impl Relay {
    pub fn new(bench: Arc<RelayBench>, topology: Topology, seed: u64) -> Relay {
        Relay {
            now: Time::default(),
            observed: Observed::new(&bench, &topology),
            recorder: Recorder::new(bench.for_engine(), topology.interfaces.is_none()),
            health: Health::new(bench.cycle() / 4),
            seed,
            random: fastrand::Rng::with_seed(seed),
            seeded_for: String::new(),
            faults: Vec::new(),
            delays: Histogram::default(),
            link_error: None,
            needs_reset: false,
            has_warned_of_profile: false,
            waiting: VecDeque::new(),
            spare_buffers: Vec::new(),
            bench,
            topology,
        }
    }

    fn take_in(&mut self, packet: &Packet<'_>) {
        let origin = packet.datagram.and_then(|it| Some((it, self.topology.origin(&it)?)));
        let Some((datagram, (channel, from))) = origin else {
            self.recorder.evidence.push(packet.time, false, packet.frame);
            return;
        };
        let ends = &self.topology.channels[channel];
        let stamp = self.recorder.record(packet, datagram, ends, Direction::From(from));
        let message = self.observed.heard((channel, from), stamp, datagram.payload);
        let mut payload = self.spare_buffers.pop().unwrap_or_default();
        datagram.payload.clone_into(&mut payload);
        self.apply_faults(InTransit {
            channel,
            to: from.other(),
            payload,
            shape: match (datagram.fragmented, datagram.ip_options) {
                (true, _) => IpShape::Fragmented,
                (false, true) => IpShape::WithOptions,
                (false, false) => IpShape::Plain,
            },
            came_in: Some(stamp.packet),
            serial: self.observed.channels[channel][from].changes,
            message,
            due: packet.time,
            is_false: false,
            note: None,
        });
    }

    /// Makes a datagram to send now, of which the relay has kept the payload.
    pub fn kept(&self, (channel, to): (usize, Role), serial: u64, payload: Vec<u8>) -> InTransit {
        let (shape, came_in, message, is_false, note) = Default::default();
        InTransit {
            channel,
            to,
            payload,
            shape,
            came_in,
            serial,
            message,
            due: self.now,
            is_false,
            note,
        }
    }

    /// Sends the last two messages of a device that has fallen silent once more. The receiver may
    /// ignore one as a resend, but not both.
    pub fn repeat_messages(&mut self, isote: usize, silent: Role) {
        let traffic = &self.observed.isotes[isote];
        let stream = &traffic.streams[silent];
        let latest = stream.recent.iter().rev().zip((0..=stream.changes).rev()).take(2);
        let again = latest.map(|(payload, serial)| InTransit {
            message: Some(MessageId { isote, serial }),
            ..self.kept((traffic.channel, silent.other()), serial, payload.clone())
        });
        Vec::from_iter(again).into_iter().rev().for_each(|message| self.apply_faults(message));
    }

    /// Queues what the faults leave of a datagram.
    fn apply_faults(&mut self, datagram: InTransit) {
        let Relay { faults, observed, random, .. } = self;
        let overriding = faults.iter().position(|fault| {
            matches!(fault.kind, FaultKind::Override(..)) && fault.concerns(&datagram, observed)
        });
        let acting = overriding.map_or(0..faults.len(), |only| only..only + 1);
        if acting.is_empty() {
            return self.enqueue(datagram);
        }
        let (came_in, mut left) = (datagram.came_in, vec![datagram]);
        for fault in &mut faults[acting] {
            for datagram in std::mem::take(&mut left) {
                match fault.concerns(&datagram, observed) {
                    true => fault.apply(datagram, observed, random, &mut left),
                    false => left.push(datagram),
                }
            }
        }
        if let Some(packet) = came_in.filter(|_| left.is_empty()) {
            self.recorder.evidence.mark(packet, Mark::Injected("not forwarded here".into()));
        }
        left.into_iter().for_each(|datagram| self.enqueue(datagram));
    }

    /// Queues a datagram, past every fault.
    pub fn enqueue(&mut self, datagram: InTransit) {
        let position = self.waiting.partition_point(|other| other.due <= datagram.due);
        self.waiting.insert(position, datagram);
    }

    /// Ends the faults from this index on. What they delayed leaves now, in its order, so that the
    /// datagrams that follow do not overtake it.
    pub fn end_faults(&mut self, first: usize) {
        let now = self.now;
        for fault in self.faults.split_off(first) {
            if matches!(fault.kind, FaultKind::Delay(_)) {
                let is_own = |it: &&mut InTransit| (it.channel, it.to) == (fault.channel, fault.to);
                self.waiting.iter_mut().filter(is_own).for_each(|it| it.due = it.due.min(now));
                self.waiting.make_contiguous().sort_by_key(|waiting| waiting.due);
            }
            fault.release().into_iter().for_each(|it| self.enqueue(InTransit { due: now, ..it }));
        }
    }

    fn note_departure(&mut self, sent: &InTransit, packet: &Packet<'_>) {
        let Some(datagram) = packet.datagram else {
            self.recorder.evidence.push(packet.time, true, packet.frame);
            return;
        };
        let (ends, to) = (&self.topology.channels[sent.channel], sent.to);
        let stamp = self.recorder.record(packet, datagram, ends, Direction::To(to, sent.came_in));
        if let Some(note) = &sent.note {
            self.recorder.evidence.mark(stamp.packet, Mark::Injected(note.clone()));
        }
        if let Some(id) = sent.message {
            self.observed.message_delivered((to, id), stamp, &sent.payload, sent.is_false);
        }
        if let Some(flow) = self.observed.flows.get_mut(sent.channel) {
            match sent.is_false {
                true => flow[to].last_false = (stamp, sent.payload.clone()),
                false => flow[to].given_valid(stamp, sent.serial),
            }
        }
        let delay = packet.time.since(sent.due);
        self.delays.add(delay);
        self.health.note_lateness(packet.time, delay);
    }
}

impl Traffic for Relay {
    type Transport = Transport;

    fn clock(transport: &Transport) -> Time {
        transport.link.now()
    }

    fn link_status(Transport { link, lost }: &mut Transport) -> LinkStatus {
        let (dropped, carrier_losses) = (link.dropped() + *lost, link.carrier_losses());
        LinkStatus { dropped, carrier_losses, is_down: link.is_down() }
    }

    fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    fn next_due(&self) -> Time {
        self.waiting.front().map_or(Time::NEVER, |next| next.due)
    }

    fn send_due(&mut self, transport: &mut Transport) {
        transport.lost += self.waiting.len().saturating_sub(MOST_WAITING) as u64;
        self.waiting.truncate(MOST_WAITING);
        let now = transport.link.now();
        while self.next_due() <= now
            && let Some(next) = self.waiting.pop_front()
        {
            let route = self.topology.channels[next.channel].to[next.to];
            let outgoing = Outgoing { route, payload: &next.payload, shape: next.shape };
            let sent = &mut |_, packet: Packet<'_>| self.note_departure(&next, &packet);
            self.link_error = transport.link.send(&[outgoing], sent).err();
            transport.lost += u64::from(self.link_error.is_some());
            if self.spare_buffers.len() < SPARE_BUFFERS {
                self.spare_buffers.push(next.payload);
            }
        }
    }

    fn receive(&mut self, transport: &mut Transport, deadline: Time, precision: Precision) {
        let received = transport.link.receive(deadline, precision, &mut |it| self.take_in(&it));
        if let Err(error) = received {
            self.link_error = Some(error);
            // A link that refuses to wait must not make the loop spin.
            std::thread::sleep(deadline.since(transport.link.now()).min(Duration::from_millis(10)));
        }
        // A bridge can send a datagram on in its own frame only until it next receives.
        self.send_due(transport);
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.recorder.evidence
    }

    fn health(&mut self) -> &mut Health {
        &mut self.health
    }
}
