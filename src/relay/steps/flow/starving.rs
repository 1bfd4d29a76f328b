//! Keeping one side of a flow from valid datagrams, and the ways in which a look at it can end.

use std::time::Duration;

use super::learning::quick_read;
use crate::engine::runner::{Outcome, Proof, Stamp, Stop};
use crate::engine::time::{Human, Time};
use crate::relay::bench::Limits;
use crate::relay::flow::{Indicator, Sent};
use crate::relay::requirements::{WIRE_SHOWS_STATE, timeout_rule};
use crate::relay::sides::Role;
use crate::relay::steps::script::{Script, whatever_the_delays};
use crate::relay::traffic::{FaultKind, InTransit, Relay};

/// A side that a lasting fault keeps from getting valid datagrams.
pub struct Starved {
    pub side: Role,
    pub limits: Limits,
    pub last_valid: Stamp,
    /// Its last datagram before that one.
    pub open: Sent,
    /// The fault gives it false datagrams in place of the valid ones.
    pub is_misled: bool,
}

impl Starved {
    pub fn after(&self, time: Time) -> Human {
        Human(time.since(self.last_valid.time))
    }

    pub fn at(&self, gap: Duration) -> Time {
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
    pub(super) fn starved(&self, side: Role) -> Starved {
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

    pub(super) fn indicator(&self, side: Role) -> Indicator {
        self.monitor(side).indicator.clone().unwrap_or(Indicator::Hidden(None))
    }

    /// Keeps the fault up until `end`, or until the side shows its signs. If its partner falls
    /// silent, the last false datagram is repeated, so that there is always one to accept.
    pub(super) async fn keep_starving(&self, starved: &Starved, end: Time) -> Outcome {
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
    pub(super) async fn mislead_until_timeout(&self, starved: &Starved) -> Outcome<Time> {
        let Starved { side, limits, .. } = *starved;
        if !starved.is_misled || !starved.has_room_to_stop_misleading(&self.limits(side.other())) {
            return Ok(Time::NEVER);
        }
        self.keep_starving(starved, starved.at(limits.earliest) - limits.cycle).await?;
        let mut relay = self.relay_mut();
        relay.faults.iter_mut().filter(|it| it.to == side).for_each(|it| it.kind = FaultKind::Drop);
        Ok(relay.observed.flows[self.flow()][side].last_false.0.time + limits.earliest)
    }

    pub(super) fn stayed_open(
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
        let (rule, own) = (timeout_rule(self.relay().bench.rules), &suspicion.failure.requirement);
        let symptom = format!("the {side} takes datagrams that {own} calls false");
        let suspicion = match starved.is_misled {
            true => suspicion.showing(symptom).explained_by(rule),
            false => suspicion.showing(format!("the {side}'s timeout expires late")).breaking(rule),
        };
        whatever_the_delays(
            suspicion.assuming(by_wire.then_some(WIRE_SHOWS_STATE)),
            Proof::Repetition,
        )
    }

    /// Ends an attempt whose read came too late. After a slow one the relay tries the datagrams.
    pub(super) fn too_slow(&self, side: Role, took: Duration) -> Stop {
        let (variable, quick) = (self.state_variable(side).0, quick_read(&self.limits(side)));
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

    pub(super) fn nothing_shows(&self, side: Role) -> Stop {
        let reset = match self.monitor(side).may_have_latched {
            true => ". If the pair does not connect again by itself, add a `reset` hook",
            false => "",
        };
        let variable = self.state_variable(side).0;
        let is_device = side == self.relay().bench.base.device.role;
        let key = if is_device { "" } else { " and `partner_variable: true`" };
        Stop::Unsure(format!(
            "nothing in the {side}'s datagrams shows a timeout, so it has none or hides it: add a \
             `read` hook for `{variable}`{key}, or write `shows_timeout: true` if its datagrams \
             must change{reset}"
        ))
    }
}
