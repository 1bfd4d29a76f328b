//! The frames that a slave may send in each phase.

use super::context::{ConnectionConfig, Context};
use super::data_phase::{DataPhase, start_watchdog};
use super::diagnosis;
use super::inbound::{ACKNOWLEDGEMENT, CLOSING, DATA, ExpectedFrame, OF_OPENING, PIECE};
use super::indication::UsedNumbers;
use super::response::{StoredConfig, check_answer, check_form};
use super::side_state::{SentFrame, SideState};
use super::timer::{Timeouts, Timer};
use crate::isofast::checker::finding::RestingOn;
use crate::isofast::wire::{
    Assumption, FrameType, IndicationField, Purpose, Response, ResultCode, Role,
};

/// More pieces than any indication needs are not kept.
const LONGEST_INDICATION: usize = 70_000;

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Unknown,
    Closed,
    Opening(Box<Opening>),
    Data(DataPhase),
}

#[derive(Debug)]
struct Opening {
    /// The packets of the slave's first OPEN_ACK and first OPEN_RESP.
    packets: [u64; 2],
    /// The number of the slave's current frame.
    number: u32,
    /// The indication pieces that the slave accepted. `None` if it is unclear which those were.
    indication: Option<Vec<u8>>,
    response: Vec<u8>,
    whole: Option<Response>,
    stored: StoredConfig,
}

impl Opening {
    fn accepted(&self) -> Option<&Response> {
        self.whole.as_ref().filter(|response| response.result == ResultCode::ACCEPTED)
    }

    /// The master's frame that the slave waits for. `None` after a refusal.
    fn due(&self, config: &ConnectionConfig) -> Option<ExpectedFrame> {
        let next = self.number.wrapping_add(1);
        match &self.whole {
            Some(_) => {
                let number = self.first_data_number(Role::Master, config);
                self.accepted().map(|_| ExpectedFrame { purposes: DATA, number })
            }
            None if self.response.is_empty() => Some(ExpectedFrame::numbered(OF_OPENING, next)),
            None => Some(ExpectedFrame::numbered(ACKNOWLEDGEMENT, next)),
        }
    }

    fn may_send(&self, purpose: Purpose) -> bool {
        self.whole.is_none() && (purpose == Purpose::Piece || self.response.is_empty())
    }

    /// The number of `sender`'s first data frame, once the response is whole.
    fn first_data_number(&self, sender: Role, config: &ConnectionConfig) -> Option<u32> {
        let indication = self.indication.as_ref().map(|it| config.opening().decode_indication(it));
        let (response, turns) = (self.whole.as_ref()?, self.number + 1);
        config.dialect().first_data_number(sender, indication.as_ref(), response, turns)
    }

    /// The timer that runs after the pieces so far. `None` if its length is unknown.
    fn timer(&self, config: &ConnectionConfig) -> Option<Timer> {
        let (codec, pieces) = (config.opening(), self.indication.as_ref()?);
        if self.response.is_empty()
            && !config.dialect().assumes(Assumption::PreliminaryTimeout, Role::Slave)
        {
            return None;
        }
        // A slave may read no field before it has them all. In an indication that is refused for
        // its version or its timers, OpenTMO may not count.
        let counts = |sent: &_| Timeouts::indicated(sent).is_some();
        let fields =
            codec.fields_in(pieces).filter(|it| it.protocol_version == codec.protocol_version());
        if let Some(sent) = fields.filter(counts) {
            return Some(Timer::OpenTmo(sent.open_tmo));
        }
        let arrived = pieces.len() >= codec.indication_field_end(IndicationField::OpenTmo);
        let start = &pieces[..pieces.len().min(codec.indication_len())];
        let is_longer =
            arrived && codec.decode_indication(start).open_tmo > Timer::Preliminary.longest();
        (!is_longer).then_some(Timer::Preliminary)
    }
}

#[derive(Debug, Default)]
pub struct Slave {
    phase: Phase,
    /// What the slave has stored. A running opening holds this value, so that it is forgotten if
    /// the checker loses track of the opening.
    stored: StoredConfig,
    used: UsedNumbers,
}

impl Slave {
    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Opening(_) | Phase::Data(_))
    }

    pub fn own_messages_missing(&mut self, state: &mut SideState) {
        self.stored = StoredConfig::Unknown;
        if matches!(self.phase, Phase::Opening(_)) {
            self.enter(Phase::Unknown, state);
        }
    }

    fn enter(&mut self, phase: Phase, state: &mut SideState) {
        state.timer = Default::default();
        self.phase = phase;
    }

    #[inline]
    pub fn repeats(&mut self, state: &mut SideState, context: &Context<'_>) {
        match &self.phase {
            Phase::Data(data_phase) => data_phase.repeats(state, context),
            Phase::Opening(_) if state.paused => self.own_messages_missing(state),
            _ => state.confirm_unchanged(),
        }
    }

    pub fn idles(&mut self, state: &mut SideState, context: &mut Context<'_>) {
        match &self.phase {
            Phase::Data(data_phase) => state.check_closing(data_phase.due(), false, context),
            Phase::Opening(opening) => {
                let due = opening.due(context.config);
                let may_close = opening.whole.is_some()
                    && due.is_none_or(|due| state.may_have_expired_in_data(due, context));
                state.check_closing(due, may_close, context);
            }
            Phase::Unknown | Phase::Closed => {}
        }
        // A slave that was silent may have been restarted.
        if state.paused {
            self.stored = StoredConfig::Unknown;
        }
        state.inbound.forget_accepted();
        self.enter(Phase::Closed, state);
    }

    #[inline]
    pub fn sends(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let purpose = sent.kind.purpose();
        let may_be_first =
            purpose == Purpose::Acknowledgement || !context.config.dialect().is_polled();
        match (purpose, &mut self.phase) {
            (Purpose::Data, Phase::Data(data_phase)) => data_phase.advance(sent, state, context),
            (Purpose::Data, _) => self.enter_data(sent, state, context),
            (Purpose::Closing, _) => self.acknowledge_close(sent, state, context),
            _ if may_be_first && state.is_numbered(sent, 0) => self.begin(sent, state, context),
            (_, Phase::Unknown) => {}
            (_, Phase::Opening(opening))
                if opening.may_send(purpose) && state.is_numbered(sent, opening.number + 1) =>
            {
                self.answer(sent, state, context);
            }
            _ => self.out_of_sequence(sent, state, context),
        }
    }

    /// Starts a new opening at the first OPEN_ACK, which an OPEN_FIRST must explain.
    fn begin(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let config = context.config;
        if matches!(self.phase, Phase::Data(_)) {
            state.check_closing_without_idle(context);
        }
        // The first frame in the harness's recording may answer an opening from before the
        // recording.
        let may_be_stale = matches!(self.phase, Phase::Unknown) && config.own_recording;
        let piece = state.inbound.only_data(ExpectedFrame::OPENING).filter(|_| !may_be_stale);
        let opening = Opening {
            packets: [context.now.packet; 2],
            number: 0,
            indication: piece.map(|it| it.into_owned()),
            response: Vec::new(),
            whole: None,
            stored: std::mem::take(&mut self.stored),
        };
        state.timer = Default::default();
        if state.may_have_advanced || matches!(self.phase, Phase::Unknown) {
            state.explain(ExpectedFrame::OPENING, context);
        } else {
            state.require(ExpectedFrame::OPENING, sent, context);
        }
        let stored = if state.paused { StoredConfig::Unknown } else { opening.stored };
        state.timeouts = Timeouts::assumed(config).and(state.timeouts);
        state.timer.running = opening.timer(config);
        self.phase = Phase::Opening(Box::new(Opening { stored, ..opening }));
        self.add_piece(sent, state, context);
    }

    /// Checks the slave's next frame of an opening.
    fn answer(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let (config, Phase::Opening(opening)) = (context.config, &mut self.phase) else { return };
        opening.number += 1;
        let begins_response = sent.kind.purpose() == Purpose::Piece && opening.response.is_empty();
        let answers_piece = sent.kind.purpose() == Purpose::Acknowledgement
            || begins_response && !config.dialect().is_polled();
        let expected = ExpectedFrame::numbered(
            if answers_piece { PIECE } else { ACKNOWLEDGEMENT },
            opening.number,
        );
        let may_have_restarted = state.inbound.has_new(ExpectedFrame::OPENING);
        if may_have_restarted && !opening.response.is_empty() {
            return self.enter(Phase::Unknown, state);
        }
        let piece = state.inbound.only_data(expected).filter(|_| !may_have_restarted);
        match (&mut opening.indication, piece) {
            (_, Some(_)) if !answers_piece => {}
            (Some(pieces), Some(piece)) if pieces.len() < LONGEST_INDICATION => {
                pieces.extend(&*piece)
            }
            _ if !opening.response.is_empty() => {}
            _ => opening.indication = None,
        }
        let was_not_polled = state.inbound.has_new(ExpectedFrame::numbered(PIECE, opening.number));
        context.assuming = (!answers_piece && was_not_polled).then_some(Assumption::PolledResponse);
        state.require(expected, sent, context);
        context.assuming = None;
        state.timer.running = opening.timer(config);
        self.add_piece(sent, state, context);
    }

    /// Adds the frame's piece, if it has one, to the response, and checks that once it is whole.
    fn add_piece(&mut self, sent: SentFrame<'_>, state: &mut SideState, context: &mut Context<'_>) {
        let (config, Phase::Opening(opening), Purpose::Piece) =
            (context.config, &mut self.phase, sent.kind.purpose())
        else {
            return;
        };
        if opening.response.is_empty() {
            opening.packets[1] = context.now.packet;
        }
        opening.response.extend(&*state.own.codec.data(sent.bytes));
        let Some(response) = config.opening().whole_response(&opening.response) else { return };
        state.timer.awaits_first_data = true;
        check_form(&response, &opening.response, context);
        if let Some(pieces) = &opening.indication {
            self.stored = check_answer(&response, pieces, opening.stored, opening.packets, context);
            state.timeouts = Timeouts::indicated(&config.opening().decode_indication(pieces));
        }
        if response.result == ResultCode::ACCEPTED {
            self.used.check(response.first_sequence_no, context);
            self.used.add(response.first_sequence_no, context.now.packet);
        }
        opening.whole = Some(response);
    }

    /// Checks the first DATA_IN that the recording shows: the slave must have answered ACCEPTED
    /// before it.
    fn enter_data(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let actual = match &self.phase {
            Phase::Opening(opening) => match (opening.accepted(), &opening.whole) {
                (Some(_), _) => {
                    // The same response may have stood as the answer to a new indication in one piece.
                    let may_be_new = !context.config.dialect().is_polled()
                        && state.inbound.has_new(ExpectedFrame::OPENING);
                    let first = opening
                        .first_data_number(Role::Slave, context.config)
                        .filter(|_| !may_be_new);
                    let before = first.unwrap_or(sent.number).wrapping_sub(1);
                    let next_accepted = opening.first_data_number(Role::Master, context.config);
                    let mut data_phase = DataPhase::opened(before, first.is_some(), next_accepted);
                    if first.is_some() {
                        data_phase.advance(sent, state, context);
                    } else {
                        data_phase = DataPhase::joined(sent, state, context);
                    }
                    start_watchdog(state);
                    self.phase = Phase::Data(data_phase);
                    return;
                }
                (None, Some(response)) => format!("after answering {}", response.result),
                (None, None) => "before its response was whole".into(),
            },
            _ => "without an opening".into(),
        };
        if !state.may_have_advanced && !matches!(self.phase, Phase::Unknown) {
            let violation = context.violation("OPEN-5", format!("sent process data {actual}"));
            context.report(
                violation
                    .wanted("process data only after ACCEPTED", actual)
                    .related(state.first_sent.packet),
            );
        }
        self.phase = Phase::Data(DataPhase::joined(sent, state, context));
    }

    /// Checks that a CLOSE_ACK answers a CLOSE with the number that was due in the slave's phase.
    fn acknowledge_close(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let any_close = ExpectedFrame::any(CLOSING);
        let may_have_reopened = state.inbound.has_new(ExpectedFrame::OPENING);
        let expected = match &self.phase {
            Phase::Unknown => None,
            _ if state.may_have_advanced => None,
            _ if may_have_reopened => {
                state.timer.running = None;
                Some(any_close)
            }
            Phase::Data(data_phase) => {
                let extra = data_phase.closes_after(sent, state, context);
                if extra != Some(0) {
                    state.timer.running = None;
                }
                let accepted = data_phase.accepted.filter(|_| data_phase.counted).zip(extra);
                let number = accepted.map(|(accepted, extra)| accepted.wrapping_add(1 + extra));
                Some(ExpectedFrame { number, ..any_close })
            }
            Phase::Opening(opening) => match opening.due(context.config) {
                Some(due) if state.inbound.has_new(due) => {
                    state.timer.running = None;
                    Some(any_close)
                }
                Some(due) => {
                    let own = match opening.whole {
                        Some(_) => opening.first_data_number(Role::Slave, context.config),
                        None => due.number,
                    };
                    if let Some(own) = own.filter(|&own| !state.is_numbered(sent, own)) {
                        let violation = diagnosis::misnumbered(state, sent, own, context);
                        context.report(state.unless_restarted(violation, context));
                    }
                    Some(ExpectedFrame { number: due.number, ..any_close })
                }
                None => Some(ExpectedFrame::OPENING),
            },
            Phase::Closed => Some(ExpectedFrame::OPENING),
        };
        if let Some(expected) = expected {
            state.require(expected, sent, context);
        }
        if may_have_reopened {
            self.stored = StoredConfig::Unknown;
        }
        state.inbound.forget_accepted();
        self.enter(Phase::Closed, state);
    }

    /// Decides whether an unexpected OPEN_ACK or OPEN_RESP is a violation, and which, or follows
    /// frames that the recording lacks.
    fn out_of_sequence(
        &mut self,
        sent: SentFrame<'_>,
        state: &mut SideState,
        context: &mut Context<'_>,
    ) {
        let next = match &self.phase {
            Phase::Opening(opening) => Some(opening.number + 1),
            _ => None,
        };
        // The slave may have accepted several frames between two messages, in this opening or in a
        // new one.
        let accepted_several = next.into_iter().chain([0]).any(|first| {
            let extra = state.steps_beyond(sent, first).filter(|&extra| extra > 0);
            extra.is_some_and(|extra| state.inbound.run(OF_OPENING, first, extra + 1).is_some())
        });
        let plausible = state.own.crc_proves || sent.number as usize <= LONGEST_INDICATION;
        if accepted_several || state.may_have_advanced || state.inbound.has_gap() && plausible {
            self.stored = StoredConfig::Unknown;
            return self.enter(Phase::Unknown, state);
        }
        let answers_inbound =
            state.inbound.has_new(ExpectedFrame::numbered(OF_OPENING, sent.number));
        state.sent_invalid = true;
        match (&self.phase, next) {
            (Phase::Opening(opening), Some(next)) if state.is_numbered(sent, next) => {
                let action = match opening.whole {
                    Some(_) => format!("sent {} after its whole response", sent.kind),
                    None => format!("sent {} in the middle of its response", sent.kind),
                };
                let violation =
                    context.violation("OPEN-2", action).related(state.first_sent.packet);
                context.report(violation.wanted("the pieces that the response needs", sent.kind));
            }
            (Phase::Opening(opening), Some(next)) => match opening.due(context.config) {
                Some(due) if answers_inbound => state.defer_unexplained(due, sent, context),
                _ => state.defer(diagnosis::misnumbered(state, sent, next, context), None, context),
            },
            (Phase::Data(_), _) if !answers_inbound => {
                let violation =
                    context.violation("FAULT-7", format!("sent {} in the data phase", sent.kind));
                state.defer(
                    violation
                        .wanted(FrameType::of(Role::Slave, Purpose::Data), sent.kind)
                        .resting_on(Assumption::TypesChecked),
                    None,
                    context,
                );
            }
            (_, _) if state.inbound.has_new(ExpectedFrame::OPENING) => {
                let violation = match state.is_numbered(sent, 0) {
                    true => context
                        .violation("OPEN-2", format!("answered a first piece with {}", sent.kind))
                        .wanted(FrameType::of(Role::Slave, Purpose::Acknowledgement), sent.kind)
                        .resting_on(Assumption::PolledResponse),
                    false => diagnosis::misnumbered(state, sent, 0, context),
                };
                state.defer(violation, None, context);
            }
            _ => state.defer_unexplained(ExpectedFrame::OPENING, sent, context),
        }
        self.stored = StoredConfig::Unknown;
        self.enter(Phase::Unknown, state);
    }
}
