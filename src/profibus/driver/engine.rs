//! What the runner asks of the DP driver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::attempt::Attempt;
use super::bus::Bus;
use super::contact;
use super::responder::Behaviour;
use super::start_up;
use crate::engine::bench::Value;
use crate::engine::finding::Certainty;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{Basis, HookCall};
use crate::engine::runner::{
    Driver, Flaw, Outcome, Script, Session, Stamp, StepDriver, Stop, Suspicion, Timing,
};
use crate::engine::suite::Val;
use crate::engine::time::Time;
use crate::profibus::bench::{Bench, Role, Variable};
use crate::profibus::checker::Station;
use crate::profibus::suite::ProfibusDp;
use crate::profibus::suite::step::Step;
use crate::profibus::wire::Service;

/// How long a device that has gone away is waited for, where no hook can restart it.
const RETURN_PATIENCE: Duration = Duration::from_secs(30);

/// The rules about which request an answer belongs to.
const PAIRING: [&str; 3] = ["FDL-9", "FDL-10", "FDL-13"];

fn bench_of(session: &Session<Bus>) -> Arc<Bench> {
    session.state.borrow().bench.clone()
}

async fn await_device(session: &Session<Bus>, patience: Duration) -> bool {
    let since = session.now();
    let polls =
        |bus: &Bus| bus.responder.iter().flat_map(|it| &it.last).any(|it| it.stamp.time > since);
    match bench_of(session).role {
        Role::Slave => contact::await_slave(session, patience).await.is_some(),
        Role::Master => session.wait(patience, polls).await,
    }
}

/// What the passive checker has proved against the device. A breach that shows in all traffic
/// fails the first test that sees it and the tests about it, so that it hides no other.
fn passive_finding(script: &Script<'_, Bus>) -> Option<Suspicion> {
    let mut bus = script.session.state.borrow_mut();
    let (side, station) =
        (bus.bench.role.name(), bus.responder.as_ref().map_or(bus.bench.device, |it| it.master));
    let is_about = |id: &str| script.test.info.requirements.first().is_some_and(|it| it == id);
    let finding = bus.checker.take_findings().into_iter().find(|it| {
        it.sender == Station { side, station }
            && it.certainty == Certainty::Proven
            && (is_about(it.requirement) || !bus.reported.contains(it.requirement))
    })?;
    bus.reported.insert(finding.requirement);
    Some(Suspicion::of_finding(&finding, (script.started, script.now())))
}

impl StepDriver for Bus {
    type Protocol = ProfibusDp;
    type Attempt = Attempt;

    fn bench(&self) -> Arc<Bench> {
        self.bench.clone()
    }

    fn timing(&self, _: u16) -> Timing {
        let (cycle, settle) = (self.bench.cycle_time, self.nominal_answer_time());
        Timing {
            early: cycle,
            variable_lag: 2 * cycle,
            period: cycle,
            settle,
            outage: 10 * settle,
            ..Timing::default()
        }
    }

    fn last_received(&self, _: u16) -> Stamp {
        self.last_received
    }

    fn last_valid_sent(&self, _: u16) -> Stamp {
        self.last_sent
    }

    fn new_attempt(&self, _: u16) -> Attempt {
        Attempt { identifiers: self.bench.slave.configuration.clone(), ..Attempt::default() }
    }

    async fn step(script: &mut Script<'_, Bus>, step: &Step) -> Outcome {
        match step {
            Step::StartUp(setup) => script.start_slave(setup).await,
            Step::Release => script.release_slave().await,
            Step::SetPrm(setup) => script.set_prm(setup).await,
            Step::Send(request) => script.send_requests(request, Service::Other).await,
            Step::Diagnose(request) => script.send_requests(request, Service::SlaveDiag).await,
            Step::Exchange(request) => script.send_requests(request, Service::DataExchange).await,
            Step::ChangeInputs(number) => script.change_inputs(number).await,
            Step::ExpectOutputs(outputs) => script.expect_outputs(outputs).await,
            Step::ExpectWatchdog(watchdog) => script.expect_watchdog(watchdog).await,
            Step::MeasureWatchdog => script.measure_watchdog().await,
            Step::MeasureTsdr(limits) => script.measure_tsdr(limits).await,
            Step::MeasureDowntime(downtime) => script.measure_downtime(downtime).await,
            Step::Resolve(time) => script.ensure_resolves(script.eval(time, Val::duration)?),
            Step::Connect => script.connect_master().await,
            Step::PowerCycle => script.power_cycle().await,
            Step::Offer(offer) => script.offer(offer),
            Step::Disturb(disturbance) => script.disturb(disturbance).await,
            Step::Watch(watch) => script.watch(watch).await,
        }
    }

    fn live_value(script: &Script<'_, Bus>, name: &str) -> Option<Val> {
        script.own.value(&script.session.state.borrow(), name)
    }

    fn is_exchanging(_: &Script<'_, Bus>) -> bool {
        false
    }

    fn ensure_connected(_: &Script<'_, Bus>, _: &str) -> Outcome {
        Ok(())
    }

    fn ensure_step_is_possible(script: &Script<'_, Bus>, step: &Step) -> Outcome {
        match step {
            Step::MeasureDowntime(downtime) => {
                script.ensure_offered(&script.interruption(downtime))
            }
            _ => Ok(()),
        }
    }

    async fn write(
        script: &mut Script<'_, Bus>,
        variable: Variable,
        id: u16,
        value: Value,
    ) -> Outcome {
        script.guard_outputs(variable != Variable::Outputs || value.is_zero())?;
        script.write_to_lab(variable, id, value).await
    }

    async fn restore_configuration(script: &mut Script<'_, Bus>) -> Outcome {
        script.put_slave_back().await?;
        script.cleanup.reconfigured = None;
        Ok(())
    }

    async fn reset(session: &Session<Bus>) -> (Reply, HookCall) {
        let (completion, call) = session.ask(Request::Reset).await;
        session.state.borrow_mut().fcbs.clear();
        session.state.borrow_mut().responder.iter_mut().for_each(|responder| responder.fall_back());
        // Before the first contact nothing may be sent, since nobody has listened yet.
        let is_known = session.state.borrow().times_connected > 0;
        if completion.reply == Reply::Done && is_known {
            await_device(session, bench_of(session).patience).await;
        }
        (completion.reply, call)
    }

    fn after_reset(script: &mut Script<'_, Bus>) {
        script.own.watchdog = None;
    }
}

impl Driver for Bus {
    fn connections(&self) -> Vec<u16> {
        vec![self.bench.slave_station().into()]
    }

    fn times_connected(&self, _: u16) -> u64 {
        self.times_connected
    }

    async fn first_contact(session: &Session<Bus>) -> BTreeMap<u16, String> {
        let bench = bench_of(session);
        let found = match bench.role {
            Role::Master => contact::find_master(session).await,
            Role::Slave => match contact::listen(session).await {
                Ok(()) => contact::find_slave(session).await,
                refused => refused,
            },
        };
        found.err().map(|why| (bench.slave_station().into(), why)).into_iter().collect()
    }

    async fn recover(session: &Session<Bus>, _: u16, may_reset: bool) -> (bool, Option<HookCall>) {
        let patience = bench_of(session).patience;
        if await_device(session, if may_reset { patience } else { RETURN_PATIENCE }).await
            || !may_reset
        {
            return (await_device(session, patience).await, None);
        }
        let (_, call) = Bus::reset(session).await;
        (await_device(session, patience).await, Some(call))
    }

    async fn check_lab(
        session: &Session<Bus>,
        length: Duration,
        _: &mut Vec<HookCall>,
    ) -> Option<Flaw> {
        contact::check_line(session, length).await
    }

    async fn disconnect(session: &Session<Bus>) {
        let bench = bench_of(session);
        if bench.role == Role::Slave && session.state.borrow().times_connected > 0 {
            for station in [bench.device].into_iter().chain(bench.partner_station()) {
                // A slave that does not answer is let go by its watchdog.
                start_up::release(session, station).await.ok();
            }
        }
    }

    fn begin_attempt(&mut self, _: &[u16]) {
        self.fcbs.clear();
        self.checker.take_findings();
        if let Some(responder) = &mut self.responder {
            responder.requests.clear();
            responder.missed_answers = 0;
        }
    }

    async fn run(script: &mut Script<'_, Bus>) -> Outcome {
        let outcome = script.steps(&script.test.test.steps).await;
        if script.dp_bench().role == Role::Master {
            script.weigh_missed_answers(0);
        }
        if let Some(why) = contact::rival_message(&script.session.state.borrow()) {
            return Err(Stop::Broken(why));
        }
        let is_enforced = |id: &str| script.dp_bench().enforce.contains(&id);
        match (passive_finding(script), outcome) {
            // A step knows better than the checker which request a misplaced answer belongs to.
            (Some(finding), outcome)
                if !(matches!(outcome, Err(Stop::Failed(_)))
                    && PAIRING.contains(&&*finding.failure.requirement)) =>
            {
                Err(finding.into())
            }
            (_, Err(Stop::Failed(it)))
                if it.failure.basis == Basis::Profile
                    && !is_enforced(&it.failure.requirement)
                    && !Bus::device_is_silent(script) =>
            {
                let failure = it.failure;
                script.note(format!(
                    "unconfirmed {}: expected {}, but {}",
                    failure.requirement, failure.expected, failure.actual
                ));
                Err(Stop::Skipped(format!(
                    "the device differs from an unconfirmed rule ({}): to fail it, add {} to `device.enforce`",
                    failure.actual, failure.requirement
                )))
            }
            (_, outcome) => outcome,
        }
    }

    fn device_is_silent(script: &Script<'_, Bus>) -> bool {
        let bus = script.session.state.borrow();
        match bus.bench.role {
            Role::Slave => bus.silent && script.own.moved_to.is_none(),
            Role::Master => script.now().since(bus.last_received.time) > bus.patience() / 2,
        }
    }

    fn release(script: &Script<'_, Bus>) {
        let mut bus = script.session.state.borrow_mut();
        bus.responder.iter_mut().for_each(|responder| responder.behaviour = Behaviour::default());
    }

    /// `run` has weighed them already, since that takes the test.
    fn take_findings(&mut self, _: (Time, Time)) -> Vec<(Option<u16>, Suspicion)> {
        Vec::new()
    }
}
