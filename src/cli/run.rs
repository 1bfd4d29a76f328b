//! `isotest run`.

use std::sync::Arc;

use super::choosing::ChoiceArgs;
use super::commands::{Commands, Rig};
use super::exit::Exit;
use super::reporting::{self, ReportArgs};
use super::rig::{RigArgs, fresh_seed, word};
use super::signals;
use crate::engine::bench::BenchFile;
use crate::engine::outcome::{Event, RunStart};
use crate::engine::runner::{BenchOf, Driver, Options};
use crate::engine::simulation::Simulation;
use crate::engine::suite::{Suite, use_baseline};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub rig: RigArgs,
    #[command(flatten)]
    tests: TestArgs,
}

/// Which tests to run and where to report them, whatever they run on.
#[derive(Debug, clap::Args)]
pub struct TestArgs {
    #[command(flatten)]
    pub choice: ChoiceArgs,
    /// Stop after the first failure
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run<C: Commands>(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(C::load_bench(&args.rig.bench)?);
    let seed = args.rig.seed.unwrap_or_else(fresh_seed);
    let open = || args.rig.open::<C>(&bench, seed);
    args.tests.run(&*bench, args.rig.simulated, seed, args.rig.rerun(seed), open)
}

impl TestArgs {
    /// Plans, runs and reports the tests. `rerun` is the command's start, up to the suites.
    pub fn run<D: Driver>(
        &self,
        bench: &BenchOf<D>,
        simulated: bool,
        seed: u64,
        mut rerun: Vec<String>,
        open: impl FnOnce() -> anyhow::Result<(Rig<D>, Option<Simulation>)>,
    ) -> anyhow::Result<Exit> {
        let choice = &self.choice;
        let suites = Suite::load(&choice.suites, bench)?;
        let mut tests = choice.choose(&suites, bench, simulated)?;
        if let Some(baseline) = self.report.output.load_baseline()? {
            use_baseline(&mut tests, baseline.tests.iter().map(|test| &test.result));
        }
        let cancel = signals::cancel_on_signal()?;
        let reporting = reporting::start(&self.report, bench.protocol(), cancel.clone())?;
        let (rig, simulated) = open()?;

        rerun.extend(choice.suites.iter().map(|path| word(path)));
        rerun.extend(
            choice.set.iter().flat_map(|(name, value)| ["--set".into(), format!("{name}={value}")]),
        );
        let shard = choice.shard.map(|shard| (shard.part, shard.parts));
        let start = RunStart { shard, rerun, ..rig.start(simulated, seed, &suites, &tests) };
        reporting.events().send(Event::RunStarted(Box::new(start))).ok();
        let end = rig.run(
            &tests,
            reporting.events(),
            Options { seed, fail_fast: self.fail_fast, cancel },
        );
        reporting.events().send(Event::RunFinished(end)).ok();
        reporting.finish()
    }
}
