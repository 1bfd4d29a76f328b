//! The producing end of a safety connection.

use super::quirk::Quirk::*;
use super::quirk::Quirks;
use crate::cip_safety::wire::{
    Codec, Coordination, DataMessage, ExtendedStamp, SafetyParameters, ticks,
};
use crate::engine::time::Time;

pub struct Producer {
    parameters: SafetyParameters,
    codec: Codec,
    opened: Time,
    sent: u32,
    /// The consumer's clock less this producer's, once a time coordination has come.
    correction: Option<i64>,
    last: Option<ExtendedStamp>,
    answered_ping: Option<u8>,
    /// When the connection closes for want of a time coordination.
    pub deadline: Time,
}

impl Producer {
    pub fn new(now: Time, parameters: SafetyParameters, quirks: &Quirks) -> Producer {
        let swapped = quirks.has(SwapsPidAndCid);
        let codec = if swapped { parameters.coordination_codec() } else { parameters.data_codec() };
        let (correction, last, answered_ping) = (None, None, None);
        let mut producer = Producer {
            parameters,
            codec,
            opened: now,
            sent: 0,
            correction,
            last,
            answered_ping,
            deadline: now,
        };
        producer.restart_timer(now, quirks);
        producer
    }

    fn restart_timer(&mut self, now: Time, quirks: &Quirks) {
        self.deadline = match () {
            () if quirks.has(ProducerNeverCloses) => Time::NEVER,
            () if quirks.has(ProducerClosesEarly) => now + self.parameters.ping_interval() * 3 / 2,
            () => now + self.parameters.coordination_timeout(),
        };
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], quirks: &Quirks) {
        let Some(Coordination { ping, time }) = Coordination::parse(bytes) else { return };
        let flaws = self.parameters.coordination_codec().flaws(bytes, 0);
        if flaws.iter().all(|flaw| quirks.has(Ignores(flaw))) && self.answered_ping != Some(ping) {
            self.answered_ping = Some(ping);
            let least_delay = i64::from(self.parameters.segment.min_coordination_delay);
            let constant = self.parameters.drift() + 1 - least_delay;
            let own_time = ticks(now.since(self.opened));
            let correction =
                if quirks.has(StampsOwnTime) { 0 } else { i64::from(time) - own_time - constant };
            self.correction = Some(correction);
            self.restart_timer(now, quirks);
        }
    }

    pub fn next_message(&mut self, now: Time, data: &[u8], quirks: &Quirks) -> Vec<u8> {
        let pings = self.sent / u32::from(self.parameters.segment.ping_multiplier.max(1));
        self.sent += 1;
        let correction = self.correction.or(quirks.has(StampsBeforeCoordination).then_some(1));
        let at = correction.map_or(ExtendedStamp::default(), |by| self.stamp(now, by, quirks));
        let coordinated = self.correction.is_some() || quirks.has(RunsBeforeCoordination);
        let ping = if quirks.has(NeverPings) { 0 } else { pings as u8 };
        let run = coordinated && !quirks.has(StaysIdle);
        self.codec.encode(DataMessage { data, run, ping, stamp: at.stamp }, at.rollover)
    }

    pub fn rollover(&self) -> u16 {
        self.last.unwrap_or_default().rollover
    }

    /// A stamp never stands still or goes back, whatever a new correction says.
    fn stamp(&mut self, now: Time, correction: i64, quirks: &Quirks) -> ExtendedStamp {
        let wanted = (ticks(now.since(self.opened)) + correction) as u16;
        let mut next = match self.last {
            Some(last) => {
                let step = (wanted.wrapping_sub(last.stamp) as i16).max(1);
                last.followed_by(last.stamp.wrapping_add_signed(step))
            }
            None if quirks.has(ProducerStartsAtRolloverZero) => {
                ExtendedStamp { stamp: wanted.max(1), rollover: 0 }
            }
            None => self.parameters.initial.followed_by(wanted.max(1)),
        };
        if let Some(last) = self.last.filter(|_| quirks.has(ProducerStaysInRollover)) {
            next.rollover = last.rollover;
        }
        *self.last.insert(next)
    }
}
