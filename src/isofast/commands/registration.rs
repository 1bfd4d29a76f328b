//! Which of ISOfast's functions serves each command.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{FromArgMatches, Subcommand};

use super::{
    check, decode, doctor, fuzz, init, lint, mutate, profile, reload_plan, replay, rig, sfrt,
    simulate, variants,
};
use crate::cli::args::{
    CheckArgs, DecodeArgs, DissectorArgs, DoctorArgs, FileKind, InitArgs, SimulateArgs,
};
use crate::cli::device_link::LinkArgs;
use crate::cli::doctor::Doctor;
use crate::cli::signals::cancel_on_signal;
use crate::cli::simulate::{describe, serve};
use crate::cli::{Commands, Draft, Exit, Linted, Rig};
use crate::engine::simulation::{FaultInfo, PersonalityInfo, Simulation};
use crate::engine::yaml::{FileError, Source};
use crate::isofast::bench::Bench;
use crate::isofast::driver::RunState;
use crate::isofast::suite::Planned;
use crate::isofast::wire::{Profile, Role};
use crate::isofast::{dissector, sim};

pub struct IsofastCommands;

#[derive(Debug, Subcommand)]
enum OwnCommand {
    /// Play the harness's side of an ISOfast capture to the device
    Replay(replay::Args),
    /// Write a copy of an ISOfast capture with faults in it
    Mutate(mutate::Args),
    /// Search an ISOfast device for failures, and write each as a test
    Fuzz(fuzz::Args),
    /// Test an ISOfast wire profile against a capture, or derive one
    Profile(profile::Args),
    /// Predict what a reload does to each ISOfast connection
    ReloadPlan(reload_plan::Args),
    /// Compute the safety function response time of ISOfast connections
    Sfrt(sfrt::Args),
}

fn role_named(name: &str) -> Role {
    if name == "master" { Role::Master } else { Role::Slave }
}

impl Commands for IsofastCommands {
    type Driver = RunState;

    const DEMO_TESTS: &'static [&'static str] = &[
        "data.exchange",
        "slave.open.accepted",
        "seq.wrong-number.one-ahead",
        "seq.wrap.at-2-32",
        "fault.corruption.crc.lowest-bit",
        "fault.addressing.echo",
        "isote.wrong-length.empty",
        "wdt.short-gap",
        "wdt.long-gap",
        "wdt.not-fed.bad-crc",
        "slave.result.version.newer",
        "slave.result.underflow.one-piece-short",
        "slave.result.mismatch.byte-0",
        "slave.result.differ.lowest-bit",
        "slave.tmo.expiry.response",
        "slave.data.safe-after-expiry",
        "master.open.indication",
        "master.result.mismatch",
        "master.state.valid-data",
        "master.reload.rename",
        "master.reload.rejected.signature",
    ];

    fn load_bench(path: &Path) -> anyhow::Result<Bench> {
        Ok(Bench::load(path)?)
    }

    fn connect(bench: &Arc<Bench>, link: &LinkArgs, seed: u64) -> anyhow::Result<Rig<RunState>> {
        rig::real(bench, link, seed)
    }

    fn connect_simulated(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<RunState>> {
        rig::in_virtual_time(bench, device)
    }

    fn demo_bench(role: &str) -> anyhow::Result<Bench> {
        rig::loopback_bench(role_named(role))
    }

    fn connect_demo(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<RunState>> {
        rig::on_loopback(bench, device)
    }

    fn personalities() -> Vec<PersonalityInfo> {
        sim::PERSONALITIES
            .iter()
            .map(|it| PersonalityInfo { name: it.name, about: it.about })
            .collect()
    }

    fn faults() -> Vec<FaultInfo> {
        let name = |role: &Role| if *role == Role::Master { "master" } else { "slave" };
        let info = |&sim::Fault { name: fault, about, roles, breaks, .. }: &sim::Fault| FaultInfo {
            name: fault,
            about,
            roles: roles.iter().map(name).collect(),
            breaks,
        };
        sim::faults().map(info).collect()
    }

    fn simulate(
        args: &SimulateArgs,
        bench: Arc<Bench>,
        device: Simulation,
    ) -> anyhow::Result<Exit> {
        let what = describe(&bench.device.role.to_string(), device);
        let device = simulate::device(&bench, device, device.seed)?;
        if let Some(path) = &args.record {
            return simulate::record(device, &bench, &what, path, args);
        }
        let (cancel, what) = (cancel_on_signal()?, format!("{what} on {}", bench.device.address));
        serve::<Self>(args, simulate::start(device)?, &what, &cancel)
    }

    fn init(args: &InitArgs, name: &str, role: &str) -> anyhow::Result<Draft> {
        init::draft(args, name, role_named(role))
    }

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
        doctor::examine(args, doctor)
    }

    fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
        decode::run(args)
    }

    fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
        check::run(args)
    }

    fn dissector(args: &DissectorArgs) -> anyhow::Result<String> {
        let bench = Bench::load(args.bench.required()?)?;
        bench.require_layout()?;
        Ok(dissector::plugin(&bench))
    }

    fn lint(source: &Source, path: &Path, is_bench: bool) -> Result<Linted, FileError> {
        lint::check(source, path, is_bench)
    }

    fn lint_together(files: &[(PathBuf, Source)]) -> Linted {
        lint::check_together(files)
    }

    fn schema(kind: FileKind) -> Option<schemars::Schema> {
        match kind {
            FileKind::Bench => Some(Bench::json_schema()),
            FileKind::Profile => Some(Profile::json_schema()),
            _ => None,
        }
    }

    fn list_variants(
        bench: &Bench,
        tests: &[Planned<'_>],
        folder: Option<&Path>,
    ) -> anyhow::Result<String> {
        match bench.device.role {
            Role::Master => variants::list(bench, tests, folder),
            Role::Slave => Ok(String::new()),
        }
    }

    fn add_own_commands(root: clap::Command) -> clap::Command {
        OwnCommand::augment_subcommands(root)
    }

    fn run_own_command(matches: &clap::ArgMatches) -> Option<anyhow::Result<Exit>> {
        Some(match OwnCommand::from_arg_matches(matches).ok()? {
            OwnCommand::Replay(args) => replay::run(args),
            OwnCommand::Mutate(args) => mutate::run(args),
            OwnCommand::Fuzz(args) => fuzz::run::<Self>(args),
            OwnCommand::Profile(args) => profile::run(args),
            OwnCommand::ReloadPlan(args) => reload_plan::run(args),
            OwnCommand::Sfrt(args) => sfrt::run(args),
        })
    }
}
