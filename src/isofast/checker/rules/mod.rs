//! The rules for one side of one ISOfast connection.
//!
//! A frame in the recording may never have reached its receiver, so ignoring a frame is not in
//! itself a finding. The findings are a new frame that no valid inbound frame explains, a frame
//! that is wrong in itself, and a timer that is off under every reading of the recording.

mod acceptance;
mod context;
mod data_phase;
mod diagnosis;
mod inbound;
mod indication;
mod master;
mod master_opening;
mod reopening;
mod response;
mod side_state;
mod slave;
mod timer;
mod timer_rules;

pub use context::{ChannelContext, ConnectionConfig, Context, NeighbourEvidence};

use self::master::Master;
use self::side_state::{SentFrame, SideState};
use self::slave::Slave;
use super::clock::Stamp;
use super::frames::{FrameReader, ParsedFrame};
use crate::isofast::wire::{Assumption, MessageFault, Purpose, Role};

enum RoleRules {
    Master(Master),
    Slave(Slave),
}

impl RoleRules {
    fn new(side: Role) -> RoleRules {
        match side {
            Role::Master => RoleRules::Master(Master::default()),
            Role::Slave => RoleRules::Slave(Slave::default()),
        }
    }
}

/// Checks one side, with the rules of its role.
pub struct SideChecker {
    state: SideState,
    rules: RoleRules,
}

impl SideChecker {
    /// `readers` parse the side's own frames and its partner's, in that order.
    pub fn new(side: Role, readers: [FrameReader; 2], config: &ConnectionConfig) -> SideChecker {
        SideChecker { state: SideState::new(side, readers, config), rules: RoleRules::new(side) }
    }

    /// Checks a new message of this side whose frame differs from the last one.
    #[inline]
    pub fn sends(&mut self, bytes: &[u8], parsed: ParsedFrame, context: &mut Context<'_>) {
        let state = &mut self.state;
        state.begin_message(context);
        let followed_gap = state.may_have_advanced;
        state.sent_invalid = false;
        let is_connected = match &self.rules {
            RoleRules::Master(master) => master.is_connected(),
            RoleRules::Slave(slave) => slave.is_connected(),
        };
        match (parsed, &mut self.rules) {
            (ParsedFrame::Unknown, _) => {}
            (ParsedFrame::Idle, RoleRules::Master(master)) => master.idles(state, context),
            (ParsedFrame::Idle, RoleRules::Slave(slave)) => slave.idles(state, context),
            (ParsedFrame::Invalid(error), _) => {
                // What a side sends once it may have closed is not published.
                let waited = context.now.time.since(state.first_sent.time);
                let may_be_closed =
                    !is_connected || 2 * waited > context.config.connection.active_wdt;
                context.assuming = may_be_closed.then_some(Assumption::IdleContent);
                state.report_invalid(diagnosis::invalid_frame(error, context), context)
            }
            (ParsedFrame::Valid { kind, number }, rules) => {
                let sent = SentFrame { bytes, kind, number };
                context.assuming =
                    (kind.purpose() == Purpose::Closing).then_some(match state.side {
                        Role::Master => Assumption::CloseFrame,
                        Role::Slave => Assumption::CloseAnswered,
                    });
                if let Some(violation) = diagnosis::foreign_type(state, sent, context) {
                    state.report_invalid(violation, context);
                } else {
                    match rules {
                        RoleRules::Master(master) => master.sends(sent, state, context),
                        RoleRules::Slave(slave) => slave.sends(sent, state, context),
                    }
                    let trusted = !state.sent_invalid && (state.own.crc_proves || !followed_gap);
                    if !kind.is_data() && trusted {
                        diagnosis::unexpected_content(state, sent, context)
                            .into_iter()
                            .for_each(|it| context.report(it));
                    }
                }
            }
        }
        state.end_change(parsed == ParsedFrame::Idle, context);
    }

    /// Checks a new message of this side that repeats the last frame.
    #[inline]
    pub fn repeats(&mut self, context: &mut Context<'_>) {
        let state = &mut self.state;
        state.begin_message(context);
        match &mut self.rules {
            RoleRules::Master(master) => master.repeats(state, context),
            RoleRules::Slave(slave) => slave.repeats(state, context),
        }
        state.note_if_overdue(context);
        state.end_repeat(context);
    }

    /// Logs the frame in a new message of the partner.
    #[inline]
    pub fn receives(&mut self, bytes: &[u8], parsed: ParsedFrame, context: &mut Context<'_>) {
        self.state.inbound.push(bytes, parsed, context.now, None);
        if parsed.starts_opening() {
            self.state.last_open_first = Some(context.now);
        }
        self.state.resolve_pending(context);
    }

    pub fn receives_unusable(
        &mut self,
        bytes: &[u8],
        parsed: ParsedFrame,
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        self.state.inbound.push_unusable(bytes, parsed, now, fault);
    }

    pub fn own_messages_missing(&mut self) {
        self.state.may_have_advanced = true;
        match &mut self.rules {
            RoleRules::Master(master) => master.own_messages_missing(&mut self.state),
            RoleRules::Slave(slave) => slave.own_messages_missing(&mut self.state),
        }
    }

    /// Notes that the recording lacks what the partner sent between `before` and now.
    pub fn peer_messages_missing(&mut self, before: Option<Stamp>, context: &Context<'_>) {
        // The harness skips message numbers on purpose. Its own recording lacks only what was sent
        // before the recording began.
        if before.is_none() || !context.config.own_recording {
            self.state.inbound.note_gap(before, context.now);
            self.state.peer_messages_missing();
        }
    }

    pub fn peer_restarted(&mut self) {
        self.state.peer_restarted();
    }

    pub fn restarted(&mut self, config: &ConnectionConfig) {
        self.rules = RoleRules::new(self.state.side);
        self.state.forget_timers(config);
    }

    pub fn neighbour_opened(&mut self, now: Stamp, config: &ConnectionConfig) {
        if let RoleRules::Master(master) = &mut self.rules
            && !config.own_recording
        {
            master.opened_with_others(now);
        }
    }

    /// Reports what is still pending. Returns a note if the recording cannot show that the side
    /// closed.
    pub fn finish(mut self, context: &mut Context<'_>) -> Option<String> {
        self.state.finish(context);
        self.state.check_never_closed(context);
        let side = self.state.side;
        self.state.first_unproven_expiry.map(|packet| format!("in frame {packet} the {side} still repeats its last frame after its timer should have expired; a closed {side} may do that, so the recording cannot show that it closed"))
    }
}
