//! Showing that one side of a flow closes when its timeout is up.

use super::learning::{TRIES, quick_read};
use super::looks::Offer;
use super::starving::Starved;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::time::{Time, Window};
use crate::relay::bench::Limits;
use crate::relay::flow::{Indicator, Onset, SendingStyle, Sent, Signs};
use crate::relay::steps::script::Script;
use crate::relay::traffic::{FaultKind, Relay};

impl Script<'_> {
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
        let variable = self.state_variable(side).0;
        let read = loop {
            let read = self.read_state(starved.side).await?;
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
}
