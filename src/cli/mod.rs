//! Arguments, signals and exit codes.

mod check;
mod choosing;
mod compare;
mod decode;
mod demo;
mod device_link;
mod dissector;
mod doctor;
mod exit;
mod fuzz;
mod generate;
mod init;
mod lint;
mod list;
mod mutate;
mod profile;
mod relay;
mod reload_plan;
mod replay;
mod report;
mod reporting;
mod rig;
mod run;
mod sfrt;
mod signals;
mod simulate;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use exit::{Exit, LabError};

/// Conformance and interoperability tests for ISOfast and IsoTE devices.
///
/// HIMA does not publish the byte layout. The built-in wire profile is this project's own
/// assumption, and has never been compared with HIMA hardware.
#[derive(Debug, Parser)]
#[command(name = "isotest", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Test built-in simulated devices over loopback; needs no privileges and no files
    Demo(demo::Args),
    /// Test a device from YAML suites
    Run(run::Args),
    /// Be the bench's device, until stopped
    Simulate(simulate::Args),
    /// List the tests, their requirements and the reload variants
    List(list::Args),
    /// Check benches, suites and profiles
    Lint(lint::Args),
    /// Write a first bench file
    Init(init::Args),
    /// Check the lab: privileges, link, device, hooks and this machine's timing
    Doctor(doctor::Args),
    /// Print the messages in a capture
    Decode(decode::Args),
    /// Judge both sides of a recording against the requirements
    Check(check::Args),
    /// Play the harness's side of a recording to the device
    Replay(replay::Args),
    /// Write a copy of a capture with faults in it
    Mutate(mutate::Args),
    /// Search for failures, and write each as a test
    Fuzz(fuzz::Args),
    /// Sit between two real devices and inject faults
    Relay(relay::Args),
    /// Test a wire profile against a recording, or derive one
    Profile(profile::Args),
    /// Write a Wireshark plugin for a bench
    Dissector(dissector::Args),
    /// Predict what a reload does to each connection
    ReloadPlan(reload_plan::Args),
    /// Compute the safety function response time
    Sfrt(sfrt::Args),
    /// Show what changed between runs
    Compare(compare::Args),
    /// Render, merge or verify stored runs
    Report(report::Args),
    /// Write a JSON Schema, shell completions or the man page
    Generate(generate::Args),
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(args),
        Command::Run(args) => run::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::List(args) => list::run(args),
        Command::Lint(args) => lint::run(args),
        Command::Init(args) => init::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Decode(args) => decode::run(args),
        Command::Check(args) => check::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Mutate(args) => mutate::run(args),
        Command::Fuzz(args) => fuzz::run(args),
        Command::Relay(args) => relay::run(args),
        Command::Profile(args) => profile::run(args),
        Command::Dissector(args) => dissector::run(args),
        Command::ReloadPlan(args) => reload_plan::run(args),
        Command::Sfrt(args) => sfrt::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Report(args) => report::run(args),
        Command::Generate(args) => generate::run(args),
    };
    result.unwrap_or_else(exit::explain).into()
}
