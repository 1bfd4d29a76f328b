//! The steps that a master may take.

use std::time::Duration;

use super::attempt::{ANSWERS, Attempt, Config, Ending};
use super::diagnosis;
use super::exchange::{Exchange, start_watchdog};
use super::indication::{self, UsedNumbers};
use super::offers::Need;
use super::party::{Party, Sent};
use super::reopening::Wait;
use super::results::requirement_of;
use super::scene::Scene;
use super::timer::{Timer, Timers};
use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::frames::Reading;
use crate::isofast::wire::FrameType::{Close, DataOut, OpenFirst, OpenNext, OpenPoll};
use crate::isofast::wire::ResultCode;

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Unknown,
    Closed(Option<Wait>),
    Opening(Box<Attempt>),
    Data(Exchange),
    Closing,
}

#[derive(Debug, Default)]
pub struct Master {
    phase: Phase,
    next_config: Config,
    used: UsedNumbers,
    has_opened: bool,
}

impl Master {
    pub fn went_unseen(&mut self, party: &mut Party) {
        self.next_config = Config::Either;
        if matches!(self.phase, Phase::Opening(_)) {
            self.enter(Phase::Unknown, party);
        }
    }

    fn enter(&mut self, phase: Phase, party: &mut Party) {
        party.watch = Default::default();
        self.phase = phase;
    }

    /// Connections that open in the same message, first thing in a recording, have just started.
    pub fn opened_with_others(&mut self, now: Stamp) {
        if let Phase::Opening(opening) = &mut self.phase
            && opening.began == now.frame
            && opening.config == Config::Either
            && !self.has_opened
        {
            opening.config = Config::Unlikely;
        }
    }

    #[inline]
    pub fn repeats(&mut self, party: &mut Party, scene: &Scene<'_>) {
        match &mut self.phase {
            Phase::Data(exchange) => exchange.stands_still(party, scene),
            Phase::Opening(_) if party.paused => self.went_unseen(party),
            Phase::Closed(wait) if party.paused => {
                (*wait, self.next_config) = (None, Config::Either)
            }
            _ => party.is_seen_again(),
        }
    }

    pub fn idles(&mut self, party: &mut Party, scene: &mut Scene<'_>) {
        let wait = self.leave(true, party, scene);
        self.enter(Phase::Closed(wait), party);
    }

    /// Ends the attempt or the connection, and says how long the master must now wait.
    fn leave(&mut self, idles: bool, party: &mut Party, scene: &mut Scene<'_>) -> Option<Wait> {
        let setting = scene.setting;
        let (due, may_close, must_wait) = match &self.phase {
            Phase::Closed(wait) => return wait.filter(|_| !party.paused),
            Phase::Unknown | Phase::Closing => (None, true, false),
            Phase::Data(exchange) => (exchange.due(party), false, true),
            Phase::Opening(opening) => {
                self.has_opened = true;
                let without_config = opening.carries_config() == Some(false);
                self.next_config = if without_config { Config::Forbidden } else { Config::Either };
                let due = Some(opening.due());
                match opening.ending(party, setting) {
                    // The recording may yet turn out to lack a CONFIG_DIFFER.
                    Ending::Unanswered
                        if opening.is_at_last_poll(setting)
                            && !setting.first_hand
                            && setting.connection.slave_config.is_some() =>
                    {
                        self.next_config = Config::Either;
                        let has_expired = party.watch.fed.is_some()
                            && party.watch.time_left(scene.now, setting).is_none();
                        (due, false, idles && has_expired)
                    }
                    Ending::Unanswered => (due, false, true),
                    Ending::Answered(response, frame)
                        if response.result == ResultCode::CONFIG_DIFFER
                            && setting.connection.slave_config.is_some()
                            && without_config =>
                    {
                        let surely_taken = party.watch.time_left(scene.now, setting).is_some()
                            && !party.offers.give_grounds(due)
                            && !party.offers.is_blind()
                            && opening.is_echoed_by(&response);
                        self.next_config =
                            if surely_taken { Config::Due(frame) } else { Config::Either };
                        (due, true, false)
                    }
                    Ending::Answered(response, _) => {
                        let accepted = response.result == ResultCode::ACCEPTED;
                        let must_go_on = accepted
                            && opening.is_echoed_by(&response)
                            && !party.may_have_expired_in_data(opening.due(), scene);
                        (due, !must_go_on, true)
                    }
                    Ending::Unclear => {
                        self.next_config = Config::Either;
                        (due, true, false)
                    }
                }
            }
        };
        if idles {
            party.judge_closing(due, may_close, scene);
        } else if matches!(self.phase, Phase::Data(_)) {
            party.judge_hidden_closing(scene);
        }
        let wait = Wait::begin(party, idles, scene).filter(|_| must_wait);
        party.offers.forget_taken();
        wait
    }

    #[inline]
    pub fn sends(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        match (sent.kind, &mut self.phase) {
            (DataOut, Phase::Data(exchange)) => exchange.advance(sent, party, scene),
            (DataOut, _) => self.enter_data(sent, party, scene),
            (OpenFirst, _) if party.is_numbered(sent, 0) => self.begin(sent, party, scene),
            (OpenFirst, _) => party.strays(diagnosis::misnumbered(party, sent, 0, scene), scene),
            (Close, _) => self.close(sent, party, scene),
            (_, Phase::Unknown) => {}
            (kind, Phase::Opening(opening))
                if party.is_numbered(sent, opening.number + 1)
                    && (kind == OpenPoll || opening.polls == 0)
                    && !opening.is_at_last_poll(scene.setting) =>
            {
                self.go_on(sent, party, scene);
            }
            _ => self.jump(sent, party, scene),
        }
    }

    fn begin(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let setting = scene.setting;
        let after_idle = matches!(self.phase, Phase::Closed(_)) && !party.unseen;
        if let Some(wait) = self.leave(false, party, scene) {
            wait.judge(party, scene);
        }
        let config = std::mem::take(&mut self.next_config);
        let in_doubt = party.paused && config != Config::Forbidden;
        let opening = Attempt {
            began: scene.now.frame,
            config: if in_doubt { Config::Either } else { config },
            number: 0,
            pieces: Vec::new(),
            header: None,
            polls: 0,
            response: Some(Vec::new()),
        };
        self.enter(Phase::Opening(Box::new(opening)), party);
        party.timers = Some(Timers::configured(setting));
        party.watch.fed_after(after_idle.then_some(party.last_shown));
        party.watch.loosely = true;
        self.add_piece(sent, party, scene);
    }

    /// Its next frame of an opening.
    fn go_on(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let Phase::Opening(opening) = &mut self.phase else { return };
        let due = opening.due();
        // A master that sends no IDLE may by now be in its next attempt.
        let wait = party.timers.map_or(Duration::ZERO, Timers::reopen_wait);
        if opening.number == 0 && scene.now.time.since(party.shown.time) > wait {
            self.next_config = Config::Either;
            return self.enter(Phase::Unknown, party);
        }
        match (&mut opening.response, party.offers.only_data(due)) {
            _ if opening.polls == 0 => {}
            (Some(pieces), Some(piece)) => pieces.extend(piece),
            _ => opening.response = None,
        }
        party.require(due, sent, scene);
        opening.number += 1;
        if sent.kind == OpenNext {
            return self.add_piece(sent, party, scene);
        }
        if opening.polls == 0 {
            indication::judge_whole(&opening.pieces, opening.began, scene);
        }
        opening.polls += 1;
        party.watch.timer = party.timers.map(|timers| Timer::OpenTmo(timers.open_tmo));
    }

    fn add_piece(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let (profile, Phase::Opening(opening)) = (scene.setting.profile(), &mut self.phase) else {
            return;
        };
        let length = opening.header.as_ref().map(|it| profile.indication_len() + it.config_length);
        if let Some(length) = length.filter(|&length| opening.pieces.len() >= length) {
            let deed = format!("sent another piece after its whole indication of {length} bytes");
            scene.blame(
                scene.violation("OPEN-2", deed).wanted(OpenPoll, OpenNext).related(opening.began),
            );
            return self.enter(Phase::Unknown, party);
        }
        opening.pieces.extend(party.own.codec.data(sent.bytes));
        if opening.header.is_none() && opening.pieces.len() >= profile.indication_len() {
            let header = profile.decode_indication(&opening.pieces[..profile.indication_len()]);
            indication::judge_header(&header, opening.began, scene);
            self.used.judge(header.first_sequence_no, scene);
            if scene.setting.connection.slave_config.is_some() {
                opening.judge_config(header.config_length, scene);
            }
            party.timers = Timers::indicated(&header);
            opening.header = Some(header);
        }
        party.watch.timer = party.timers.map(|timers| Timer::OpenTmo(timers.open_tmo));
    }

    /// Its first DATA_OUT, as far as the recording shows.
    fn enter_data(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        self.has_opened = true;
        self.next_config = Config::Forbidden;
        let too_soon = |actual: &str, scene: &Scene<'_>| {
            (scene.violation("OPEN-5", format!("sent process data {actual}")))
                .wanted("DATA_OUT only after ACCEPTED", actual)
        };
        match &self.phase {
            Phase::Unknown => {}
            _ if party.unseen => {}
            Phase::Opening(opening) => match opening.ending(party, scene.setting) {
                Ending::Answered(response, frame) if response.result != ResultCode::ACCEPTED => {
                    let violation = too_soon(&format!("after {}", response.result), scene);
                    scene.blame(violation.also(requirement_of(response.result)).related(frame));
                }
                Ending::Answered(response, frame) => {
                    let chosen = opening.header.as_ref().map(|header| header.first_sequence_no);
                    if let Some(chosen) = chosen.filter(|&chosen| chosen != response.echo) {
                        let violation = too_soon("after a response with a wrong echo", scene);
                        scene.blame(
                            violation.also("FAULT-6").wanted(chosen, response.echo).related(frame),
                        );
                    }
                    chosen.into_iter().for_each(|number| self.used.add(number, opening.began));
                    party.require(opening.due(), sent, scene);
                    let mut exchange = Exchange::opened(response.first_sequence_no, true, chosen);
                    if !party.is_numbered(sent, exchange.own) {
                        exchange = first_data_is_off(exchange, sent, party, scene);
                    }
                    start_watchdog(party);
                    self.phase = Phase::Data(exchange);
                    return;
                }
                Ending::Unanswered if opening.is_at_last_poll(scene.setting) => {
                    party.suspect_acceptance(opening.due(), sent, scene);
                }
                Ending::Unclear if opening.may_have_it_all(party, scene.setting) => {}
                Ending::Unanswered | Ending::Unclear => {
                    let violation = too_soon("before the whole response", scene);
                    party.suspect(violation.related(party.shown.frame), None, scene);
                }
            },
            _ => scene.blame(too_soon("without an opening", scene).related(party.shown.frame)),
        }
        self.phase = Phase::Data(Exchange::joined(sent, party, scene));
    }

    fn close(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let due = match &self.phase {
            Phase::Unknown => None,
            _ if party.unseen => None,
            Phase::Data(exchange) => {
                exchange.closes_after(sent, party, scene);
                exchange.due(party).filter(|_| exchange.counted)
            }
            Phase::Opening(opening) => {
                let next = opening.number + 1;
                let ahead = party.offers.has_fresh(Need::numbered(ANSWERS, next));
                let free =
                    opening.is_at_last_poll(scene.setting) || ahead || party.offers.is_blind();
                if !free && !party.is_numbered(sent, next) {
                    scene.blame(diagnosis::misnumbered(party, sent, next, scene));
                }
                Some(opening.due())
            }
            Phase::Closed(_) | Phase::Closing => {
                let violation = scene.violation("FAULT-7", "sent CLOSE without a connection");
                scene.blame(violation.wanted("IDLE or OPEN_FIRST", Close));
                None
            }
        };
        let in_time = party.watch.time_left(scene.now, scene.setting).is_some();
        if due.is_some()
            && in_time
            && party.offers.last_fresh().is_none()
            && !party.offers.is_blind()
        {
            let violation = (scene.violation("CTRL-3", "sent CLOSE out of turn"))
                .wanted("the answer to its last frame first", Close)
                .related(party.shown.frame);
            party.suspect(violation, due, scene);
        }
        self.next_config = Config::Either;
        self.enter(Phase::Closing, party);
    }

    /// An OPEN_NEXT or OPEN_POLL that is not the next one.
    fn jump(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let violation = match &self.phase {
            _ if party.unseen => None,
            Phase::Opening(opening) if party.is_numbered(sent, opening.number + 1) => {
                let deed = format!("sent {} after {} polls", sent.kind, opening.polls);
                let violation = scene.violation("OPEN-2", deed);
                Some(violation.wanted("one OPEN_POLL for each piece of the response", sent.kind))
            }
            Phase::Opening(opening) => {
                let took_several =
                    party.steps_beyond(sent, opening.number + 1).is_some_and(|extra| {
                        party.offers.is_blind()
                            || party.offers.run(ANSWERS, opening.number, extra + 1).is_some()
                    });
                (!took_several && !answers_from_zero(sent, party))
                    .then(|| diagnosis::misnumbered(party, sent, opening.number + 1, scene))
            }
            // A slave that still repeats its OPEN_ACK answers an OPEN_FIRST before that is sent.
            _ if answers_from_zero(sent, party) => None,
            _ => {
                let violation =
                    scene.violation("OPEN-2", format!("sent {} outside an opening", sent.kind));
                Some(violation.wanted(OpenFirst, sent.kind))
            }
        };
        if let Some(violation) = violation {
            party.strayed = true;
            party.suspect(violation.related(party.shown.frame), None, scene);
        }
        self.next_config = Config::Either;
        self.enter(Phase::Unknown, party);
    }
}

/// Whether the answers on offer could have taken a new attempt as far as this frame.
fn answers_from_zero(sent: Sent<'_>, party: &Party) -> bool {
    let count = party.steps_beyond(sent, 0).filter(|&count| count > 0);
    count.is_some_and(|count| {
        party.offers.is_blind() || party.offers.run(ANSWERS, 0, count).is_some()
    })
}

/// Its first DATA_OUT in the recording lacks the number that the slave chose.
fn first_data_is_off(
    mut exchange: Exchange,
    sent: Sent<'_>,
    party: &mut Party,
    scene: &mut Scene<'_>,
) -> Exchange {
    let is_data = |reading| matches!(reading, Reading::Sound { kind, .. } if kind.is_data());
    if party.offers.all().any(|offer| is_data(offer.reading)) {
        exchange.advance(sent, party, scene);
    } else {
        party.strays(diagnosis::misnumbered(party, sent, exchange.own, scene), scene);
    }
    exchange
}
