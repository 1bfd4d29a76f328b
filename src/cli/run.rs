//! `isotest run`.

use std::sync::Arc;

use super::choosing::ChoiceArgs;
use super::commands::Commands;
use super::exit::Exit;
use super::reporting::{self, ReportArgs};
use super::rig::{RigArgs, fresh_seed, word};
use super::signals;
use crate::engine::bench::BenchFile;
use crate::engine::outcome::{Event, RunStart};
use crate::engine::runner::Options;
use crate::engine::suite::{Suite, use_baseline};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub rig: RigArgs,
    #[command(flatten)]
    choice: ChoiceArgs,
    /// Stop after the first failure
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run<C: Commands>(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(C::load_bench(&args.rig.bench)?);
    let suites = Suite::load(&args.choice.suites, &*bench)?;
    let mut tests = args.choice.choose(&suites, &*bench, args.rig.simulated)?;
    if let Some(baseline) = args.report.output.load_baseline()? {
        use_baseline(&mut tests, baseline.tests.iter().map(|test| &test.result));
    }
    let seed = args.rig.seed.unwrap_or_else(fresh_seed);
    let cancel = signals::cancel_on_signal()?;
    let reporting = reporting::start(&args.report, bench.protocol(), cancel.clone())?;
    let (rig, simulated) = args.rig.open::<C>(&bench, seed)?;

    let mut rerun = args.rig.rerun(seed);
    rerun.extend(args.choice.suites.iter().map(|path| word(path)));
    rerun.extend(
        args.choice
            .set
            .iter()
            .flat_map(|(name, value)| ["--set".into(), format!("{name}={value}")]),
    );
    let shard = args.choice.shard.map(|shard| (shard.part, shard.parts));
    let start = RunStart { shard, rerun, ..rig.start(simulated, seed, &suites, &tests) };
    reporting.events().send(Event::RunStarted(Box::new(start))).ok();
    let end =
        rig.run(&tests, reporting.events(), Options { seed, fail_fast: args.fail_fast, cancel });
    reporting.events().send(Event::RunFinished(end)).ok();
    reporting.finish()
}
