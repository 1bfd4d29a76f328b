//! One attempt at one test.
#![expect(clippy::result_large_err, reason = "an attempt stops once")]

mod closing;
mod connect;
mod lab;
mod running;
mod steps;

use std::sync::Arc;
use std::time::Duration;

use super::Pair;
use super::forwarder::Forwarder;
use super::suite::Planned;
use super::suite::scope::Scope;
use super::watch::{Moment, Watch};
use crate::engine::lab::Lab;
use crate::engine::outcome::attempts::Ending;
use crate::engine::outcome::{Cancel, Event, Failure, HookCall, Mark, Measurement};
use crate::engine::suite::{Expr, Val};
use crate::engine::time::{Human, Time};
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Certainty, Finding};
use crate::isofast::wire::Role;
use crate::link::LinkError;

/// How often a wait looks up from a quiet link.
const GLANCE: Duration = Duration::from_millis(20);
/// A longer capture is handed to the reporters in parts.
const SEGMENT_BYTES: usize = 32 << 20;

/// Why the steps ended early.
pub enum Stop {
    Ended(Ending),
    /// Suspected on something that a device did or left undone while the link plainly worked. Such
    /// a fault can leave the pair stuck, so that it cannot be seen again.
    Witnessed(Failure),
    /// The relay cannot tell, and another attempt would not help.
    Unseen(String),
    /// No further test can run.
    Fatal(String),
    Cancelled,
}

impl From<Ending> for Stop {
    fn from(ending: Ending) -> Stop {
        Stop::Ended(ending)
    }
}

impl From<LinkError> for Stop {
    fn from(error: LinkError) -> Stop {
        Stop::Fatal(error.to_string())
    }
}

/// A step whose values make no sense.
impl From<String> for Stop {
    fn from(mistake: String) -> Stop {
        Stop::Ended(Ending::Broken(mistake))
    }
}

type Outcome<T = ()> = Result<T, Stop>;

/// What all attempts of a run share.
pub struct Session<'a> {
    pub forwarder: Forwarder<'a>,
    pub lab: &'a mut dyn Lab,
    pub bench: Arc<Bench>,
    pub cancel: &'a Cancel,
    pub emit: &'a mut dyn FnMut(Event),
    /// Those of the current test.
    pub hooks: Vec<HookCall>,
    pub warned_of_misfit: bool,
}

impl Session<'_> {
    fn turn(&mut self, deadline: Time) -> Outcome {
        let glance = self.forwarder.now() + GLANCE;
        self.forwarder.turn(deadline.min(glance))?;
        if self.cancel.requested() { Err(Stop::Cancelled) } else { Ok(()) }
    }
}

/// How things stood when the steps began.
#[derive(Default)]
struct Baseline {
    time: Time,
    dropped: u64,
    carrier_losses: u64,
    /// For each watch.
    breaks: Vec<u64>,
    /// Each side's datagrams and changes.
    counts: Pair<(u64, u64)>,
}

pub struct Attempt<'s, 'a> {
    session: &'s mut Session<'a>,
    test: &'s Planned<'s>,
    scope: Scope<'s>,
    /// The watch of the connection under test, and its lane.
    focus: Option<usize>,
    lane: usize,
    /// The current step, as `file:line`.
    step: Option<String>,
    baseline: Baseline,
    /// What the latest fault aims at.
    targets: Vec<Role>,
    /// By faults that have ended.
    injected: u64,
    /// A device was given something that it may close on at once.
    gave_bad_frames: bool,
    /// The last turn before the connection first stopped.
    stopped: Option<Moment>,
    /// The master's last valid frame before `expect_closed`.
    master_starved: Moment,
    reloaded: bool,
    wrote: bool,
    findings: Vec<Finding>,
    /// What the steps showed, for the message of a pass.
    shown: Vec<String>,
    measurements: Vec<Measurement>,
}

impl<'s, 'a> Attempt<'s, 'a> {
    pub fn run(session: &'s mut Session<'a>, test: &'s Planned<'s>) -> (Stop, Vec<Measurement>) {
        let traffic = &session.forwarder.traffic;
        let focus = traffic.watches.iter().position(|watch| Some(watch.id) == test.info.connection);
        let lane = focus.map_or(0, |focus| traffic.isotes[traffic.watches[focus].isote].lane);
        let mut attempt = Attempt {
            session,
            test,
            scope: test.scope.clone(),
            focus,
            lane,
            step: None,
            baseline: Baseline::default(),
            targets: Vec::new(),
            injected: 0,
            gave_bad_frames: false,
            stopped: None,
            master_starved: Moment::default(),
            reloaded: false,
            wrote: false,
            findings: Vec::new(),
            shown: Vec::new(),
            measurements: Vec::new(),
        };
        let result = attempt.require_lab().and_then(|()| attempt.connect());
        let result = result.and_then(|()| attempt.steps());
        let stop = attempt.weigh(result);
        let passed = matches!(stop, Stop::Ended(Ending::Passed(_)));
        match attempt.restore().and_then(|()| attempt.put_device_back(passed)) {
            Err(trouble) if passed || matches!(trouble, Stop::Fatal(_)) => (trouble, Vec::new()),
            _ => (stop, attempt.measurements),
        }
    }

    /// Holds the steps' result against the passive checker's findings and the health of the lab.
    fn weigh(&mut self, result: Outcome) -> Stop {
        self.stop_checking();
        self.step = None;
        let stop = match result {
            Ok(()) => Ending::Passed(self.shown.join("; ")).into(),
            Err(stop @ (Stop::Witnessed(_) | Stop::Unseen(_))) => stop,
            Err(stop @ Stop::Ended(Ending::Suspected { .. } | Ending::Disturbed(_))) => stop,
            Err(other) => return other,
        };
        let forwarder = &mut self.session.forwarder;
        let dropped = forwarder.dropped() - self.baseline.dropped;
        if forwarder.link.carrier_losses() > self.baseline.carrier_losses {
            return Ending::Outage("the link went down during the test".into()).into();
        }
        if dropped > 0 {
            return Ending::Disturbed(format!("the relay itself lost {dropped} packets")).into();
        }
        let mut findings = std::mem::take(&mut self.findings);
        findings.sort_by_key(|finding| finding.certainty != Certainty::Proven);
        match (findings.into_iter().next(), stop) {
            (Some(finding), _) if finding.certainty == Certainty::Proven => {
                Ending::Proven(self.failure_of(finding)).into()
            }
            (Some(finding), Stop::Ended(Ending::Passed(_)) | Stop::Unseen(_)) => {
                Ending::Suspected { failure: self.failure_of(finding), silent: false }.into()
            }
            (_, stop) => stop,
        }
    }

    fn failure_of(&mut self, finding: Finding) -> Failure {
        let frames = [&finding.related[..], &[finding.frame]].concat();
        let actual = format!("{} (the {})", finding.actual, finding.sender.side);
        self.failure(Some(finding.requirement), finding.expected, actual, &frames)
    }

    /// The last of `frames` is marked as the offending one.
    fn failure(
        &mut self,
        of: Option<&str>,
        expected: String,
        actual: String,
        frames: &[u64],
    ) -> Failure {
        let evidence = &mut self.session.forwarder.evidence;
        if let Some(&frame) = frames.last() {
            evidence.mark(frame, Mark::Offending(actual.clone()));
        }
        let info = &self.test.info;
        Failure {
            requirement: of.unwrap_or(info.requirements.first().unwrap_or(&info.id)).to_owned(),
            expected,
            actual,
            frames: frames
                .iter()
                .filter_map(|&frame| evidence.number_in_recording(frame))
                .collect(),
            step: self.step.clone(),
            basis: info.basis,
            ..Failure::default()
        }
    }

    /// A failure that a slow relay could have caused.
    fn suspect(
        &mut self,
        of: Option<&str>,
        expected: String,
        actual: String,
        frames: &[u64],
    ) -> Stop {
        let lateness = self.session.forwarder.lateness;
        if lateness > self.session.bench.device.cycle_time.max(Duration::from_micros(200)) {
            return Ending::Disturbed(format!(
                "the relay was {} late, and {actual}",
                Human(lateness)
            ))
            .into();
        }
        let silent = self.focus.is_some()
            && super::SIDES.iter().any(|&side| self.silence(side) > self.watch().round_trip());
        Ending::Suspected { failure: self.failure(of, expected, actual, frames), silent }.into()
    }

    fn stop_checking(&mut self) {
        self.findings.extend(self.session.forwarder.evidence.stop_checking());
    }

    fn now(&self) -> Time {
        self.session.forwarder.now()
    }

    /// Planning lets only tests with a connection reach the steps that call this.
    fn watch(&self) -> &Watch {
        &self.session.forwarder.traffic.watches[self.focus.expect("the test has a connection")]
    }

    fn watch_mut(&mut self) -> &mut Watch {
        &mut self.session.forwarder.traffic.watches[self.focus.expect("the test has a connection")]
    }

    fn turn(&mut self, deadline: Time) -> Outcome {
        self.session.turn(deadline)?;
        if let Some(focus) = self.focus
            && self.stopped.is_none()
            && self.has_stopped(focus)
        {
            self.stopped = Some(self.watch().streak.latest);
        }
        let Session { forwarder, bench, emit, .. } = &mut self.session;
        if forwarder.evidence.byte_count() > SEGMENT_BYTES {
            let recording = forwarder.evidence.take_recording(bench);
            emit(Event::Segment { test: self.test.info.id.clone(), recording });
        }
        Ok(())
    }

    /// Whether this watch's connection has stopped since the steps began.
    fn has_stopped(&self, index: usize) -> bool {
        let watch = &self.session.forwarder.traffic.watches[index];
        let before = self.baseline.breaks.get(index);
        before.is_some_and(|&before| watch.breaks > before || !watch.is_moving(self.now()))
    }

    /// Forwards until `done`, or for `patience`. Says whether it was done.
    fn wait_for(&mut self, patience: Duration, done: impl Fn(&Self) -> bool) -> Outcome<bool> {
        let deadline = self.now() + patience;
        while !done(self) {
            if self.now() >= deadline {
                return Ok(false);
            }
            self.turn(deadline)?;
        }
        Ok(true)
    }

    fn wait(&mut self, time: Duration) -> Outcome {
        self.wait_for(time, |_| false).map(drop)
    }

    fn injected(&self) -> u64 {
        self.injected + self.session.forwarder.faults.iter().map(|fault| fault.applied).sum::<u64>()
    }

    fn silence(&self, side: Role) -> Duration {
        let heard = self.session.forwarder.traffic.lanes[self.lane][side].last_heard;
        self.now().since(heard.unwrap_or_default())
    }

    fn lookup(&self, name: &str) -> Option<Val> {
        let counted = |side: Role, what: &str| {
            let stream = &self.session.forwarder.traffic.lanes[self.lane][side];
            let (datagrams, changes) = self.baseline.counts[side];
            match what {
                "datagrams" => Some((stream.datagrams - datagrams).into()),
                "changes" => Some((stream.changes - changes).into()),
                "silence" => Some(self.silence(side).into()),
                _ => None,
            }
        };
        let live = match (name, name.split_once('_')) {
            ("elapsed", _) => Some(self.now().since(self.baseline.time).into()),
            ("injected", _) => Some(self.injected().into()),
            ("gap", _) => self.focus.map(|_| {
                let fed = self.targets.iter().map(|&side| self.watch().sides[side].fed.time).min();
                self.now().since(fed.unwrap_or(Time::NEVER)).into()
            }),
            (_, Some(("master", what))) => counted(Role::Master, what),
            (_, Some(("slave", what))) => counted(Role::Slave, what),
            _ => None,
        };
        live.or_else(|| self.scope.value(name))
    }

    fn eval(&self, expr: &Expr) -> Result<Val, String> {
        expr.eval(&|name| self.lookup(name))
    }
}
