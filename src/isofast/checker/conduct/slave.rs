//! The steps that a slave may take.

use super::diagnosis;
use super::exchange::{Exchange, start_watchdog};
use super::indication::UsedNumbers;
use super::offers::Need;
use super::party::{Party, Sent};
use super::results::{self, Stored};
use super::scene::{Scene, Setting};
use super::timer::{Timer, Timers};
use crate::isofast::wire::FrameType::{
    Close, CloseAck, DataIn, DataOut, OpenAck, OpenFirst, OpenNext, OpenPoll, OpenResp,
};
use crate::isofast::wire::{FrameType, IndicationField, Response, ResultCode};

const ASKING: &[FrameType] = &[OpenFirst, OpenNext, OpenPoll];
/// More pieces than any indication needs are not kept.
const LONGEST_INDICATION: usize = 70_000;

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Unknown,
    Closed,
    Opening(Box<Opening>),
    Data(Exchange),
}

#[derive(Debug)]
struct Opening {
    /// The frames of its first OPEN_ACK and its first OPEN_RESP.
    frames: [u64; 2],
    /// The number of its current frame.
    number: u32,
    /// The pieces that it took, unless it is unclear which those were.
    indication: Option<Vec<u8>>,
    response: Vec<u8>,
    whole: Option<Response>,
    stored: Stored,
}

impl Opening {
    fn accepted(&self) -> Option<&Response> {
        self.whole.as_ref().filter(|response| response.result == ResultCode::ACCEPTED)
    }

    fn due(&self) -> Option<Need> {
        let next = self.number.wrapping_add(1);
        match &self.whole {
            Some(_) => Some(Need::numbered(&[DataOut], self.accepted()?.first_sequence_no)),
            None if self.response.is_empty() => Some(Need::numbered(&[OpenNext, OpenPoll], next)),
            None => Some(Need::numbered(&[OpenPoll], next)),
        }
    }

    fn may_send(&self, kind: FrameType) -> bool {
        self.whole.is_none() && (kind == OpenResp || self.response.is_empty())
    }

    /// The number that the master chose for the first DATA_IN.
    fn first_own_number(&self, setting: &Setting) -> Option<u32> {
        Some(setting.profile().decode_indication(self.indication.as_ref()?).first_sequence_no)
    }

    fn timer(&self, setting: &Setting) -> Option<Timer> {
        let (profile, pieces) = (setting.profile(), self.indication.as_ref()?);
        let sent = profile.decode_indication(&pieces[..pieces.len().min(profile.indication_len())]);
        let arrived = pieces.len() >= profile.indication_field_end(IndicationField::OpenTmo);
        // In an indication that is refused for its version or its timers, OpenTMO may not count.
        let counts = sent.protocol_version == profile.protocol_version()
            && Timers::indicated(&sent).is_some();
        // A slave may read no field before it has them all.
        match counts && pieces.len() >= profile.indication_len() {
            true => Some(Timer::OpenTmo(sent.open_tmo)),
            false if arrived && sent.open_tmo > std::time::Duration::from_secs(32) => None,
            false => Some(Timer::Preliminary),
        }
    }
}

#[derive(Debug, Default)]
pub struct Slave {
    phase: Phase,
    /// Kept by the opening while one runs, so that an opening we lose track of loses it.
    stored: Stored,
    used: UsedNumbers,
}

impl Slave {
    pub fn went_unseen(&mut self, party: &mut Party) {
        self.stored = Stored::Unknown;
        if matches!(self.phase, Phase::Opening(_)) {
            self.enter(Phase::Unknown, party);
        }
    }

    fn enter(&mut self, phase: Phase, party: &mut Party) {
        party.watch = Default::default();
        self.phase = phase;
    }

    #[inline]
    pub fn repeats(&mut self, party: &mut Party, scene: &Scene<'_>) {
        match &self.phase {
            Phase::Data(exchange) => exchange.stands_still(party, scene),
            Phase::Opening(_) if party.paused => self.went_unseen(party),
            _ => party.is_seen_again(),
        }
    }

    pub fn idles(&mut self, party: &mut Party, scene: &mut Scene<'_>) {
        match &self.phase {
            Phase::Data(exchange) => party.judge_closing(exchange.due(party), false, scene),
            Phase::Opening(opening) => {
                let due = opening.due();
                let may_close = opening.whole.is_some()
                    && due.is_none_or(|due| party.may_have_expired_in_data(due, scene));
                party.judge_closing(due, may_close, scene);
            }
            Phase::Unknown | Phase::Closed => {}
        }
        // After a silence it may have been restarted.
        if party.paused {
            self.stored = Stored::Unknown;
        }
        party.offers.forget_taken();
        self.enter(Phase::Closed, party);
    }

    #[inline]
    pub fn sends(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        match (sent.kind, &mut self.phase) {
            (DataIn, Phase::Data(exchange)) => exchange.advance(sent, party, scene),
            (DataIn, _) => self.enter_data(sent, party, scene),
            (OpenAck, _) if party.is_numbered(sent, 0) => self.begin(sent, party, scene),
            (CloseAck, _) => self.acknowledge_close(sent, party, scene),
            (_, Phase::Unknown) => {}
            (kind, Phase::Opening(opening))
                if opening.may_send(kind) && party.is_numbered(sent, opening.number + 1) =>
            {
                self.answer(sent, party, scene);
            }
            _ => self.jump(sent, party, scene),
        }
    }

    fn begin(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let setting = scene.setting;
        if matches!(self.phase, Phase::Data(_)) {
            party.judge_hidden_closing(scene);
        }
        // The first frame that the harness hears may answer an opening from before its record.
        let may_be_stale = matches!(self.phase, Phase::Unknown) && setting.first_hand;
        let piece = party.offers.only_data(Need::OPENING).filter(|_| !may_be_stale);
        let opening = Opening {
            frames: [scene.now.frame; 2],
            number: 0,
            indication: piece.map(<[u8]>::to_vec),
            response: Vec::new(),
            whole: None,
            stored: std::mem::take(&mut self.stored),
        };
        party.watch = Default::default();
        if party.unseen || matches!(self.phase, Phase::Unknown) {
            party.explain(Need::OPENING, scene);
        } else {
            party.require(Need::OPENING, sent, scene);
        }
        let stored = if party.paused { Stored::Unknown } else { opening.stored };
        party.timers = Timers::assumed(setting).and(party.timers);
        party.watch.timer = opening.timer(setting);
        self.phase = Phase::Opening(Box::new(Opening { stored, ..opening }));
    }

    /// Its next frame of an opening.
    fn answer(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let (setting, Phase::Opening(opening)) = (scene.setting, &mut self.phase) else { return };
        opening.number += 1;
        let kinds: &[FrameType] = if sent.kind == OpenAck { &[OpenNext] } else { &[OpenPoll] };
        let need = Need::numbered(kinds, opening.number);
        let may_have_restarted = party.offers.has_fresh(Need::OPENING);
        if may_have_restarted && !opening.response.is_empty() {
            return self.enter(Phase::Unknown, party);
        }
        let piece = party.offers.only_data(need).filter(|_| !may_have_restarted);
        match (&mut opening.indication, piece) {
            (_, Some(_)) if sent.kind == OpenResp => {}
            (Some(pieces), Some(piece)) if pieces.len() < LONGEST_INDICATION => {
                pieces.extend(piece)
            }
            _ if !opening.response.is_empty() => {}
            _ => opening.indication = None,
        }
        party.require(need, sent, scene);
        party.watch.timer = opening.timer(setting);
        if sent.kind == OpenAck {
            return;
        }

        if opening.response.is_empty() {
            opening.frames[1] = scene.now.frame;
        }
        opening.response.extend(party.own.codec.data(sent.bytes));
        if opening.response.len() < setting.profile().response_len() {
            return;
        }
        let response = setting.profile().decode_response(&opening.response);
        results::judge_form(&response, &opening.response, scene);
        if let Some(pieces) = &opening.indication {
            self.stored =
                results::judge_answer(&response, pieces, opening.stored, opening.frames, scene);
            party.timers = Timers::indicated(&setting.profile().decode_indication(pieces));
        }
        if response.result == ResultCode::ACCEPTED {
            self.used.judge(response.first_sequence_no, scene);
            self.used.add(response.first_sequence_no, scene.now.frame);
        }
        opening.whole = Some(response);
    }

    /// Its first DATA_IN, as far as the recording shows.
    fn enter_data(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let actual = match &self.phase {
            Phase::Opening(opening) => match (opening.accepted(), &opening.whole) {
                (Some(response), _) => {
                    let first = opening.first_own_number(scene.setting);
                    let before = first.unwrap_or(sent.number).wrapping_sub(1);
                    let next_taken = Some(response.first_sequence_no);
                    let mut exchange = Exchange::opened(before, first.is_some(), next_taken);
                    if first.is_some() {
                        exchange.advance(sent, party, scene);
                    } else {
                        exchange = Exchange::joined(sent, party, scene);
                    }
                    start_watchdog(party);
                    self.phase = Phase::Data(exchange);
                    return;
                }
                (None, Some(response)) => format!("after answering {}", response.result),
                (None, None) => "before its response was whole".into(),
            },
            _ => "without an opening".into(),
        };
        if !party.unseen && !matches!(self.phase, Phase::Unknown) {
            let violation = scene.violation("OPEN-5", format!("sent process data {actual}"));
            scene.blame(
                violation.wanted("DATA_IN only after ACCEPTED", actual).related(party.shown.frame),
            );
        }
        self.phase = Phase::Data(Exchange::joined(sent, party, scene));
    }

    fn acknowledge_close(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let any_close = Need::any(&[Close]);
        let may_have_reopened = party.offers.has_fresh(Need::OPENING);
        let need = match &self.phase {
            Phase::Unknown => None,
            _ if party.unseen => None,
            _ if may_have_reopened => {
                party.watch.timer = None;
                Some(any_close)
            }
            Phase::Data(exchange) => {
                let extra = exchange.closes_after(sent, party, scene);
                if extra != Some(0) {
                    party.watch.timer = None;
                }
                let taken = exchange.taken.filter(|_| exchange.counted).zip(extra);
                let number = taken.map(|(taken, extra)| taken.wrapping_add(1 + extra));
                Some(Need { number, ..any_close })
            }
            Phase::Opening(opening) => match opening.due() {
                Some(due) if party.offers.has_fresh(due) => {
                    party.watch.timer = None;
                    Some(any_close)
                }
                Some(due) => {
                    let own = match opening.whole {
                        Some(_) => opening.first_own_number(scene.setting),
                        None => due.number,
                    };
                    if let Some(own) = own.filter(|&own| !party.is_numbered(sent, own)) {
                        let violation = diagnosis::misnumbered(party, sent, own, scene);
                        scene.blame(party.unless_restarted(violation, scene));
                    }
                    Some(Need { number: due.number, ..any_close })
                }
                None => Some(Need::OPENING),
            },
            Phase::Closed => Some(Need::OPENING),
        };
        if let Some(need) = need {
            party.require(need, sent, scene);
        }
        if may_have_reopened {
            self.stored = Stored::Unknown;
        }
        party.offers.forget_taken();
        self.enter(Phase::Closed, party);
    }

    /// An OPEN_ACK or OPEN_RESP that is not the next one.
    fn jump(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let next = match &self.phase {
            Phase::Opening(opening) => Some(opening.number + 1),
            _ => None,
        };
        // It may have taken several frames between two messages, going on or starting again.
        let took_several = next.into_iter().chain([0]).any(|first| {
            let extra = party.steps_beyond(sent, first).filter(|&extra| extra > 0);
            extra.is_some_and(|extra| party.offers.run(ASKING, first, extra + 1).is_some())
        });
        let plausible = party.own.crc_proves || sent.number as usize <= LONGEST_INDICATION;
        if took_several || party.unseen || party.offers.is_blind() && plausible {
            self.stored = Stored::Unknown;
            return self.enter(Phase::Unknown, party);
        }
        let answers_an_offer = party.offers.has_fresh(Need::numbered(ASKING, sent.number));
        party.strayed = true;
        match (&self.phase, next) {
            (Phase::Opening(opening), Some(next)) if party.is_numbered(sent, next) => {
                let deed = match opening.whole {
                    Some(_) => format!("sent {} after its whole response", sent.kind),
                    None => format!("sent {} in the middle of its response", sent.kind),
                };
                let violation = scene.violation("OPEN-2", deed).related(party.shown.frame);
                scene.blame(violation.wanted("the pieces that the response needs", sent.kind));
            }
            (Phase::Opening(opening), Some(next)) => match opening.due() {
                Some(due) if answers_an_offer => party.suspect_acceptance(due, sent, scene),
                _ => party.suspect(diagnosis::misnumbered(party, sent, next, scene), None, scene),
            },
            (Phase::Data(_), _) if !answers_an_offer => {
                let violation =
                    scene.violation("FAULT-7", format!("sent {} in the data phase", sent.kind));
                party.suspect(violation.wanted(DataIn, sent.kind), None, scene);
            }
            (_, _) if party.offers.has_fresh(Need::OPENING) => {
                let violation = match party.is_numbered(sent, 0) {
                    true => scene
                        .violation("OPEN-2", "answered OPEN_FIRST with OPEN_RESP")
                        .wanted(OpenAck, OpenResp),
                    false => diagnosis::misnumbered(party, sent, 0, scene),
                };
                party.suspect(violation, None, scene);
            }
            _ => party.suspect_acceptance(Need::OPENING, sent, scene),
        }
        self.stored = Stored::Unknown;
        self.enter(Phase::Unknown, party);
    }
}
