//! The links and labs that CIP Safety's tests run on.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::simulate;
use crate::cip_safety::bench::Bench;
use crate::cip_safety::driver::Harness;
use crate::cip_safety::sim;
use crate::cip_safety::wire::Role;
use crate::cli::Rig;
use crate::cli::device_link::{LinkArgs, lab_error};
use crate::engine::lab::{self, Lab};
use crate::engine::outcome::LinkFacts;
use crate::engine::simulation::{HOOK_TIME, Simulation};
use crate::link::tcp::{Endpoints, KernelSockets, Sockets};
use crate::link::{Impairments, LinkError, Lock};

fn rig(
    bench: &Arc<Bench>,
    transport: Box<dyn Sockets>,
    lab: Box<dyn Lab>,
    seed: u64,
) -> Rig<Harness> {
    let (kind, timestamps) = transport.describe();
    Rig {
        driver: Harness::new(bench.clone(), seed),
        transport,
        lab,
        link: LinkFacts { kind, timestamps },
        device: None,
    }
}

/// The harness's sockets, which reach the bench's device and nothing else.
pub fn open_sockets(bench: &Bench) -> Result<Box<dyn Sockets>, LinkError> {
    let lock = Lock::take(&format!("the device at {}", bench.device.tcp()))?;
    let mut sockets = KernelSockets::open(Endpoints {
        local: vec![bench.harness.ip],
        remote: bench.device_addresses(),
        udp_port: bench.harness.io_port,
        listen_port: (bench.role == Role::Originator).then_some(bench.harness.port),
    })?;
    sockets.hold(lock);
    Ok(Box::new(sockets))
}

pub fn real(bench: &Arc<Bench>, link: &LinkArgs, seed: u64) -> anyhow::Result<Rig<Harness>> {
    let lab = lab::open(bench.clone())?;
    link.tune()?;
    Ok(rig(bench, open_sockets(bench).map_err(lab_error)?, lab, seed))
}

pub fn in_virtual_time(bench: &Arc<Bench>, device: Simulation) -> Rig<Harness> {
    let quirks = sim::quirks(device.personality, device.faults);
    let (sockets, lab) = sim::in_virtual_time(
        bench.clone(),
        &quirks,
        (Impairments::default(), HOOK_TIME),
        device.seed,
    );
    rig(bench, Box::new(sockets), lab, device.seed)
}

pub fn on_loopback(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Harness>> {
    let sockets = open_sockets(bench).map_err(lab_error)?;
    let (running, lab) = simulate::start(bench, Simulation { seed: !device.seed, ..device })?;
    Ok(Rig { device: Some(running), ..rig(bench, sockets, lab, device.seed) })
}

/// The sample bench on loopback addresses of its own, so that it can keep the ports that Wireshark
/// knows. Its times leave room for a busy machine.
pub fn demo_bench(role: Role) -> Bench {
    let network = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 0).to_string();
    let mut bench = Bench::sample_edited(
        role,
        &[
            ("127.0.0.", network.trim_end_matches('0')),
            ("10ms", "20ms"),
            ("160ms", "320ms"),
            ("type: class1", "type: class1\n    transport_multiplier: 2"),
        ],
    );
    bench.name = "demo".into();
    bench
}
