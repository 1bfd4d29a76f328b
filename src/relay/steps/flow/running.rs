//! Whether a flow runs, has stopped, or comes back.

use std::time::Duration;

use crate::engine::lab::Request;
use crate::engine::runner::{Outcome, Proof, Stamp, Stop, Suspicion};
use crate::engine::time::{Human, Time, Window};
use crate::relay::flow::Indicator;
use crate::relay::requirements::WIRE_SHOWS_STATE;
use crate::relay::sides::Role;
use crate::relay::steps::script::{Script, whatever_the_delays};
use crate::relay::traffic::Relay;

impl Relay {
    /// What shows that the flow has been interrupted since the steps began: a side, the packet,
    /// and for a silence its length.
    fn interruption(&self, flow: usize) -> Option<(Role, Stamp, Option<Duration>)> {
        let senders = || self.bench.flows[flow].senders();
        let silence = senders().find_map(|side| {
            let stream = &self.observed.channels[flow][side];
            let gap = stream.longest_gap.max(stream.silence(self.now));
            let timeout = self.bench.limits(flow, side.other()).timeout;
            (gap > timeout).then_some((side, stream.last_heard, Some(gap)))
        });
        let signs = senders()
            .filter_map(|side| Some((side, self.observed.flows[flow][side].seen_closed?, None)));
        signs.min_by_key(|(_, at, _)| at.time).or(silence)
    }
}

impl Script<'_> {
    fn reads_state(&self) -> bool {
        Role::ALL.into_iter().any(|side| self.has_variable(side))
    }

    /// Waits until the datagrams satisfy `is_back`, and any variable says connected.
    async fn await_connected(
        &mut self,
        patience: Duration,
        is_back: &impl Fn(&Relay, Time) -> bool,
    ) -> Outcome<bool> {
        let (since, period) = (self.now(), self.limits(Role::Master).period);
        let deadline = since + patience + self.relay().time_to_close(self.flow());
        let mut was_connected = !self.reads_state();
        while self.wait_until(deadline, |relay| is_back(relay, since)).await {
            if was_connected {
                return Ok(true);
            }
            // The datagrams are looked at once more, because a read takes time.
            was_connected = self.side_read_as_closed().await?.is_none();
            if !was_connected && self.now() >= deadline {
                break;
            }
            self.sleep(period).await;
        }
        Ok(false)
    }

    /// Gets the flow running again, with the `reset` hook if the pair needs that.
    pub(super) async fn reconnect(
        &mut self,
        is_back: impl Fn(&Relay, Time) -> bool,
    ) -> Outcome<bool> {
        let (patience, needs_reset) = (self.own.patience(&self.relay()), self.relay().needs_reset);
        let unaided = if needs_reset { self.limits(Role::Master).interval } else { patience };
        let is_connected = self.await_connected(unaided, &is_back).await?;
        if is_connected || self.ensure_offered(&Request::Reset).is_err() {
            return Ok(is_connected);
        }
        self.ask(Request::Reset).await?;
        let is_connected = self.await_connected(patience, &is_back).await?;
        self.relay_mut().needs_reset = is_connected;
        Ok(is_connected)
    }

    pub(super) async fn ensure_flow_runs(&mut self) -> Outcome {
        let (flow, since) = (self.flow(), self.now());
        if self.reconnect(|relay, since| relay.flow_is_running(flow, since)).await? {
            return Ok(());
        }
        // What was learned may no longer hold, as when a number in a text gains a digit.
        let mut had_learned = false;
        for side in Role::ALL {
            let mut monitor = self.monitor_mut(side);
            let is_learned = |it: &mut _| matches!(it, Indicator::Signs(_) | Indicator::Answer(_));
            had_learned |= monitor.indicator.take_if(is_learned).is_some();
            monitor.may_have_latched = true;
        }
        if had_learned && self.relay().flow_is_running(flow, since) {
            return Err(Stop::Unsure(format!(
                "flow {} no longer looks as it did when it was open",
                self.id
            )));
        }
        Err(Stop::Absent(self.own.why_down(&self.relay(), since)))
    }

    /// Expects that these flows have not been interrupted since the steps began, and go on.
    pub async fn expect_flows_open(&mut self, flows: &[usize]) -> Outcome {
        let interrupted =
            |relay: &Relay| flows.iter().find_map(|&at| Some((at, relay.interruption(at)?)));
        let patience = flows.iter().map(|&flow| self.relay().time_to_close(flow)).max();
        self.session.wait(patience.unwrap_or_default(), |relay| interrupted(relay).is_some()).await;
        let interruption = interrupted(&self.relay());
        let (flow, actual, packet, assumption) = match interruption {
            Some((flow, (side, at, Some(gap)))) => {
                (flow, format!("the {side} sent nothing for {}", Human(gap)), at, None)
            }
            Some((flow, (side, at, None))) => {
                (flow, format!("the {side} closed it"), at, Some(WIRE_SHOWS_STATE))
            }
            None if flows != [self.flow()] => {
                self.note("the other flows kept sending".into());
                return Ok(());
            }
            None => {
                let Some(side) = self.side_read_as_closed().await? else { return self.seen_open() };
                let variable = self.state_variable(side).0;
                (self.flow(), format!("`{variable}` said otherwise"), self.latest(), None)
            }
        };
        let expected = format!("flow {} to stay open", self.relay().bench.flows[flow].id);
        let suspicion = self.suspect(expected, actual, &[packet]).assuming(assumption);
        Err(Suspicion { during: (self.started, self.now()), ..suspicion }.into())
    }

    /// Passes a flow that showed no closing, unless neither side has a way to show one.
    fn seen_open(&mut self) -> Outcome {
        let could_show =
            |side| !matches!(self.monitor(side).indicator, None | Some(Indicator::Hidden(_)));
        if !Role::ALL.into_iter().any(could_show) {
            let device = self.relay().bench.base.device.role;
            return Err(self.nothing_shows(device));
        }
        self.note(format!("flow {} stayed open", self.id));
        Ok(())
    }

    pub async fn expect_flow_interrupted(&mut self) -> Outcome {
        let (flow, patience) = (self.flow(), 2 * self.relay().time_to_close(self.flow()));
        if self.session.wait(patience, |relay| relay.interruption(flow).is_some()).await
            || self.side_read_as_closed().await?.is_some()
        {
            return Ok(());
        }
        Err(Stop::Unsure(format!(
            "nothing showed an interruption of flow {}, and a short one need not show",
            self.id
        )))
    }

    pub async fn expect_flow_running(&mut self) -> Outcome {
        let (flow, since, patience) = (self.flow(), self.now(), self.own.patience(&self.relay()));
        if self
            .await_connected(patience, &|relay, since| relay.flow_is_running(flow, since))
            .await?
        {
            let steady = self.relay().time_to_close(flow);
            let waited = self.now().since(since).saturating_sub(steady);
            self.measured("running_after", waited, None, Window::default());
            return Ok(());
        }
        // A side that is silent may only be cut off.
        let device = self.relay().bench.base.device.role;
        if !self.reads_state() && self.silence(device) > patience / 2 {
            return Err(Stop::Absent(format!(
                "flow {} did not come back within {}",
                self.id,
                Human(patience)
            )));
        }
        let expected = format!("flow {} to run within {}", self.id, Human(patience));
        let suspicion = self.suspect(expected, "it stayed closed", &[self.latest()]);
        let suspicion = suspicion.assuming((!self.reads_state()).then_some(WIRE_SHOWS_STATE));
        // Without a reset there is no second attempt, and a side that is heard is not cut off.
        let can_repeat = self.ensure_offered(&Request::Reset).is_ok() || !self.reads_state();
        Err(whatever_the_delays(
            suspicion,
            if can_repeat { Proof::RepeatOrHang } else { Proof::SoundLab },
        ))
    }
}
