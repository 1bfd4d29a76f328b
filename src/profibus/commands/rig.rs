//! The lines and labs that DP's tests run on, and the simulated device on each.

use std::cell::RefCell;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::cli::args::SimulateArgs;
use crate::cli::device_link::{LinkArgs, lab_error};
use crate::cli::{Exit, Rig};
use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::capture::{LinkType, Writer};
use crate::engine::lab::{self, Lab};
use crate::engine::outcome::LinkFacts;
use crate::engine::simulation::{
    Background, HOOK_TIME, SimulatedDevice, Simulation, VirtualDevice,
};
use crate::engine::time::{Human, Time};
use crate::link::SimulatedLink;
use crate::link::serial::{
    Address, EchoFilter, Impairments, Line, Parity, Port, SimulatedLine, Station,
};
use crate::profibus::bench::{Bench, Role};
use crate::profibus::driver::Bus;
use crate::profibus::sim::Device;
use crate::profibus::wire::Framer;

/// A simulated device looks for its lab's requests this often.
const LAB_POLL: Duration = Duration::from_millis(5);

fn rig(
    bench: &Arc<Bench>,
    line: impl Line + 'static,
    lab: Box<dyn Lab>,
    timestamps: &str,
) -> Rig<Bus> {
    let link = LinkFacts { kind: line.info().description.clone(), timestamps: timestamps.into() };
    Rig {
        driver: Bus::new(bench.clone(), line.info().clone()),
        transport: Box::new(line),
        lab,
        link,
        device: None,
    }
}

fn on_port(bench: &Arc<Bench>, lab: Box<dyn Lab>) -> anyhow::Result<Rig<Bus>> {
    let port = Port::open(&bench.port, bench.rate.baud, bench.latency).map_err(lab_error)?;
    Ok(rig(bench, port, lab, "the harness's clock, before each write and after each read"))
}

pub fn real(bench: &Arc<Bench>, link: &LinkArgs) -> anyhow::Result<Rig<Bus>> {
    let lab = lab::open(bench.clone())?;
    link.tune()?;
    on_port(bench, lab)
}

/// The lab around a device in virtual time.
#[derive(Clone)]
pub struct SimulatedLab {
    pub impairments: Impairments,
    pub hook_time: Duration,
    pub seed: u64,
}

impl SimulatedLab {
    pub fn sound(seed: u64) -> SimulatedLab {
        SimulatedLab { impairments: Impairments::default(), hook_time: HOOK_TIME, seed }
    }
}

pub fn in_virtual_time(
    bench: &Arc<Bench>,
    personality: &str,
    faults: &[&'static str],
    lab: &SimulatedLab,
) -> Rig<Bus> {
    let line = lab.impairments.line_info(bench.rate.baud);
    let device = Device::new(bench.clone(), personality, faults, line, SimulatedLink::START);
    let (device, hooks) = VirtualDevice::with_lab(device, lab.hook_time);
    rig(
        bench,
        SimulatedLine::new(device, bench.rate.baud, lab.impairments, lab.seed),
        hooks,
        "virtual time",
    )
}

/// A bundled bench, whose device makes a pseudo-terminal for the harness.
pub fn demo_bench(role: &str) -> Bench {
    let link = std::env::temp_dir().join(format!("isotest-demo-{}-{role}", std::process::id()));
    let (port, device_port) = (Address::Terminal(link.clone()), Address::NewPseudoTerminal(link));
    Bench {
        name: "demo".into(),
        port,
        device_port,
        ..Bench::bundled(role).expect("each role has a bench")
    }
}

pub fn on_pseudo_terminal(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Bus>> {
    let (running, lab, _) = start_device(bench, device)?;
    Ok(Rig { device: Some(running), ..on_port(bench, lab)? })
}

/// Runs the device on its port, on a thread of its own. Also returns what that port is.
pub fn start_device(
    bench: &Arc<Bench>,
    simulation: Simulation,
) -> anyhow::Result<(Background, Box<dyn Lab + Send>, String)> {
    let mut port =
        Port::open(&bench.device_port, bench.rate.baud, bench.latency).map_err(lab_error)?;
    let (line, Simulation { personality, faults, .. }) = (port.info().clone(), simulation);
    let mut device = Device::new(bench.clone(), personality, faults, line.clone(), port.now());
    let own_bench = bench.clone();
    let lacks = move |request: &_| Device::cannot_serve(&own_bench, request);
    let (running, lab) = Background::start(lacks, move |requests| {
        let mut echo = EchoFilter::default();
        while !requests.must_stop() {
            // The other end may come and go, and the port opens itself again.
            let received =
                port.receive(device.deadline().min(port.now() + LAB_POLL)).unwrap_or_default();
            let now = received.last().map_or(port.now(), |character| character.time);
            device.hear(&echo.filter(received));
            if let Some(bytes) = device.poll(now) {
                echo.note_sent(now, &bytes);
                port.send(&bytes, Parity::Even).ok();
            }
            requests.serve(|request| device.serve(now, request));
        }
        Ok(())
    })?;
    Ok((running, lab, line.description))
}

/// Hands over the telegrams between a device and a conforming partner, in virtual time. The
/// device's are lost where `is_lost` holds.
pub fn converse(
    bench: &Arc<Bench>,
    simulation: Simulation,
    length: Duration,
    is_lost: impl Fn(Time) -> bool,
    mut each: impl FnMut(Time, bool, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let role = if bench.role == Role::Slave { Role::Master } else { Role::Slave };
    let other =
        Arc::new(Bench { role, device: bench.harness, harness: bench.device, ..(**bench).clone() });
    let (start, info) = (SimulatedLink::START, Impairments::default().line_info(bench.rate.baud));
    let partner = Rc::new(RefCell::new(Device::new(other, "standard", &[], info.clone(), start)));
    let mut line =
        SimulatedLine::new(partner, bench.rate.baud, Impairments::default(), simulation.seed);
    let mut framer = Framer::new(info.longest_pause());
    let mut device =
        Device::new(bench.clone(), simulation.personality, simulation.faults, info.clone(), start);
    while line.now() < start + length {
        let received = line.receive(device.deadline().min(start + length)).unwrap_or_default();
        device.hear(&received);
        framer.push(&received);
        while let Some(piece) = framer.next(line.now()) {
            each(piece.time, false, &piece.bytes)?;
        }
        if let Some(bytes) = device.poll(line.now()).filter(|_| !is_lost(line.now())) {
            each(line.now() + info.characters(bytes.len()), true, &bytes)?;
            line.send(&bytes, Parity::Even).ok();
        }
    }
    Ok(())
}

/// Writes a capture that appears only once it is whole.
pub fn write_capture(
    path: &Path,
    force: bool,
    label: &str,
    fill: impl FnOnce(&mut Writer<BufWriter<AtomicFile>>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    anyhow::ensure!(
        force || !path.exists(),
        "{} exists: add --force to replace it",
        path.display()
    );
    let cannot = || format!("cannot write {}", path.display());
    let file = AtomicFile::create(path, Existing::replace_if(force)).with_context(cannot)?;
    let mut writer = Writer::with_link_type(BufWriter::new(file), label, LinkType::USER0)
        .with_context(cannot)?;
    fill(&mut writer)?;
    writer.finish().and_then(|file| file.into_inner()?.commit()).with_context(cannot)
}

pub fn record(
    bench: &Arc<Bench>,
    device: Simulation,
    what: &str,
    path: &Path,
    args: &SimulateArgs,
) -> anyhow::Result<Exit> {
    let label = format!(
        "Synthetic: a simulated {what} and a conforming simulated partner, on bench {}.",
        bench.name
    );
    let is_lost = |time| args.outage.iter().any(|outage| outage.contains(&time));
    write_capture(path, args.force, &label, |writer| {
        let write = |time, from_device: bool, bytes: &[u8]| {
            writer.packet(time, bytes, Some(!from_device), &[])
        };
        Ok(converse(bench, device, args.length, is_lost, write)?)
    })?;
    writeln!(
        io::stdout(),
        "recorded {} of a simulated {what} in {}",
        Human(args.length),
        path.display()
    )?;
    Ok(Exit::Passed)
}
