//! `isotest fuzz`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::cli::reporting::{self, ReportArgs};
use crate::cli::rig::{RigArgs, fresh_seed, word};
use crate::cli::{Commands, Exit, signals};
use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::outcome::{Event, Recording, SourceFile, TestInfo, TestResult, Verdict};
use crate::engine::time::parse_duration;
use crate::isofast::INFO;
use crate::isofast::driver::RunState;
use crate::isofast::fuzz::{Bounds, CaseResult, Fuzzer, Progress};
use crate::isofast::replay;

const DEFAULT_COUNT: u64 = 100;
/// Cases that ended in an error or undecided, beyond which they are only counted.
const UNDECIDED_KEPT: usize = 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Mutate replays of this capture; without it, cases are made from scratch
    capture: Option<PathBuf>,
    #[command(flatten)]
    rig: RigArgs,
    /// Stop after N cases; the default is 100, unless --duration is given
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Start no case after this long, such as 30min
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Stop after the first finding
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    report: ReportArgs,
}

/// What goes into the report: every finding, and a count of the rest.
#[derive(Default)]
struct FuzzStats {
    kept: Vec<CaseResult>,
    counts: BTreeMap<Verdict, u64>,
    events: Vec<Event>,
}

pub fn run<C: Commands<Driver = RunState>>(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(C::load_bench(&args.rig.bench)?);
    bench.require_layout()?;
    let capture = args.capture.as_deref().map(std::path::absolute).transpose()?;
    if let Some(path) = &capture {
        replay::Track::load(
            &replay::Recording::open(path, &bench)?,
            &bench,
            &replay::Part::default(),
        )?;
    }
    let seed = args.rig.seed.unwrap_or_else(fresh_seed);
    let cancel = signals::cancel_on_signal()?;
    let reporting = reporting::start(&args.report, &INFO, cancel.clone())?;
    let (rig, simulated) = args.rig.open::<C>(&bench, seed)?;
    let folder = reporting.folder().join("found");
    let mut rerun = args.rig.rerun(seed);
    rerun.push(word(&folder));
    let mut start = rig.start(simulated, seed, &[], &[]);
    start.rerun = rerun;

    let count = args.count.or(args.duration.is_none().then_some(DEFAULT_COUNT));
    let bounds = Bounds { count, time: args.duration, fail_fast: args.fail_fast };
    let mut stats = FuzzStats::default();
    anstream::eprintln!("fuzzing with seed {seed}");
    let fuzzer = Fuzzer::new(bench.clone(), capture, rig.transport, rig.lab, seed, cancel);
    let end = fuzzer.run(&bounds, |progress| stats.take(progress, &folder))?;

    let source = |tried: &CaseResult| SourceFile {
        name: tried.result.info.suite.clone(),
        bytes: tried.yaml.clone().into(),
    };
    start.suites = stats.kept.iter().map(source).collect();
    let mut finished: Vec<_> = stats
        .summary()
        .map(|result| (result, Arc::new(Recording::new(bench))))
        .into_iter()
        .collect();
    finished.extend(stats.kept.into_iter().map(|tried| (tried.result, tried.recording)));
    start.planned = finished.iter().map(|(result, _)| result.info.clone()).collect();
    let finished = finished
        .into_iter()
        .map(|(result, recording)| Event::TestFinished { result: Box::new(result), recording });
    let all = [Event::RunStarted(Box::new(start))]
        .into_iter()
        .chain(stats.events)
        .chain(finished)
        .chain([Event::RunFinished(end)]);
    all.for_each(|event| drop(reporting.events().send(event)));
    reporting.finish()
}

impl FuzzStats {
    fn take(&mut self, progress: Progress, folder: &Path) -> anyhow::Result<()> {
        let (tried, shrunk_from) = match progress {
            Progress::CaseResult(tried) => (*tried, None),
            Progress::Found(tried, steps) => (*tried, Some(steps)),
            Progress::Other(event) => {
                self.events.push(event);
                return Ok(());
            }
        };
        *self.counts.entry(tried.result.verdict).or_default() += 1;
        let total: u64 = self.counts.values().sum();
        if total.is_multiple_of(25) {
            anstream::eprintln!("{total} cases");
        }
        let is_undecided = matches!(tried.result.verdict, Verdict::Error | Verdict::Inconclusive);
        if shrunk_from.is_some() || (is_undecided && self.kept.len() < UNDECIDED_KEPT) {
            let path = folder.join(&tried.result.info.suite);
            save(&path, &tried.yaml).with_context(|| format!("cannot write {}", path.display()))?;
            if let Some(steps) = shrunk_from {
                anstream::eprintln!(
                    "case {total} fails; shrunk from {steps} steps and written to {}",
                    path.display()
                );
            }
            self.kept.push(tried);
        }
        Ok(())
    }

    /// One result for all the cases that found nothing.
    fn summary(&self) -> Option<TestResult> {
        let count = |verdict| self.counts.get(&verdict).copied().unwrap_or(0);
        let (passed, skipped) = (count(Verdict::Pass), count(Verdict::Skipped));
        let info = TestInfo {
            id: "fuzz.other-cases".into(),
            title: "The cases that found nothing".into(),
            ..TestInfo::default()
        };
        let message = format!(
            "{passed} cases passed, and {skipped} ended at a step that this bench does not allow"
        );
        (passed + skipped > 0).then(|| {
            TestResult::new(
                info,
                if passed > 0 { Verdict::Pass } else { Verdict::Skipped },
                message,
            )
        })
    }
}

fn save(path: &Path, text: &str) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    AtomicFile::save(path, Existing::Replace, text.as_bytes())
}
