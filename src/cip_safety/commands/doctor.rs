//! `isotest doctor` for CIP Safety.

use std::sync::{Arc, mpsc};

use super::files::load_bench;
use super::rig::open_sockets;
use crate::cip_safety::bench::{Bench, Change, Variable};
use crate::cip_safety::driver::{Harness, Target, read_target};
use crate::cip_safety::wire::{Key, Role};
use crate::cli::args::DoctorArgs;
use crate::cli::doctor::{Doctor, Finding};
use crate::cli::rig::fresh_seed;
use crate::engine::lab::{self, Request};
use crate::engine::runner::{Driver, Session};

pub fn examine(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
    let bench = Arc::new(load_bench(&args.bench)?);
    doctor.report(Finding::ok(
        "bench",
        format!("{}: {} at {}", bench.name, bench.role.with_article(), bench.device.ip),
    ));
    doctor.report_bench_warnings(&bench.warnings);
    examine_device(&bench, doctor)?;
    let receiving = bench
        .connections
        .iter()
        .filter(|it| !it.safe_data.is_empty() && it.readable_assembly.is_none());
    doctor.check_hooks(
        bench.clone(),
        vec![receiving.map(|it| Request::read(Variable::ReceivedData, it.id)).collect()],
    )?;
    args.link.tune()?;
    doctor.check_timing(bench.cycle_time, "`cycle_time`");
    Ok(())
}

/// Opens each connection once, with the safe values.
fn examine_device(bench: &Arc<Bench>, doctor: &mut Doctor) -> anyhow::Result<()> {
    let sockets = match open_sockets(bench) {
        Ok(sockets) => sockets,
        Err(error) => {
            doctor.report(Finding::from_message("link", &error.to_string()));
            return Ok(());
        }
    };
    doctor.report(Finding::ok("link", format!("TCP and UDP sockets on {}", bench.harness.ip)));
    if let Some(why) = sockets.lacks_arp().filter(|_| bench.allows(Change::AddressConflict)) {
        doctor.report(Finding::warning(
            "link",
            "the tests of address conflict detection will be skipped",
            why,
        ));
    }
    let session = Session::new(
        Harness::new(bench.clone(), fresh_seed()),
        sockets,
        lab::open(bench.clone())?,
        mpsc::channel().0,
    );
    let cancel = doctor.cancel.clone();
    if bench.role == Role::Target {
        match session.block_on(read_target(&session), &cancel) {
            Some(Ok(target)) => doctor.report(Finding::ok("device", describe(&target))),
            Some(Err(why)) => {
                let fix = "check its power, its cable and the addresses in the bench";
                doctor.report(Finding::problem(
                    "device",
                    format!("{why} at {}", bench.device.tcp()),
                    fix,
                ));
                return Ok(());
            }
            None => return Ok(()),
        }
    }
    let untestable = session.block_on(Harness::first_contact(&session), &cancel);
    session.block_on(Harness::disconnect(&session), &Default::default());
    for connection in bench.connections.iter().filter(|_| untestable.is_some()) {
        doctor.report(match untestable.as_ref().and_then(|all| all.get(&connection.id)) {
            Some(why) => Finding::from_message("connection", why),
            None => Finding::ok("connection", format!("connection {} opens", connection.id)),
        });
    }
    Ok(())
}

fn describe(target: &Target) -> String {
    let identity = target.identity.as_ref().map(|identity| {
        let Key { vendor, device_type, product_code, major_revision, minor_revision } = identity.key;
        let key = format!("vendor {vendor}, device type {device_type}, product code {product_code}, revision {major_revision}.{minor_revision}");
        format!("{}: {key}, serial {:#010X}", identity.name, identity.serial)
    });
    let lines = [
        identity.or(Some("it answers, but shows no identity".into())),
        target.state.map(|state| format!("supervisor state {state}")),
        target.tunid.map(|tunid| format!("TUNID {tunid}")),
        target.scid.map(|scid| format!("configuration crc {:#010X}, time {}", scid.crc, scid.time)),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}
