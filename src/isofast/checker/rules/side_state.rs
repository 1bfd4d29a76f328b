//! What masters and slaves have in common: they show frames, take offers and run a timer.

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

/// A sound frame of a type that its sender may send.
#[derive(Clone, Copy, Debug)]
pub struct SentFrame<'a> {
    pub bytes: &'a [u8],
    pub kind: FrameType,
    pub number: u32,
}

/// What a suspicion withstands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confidence {
    /// Nothing: the partner's next messages must follow without a gap.
    Low,
    /// The end of the recording, because a bad frame was on offer.
    Medium,
    /// A gap too, because only a bad frame in it would be an excuse.
    High,
}

/// A violation, unless the partner's next messages show that the recording missed the reason.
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
    /// The first and the last new message that held its current frame.
    pub first_sent: Stamp,
    pub last_sent: Stamp,
    /// It may have taken steps since then that the recording does not show.
    pub may_have_advanced: bool,
    /// It sent nothing for a while before the message at hand.
    pub paused: bool,
    /// The frame at hand is out of line, and says nothing about its state.
    pub sent_invalid: bool,
    idle: bool,
    pub timeouts: Option<Timeouts>,
    pub timer: TimerState,
    /// The first frame that was overdue, and yet no finding.
    pub first_unproven_expiry: Option<u64>,
    /// The last message that offered it OPEN_FIRST.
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

    /// Its frame after missing messages is the one from before them, so they hid nothing.
    pub fn confirm_unchanged(&mut self) {
        self.may_have_advanced = self.sent_invalid;
    }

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

    /// How many numbers after `due` the frame is, if few enough for the offers to explain.
    pub fn steps_beyond(&self, sent: SentFrame<'_>, due: u32) -> Option<u32> {
        (0..16).find(|&steps| self.is_numbered(sent, due.wrapping_add(steps)))
    }

    pub fn report_invalid(&mut self, violation: Violation, context: &mut Context<'_>) {
        self.sent_invalid = true;
        context.report(violation);
    }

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

    /// Alone among frames, OPEN_FIRST is valid again when the network delivers a copy late.
    pub fn unless_restarted(&self, violation: Violation, context: &Context<'_>) -> Violation {
        match self.last_open_first {
            Some(last) if context.now.time.since(last.time) < MAX_NETWORK_DELAY => {
                violation.timing(context.config.tolerances.period)
            }
            _ => violation,
        }
    }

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

    /// A partner that starts afresh sends frames that are bad to a side still in the old connection.
    pub fn peer_restarted(&mut self) {
        self.pending.clear();
    }

    /// The partner's next message has come, and no number is missing before it.
    #[inline]
    pub fn resolve_pending(&mut self, context: &mut Context<'_>) {
        if self.pending.is_empty() {
            return;
        }
        // A question can be recorded after its answer: out of order, or only by its resend.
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

    pub fn finish(&mut self, context: &mut Context<'_>) {
        for pending in self.pending.drain(..).filter(|it| it.confidence != Confidence::Low) {
            // Right before the end, the frame that would excuse it may simply be cut off.
            if self.last_sent.at_least_after(pending.at) > context.config.tolerances.lag {
                context.report(pending.violation.timing(Duration::ZERO));
            }
        }
    }
}
