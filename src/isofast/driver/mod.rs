//! Drives a plan over a link.

mod attempt;
mod channel;
mod cleanup;
mod connection;
mod control_run;
mod evidence;
mod health;
mod lab_check;
mod malformed;
mod observation;
mod presence;
mod rehearsal;
mod scope;
mod script;
mod session;
mod state;
mod steps;
mod stop;
mod test_run;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use cleanup::PendingCleanup;
use connection::Connection;
use lab_check::LabStatus;
pub use rehearsal::{SIMULATED_HOOK, rehearse};
use script::Script;
use session::Session;
use stop::Stop;
use test_run::TestRun;

use crate::engine::lab::{Lab, Reply, Request};
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Cancel, Event, RunEnd, Verdict};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::suite::Planned;
use crate::isofast::suite::step::{Step, flatten};
use crate::isofast::wire::Role;
use crate::link::Link;

/// The most tests that run together.
const GROUP: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub seed: u64,
    pub fail_fast: bool,
    pub cancel: Cancel,
}

pub struct Runner {
    session: Session,
    options: Options,
    contacted: bool,
    /// What a reset takes. `None` where the lab has none that works.
    reset_time: Option<Duration>,
    /// Connections that cannot be tested: why, and how often they had connected by then.
    untestable: BTreeMap<u16, (String, u64)>,
    /// Requirements that the device has been shown to break.
    broken: BTreeSet<String>,
    standing: LabStatus,
    cleanup: PendingCleanup,
    stopped: Option<String>,
}

impl Runner {
    pub fn new(
        bench: Arc<Bench>,
        link: Box<dyn Link>,
        lab: Box<dyn Lab>,
        events: Sender<Event>,
        options: Options,
    ) -> Runner {
        Runner {
            reset_time: lab.lacks(&Request::Reset).is_none().then_some(Duration::ZERO),
            session: Session::new(bench, link, lab, events, options.seed),
            options,
            contacted: false,
            untestable: BTreeMap::new(),
            broken: BTreeSet::new(),
            standing: LabStatus::Sound(Duration::ZERO),
            cleanup: PendingCleanup::default(),
            stopped: None,
        }
    }

    /// Runs tests and sends their events. It may be called again with more.
    pub fn run(&mut self, tests: &[Planned<'_>]) {
        let together = |a: &Planned<'_>, b: &Planned<'_>| {
            a.group == b.group && a.connection != b.connection && a.shares_the_link()
        };
        for group in tests.chunk_by(together).flat_map(|group| group.chunks(GROUP)) {
            if self.options.cancel.requested() {
                self.stopped.get_or_insert("interrupted".into());
            }
            if self.options.fail_fast && !self.broken.is_empty() {
                self.stopped.get_or_insert("--fail-fast".into());
            }
            if self.stopped.is_some() {
                return;
            }
            self.run_group(group);
        }
    }

    pub fn emit(&self, event: Event) {
        self.session.emit(event);
    }

    /// No further test will run.
    pub fn has_stopped(&self) -> bool {
        self.stopped.is_some() || self.options.cancel.requested()
    }

    pub fn now(&self) -> Time {
        self.session.now()
    }

    /// Closes the connections.
    pub fn finish(self) -> RunEnd {
        if self.contacted {
            self.session.block_on(self.session.close_connections(), &Cancel::default());
        }
        let dropped_packets = self.session.with_link(|link| link.dropped());
        let stopped =
            self.stopped.or(self.options.cancel.requested().then(|| "interrupted".into()));
        let mut end = RunEnd { stopped, dropped_packets, ..RunEnd::default() };
        self.session.state.borrow().health.fill_in(&mut end);
        end
    }

    fn run_group(&mut self, group: &[Planned<'_>]) {
        let (started, shared) = (self.session.now(), group.len() > 1);
        self.session
            .emit(Event::TestsStarted(group.iter().map(|test| test.info.id.clone()).collect()));
        self.session.recording_for.replace(group[0].info.id.clone());
        let mut trials: Vec<TestRun<'_>> = group.iter().map(TestRun::new).collect();
        for trial in &mut trials {
            trial.conclusion =
                self.reason_to_skip(trial.test).map(|why| Conclusion::new(Verdict::Skipped, why));
        }
        while trials.iter().any(|trial| trial.conclusion.is_none())
            && !self.options.cancel.requested()
        {
            self.prepare(&mut trials);
            self.attempt_undecided(&mut trials, shared);
        }
        self.acquit_where_the_lab_is_flawed(&mut trials, self.session.now().since(started));
        if self.contacted && self.untestable.len() == self.session.state.borrow().connections.len()
        {
            self.stopped = Some("no connection to the device works".into());
        }
        let mut state = self.session.state.borrow_mut();
        let (during, lateness) =
            ((started, state.now), std::mem::take(&mut state.health.recent_worst));
        let results: Vec<_> = trials
            .into_iter()
            .map(|trial| trial.into_result(&mut state.evidence, during, shared))
            .collect();
        let recording = Arc::new(state.evidence.take_recording());
        for mut result in results {
            result.lateness = lateness;
            self.broken.extend(result.failure.as_ref().map(|failure| failure.requirement.clone()));
            self.session.emit(Event::TestFinished {
                result: Box::new(result),
                recording: recording.clone(),
            });
        }
    }

    fn reason_to_skip(&self, test: &Planned<'_>) -> Option<String> {
        test.skip.clone().or_else(|| {
            match Script::new(&self.session, test, false).ensure_lab_offers_enough() {
                Err(Stop::Skipped(why)) => Some(why),
                _ => None,
            }
        })
    }

    /// Gets the device ready, and concludes the tests for which that cannot be done.
    fn prepare(&mut self, trials: &mut [TestRun<'_>]) {
        let first = !std::mem::replace(&mut self.contacted, true);
        let mut undecided: Vec<_> =
            trials.iter_mut().filter(|trial| trial.conclusion.is_none()).collect();
        let saves_time = undecided.iter().any(|trial| self.reset_is_quicker(trial.test))
            && !undecided.iter().any(|trial| trial.must_not_reset());
        if self.reset_time.is_some() && (first || saves_time) {
            self.reset(&mut undecided);
        }
        if let Some(trial) = undecided.first_mut() {
            self.retry_clean_up(trial);
        }
        undecided.iter_mut().for_each(|trial| trial.inherited = self.cleanup.describe());
        if first {
            self.ask_firmware();
            let untestable =
                self.session.block_on(self.session.first_contact(), &self.options.cancel);
            untestable.into_iter().flatten().for_each(|(id, why)| self.give_up_on(id, why));
        }
        let state = self.session.state.borrow();
        self.untestable
            .retain(|id, (_, connects)| state.connections[id].counts.connects == *connects);
        for trial in undecided {
            let needs_all = flatten(&trial.test.test.steps).iter().any(|step| {
                matches!(step.value, Step::ConnectAll | Step::With(_) | Step::Replay(_))
            });
            let own = self.untestable.get(&trial.test.connection);
            if let Some((why, _)) = own.or(self.untestable.values().next().filter(|_| needs_all)) {
                trial.conclusion.get_or_insert(Conclusion::new(Verdict::Error, why));
            }
        }
    }

    fn give_up_on(&mut self, id: u16, why: String) {
        let connects = self.session.state.borrow().connections[&id].counts.connects;
        self.untestable.insert(id, (why, connects));
    }

    /// Whether the test would otherwise have to sit out a master's reopen wait.
    fn reset_is_quicker(&self, test: &Planned<'_>) -> bool {
        let state = self.session.state.borrow();
        let connection: &Connection = &state.connections[&test.connection];
        let is_ready = match test.test.steps.first().map(|step| &step.value) {
            Some(Step::Open(_) | Step::Answer(_)) => connection.has_fresh_opening(state.now),
            Some(Step::ConnectAll) => state.connections.values().all(Connection::is_live),
            Some(Step::Reset) => true,
            _ => connection.is_live(),
        };
        let saves_time =
            self.reset_time.is_some_and(|time| time < connection.spec.reopen_wait() / 2);
        state.bench.device.role == Role::Master && !is_ready && saves_time
    }

    fn reset(&mut self, trials: &mut [&mut TestRun<'_>]) {
        let started = self.session.now();
        let Some((reply, call)) = self.session.block_on(self.session.reset(), &self.options.cancel)
        else {
            return;
        };
        self.reset_time = matches!(reply, Reply::Done).then(|| self.session.now().since(started));
        if matches!(reply, Reply::Done) {
            self.cleanup = PendingCleanup::default();
        }
        for trial in trials {
            trial.log.hooks.push(call.clone());
            trial.was_reset = true;
            if !matches!(reply, Reply::Done | Reply::Unsupported(_)) {
                trial.conclusion = Some(Conclusion::new(Verdict::Error, format!("reset: {reply}")));
            }
        }
    }

    fn ask_firmware(&self) {
        if self.session.lab.borrow().lacks(&Request::Firmware).is_some() {
            return;
        }
        match self
            .session
            .block_on(self.session.ask(Request::Firmware), &self.options.cancel)
            .map(|(done, _)| done.reply)
        {
            Some(Reply::Text(version)) => self.session.emit(Event::Firmware(version)),
            None | Some(Reply::Unsupported(_)) => {}
            Some(other) => self
                .session
                .emit(Event::Warning(format!("the firmware hook gave no version: {other}"))),
        }
    }
}
