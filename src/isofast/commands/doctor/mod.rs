//! `isotest doctor` for ISOfast.

mod handshake;
mod network;
mod probe;

use std::sync::Arc;
use std::time::Duration;

use super::link::open_link;
use crate::cli::args::DoctorArgs;
use crate::cli::doctor::{Doctor, Finding};
use crate::engine::lab::Request;
use crate::engine::yaml::Source;
use crate::isofast::bench::{Bench, Place, Variable};
use crate::isofast::wire::Role;

pub fn examine(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
    let inspection = Bench::inspect(&Source::read(&args.bench)?, &args.bench)?;
    if let Some(error) = inspection.errors.into_iter().next() {
        return Err(error.into());
    }
    let bench = Arc::new(inspection.bench);
    doctor.report(Finding::ok(
        "bench",
        format!("{} is within the manual's limits", args.bench.display()),
    ));
    doctor.report_bench_warnings(&inspection.warnings);
    // With a relay, the harness's address belongs to a real device.
    let mut link = None;
    if let Some(relay) = &bench.relay {
        network::check_relay(&bench, relay).into_iter().for_each(|it| doctor.report(it));
    } else {
        match open_link(&bench, &args.link) {
            Ok(opened) => link = Some(opened),
            Err(error) => doctor.report(network::unopened(&error)),
        }
    }
    if let Some(link) = &mut link {
        network::opened(&bench, &**link).into_iter().for_each(|it| doctor.report(it));
        probe::examine(&bench, &mut **link, &doctor.cancel)
            .into_iter()
            .for_each(|it| doctor.report(it));
    }
    doctor.check_hooks(bench.clone(), harmless_reads(&bench))?;
    let (window, source) = tightest_window(&bench);
    doctor.check_timing(window, source);
    Ok(())
}

/// One read for the hook, and those of the variables behind Modbus.
fn harmless_reads(bench: &Bench) -> Vec<Vec<Request>> {
    // A slave has no state variable.
    let variable =
        if bench.device.role == Role::Master { Variable::State } else { Variable::Outputs };
    let typical = bench.connections().next().map(|(_, connection)| (variable, connection.id));
    let typical = typical.filter(|&(variable, id)| bench.variables.place(variable, id).is_none());
    let mapped = bench.variables.map.iter().filter(|it| matches!(it.place, Place::Modbus(_)));
    let mapped = mapped.map(|it| (it.variable, it.id.unwrap_or(0)));
    let read = |(variable, id)| Request::read(variable, id);
    vec![typical.into_iter().map(read).collect(), mapped.map(read).collect()]
}

fn tightest_window(bench: &Bench) -> (Duration, &'static str) {
    let watchdogs = bench.connections().map(|(_, it)| (it.active_wdt, "the least ActiveWDT"));
    let cycle = (bench.device.cycle_time, "the device's cycle_time");
    watchdogs.chain([cycle]).filter(|(window, _)| !window.is_zero()).min().unwrap_or(cycle)
}
