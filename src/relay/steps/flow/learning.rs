//! Finding out how each side of a flow shows that it has closed, by letting it time out.

use std::rc::Rc;
use std::time::Duration;

use super::looks::Offer;
use crate::engine::lab::Request;
use crate::engine::outcome::Mark;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Expr;
use crate::engine::suite::step::{ProtocolStep, Step};
use crate::engine::time::Time;
use crate::relay::bench::Limits;
use crate::relay::flow::{Indicator, Onset, Outage, Pattern, SendingStyle, Sent, Signs};
use crate::relay::sides::{Pair, Role};
use crate::relay::steps::script::Script;
use crate::relay::suite::injection::sides;
use crate::relay::suite::step::Step as RelayStep;
use crate::relay::traffic::{FaultKind, Relay};

/// A sample has this many periods, so that a counter of four bits wraps in it.
const PERIODS_SAMPLED: u32 = 24;
/// A pair that was still connecting spoils a try, so a side that shows nothing gets this many.
pub const TRIES: u32 = 3;
/// An outage lasts this many timeouts, so that a timer which is far too long shows too.
const TIMEOUTS_WAITED: u32 = 4;

/// The longest that a read may take and still show a closing in time.
pub fn quick_read(limits: &Limits) -> Duration {
    (limits.latest - limits.timeout).max((limits.timeout / 5).saturating_sub(limits.cycle))
}

fn long_outage(limits: &Limits) -> Duration {
    (TIMEOUTS_WAITED * limits.timeout).max(limits.latest + limits.listening()) + limits.silence()
}

impl Script<'_> {
    /// Waits until the flow runs, and finds an indicator for each side if the steps need one.
    pub async fn start_flow(&mut self) -> Outcome {
        self.ensure_flow_runs().await?;
        for side in self.judged_sides() {
            let has_variable = self.try_variable(side).await?;
            let is_judged = self.relay().bench.flows[self.flow()].sends(side.other());
            let tries = self.monitor(side).times_learned;
            let is_settled = match self.monitor(side).indicator {
                Some(Indicator::Variable) => self.monitor(side).slow_read.is_none() || tries > 0,
                Some(Indicator::Hidden(_)) => tries >= TRIES,
                ref other => other.is_some(),
            };
            if is_judged && !is_settled {
                self.announce(&format!("learning how the {side} shows a timeout"));
                let learned = self.learn(side).await?;
                let mut monitor = self.monitor_mut(side);
                monitor.times_learned += 1;
                if !(has_variable && matches!(learned, Indicator::Hidden(_))) {
                    monitor.indicator = Some(learned);
                }
            }
        }
        self.ensure_flow_runs().await
    }

    /// The sides whose state the test's steps need, `device` first.
    fn judged_sides(&self) -> Vec<Role> {
        let steps = || self.test.all_steps().filter_map(Step::own);
        let device = self.relay().bench.base.device.role;
        let may_aim_at = |towards: &Expr, side| {
            let aimed = towards.eval(&|name| self.lookup(name)).and_then(|it| sides(&it));
            aimed.ok().is_none_or(|aimed| aimed.contains(&side))
        };
        let needs = |step: &RelayStep, side| match step {
            RelayStep::ExpectClosed | RelayStep::ExpectOpenUntilTimeout => {
                steps().filter_map(RelayStep::tampering).any(|how| may_aim_at(&how.towards, side))
            }
            RelayStep::ExpectBytesChecked(sweep) => may_aim_at(&sweep.towards, side),
            other => other.can_fail(),
        };
        let is_needed = |side: &Role| steps().any(|step| needs(step, *side));
        [device, device.other()].into_iter().filter(is_needed).collect()
    }

    /// Makes a variable the side's indicator, if the lab can read one. Says whether it is.
    async fn try_variable(&mut self, side: Role) -> Outcome<bool> {
        let bench = self.relay().bench.clone();
        let is_served = side == bench.base.device.role || bench.flows[self.flow()].partner_variable;
        let request = Request::read(self.state_variable(side).0, self.id);
        if is_served
            && self.monitor(side).indicator.is_none()
            && self.ensure_offered(&request).is_ok()
        {
            let read = match self.read_state(side).await {
                Err(Stop::Skipped(_)) => return Ok(false),
                other => other?,
            };
            let is_slow = read.duration() > quick_read(&self.limits(side));
            self.monitor_mut(side).slow_read = is_slow.then(|| read.duration());
            self.monitor_mut(side).indicator = Some(Indicator::Variable);
            self.ensure_flow_runs().await?;
        }
        Ok(self.has_variable(side))
    }

    async fn learn(&mut self, side: Role) -> Outcome<Indicator> {
        if !self.relay().bench.flows[self.flow()].sends(side) {
            return Ok(Indicator::Hidden(None));
        }
        let (limits, tries) = (self.limits(side), self.monitor(side).times_learned);
        let settling = self.own.patience(&self.relay()) * tries.min(TRIES - 1) / (2 * TRIES);
        self.sleep(settling).await;
        let next_packet = self.relay().recorder.evidence.last_packet() + 1;
        let note =
            format!("from here the relay makes the {side} time out, to learn how that shows");
        self.relay_mut().recorder.evidence.mark(next_packet, Mark::Note(note));

        let mut samples = Pair::default();
        self.sample(&mut samples).await;
        let (first, first_offer, first_end) = self.try_outage(side, &mut samples).await?;
        let (second, second_offer, second_end) = self.try_outage(side, &mut samples).await?;
        let outages = [first, second];
        let style = SendingStyle::of(
            Pattern::of(&samples[side]),
            &outages,
            &[first_end, second_end],
            &limits,
        );
        let signs = Signs::of(&outages, &style, &limits);
        let refuses = |(offer, outage): (&Option<Offer>, &Outage)| {
            offer
                .as_ref()
                .is_some_and(|offer| offer.answer(&style, &outage.before.payload).is_none())
        };
        let refuses_late = [first_offer, second_offer].iter().zip(&outages).all(refuses);
        let is_in_time = signs.as_ref().is_some_and(|signs| signs.onset == Onset::InTime);
        if !is_in_time
            && style.shows_answers()
            && refuses_late
            && self.answers_in_time(side, &style).await?
        {
            return Ok(Indicator::Answer(Rc::new(style)));
        }
        if let Some(mut signs) = signs
            && self.confirm(side, &signs).await?
        {
            signs.refuses_late = refuses_late;
            return Ok(Indicator::Signs(Rc::new(signs)));
        }
        Ok(Indicator::Hidden(Some(Rc::new(style))))
    }

    async fn sample(&self, samples: &mut Pair<Vec<Vec<Sent>>>) {
        let period = self.limits(Role::Master).period.max(self.limits(Role::Slave).period);
        let since = self.now();
        self.sleep_until(since + PERIODS_SAMPLED * period).await;
        Role::ALL
            .into_iter()
            .for_each(|side| samples[side].push(self.monitor(side).since(since).to_vec()));
    }

    /// Gives the side nothing for a long time, and then what it was waiting for. Returns what it
    /// sent in the outage, the offer, and its last payload. The flow then runs again.
    async fn try_outage(
        &mut self,
        side: Role,
        samples: &mut Pair<Vec<Vec<Sent>>>,
    ) -> Outcome<(Outage, Option<Offer>, Vec<u8>)> {
        let (flow, limits) = (self.flow(), self.limits(side));
        let starts = Pair::of(|side| self.monitor(side).latest_payload());
        let fault = self.add_fault(FaultKind::Drop, side);
        let (last_valid, before) =
            (self.monitor(side).last_valid.time, self.last_open_datagram(side));
        self.sleep_until(last_valid + long_outage(&limits)).await;
        let sent = self.monitor(side).since(last_valid).to_vec();
        let outage = Outage { last_valid, before, sent, end: self.now() };
        let before_offer = Pair::of(|side| self.monitor(side).latest_payload());
        let offer = match self.may_mislead(side) {
            true => self.offer_withheld(side, limits.silence()).await.ok(),
            false => None,
        };
        self.relay_mut().end_faults(fault);

        // The offer may have drawn a refusal, or opened the connection for a moment.
        let ends = Pair::of(|it| {
            let (pattern, latest) = (Pattern::of(&samples[it]), self.monitor(it).latest_payload());
            let looks_closed = !pattern.departures(&before_offer[it]).is_empty();
            if looks_closed { before_offer[it].clone() } else { latest }
        });
        let styles = Pair::of(|it| {
            SendingStyle::before_learning(Pattern::of(&samples[it]), &starts[it], &ends[it])
        });
        // A side shows that the pair has connected again if it had stopped, or if its closing is known.
        let is_telling = Pair::of(|it| {
            let is_known = !matches!(self.monitor(it).indicator, None | Some(Indicator::Hidden(_)));
            self.relay().bench.flows[flow].sends(it)
                && (is_known || self.silence(it) > self.limits(it).silence())
        });
        let is_back = |relay: &Relay, since: Time| {
            let exchanges = |it| {
                let sent = relay.steady_datagrams(flow, it, since);
                sent.is_some_and(|sent| styles[it].is_exchanging(sent))
            };
            let has_returned =
                |it| is_telling[it] || (!styles[it].closed_bytes.is_empty() && exchanges(it));
            let has_settled = || relay.flow_is_running(flow, since + 2 * relay.time_to_close(flow));
            relay.flow_is_running(flow, since)
                && (relay.bench.flows[flow].senders().all(exchanges)
                    || (Role::ALL.into_iter().any(has_returned) && has_settled()))
        };
        // Process data that changed by chance may never change back, so a steady flow must do in the end.
        if !self.reconnect(is_back).await? {
            Role::ALL.into_iter().for_each(|it| self.monitor_mut(it).may_have_latched = true);
            self.ensure_flow_runs().await?;
        }
        self.sample(samples).await;
        Ok((outage, offer, ends[side].clone()))
    }

    /// The control for a refusal: whether the side answers the same offer after a short gap.
    async fn answers_in_time(&mut self, side: Role, style: &SendingStyle) -> Outcome<bool> {
        let (limits, partner) = (self.limits(side), self.limits(side.other()));
        let fault = self.add_fault(FaultKind::Drop, side);
        let open = self.last_open_datagram(side);
        self.sleep((limits.interval + partner.interval).min(limits.earliest / 2)).await;
        let offer = self.offer_withheld(side, limits.interval).await;
        self.relay_mut().end_faults(fault);
        self.ensure_flow_runs().await?;
        Ok(offer.is_ok_and(|offer| offer.answer(style, &open.payload).is_some()))
    }

    /// Whether signs mark the timeout itself. Early ones may be a sender that waits for an
    /// acknowledgement, and late ones a later step of a side that closed in time without a sign.
    async fn confirm(&mut self, side: Role, signs: &Signs) -> Outcome<bool> {
        match signs.onset {
            Onset::InTime => return Ok(true),
            Onset::Early => return Ok(!(signs.stops && signs.style.shows_answers())),
            Onset::Late if !self.may_mislead(side) => return Ok(false),
            Onset::Late => {}
        }
        // After a gap just beyond the timeout, a side that has closed goes on to its later step.
        let limits = self.limits(side);
        let fault = self.add_fault(FaultKind::Delay(long_outage(&limits)), side);
        let (last_valid, before) =
            (self.monitor(side).last_valid.time, self.last_open_datagram(side));
        self.sleep_until(last_valid + limits.latest).await;
        let offer = match signs.style.shows_answers() {
            true => Some(self.offer_withheld(side, limits.interval).await?),
            false => None,
        };
        self.relay_mut().end_faults(fault);
        let stays_open = match offer {
            Some(offer) => offer.answer(&signs.style, &before.payload).is_some(),
            None => {
                self.sleep_until(last_valid + signs.shown_by + limits.listening()).await;
                let monitor = self.monitor(side);
                signs
                    .read(&before, monitor.since(last_valid), self.now(), &limits, false)
                    .closed
                    .is_none()
            }
        };
        self.ensure_flow_runs().await.map(|()| stays_open)
    }
}
