//! One attempt at one test: its state, and the means that every step uses.

use std::sync::Arc;
use std::time::Duration;

use super::cleanup::PendingCleanup;
use super::evidence::Stamp;
use super::session::{Session, Traffic};
use super::stop::{Outcome, Proof, Stop, Suspicion};
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{Event, Failure, HookCall, Measurement};
use crate::engine::suite::step::ProtocolStep;
use crate::engine::suite::{ELAPSED, Expr, Names, Planned, Protocol, Target, Val};
use crate::engine::time::{Human, Time, Window};

pub type BenchOf<D> = <<D as StepDriver>::Protocol as Protocol>::Bench;
pub type StepOf<D> = <<D as StepDriver>::Protocol as Protocol>::Step;
pub type VariableOf<D> = <StepOf<D> as ProtocolStep>::Variable;

/// The times by which the engine judges one connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// How early a timer of the device may expire.
    pub early: Duration,
    /// How long a variable may lag behind the wire, and a write may take to be noticed.
    pub variable_lag: Duration,
    /// The time between the device's messages.
    pub period: Duration,
    /// How long the device may take to react to a frame.
    pub settle: Duration,
    /// A pause this long is an outage and not jitter.
    pub outage: Duration,
    /// What answers often take, where that is more than the bench allows.
    pub slow_answers: Option<Duration>,
}

/// A protocol's own steps, and what the common steps need to know of it.
pub trait StepDriver: Traffic {
    type Protocol: Protocol;
    /// What the steps of one attempt remember. It is `Script::own`.
    type Attempt;

    /// The configuration in force.
    fn bench(&self) -> Arc<BenchOf<Self>>;

    fn timing(&self, connection: u16) -> Timing;

    /// The device's latest packet on the connection.
    fn last_received(&self, connection: u16) -> Stamp;

    /// The harness's latest packet that restarted the device's watchdog.
    fn last_valid_sent(&self, connection: u16) -> Stamp;

    /// Makes an attempt's state. It also serves for planning and clean-up, so it changes nothing.
    fn new_attempt(&self, connection: u16) -> Self::Attempt;

    async fn step(script: &mut Script<'_, Self>, step: &StepOf<Self>) -> Outcome;

    /// The value of one of the protocol's live names.
    fn live_value(script: &Script<'_, Self>, name: &str) -> Option<Val>;

    /// Whether data flows on the connection, and is meant to go on flowing.
    fn is_exchanging(script: &Script<'_, Self>) -> bool;

    /// Stops the script if the connection has ended although `expected` said otherwise.
    fn ensure_connected(script: &Script<'_, Self>, expected: &str) -> Outcome;

    /// Skips the test, before anything is sent, if the lab cannot do this step.
    fn ensure_step_is_possible(_script: &Script<'_, Self>, _step: &StepOf<Self>) -> Outcome {
        Ok(())
    }

    /// The id that a request for this variable carries.
    fn variable_id(script: &Script<'_, Self>, _variable: VariableOf<Self>) -> u16 {
        script.id
    }

    /// Skips the test, before anything is sent, if the read or write cannot be served.
    fn ensure_reachable(
        script: &Script<'_, Self>,
        _: VariableOf<Self>,
        request: &Request,
    ) -> Outcome {
        script.ensure_offered(request)
    }

    /// Reads a variable. A protocol may take it from its own traffic, or give it a symbol.
    async fn read(
        script: &mut Script<'_, Self>,
        variable: VariableOf<Self>,
        id: u16,
    ) -> Outcome<Val> {
        Ok(script.read_from_lab(variable, id).await?.into())
    }

    /// Writes a variable for a step. A protocol must refuse here what the bench does not allow.
    async fn write(
        script: &mut Script<'_, Self>,
        variable: VariableOf<Self>,
        id: u16,
        value: Value,
    ) -> Outcome;

    /// Sets a variable back to `zero` after the test.
    async fn undo_write(
        script: &mut Script<'_, Self>,
        variable: VariableOf<Self>,
        id: u16,
        zero: Value,
    ) -> Outcome {
        script.write_to_lab(variable, id, zero).await
    }

    /// Undoes what a step has noted in `PendingCleanup::reconfigured`, and clears that.
    async fn restore_configuration(_script: &mut Script<'_, Self>) -> Outcome {
        Ok(())
    }

    /// Restarts the device through the `reset` hook, and waits until it is back.
    async fn reset(session: &Session<Self>) -> (Reply, HookCall);

    /// Lets every connection run, and open again after a loss, while a step only watches.
    fn run_unattended(_script: &Script<'_, Self>) {}

    /// Lets a script go on after its `reset` step has restarted the device.
    fn after_reset(_script: &mut Script<'_, Self>) {}
}

/// What an attempt leaves for the report.
#[derive(Default)]
pub struct Log {
    pub measurements: Vec<Measurement>,
    /// Measurements of the harness itself, which stay out of a pass's message.
    pub of_harness: Vec<Measurement>,
    pub hooks: Vec<HookCall>,
    pub notes: Vec<String>,
}

pub struct Script<'a, D: StepDriver> {
    pub session: &'a Session<D>,
    pub test: &'a Planned<'a, D::Protocol>,
    /// The connection that the steps act on, and the rest of their target.
    pub id: u16,
    pub detail: <D::Protocol as Protocol>::Detail,
    pub own: D::Attempt,
    pub names: Names,
    pub log: Log,
    pub cleanup: PendingCleanup<VariableOf<D>>,
    pub started: Time,
    /// The line of the running step.
    pub line: usize,
    /// The text in front of each capture comment, where tests share a capture.
    pub label: String,
    /// The time of the last step, and how many steps have run at that time.
    pub(super) steps_at: (Time, u32),
    /// Why the attempt cannot pass, although its steps go on in case one fails.
    undecided: Option<Stop>,
    /// A loop went on after a failed round, so the lab has had an accident in this attempt.
    pub(super) has_recovered: bool,
    /// The times in which the device's not reacting was taken for an answer.
    silences_relied_on: Vec<(Time, Time)>,
}

impl<'a, D: StepDriver> Script<'a, D> {
    pub fn new(
        session: &'a Session<D>,
        test: &'a Planned<'a, D::Protocol>,
        shares_capture: bool,
    ) -> Self {
        Script {
            session,
            test,
            id: test.target.connection,
            detail: test.target.detail.clone(),
            own: session.state.borrow().new_attempt(test.target.connection),
            names: test.values.clone(),
            log: Log::default(),
            cleanup: PendingCleanup::default(),
            started: session.now(),
            line: 0,
            label: if shares_capture { format!("{}: ", test.info.id) } else { String::new() },
            steps_at: (session.now(), 0),
            undecided: None,
            has_recovered: false,
            silences_relied_on: Vec::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.session.now()
    }

    pub fn timing(&self) -> Timing {
        self.session.state.borrow().timing(self.id)
    }

    /// The device's latest packet, which shows its state.
    pub fn latest(&self) -> Stamp {
        self.session.state.borrow().last_received(self.id)
    }

    /// Makes the steps act on the test's own target again.
    pub fn return_to_target(&mut self) {
        (self.id, self.detail) = (self.test.target.connection, self.test.target.detail.clone());
    }

    pub fn lookup(&self, name: &str) -> Option<Val> {
        let elapsed = || (name == ELAPSED).then(|| self.now().since(self.started).into());
        self.names.get(name).or_else(elapsed).or_else(|| D::live_value(self, name)).or_else(|| {
            let target =
                Target { connection: self.id, suffix: String::new(), detail: self.detail.clone() };
            D::Protocol::bench_value(&self.session.state.borrow().bench(), &target, name)
        })
    }

    pub fn define(&mut self, name: &str, value: Val) {
        self.names.set(name, value);
    }

    pub async fn sleep(&self, duration: Duration) {
        self.session.wait(duration, |_| false).await;
    }

    pub fn announce(&self, activity: &str) {
        self.session.emit(Event::Activity(activity.to_owned()));
    }

    pub fn note(&mut self, note: String) {
        if !self.log.notes.contains(&note) {
            self.log.notes.push(note);
        }
    }

    pub fn measured(
        &mut self,
        name: &str,
        value: Duration,
        nominal: Option<Duration>,
        allowed: Window,
    ) -> &mut Measurement {
        // A step in a loop leaves its last measurement.
        self.log.measurements.retain(|earlier| earlier.name != name);
        let at = self.log.measurements.len();
        self.log.measurements.push(Measurement {
            name: name.into(),
            value,
            nominal,
            allowed,
            ..Measurement::default()
        });
        &mut self.log.measurements[at]
    }

    fn place(&self) -> String {
        format!("{}:{}", self.test.info.suite, self.line)
    }

    /// A mistake in the suite that only showed on this bench.
    pub fn mistake(&self, cause: String) -> Stop {
        Stop::Broken(format!("{}: {cause}", self.place()))
    }

    pub fn eval<T>(&self, expr: &Expr, kind: impl Fn(&Val) -> Result<T, String>) -> Outcome<T> {
        expr.eval(&|name| self.lookup(name))
            .and_then(|value| kind(&value))
            .map_err(|cause| self.mistake(cause))
    }

    pub fn maybe<T>(
        &self,
        expr: &Option<Expr>,
        kind: impl Fn(&Val) -> Result<T, String>,
    ) -> Outcome<Option<T>> {
        expr.as_ref().map(|expr| self.eval(expr, kind)).transpose()
    }

    /// A failure of the test's first requirement, which must repeat. The last packet offends.
    pub fn suspect(
        &self,
        expected: impl Into<String>,
        actual: impl Into<String>,
        packets: &[Stamp],
    ) -> Suspicion {
        let mut frames: Vec<u64> = packets.iter().map(|stamp| stamp.packet).collect();
        frames.dedup();
        let failure = Failure {
            requirement: self.test.info.requirements.first().unwrap_or(&self.test.info.id).clone(),
            basis: self.test.info.basis,
            assumes: self.test.info.assumes.clone(),
            expected: expected.into(),
            actual: actual.into(),
            frames,
            step: Some(self.place()),
            ..Failure::default()
        };
        let margin = self.timing().settle;
        let since = packets.first().map_or(self.started, |stamp| stamp.time.max(self.started));
        Suspicion {
            failure,
            proof: Proof::Repetition,
            during: (since - margin, self.now()),
            margin,
            delays_from: Time::default(),
        }
    }

    /// Lets the steps go on, but ends the attempt with this if none of them fails.
    pub fn cannot_pass(&mut self, why: Stop) {
        if !matches!(self.undecided, Some(Stop::Skipped(_))) {
            self.undecided = Some(why);
        }
    }

    /// Keeps the attempt from passing if `Health` learns of a pause of the device's in this time.
    pub fn relies_on_hearing(&mut self, from: Time, to: Time) {
        self.silences_relied_on.push((from, to));
    }

    pub(super) fn ensure_looks_could_have_failed(&mut self) -> Outcome {
        let mut state = self.session.state.borrow_mut();
        let mut silences = self.silences_relied_on.iter();
        let pause = silences.find_map(|&(from, to)| state.health().pause_between(from, to));
        let unheard = pause.map(|pause| {
            Stop::Unsure(format!(
                "the device was not heard for {} just when a fault would have shown: \
                 deciding takes a device and a network that do not pause there",
                Human(pause)
            ))
        });
        self.undecided.take().or(unheard).map_or(Ok(()), Err)
    }

    /// Skips the test if the bench has no way to serve the request.
    pub fn ensure_offered(&self, request: &Request) -> Outcome {
        self.session
            .lab
            .borrow()
            .lacks(request)
            .map_or(Ok(()), |missing| Err(Stop::Skipped(missing)))
    }

    /// Asks the lab. Only an answer of the device's, a rejection included, is returned.
    pub async fn ask(&mut self, request: Request) -> Outcome<Reply> {
        if matches!(request, Request::Reset | Request::Reload { .. }) {
            self.announce(&format!("waiting for the hook: {request}"));
        }
        let (completion, call) = self.session.ask(request).await;
        let request = call.request.clone();
        self.log.hooks.push(call);
        match completion.reply {
            Reply::Unsupported(why) => {
                Err(Stop::Skipped(format!("this lab cannot {request}: {why}")))
            }
            Reply::Failed(why) => Err(Stop::Broken(format!("{request}: {why}"))),
            reply => Ok(reply),
        }
    }

    pub async fn read_from_lab(&mut self, variable: VariableOf<D>, id: u16) -> Outcome<Value> {
        let request = Request::read(variable, id);
        match self.ask(request.clone()).await? {
            Reply::Value(value) => Ok(value),
            other => Err(Stop::Broken(format!("{request}: {other}"))),
        }
    }

    /// Writes a variable, and waits until one of the device's cycles has seen it.
    pub async fn write_to_lab(
        &mut self,
        variable: VariableOf<D>,
        id: u16,
        value: Value,
    ) -> Outcome {
        if let Reply::Rejected(why) = self.ask(Request::write(variable, id, value)).await? {
            let variable = variable.into();
            return Err(Stop::Broken(format!(
                "the device did not take the write to `{variable}`: {why}"
            )));
        }
        self.sleep(self.timing().variable_lag).await;
        Ok(())
    }
}
