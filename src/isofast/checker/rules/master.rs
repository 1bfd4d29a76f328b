//! The frames that a master may send in each phase.

use std::time::Duration;

use super::context::Context;
use super::data_phase::{DataPhase, start_watchdog};
use super::diagnosis;
use super::inbound::{ExpectedFrame, OF_OPENING};
use super::indication::{self, UsedNumbers};
use super::master_opening::{MasterOpening, OpeningOutcome, SlaveConfigRule};
use super::reopening::ReopenWait;
use super::response::requirement_of;
use super::side_state::{SentFrame, SideState};
use super::timer::{Timeouts, Timer};
use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::finding::RestingOn;
use crate::isofast::checker::frames::ParsedFrame;
use crate::isofast::wire::{Assumption, FrameType, Purpose, ResultCode, Role};

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Unknown,
    Closed(Option<ReopenWait>),
    Opening(Box<MasterOpening>),
    Data(DataPhase),
    Closing,
}

#[derive(Debug, Default)]
pub struct Master {
    phase: Phase,
    next_config_rule: SlaveConfigRule,
    used: UsedNumbers,
    has_opened: bool,
}

impl Master {
    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Opening(_) | Phase::Data(_))
    }

    pub fn own_messages_missing(&mut self, state: &mut SideState) {
        self.next_config_rule = SlaveConfigRule::Either;
        if matches!(self.phase, Phase::Opening(_)) {
            self.enter(Phase::Unknown, state);
        }
    }

    fn enter(&mut self, phase: Phase, state: &mut SideState) {
        state.timer = Default::default();
        self.phase = phase;
    }

    /// Notes that another connection opened in the same message. At the start of a recording this
    /// suggests that the master has just started, so no CONFIG_DIFFER came before.
    pub fn opened_with_others(&mut self, now: Stamp) {
        if let Phase::Opening(opening) = &mut self.phase
            && opening.began == now.packet
            && opening.config_rule == SlaveConfigRule::Either
            && !self.has_opened
        {
            opening.config_rule = SlaveConfigRule::Unlikely;
        }
    }

    #[inline]
    pub fn repeats(&mut self, state: &mut SideState, context: &Context<'_>) {
        match &mut self.phase {
            Phase::Data(data_phase) => data_phase.repeats(state, context),
            Phase::Opening(_) if state.paused => self.own_messages_missing(state),
            Phase::Closed(wait) if state.paused => {
                (*wait, self.next_config_rule) = (None, SlaveConfigRule::Either)
            }
            _ => state.confirm_unchanged(),
        }
    }

    pub fn idles(&mut self, state: &mut SideState, context: &mut Context<'_>) {
        let wait = self.leave(true, state, context);
        self.enter(Phase::Closed(wait), state);
    }

    /// Ends the opening or the connection. Checks the time of the closing, decides whether the next
    /// opening must carry the slave configuration, and returns the wait before that opening.
    fn leave(
        &mut self,
        idles: bool,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) -> Option<ReopenWait> {
        let config = context.config;
        let (due, may_close, must_wait) = match &self.phase {
            Phase::Closed(wait) => return wait.filter(|_| !state.paused),
            Phase::Unknown | Phase::Closing => (None, true, false),
            Phase::Data(data_phase) => (data_phase.due(), false, true),
            Phase::Opening(opening) => {
                self.has_opened = true;
                let without_config = opening.carries_config() == Some(false);
                self.next_config_rule = if without_config {
                    SlaveConfigRule::Forbidden
                } else {
                    SlaveConfigRule::Either
                };
                let due = Some(opening.due());
                match opening.outcome(state, config) {
                    // The recording may yet turn out to lack a CONFIG_DIFFER.
                    OpeningOutcome::Unanswered
                        if opening.is_at_last_poll(config)
                            && !config.own_recording
                            && config.connection.slave_config.is_some() =>
                    {
                        self.next_config_rule = SlaveConfigRule::Either;
                        let has_expired = state.timer.earliest_start.is_some()
                            && state.timer.time_left(context.now, config).is_none();
                        (due, false, idles && has_expired)
                    }
                    OpeningOutcome::Unanswered => (due, false, true),
                    OpeningOutcome::Answered(response, packet)
                        if response.result == ResultCode::CONFIG_DIFFER
                            && config.connection.slave_config.is_some()
                            && without_config =>
                    {
                        let surely_accepted = state.timer.time_left(context.now, config).is_some()
                            && !state.inbound.justifies_closing(due)
                            && !state.inbound.has_gap()
                            && opening.is_echoed_by(&response, config);
                        self.next_config_rule = if surely_accepted {
                            SlaveConfigRule::Due(packet)
                        } else {
                            SlaveConfigRule::Either
                        };
                        (due, true, false)
                    }
                    OpeningOutcome::Answered(response, _) => {
                        let accepted = response.result == ResultCode::ACCEPTED;
                        let must_continue = accepted
                            && opening.is_echoed_by(&response, config)
                            && !state.may_have_expired_in_data(opening.due(), context);
                        (due, !must_continue, true)
                    }
                    OpeningOutcome::Unclear => {
                        self.next_config_rule = SlaveConfigRule::Either;
                        (due, true, false)
                    }
                }
            }
        };
        // Without CLOSE, a recording does not show that the application closed the connection.
        let on_purpose = !config.own_recording
            && !context.assumes(Assumption::CloseFrame)
            && !may_close
            && (state.timer.earliest_start.is_none()
                || state.timer.time_left(context.now, config).is_some());
        if idles {
            state.check_closing(due, may_close || on_purpose, context);
        } else if matches!(self.phase, Phase::Data(_)) {
            state.check_closing_without_idle(context);
        }
        let wait = ReopenWait::begin(state, idles, context).filter(|_| must_wait && !on_purpose);
        state.inbound.forget_accepted();
        wait
    }

    #[inline]
    pub fn sends(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        match (sent.kind.purpose(), &mut self.phase) {
            (Purpose::Data, Phase::Data(data_phase)) => data_phase.advance(sent, state, context),
            (Purpose::Data, _) => self.enter_data(sent, state, context),
            _ if sent.kind.starts_opening() && state.is_numbered(sent, 0) => {
                self.begin(sent, state, context)
            }
            _ if sent.kind.starts_opening() => {
                state.report_invalid(diagnosis::misnumbered(state, sent, 0, context), context)
            }
            (Purpose::Closing, _) => self.close(sent, state, context),
            (_, Phase::Unknown) => {}
            (purpose, Phase::Opening(opening))
                if state.is_numbered(sent, opening.number + 1)
                    && (purpose == Purpose::Acknowledgement || opening.polls == 0)
                    && !opening.is_at_last_poll(context.config) =>
            {
                self.continue_opening(sent, state, context);
            }
            _ => self.out_of_sequence(sent, state, context),
        }
    }

    /// Starts a new opening at an OPEN_FIRST, and checks the wait before it.
    fn begin(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let config = context.config;
        let after_idle = matches!(self.phase, Phase::Closed(_)) && !state.may_have_advanced;
        if let Some(wait) = self.leave(false, state, context) {
            wait.check(state, context);
        }
        let config_rule = std::mem::take(&mut self.next_config_rule);
        let in_doubt = state.paused && config_rule != SlaveConfigRule::Forbidden;
        let opening = MasterOpening {
            began: context.now.packet,
            config_rule: if in_doubt { SlaveConfigRule::Either } else { config_rule },
            number: 0,
            pieces: Vec::new(),
            header: None,
            polls: 0,
            response: Some(Vec::new()),
        };
        self.enter(Phase::Opening(Box::new(opening)), state);
        state.timeouts = Some(Timeouts::configured(config));
        state.timer.started_after(after_idle.then_some(state.last_sent));
        state.timer.start_is_guessed = true;
        self.add_piece(sent, state, context);
    }

    /// Checks the master's next frame of an opening, which needs the slave's answer to the last
    /// one.
    fn continue_opening(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let Phase::Opening(opening) = &mut self.phase else { return };
        let due = opening.due();
        // A master that sends no IDLE may by now be in its next attempt.
        let wait = state.timeouts.map_or(Duration::ZERO, Timeouts::reopen_wait);
        if opening.number == 0 && context.now.time.since(state.first_sent.time) > wait {
            self.next_config_rule = SlaveConfigRule::Either;
            return self.enter(Phase::Unknown, state);
        }
        match (&mut opening.response, state.inbound.only_data(due)) {
            _ if opening.polls == 0 => {}
            (Some(pieces), Some(piece)) => pieces.extend(&*piece),
            _ => opening.response = None,
        }
        state.require(due, sent, context);
        opening.number += 1;
        if sent.kind.purpose() == Purpose::Piece {
            return self.add_piece(sent, state, context);
        }
        if opening.polls == 0 {
            indication::check_whole(&opening.pieces, opening.began, context);
        }
        opening.polls += 1;
        state.timer.running = state.timeouts.map(|timeouts| Timer::OpenTmo(timeouts.open_tmo));
    }

    /// Adds a piece to the indication, and checks the indication's fixed fields once they are
    /// complete.
    fn add_piece(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let (codec, Phase::Opening(opening)) = (context.config.opening(), &mut self.phase) else {
            return;
        };
        let length = opening.header.as_ref().map(|_| codec.needed_len(&opening.pieces));
        if let Some(length) = length.filter(|&length| opening.pieces.len() >= length) {
            let action = format!("sent another piece after its whole indication of {length} bytes");
            context.report(
                context
                    .violation("OPEN-2", action)
                    .wanted(FrameType::of(Role::Master, Purpose::Acknowledgement), sent.kind)
                    .related(opening.began),
            );
            return self.enter(Phase::Unknown, state);
        }
        opening.pieces.extend(&*state.own.codec.data(sent.bytes));
        if let Some(header) =
            opening.header.is_none().then(|| codec.fields_in(&opening.pieces)).flatten()
        {
            indication::check_header(&header, opening.began, context);
            self.used.check(header.first_sequence_no, context);
            if context.config.connection.slave_config.is_some() {
                opening.check_config(header.config_length, context);
            }
            state.timeouts = Timeouts::indicated(&header);
            opening.header = Some(header);
        }
        if !context.config.dialect().is_polled()
            && opening.pieces.len() >= codec.needed_len(&opening.pieces)
        {
            indication::check_whole(&opening.pieces, opening.began, context);
            opening.polls = 1;
        }
        state.timer.running = state.timeouts.map(|timeouts| Timer::OpenTmo(timeouts.open_tmo));
    }

    /// Checks the first DATA_OUT that the recording shows: a whole response with ACCEPTED and the
    /// right echo must precede it.
    fn enter_data(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        self.has_opened = true;
        self.next_config_rule = SlaveConfigRule::Forbidden;
        let too_soon = |actual: &str, context: &Context<'_>| {
            (context.violation("OPEN-5", format!("sent process data {actual}")))
                .wanted("process data only after ACCEPTED", actual)
        };
        match &self.phase {
            Phase::Unknown => {}
            _ if state.may_have_advanced => {}
            Phase::Opening(opening) => match opening.outcome(state, context.config) {
                OpeningOutcome::Answered(response, packet)
                    if response.result != ResultCode::ACCEPTED =>
                {
                    let violation = too_soon(&format!("after {}", response.result), context);
                    context.report(violation.also(requirement_of(response.result)).related(packet));
                }
                OpeningOutcome::Answered(response, packet) => {
                    let (dialect, header) = (context.config.dialect(), opening.header.as_ref());
                    if let Some(header) = header.filter(|it| !dialect.is_echoed(it, &response)) {
                        let violation = too_soon("after a response with a wrong echo", context)
                            .wanted(dialect.echo(header.first_sequence_no), response.echo);
                        context.report(
                            violation.also("FAULT-6").related(packet).resting_on(Assumption::Echo),
                        );
                    }
                    header
                        .into_iter()
                        .for_each(|it| self.used.add(it.first_sequence_no, opening.began));
                    state.require(opening.due(), sent, context);
                    let [own, theirs] = Role::ALL.map(|side| {
                        dialect.first_data_number(side, header, &response, opening.number + 1)
                    });
                    let mut data_phase =
                        DataPhase::opened(own.unwrap_or(sent.number), true, theirs);
                    if !state.is_numbered(sent, data_phase.own) {
                        data_phase = misnumbered_first_data(data_phase, sent, state, context);
                    }
                    start_watchdog(state);
                    state.timer.awaits_first_data = true;
                    self.phase = Phase::Data(data_phase);
                    return;
                }
                OpeningOutcome::Unanswered if opening.is_at_last_poll(context.config) => {
                    state.defer_unexplained(opening.due(), sent, context);
                }
                OpeningOutcome::Unclear
                    if opening.may_have_whole_response(state, context.config) => {}
                OpeningOutcome::Unanswered | OpeningOutcome::Unclear => {
                    let violation = too_soon("before the whole response", context);
                    state.defer(violation.related(state.first_sent.packet), None, context);
                }
            },
            _ => context
                .report(too_soon("without an opening", context).related(state.first_sent.packet)),
        }
        self.phase = Phase::Data(DataPhase::joined(sent, state, context));
    }

    /// Checks that a CLOSE has a connection to close, has the right number, and comes in the
    /// master's turn.
    fn close(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let due = match &self.phase {
            Phase::Unknown => None,
            _ if state.may_have_advanced => None,
            Phase::Data(data_phase) => {
                data_phase.closes_after(sent, state, context);
                data_phase.due().filter(|_| data_phase.counted)
            }
            Phase::Opening(opening) => {
                let next = opening.number + 1;
                let ahead = state.inbound.has_new(ExpectedFrame::numbered(OF_OPENING, next));
                let free =
                    opening.is_at_last_poll(context.config) || ahead || state.inbound.has_gap();
                if !free && !state.is_numbered(sent, next) {
                    context.report(diagnosis::misnumbered(state, sent, next, context));
                }
                Some(opening.due())
            }
            Phase::Closed(_) | Phase::Closing => {
                let violation = context.violation("FAULT-7", "sent CLOSE without a connection");
                context.report(violation.wanted("an idle frame or a new opening", sent.kind));
                None
            }
        };
        let in_time = state.timer.time_left(context.now, context.config).is_some();
        if due.is_some()
            && in_time
            && state.inbound.last_new().is_none()
            && !state.inbound.has_gap()
        {
            let violation = (context.violation("CTRL-3", "sent CLOSE out of turn"))
                .wanted("the answer to its last frame first", sent.kind)
                .related(state.first_sent.packet);
            state.defer(violation, due, context);
        }
        self.next_config_rule = SlaveConfigRule::Either;
        self.enter(Phase::Closing, state);
    }

    /// Decides whether an unexpected OPEN_NEXT or OPEN_POLL is a violation, or follows frames that
    /// the recording lacks.
    fn out_of_sequence(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let violation = match &self.phase {
            _ if state.may_have_advanced => None,
            Phase::Opening(opening) if state.is_numbered(sent, opening.number + 1) => {
                let action = format!("sent {} after {} polls", sent.kind, opening.polls);
                let violation = context.violation("OPEN-2", action);
                Some(violation.wanted("one poll for each piece of the response", sent.kind))
            }
            Phase::Opening(opening) => {
                let accepted_several =
                    state.steps_beyond(sent, opening.number + 1).is_some_and(|extra| {
                        state.inbound.has_gap()
                            || state.inbound.run(OF_OPENING, opening.number, extra + 1).is_some()
                    });
                (!accepted_several && !answers_from_zero(sent, state))
                    .then(|| diagnosis::misnumbered(state, sent, opening.number + 1, context))
            }
            // A slave that still repeats an old OPEN_ACK answers an OPEN_FIRST before that frame
            // reaches the wire.
            _ if answers_from_zero(sent, state) => None,
            _ => {
                let violation =
                    context.violation("OPEN-2", format!("sent {} outside an opening", sent.kind));
                Some(violation.wanted(FrameType::OPENING, sent.kind))
            }
        };
        if let Some(violation) = violation {
            state.sent_invalid = true;
            state.defer(violation.related(state.first_sent.packet), None, context);
        }
        self.next_config_rule = SlaveConfigRule::Either;
        self.enter(Phase::Unknown, state);
    }
}

/// Whether the inbound answers could have taken a new opening as far as this frame.
fn answers_from_zero(sent: SentFrame<'_>, state: &SideState) -> bool {
    let count = state.steps_beyond(sent, 0).filter(|&count| count > 0);
    count.is_some_and(|count| {
        state.inbound.has_gap() || state.inbound.run(OF_OPENING, 0, count).is_some()
    })
}

/// Handles a first DATA_OUT without the number that the slave chose. If the slave has sent data
/// already, the recording may lack earlier frames.
fn misnumbered_first_data(
    mut data_phase: DataPhase,
    sent: SentFrame<'_>,
    state: &mut SideState,
    context: &mut Context<'_>,
) -> DataPhase {
    let is_data = |parsed| matches!(parsed, ParsedFrame::Valid { kind, .. } if kind.is_data());
    if state.inbound.all().any(|entry| is_data(entry.parsed)) {
        data_phase.advance(sent, state, context);
    } else {
        state.report_invalid(diagnosis::misnumbered(state, sent, data_phase.own, context), context);
    }
    data_phase
}
