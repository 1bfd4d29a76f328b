//! How the engine's runner drives the relay.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::bench::RelayBench;
use super::requirements::{BLACK_CHANNEL, BLACK_CHANNEL_RULES};
use super::sides::Role;
use super::steps::{Attempt, Script, contact};
use super::suite::RelayProtocol;
use super::suite::step::{Step, Variable};
use super::traffic::Relay;
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{HookCall, Measurement};
use crate::engine::runner::{
    Driver, Flaw, Outcome, Session, Stamp, StepDriver, Stop, Suspicion, Timing,
};
use crate::engine::suite::Val;
use crate::engine::suite::step::{self, CommonStep};
use crate::engine::time::Time;
use crate::isofast::bench::Place;
use crate::link::LinkError;

/// A condition on the counters is looked at this often.
const LOOK_AGAIN: Duration = Duration::from_millis(2);

impl StepDriver for Relay {
    type Protocol = RelayProtocol;
    type Attempt = Attempt;

    fn bench(&self) -> Arc<RelayBench> {
        self.bench.clone()
    }

    fn timing(&self, id: u16) -> Timing {
        let (cycle, place) = (self.bench.cycle(), Attempt::on(self, id));
        // A variable in an SPC changes only with the device's next message.
        let uses_spc =
            self.bench.base.variables.map.iter().any(|it| matches!(it.place, Place::Spc(_)));
        let carrier =
            place.connection.filter(|_| uses_spc).map(|at| &self.observed.connections[at]);
        Timing {
            early: cycle,
            variable_lag: cycle + cycle / 4,
            period: carrier.map_or(LOOK_AGAIN, |it| it.tolerance.device_period),
            settle: 2 * cycle,
            outage: place.outage(self),
            slow_answers: None,
        }
    }

    fn last_received(&self, id: u16) -> Stamp {
        let streams = &self.observed.channels[Attempt::on(self, id).channel];
        streams[self.bench.base.device.role].last_heard
    }

    fn last_valid_sent(&self, id: u16) -> Stamp {
        Attempt::on(self, id).last_valid(self, self.bench.base.device.role).unwrap_or_default()
    }

    fn new_attempt(&self, id: u16) -> Attempt {
        Attempt::on(self, id)
    }

    async fn step(script: &mut Script<'_>, step: &Step) -> Outcome {
        let Attempt { connection, flow, .. } = script.own;
        let others = |count: usize, own| (0..count).filter(|&at| at != own).collect::<Vec<_>>();
        let count = script.relay().bench.connection_ids().len();
        match (step, connection, flow) {
            (Step::Restore, ..) => script.end_faults(0),
            (Step::Reload(reload), ..) => script.reload(reload).await,
            (Step::ExpectOpen, Some(own), _) => script.expect_unbroken(&[own]).await,
            (Step::ExpectOpen, _, Some(own)) => script.expect_flows_open(&[own]).await,
            (Step::ExpectOthersOpen, Some(own), _) => {
                script.expect_unbroken(&others(count, own)).await
            }
            (Step::ExpectOthersOpen, _, Some(own)) => {
                script.expect_flows_open(&others(count, own)).await
            }
            (Step::ExpectClosed, Some(_), _) => script.expect_connection_closed().await,
            (Step::ExpectClosed, ..) => script.expect_flow_closed().await,
            (Step::ExpectInterrupted, Some(_), _) => script.expect_connection_interrupted().await,
            (Step::ExpectInterrupted, ..) => script.expect_flow_interrupted().await,
            (Step::ExpectRunning, Some(_), _) => script.expect_connection_running().await,
            (Step::ExpectRunning, ..) => script.expect_flow_running().await,
            (Step::ExpectReopening, ..) => script.expect_reopening().await,
            (Step::ExpectOpenUntilTimeout, ..) => script.expect_open_until_timeout().await,
            (Step::ExpectBytesChecked(sweep), ..) => script.expect_bytes_checked(sweep).await,
            _ => script.tamper(step, step.tampering().expect("the other steps are faults")).await,
        }
    }

    fn live_value(script: &Script<'_>, name: &str) -> Option<Val> {
        script.live(name)
    }

    /// A relay's test says itself where the connection must be open.
    fn is_exchanging(_: &Script<'_>) -> bool {
        false
    }

    fn ensure_connected(_: &Script<'_>, _: &str) -> Outcome {
        Ok(())
    }

    fn ensure_step_is_possible(script: &Script<'_>, step: &Step) -> Outcome {
        let Step::Reload(_) = step else { return Ok(()) };
        let bench = script.relay().bench.base.clone();
        script.ensure_offered(&Request::Reload { variant: String::new(), bench })
    }

    fn variable_id(script: &Script<'_>, variable: Variable) -> u16 {
        script.id_for(variable)
    }

    fn ensure_reachable(script: &Script<'_>, variable: Variable, request: &Request) -> Outcome {
        script.ensure_variable_is_reachable(variable, request)
    }

    async fn read(script: &mut Script<'_>, variable: Variable, id: u16) -> Outcome<Val> {
        script.fetch(variable, id).await
    }

    async fn write(script: &mut Script<'_>, variable: Variable, id: u16, value: Value) -> Outcome {
        script.store(variable, id, value).await
    }

    async fn restore_configuration(script: &mut Script<'_>) -> Outcome {
        script.undo_reload().await
    }

    async fn reset(session: &Session<Relay>) -> (Reply, HookCall) {
        contact::reset(session).await
    }
}

impl Driver for Relay {
    const STARTS_WITH_RESET: bool = false;

    fn connections(&self) -> Vec<u16> {
        self.bench.connection_ids()
    }

    /// A flow counts each datagram of its quieter side, so it is tried again once both are heard.
    fn times_connected(&self, id: u16) -> u64 {
        let place = Attempt::on(self, id);
        let heard = place
            .senders(self)
            .into_iter()
            .map(|it| self.observed.channels[place.channel][it].datagrams);
        let of_isofast = place.connection.map(|at| self.observed.connections[at].times_connected);
        of_isofast.or(heard.min()).unwrap_or_default()
    }

    async fn first_contact(session: &Session<Relay>) -> BTreeMap<u16, String> {
        contact::first_contact(session).await
    }

    async fn recover(
        session: &Session<Relay>,
        id: u16,
        may_reset: bool,
    ) -> (bool, Option<HookCall>) {
        contact::recover(session, id, may_reset).await
    }

    async fn check_lab(
        session: &Session<Relay>,
        length: Duration,
        _: &mut Vec<HookCall>,
    ) -> Option<Flaw> {
        contact::check_lab(session, length).await
    }

    async fn disconnect(_: &Session<Relay>) {}

    fn begin_attempt(&mut self, tested: &[u16]) {
        self.delays = Default::default();
        for (flow, monitors) in self.bench.flows.iter().zip(&mut self.observed.flows) {
            monitors.0.iter_mut().for_each(|monitor| monitor.keep_log(tested.contains(&flow.id)));
        }
    }

    async fn run(script: &mut Script<'_>) -> Outcome {
        seed_for_test(script);
        let outcome = run_steps(script).await.map_err(|stop| {
            stop.map_suspicion(|suspicion| {
                let is_own_rule =
                    BLACK_CHANNEL.requirement(&suspicion.failure.requirement).is_some();
                suspicion.assuming(is_own_rule.then_some(BLACK_CHANNEL_RULES))
            })
        });
        let delays = [50, 99].map(|percent| (percent, script.relay().delays.percentile(percent)));
        for (percent, value) in delays.into_iter().filter_map(|(it, delay)| Some((it, delay?))) {
            let name = format!("relay_delay_p{percent}");
            let figure = Measurement { name, value, stimulus: true, ..Measurement::default() };
            script.log.of_harness.push(figure);
        }
        match &script.relay().link_error {
            Some(LinkError::Refused(why)) => Err(Stop::Broken(why.clone())),
            _ => outcome,
        }
    }

    /// A fault silences many a conforming device, so silence counts only before the first one.
    fn device_is_silent(script: &Script<'_>) -> bool {
        let (outage, senders) = (script.timing().outage, script.own.senders(&script.relay()));
        let is_silent = |side: Role| script.silence(side) > outage;
        (script.own.connection.is_some() || script.injected() == 0)
            && senders.into_iter().any(is_silent)
    }

    fn release(script: &Script<'_>) {
        script.relay_mut().end_faults(0);
    }

    fn take_findings(&mut self, during: (Time, Time)) -> Vec<(Option<u16>, Suspicion)> {
        let findings = self.recorder.take_findings().into_iter().map(|finding| {
            let mut suspicion = Suspicion::of_finding(&finding, during);
            suspicion.failure.actual += &format!(" (the {})", finding.sender.side);
            (finding.sender.connection, suspicion)
        });
        findings.collect()
    }
}

/// A test's faults must not depend on which tests ran before it, and its attempts must differ.
fn seed_for_test(script: &Script<'_>) {
    let (relay, id) = (&mut *script.relay_mut(), &script.test.info.id);
    if relay.seeded_for != *id {
        relay.seeded_for.clone_from(id);
        relay
            .random
            .seed(id.bytes().fold(relay.seed, |seed, it| seed.wrapping_mul(31) ^ u64::from(it)));
    }
}

async fn run_steps(script: &mut Script<'_>) -> Outcome {
    if script
        .test
        .all_steps()
        .any(|it| matches!(it, step::Step::Common(CommonStep::ExpectNoIncidents(_))))
    {
        return Err(Stop::Skipped("the relay keeps no account of incidents across tests".into()));
    }
    match script.own {
        Attempt { connection: Some(_), .. } => script.start_isofast().await?,
        Attempt { flow: Some(_), .. } => script.start_flow().await?,
        _ => {
            let (since, patience) = (script.now(), script.own.patience(&script.relay()));
            if !script.session.wait(patience, |relay| script.own.is_up(relay, since)).await {
                return Err(Stop::Absent(script.own.why_down(&script.relay(), since)));
            }
        }
    }
    script.start_counting();
    let before = script.session.link_status();
    script.steps(&script.test.test.steps).await?;
    // A pass needs every packet, since a lost one may have been the answer or the late frame.
    let after = script.session.link_status();
    match after.dropped - before.dropped {
        _ if after.carrier_losses > before.carrier_losses => {
            Err(Stop::Absent("the link went down during the test".into()))
        }
        0 => Ok(()),
        lost => Err(Stop::Unsure(format!("the relay itself lost {lost} packets"))),
    }
}
