//! `isotest run`.

use super::choosing::ChoiceArgs;
use super::reporting::{self, ReportArgs};
use super::rig::{RigArgs, fresh_seed, word};
use super::{Exit, signals};
use crate::engine::outcome::{Event, RunStart};
use crate::isofast::driver::{Options, Runner};
use crate::isofast::suite::Suite;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    rig: RigArgs,
    #[command(flatten)]
    choice: ChoiceArgs,
    /// Stop after the first failure
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = args.rig.load_bench()?;
    let suites = Suite::load(&args.choice.suites, bench.device.role)?;
    let tests = args.choice.choose(&suites, &bench, args.rig.has_raw_link(&bench))?;
    let seed = args.rig.seed.unwrap_or_else(fresh_seed);
    let cancel = signals::cancel_on_signal()?;
    let reporting = reporting::start(&args.report, cancel.clone())?;
    let rig = args.rig.open(&bench, seed)?;

    let mut rerun = args.rig.rerun(seed);
    rerun.extend(args.choice.suites.iter().map(|path| word(path)));
    rerun.extend(
        args.choice
            .set
            .iter()
            .flat_map(|(name, value)| ["--set".into(), format!("{name}={value}")]),
    );
    let shard = args.choice.shard.map(|shard| (shard.part, shard.parts));
    let start = RunStart { shard, ..rig.start(&bench, seed, &suites, &tests, rerun) };
    let options = Options { seed, fail_fast: args.fail_fast, cancel };
    let mut runner = Runner::new(bench, rig.link, rig.lab, reporting.events(), options);
    runner.emit(Event::RunStarted(Box::new(start)));
    runner.run(&tests);
    let end = runner.finish();
    reporting.events().send(Event::RunFinished(end)).ok();
    reporting.finish()
}
