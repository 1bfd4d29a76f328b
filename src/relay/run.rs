//! Runs a plan over a link, and reports it as events.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Topology;
use super::attempt::{Attempt, Session, Stop};
use super::forwarder::Forwarder;
use super::suite::Planned;
use crate::engine::lab::{Lab, Reply, Request};
use crate::engine::outcome::attempts::{Attempts, Conclusion, Ending, REQUIRED_REPEATS};
use crate::engine::outcome::{
    Cancel, Event, Failure, LinkFacts, Measurement, RunEnd, RunStart, SourceFile, TestResult,
    Verdict,
};
use crate::isofast::bench::Bench;
use crate::link::Link;

/// After this many tests in a row that found a connection dead, the rest do not wait for it.
const OUTAGES_TO_GIVE_UP: u32 = 3;

pub struct Settings {
    pub bench: Arc<Bench>,
    pub topology: Topology,
    pub suites: Vec<SourceFile>,
    pub seed: u64,
    pub fail_fast: bool,
    /// The words of the command that reruns one test, once `--filter ID` is added.
    pub rerun: Vec<String>,
    pub cancel: Cancel,
}

pub fn run(
    settings: &Settings,
    tests: &[Planned<'_>],
    link: &mut dyn Link,
    lab: &mut dyn Lab,
    emit: &mut dyn FnMut(Event),
) {
    let Settings { bench, topology, seed, cancel, .. } = settings;
    let (kind, timestamps) = link.describe();
    let kind = if topology.interfaces.is_some() { kind } else { format!("proxy on a {kind}") };
    emit(Event::RunStarted(Box::new(RunStart {
        bench: bench.clone(),
        seed: *seed,
        started: link.now(),
        planned: tests.iter().map(|test| test.info.clone()).collect(),
        suites: settings.suites.clone(),
        link: LinkFacts { kind, timestamps },
        simulated: None,
        shard: None,
        rerun: settings.rerun.clone(),
    })));
    let mut session = Session {
        forwarder: Forwarder::new(link, topology, bench, *seed),
        lab,
        bench: bench.clone(),
        cancel,
        emit,
        hooks: Vec::new(),
        warned_of_misfit: false,
    };
    if session.lab.lacks(&Request::Firmware).is_none() {
        match session.ask(Request::Firmware) {
            Ok(Reply::Text(version)) => (session.emit)(Event::Firmware(version)),
            Ok(other) => (session.emit)(Event::Warning(format!("the firmware hook: {other}"))),
            Err(_) => {}
        }
    }
    let stopped = run_tests(&mut session, settings, tests);
    let delays = &session.forwarder.run_delays;
    let end = RunEnd {
        stopped,
        lateness_p50: delays.percentile(50).unwrap_or_default(),
        lateness_p99: delays.percentile(99).unwrap_or_default(),
        lateness_max: delays.longest,
        dropped_packets: session.forwarder.dropped(),
    };
    (session.emit)(Event::RunFinished(end));
}

/// Returns why the run ended early, if it did.
fn run_tests(
    session: &mut Session<'_>,
    settings: &Settings,
    tests: &[Planned<'_>],
) -> Option<String> {
    let mut outages: HashMap<Option<u16>, (u32, String)> = HashMap::new();
    for (index, test) in tests.iter().enumerate() {
        (session.emit)(Event::TestsStarted(vec![test.info.id.clone()]));
        // A test's faults must not depend on which tests ran before it.
        let seed = test
            .info
            .id
            .bytes()
            .fold(settings.seed, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte));
        session.forwarder.random.seed(seed);
        session.forwarder.test_delays = Default::default();
        session.hooks.clear();

        let started = session.forwarder.now();
        let watches = &session.forwarder.traffic.watches;
        let is_back =
            watches.iter().any(|it| Some(it.id) == test.info.connection && it.is_moving(started));
        let (dead_for, why_dead) = outages.entry(test.info.connection).or_default();
        let mut trial = Trial::default();
        let conclusion = match &test.skip {
            Some(lack) => Conclusion::new(Verdict::Skipped, lack),
            None if *dead_for >= OUTAGES_TO_GIVE_UP && !is_back => {
                Conclusion::new(Verdict::Error, &*why_dead)
            }
            None => trial.run(session, test),
        };
        if trial.attempts.count() > 0 && conclusion.verdict != Verdict::Skipped {
            let is_dead = trial.ended_in_outage && conclusion.verdict == Verdict::Error;
            (*dead_for, *why_dead) =
                (if is_dead { *dead_for + 1 } else { 0 }, conclusion.message.clone());
        }

        let failed = conclusion.verdict == Verdict::Fail;
        trial.measurements.extend(own_delay(session));
        let result = TestResult {
            failure: conclusion.failure,
            started,
            duration: session.forwarder.now().since(started),
            attempts: trial.attempts.count(),
            lateness: session.forwarder.test_delays.longest,
            measurements: trial.measurements,
            hooks: std::mem::take(&mut session.hooks),
            notes: trial.attempts.notes(Some),
            ..TestResult::new(test.info.clone(), conclusion.verdict, conclusion.message)
        };
        let recording = session.forwarder.evidence.take_recording(&session.bench);
        (session.emit)(Event::TestFinished { result: Box::new(result), recording });
        let fails_fast = failed && settings.fail_fast && index + 1 < tests.len();
        if let Some(why) =
            trial.stopped.or(fails_fast.then(|| "a test failed, with --fail-fast".into()))
        {
            return Some(why);
        }
    }
    None
}

/// What the relay added to the datagrams' way, beyond any delay that was asked for.
fn own_delay(session: &Session<'_>) -> impl Iterator<Item = Measurement> + use<> {
    let delays = &session.forwarder.test_delays;
    let figures =
        [("relay_delay_p50", delays.percentile(50)), ("relay_delay_p99", delays.percentile(99))];
    figures.into_iter().filter_map(|(name, value): (&str, Option<Duration>)| {
        Some(Measurement {
            name: name.into(),
            value: value?,
            stimulus: true,
            ..Measurement::default()
        })
    })
}

fn both_talk(session: &Session<'_>) -> bool {
    let lately = Some(session.forwarder.now() - Duration::from_secs(3));
    let lanes = &session.forwarder.traffic.lanes;
    lanes.iter().all(|streams| streams.0.iter().all(|stream| stream.last_heard >= lately))
}

/// The attempts at one test.
#[derive(Default)]
struct Trial {
    attempts: Attempts,
    measurements: Vec<Measurement>,
    ended_in_outage: bool,
    /// Why no further test can run.
    stopped: Option<String>,
}

impl Trial {
    fn run(&mut self, session: &mut Session<'_>, test: &Planned<'_>) -> Conclusion {
        let mut witnessed: Option<Failure> = None;
        loop {
            let stop;
            (stop, self.measurements) = Attempt::run(session, test);
            let ending = match stop {
                // A pair that conforms would have closed the connection and opened it again.
                Stop::Ended(Ending::Outage(why)) if both_talk(session) => match witnessed.take() {
                    Some(failure) => Ending::Proven(Failure {
                        actual: format!("{}, and the connection never ran again", failure.actual),
                        ..failure
                    }),
                    None => Ending::Outage(why),
                },
                Stop::Ended(ending) => {
                    witnessed = None;
                    ending
                }
                Stop::Witnessed(failure) => {
                    witnessed = Some(failure.clone());
                    Ending::Suspected { failure, silent: false }
                }
                Stop::Unseen(why) => {
                    self.attempts.conclude(Ending::Disturbed(why), REQUIRED_REPEATS);
                    return self.attempts.undecided();
                }
                Stop::Fatal(why) => Ending::Broken(self.stopped.insert(why).clone()),
                Stop::Cancelled => {
                    self.stopped = Some("cancelled".into());
                    return self.attempts.undecided();
                }
            };
            self.ended_in_outage = matches!(ending, Ending::Outage(_));
            if let Some(conclusion) = self.attempts.conclude(ending, REQUIRED_REPEATS) {
                return conclusion;
            }
            if self.ended_in_outage && session.lab.lacks(&Request::Reset).is_none() {
                // Whatever goes wrong here, the next attempt meets it too.
                let _ = session.ask(Request::Reset);
            }
        }
    }
}
