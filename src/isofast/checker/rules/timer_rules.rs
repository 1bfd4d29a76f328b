//! The WDT and TMO rules: a side must close when its timer expires, and not before.

use std::time::Duration;

use super::context::{ConnectionConfig, Context};
use super::inbound::{ExpectedFrame, PIECE};
use super::side_state::SideState;
use super::timer::Timer;
use crate::engine::time::Human;
use crate::isofast::checker::clock::{JITTER, Stamp};
use crate::isofast::checker::finding::{RestingOn, Violation};
use crate::isofast::checker::frames::ParsedFrame;
use crate::isofast::wire::{Assumption, Purpose, Role};

/// Ignoring a frame counts once other connections show this many times that the side received it.
const MIN_TIMES_IGNORED: u32 = 3;
/// A side never closed if it ignores an opening, or fails to start one, for this long.
const STILL_OPEN_AFTER: Duration = Duration::from_secs(1);

impl SideState {
    /// How long before `at` the side should have shown that its timer expired. `None` unless that
    /// is certain.
    #[inline]
    fn lateness(&self, at: Stamp, config: &ConnectionConfig) -> Option<Duration> {
        let (timer, tolerances) = (self.timer.running?, config.tolerances);
        let period = tolerances.side_periods[self.side as usize];
        let unseen_for = self.timer.latest_start.map_or(Duration::ZERO, |latest| {
            self.first_sent
                .at_least_after(latest)
                .saturating_sub(tolerances.cycle + tolerances.period)
        });
        let elapsed =
            (at.at_least_after(self.first_sent) + unseen_for).checked_sub(timer.longest())?;
        let allowance = tolerances.cycle + period + JITTER;
        let late = elapsed.checked_sub(allowance)?;
        if self.side == Role::Master || matches!(timer, Timer::ActiveWdt(_)) {
            return Some(late);
        }
        // A slave starts again on any OPEN_FIRST, and its frame need not change when it does.
        if self.inbound.has_new(ExpectedFrame::OPENING) {
            return None;
        }
        match self.inbound.all().rfind(|entry| self.inbound.meets(entry, ExpectedFrame::OPENING)) {
            Some(entry) => {
                let limit = timer.longest() + allowance + tolerances.lag;
                Some(at.at_least_after(entry.last).checked_sub(limit)?.min(late))
            }
            None => Some(late),
        }
    }

    /// Notes the first message that repeats a frame after the timer must have expired.
    #[inline]
    pub(super) fn note_if_overdue(&mut self, context: &Context<'_>) {
        // After a stall, a side may get one message out before it looks at its timers.
        if self.timer.overdue.is_none()
            && !self.paused
            && self.lateness(context.now, context.config).is_some()
        {
            self.timer.overdue = Some(context.now);
        }
    }

    /// Counts a repeat if an answer on another connection shows that the side received the due
    /// frame.
    #[inline]
    pub(super) fn note_if_ignoring(&mut self, due: ExpectedFrame, context: &Context<'_>) {
        if let Some((sent, answered)) = context.neighbours.last_answered
            && sent.order > self.timer.times_ignored.1.max(self.first_sent.order)
            && let Some(entry) = self.inbound.current()
            && entry.first.order <= sent.order
            && self.inbound.meets(entry, due)
            && self.timer.time_left(answered, context.config).is_some()
        {
            self.timer.times_ignored = (self.timer.times_ignored.0 + 1, answered.order);
        }
    }

    /// Reports a side that accepted the inbound frame at `index` after its timer should have
    /// expired.
    #[inline]
    pub(super) fn check_late_acceptance(&mut self, index: usize, context: &mut Context<'_>) {
        let config = context.config;
        let Some(entry) = self.inbound.all().nth(index) else { return };
        if let (Some(earliest), Some(timer)) = (entry.earliest, self.timer.running)
            && let Some(late) = self.lateness(earliest, config)
            && let Some(late) = late.checked_sub(config.tolerances.unseen_original)
        {
            let ((name, too_late, _), waited) =
                (timer.requirements(), earliest.at_least_after(self.first_sent));
            let action = format!("accepted a frame after {} without a valid one", Human(waited));
            let violation = (context.violation(too_late, action))
                .wanted(format!("closed after {name}, {}", Human(timer.longest())), "still open")
                .also("FAULT-5")
                .also(self.kept_alive_by_invalid_frames(timer, earliest))
                .related(self.first_sent.packet)
                .related(entry.first.packet);
            context.report(violation.resting_on(self.timer.assumption()).timing(late));
        }
    }

    /// Returns WDT-3 if repeats or bad frames came recently enough to explain a watchdog that still
    /// runs at `at`.
    fn kept_alive_by_invalid_frames(&self, timer: Timer, at: Stamp) -> Option<&'static str> {
        let explains = self.inbound.all().any(|entry| {
            entry.parsed != ParsedFrame::Idle
                && entry.first.order < at.order
                && at.time.since(entry.last.time) < timer.longest()
        });
        (explains && matches!(timer, Timer::ActiveWdt(_))).then_some("WDT-3")
    }

    /// The violation for a side that repeated its frame past the expiry of its timer.
    fn stayed_open(&self, config: &ConnectionConfig) -> Option<Violation> {
        let (timer, overdue) = self.timer.running.zip(self.timer.overdue)?;
        let late = self.lateness(self.last_sent, config)?;
        let ((name, too_late, _), open) = (
            timer.requirements(),
            self.last_sent.at_least_after(self.timer.latest_start.unwrap_or(self.first_sent)),
        );
        let action = format!("stayed open for {} without a valid frame", Human(open));
        let violation = Violation::new(too_late, overdue.packet, action)
            .wanted(format!("closed after {name}, {}", Human(timer.longest())), Human(open))
            .also(self.kept_alive_by_invalid_frames(timer, self.last_sent))
            .related(self.first_sent.packet);
        Some(
            violation
                .related(self.last_sent.packet)
                .resting_on(self.timer.assumption())
                .timing(late),
        )
    }

    /// Decides, when the side sends IDLE, whether it closed too late, too early or while ignoring a
    /// valid frame. It was waiting for `due`. `may_close` says that its role allowed it to close at
    /// once.
    pub(super) fn check_closing(
        &mut self,
        due: Option<ExpectedFrame>,
        may_close: bool,
        context: &mut Context<'_>,
    ) {
        let config = context.config;
        let Some(timer) = self.timer.running.filter(|_| !self.paused) else { return };
        if let Some(violation) = self.stayed_open(config) {
            return context.report(violation);
        }
        let holds_despite_gaps =
            !config.own_recording && !self.may_close_on_a_conforming_frame(due);
        let may_have_reason =
            self.inbound.justifies_closing(due) || self.inbound.has_gap() && !holds_despite_gaps;
        if self.may_have_advanced || may_close || may_have_reason {
            return;
        }
        let ((name, _, too_early), Some(earliest_start)) =
            (timer.requirements(), self.timer.earliest_start)
        else {
            return;
        };
        let after_idle = self.inbound.idled_since_accepted().then_some(Assumption::IdleIgnored);
        if let Some(left) = self.timer.time_left(context.now, config) {
            // Only CLOSE tells a master that its application closed from one whose timer is early.
            let may_be_on_purpose =
                self.side == Role::Master && !config.own_recording && left > timer.shortest() / 2;
            let open = Human(context.now.time.since(earliest_start.time));
            let violation = (context
                .violation(too_early, format!("closed {open} after a valid frame")))
            .wanted(format!("open for {name}, {}", Human(timer.shortest())), open)
            .also(
                self.inbound
                    .find(ExpectedFrame::any(PIECE))
                    .filter(|it| !it.accepted && self.side == Role::Master)
                    .and(Some("RESULT-AF")),
            )
            .resting_on(after_idle)
            .resting_on(self.timer.assumption())
            .resting_on(may_be_on_purpose.then_some(Assumption::CloseFrame))
            .related(earliest_start.packet);
            match holds_despite_gaps {
                true => self.defer_despite_gaps(violation.timing(left), context),
                false => {
                    let yet_to_come = due.filter(|due| self.inbound.find(*due).is_none());
                    self.defer(violation.timing(left), yet_to_come, context);
                }
            }
        } else if let Some(entry) = due.and_then(|due| self.inbound.find(due))
            && self.timer.times_ignored.0 >= MIN_TIMES_IGNORED
        {
            let action = "ignored a valid frame and closed, while it answered on other connections";
            let violation = (context.violation(too_early, action).also("SEQ-1"))
                .wanted(format!("an answer to frame {}", entry.first.packet), "IDLE")
                .related(entry.first.packet);
            context.report(violation.resting_on(after_idle).timing(Duration::ZERO));
        } else {
            context.neighbours.idles_on_expiry = true;
        }
    }

    /// Whether the side may have accepted `due`, which ends the opening, and ActiveWDT then expired
    /// before its next message.
    pub(super) fn may_have_expired_in_data(
        &self,
        due: ExpectedFrame,
        context: &Context<'_>,
    ) -> bool {
        self.inbound.find(due).is_some_and(|entry| {
            let allowance = self.timer.early_allowance(context.config);
            let elapsed = entry.earliest.and_then(|earliest| context.now.at_most_after(earliest));
            elapsed
                .zip(self.timeouts)
                .is_none_or(|(time, timeouts)| time + allowance >= timeouts.active_wdt)
        })
    }

    /// Whether a conforming frame can make the side close. A master closes on a refusal, or on a
    /// frame left over from before its OPEN_FIRST.
    fn may_close_on_a_conforming_frame(&self, due: Option<ExpectedFrame>) -> bool {
        let partner_idles = self.inbound.current().is_some_and(|it| it.parsed == ParsedFrame::Idle);
        due.is_some_and(|due| match due.purposes {
            _ if self.side == Role::Slave => false,
            [Purpose::Piece] => true,
            [Purpose::Acknowledgement] => due.number == Some(0) && !partner_idles,
            _ => false,
        })
    }

    /// Checks the timer of a side that goes from its last frame to a new opening, with no IDLE in
    /// between.
    pub(super) fn check_closing_without_idle(&mut self, context: &mut Context<'_>) {
        self.check_overdue_repeats(false, context);
    }

    /// Decides whether repeats after the expiry are a finding. A closed side may repeat its last
    /// frame, so they are one only with other evidence that the side stayed open.
    fn check_overdue_repeats(&mut self, behaves_as_open: bool, context: &mut Context<'_>) {
        let Some(violation) = self.stayed_open(context.config) else { return };
        if (behaves_as_open || context.neighbours.idles_on_expiry) && !context.config.own_recording
        {
            context.report(violation);
        } else if self.first_unproven_expiry.is_none() {
            self.first_unproven_expiry = self.timer.overdue.map(|overdue| overdue.packet);
        }
    }

    /// Decides whether a side that still repeats an overdue frame at the end of the recording never
    /// closed. A closed slave would answer a new opening, and a closed master would start one.
    pub(super) fn check_never_closed(&mut self, context: &mut Context<'_>) {
        let (config, Some(overdue)) = (context.config, self.timer.overdue) else { return };
        let behaves_as_open = match self.side {
            Role::Slave => self.inbound.all().any(|entry| {
                let from = if entry.first.order > overdue.order { entry.first } else { overdue };
                self.inbound.meets(entry, ExpectedFrame::OPENING)
                    && entry.last.at_least_after(from).min(self.last_sent.at_least_after(from))
                        > STILL_OPEN_AFTER
            }),
            Role::Master => self.timeouts.is_some_and(|timeouts| {
                let patience = config.bench.device.reopen_patience.unwrap_or(STILL_OPEN_AFTER);
                // A master that has accepted nothing may be in its next attempt, with the same
                // OPEN_FIRST.
                self.inbound.all().any(|entry| entry.accepted)
                    && self.last_sent.at_least_after(overdue) > timeouts.reopen_wait() + patience
            }),
        };
        self.check_overdue_repeats(behaves_as_open, context);
    }
}
