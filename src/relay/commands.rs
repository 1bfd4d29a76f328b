//! `isotest relay`, and what the other commands do with relay suites and benches of flows.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use clap::{FromArgMatches, Subcommand};

use super::bench::{RelayBench, Topology, json_schema};
use super::requirements::{BLACK_CHANNEL, SAFEETHERNET, state_variable};
use super::suite::RelayProtocol;
use super::suite::injection::variant;
use super::suite::names::ADD_FLOWS;
use super::suite::step::Step;
use super::traffic::{Relay, Transport};
use crate::cli::args::{DEFAULT_BENCH, DoctorArgs, InitArgs};
use crate::cli::device_link::{self, LinkArgs};
use crate::cli::doctor::{Doctor, Finding};
use crate::cli::rig::{fresh_seed, word};
use crate::cli::run::TestArgs;
use crate::cli::{Draft, Exit, Linted, PassThroughCommands, Rig, list};
use crate::engine::bench::ProtocolInfo;
use crate::engine::lab::{self, Request};
use crate::engine::outcome::LinkFacts;
use crate::engine::suite::{Planned, suite_files};
use crate::engine::text::count;
use crate::engine::yaml::{FileError, Source, find_name, quote, suggest};
use crate::isofast::commands::describe_variants;
use crate::link::{self, Link};

const BLACK_CHANNEL_BENCH: &str = include_str!("../../fixtures/relay/black-channel.yaml");
const SAFEETHERNET_BENCH: &str = include_str!("../../fixtures/relay/safeethernet.yaml");

#[derive(Debug, clap::Args)]
struct Args {
    /// The bench file: the two devices, and in its `relay` block where the relay sits
    #[arg(long, value_name = "FILE", default_value = DEFAULT_BENCH)]
    bench: PathBuf,
    /// Makes a run's random choices repeatable; the default is a new one each time
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[command(flatten)]
    link: LinkArgs,
    #[command(flatten)]
    tests: TestArgs,
}

#[derive(Debug, Subcommand)]
enum OwnCommand {
    /// Sit between two real devices and inject faults: ISOfast, safeethernet or any cyclic UDP flow
    Relay(Args),
}

/// The commands for one kind of flow. Those of the black channel also serve `relay` and its suites.
pub struct FlowCommands<const IS_SAFEETHERNET: bool>;
pub type BlackChannelCommands = FlowCommands<false>;
pub type SafeethernetCommands = FlowCommands<true>;

impl<const IS_SAFEETHERNET: bool> PassThroughCommands for FlowCommands<IS_SAFEETHERNET> {
    type Protocol = RelayProtocol;

    const INFO: &'static ProtocolInfo =
        if IS_SAFEETHERNET { &SAFEETHERNET } else { &BLACK_CHANNEL };
    const REFUSAL: &'static str = "isotest knows no wire format for this protocol, so it can neither \
        play nor decode it: test a real pair of devices with `isotest relay`";

    fn claims(source: &Source) -> bool {
        let named =
            source.top_level_text("protocol").and_then(|it| find_name(it, &[SAFEETHERNET.name]));
        (is_relay_suite(source) || RelayBench::describes_flows(source))
            && named.is_some() == IS_SAFEETHERNET
    }

    fn list(args: list::Args) -> anyhow::Result<Exit> {
        let bench = match &args.bench.path {
            Some(path) => RelayBench::load(path)?,
            None => RelayBench::sample(Self::INFO),
        };
        list::on_benches::<RelayProtocol>(&args, &[bench], list_variants)
    }

    fn init(args: &InitArgs, name: &str) -> anyhow::Result<Draft> {
        let options = [!args.captures.is_empty(), args.role.is_some(), args.interface.is_some()];
        ensure!(
            !options.contains(&true),
            "a bench of flows takes no --capture, --role or --interface"
        );
        let text = if IS_SAFEETHERNET { SAFEETHERNET_BENCH } else { BLACK_CHANNEL_BENCH };
        let text = text.replacen("name: pair", &format!("name: {}", quote(name)), 1);
        Ok(Draft { text, beside: Vec::new() })
    }

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
        examine(args, doctor)
    }

    fn lint_bench(source: &Source, path: &Path) -> Result<Linted, FileError> {
        let (bench, warnings) = RelayBench::from_source(source, path)?;
        let misplaced = Topology::of(&bench).err();
        let errors =
            misplaced.map(|cause| source.error_at(source.locate("relay"), cause.to_string()));
        let summary = format!(
            "the bench of a {} pair with {}",
            bench.rules.name,
            count(bench.flows.len(), "flow")
        );
        Ok(Linted { summary, errors: Vec::from_iter(errors), warnings })
    }

    fn bench_schema() -> schemars::Schema {
        json_schema()
    }

    fn add_own_commands(root: clap::Command) -> clap::Command {
        if IS_SAFEETHERNET { root } else { OwnCommand::augment_subcommands(root) }
    }

    fn run_own_command(matches: &clap::ArgMatches) -> Option<anyhow::Result<Exit>> {
        OwnCommand::from_arg_matches(matches).ok().map(|OwnCommand::Relay(args)| run(args))
    }
}

fn is_relay_suite(source: &Source) -> bool {
    source.top_level_text("device").is_some_and(|it| suggest(it, ["relay"]).is_some())
}

fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(RelayBench::load(&args.bench)?);
    let topology = Topology::of(&bench).with_context(|| args.bench.display().to_string())?;
    let suites = &args.tests.choice.suites;
    let has_times = !bench.flows.is_empty() || bench.base.connections().next().is_some();
    ensure!(
        has_times || !suites.is_empty(),
        "{}: the bundled suite cannot run: {ADD_FLOWS}",
        args.bench.display()
    );
    for path in suite_files(suites)? {
        let source = Source::read(&path)?;
        if source.top_level_text("device").is_some() && !is_relay_suite(&source) {
            let cause = "this suite is for `isotest run`: a relay suite has `device: relay`";
            return Err(source.error_at(source.locate("device"), cause).into());
        }
    }
    let seed = args.seed.unwrap_or_else(fresh_seed);
    let rerun = ["isotest", "relay", "--bench", &word(&args.bench), "--seed", &seed.to_string()]
        .map(String::from);
    args.tests.run(&*bench, false, seed, rerun.into(), || {
        let lab = lab::open(bench.for_engine())?;
        let link = open_link(&topology, &args.link)?;
        let (kind, timestamps) = link.describe();
        let kind = if topology.interfaces.is_some() { kind } else { format!("proxy on a {kind}") };
        let (driver, transport) = (Relay::new(bench.clone(), topology, seed), Transport::new(link));
        Ok((
            Rig { driver, transport, lab, link: LinkFacts { kind, timestamps }, device: None },
            None,
        ))
    })
}

fn open_link(topology: &Topology, args: &LinkArgs) -> anyhow::Result<Box<dyn Link + Send>> {
    let routes = topology.routes();
    let Some([master, slave]) = &topology.interfaces else {
        let locks = topology.channels[0].devices.0.map(|device| format!("the device at {device}"));
        return device_link::open_locked(&locks, args, || link::open_udp(&routes));
    };
    let locks = [master, slave].map(|name| format!("{name} as a relay's port"));
    device_link::open_locked(&locks, args, || link::open_bridge([master, slave], &routes))
}

fn examine(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
    let (bench, warnings) = RelayBench::from_source(&Source::read(&args.bench)?, &args.bench)?;
    let topology = Topology::of(&bench).with_context(|| args.bench.display().to_string())?;
    doctor.report(Finding::ok(
        "bench",
        format!("{} has {}", args.bench.display(), count(bench.flows.len(), "flow")),
    ));
    doctor.report_bench_warnings(&warnings);
    doctor.report(match open_link(&topology, &args.link) {
        Ok(link) => Finding::ok("link", format!("the relay can open its {}", link.describe().0)),
        Err(error) => Finding::from_message("link", &format!("{error:#}")),
    });
    let reads = bench
        .flows
        .iter()
        .map(|flow| Request::read(state_variable(bench.rules, true).0, flow.id))
        .collect();
    let cycle = bench.cycle();
    doctor.check_hooks(Arc::new(bench), vec![reads])?;
    doctor.check_timing(cycle, "the device's cycle_time");
    Ok(())
}

fn list_variants(
    bench: &RelayBench,
    tests: &[Planned<'_, RelayProtocol>],
    folder: Option<&Path>,
) -> anyhow::Result<String> {
    let mut found = std::collections::BTreeMap::new();
    for test in tests.iter().filter(|test| test.skip.is_none()) {
        for step in test.all_steps().filter_map(|step| step.own()) {
            if let Step::Reload(reload) = step {
                let place = (bench, test.target.connection);
                found.extend(variant(reload, place, &|name| test.value(bench, name)).ok());
            }
        }
    }
    describe_variants(&bench.base, found, folder)
}
