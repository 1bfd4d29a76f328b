//! Showing that one side of an ISOfast connection accepted nothing and closed.
//!
//! A standstill proves nothing, since either side's watchdog stops both. So once the side's own
//! must have expired, it is offered the valid frame that it was waiting for, and must not answer.

use std::time::Duration;

use crate::engine::runner::{Outcome, Proof, Stamp, Stop, Suspicion};
use crate::engine::time::{Human, Time, Window};
use crate::relay::sides::Role;
use crate::relay::steps::script::{NEEDS_OUTPUTS, Script, whatever_the_delays};
use crate::relay::traffic::{ConnectionMonitor, FaultKind, Relay, SeenFrame};

/// For how many round trips a side that keeps making frames is watched.
const ROUNDS: u32 = 4;
/// No way of closing takes this many turns with the partner.
const ANSWERS_TO_PROVE: usize = 3;
/// How long a side that has shown no closing may take to answer the late frame. A master waits at
/// least 2 s before it reopens, so this costs no time, and a new opening is not taken for an answer.
const LATE_ANSWER: Duration = Duration::from_millis(1500);

impl Relay {
    /// The side's frames since this time that could answer a data frame.
    fn answers(&self, index: usize, side: Role, since: Time) -> Vec<Stamp> {
        let is_other_kind = |frame: &SeenFrame| {
            self.observed.trusts_profile && frame.parsed.is_some_and(|(is_data, _)| !is_data)
        };
        let frames = self.observed.connections[index].sides[side].new_since(since);
        frames.filter(|frame| !is_other_kind(frame)).map(|frame| frame.first_seen).collect()
    }
}

impl Script<'_> {
    pub async fn expect_connection_closed(&mut self) -> Outcome {
        let side = self.target()?;
        let limit = self.await_expiry(side).await?;
        let ConnectionMonitor { active_wdt, tolerance, .. } = *self.connection();
        let [master_last_valid, last_valid] =
            [Role::Master, side].map(|it| self.connection().sides[it].last_valid);
        self.own.master_last_valid = master_last_valid;
        // The side's first new frame answers the last valid one.
        let answered =
            self.answers_since(side, last_valid.time).first().map_or(last_valid.time, |it| it.time);
        let earliest_expiry = last_valid.time + active_wdt - tolerance.early();
        let further = self.answers_since(side, answered);
        let has_answered = further.len() >= ANSWERS_TO_PROVE
            || further.first().is_some_and(|first| first.time < earliest_expiry);
        let outcome = match has_answered {
            true => Err(self.judge_further_frames(side, last_valid, &further).await),
            false => self.offer_late_frame(side, last_valid, answered, limit).await,
        };
        let connection = &mut self.relay_mut().observed.connections[self.index()];
        connection.end_exchange();
        if !matches!(outcome, Err(Stop::Failed(_))) {
            connection.sides[side].remember_as_idle(answered);
        }
        outcome
    }

    fn answers_since(&self, side: Role, time: Time) -> Vec<Stamp> {
        self.relay().answers(self.index(), side, time)
    }

    /// Waits until the watchdog must have expired and shown it, and returns that time.
    async fn await_expiry(&self, side: Role) -> Outcome<Time> {
        let ConnectionMonitor { active_wdt, tolerance, .. } = *self.connection();
        let allowed =
            active_wdt + tolerance.late() + tolerance.device_period + tolerance.standoff();
        let give_up = self.now() + 2 * allowed;
        loop {
            let limit = self.connection().sides[side].last_valid.time + allowed;
            if limit > give_up {
                return Err(self.lets_valid_frames_through(side));
            }
            if self.now() >= limit {
                return self.ensure_injected().map(|()| limit);
            }
            self.sleep_until(limit).await;
        }
    }

    /// Counts the side's new frames over some round trips.
    async fn count_new_frames(&self, side: Role) -> usize {
        let (since, round_trip) = (self.now(), self.connection().round_trip());
        self.sleep(ROUNDS * round_trip).await;
        self.answers_since(side, since).len()
    }

    /// Decides whether frames that the side made without a valid one are answers, its way of
    /// closing, or changes that need no cause.
    async fn judge_further_frames(
        &mut self,
        side: Role,
        last_valid: Stamp,
        frames: &[Stamp],
    ) -> Stop {
        let partners = self.answers_since(side.other(), last_valid.time);
        let is_turn = |two: &&[Stamp]| {
            partners.iter().any(|it| (two[0].time..two[1].time).contains(&it.time))
        };
        let turns = 1 + frames.windows(2).filter(is_turn).count();
        let goes_on = self.count_new_frames(side).await >= 2;
        if !goes_on && turns < ANSWERS_TO_PROVE {
            let why =
                format!("the {side} made a new frame, which may be an answer or its way to close");
            return Stop::Unsure(why);
        }
        let latest = *self.answers_since(side, last_valid.time).last().unwrap_or(&frames[0]);
        let expected = format!("the {side} to answer none of the false frames");
        let after = Human(latest.time.since(last_valid.time));
        let actual = format!("it answered them, still {after} after the last valid one");
        let suspicion = self.suspect(expected, actual, &[last_valid, latest, frames[0]]);
        let symptom =
            format!("the {side} answers frames that {} calls false", suspicion.failure.requirement);
        let suspicion = suspicion.showing(symptom).assuming(self.assumptions());
        let needs_no_cause = match goes_on {
            true => Some(self.changes_while_held(side).await),
            false => self.changes_in_next_connection(side).await,
        };
        match needs_no_cause {
            Some(true) => Stop::Unsure(format!(
                "the {side}'s frames change even when it is given nothing new, so only its \
                 variables can show whether it closed"
            )),
            Some(false) => whatever_the_delays(suspicion, Proof::Recorded),
            None => self.unless_it_reopens(suspicion).await,
        }
    }

    /// Whether the side goes on making new frames while it is given one and the same.
    async fn changes_while_held(&self, side: Role) -> bool {
        let frame = {
            let partner = &self.connection().sides[side.other()];
            let last_given = partner.delivered().next().map(|frame| frame.bytes.clone());
            last_given.unwrap_or(vec![0; partner.place.len()])
        };
        let fault = self.add_fault(FaultKind::Override(frame, "held still".into()), side);
        let round_trip = self.connection().round_trip();
        self.sleep(round_trip).await;
        let count = self.count_new_frames(side).await;
        self.relay_mut().end_faults(fault);
        count >= 2
    }

    /// Finds out the same on a new connection, since this one has closed. `None` if none opens.
    async fn changes_in_next_connection(&mut self, side: Role) -> Option<bool> {
        self.relay_mut().end_faults(0);
        let (turns, round_trip) = (self.connection().opening_turns, self.connection().round_trip());
        self.await_turns(turns).await.ok()?;
        let fault = self.add_fault(FaultKind::Drop, side);
        self.sleep(3 * round_trip).await;
        let last_valid = self.connection().sides[side].last_valid;
        self.relay_mut().end_faults(fault);
        // One frame answers the last valid one, and one more may be a closing.
        Some(self.answers_since(side, last_valid.time).len() > 2)
    }

    fn last_heard(&self, side: Role) -> Time {
        let isote = self.connection().isote;
        self.relay().observed.isotes[isote].streams[side].last_heard.time
    }

    async fn offer_late_frame(
        &mut self,
        side: Role,
        last_valid: Stamp,
        answered: Time,
        limit: Time,
    ) -> Outcome {
        let ConnectionMonitor { active_wdt, tolerance, .. } = *self.connection();
        let after = |time: Time| time.since(last_valid.time);
        let change =
            self.connection().sides[side].since(answered).next().map(|it| it.first_seen.time);
        let has_closed = change.is_some_and(|time| time <= limit);
        if let Some(time) = change.filter(|_| has_closed) {
            let allowed = Window { min: None, max: Some(after(limit)) };
            self.measured("closed_after", after(time), Some(active_wdt), allowed).uncertainty =
                tolerance.device_period;
        }
        let withheld = self.connection().sides[side.other()].withheld().map(|it| it.bytes.clone());
        let frame = match (withheld, self.may_mislead(side)) {
            (Some(frame), true) => frame,
            _ if has_closed => return Ok(()),
            (_, false) => return Err(Stop::Skipped(NEEDS_OUTPUTS.into())),
            (None, _) => {
                return Err(Stop::Unsure(format!("there was no valid frame to offer the {side}")));
            }
        };
        let was_heard_open =
            self.last_heard(side) > last_valid.time + active_wdt + tolerance.late();
        let fault =
            self.add_fault(FaultKind::Override(frame, "the valid frame, too late".into()), side);
        let offered = self.await_offer(side, last_valid).await?;
        let is_paused = self.listen_for_answer(side, answered, has_closed).await;
        self.relay_mut().end_faults(fault);

        let gap = Human(after(offered.time));
        let unsure = |why: String| Err(Stop::Unsure(why));
        let Some(&reply) = self.answers_since(side, offered.time).first() else {
            let change =
                self.connection().sides[side].since(answered).next().map(|it| it.first_seen.time);
            return match change.filter(|_| !has_closed) {
                Some(time) => {
                    unsure(format!("the {side} showed a closing only after {}", Human(after(time))))
                }
                None if is_paused => {
                    unsure(format!("the {side} was not heard when the late frame came"))
                }
                None if offered.time.since(limit) > tolerance.answer() + tolerance.cycle => {
                    unsure(format!("the relay offered the late frame only after {gap}"))
                }
                None => {
                    self.note(format!(
                        "the {side} answered nothing, nor the valid frame after {gap}"
                    ));
                    Ok(())
                }
            };
        };
        let delay = reply.time.since(offered.time);
        let could_be_closing = !was_heard_open && delay > self.connection().round_trip();
        if has_closed || (could_be_closing && self.assumptions().is_some()) {
            return unsure(format!(
                "the {side} made a new frame {} after the late one, which may be an answer or part \
                 of its closing: only its variables can tell",
                Human(delay)
            ));
        }
        // If this frame is the side's way of closing, it is the same one in the next attempt.
        self.relay_mut().observed.connections[self.index()].sides[side].remember_as_idle(answered);
        let expected =
            format!("the {side} to close after {} without a valid frame", Human(active_wdt));
        let actual = format!("it answered one that came after {gap}");
        let cited = self.test.info.requirements.iter().find(|id| *id == "WDT-1");
        let suspicion = self.suspect(expected, actual, &[last_valid, offered, reply]);
        let suspicion = suspicion.citing(cited.map(String::as_str)).assuming(self.assumptions());
        let suspicion = match self.own.gave_false_frames {
            true => suspicion
                .showing(format!("false frames restart the {side}'s ActiveWDT"))
                .explained_by("WDT-1"),
            false => {
                suspicion.showing(format!("the {side}'s ActiveWDT expires late")).breaking("WDT-1")
            }
        };
        Err(self.unless_it_reopens(suspicion).await)
    }

    /// Asks for another attempt if the connection comes back. Conforming devices that both still
    /// send would have opened it again, so otherwise the suspicion stands without repetition.
    async fn unless_it_reopens(&mut self, mut suspicion: Suspicion) -> Stop {
        self.relay_mut().end_faults(0);
        let turns = self.connection().opening_turns;
        let is_stuck = self.await_turns(turns).await.is_err()
            && Role::ALL.into_iter().all(|side| self.silence(side) < self.timing().outage);
        if is_stuck {
            suspicion.failure.actual += ", and the connection never ran again";
        }
        whatever_the_delays(suspicion, if is_stuck { Proof::Recorded } else { Proof::RepeatOrHang })
    }

    /// Waits until a message has carried the offered frame, and returns that packet.
    async fn await_offer(&self, side: Role, before: Stamp) -> Outcome<Stamp> {
        let ConnectionMonitor { tolerance, isote, .. } = *self.connection();
        let (index, patience) = (self.index(), tolerance.device_period + tolerance.cycle);
        let latest = |relay: &Relay| relay.observed.connections[index].sides[side].last_valid;
        let went_out = |relay: &Relay| latest(relay).packet > before.packet;
        if !self.session.wait(patience, went_out).await {
            self.relay_mut().repeat_messages(isote, side.other());
        }
        match self.session.wait(patience, went_out).await {
            true => Ok(latest(&self.relay())),
            false => Err(Stop::Unsure("no message came to carry the late frame".into())),
        }
    }

    /// Listens for as long as an answer may take. True if the side was silent at first and then
    /// spoke again, in which case its watchdog may have expired only during the pause.
    async fn listen_for_answer(&self, side: Role, answered: Time, has_closed: bool) -> bool {
        let (index, since, round_trip) = (self.index(), self.now(), self.connection().round_trip());
        self.sleep(round_trip).await;
        if has_closed {
            return false;
        }
        let (heard_until, was_silent) =
            (self.now(), self.last_heard(side) < since + round_trip / 2);
        let has_changed = |relay: &Relay| {
            relay.observed.connections[index].sides[side].since(answered).count() > 0
        };
        self.wait_until(since + LATE_ANSWER, has_changed).await;
        was_silent && self.last_heard(side) > heard_until
    }
}
