//! The state that the checker keeps for a side of either role: its current frame, its inbound
//! frames, its timer, and violations that are not yet certain.

use std::time::Duration;

use super::context::{ConnectionConfig, Context};
use super::inbound::{ExpectedFrame, InboundLog};
use super::timer::{Timeouts, TimerState};
use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::finding::Violation;
use crate::isofast::checker::frames::FrameReader;
use crate::isofast::wire::{FrameType, Role};

const MAX_PENDING: usize = 8;
/// How long a network may hold a packet back.
const MAX_NETWORK_DELAY: Duration = Duration::from_millis(150);

/// A valid frame, of a type that its sender may send.
#[derive(Clone, Copy, Debug)]
pub struct SentFrame<'a> {
    pub bytes: &'a [u8],
    pub kind: FrameType,
    pub number: u32,
}

/// How much missing evidence a pending violation survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confidence {
    /// The violation is reported only if the partner's next messages follow without a gap.
    Low,
    /// It is also reported at the end of the recording, because the side was sent a bad frame.
    Medium,
    /// It is also reported after a gap, because only a bad frame in that gap could justify the
    /// side.
    High,
}

/// A violation that is dropped if the partner's next messages show that the recording missed its
/// cause.
#[derive(Debug)]
pub struct PendingViolation {
    pub violation: Violation,
    pub at: Stamp,
    pub explained_by: Option<ExpectedFrame>,
    pub confidence: Confidence,
}

#[derive(Debug)]
pub struct SideState {
    pub side: Role,
    pub own: FrameReader,
    pub inbound: InboundLog,
    /// The first and the last new message that held the side's current frame.
    pub first_sent: Stamp,
    pub last_sent: Stamp,
    /// True if the side may have sent frames since then that the recording does not show.
    pub may_have_advanced: bool,
    /// True if the side sent nothing for a while before the current message.
    pub paused: bool,
    /// True if the current frame is invalid or out of sequence, and so says nothing about the
    /// side's state.
    pub sent_invalid: bool,
    idle: bool,
    pub timeouts: Option<Timeouts>,
    pub timer: TimerState,
    /// The first packet that repeated a frame after the timer had expired, without that being a
    /// finding.
    pub first_unproven_expiry: Option<u64>,
    /// The last message that carried OPEN_FIRST to this side.
    pub last_open_first: Option<Stamp>,
    pending: Vec<PendingViolation>,
}

impl SideState {
    pub fn new(
        side: Role,
        [own, partner]: [FrameReader; 2],
        config: &ConnectionConfig,
    ) -> SideState {
        SideState {
            side,
            own,
            inbound: InboundLog::new(partner),
            first_sent: Stamp::default(),
            last_sent: Stamp::default(),
            may_have_advanced: true,
            paused: false,
            sent_invalid: false,
            idle: false,
            timeouts: Timeouts::assumed(config),
            timer: TimerState::default(),
            first_unproven_expiry: None,
            last_open_first: None,
            pending: Vec::new(),
        }
    }

    #[inline]
    pub fn begin_message(&mut self, context: &Context<'_>) {
        self.paused = !self.may_have_advanced
            && context.now.time > self.last_sent.time + context.config.tolerances.lag;
    }

    #[inline]
    pub fn end_change(&mut self, idle: bool, context: &Context<'_>) {
        (self.first_sent, self.idle, self.may_have_advanced) =
            (context.now, idle, self.sent_invalid);
        self.timer.frame_changed();
        self.end_message(context);
    }

    #[inline]
    pub fn end_repeat(&mut self, context: &Context<'_>) {
        if self.idle {
            self.inbound.forget_older(context.now, context.config.connection.open_tmo);
        }
        self.end_message(context);
    }

    #[inline]
    fn end_message(&mut self, context: &Context<'_>) {
        self.last_sent = context.now;
        self.inbound.expire_gap(
            context.now,
            context.config.tolerances.lag,
            context.config.own_recording,
        );
    }

    /// The side sends the same frame before and after a capture gap, so it took no step in the gap.
    pub fn confirm_unchanged(&mut self) {
        self.may_have_advanced = self.sent_invalid;
    }

    /// Forgets the running timer. In the harness's own recording it forgets the timeouts too, since
    /// the harness may have opened with any.
    pub fn forget_timers(&mut self, config: &ConnectionConfig) {
        self.timer = TimerState::default();
        if config.own_recording {
            self.timeouts = None;
        }
    }

    #[inline]
    pub fn is_numbered(&self, sent: SentFrame<'_>, number: u32) -> bool {
        self.own.is_numbered(sent.bytes, sent.number, number)
    }

    /// How many numbers after `due` the frame is. `None` if that is more than the inbound log could
    /// explain.
    pub fn steps_beyond(&self, sent: SentFrame<'_>, due: u32) -> Option<u32> {
        (0..16).find(|&steps| self.is_numbered(sent, due.wrapping_add(steps)))
    }

    pub fn report_invalid(&mut self, violation: Violation, context: &mut Context<'_>) {
        self.sent_invalid = true;
        context.report(violation);
    }

    /// Reports a violation later, unless messages turn out to be missing or `expected` arrives just
    /// after it.
    pub fn defer(
        &mut self,
        violation: Violation,
        expected: Option<ExpectedFrame>,
        context: &mut Context<'_>,
    ) {
        let confidence = Confidence::Low;
        self.report_or_defer(
            PendingViolation { violation, at: context.now, explained_by: expected, confidence },
            context,
        );
    }

    pub fn defer_despite_gaps(&mut self, violation: Violation, context: &mut Context<'_>) {
        let confidence = Confidence::High;
        self.report_or_defer(
            PendingViolation { violation, at: context.now, explained_by: None, confidence },
            context,
        );
    }

    /// Marks a violation as uncertain just after an OPEN_FIRST. That is the only frame that is
    /// valid again when the network delivers a late copy, which restarts the slave.
    pub fn unless_restarted(&self, violation: Violation, context: &Context<'_>) -> Violation {
        match self.last_open_first {
            Some(last) if context.now.time.since(last.time) < MAX_NETWORK_DELAY => {
                violation.timing(context.config.tolerances.period)
            }
            _ => violation,
        }
    }

    /// Reports at once in the harness's own recording, which lacks nothing, and otherwise defers.
    pub fn report_or_defer(&mut self, mut pending: PendingViolation, context: &mut Context<'_>) {
        pending.violation = self.unless_restarted(pending.violation, context);
        if context.config.own_recording {
            context.report(pending.violation);
        } else if self.pending.len() < MAX_PENDING {
            self.pending.push(pending);
        }
    }

    pub fn peer_messages_missing(&mut self) {
        self.pending.retain(|pending| pending.confidence == Confidence::High);
    }

    /// Drops the pending violations. A restarted partner sends frames that are bad to a side still
    /// in the old connection, and the recording may lack them.
    pub fn peer_restarted(&mut self) {
        self.pending.clear();
    }

    /// Reports or drops pending violations when the partner's next message arrives with no number
    /// missing before it.
    #[inline]
    pub fn resolve_pending(&mut self, context: &mut Context<'_>) {
        if self.pending.is_empty() {
            return;
        }
        // A frame can be recorded after the answer to it: out of order, or only as a resend.
        let tolerances = context.config.tolerances;
        let reordering = tolerances.period + tolerances.cycle;
        for pending in std::mem::take(&mut self.pending) {
            let Some(waited) = context.now.at_most_after(pending.at) else { continue };
            let came = (pending.explained_by.zip(self.inbound.current()))
                .is_some_and(|(expected, entry)| self.inbound.meets(entry, expected));
            if came
                && context.now.at_least_after(pending.at) <= reordering + tolerances.unseen_original
            {
                continue;
            } else if waited > reordering {
                context.report(pending.violation);
            } else {
                self.pending.push(pending);
            }
        }
    }

    /// Reports the pending violations that hold without further messages from the partner.
    pub fn finish(&mut self, context: &mut Context<'_>) {
        for pending in self.pending.drain(..).filter(|it| it.confidence != Confidence::Low) {
            // Just before the end of the recording, the frame that would explain the violation may
            // be cut off.
            if self.last_sent.at_least_after(pending.at) > context.config.tolerances.lag {
                context.report(pending.violation.timing(Duration::ZERO));
            }
        }
    }
}
