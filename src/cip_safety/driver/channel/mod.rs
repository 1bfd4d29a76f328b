//! The harness's end of one I/O connection. It has no timeout, and sends what the steps ask for.

mod receive;

use std::net::SocketAddrV4;
use std::time::Duration;

use super::injection::{Injection, Valid};
use crate::cip_safety::bench::Connection;
use crate::cip_safety::wire::bytes::join;
use crate::cip_safety::wire::{
    Coordination, DataMessage, ExtendedStamp, ForwardOpen, IoPacket, OpenReply, Role,
    SafetyParameters, TICK, ticks,
};
use crate::engine::runner::Stamp;
use crate::engine::time::Time;

const BURST_GAP: Duration = Duration::from_micros(200);

/// The harness's part in a connection.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Producer,
    Consumer,
    Class1,
}

#[derive(Clone)]
pub enum Sending {
    Valid,
    Nothing,
    /// So many wrong messages at this interval, and then valid ones again or nothing.
    Wrong {
        injection: Injection,
        left: u32,
        gap: Duration,
        resumes: bool,
    },
}

/// The harness's pings as a producer, and the device's answers.
#[derive(Default)]
pub struct Pings {
    count: u8,
    next: Time,
    /// The first valid message with each count, until it is answered.
    sent: [Option<Stamp>; 4],
    is_new: bool,
    /// The latest ping that was answered, and its answer.
    pub answered: Option<(Stamp, Stamp)>,
    pub quickest: Option<Duration>,
    pub slowest: Duration,
}

/// The harness's time stamps as a producer.
#[derive(Default)]
pub struct Stamps {
    /// The consumer's clock at the opening, as far as its time coordinations tell it.
    origin: Option<u16>,
    last: Option<ExtendedStamp>,
    /// How old the data is made, and how old it is to become.
    pub lag: Duration,
    pub wanted_lag: Duration,
}

/// What the device has sent.
#[derive(Default)]
pub struct Heard {
    pub first: Option<Stamp>,
    pub latest: Stamp,
    pub count: u32,
    sequence: Option<u32>,
    gap: Duration,
    pub dscp: u8,
    pub data: Vec<u8>,
    /// Its first message that said run, or had a time stamp.
    pub left_idle: Option<Stamp>,
    stamp: u16,
    /// How far its last time stamp was from the harness's clock.
    pub age: Duration,
    /// Its ping count, since when it stands, and how long the one before did.
    ping: Option<(u8, Time)>,
    pub ping_interval: Duration,
}

pub struct Channel {
    /// The bench's number for the connection.
    pub id: u16,
    pub open: ForwardOpen,
    pub reply: OpenReply,
    pub safety: Option<SafetyParameters>,
    pub end: End,
    pub remote: SocketAddrV4,
    role: Role,
    pub opened: Stamp,
    /// The packet with which either side closed it.
    pub closed: Option<Stamp>,
    pub sending: Sending,
    pub next_due: Time,
    /// So many valid messages follow each other at once, so that no single loss changes a gap.
    pub burst: u8,
    pub data: Vec<u8>,
    pub run: bool,
    headers: [bool; 2],
    pub sequence: u32,
    last_message: Vec<u8>,
    pub last_sent: Stamp,
    /// The first message since a step last cleared this.
    pub first_sent: Option<Stamp>,
    /// The last message that restarted the device's timer.
    pub last_valid: Stamp,
    pub last_wrong: Option<Stamp>,
    /// The harness's clock at the opening, as a consumer.
    pub clock_origin: u16,
    pub rollovers: u32,
    pub pings: Pings,
    pub stamps: Stamps,
    pub heard: Heard,
}

impl Channel {
    pub fn new(
        connection: &Connection,
        role: Role,
        (open, reply): (ForwardOpen, OpenReply),
        remote: SocketAddrV4,
        opened: Stamp,
    ) -> Channel {
        let safety = SafetyParameters::new(&open, &reply).ok();
        let end = match safety {
            Some(safety) if safety.producer == role => End::Producer,
            Some(_) => End::Consumer,
            None => End::Class1,
        };
        let headers = [connection.input_header, connection.output_header];
        let class_1_len =
            open.sent_by(role).size.saturating_sub(2 + 4 * usize::from(headers[role as usize]));
        let mut data = connection.safe_data.clone();
        data.resize(safety.map_or(class_1_len, |safety| safety.data_len), 0);
        let next_ping =
            opened.time + safety.map_or(Duration::ZERO, |safety| safety.ping_interval());
        Channel {
            id: connection.id,
            open,
            reply,
            safety,
            end,
            remote,
            role,
            opened,
            closed: None,
            sending: Sending::Valid,
            next_due: if end == End::Consumer { Time::NEVER } else { opened.time },
            burst: 0,
            data,
            run: true,
            headers,
            sequence: 0,
            last_message: Vec::new(),
            last_sent: opened,
            first_sent: None,
            last_valid: opened,
            last_wrong: None,
            clock_origin: safety.map_or(0, |safety| safety.initial.stamp),
            rollovers: 0,
            pings: Pings { next: next_ping, is_new: true, ..Pings::default() },
            stamps: Stamps::default(),
            heard: Heard::default(),
        }
    }

    /// The time between the data messages of a side.
    pub fn interval(&self, sender: Role) -> Duration {
        let granted = Some(self.reply.sent_by(sender).1).filter(|interval| !interval.is_zero());
        let interval = self
            .safety
            .map(|safety| safety.epi)
            .or(granted)
            .unwrap_or(self.open.sent_by(sender).rpi);
        interval.max(Duration::from_micros(500))
    }

    pub fn receives(&self, packet: &IoPacket<'_>) -> bool {
        packet.connection_id == self.reply.sent_by(self.role.other()).0
    }

    pub fn deadline(&self) -> Time {
        if self.closed.is_some() || matches!(self.sending, Sending::Nothing) {
            Time::NEVER
        } else {
            self.next_due
        }
    }

    /// Changes what is sent, from `when` on. A consumer then answers the current ping again.
    pub fn send_from(&mut self, when: Time, sending: Sending) {
        let can_start = self.end != End::Consumer || self.heard.ping.is_some();
        (self.sending, self.next_due) = (sending, if can_start { when } else { Time::NEVER });
    }

    /// Advances the ping count with the next valid message.
    pub fn ping(&mut self) {
        self.pings.next = Time(0);
    }

    /// The payload that is due, and the injection if it is a wrong one.
    pub fn next_packet(
        &mut self,
        now: Time,
        random: &mut fastrand::Rng,
    ) -> (Vec<u8>, Option<Injection>) {
        let mut interval = self.interval(self.role);
        let injection = match &mut self.sending {
            Sending::Wrong { injection, left, gap, .. } => {
                (*left, interval) = (left.saturating_sub(1), *gap);
                Some(injection.clone())
            }
            _ => None,
        };
        if let Sending::Wrong { left: 0, resumes, .. } = self.sending {
            self.sending = if resumes { Sending::Valid } else { Sending::Nothing };
        }
        self.burst = self.burst.saturating_sub(1);
        self.next_due = match self.end {
            End::Producer | End::Class1 if self.burst > 0 => now + BURST_GAP,
            End::Consumer if self.heard.left_idle.is_some() => Time::NEVER,
            // A producer that is still idle may have missed the time coordination.
            End::Consumer => now + 4 * interval,
            _ => (self.next_due + interval).max(now + interval / 2),
        };
        let sequence = match injection.as_ref().and_then(|it| it.sequence) {
            Some(offset) => self.sequence.wrapping_add_signed(offset),
            None => {
                self.sequence = self.sequence.wrapping_add(1);
                self.sequence
            }
        };
        let mut message = self.message(now, sequence, injection.as_ref(), random);
        match &injection {
            Some(injection) => message.resize(injection.length.unwrap_or(message.len()), 0),
            None => self.last_message.clone_from(&message),
        }
        let connection_id =
            self.reply.sent_by(self.role).0 ^ injection.as_ref().map_or(0, |it| it.flip_id);
        (IoPacket { connection_id, sequence, data: &message }.encode(), injection)
    }

    fn message(
        &mut self,
        now: Time,
        sequence: u32,
        injection: Option<&Injection>,
        random: &mut fastrand::Rng,
    ) -> Vec<u8> {
        let Some(safety) = self.safety else {
            let header = join![u32::from(self.run)];
            let data = injection.and_then(|it| it.data.as_ref()).unwrap_or(&self.data);
            return join![
                (sequence as u16),
                header[..4 * usize::from(self.headers[self.role as usize])],
                data
            ];
        };
        let valid = if self.end == End::Producer {
            if injection.is_none() && now >= self.pings.next {
                (self.pings.count, self.pings.is_new) = ((self.pings.count + 1) % 4, true);
                self.pings.next = now + safety.ping_interval();
            }
            let at = self.stamp(now, &safety);
            let (run, at) = (self.run && at.is_some(), at.unwrap_or_default());
            Valid::Data(
                DataMessage { data: &self.data, run, ping: self.pings.count, stamp: at.stamp },
                at.rollover,
            )
        } else {
            Valid::Coordination(Coordination {
                ping: self.heard.ping.map_or(0, |(ping, _)| ping),
                time: self.clock(now),
            })
        };
        injection.unwrap_or(&Injection::default()).apply(valid, &self.last_message, &safety, random)
    }

    fn clock(&self, now: Time) -> u16 {
        self.clock_origin.wrapping_add(ticks(now.since(self.opened.time)) as u16)
    }

    /// Data ages at half the speed of time at most, so that its stamps never go back.
    fn stamp(&mut self, now: Time, safety: &SafetyParameters) -> Option<ExtendedStamp> {
        let stamps = &mut self.stamps;
        stamps.lag = stamps.wanted_lag.min(stamps.lag + safety.epi / 2);
        let wanted = stamps
            .origin?
            .wrapping_add((ticks(now.since(self.opened.time)) - ticks(stamps.lag)) as u16);
        let next = match stamps.last {
            Some(last) if last.stamp.wrapping_sub(wanted) < 0x400 => {
                last.followed_by(last.stamp.wrapping_add(1))
            }
            Some(last) => last.followed_by(wanted),
            // A stamp just short of the initial one would read as a wrap to some consumers only.
            None if safety.is_extended() && safety.initial.stamp.wrapping_sub(wanted) < 16 => {
                safety.initial.followed_by(safety.initial.stamp.wrapping_add(1).max(1))
            }
            None => safety.initial.followed_by(wanted.max(1)),
        };
        self.rollovers += u32::from(stamps.last.is_some_and(|last| next.stamp < last.stamp));
        Some(*stamps.last.insert(next))
    }

    /// How much older than it is the harness's data may seem to the consumer.
    pub fn age_uncertainty(&self) -> Duration {
        let margin = self
            .safety
            .filter(|_| self.end == End::Producer)
            .map_or(0, |safety| safety.drift() + 2);
        self.pings.quickest.unwrap_or_default() + TICK * margin as u32
    }

    /// Data that is older than `too_old` keeps nothing alive.
    pub fn note_sent(&mut self, stamp: Stamp, is_wrong: bool, too_old: Duration) {
        self.last_sent = stamp;
        self.first_sent.get_or_insert(stamp);
        if is_wrong {
            self.last_wrong = Some(stamp);
            return;
        }
        if self.stamps.lag < too_old {
            self.last_valid = stamp;
        }
        if std::mem::take(&mut self.pings.is_new) {
            self.pings.sent[usize::from(self.pings.count)] = Some(stamp);
        }
    }
}
