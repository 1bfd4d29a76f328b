//! The consuming end of a safety connection.

use std::time::Duration;

use super::quirk::Quirk::*;
use super::quirk::{Quirks, find_quirk};
use crate::cip_safety::wire::{
    Codec, Coordination, DataMessage, ExtendedStamp, SafetyParameters, TICK, ticks,
};
use crate::engine::time::Time;

/// How long a new connection waits for its first message.
pub const FIRST_TIMEOUT: Duration = Duration::from_secs(10);

/// What a message means for the application and the connection.
#[derive(Default)]
pub struct Outcome {
    /// New process data, where `Some(None)` asks for the safe values.
    pub data: Option<Option<Vec<u8>>>,
    pub coordination: Option<Vec<u8>>,
    pub closes: bool,
}

pub struct Consumer {
    parameters: SafetyParameters,
    data_codec: Codec,
    opened: Time,
    clock_at_opening: u16,
    last: Option<ExtendedStamp>,
    seen_ping: Option<u8>,
    answered_ping: Option<u8>,
    faults: u16,
    /// When the time expectation runs out.
    pub deadline: Time,
}

impl Consumer {
    pub fn new(now: Time, parameters: SafetyParameters, clock: u16) -> Consumer {
        Consumer {
            parameters,
            data_codec: parameters.data_codec(),
            opened: now,
            clock_at_opening: if parameters.is_extended() {
                parameters.initial.stamp
            } else {
                clock
            },
            last: None,
            seen_ping: None,
            answered_ping: None,
            faults: 0,
            deadline: now + FIRST_TIMEOUT,
        }
    }

    fn clock(&self, now: Time, quirks: &Quirks) -> u16 {
        let elapsed = ticks(now.since(self.opened));
        let drift = if quirks.has(FastClock) { elapsed / 5000 } else { 0 };
        self.clock_at_opening.wrapping_add((elapsed + drift) as u16)
    }

    fn restart_timer(&mut self, from: Time, quirks: &Quirks) {
        let percent = find_quirk!(quirks, Expectation(percent) => percent).unwrap_or(100);
        self.deadline = from + self.parameters.time_expectation() * percent / 100;
    }

    pub fn receive(&mut self, now: Time, mut bytes: &[u8], quirks: &Quirks) -> Outcome {
        let length = self.parameters.message_len;
        if quirks.has(IgnoresLength) {
            bytes = bytes.get(..length).unwrap_or(bytes);
        }
        let Some(message) = DataMessage::parse(bytes).filter(|_| bytes.len() == length) else {
            return self.fault(now, None, quirks);
        };
        let unstamped = self.last.is_none() && message.stamp == 0 && !message.run;
        let mut at = self.last.unwrap_or(self.parameters.initial).followed_by(message.stamp);
        match self.last {
            None if unstamped => at.rollover = 0,
            Some(last) if quirks.has(ConsumerStaysInRollover) => at.rollover = last.rollover,
            _ => {}
        }
        if !self.is_intact(bytes, at.rollover, quirks) {
            return self.fault(now, Some(message), quirks);
        }
        let step = self.last.map_or(1, |last| message.stamp.wrapping_sub(last.stamp) as i16);
        if step < 0 && !quirks.has(ToleratesOldStamps) {
            return self.fault(now, Some(message), quirks);
        }
        let age = (self.clock(now, quirks).wrapping_sub(message.stamp) as i16).max(0);
        let age = if unstamped { Duration::ZERO } else { TICK * age as u32 };
        let percent = find_quirk!(quirks, AgeLimit(percent) => percent).unwrap_or(100);
        let too_old = age > self.parameters.time_expectation() * percent / 100;
        if too_old || step == 0 && quirks.has(ClosesOnRepeatedStamp) {
            return Outcome { closes: true, ..Outcome::default() };
        }
        if step <= 0 && !quirks.has(ToleratesOldStamps) {
            return Outcome::default();
        }
        self.last = if unstamped { None } else { Some(at) };
        self.restart_timer(if quirks.has(ExpiresByAge) { now - age } else { now }, quirks);
        if quirks.has(ForgetsFaults) {
            self.faults = 0;
        }
        let data = (message.run || quirks.has(DeliversIdleData)).then(|| message.data.to_vec());
        Outcome {
            data: Some(data),
            coordination: self.answer(now, message.ping, quirks),
            closes: false,
        }
    }

    fn is_intact(&self, bytes: &[u8], rollover: u16, quirks: &Quirks) -> bool {
        let passes = |offset| {
            let flaws = self.data_codec.flaws(bytes, rollover.wrapping_add_signed(offset));
            flaws.iter().all(|flaw| quirks.has(Ignores(flaw)))
        };
        passes(0) || quirks.has(ConsumerTriesNeighbourRollovers) && (passes(1) || passes(-1))
    }

    fn fault(&mut self, now: Time, message: Option<DataMessage<'_>>, quirks: &Quirks) -> Outcome {
        self.faults = self.faults.saturating_add(1);
        if quirks.has(FaultsRestartTimer) {
            self.restart_timer(now, quirks);
        }
        let limit = match self.parameters.is_extended() {
            true => find_quirk!(quirks, FaultLimit(limit) => limit)
                .unwrap_or(self.parameters.segment.max_faults),
            false if quirks.has(BaseToleratesFaults) => u16::MAX,
            false => 1,
        };
        let leaked = message.filter(|_| quirks.has(DeliversFaultyData));
        let data = leaked.map(|message| Some(message.data.to_vec()));
        Outcome { data, coordination: None, closes: self.faults >= limit }
    }

    fn answer(&mut self, now: Time, ping: u8, quirks: &Quirks) -> Option<Vec<u8>> {
        let seen_before = self.seen_ping.replace(ping) == Some(ping);
        let held_back = quirks.has(AnswersWithNextMessage) && !seen_before
            || quirks.has(MissesPingThree) && ping == 3;
        if held_back || self.answered_ping.replace(ping) == Some(ping) {
            return None;
        }
        let swapped = quirks.has(SwapsPidAndCid);
        let codec = if swapped { self.data_codec } else { self.parameters.coordination_codec() };
        Some(codec.encode_coordination(Coordination { ping, time: self.clock(now, quirks) }))
    }
}
