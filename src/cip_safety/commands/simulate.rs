//! `isotest simulate` for CIP Safety.

use std::io::{self, BufWriter, Write};
use std::net::UdpSocket;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::cip_safety::bench::{Bench, Variable};
use crate::cip_safety::sim::{self, Device};
use crate::cip_safety::wire::Role;
use crate::cli::args::SimulateArgs;
use crate::cli::device_link::lab_error;
use crate::cli::signals::cancel_on_signal;
use crate::cli::{Exit, LabError};
use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::bench::Value;
use crate::engine::capture::Writer;
use crate::engine::lab::{Lab, Request};
use crate::engine::simulation::{Background, SimulatedDevice, Simulation};
use crate::engine::time::Human;
use crate::link::Impairments;
use crate::link::tcp::{Content, Endpoints, Framer, KernelSockets, Sockets};

/// How soon a hook's request is noticed.
const HOOK_POLL: Duration = Duration::from_millis(2);
/// How often a recording's process data changes.
const DATA_PERIOD: Duration = Duration::from_millis(100);

/// Starts the bench's device on a thread of its own.
pub fn start(
    bench: &Arc<Bench>,
    device: Simulation,
) -> anyhow::Result<(Background, Box<dyn Lab + Send>)> {
    // The spare address serves only if this machine has it.
    let is_own = |ip: &_| *ip == bench.device.ip || UdpSocket::bind((*ip, 0)).is_ok();
    let endpoints = Endpoints {
        local: bench.device_addresses().into_iter().filter(is_own).collect(),
        remote: vec![bench.harness.ip],
        udp_port: bench.device.io_port,
        listen_port: (bench.role == Role::Target).then_some(bench.device.port),
    };
    let mut sockets = KernelSockets::open(endpoints).map_err(lab_error)?;
    let mut played = Bench::clone(bench);
    played.spare_address = played.spare_address.filter(is_own);
    let quirks = sim::quirks(device.personality, device.faults);
    // A device that is still booting refuses streams, and callers take this one for ready.
    let powered_at = sockets.now() - sim::BOOT_TIME;
    let mut device = Device::new(powered_at, Arc::new(played), &quirks, device.seed);
    Background::start(Device::lacks_request, move |requests| {
        let mut told = 0;
        while !requests.must_stop() {
            let latest = sockets.now() + HOOK_POLL;
            sim::turn(&mut device, &mut sockets, latest, &mut |_, _, _| true)?;
            requests.serve(|request| device.serve(sockets.now(), request));
            for stranger in &sockets.strangers[told..] {
                anstream::eprintln!(
                    "warning: turned {stranger} away, since it is not the bench's harness"
                );
            }
            told = sockets.strangers.len();
        }
        Ok(())
    })
}

/// Writes a capture of the device and a conforming partner, as the partner would see it.
pub fn record(
    bench: &Arc<Bench>,
    device: Simulation,
    what: &str,
    path: &Path,
    args: &SimulateArgs,
) -> anyhow::Result<Exit> {
    ensure!(args.force || !path.exists(), "{} exists: add --force to replace it", path.display());
    let cannot_write = || format!("cannot write {}", path.display());
    let file =
        AtomicFile::create(path, Existing::replace_if(args.force)).with_context(cannot_write)?;
    let label = format!(
        "Synthetic: a simulated {what} and a conforming simulated partner, on bench {}.",
        bench.name
    );
    let mut writer = Writer::new(BufWriter::new(file), &label).with_context(cannot_write)?;

    let quirks = sim::quirks(device.personality, device.faults);
    let (mut sockets, mut lab) = sim::in_virtual_time(
        bench.clone(),
        &quirks,
        (Impairments::default(), Duration::ZERO),
        device.seed,
    );
    let mut partner = Device::new(sockets.now(), Arc::new(bench.reversed()), &[], device.seed);
    let (cancel, end, mut random) =
        (cancel_on_signal()?, sockets.now() + args.length, fastrand::Rng::with_seed(device.seed));
    let (mut framer, mut packets, mut written) = (Framer::default(), 0u64, Ok(()));
    while sockets.now() < end && written.is_ok() {
        if cancel.requested() {
            return Err(LabError("interrupted: nothing is written".into()).into());
        }
        let (now, mut tickets) = (sockets.now(), Vec::new());
        for connection in &bench.connections {
            let mut data = |sender| {
                Value::Data((0..connection.bytes_from(sender)).map(|_| random.u8(..)).collect())
            };
            tickets.push(
                lab.start(Request::write(Variable::SentData, connection.id, data(bench.role)), now),
            );
            partner.serve(
                now,
                &Request::write(Variable::SentData, connection.id, data(bench.role.other())),
            );
        }
        let until = end.min(now + DATA_PERIOD);
        while sockets.now() < until {
            sim::turn(&mut partner, &mut sockets, until, &mut |time, from_partner, packet| {
                let is_datagram = matches!(packet.content, Content::Datagram { .. });
                let is_lost = !from_partner
                    && is_datagram
                    && args.outage.iter().any(|outage| outage.contains(&time));
                if !is_lost && written.is_ok() {
                    (written, packets) = (
                        writer.packet(time, &framer.frame(packet), Some(from_partner), &[]),
                        packets + 1,
                    );
                }
                !is_lost
            })?;
        }
        tickets.into_iter().for_each(|ticket| drop(lab.poll(ticket, until)));
    }
    let file = written
        .and_then(|()| writer.finish())
        .and_then(|buffer| buffer.into_inner().map_err(io::Error::from));
    file.and_then(AtomicFile::commit).with_context(cannot_write)?;
    writeln!(
        io::stdout(),
        "recorded {packets} packets, {} of a simulated {what}, in {}",
        Human(args.length),
        path.display()
    )?;
    Ok(Exit::Passed)
}
