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
pub struct Tried {
    pub result: TestResult,
    pub recording: Arc<Recording>,
    /// The case as a suite file.
    pub yaml: String,
}

pub enum Progress {
    Tried(Box<Tried>),
    /// A failure, after shrinking, and how many steps it had before.
    Found(Box<Tried>, usize),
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
        mut tell: impl FnMut(Progress) -> anyhow::Result<()>,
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
            let Some(tried) = self.try_case(&case, &id, &mut tell)? else { break };
            if tried.result.verdict != Verdict::Fail {
                tell(Progress::Tried(Box::new(tried)))?;
                continue;
            }
            let steps = case.step_count();
            let (case, tried) = self.shrink(case, tried, &id, &mut tell)?;
            generator.exhausted.extend(case.moves.last().map(|last| last.kind.clone()));
            tell(Progress::Found(Box::new(tried), steps))?;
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

    /// `None` once the runner has stopped.
    fn try_case(
        &mut self,
        case: &Case,
        id: &str,
        tell: &mut impl FnMut(Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<Tried>> {
        let (suite, yaml) = self.suite(case, id)?;
        self.runner.run(&plan(&[suite], &self.bench, false, &[])?);
        let mut finished = None;
        for event in self.events.try_iter() {
            match event {
                Event::TestFinished { result, recording } => finished = Some((*result, recording)),
                Event::Firmware(_) | Event::Warning(_) => tell(Progress::Other(event))?,
                _ => {}
            }
        }
        Ok(finished.map(|(result, recording)| Tried { result, recording, yaml }))
    }

    /// Leaving a step out can make a test wrong, so every conforming personality must pass it.
    fn is_sound(&self, case: &Case, id: &str) -> bool {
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

    fn shrink(
        &mut self,
        mut case: Case,
        mut tried: Tried,
        id: &str,
        tell: &mut impl FnMut(Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<(Case, Tried)> {
        'smaller: loop {
            for simpler in case.simplifications() {
                if !self.is_sound(&simpler, id) {
                    continue;
                }
                if let Some(again) = self
                    .try_case(&simpler, id, tell)?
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
