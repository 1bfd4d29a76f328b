//! From the command line to the protocol that carries the command out.

use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};

use super::args::{CheckArgs, DecodeArgs, DissectorArgs, DoctorArgs, InitArgs, SimulateArgs};
use super::exit::{self, Exit};
use super::registry::{Registered, Registry};
use super::{compare, demo, doctor, generate, help, lint, list, report, run, simulate};
use crate::engine::suite::suite_files;

/// Conformance and interoperability tests for ISOfast, PROFIBUS DP and CIP Safety devices.
///
/// HIMA does not publish ISOfast's bytes or handshake. The built-in wire profile is this project's
/// own assumption, and has never been compared with HIMA hardware.
#[derive(Debug, Parser)]
#[command(name = "isotest", version)]
enum Command {
    /// Test built-in simulated devices; needs no privileges and no files
    Demo(demo::Args),
    /// Test a device from YAML suites
    Run(run::Args),
    /// Play the bench's device, conforming or faulty, until stopped
    Simulate(SimulateArgs),
    /// List the tests, their requirements and the reload variants
    List(list::Args),
    /// Check benches, suites, profiles, GSD and EDS files
    Lint(lint::Args),
    /// Write a first bench file
    Init(InitArgs),
    /// Check the lab: privileges, link, device, hooks and this machine's timing
    Doctor(DoctorArgs),
    /// Print the messages in a capture
    Decode(DecodeArgs),
    /// Judge both sides of a capture against the requirements
    Check(CheckArgs),
    /// Write a Wireshark plugin
    Dissector(DissectorArgs),
    /// Show what changed between runs
    Compare(compare::Args),
    /// Render, merge or verify stored runs
    Report(report::Args),
    /// Write a JSON Schema, shell completions or the man page
    Generate(generate::Args),
}

/// Runs the command line of this process, with these protocols.
pub fn main(protocols: &'static [Registered]) -> ExitCode {
    let registry = Registry(protocols);
    let matches = root(registry).get_matches();
    let own = protocols.iter().find_map(|protocol| (protocol.run_own_command)(&matches));
    own.unwrap_or_else(|| dispatch(&matches, registry)).unwrap_or_else(exit::explain).into()
}

fn root(registry: Registry) -> clap::Command {
    let common = Command::command();
    let (about, long_about) = (common.get_about().cloned(), common.get_long_about().cloned());
    let all = registry.0.iter().fold(common, |root, protocol| (protocol.add_own_commands)(root));
    help::arrange(all.about(about.unwrap_or_default()).long_about(long_about.unwrap_or_default()))
}

fn dispatch(matches: &ArgMatches, registry: Registry) -> anyhow::Result<Exit> {
    match Command::from_arg_matches(matches)? {
        Command::Demo(args) => (registry.named(args.protocol.as_deref())?.demo)(args),
        Command::Run(args) => (registry.of_file(&args.rig.bench)?.run)(args),
        Command::Simulate(mut args) => match (args.hook, &args.control) {
            (Some(hook), Some(socket)) => simulate::be_hook(hook, socket),
            _ => (registry.of_bench(&mut args.bench)?.simulate)(args),
        },
        Command::List(mut args) => {
            let mut protocol = registry.of_bench(&mut args.bench)?;
            if let Some(first) = suite_files(&args.choice.suites)?.first() {
                protocol = registry.of_file(first)?;
            }
            (protocol.list)(args)
        }
        Command::Lint(args) => lint::run(args, registry),
        Command::Init(args) => {
            let implied = args
                .gsd
                .as_ref()
                .map(|_| "profibus-dp")
                .or(args.model.as_ref().map(|_| "profibus-dp"))
                .or(args.eds.as_ref().map(|_| "cip-safety"));
            (registry.named(args.protocol.as_deref().or(implied))?.init)(args)
        }
        Command::Doctor(args) => {
            let examine = registry.of_file(&args.bench)?.doctor;
            doctor::run(args.out.as_deref(), |doctor| examine(&args, doctor))
        }
        Command::Decode(mut args) => (registry.of_bench(&mut args.bench)?.decode)(&args),
        Command::Check(mut args) => (registry.of_bench(&mut args.bench)?.check)(&args),
        Command::Dissector(mut args) => {
            let plugin = (registry.of_bench(&mut args.bench)?.dissector)(&args)?;
            args.output.write(&plugin).map(|()| Exit::Passed)
        }
        Command::Compare(args) => compare::run(args, &registry.infos()),
        Command::Report(args) => report::run(args, &registry.infos()),
        Command::Generate(args) => generate::run(args, root(registry), registry),
    }
}
