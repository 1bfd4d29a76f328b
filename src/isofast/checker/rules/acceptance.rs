//! Finds the inbound frame that a side must have accepted before it sent a new frame.

use super::context::Context;
use super::diagnosis;
use super::inbound::ExpectedFrame;
use super::side_state::{Confidence, PendingViolation, SentFrame, SideState};

impl SideState {
    /// Explains the side's new frame by an inbound frame that matches `expected`, or by a capture
    /// gap. Returns false if neither does.
    #[inline]
    pub fn explain(&mut self, expected: ExpectedFrame, context: &mut Context<'_>) -> bool {
        if let Some(index) = self.inbound.position(expected) {
            self.check_late_acceptance(index, context);
            self.accept(index, context);
        } else if let Some(gap) = self.inbound.gap {
            self.timer.started_after(gap.from);
        } else {
            return false;
        }
        true
    }

    /// Notes that the side accepted the inbound frame at `index`, which restarts its timer.
    #[inline]
    pub fn accept(&mut self, index: usize, context: &mut Context<'_>) {
        let superseded = index + 1 < self.inbound.all().len() && !self.inbound.has_gap();
        let entry = self.inbound.accept(index);
        self.timer.started_after(entry.earliest);
        // The recording lacks the side's first answers, but the partner had already moved on, so
        // the side accepted the frame no later than its last copy.
        if self.may_have_advanced && superseded && !context.config.own_recording {
            self.timer.started_before(entry.last);
        }
        if let Some(earliest) = entry.earliest {
            context.neighbours.last_answered = Some((earliest, context.now));
        }
    }

    /// Explains the side's new frame, or defers a violation.
    pub fn require(
        &mut self,
        expected: ExpectedFrame,
        sent: SentFrame<'_>,
        context: &mut Context<'_>,
    ) {
        if !self.explain(expected, context) {
            self.defer_unexplained(expected, sent, context);
        }
    }

    pub fn defer_unexplained(
        &mut self,
        expected: ExpectedFrame,
        sent: SentFrame<'_>,
        context: &mut Context<'_>,
    ) {
        let violation = diagnosis::unexplained(&self.inbound, expected, sent, context);
        let confidence = self.inbound.last_new().map_or(Confidence::Low, |_| Confidence::Medium);
        self.report_or_defer(
            PendingViolation {
                violation,
                at: context.now,
                explained_by: Some(expected),
                confidence,
            },
            context,
        );
    }
}
