//! The data phase, which is the same for both sides: one new frame for each frame accepted.

use super::context::Context;
use super::diagnosis;
use super::inbound::{DATA, ExpectedFrame};
use super::side_state::{SentFrame, SideState};
use super::timer::Timer;
use crate::isofast::checker::frames::ParsedFrame;
use crate::isofast::wire::{FrameType, Purpose};

/// A guessed number is relied on once it has explained this many steps in a row.
const CONFIRMATIONS: u32 = 3;
/// This many frames in a row with unrelated numbers are corrupt, wherever the recording began.
const UNRELATED_FRAMES: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub struct DataPhase {
    /// The number of the side's current frame.
    pub own: u32,
    /// False if `own` was recovered from a frame that may be corrupt.
    own_is_sure: bool,
    unrelated: u32,
    /// The number of the last frame that the side accepted.
    pub accepted: Option<u32>,
    /// True if `accepted` was counted from the opening, and not guessed from the inbound frames.
    pub counted: bool,
    confirmations: u32,
    nothing_new_before: bool,
}

impl DataPhase {
    /// Starts after an opening. `next_accepted` is the first number that the side chose for its
    /// partner.
    pub fn opened(own: u32, own_is_sure: bool, next_accepted: Option<u32>) -> DataPhase {
        DataPhase {
            own,
            own_is_sure,
            unrelated: 0,
            accepted: next_accepted.map(|number| number.wrapping_sub(1)),
            counted: next_accepted.is_some(),
            confirmations: 0,
            nothing_new_before: false,
        }
    }

    /// Starts in the middle of a connection, where the numbers must be guessed.
    pub fn joined(
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) -> DataPhase {
        state.forget_timers(context.config);
        start_watchdog(state);
        let mut data_phase =
            DataPhase::opened(sent.number, state.own.crc_proves && state.own.exact, None);
        data_phase.guess(state);
        data_phase
    }

    #[inline]
    pub fn due(&self) -> Option<ExpectedFrame> {
        Some(ExpectedFrame::numbered(DATA, self.accepted?.wrapping_add(1)))
    }

    fn is_reliable(&self) -> bool {
        self.counted || self.confirmations >= CONFIRMATIONS
    }

    #[inline]
    pub fn repeats(&self, state: &mut SideState, context: &Context<'_>) {
        state.confirm_unchanged();
        if let Some(due) = self.due().filter(|_| self.is_reliable()) {
            state.note_if_ignoring(due, context);
        }
    }

    /// Checks a new DATA frame: it must have the next number, and the partner's next frame must
    /// explain it.
    #[inline]
    pub fn advance(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let next = self.own.wrapping_add(1);
        if !state.is_numbered(sent, next) {
            return self.out_of_sequence(sent, state, context);
        }
        (self.own, self.unrelated) = (next, 0);
        self.own_is_sure |= state.own.exact;
        let due = self.due();
        self.accepted = self.accepted.map(|number| number.wrapping_add(1));
        let may_explain = |due| self.is_reliable() || state.inbound.position(due).is_some();
        if due.is_some_and(may_explain) && due.is_some_and(|due| state.explain(due, context)) {
            self.confirmations = self.confirmations.saturating_add(1);
            self.nothing_new_before = false;
            if !self.counted {
                state.timer.start_is_guessed = true;
                state.timer.earliest_start =
                    state.timer.earliest_start.filter(|_| self.is_reliable());
            }
        } else {
            self.unexplained(due, sent, state, context);
        }
        start_watchdog(state);
    }

    /// Handles a new DATA frame that no inbound frame explains. It is a violation only if the
    /// expected number is certain.
    #[cold]
    fn unexplained(
        &mut self,
        due: Option<ExpectedFrame>,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let nothing_new = state.inbound.last_new().is_none() && !state.inbound.has_gap();
        // A guess can be one ahead, so one step without any frame proves nothing.
        let certain = match nothing_new {
            true => self.counted || self.nothing_new_before,
            false => self.is_reliable() && (self.counted || state.inbound.reader.exact),
        };
        if certain {
            let due = due.unwrap_or(ExpectedFrame::any(DATA));
            state.defer_unexplained(due, sent, context);
        }
        self.nothing_new_before = nothing_new;
        self.guess(state);
    }

    /// Assumes that the side accepted the newest inbound frame.
    fn guess(&mut self, state: &mut SideState) {
        (self.counted, self.confirmations) = (false, 0);
        let newest = (state.inbound.all().rposition(|entry| entry.is_new() && !entry.unusable))
            .or_else(|| state.inbound.all().rposition(|entry| entry.is_new()));
        if let Some(ParsedFrame::Valid { kind, number }) =
            newest.map(|index| state.inbound.accept(index).parsed)
            && kind == FrameType::of(state.side.other(), Purpose::Data)
        {
            self.accepted = Some(number);
        }
        state.timer.started_after(None);
    }

    /// Decides whether a DATA frame with an unexpected number follows several accepted frames,
    /// follows a capture gap, or is misnumbered.
    #[cold]
    fn out_of_sequence(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let next = self.own.wrapping_add(1);
        if let Some(extra) = state.steps_beyond(sent, next) {
            // The side may have accepted several frames between two recorded messages.
            let run = (self.accepted.map(|accepted| accepted.wrapping_add(1)))
                .and_then(|first| state.inbound.run(DATA, first, extra + 1));
            if let Some(index) = run {
                state.accept(index, context);
                state.timer.start_is_guessed = !self.counted;
                self.own = next.wrapping_add(extra);
                self.accepted = self.accepted.map(|accepted| accepted.wrapping_add(extra + 1));
                return start_watchdog(state);
            }
            let available = state.inbound.all().filter(|entry| entry.is_new()).count();
            if state.inbound.has_gap() || !self.counted && available > extra as usize {
                *self = DataPhase::joined(sent, state, context);
                return;
            }
            if state.may_have_advanced
                && self.counted
                && self.own_is_sure
                && available <= extra as usize
            {
                let action =
                    format!("moved on by {} frames, when it had been sent {available}", extra + 1);
                let violation = context
                    .violation("SEQ-1", action)
                    .wanted("one new frame for each one taken", extra + 1)
                    .related(state.first_sent.packet);
                let repeated = state.inbound.current().filter(|it| it.last.order > it.first.order);
                let last_due = self
                    .accepted
                    .map(|it| ExpectedFrame::numbered(DATA, it.wrapping_add(extra + 1)));
                state.defer(violation.also(repeated.map(|_| "FAULT-2")), last_due, context);
            }
        }
        let unrelated = self.unrelated + u32::from(!state.may_have_advanced && state.own.exact);
        if self.own_is_sure && !state.may_have_advanced || unrelated >= UNRELATED_FRAMES {
            let violation = diagnosis::misnumbered(state, sent, next, context);
            state.report_invalid(violation, context);
        } else {
            *self = DataPhase { unrelated, ..DataPhase::joined(sent, state, context) };
        }
    }

    /// Checks the number of a CLOSE or CLOSE_ACK. Returns how many unrecorded frames came before
    /// it, if the number is possible.
    pub fn closes_after(
        &self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) -> Option<u32> {
        let next = self.own.wrapping_add(1);
        let available = state.inbound.all().filter(|entry| entry.is_new()).count() as u32;
        let extra = state.steps_beyond(sent, next);
        let extra = extra.filter(|&extra| {
            extra < available.max(1) + u32::from(!self.counted) || state.inbound.has_gap()
        });
        if extra.is_none() && self.own_is_sure && !state.may_have_advanced {
            context.report(diagnosis::misnumbered(state, sent, next, context));
        }
        extra
    }
}

#[inline]
pub fn start_watchdog(state: &mut SideState) {
    state.timer.running = state.timeouts.map(|timeouts| Timer::ActiveWdt(timeouts.active_wdt));
    state.timer.awaits_first_data = false;
}
