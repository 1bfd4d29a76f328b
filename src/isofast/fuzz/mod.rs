//! Searching for failures, and shrinking each to the fewest steps that show it.

mod case;
mod generator;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use anyhow::Context;

use case::Case;
use generator::Generator;

use crate::engine::lab::Lab;
use crate::engine::outcome::{Cancel, Event, Recording, RunEnd, TestResult, Verdict};
use crate::engine::runner::Options;
use crate::engine::suite::plan;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::driver::{Runner, Transport, rehearse, runner};
use crate::isofast::sim::{Device, PERSONALITIES};
use crate::isofast::suite::Suite;

pub struct Bounds {
    pub count: Option<u64>,
    pub time: Option<Duration>,
    pub fail_fast: bool,
}

/// A case that has run.
pub struct CaseResult {
    pub result: TestResult,
    pub recording: Arc<Recording>,
    /// The case as a suite file.
    pub yaml: String,
}

pub enum Progress {
    CaseResult(Box<CaseResult>),
    /// A failure, after shrinking, and how many steps it had before.
    Found(Box<CaseResult>, usize),
    Other(Event),
}

pub struct Fuzzer {
    bench: Arc<Bench>,
    capture: Option<PathBuf>,
    seed: u64,
    runner: Runner,
    events: Receiver<Event>,
}

impl Fuzzer {
    pub fn new(
        bench: Arc<Bench>,
        capture: Option<PathBuf>,
        transport: Transport,
        lab: Box<dyn Lab>,
        seed: u64,
        cancel: Cancel,
    ) -> Fuzzer {
        let (sender, events) = channel();
        let runner = runner(
            bench.clone(),
            transport,
            lab,
            sender,
            Options { seed, fail_fast: false, cancel },
        );
        Fuzzer { bench, capture, seed, runner, events }
    }

    pub fn run(
        mut self,
        bounds: &Bounds,
        mut report_progress: impl FnMut(Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<RunEnd> {
        let (bench, started) = (self.bench.clone(), self.runner.now());
        let mut generator = Generator::new(&bench, self.seed, self.capture.is_some());
        for number in 1..=bounds.count.unwrap_or(u64::MAX) {
            if self.runner.has_stopped()
                || bounds.time.is_some_and(|time| self.runner.now().since(started) >= time)
            {
                break;
            }
            let case = generator.case().context("the bench has no ISOfast connection to fuzz")?;
            let id = format!("fuzz.{}.case-{number}", self.seed);
            let Some(tried) = self.try_case(&case, &id, &mut report_progress)? else { break };
            if tried.result.verdict != Verdict::Fail {
                report_progress(Progress::CaseResult(Box::new(tried)))?;
                continue;
            }
            let steps = case.step_count();
            let (case, tried) = self.shrink(case, tried, &id, &mut report_progress)?;
            generator.failed_kinds.extend(case.faults.last().map(|last| last.kind.clone()));
            report_progress(Progress::Found(Box::new(tried), steps))?;
            if bounds.fail_fast {
                break;
            }
        }
        Ok(self.runner.finish())
    }

    fn suite(&self, case: &Case, id: &str) -> anyhow::Result<(Suite, String)> {
        let yaml = case.to_yaml(id, self.bench.device.role, self.capture.as_deref(), self.seed);
        Ok((Suite::from_source(Source::from_bytes(&format!("{id}.yaml"), yaml.as_bytes())?)?, yaml))
    }

    /// Runs one case on the device. `None` once the runner has stopped.
    fn try_case(
        &mut self,
        case: &Case,
        id: &str,
        report_progress: &mut impl FnMut(Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<CaseResult>> {
        let (suite, yaml) = self.suite(case, id)?;
        self.runner.run(&plan(&[suite], &self.bench, false, &[])?);
        let mut finished = None;
        for event in self.events.try_iter() {
            match event {
                Event::TestFinished { result, recording } => finished = Some((*result, recording)),
                Event::Firmware(_) | Event::Warning(_) => report_progress(Progress::Other(event))?,
                _ => {}
            }
        }
        Ok(finished.map(|(result, recording)| CaseResult { result, recording, yaml }))
    }

    /// Whether every conforming personality passes the case. Leaving a step out can make a test
    /// wrong.
    fn passes_when_conforming(&self, case: &Case, id: &str) -> bool {
        let Ok((suite, _)) = self.suite(case, id) else { return false };
        let suites = [suite];
        plan(&suites, &self.bench, false, &[]).is_ok_and(|tests| {
            PERSONALITIES.iter().all(|personality| {
                let device = Device::new(self.bench.clone(), personality, None, self.seed);
                rehearse(&self.bench, device, &tests, self.seed)
                    .iter()
                    .all(|result| result.verdict == Verdict::Pass)
            })
        })
    }

    /// Leaves out faults and steps for as long as the device still fails the case.
    fn shrink(
        &mut self,
        mut case: Case,
        mut tried: CaseResult,
        id: &str,
        report_progress: &mut impl FnMut(Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<(Case, CaseResult)> {
        'smaller: loop {
            for simpler in case.simplifications() {
                if !self.passes_when_conforming(&simpler, id) {
                    continue;
                }
                if let Some(again) = self
                    .try_case(&simpler, id, report_progress)?
                    .filter(|again| again.result.verdict == Verdict::Fail)
                {
                    (case, tried) = (simpler, again);
                    continue 'smaller;
                }
            }
            return Ok((case, tried));
        }
    }
}
