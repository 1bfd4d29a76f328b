//! The safety layer of one connection: its CRCs, its time stamps, its pings and its consumer.

mod timing;

use std::time::Duration;

use super::report::{At, Party};
use crate::cip_safety::wire::{
    Codec, Coordination, DataMessage, ExtendedStamp, Flaw, Flaws, Role, SHORT_MESSAGE_LEN,
    SafetyParameters, ticks,
};
use crate::engine::finding::{Findings, Violation};
use crate::engine::time::Time;

/// Two clocks drift apart by at most one tick in this many.
const TICKS_PER_DRIFT: i64 = 2500;

pub struct Message<'a> {
    pub at: At,
    pub bytes: &'a [u8],
    pub sequence: u32,
    /// The sequence numbers that are missing before it.
    pub skipped: u32,
    /// The capture has probably lost those.
    pub in_hole: bool,
}

/// The latest valid data message that had a time stamp.
#[derive(Clone, Copy)]
struct Stamped {
    time: Time,
    at: ExtendedStamp,
    /// How many ticks older than the freshest data it was, by the capture's clock.
    lag: i64,
}

/// Why the consumer must have closed.
struct MustClose {
    since: At,
    requirement: &'static str,
    cause: String,
    assumption: Option<&'static str>,
}

pub struct SafetyChecker {
    pub parameters: SafetyParameters,
    codecs: [Codec; 2],
    producer: Party,
    consumer: Party,
    allowance: Duration,
    last_valid: Option<At>,
    stamped: Option<Stamped>,
    faults_in_a_row: u32,
    /// The current ping count, and where each count last began.
    ping: Option<u8>,
    pings: [At; 4],
    unanswered_pings: u32,
    /// The latest valid time coordination, and the consumer's clock in it.
    coordination: Option<(At, u16)>,
    /// The producer left idle here, so the capture must have lost a time coordination or not.
    early_start: Option<At>,
    must_close: Option<MustClose>,
    opened: At,
    /// The findings that last as long as their cause, and are reported once.
    reported: Vec<&'static str>,
    pub greatest_age: Option<Duration>,
}

impl SafetyChecker {
    pub fn new(
        parameters: SafetyParameters,
        [producer, consumer]: [Party; 2],
        allowance: Duration,
        opened: At,
    ) -> SafetyChecker {
        SafetyChecker {
            parameters,
            codecs: [parameters.data_codec(), parameters.coordination_codec()],
            producer,
            consumer,
            allowance,
            last_valid: None,
            stamped: None,
            faults_in_a_row: 0,
            ping: None,
            pings: [opened; 4],
            unanswered_pings: 0,
            coordination: None,
            early_start: None,
            must_close: None,
            opened,
            reported: Vec::new(),
            greatest_age: None,
        }
    }

    /// Gives the message's flaws, or `None` for a wrong size.
    pub fn message(
        &mut self,
        sender: Role,
        message: &Message<'_>,
        findings: &mut Findings<Party>,
    ) -> Option<Flaws> {
        let produces = sender == self.parameters.producer;
        let correction = SHORT_MESSAGE_LEN * usize::from(self.parameters.multicast);
        let size =
            if produces { self.parameters.message_len + correction } else { SHORT_MESSAGE_LEN };
        if message.bytes.len() != size {
            let (requirement, party) =
                if produces { ("CIPS-10", self.producer) } else { ("CIPS-12", self.consumer) };
            let violation = Violation::new(
                requirement,
                message.at.frame,
                "sent a safety message of the wrong size",
            );
            findings.report(
                party,
                violation.wanted(
                    format_args!("{size} bytes"),
                    format_args!("{} bytes", message.bytes.len()),
                ),
            );
            return None;
        }
        if produces {
            self.data(message, findings)
        } else {
            self.time_coordination(message, findings)
        }
    }

    fn first_time(&mut self, kind: &'static str) -> bool {
        !self.reported.contains(&kind) && {
            self.reported.push(kind);
            true
        }
    }

    fn data(&mut self, message: &Message<'_>, findings: &mut Findings<Party>) -> Option<Flaws> {
        let (at, bytes) = (message.at, &message.bytes[..self.parameters.message_len]);
        let data = DataMessage::parse(bytes)?;
        let (flaws, rollover) = self.check_crcs(at, bytes, &data, findings);
        if !flaws.is_empty() {
            self.note_fault(at);
            return Some(flaws);
        }
        self.faults_in_a_row = 0;
        let is_stamped = self.stamped.is_some() || data.stamp != 0;
        let stamped = is_stamped
            .then(|| self.follow_stamp(at, ExtendedStamp { stamp: data.stamp, rollover }));
        if !self.parameters.multicast {
            self.check_start(message, &data, findings);
            self.check_gap(message, findings);
            self.check_ping(message, data.ping, findings);
            stamped.into_iter().for_each(|stamped| self.check_age(at, stamped, findings));
        }
        self.last_valid = Some(at);
        Some(flaws)
    }

    /// Finds the rollover count that the CRCs were made with, and reports what is wrong.
    fn check_crcs(
        &mut self,
        at: At,
        bytes: &[u8],
        data: &DataMessage<'_>,
        findings: &mut Findings<Party>,
    ) -> (Flaws, u16) {
        let (time, last) =
            self.stamped.map_or((self.opened.time, self.parameters.initial), |it| (it.time, it.at));
        let counted = last.followed_by(data.stamp).rollover;
        // The capture's clock bridges reordering, and gaps of more than one wrap.
        let expected =
            (i64::from(last.rollover) << 16 | i64::from(last.stamp)) + ticks(at.time.since(time));
        let timed = ((expected - i64::from(data.stamp) + 0x8000) >> 16) as u16;
        let right = match self.stamped {
            None if data.stamp == 0 && !data.run => [0; 3],
            None if data.stamp == 0 => [0, counted, last.rollover],
            None => [counted, timed, last.rollover],
            Some(_) => [counted, timed, timed],
        };
        let fits = |&rollover: &u16| {
            Some((self.codecs[0].flaws(bytes, rollover), rollover))
                .filter(|(flaws, _)| !flaws.has_wrong_crc())
        };
        let wrong = [counted.wrapping_sub(1), counted.wrapping_add(1), last.rollover, 0];
        let found = right.iter().find_map(fits);
        if let Some(found) = found.filter(|(flaws, _)| flaws.is_empty()) {
            return found;
        }
        let flaws = found.map_or_else(|| self.codecs[0].flaws(bytes, right[0]), |(flaws, _)| flaws);
        let violation = match wrong.iter().find_map(fits).filter(|_| found.is_none()) {
            Some((_, used)) => {
                // One wrong count is one finding, so the checker goes on from the producer's count.
                if data.stamp != 0 {
                    self.stamped = Some(Stamped {
                        time: at.time,
                        at: ExtendedStamp { stamp: data.stamp, rollover: used },
                        lag: 0,
                    });
                }
                Violation::new("CIPS-13", at.frame, "made its CRCs with the wrong rollover count")
                    .wanted(
                        format_args!("rollover count {}", right[0]),
                        format_args!("rollover count {used}"),
                    )
            }
            None => {
                let requirement = if flaws.has_wrong_crc() { "CIPS-10" } else { "CIPS-11" };
                let redundancy = [Flaw::Complement, Flaw::RunCopy, Flaw::SpareCopy]
                    .iter()
                    .any(|&flaw| flaws.has(flaw));
                let violation =
                    Violation::new(requirement, at.frame, format!("sent data with {flaws}"));
                violation
                    .also(redundancy.then_some("CIPS-11"))
                    .wanted("a valid data message", flaws)
            }
        };
        findings.report(self.producer, violation);
        (flaws, right[0])
    }

    fn must_close(
        &mut self,
        since: At,
        requirement: &'static str,
        assumption: Option<&'static str>,
        cause: impl FnOnce() -> String,
    ) {
        if self
            .must_close
            .as_ref()
            .is_none_or(|earlier| earlier.assumption.is_some() && assumption.is_none())
        {
            self.must_close = Some(MustClose { since, requirement, cause: cause(), assumption });
        }
    }

    fn note_fault(&mut self, at: At) {
        self.faults_in_a_row += 1;
        let (count, limit) = (self.faults_in_a_row, u32::from(self.parameters.segment.max_faults));
        if !self.parameters.is_extended() {
            self.must_close(at, "CIPS-26", Some("fault-count"), || "a faulty message".into());
        } else if count >= limit {
            let assumption = (count < limit + 2).then_some("fault-count");
            self.must_close(at, "CIPS-25", assumption, || {
                format!("{count} faulty messages with a Max_Fault_Number of {limit}")
            });
        }
    }

    fn follow_stamp(&mut self, at: At, stamp: ExtendedStamp) -> Stamped {
        let lag = self.stamped.map_or(0, |last| {
            let elapsed = ticks(at.time.since(Time(0))) - ticks(last.time.since(Time(0)));
            let behind =
                (elapsed as u16).wrapping_sub(stamp.stamp.wrapping_sub(last.at.stamp)) as i16;
            let drift = ticks(at.time.since(Time(0))) / TICKS_PER_DRIFT
                - ticks(last.time.since(Time(0))) / TICKS_PER_DRIFT;
            (last.lag + i64::from(behind) - drift).max(0)
        });
        *self.stamped.insert(Stamped { time: at.time, at: stamp, lag })
    }

    fn time_coordination(
        &mut self,
        message: &Message<'_>,
        findings: &mut Findings<Party>,
    ) -> Option<Flaws> {
        let (at, Coordination { ping, time }) = (message.at, Coordination::parse(message.bytes)?);
        let flaws = self.codecs[1].flaws(message.bytes, 0);
        if !flaws.is_empty() {
            let violation = Violation::new(
                "CIPS-12",
                at.frame,
                format!("sent a time coordination with {flaws}"),
            );
            let violation = violation.wanted("a valid time coordination", flaws);
            findings.report(
                self.consumer,
                if flaws.has_wrong_crc() {
                    violation
                } else {
                    violation.assuming("coordination-bits")
                },
            );
        }
        if flaws.has_wrong_crc() || self.parameters.multicast {
            return Some(flaws);
        }
        let pinged = self.pings[usize::from(ping)];
        let is_very_first =
            message.sequence == 0 || message.sequence == 1 && self.unanswered_pings <= 1;
        if self.coordination.is_none() && is_very_first {
            self.report_early_start(false, findings);
        }
        self.early_start = None;
        let missed = std::mem::take(&mut self.unanswered_pings)
            .saturating_sub(1 + u32::from(self.ping != Some(ping)));
        if missed > message.skipped && self.coordination.is_some() {
            let violation = Violation::new("CIPS-15", at.frame, "left a ping unanswered")
                .wanted("an answer to each", format_args!("{missed} without one"));
            findings.report(self.consumer, violation.timing(Duration::ZERO).assuming("ping"));
        }
        self.coordination = Some((at, time));
        if let Some(reason) = self.must_close.take_if(|reason| pinged.time >= reason.since.time)
            && self.first_time(reason.assumption.unwrap_or(reason.requirement))
        {
            let violation = Violation::new(
                reason.requirement,
                at.frame,
                format!("stayed open after {}", reason.cause),
            );
            let violation = violation
                .wanted("no answer to a later ping", "a time coordination")
                .related(reason.since.frame)
                .related(pinged.frame);
            findings.report(
                self.consumer,
                reason
                    .assumption
                    .into_iter()
                    .fold(violation.timing(Duration::ZERO), Violation::assuming),
            );
        }
        Some(flaws)
    }

    pub fn finish(&mut self, findings: &mut Findings<Party>) {
        self.report_early_start(false, findings);
    }
}
