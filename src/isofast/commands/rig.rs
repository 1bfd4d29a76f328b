//! The links and labs that ISOfast's tests run on.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::Arc;

use anyhow::Context;

use super::link::open_link;
use super::simulate;
use crate::cli::Rig;
use crate::cli::device_link::{LinkArgs, lab_error};
use crate::engine::lab::{self, Lab};
use crate::engine::outcome::LinkFacts;
use crate::engine::simulation::{HOOK_TIME, Simulation};
use crate::isofast::bench::Bench;
use crate::isofast::driver::{RunState, Transport};
use crate::isofast::wire::Role;
use crate::isofast::{links, sim};
use crate::link::{Impairments, Link};

fn rig(bench: &Arc<Bench>, link: Box<dyn Link>, lab: Box<dyn Lab>, seed: u64) -> Rig<RunState> {
    let (driver, (kind, timestamps)) =
        (RunState::new(bench.clone(), link.now(), seed), link.describe());
    Rig {
        driver,
        transport: Transport::new(link),
        lab,
        link: LinkFacts { kind, timestamps },
        device: None,
    }
}

pub fn real(bench: &Arc<Bench>, link: &LinkArgs, seed: u64) -> anyhow::Result<Rig<RunState>> {
    bench.require_layout()?;
    let lab = lab::open(bench.clone())?;
    Ok(rig(bench, open_link(bench, link)?, lab, seed))
}

pub fn in_virtual_time(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<RunState>> {
    let (seed, device) = (device.seed, simulate::device(bench, device, !device.seed)?);
    let (link, lab) = sim::in_virtual_time(device, Impairments::default(), HOOK_TIME, seed);
    Ok(rig(bench, Box::new(link), lab, seed))
}

pub fn on_loopback(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<RunState>> {
    let (running, lab) = simulate::start(simulate::device(bench, device, !device.seed)?)?;
    let link = links::open(bench).map_err(lab_error)?;
    Ok(Rig { device: Some(running), ..rig(bench, link, lab, device.seed) })
}

/// The sample bench on two ports that are free.
pub fn loopback_bench(device: Role) -> anyhow::Result<Bench> {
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
