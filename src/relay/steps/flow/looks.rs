//! The ways to look at one side of a flow: its datagrams, its variable, and its answer to an offer.

use std::cell::{Ref, RefMut};
use std::time::Duration;

use crate::engine::bench::{Value, VariableInfo};
use crate::engine::runner::{Outcome, Stamp, Stop};
use crate::engine::time::Time;
use crate::relay::bench::Limits;
use crate::relay::flow::{Indicator, SendingStyle, Sent, SideMonitor};
use crate::relay::requirements::state_variable;
use crate::relay::sides::Role;
use crate::relay::steps::script::Script;
use crate::relay::suite::step::Variable;
use crate::relay::traffic::{InTransit, Relay};

/// The first withheld datagram may carry nothing new but a transport's counter, so several are offered.
const DATAGRAMS_OFFERED: usize = 3;

/// One read of the variable. The device had this state at some time between the two.
pub struct StateRead {
    pub is_connected: bool,
    pub began: Time,
    pub ended: Time,
}

impl StateRead {
    pub fn duration(&self) -> Duration {
        self.ended.since(self.began)
    }
}

/// Withheld datagrams that a side was given late, and what it sent then.
pub struct Offer {
    pub first: Stamp,
    /// The side's last payload before.
    previous: Vec<u8>,
    replies: Vec<Sent>,
}

impl Offer {
    /// Whether a side that sends by itself was silent at the offer, and was heard again later.
    pub fn met_a_pause(&self, style: &SendingStyle, limits: &Limits) -> bool {
        let is_late = |first: &Sent| first.at.time > self.first.time + limits.silence();
        style.is_self_clocked && self.replies.first().is_some_and(is_late)
    }

    /// `open` is one of the side's payloads from before the fault.
    pub fn answer(&self, style: &SendingStyle, open: &[u8]) -> Option<Stamp> {
        style.answers(open, &self.previous, &self.replies).first().map(|sent| sent.at)
    }
}

impl Relay {
    /// The time in which a side that gets nothing valid closes, and shows it.
    pub fn time_to_close(&self, flow: usize) -> Duration {
        let limits = Role::ALL.map(|side| self.bench.limits(flow, side));
        limits.into_iter().map(|it| it.latest + it.interval).max().unwrap_or_default()
    }

    /// The side's latest datagrams, if it has sent steadily since `since` for longer than a timeout.
    pub fn steady_datagrams(&self, flow: usize, side: Role, since: Time) -> Option<&[Sent]> {
        let start = self.now - self.time_to_close(flow);
        let (before, sent) = self.observed.flows[flow][side].split_at(start);
        let longest = self
            .bench
            .limits(flow, side)
            .silence()
            .min(self.bench.limits(flow, side.other()).timeout);
        let times = || before.into_iter().chain(sent).map(|it| it.at.time).chain([self.now]);
        let is_steady =
            || times().zip(times().skip(1)).all(|(one, next)| next.since(one) <= longest);
        (start >= since && before.is_some() && is_steady()).then_some(sent)
    }

    pub fn flow_is_running(&self, flow: usize, since: Time) -> bool {
        self.bench.flows[flow].senders().all(|side| {
            let sent = self.steady_datagrams(flow, side, since);
            sent.is_some_and(|sent| self.observed.flows[flow][side].looks_running(sent))
        })
    }
}

impl Script<'_> {
    pub(super) fn flow(&self) -> usize {
        self.own.flow.expect("planning gives this step a flow")
    }

    pub(super) fn limits(&self, side: Role) -> Limits {
        self.relay().bench.limits(self.flow(), side)
    }

    pub(super) fn monitor(&self, side: Role) -> Ref<'_, SideMonitor> {
        Ref::map(self.relay(), |relay| &relay.observed.flows[self.flow()][side])
    }

    pub(super) fn monitor_mut(&self, side: Role) -> RefMut<'_, SideMonitor> {
        RefMut::map(self.relay_mut(), |relay| &mut relay.observed.flows[self.flow()][side])
    }

    /// The side's last datagram before the time of its last valid one.
    pub(super) fn last_open_datagram(&self, side: Role) -> Sent {
        let monitor = self.monitor(side);
        monitor.split_at(monitor.last_valid.time).0.cloned().unwrap_or_default()
    }

    /// The variable that shows whether the side is connected, and its value while it is.
    pub(super) fn state_variable(&self, side: Role) -> (VariableInfo, u64) {
        let bench = &self.relay().bench;
        state_variable(bench.rules, side == bench.base.device.role)
    }

    pub(super) fn has_variable(&self, side: Role) -> bool {
        matches!(self.monitor(side).indicator, Some(Indicator::Variable))
    }

    pub(super) async fn read_state(&mut self, side: Role) -> Outcome<StateRead> {
        let ((variable, connected), began) = (self.state_variable(side), self.now());
        let value = self.read_from_lab(Variable(variable), self.id).await?;
        Ok(StateRead { is_connected: value == Value::Number(connected), began, ended: self.now() })
    }

    /// The first side whose variable says that it is not connected.
    pub(super) async fn side_read_as_closed(&mut self) -> Outcome<Option<Role>> {
        for side in Role::ALL {
            if self.has_variable(side) && !self.read_state(side).await?.is_connected {
                return Ok(Some(side));
            }
        }
        Ok(None)
    }

    /// Gives the side the datagrams that it has been waiting for, and listens for this long.
    pub(super) async fn offer_withheld(&self, side: Role, listening: Duration) -> Outcome<Offer> {
        let (flow, since) = (self.flow(), self.now());
        let SideMonitor { newest_valid, newest_serial, .. } = *self.monitor(side);
        let mut withheld = self
            .monitor(side.other())
            .since(newest_valid.time - self.limits(side).timeout)
            .to_vec();
        withheld.retain(|sent| sent.serial > newest_serial);
        withheld.dedup_by_key(|sent| sent.serial);
        // The partner's later datagrams may be those of its own closing.
        let open_until = newest_valid.time + self.limits(side.other()).earliest / 2;
        let count = withheld.iter().take_while(|sent| sent.at.time <= open_until).count();
        let (previous, mut first) = (self.monitor(side).latest_payload(), None);
        for Sent { serial, payload, .. } in
            withheld.into_iter().take(count.clamp(1, DATAGRAMS_OFFERED))
        {
            let datagram = self.relay().kept((flow, side), serial, payload);
            let note = Some("a valid datagram, held back until now".into());
            self.relay_mut().enqueue(InTransit { note, ..datagram });
            self.sleep(self.limits(side.other()).period).await;
            first.get_or_insert(self.monitor(side).last_valid);
        }
        let first = first
            .ok_or(Stop::Unsure(format!("there was no valid datagram to offer the {side}")))?;
        self.sleep(listening).await;
        Ok(Offer { first, previous, replies: self.monitor(side).since(since).to_vec() })
    }
}
