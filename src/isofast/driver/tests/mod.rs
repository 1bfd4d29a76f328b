//! Whole suites against the simulated device, in virtual time.

mod benches;
mod dialects;
mod hiding;
mod labs;
mod language;
mod matrix;
mod run_time;
mod whole_run;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Transport, runner};
use crate::engine::lab::{Completion, Lab, Reply, Request, Ticket};
use crate::engine::outcome::{Event, Recording, RunEnd, TestResult, Verdict};
use crate::engine::runner::Options;
use crate::engine::suite::{Selection, plan};
use crate::engine::test_jobs::{assert_no_complaints, effort};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Value};
use crate::isofast::sim::{self, Device};
use crate::isofast::suite::{Planned, Suite};
use crate::link::Impairments;

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A lab that offers only some of what another does, and fails some of that.
struct Limited {
    lab: Box<dyn Lab>,
    offers: fn(&Request) -> bool,
    /// How many of the writes of zero fail.
    failing_undos: usize,
    failed: Vec<Ticket>,
}

impl Lab for Limited {
    fn lacks(&self, request: &Request) -> Option<String> {
        if (self.offers)(request) { self.lab.lacks(request) } else { Some("add the hook".into()) }
    }

    fn start(&mut self, request: Request, now: Time) -> Ticket {
        let undoes = matches!(request, Request::Write { value: Value::Number(0), .. });
        if !undoes || self.failed.len() == self.failing_undos {
            return self.lab.start(request, now);
        }
        self.failed.push(self.lab.start(Request::Firmware, now));
        self.failed[self.failed.len() - 1]
    }

    fn poll(&mut self, ticket: Ticket, now: Time) -> Option<Completion> {
        let mut completion = self.lab.poll(ticket, now)?;
        if self.failed.contains(&ticket) {
            completion.reply = Reply::Failed("exit 1".into());
        }
        Some(completion)
    }
}

#[derive(Clone)]
pub struct Setup {
    pub bench: Arc<Bench>,
    /// What the device is really configured with, if that is not the bench.
    pub device_bench: Option<Arc<Bench>>,
    pub personality: &'static str,
    pub fault: Option<&'static str>,
    pub impairments: Impairments,
    pub hooks: fn(&Request) -> bool,
    pub hook_delay: Duration,
    pub failing_undos: usize,
    pub seed: u64,
    pub fail_fast: bool,
}

pub struct Run {
    pub results: Vec<TestResult>,
    pub recordings: Vec<Arc<Recording>>,
    pub warnings: Vec<String>,
    pub end: RunEnd,
}

impl Setup {
    pub fn new(bench: Bench) -> Setup {
        Setup {
            bench: Arc::new(bench),
            device_bench: None,
            personality: "standard",
            fault: None,
            impairments: Impairments::default(),
            hooks: |_| true,
            hook_delay: ms(20),
            failing_undos: 0,
            seed: 1,
            fail_fast: false,
        }
    }

    pub fn suites(&self) -> Vec<Suite> {
        Suite::bundled(&self.bench).unwrap()
    }

    pub fn plan<'a>(&self, suites: &'a [Suite]) -> Vec<Planned<'a>> {
        plan(suites, &self.bench, true, &[]).unwrap()
    }

    /// The default run, or with filters a part of it.
    pub fn catalogue(&self, filters: &[&str]) -> Run {
        let selection = Selection {
            filters: filters.iter().map(|f| f.to_string()).collect(),
            ..Selection::default()
        };
        self.run(&selection.apply(self.plan(&self.suites())))
    }

    pub fn run(&self, tests: &[Planned<'_>]) -> Run {
        let personality = sim::find_personality(self.personality).unwrap();
        let fault = self.fault.map(|name| sim::find_fault(name).unwrap());
        let device_bench = self.device_bench.as_ref().unwrap_or(&self.bench).clone();
        let device = Device::new(device_bench, personality, fault, !self.seed);
        let (link, lab) =
            sim::in_virtual_time(device, self.impairments.clone(), self.hook_delay, self.seed);
        let (events, received) = mpsc::channel();
        let options = Options { seed: self.seed, fail_fast: self.fail_fast, ..Options::default() };
        let lab = Box::new(Limited {
            lab,
            offers: self.hooks,
            failing_undos: self.failing_undos,
            failed: Vec::new(),
        });
        let mut runner =
            runner(self.bench.clone(), Transport::new(Box::new(link)), lab, events, options);
        runner.run(tests);
        let end = runner.finish();
        let mut warnings = Vec::new();
        let finished = received.into_iter().filter_map(|event| match event {
            Event::TestFinished { result, recording } => Some((*result, recording)),
            Event::Warning(warning) => {
                warnings.push(warning);
                None
            }
            _ => None,
        });
        let (results, recordings) = finished.unzip();
        Run { results, recordings, warnings, end }
    }
}

impl Run {
    /// A line for each test with one of these verdicts.
    pub fn with(&self, verdicts: &[Verdict]) -> Vec<String> {
        let chosen = self.results.iter().filter(|result| verdicts.contains(&result.verdict));
        let step =
            |result: &TestResult| result.failure.as_ref().map(|failure| failure.step.clone());
        chosen
            .map(|r| format!("{} {}: {} {:?}", r.verdict, r.info.id, r.message, step(r)))
            .collect()
    }

    pub fn blemishes(&self) -> Vec<String> {
        self.with(&[Verdict::Fail, Verdict::Error, Verdict::Inconclusive])
    }

    pub fn duration(&self) -> Duration {
        let (first, last) = (&self.results[0], &self.results[self.results.len() - 1]);
        (last.started + last.duration).since(first.started)
    }
}

pub fn labelled(label: String, lines: Vec<String>) -> Vec<String> {
    lines.into_iter().take(4).map(|line| format!("[{label}] {line}")).collect()
}
