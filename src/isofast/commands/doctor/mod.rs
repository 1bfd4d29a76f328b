//! `isotest doctor` for ISOfast.

mod handshake;
mod network;
mod probe;
mod variables;

use std::sync::Arc;
use std::time::Duration;

use super::link::lock_name;
use crate::cli::args::DoctorArgs;
use crate::cli::device_link::open_locked_quietly;
use crate::cli::doctor::{Doctor, Finding};
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::links;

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
        match open_locked_quietly(&[lock_name(&bench)], &args.link, || links::open(&bench)) {
            Ok(opened) => link = Some(opened),
            Err(error) => doctor.report(network::unopened(&error)),
        }
    }
    if let Some(link) = &mut link {
        network::opened(&bench, &**link).into_iter().for_each(|it| doctor.report(it));
        doctor.report_host_warnings(link.host_warnings());
        probe::examine(&bench, &mut **link, &doctor.cancel)
            .into_iter()
            .for_each(|it| doctor.report(it));
        variables::read_from_spcs(&bench, &mut **link).into_iter().for_each(|it| doctor.report(it));
    }
    doctor.check_hooks(bench.clone(), variables::harmless_reads(&bench))?;
    let (window, source) = tightest_window(&bench);
    doctor.check_timing(window, source);
    Ok(())
}

fn tightest_window(bench: &Bench) -> (Duration, &'static str) {
    let watchdogs = bench.connections().map(|(_, it)| (it.active_wdt, "the least ActiveWDT"));
    let cycle = (bench.device.cycle_time, "the device's cycle_time");
    watchdogs.chain([cycle]).filter(|(window, _)| !window.is_zero()).min().unwrap_or(cycle)
}
