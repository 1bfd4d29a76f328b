//! When a producer's messages come, and how old their data is.

use std::time::Duration;

use super::{Message, SafetyChecker, Stamped};
use crate::cip_safety::checker::report::{At, Party};
use crate::cip_safety::wire::{DataMessage, TICK, ticks};
use crate::engine::finding::{Findings, Violation};
use crate::engine::time::Human;

impl SafetyChecker {
    pub(super) fn check_start(
        &mut self,
        message: &Message<'_>,
        data: &DataMessage<'_>,
        findings: &mut Findings<Party>,
    ) {
        if self.coordination.is_none() && (data.run || data.stamp != 0) && self.first_time("start")
        {
            self.early_start = Some(message.at);
            // Nothing can have been answered before the first message.
            if self.last_valid.is_none() && message.sequence <= 1 {
                self.report_early_start(true, findings);
            }
        }
    }

    pub(super) fn report_early_start(&mut self, is_proven: bool, findings: &mut Findings<Party>) {
        if let Some(at) = self.early_start.take() {
            let violation =
                Violation::new("CIPS-14", at.frame, "left idle before its first time coordination");
            let violation = violation.wanted("idle with a time stamp of 0", "run or a time stamp");
            findings.report(
                self.producer,
                if is_proven { violation } else { violation.timing(Duration::ZERO) },
            );
        }
    }

    pub(super) fn check_gap(&mut self, message: &Message<'_>, findings: &mut Findings<Party>) {
        let Some(before) = self.last_valid else { return };
        let (at, expectation) = (message.at, self.parameters.time_expectation());
        let gap = at.time.since(before.time);
        if gap > expectation + self.allowance {
            let assumption = message.in_hole.then_some("complete-capture");
            self.must_close(at, "CIPS-22", assumption, || {
                format!(
                    "{} without valid data, where it expects {}",
                    Human(gap),
                    Human(expectation)
                )
            });
            if message.skipped == 0 && self.first_time("gap") {
                let violation = Violation::new(
                    "CIPS-22",
                    at.frame,
                    "sent no valid data for longer than the time expectation",
                );
                let violation = violation.wanted(
                    format_args!("data every {}", Human(self.parameters.epi)),
                    format_args!("a gap of {}", Human(gap)),
                );
                findings.report(
                    self.producer,
                    violation
                        .related(before.frame)
                        .timing(gap - expectation)
                        .assuming("production-rate"),
                );
            }
        }
        let (coordinated, _) = self.coordination.unwrap_or((self.opened, 0));
        let (waited, timeout) =
            (at.time.since(coordinated.time), self.parameters.coordination_timeout());
        if waited > timeout + self.parameters.ping_interval()
            && message.skipped == 0
            && self.unanswered_pings > 2
            && self.first_time("coordination")
        {
            let violation = Violation::new(
                "CIPS-28",
                at.frame,
                "went on producing without a time coordination",
            );
            let violation = violation.wanted(
                format_args!("an end after {}", Human(timeout)),
                format_args!("data after {}", Human(waited)),
            );
            findings.report(
                self.producer,
                violation
                    .related(coordinated.frame)
                    .timing(waited - timeout)
                    .assuming("coordination-timeout"),
            );
        }
    }

    pub(super) fn check_ping(
        &mut self,
        message: &Message<'_>,
        ping: u8,
        findings: &mut Findings<Party>,
    ) {
        let (at, interval) = (message.at, self.parameters.ping_interval());
        let before = self.ping.replace(ping);
        if before != Some(ping) || message.skipped > 0 && message.in_hole {
            self.pings[usize::from(ping)] = at;
            self.unanswered_pings += u32::from(before != Some(ping));
        }
        let age = at.time.since(self.pings[usize::from(ping)].time);
        let actual = match before {
            Some(before) if ping != before && ping != (before + 1) % 4 && message.skipped == 0 => {
                format!("a step from {before} to {ping}")
            }
            _ if age > 2 * interval + self.allowance
                && self.coordination.is_some()
                && self.first_time("ping") =>
            {
                format!("no step for {}", Human(age))
            }
            _ => return,
        };
        let violation =
            Violation::new("CIPS-15", at.frame, "did not advance its ping count in step");
        findings.report(
            self.producer,
            violation
                .wanted(format_args!("one step every {}", Human(interval)), actual)
                .timing(Duration::ZERO)
                .assuming("ping"),
        );
    }

    /// The data's age is known in two ways: against the freshest data so far, which needs no
    /// assumption, and against the consumer's clock.
    pub(super) fn check_age(&mut self, at: At, stamped: Stamped, findings: &mut Findings<Party>) {
        let Some((coordinated, clock)) = self.coordination else { return };
        let (expectation, allowance) =
            (ticks(self.parameters.time_expectation()), ticks(self.allowance));
        let now = clock.wrapping_add(ticks(at.time.since(coordinated.time)) as u16);
        let age = now.wrapping_sub(stamped.at.stamp).wrapping_add(allowance as u16);
        let age = i64::from(age) - allowance;
        let in_time = |ticks: i64| TICK * ticks.max(0) as u32;
        self.greatest_age = self.greatest_age.max(Some(in_time(age)));
        if age <= expectation + allowance {
            self.stamped = Some(Stamped { lag: stamped.lag.min(age.max(0)), ..stamped });
        } else if stamped.lag > expectation + allowance {
            self.must_close(at, "CIPS-23", None, || {
                format!(
                    "data that was {} old, where it expects {}",
                    Human(in_time(stamped.lag)),
                    Human(in_time(expectation))
                )
            });
        } else {
            let cause = || format!("data that was {} old by its own clock", Human(in_time(age)));
            self.must_close(at, "CIPS-23", Some("consumer-time"), cause);
            if self.first_time("age") {
                let violation = Violation::new(
                    "CIPS-23",
                    at.frame,
                    "stamped its data far from the consumer's time",
                );
                let violation = violation.wanted(
                    format_args!("an age of at most {}", Human(in_time(expectation))),
                    Human(in_time(age)),
                );
                findings.report(
                    self.producer,
                    violation
                        .related(coordinated.frame)
                        .timing(in_time(age - expectation))
                        .assuming("consumer-time"),
                );
            }
        }
    }
}
