//! Showing that one side of a flow closes when its timeout is up, and not before.

use std::time::Duration;

use super::learning::{TRIES, quick_read};
use super::looks::Offer;
use crate::engine::runner::{Outcome, Proof, Stamp, Stop};
use crate::engine::time::{Human, Time, Window};
use crate::relay::bench::Limits;
use crate::relay::flow::{Indicator, Onset, SendingStyle, Sent, Signs};
use crate::relay::requirements::WIRE_SHOWS_STATE;
use crate::relay::sides::Role;
use crate::relay::steps::script::{Script, whatever_the_delays};
use crate::relay::traffic::{FaultKind, InTransit, Relay};

/// A side that a lasting fault keeps from getting valid datagrams.
struct Starved {
    side: Role,
    limits: Limits,
    last_valid: Stamp,
    /// Its last datagram before that one.
    open: Sent,
    /// The fault gives it false datagrams in place of the valid ones.
    is_misled: bool,
}

impl Starved {
    fn after(&self, time: Time) -> Human {
        Human(time.since(self.last_valid.time))
    }

    fn at(&self, gap: Duration) -> Time {
        self.last_valid.time + gap
    }

    /// Whether a side that takes false datagrams until just before its timeout stays open for
    /// visibly longer than one that does not.
    fn has_room_to_stop_misleading(&self, partner: &Limits) -> bool {
        let Limits { earliest, latest, interval, cycle, .. } = self.limits;
        2 * earliest > latest + interval + partner.interval + cycle
    }
}

impl Script<'_> {
    fn starved(&self, side: Role) -> Starved {
        let is_false =
            |kind: &FaultKind| !kind.is_harmless(false) && !matches!(kind, FaultKind::Delay(_));
        Starved {
            side,
            limits: self.limits(side),
            last_valid: self.monitor(side).last_valid,
            open: self.last_open_datagram(side),
            is_misled: self.relay().faults.iter().any(|it| it.to == side && is_false(&it.kind)),
        }
    }

    fn indicator(&self, side: Role) -> Indicator {
        self.monitor(side).indicator.clone().unwrap_or(Indicator::Hidden(None))
    }

    pub async fn expect_flow_closed(&mut self) -> Outcome {
        let starved = self.starved(self.target()?);
        match self.indicator(starved.side) {
            Indicator::Variable => self.expect_closed_by_variable(&starved).await,
            Indicator::Signs(signs) => self.expect_closed_by_signs(&starved, &signs).await,
            Indicator::Answer(style) => self.expect_no_answer(&starved, &style).await,
            Indicator::Hidden(style) => {
                Err(self.judge_hidden_timeout(&starved, style.as_deref()).await)
            }
        }?;
        self.ensure_injected()
    }

    /// Keeps the fault up until `end`, or until the side shows its signs. If its partner falls
    /// silent, the last false datagram is repeated, so that there is always one to accept.
    async fn keep_starving(&self, starved: &Starved, end: Time) -> Outcome {
        let (flow, side, interval) =
            (self.flow(), starved.side, self.limits(starved.side.other()).interval);
        let shows_signs = |relay: &Relay| {
            relay.observed.flows[flow][side]
                .seen_closed
                .is_some_and(|at| at.time > starved.last_valid.time)
        };
        self.monitor_mut(side).seen_closed.take_if(|at| at.time <= starved.last_valid.time);
        while !self.wait_until(end.min(self.now() + interval / 4), shows_signs).await
            && self.now() < end
        {
            let (at, payload) = self.monitor(side).last_false.clone();
            if self.starved(side).is_misled
                && at.time > starved.last_valid.time
                && self.now().since(at.time) > interval
            {
                let datagram = self.relay().kept((flow, side), 0, payload);
                let note = Some("the last false datagram again".into());
                self.relay_mut().enqueue(InTransit { is_false: true, note, ..datagram });
            }
        }
        match self.monitor(side).last_valid.packet == starved.last_valid.packet {
            true => Ok(()),
            false => Err(self.lets_valid_frames_through(side)),
        }
    }

    /// Gives false datagrams until just before the timeout, and then none, if the times allow
    /// that. A side that has closed may take any datagram for a new start, and so hide its closing.
    /// Returns the time until which a side that accepted them would stay open.
    async fn mislead_until_timeout(&self, starved: &Starved) -> Outcome<Time> {
        let Starved { side, limits, .. } = *starved;
        if !starved.is_misled || !starved.has_room_to_stop_misleading(&self.limits(side.other())) {
            return Ok(Time::NEVER);
        }
        self.keep_starving(starved, starved.at(limits.earliest) - limits.cycle).await?;
        let mut relay = self.relay_mut();
        relay.faults.iter_mut().filter(|it| it.to == side).for_each(|it| it.kind = FaultKind::Drop);
        Ok(relay.observed.flows[self.flow()][side].last_false.0.time + limits.earliest)
    }

    fn stayed_open(
        &self,
        starved: &Starved,
        actual: String,
        packets: &[Stamp],
        by_wire: bool,
    ) -> Stop {
        let Starved { side, limits, last_valid, .. } = *starved;
        let with = if starved.is_misled {
            "with only false datagrams"
        } else {
            "without a valid datagram"
        };
        let expected = format!("the {side} to close within {} {with}", Human(limits.latest));
        let suspicion = self.suspect(expected, actual, &[&[last_valid], packets].concat());
        whatever_the_delays(
            suspicion.assuming(by_wire.then_some(WIRE_SHOWS_STATE)),
            Proof::Repetition,
        )
    }

    /// Reports that the side closed between these two times.
    fn closed_between(&mut self, starved: &Starved, from: Time, to: Time) {
        let Limits { timeout, latest, .. } = starved.limits;
        let (spread, allowed) = (to.since(from) / 2, Window { min: None, max: Some(latest) });
        let value = (from + spread).since(starved.last_valid.time);
        self.measured("closed_after", value, Some(timeout), allowed).uncertainty = spread;
    }

    async fn expect_closed_by_variable(&mut self, starved: &Starved) -> Outcome {
        let Starved { side, limits, .. } = *starved;
        // A slow read finds a side that accepts false datagrams only while they keep coming.
        let is_slow = self.monitor(side).slow_read.is_some();
        let accepted_until =
            if is_slow { Time::NEVER } else { self.mislead_until_timeout(starved).await? };
        let first_look = starved.at(limits.timeout + limits.cycle);
        let deadline = if starved.is_misled {
            accepted_until
        } else {
            first_look + quick_read(&limits) + limits.cycle
        };
        self.keep_starving(starved, first_look).await?;
        let variable = self.state_variable();
        let read = loop {
            let read = self.read_state().await?;
            if !read.is_connected {
                break read;
            }
            if read.began > starved.at(limits.latest) {
                let actual =
                    format!("`{variable}` said connected after {}", starved.after(read.began));
                return Err(self.stayed_open(starved, actual, &[self.latest()], false));
            }
            self.sleep(limits.cycle / 4).await;
        };
        if read.ended > deadline {
            return Err(self.too_slow(side, read.duration()));
        }
        self.note(format!("`{variable}` said closed by {}", starved.after(read.ended)));
        Ok(())
    }

    /// Ends an attempt whose read came too late. After a slow one the relay tries the datagrams.
    fn too_slow(&self, side: Role, took: Duration) -> Stop {
        let (variable, quick) = (self.state_variable(), quick_read(&self.limits(side)));
        let why = format!(
            "`{variable}` was read too late to time the closing: a read took {}, and one of at most {} would do",
            Human(took),
            Human(quick)
        );
        let mut monitor = self.monitor_mut(side);
        let has_no_other_way = monitor.times_learned > 0 && took > 2 * quick;
        monitor.slow_read = (took > quick).then_some(took);
        if has_no_other_way { Stop::Skipped(why) } else { Stop::Unsure(why) }
    }

    async fn expect_closed_by_signs(&mut self, starved: &Starved, signs: &Signs) -> Outcome {
        let Starved { side, limits, is_misled, .. } = *starved;
        // A timer that is too long fails its own test, and is no sign that false datagrams count.
        let is_late = signs.onset == Onset::Late;
        let limit = starved.at(if is_misled && is_late {
            signs.shown_by + limits.interval
        } else {
            limits.latest
        });
        let accepted_until =
            if is_late { Time::NEVER } else { self.mislead_until_timeout(starved).await? };
        self.keep_starving(starved, limit).await?;
        let has_stopped =
            self.silence(side) > limits.interval && self.monitor(side).seen_closed.is_none();
        if has_stopped && signs.stops && signs.refuses_late && signs.style.shows_answers() {
            // A side that has only paused takes this datagram when it goes on.
            let offer = self.offer_withheld(side, limits.listening()).await?;
            self.ensure_unanswered(starved, &signs.style, &offer)?;
        }
        let flow = self.flow();
        let read = |relay: &Relay| {
            let sent = relay.observed.flows[flow][side].since(starved.last_valid.time);
            signs.read(&starved.open, sent, relay.now, &limits, is_misled)
        };
        let is_decided = |relay: &Relay| {
            let (monitor, reading) = (&relay.observed.flows[flow][side], read(relay));
            monitor.seen_closed.is_some()
                || monitor.last_valid.packet != starved.last_valid.packet
                || reading.last_open_on_time.time > limit
                || (signs.resumes && reading.closed.is_some())
        };
        self.wait_until(limit + limits.listening(), is_decided).await;
        let reading = read(&self.relay());
        let (open, closed) = (reading.last_open_on_time, reading.closed);
        let actual = match closed {
            _ if open.time > limit => {
                let actual =
                    format!("its datagrams still looked open after {}", starved.after(open.time));
                return Err(self.stayed_open(starved, actual, &[open], true));
            }
            Some((_, by)) if reading.last_open.time <= limit && by <= limit + limits.interval => {
                if (is_late && !is_misled)
                    || (by >= accepted_until && by > starved.at(limits.earliest))
                {
                    return Err(Stop::Unsure(format!(
                        "the {side} seemed to close in time, but the same was to be seen of a side that had not"
                    )));
                }
                self.closed_between(starved, reading.last_open.time, by);
                self.note(format!("the {side}'s datagrams show its closing: {}", signs.describe()));
                return Ok(());
            }
            _ if signs.style.is_self_clocked => {
                return Err(Stop::Unsure(format!(
                    "the {side} was not heard when its timeout was up"
                )));
            }
            Some((_, by)) => format!("it showed its closing only after {}", starved.after(by)),
            None => format!("it had shown no closing after {}", starved.after(self.now())),
        };
        Err(self.stayed_open(starved, actual, &[closed.map_or(self.latest(), |it| it.0)], true))
    }

    fn ensure_unanswered(&self, starved: &Starved, style: &SendingStyle, offer: &Offer) -> Outcome {
        let Some(answer) = offer.answer(style, &starved.open.payload) else { return Ok(()) };
        let gap = starved.after(offer.first.time);
        let actual = format!("it answered a valid datagram that came after {gap}");
        Err(self.stayed_open(starved, actual, &[offer.first, answer], true))
    }

    async fn expect_no_answer(&mut self, starved: &Starved, style: &SendingStyle) -> Outcome {
        let Starved { side, limits, .. } = *starved;
        let limit = starved.at(limits.latest);
        let answers_since = |script: &Self, time: Time| {
            let monitor = script.monitor(side);
            let (before, sent) = monitor.split_at(time);
            let previous = &before.unwrap_or(&starved.open).payload;
            let answers = style.answers(&starved.open.payload, previous, sent);
            answers.into_iter().map(|sent| sent.at).collect::<Vec<_>>()
        };
        self.keep_starving(starved, limit).await?;
        let unexplained = answers_since(self, starved.at(limits.interval)).len() >= 2;
        if unexplained {
            self.keep_starving(starved, limit + 2 * limits.silence()).await?;
            if let [_, .., last] = answers_since(self, limit)[..] {
                let actual = format!("it still answered after {}", starved.after(last.time));
                return Err(self.stayed_open(starved, actual, &[last], true));
            }
        }
        let offer = self.offer_withheld(side, limits.listening()).await?;
        let gap = starved.after(offer.first.time);
        self.ensure_unanswered(starved, style, &offer)?;
        if offer.met_a_pause(style, &limits) {
            return Err(Stop::Unsure(format!("the {side} was not heard when its timeout was up")));
        }
        // A side may acknowledge an old datagram again without accepting it.
        if unexplained
            && !self.relay().faults.iter().all(|it| matches!(it.kind, FaultKind::Replay(_)))
        {
            return Err(Stop::Unsure(format!(
                "the {side} seemed to answer false datagrams before it closed"
            )));
        }
        if !unexplained && offer.first.time > limit + limits.interval {
            return Err(Stop::Unsure(format!(
                "the relay offered the late datagram only after {gap}"
            )));
        }
        self.note(format!("the {side} did not answer the valid datagram after {gap}"));
        Ok(())
    }

    fn nothing_shows(&self, side: Role) -> Stop {
        if self.monitor(side).may_have_latched {
            return Stop::Unsure(format!(
                "the pair does not seem to connect again by itself, so the {side}'s closing cannot be \
                 learned: add a `reset` hook, or raise `device.reopen_patience`"
            ));
        }
        let variable = self.state_variable();
        Stop::Unsure(format!(
            "nothing in the {side}'s datagrams shows a timeout, so it has none or hides it: make it \
             the bench's `device` with a `read` hook for `{variable}`, or write `shows_timeout: true` \
             if its datagrams must change"
        ))
    }

    /// A timeout that does not show is a failure only where the bench says that it must show.
    async fn judge_hidden_timeout(&self, starved: &Starved, style: Option<&SendingStyle>) -> Stop {
        let Starved { side, limits, .. } = *starved;
        let must_show = self.relay().bench.flows[self.flow()].sides[side].shows_timeout
            && self.monitor(side).times_learned >= TRIES
            && !self.monitor(side).may_have_latched
            && !starved.is_misled;
        let Some(style) = style.filter(|_| must_show) else { return self.nothing_shows(side) };
        let limit = starved.at(limits.latest);
        if let Err(stop) = self.keep_starving(starved, limit + limits.silence()).await {
            return stop;
        }
        let is_open = |sent: &&Sent| style.pattern.fits(&sent.payload, &starved.open.payload);
        let mut open = self.monitor(side).since(limit).last().filter(is_open).map(|sent| sent.at);
        if !style.is_self_clocked && self.may_mislead(side) {
            let offer = self.offer_withheld(side, limits.silence()).await;
            open = offer.ok().and_then(|offer| offer.answer(style, &starved.open.payload));
        }
        let Some(open) = open else { return self.nothing_shows(side) };
        let actual = format!("its datagrams still looked open after {}", starved.after(open.time));
        self.stayed_open(starved, actual, &[open], true)
    }

    pub async fn expect_open_until_timeout(&mut self) -> Outcome {
        let mut starved = self.starved(self.target()?);
        starved.last_valid = self.monitor(starved.side).newest_valid;
        let Starved { side, limits, last_valid, .. } = starved;
        let end = starved.at(limits.earliest);
        let indicator = self.indicator(side);
        let (open_at, closed) = match &indicator {
            Indicator::Hidden(_) => return Err(self.nothing_shows(side)),
            Indicator::Variable => self.last_look_by_variable(&starved).await?,
            Indicator::Signs(signs) => {
                let flow = self.flow();
                let has_signs =
                    |relay: &Relay| relay.observed.flows[flow][side].seen_closed.is_some();
                self.wait_until(end + limits.listening(), has_signs).await;
                let monitor = self.monitor(side);
                let reading = signs.read(
                    &starved.open,
                    monitor.since(last_valid.time),
                    self.now(),
                    &limits,
                    false,
                );
                let silent_until = reading.closed.map_or(end, |(_, by)| by);
                let open_at =
                    if signs.style.is_self_clocked { reading.last_open.time } else { silent_until };
                (open_at, reading.closed.filter(|(_, by)| *by < end))
            }
            Indicator::Answer(style) => {
                self.sleep_until(end - 2 * limits.cycle).await;
                let offer = self.offer_withheld(side, limits.listening()).await?;
                match offer.answer(style, &starved.open.payload) {
                    Some(_) => (offer.first.time, None),
                    None if offer.met_a_pause(style, &limits) => (Time::default(), None),
                    None => (
                        Time::default(),
                        Some((offer.first, offer.first.time))
                            .filter(|it| it.1 + limits.cycle < end),
                    ),
                }
            }
        };
        if let Some((packet, by)) = closed {
            let expected = format!(
                "the {side} to stay open for {} without a datagram",
                Human(limits.earliest)
            );
            let actual = format!("it had closed after {}", starved.after(by));
            let by_wire = !matches!(indicator, Indicator::Variable);
            let suspicion = self.suspect(expected, actual, &[last_valid, packet]);
            return Err(suspicion.assuming(by_wire.then_some(WIRE_SHOWS_STATE)).into());
        }
        if open_at + limits.interval.max(2 * quick_read(&limits) + limits.cycle) < end {
            return Err(Stop::Unsure(format!(
                "the {side} was not seen open just before its timeout"
            )));
        }
        self.note(format!("the {side} was still open after {}", starved.after(open_at.min(end))));
        self.ensure_injected()
    }

    /// Reads the variable as late as a quick read still ends before the timeout. Returns a time
    /// at which the side was open, and a packet and a time if it had closed too early.
    async fn last_look_by_variable(
        &mut self,
        starved: &Starved,
    ) -> Outcome<(Time, Option<(Stamp, Time)>)> {
        let end = starved.at(starved.limits.earliest);
        self.sleep_until(
            (end - quick_read(&starved.limits)).max(starved.at(starved.limits.earliest / 2)),
        )
        .await;
        let read = self.read_state().await?;
        match read.is_connected {
            true => Ok((read.began, None)),
            false if read.ended <= end => Ok((read.began, Some((self.latest(), read.ended)))),
            false => Err(self.too_slow(starved.side, read.duration())),
        }
    }
}
