//! `isotest relay`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use clap::{FromArgMatches, Subcommand};

use crate::cli::args::FileKind;
use crate::cli::device_link::{self, LinkArgs};
use crate::cli::reporting::{self, ReportArgs};
use crate::cli::{Exit, Registered, register, signals};
use crate::engine::suite::Selection;
use crate::engine::yaml::suggest;
use crate::isofast::bench::Bench;
use crate::link::{self, Link};
use crate::relay::{self, Settings, Suite, Topology};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The two devices, and in its `relay` block where the relay sits
    #[arg(long, value_name = "FILE", default_value = crate::cli::args::DEFAULT_BENCH)]
    bench: PathBuf,
    /// Suites with `device: relay`, or folders of them [default: the bundled interoperability suite]
    #[arg(value_name = "SUITE")]
    suites: Vec<PathBuf>,
    /// Run only tests whose id contains this text, or that check this requirement
    #[arg(long, value_name = "TEXT")]
    filter: Vec<String>,
    /// Run only tests with this tag
    #[arg(long, value_name = "T")]
    tag: Vec<String>,
    /// Stop after the first failure
    #[arg(long)]
    fail_fast: bool,
    /// Repeat the random choices of an earlier run
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[command(flatten)]
    report: ReportArgs,
    #[command(flatten)]
    link: LinkArgs,
}

#[derive(Debug, Subcommand)]
enum OwnCommand {
    /// Sit between two real devices and inject faults
    Relay(Args),
}

pub const REGISTERED: Registered = Registered {
    name: "relay",
    claims: |source| {
        source.top_level_text("device").is_some_and(|it| suggest(it, ["relay"]).is_some())
    },
    count_tests: |source| relay::check_source(&source),
    schema: |kind| (kind == FileKind::RelaySuite).then(relay::json_schema),
    add_own_commands: OwnCommand::augment_subcommands,
    run_own_command: |matches| {
        OwnCommand::from_arg_matches(matches).ok().map(|OwnCommand::Relay(args)| run(args))
    },
    ..register::<crate::isofast::IsofastCommands>()
};

fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(Bench::load(&args.bench)?);
    let topology = Topology::of(&bench).with_context(|| args.bench.display().to_string())?;
    let suites = Suite::load(&args.suites)?;
    let selection = Selection { filters: args.filter.clone(), tags: args.tag.clone(), shard: None };
    let tests = selection.choose(relay::plan(&suites, &bench)?, |test| &test.info);
    ensure!(!tests.is_empty(), "no test is selected: check --filter and --tag");

    let cancel = signals::cancel_on_signal()?;
    let mut lab = crate::engine::lab::open(bench.clone())?;
    let mut link = open_link(&topology)?;
    let reporting = reporting::start(&args.report, &crate::isofast::INFO, cancel.clone())?;
    args.link.tune()?;
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let settings = Settings {
        bench: bench.clone(),
        topology,
        suites: suites.iter().map(Suite::source_file).collect(),
        seed,
        fail_fast: args.fail_fast,
        rerun: rerun_command(&args, seed),
        cancel,
    };
    let events = reporting.events();
    // Reporting that has failed cancels the run, and says why when it finishes.
    relay::run(&settings, &tests, &mut *link, &mut *lab, &mut |event| drop(events.send(event)));
    drop((events, link));
    reporting.finish()
}

fn open_link(topology: &Topology) -> anyhow::Result<Box<dyn Link + Send>> {
    let routes = topology.routes();
    let untuned = LinkArgs::default();
    match &topology.interfaces {
        Some([master, slave]) => {
            let locks = [master, slave].map(|name| format!("{name} as a relay's port"));
            device_link::open_locked(&locks, &untuned, || {
                link::open_bridge([master, slave], &routes)
            })
        }
        None => {
            let locks: Vec<_> =
                routes.iter().map(|route| format!("the device at {}", route.remote)).collect();
            device_link::open_locked(&locks, &untuned, || link::open_udp(&routes))
        }
    }
}

fn rerun_command(args: &Args, seed: u64) -> Vec<String> {
    let paths =
        [&args.bench].into_iter().chain(&args.suites).map(|path| path.display().to_string());
    let start = ["isotest", "relay", "--bench"].map(String::from);
    start.into_iter().chain(paths).chain(["--seed".into(), seed.to_string()]).collect()
}
