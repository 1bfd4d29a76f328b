//! How the engine's runner drives ISOfast.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, Flow, SendOptions};
use super::contradiction::shows_in_every_test;
use super::control_run::ControlRun;
use super::script::{AttemptState, Script};
use super::state::RunState;
use super::steps::ending_without_timer;
use super::traffic::Session;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{Basis, HookCall, TestInfo};
use crate::engine::runner::{
    Driver, Flaw, Outcome, Proof, Stamp, StepDriver, Stop, Suspicion, Timing,
};
use crate::engine::suite::Val;
use crate::engine::suite::step::{self, CommonStep};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Value, Variable};
use crate::isofast::checker::{Finding, assumptions_of};
use crate::isofast::suite::step::Step;
use crate::isofast::suite::{IsofastProtocol, Planned};
use crate::isofast::wire::{Assumption, ModuleKind, Role};

const RATE_RULES: [&str; 2] = ["TE-4", "TE-5"];

/// The rules that the checker judges by the order of sequence numbers.
const NUMBER_RULES: [&str; 4] = ["SEQ-1", "FAULT-2", "FAULT-3", "FAULT-4"];

/// Whether a frame that reached the device late could make it seem to break this rule. No capture
/// shows that, so such a finding must repeat.
fn late_frame_explains(rule: &str, connection: &Connection, since: Time) -> bool {
    if NUMBER_RULES.contains(&rule) {
        // A frame with a number ahead is valid later on, and so is one from the opening before.
        connection.injected.is_some()
            || !connection.in_data()
            || connection.fed_before.time >= since
    } else {
        let is_of_opening = rule.starts_with("OPEN-") || rule.starts_with("RESULT-");
        is_of_opening && connection.may_have_mixed_openings(since)
    }
}

/// A test that rests on the profile and names no assumption may lean on any.
fn leans_on(test: &TestInfo, assumption: Assumption) -> bool {
    test.basis == Basis::Profile && test.assumes.is_empty()
        || test.assumes.iter().any(|name| name == assumption.name())
}

impl StepDriver for RunState {
    type Protocol = IsofastProtocol;
    type Attempt = AttemptState;

    fn bench(&self) -> Arc<Bench> {
        self.bench.clone()
    }

    fn timing(&self, id: u16) -> Timing {
        let connection = &self.connections[&id];
        let tolerance = connection.tolerance;
        Timing {
            early: tolerance.early(),
            variable_lag: tolerance.cycle + tolerance.standoff(),
            period: tolerance.device_period,
            settle: connection.settle(),
            outage: connection.outage(),
            slow_answers: connection.pace.usual_worst().filter(|it| *it > tolerance.answer()),
        }
    }

    fn last_received(&self, id: u16) -> Stamp {
        let channel = self.channels.iter().find(|it| it.slot(ModuleKind::Isofast, id).is_some());
        channel.and_then(|channel| channel.last_heard).unwrap_or_default()
    }

    fn last_valid_sent(&self, id: u16) -> Stamp {
        self.connections[&id].fed.stamp
    }

    fn new_attempt(&self, id: u16) -> AttemptState {
        let counts = self.connections[&id].counts;
        AttemptState {
            counts_at_start: counts,
            openings_seen: counts.openings.into(),
            ..AttemptState::default()
        }
    }

    async fn step(script: &mut Script<'_>, step: &Step) -> Outcome {
        script.own_step(step).await
    }

    fn live_value(script: &Script<'_>, name: &str) -> Option<Val> {
        script.live(name)
    }

    fn is_exchanging(script: &Script<'_>) -> bool {
        script.loss().is_none()
            && script.with_connection(|c| c.flow == Flow::Running && c.is_live())
    }

    fn ensure_connected(script: &Script<'_>, expected: &str) -> Outcome {
        script.ensure_connected(expected)
    }

    fn ensure_step_is_possible(script: &Script<'_>, step: &Step) -> Outcome {
        if !matches!(step, Step::Reload(_)) || script.device() == Role::Slave {
            return Ok(());
        }
        let bench = script.session.state.borrow().baseline.clone();
        script.ensure_offered(&Request::Reload { variant: String::new(), bench })
    }

    fn variable_id(script: &Script<'_>, variable: Variable) -> u16 {
        script.id_for(variable)
    }

    fn ensure_reachable(script: &Script<'_>, variable: Variable, request: &Request) -> Outcome {
        script.ensure_reachable(variable, request)
    }

    async fn read(script: &mut Script<'_>, variable: Variable, id: u16) -> Outcome<Val> {
        script.fetch(variable, id).await
    }

    async fn write(script: &mut Script<'_>, variable: Variable, id: u16, value: Value) -> Outcome {
        script.write_variable(variable, id, value).await
    }

    async fn undo_write(
        script: &mut Script<'_>,
        variable: Variable,
        id: u16,
        zero: Value,
    ) -> Outcome {
        script.store(variable, id, zero).await
    }

    async fn restore_configuration(script: &mut Script<'_>) -> Outcome {
        script.undo_reload().await
    }

    async fn reset(session: &Session) -> (Reply, HookCall) {
        session.reset().await
    }

    fn run_unattended(script: &Script<'_>) {
        script.session.state.borrow_mut().release_all();
    }

    fn after_reset(script: &mut Script<'_>) {
        script.with_connection(|c| c.flow = Flow::Held);
        script.adopt_opening();
    }
}

impl Driver for RunState {
    fn connections(&self) -> Vec<u16> {
        self.connections.keys().copied().collect()
    }

    fn times_connected(&self, id: u16) -> u64 {
        self.connections[&id].counts.connects
    }

    async fn first_contact(session: &Session) -> BTreeMap<u16, String> {
        session.first_contact().await
    }

    async fn recover(session: &Session, id: u16, may_reset: bool) -> (bool, Option<HookCall>) {
        session.recover(id, may_reset).await
    }

    async fn check_lab(
        session: &Session,
        length: Duration,
        hooks: &mut Vec<HookCall>,
    ) -> Option<Flaw> {
        ControlRun::new(session, hooks).find_flaw(length).await
    }

    async fn disconnect(session: &Session) {
        session.close_connections().await;
    }

    /// Without a reset, the test would have to sit out a master's reopen wait.
    fn reset_is_quicker(&self, test: &Planned<'_>, reset_time: Duration) -> bool {
        let connection = &self.connections[&test.target.connection];
        let needs_no_connection = |step: &&step::Step<Step>| {
            use CommonStep::{Do, Let, Repeat};
            matches!(
                step,
                step::Step::Common(Do(_) | Let(_) | Repeat(_))
                    | step::Step::Protocol(Step::Offer(_))
            )
        };
        let is_ready = match test.all_steps().find(|step| !needs_no_connection(step)) {
            Some(step::Step::Protocol(Step::With(_))) => false,
            Some(step::Step::Protocol(Step::Open(_) | Step::Answer(_))) => {
                connection.has_fresh_opening(self.now)
            }
            Some(step::Step::Protocol(Step::ConnectAll)) => {
                self.connections.values().all(Connection::is_live)
            }
            Some(step::Step::Common(CommonStep::Reset | CommonStep::ExpectNoIncidents(_))) => true,
            _ => connection.is_live(),
        };
        !is_ready && self.reset_beats_waiting(test.target.connection, reset_time)
    }

    fn begin_attempt(&mut self, tested: &[u16]) {
        self.running.clear();
        let judged = self.device_bench();
        self.evidence.take_findings();
        self.evidence.start_checker(&judged);
        for (id, connection) in &mut self.connections {
            connection.in_background &= tested.contains(id);
        }
    }

    async fn run(script: &mut Script<'_>) -> Outcome {
        script.with_connection(|c| {
            c.moved = None;
            c.injected = None;
            c.responses.clear();
        });
        script.session.state.borrow_mut().running.push(script.test.info.clone());
        let outcome = script.steps(&script.test.test.steps).await;
        let outcome = outcome.and_then(|()| script.ensure_nothing_was_accepted());
        let outcome = outcome.map_err(|stop| stop.map_suspicion(|it| script.add_explanations(it)));
        if let Some(number) = script.own.number_before_jump.filter(|_| outcome.is_err()) {
            // A device that has not followed the jump would stay deaf, and look like a broken lab.
            script.with_channel(|channel| channel.number = number);
        }
        script.session.state.borrow_mut().had_trouble |=
            matches!(outcome, Err(Stop::Failed(_) | Stop::Unsure(_)));
        if let Some(failure) = script.session.state.borrow().bench.profile.script_failure() {
            return Err(Stop::Broken(format!("the profile's script failed: {failure}")));
        }
        match (outcome, script.own.injections.clone()) {
            // The later steps expect the effect of a wrong frame, and none could be sent.
            (Ok(()) | Err(Stop::Failed(_)), (0, Some(reason))) => Err(Stop::Skipped(reason)),
            (Err(Stop::Failed(suspicion)), _) => {
                let malformed = &script.session.state.borrow().malformed;
                let assumption = malformed.assumption.filter(|_| malformed.time > script.started);
                Err(suspicion.assuming(assumption.map(Assumption::name)).into())
            }
            (outcome, _) => outcome,
        }
    }

    fn device_is_silent(script: &Script<'_>) -> bool {
        let allowed = 2 * script.with_connection(|c| c.tolerance.answer());
        script.now().since(script.latest().time) > allowed && !script.has_silenced_the_device()
    }

    fn release(script: &Script<'_>) {
        script.resume();
        script.with_connection(|connection: &mut Connection| {
            connection.release();
            (connection.offer, connection.in_background) = (SendOptions::default(), true);
        });
        script.with_channel(|it| (it.changing_spc, it.at_once, it.number_step) = (None, false, 1));
        script.with_channel(|channel| channel.load = None);
        if let Some(spc) = script.detail.spc {
            script.fill_spc(spc, |bytes| bytes.fill(0));
        }
    }

    fn take_findings(&mut self, during: (Time, Time)) -> Vec<(Option<u16>, Suspicion)> {
        self.player = None;
        let mut findings = self.evidence.take_findings();
        // A habit that has tests of its own fails those, and not every test that happens to meet it.
        let counts = |finding: &Finding, assumption: Assumption| {
            let own = |test: &&TestInfo| test.connection == finding.sender.connection;
            let own = self.running.iter().find(own).map(std::slice::from_ref);
            shows_in_every_test(assumption)
                || assumption == Assumption::MessageNumbers
                || own.unwrap_or(&self.running).iter().any(|test| leans_on(test, assumption))
        };
        // A slave may have other rates than its master, which the bench may have left out.
        let knows_rates = self.bench.device.role == Role::Master
            || self.bench.isote.iter().all(|isote| isote.slave_rates.is_some());
        let tests_rates = (self.running.iter().filter_map(|test| test.requirements.first()))
            .any(|id| RATE_RULES.contains(&id.as_str()));
        findings.retain(|it| knows_rates || tests_rates || !RATE_RULES.contains(&it.requirement));
        findings.retain(|it| {
            assumptions_of(it).all(|assumption| counts(it, assumption))
                && self.bench.profile.script_failure().is_none()
        });
        // A network that reorders messages makes a sound device seem to miscount.
        findings
            .retain(|it| !self.health.has_reordered() || !NUMBER_RULES.contains(&it.requirement));
        let weighed = |finding: &Finding| {
            let (id, mut suspicion) =
                (finding.sender.connection, Suspicion::of_finding(finding, during));
            let connection = id.and_then(|id| self.connections.get(&id));
            if connection.is_some_and(|c| late_frame_explains(finding.requirement, c, during.0)) {
                suspicion.proof = Proof::Repetition;
            }
            // The checker cannot tell a short OpenTMO from another fault that ends an opening.
            if finding.requirement == "TMO-2" {
                suspicion = ending_without_timer(suspicion);
            }
            (id, suspicion)
        };
        findings.iter().map(weighed).collect()
    }

    fn end_attempt(&mut self) {
        for connection in self.connections.values_mut() {
            let in_background = connection.in_background;
            connection.release();
            (connection.offer, connection.in_background) = (SendOptions::default(), in_background);
        }
    }
}
