//! One test, from its first attempt to its result.

use std::time::Duration;

use super::evidence::Evidence;
use super::script::Log;
use super::stop::Proof;
use crate::engine::outcome::attempts::{Attempts, Conclusion};
use crate::engine::outcome::{Failure, Mark, Measurement, TestResult, Verdict};
use crate::engine::suite::{Planned, Protocol};
use crate::engine::time::{Human, Time};

pub struct TestRun<'a, P: Protocol> {
    pub test: &'a Planned<'a, P>,
    pub attempts: Attempts,
    pub log: Log,
    pub conclusion: Option<Conclusion>,
    /// A violation that the packets of some attempt prove. No later attempt undoes it.
    pub proven: Option<Failure>,
    /// What the last suspicion rested on.
    pub proof: Proof,
    pub is_suspected: bool,
    /// The device was reset for one of its attempts.
    pub was_reset: bool,
    /// What an earlier test had left in the device when the last attempt began.
    pub inherited: Option<String>,
}

impl<'a, P: Protocol> TestRun<'a, P> {
    pub fn new(test: &'a Planned<'a, P>) -> Self {
        TestRun {
            test,
            attempts: Attempts::default(),
            log: Log::default(),
            conclusion: None,
            proven: None,
            proof: Proof::Recorded,
            is_suspected: false,
            was_reset: false,
            inherited: None,
        }
    }

    /// The failure that the test would end with.
    pub fn failing(&self) -> Option<&Failure> {
        self.conclusion.as_ref().and_then(|it| it.failure.as_ref()).or(self.proven.as_ref())
    }

    /// A fault may depend on what came before, which a reset would wipe out.
    pub fn must_not_reset(&self) -> bool {
        self.is_suspected && !self.was_reset
    }

    /// Keeps every attempt's hook calls, and the rest from the last.
    pub fn absorb(&mut self, log: Log) {
        self.log.hooks.extend(log.hooks);
        (self.log.measurements, self.log.notes) = (log.measurements, log.notes);
        self.log.of_harness = log.of_harness;
    }

    /// The message of a pass: its measurements and notes.
    pub fn summary(&self) -> String {
        let shown = |m: &Measurement| match m.uncertainty {
            Duration::ZERO => format!("{} {}", m.name.replace('_', " "), Human(m.value)),
            spread => format!("{} {} \u{b1} {}", m.name, Human(m.value), Human(spread)),
        };
        let parts: Vec<String> =
            self.log.measurements.iter().map(shown).chain(self.log.notes.iter().cloned()).collect();
        if parts.is_empty() { "as expected".into() } else { parts.join("; ") }
    }

    /// Marks the evidence in the capture, and numbers it as Wireshark does.
    pub fn into_result(
        self,
        evidence: &mut Evidence,
        during: (Time, Time),
        shared: bool,
    ) -> TestResult {
        let conclusion = self.conclusion.unwrap_or_else(|| self.attempts.undecided());
        let Conclusion { verdict, message, mut failure } = match &self.proven {
            Some(proven) if conclusion.verdict != Verdict::Fail => Conclusion::fail(proven),
            _ => conclusion,
        };
        let mut result = TestResult::new(self.test.info.clone(), verdict, message);
        result.notes = self.log.notes;
        result.notes.extend(self.attempts.notes(|packet| evidence.frame_number(packet)));
        if let Some(failure) = &mut failure {
            let label = if shared { format!("{}: ", result.info.id) } else { String::new() };
            if let Some((offending, earlier)) = failure.frames.split_last() {
                evidence.mark(*offending, Mark::Offending(format!("{label}{}", result.message)));
                for packet in earlier {
                    evidence.mark(
                        *packet,
                        Mark::Note(format!(
                            "{label}leads to the failure of {}",
                            failure.requirement
                        )),
                    );
                }
                if evidence.frame_number(*offending).is_none() {
                    result
                        .notes
                        .push("the offending packet is in an earlier part of the capture".into());
                }
            }
            failure.frames =
                failure.frames.iter().filter_map(|packet| evidence.frame_number(*packet)).collect();
            if !result.info.requirements.contains(&failure.requirement) {
                result.info.requirements.push(failure.requirement.clone());
            }
        }
        TestResult {
            failure,
            started: during.0,
            duration: during.1.since(during.0),
            attempts: self.attempts.count(),
            measurements: [self.log.measurements, self.log.of_harness].concat(),
            hooks: self.log.hooks,
            ..result
        }
    }
}
