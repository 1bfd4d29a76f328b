//! `isotest demo`.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::Arc;

use anyhow::{Context, bail};

use super::reporting::{self, ReportArgs};
use super::rig::{Rig, fresh_seed, simulated_device};
use super::{Exit, LabError, signals};
use crate::engine::outcome::{Event, RunEnd, Verdict};
use crate::isofast::bench::Bench;
use crate::isofast::driver::{self, Options, Runner};
use crate::isofast::sim::{self, Fault};
use crate::isofast::suite::{Planned, Selection, Suite, plan};
use crate::isofast::wire::Role;
use crate::link;

/// A little of everything, from the bundled suites, for both roles.
const TOUR: &[&str] = &[
    "slave.open.accepted",
    "data.exchange",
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

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Show what a failure looks like, with a fault from `isotest simulate --list`
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let fault = args.fault.as_deref().map(sim::find_fault).transpose()?;
    let roles = [Role::Slave, Role::Master]
        .into_iter()
        .filter(|role| fault.is_none_or(|fault| fault.roles.contains(role)));
    let cancel = signals::cancel_on_signal()?;
    let reporting = reporting::start(&args.report, cancel.clone())?;
    let (seed, mut end) = (fresh_seed(), RunEnd::default());
    for role in roles.take(if fault.is_some() { 1 } else { 2 }) {
        let (bench, suites) = (Arc::new(loopback_bench(role)?), Suite::bundled(role)?);
        let all = Selection::default().apply(plan(&suites, &bench, false, &[])?);
        let tests = match fault {
            Some(fault) => tests_that_show(fault, &bench, all, seed)?,
            None => all
                .into_iter()
                .filter(|test| TOUR.iter().any(|name| test.group.ends_with(name)))
                .collect(),
        };
        let (device, words) = simulated_device(&bench, None, args.fault.as_deref(), seed)?;
        let (_device, lab) = sim::in_background(device)?;
        let link = link::open(&bench).map_err(|cause| LabError(cause.to_string()))?;
        let rig = Rig { link, lab, simulated: Some(words) };
        let start = rig.start(&bench, seed, &suites, &tests, Vec::new());
        let options = Options { seed, fail_fast: false, cancel: cancel.clone() };
        let mut runner = Runner::new(bench, rig.link, rig.lab, reporting.events(), options);
        runner.emit(Event::RunStarted(Box::new(start)));
        runner.run(&tests);
        end = runner.finish().after(end);
        if end.stopped.is_some() {
            break;
        }
    }
    reporting.events().send(Event::RunFinished(end)).ok();
    reporting.finish()
}

/// The sample bench on two ports that are free.
fn loopback_bench(device: Role) -> anyhow::Result<Bench> {
    let bind =
        || UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot use the loopback interface");
    let address = |socket: &UdpSocket| {
        socket.local_addr().map(|at| SocketAddrV4::new(Ipv4Addr::LOCALHOST, at.port()))
    };
    let (first, second, mut bench) = (bind()?, bind()?, Bench::sample(device));
    bench.set_addresses(address(&first)?, address(&second)?);
    bench.name = "demo".into();
    Ok(bench)
}

/// The first test that the fault fails, found in virtual time, after one that shows data flowing.
fn tests_that_show<'a>(
    fault: &'static Fault,
    bench: &Arc<Bench>,
    all: Vec<Planned<'a>>,
    seed: u64,
) -> anyhow::Result<Vec<Planned<'a>>> {
    let is_suspect = |test: &&Planned<'_>| {
        test.info.requirements.iter().any(|id| fault.breaks.contains(&id.as_str()))
    };
    let mut suspects: Vec<_> = all.iter().filter(is_suspect).cloned().collect();
    suspects.sort_by_key(|test| test.info.requirements[0] != fault.breaks[0]);
    let (device, _) = simulated_device(bench, None, Some(fault.name), seed)?;
    let results = driver::rehearse(bench, device, &suspects, seed);
    let Some(failed) = results.iter().find(|result| result.verdict == Verdict::Fail) else {
        bail!(
            "the demo's bench cannot show `{}`: try `isotest run --simulated --fault` with a fuller one",
            fault.name
        );
    };
    let is_chosen = |test: &Planned<'_>| {
        test.group.ends_with("data.exchange") || test.info.id == failed.info.id
    };
    let mut chosen: Vec<_> = all.into_iter().filter(is_chosen).collect();
    chosen.sort_by_key(|test| test.info.id == failed.info.id);
    Ok(chosen)
}
