//! One open connection of a simulated device: its transport, and the safety end above it.

use std::net::SocketAddrV4;
use std::time::Duration;

use super::consumer::{Consumer, FIRST_TIMEOUT};
use super::producer::Producer;
use super::quirk::Quirk::{self, *};
use super::quirk::{Quirks, find_quirk};
use crate::cip_safety::wire::bytes::join;
use crate::cip_safety::wire::{ForwardOpen, IoPacket, OpenReply, Role, SafetyParameters, is_newer};
use crate::engine::time::Time;

/// What the device's application sends and has received on one of the bench's connections.
pub struct ProcessData {
    pub sent: Vec<u8>,
    received: Vec<u8>,
    safe: Vec<u8>,
    /// From this time on, the application sees the safe values.
    safe_from: Time,
}

impl ProcessData {
    pub fn new(sent_len: usize, safe: Vec<u8>) -> ProcessData {
        ProcessData { sent: vec![0; sent_len], received: safe.clone(), safe, safe_from: Time(0) }
    }

    pub fn received(&self, now: Time) -> &[u8] {
        if now >= self.safe_from { &self.safe } else { &self.received }
    }

    fn deliver(&mut self, mut data: Vec<u8>, quirks: &Quirks) {
        if quirks.has(DropsZeroBytes) {
            let kept = data.iter_mut().zip(&self.received).filter(|(new, _)| **new == 0);
            kept.for_each(|(new, old)| *new = *old);
        }
        (self.received, self.safe_from) = (swapped(data, quirks), Time::NEVER);
    }

    pub fn go_safe(&mut self, now: Time, quirks: &Quirks) {
        let delay = Duration::from_millis(if quirks.has(GoesSafeLate) { 400 } else { 0 });
        if !quirks.has(HoldsLastData) {
            self.safe_from = self.safe_from.min(now + delay);
        }
    }
}

fn swapped(mut data: Vec<u8>, quirks: &Quirks) -> Vec<u8> {
    if quirks.has(SwapsDataBytes) {
        data.chunks_mut(2).for_each(<[u8]>::reverse);
    }
    data
}

enum End {
    Producer(Producer),
    Consumer(Consumer),
    Standard,
}

pub struct Connection {
    /// Its place in the bench.
    pub index: usize,
    pub open: ForwardOpen,
    pub reply: OpenReply,
    pub remote: SocketAddrV4,
    pub closed: bool,
    role: Role,
    quirks: Quirks,
    safety: Option<SafetyParameters>,
    end: End,
    sequence: u32,
    heard_sequence: Option<u32>,
    next_production: Time,
    transport_deadline: Time,
}

impl Connection {
    /// `clock` is where a consumer's clock starts in the base format.
    pub fn new(
        now: Time,
        index: usize,
        (open, reply): (ForwardOpen, OpenReply),
        (role, remote): (Role, SocketAddrV4),
        clock: u16,
        quirks: Quirks,
    ) -> Connection {
        let safety = SafetyParameters::new(&open, &reply).ok();
        let end = match safety {
            Some(safety) if safety.producer == role => {
                End::Producer(Producer::new(now, safety, &quirks))
            }
            Some(safety) => End::Consumer(Consumer::new(now, safety, clock)),
            None => End::Standard,
        };
        let produces = !matches!(end, End::Consumer(_));
        let mut connection = Connection {
            index,
            open,
            reply,
            remote,
            closed: false,
            role,
            quirks,
            safety,
            end,
            sequence: 0,
            heard_sequence: None,
            next_production: if produces { now + Duration::from_millis(1) } else { Time::NEVER },
            transport_deadline: Time::NEVER,
        };
        let first =
            if connection.quirks.has(ShortFirstTimeout) { Duration::ZERO } else { FIRST_TIMEOUT };
        connection.restart_transport_timer(now, first);
        connection
    }

    fn restart_transport_timer(&mut self, now: Time, at_least: Duration) {
        if self.safety.is_some() && !self.quirks.has(TransportTimesSafetyOut) {
            return;
        }
        let (_, interval) = self.reply.sent_by(self.role.other());
        let (linear, doubling) = self.open.transport_timeout(interval);
        let timeout = match () {
            () if self.quirks.has(FixedTransportMultiplier) => interval * 8,
            () if self.quirks.has(LinearTransportTimeout) => linear,
            () => doubling,
        };
        let percent = find_quirk!(self.quirks, TransportTimeout(percent) => percent).unwrap_or(100);
        self.transport_deadline = now + (timeout * percent / 100).max(at_least);
    }

    fn expiry(&self) -> Time {
        self.transport_deadline.min(match &self.end {
            End::Producer(producer) => producer.deadline,
            End::Consumer(_) if self.quirks.has(ResumesAfterExpiry) => Time::NEVER,
            End::Consumer(consumer) => consumer.deadline,
            End::Standard => Time::NEVER,
        })
    }

    pub fn next_deadline(&self) -> Time {
        self.expiry().min(self.next_production)
    }

    pub fn listens_to(&self, packet: &IoPacket<'_>) -> bool {
        packet.connection_id == self.reply.sent_by(self.role.other()).0
    }

    /// Takes a packet, and gives the one that answers it.
    pub fn receive(
        &mut self,
        now: Time,
        packet: IoPacket<'_>,
        data: &mut ProcessData,
    ) -> Option<Vec<u8>> {
        self.closed |= now > self.expiry();
        if self.closed || !self.is_in_sequence(packet.sequence) {
            return None;
        }
        self.restart_transport_timer(now, Duration::ZERO);
        match &mut self.end {
            End::Producer(producer) => producer.receive(now, packet.data, &self.quirks),
            End::Consumer(consumer) => {
                let outcome = consumer.receive(now, packet.data, &self.quirks);
                self.closed = outcome.closes;
                match outcome.data {
                    Some(Some(bytes)) => data.deliver(bytes, &self.quirks),
                    Some(None) => data.go_safe(now, &self.quirks),
                    None => {}
                }
                return outcome.coordination.map(|message| self.packet(message, 0));
            }
            End::Standard => match packet.data.len().checked_sub(data.safe.len())? {
                6 if packet.data[2] & 1 == 0 => data.go_safe(now, &self.quirks),
                start => data.deliver(packet.data[start..].to_vec(), &self.quirks),
            },
        }
        None
    }

    fn is_in_sequence(&mut self, sequence: u32) -> bool {
        let has = |quirk| self.quirks.has(quirk);
        let is_new = self.heard_sequence.is_none_or(|last| match has(SequenceWithoutWrap) {
            true => sequence > last,
            false => is_newer(sequence, last) || has(IgnoresSequence),
        });
        let step = self.heard_sequence.map_or(1, |last| sequence.wrapping_sub(last) as i32);
        self.closed = step == 0 && has(ClosesOnDuplicate) || step > 1 && has(ClosesOnLoss);
        if is_new {
            self.heard_sequence = Some(sequence);
        }
        is_new && !self.closed
    }

    /// Closes the connection if its time is up, or else gives the packet that is due.
    pub fn advance(&mut self, now: Time, data: &ProcessData) -> Option<Vec<u8>> {
        self.closed |= now >= self.expiry();
        if self.closed || now < self.next_production {
            return None;
        }
        let (_, interval) = self.reply.sent_by(self.role);
        let interval = interval.max(Duration::from_micros(500))
            * if self.quirks.has(SlowProduction) { 2 } else { 1 };
        self.next_production = (self.next_production + interval).max(now + interval / 2);
        let sent = swapped(data.sent.clone(), &self.quirks);
        if let End::Producer(producer) = &mut self.end {
            let message = producer.next_message(now, &sent, &self.quirks);
            let rollover = producer.rollover();
            return Some(self.packet(message, rollover));
        }
        let has_header = self.open.sent_by(self.role).size == sent.len() + 6;
        let header: &[u8] = if has_header { &[1, 0, 0, 0] } else { &[] };
        Some(self.packet(join![(self.sequence as u16), header, sent], 0))
    }

    fn packet(&mut self, mut message: Vec<u8>, rollover: u16) -> Vec<u8> {
        if let Some(safety) = &self.safety {
            for quirk in self.quirks.0.iter() {
                damage(&mut message, *quirk, safety, self.role, rollover);
            }
        }
        self.sequence = self.sequence.wrapping_add(1);
        let ignores_id = self.quirks.has(IgnoresGrantedId);
        let connection_id = self.reply.sent_by(self.role).0 ^ u32::from(ignores_id) << 20;
        IoPacket { connection_id, sequence: self.sequence, data: &message }.encode()
    }
}

fn damage(
    message: &mut Vec<u8>,
    quirk: Quirk,
    safety: &SafetyParameters,
    sender: Role,
    rollover: u16,
) {
    let produces = safety.producer == sender;
    if let Damages(field, bit) | Miswrites(field, bit) = quirk
        && let Some(place) = field.place(safety.segment.format, message.len())
    {
        message[place.start] ^= 1 << bit;
        if matches!(quirk, Miswrites(..)) {
            let codec = if produces { safety.data_codec() } else { safety.coordination_codec() };
            codec.seal(message, rollover);
        }
    } else if quirk == PadsMessages && produces {
        message.extend([0, 0]);
    }
}
