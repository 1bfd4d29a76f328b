//! `isotest simulate` for ISOfast.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use crate::cli::args::SimulateArgs;
use crate::cli::signals::cancel_on_signal;
use crate::cli::{Exit, LabError};
use crate::engine::lab::Lab;
use crate::engine::net::{Envelope, IpShape};
use crate::engine::simulation::{Background, Simulation};
use crate::engine::time::Human;
use crate::isofast::bench::Bench;
use crate::isofast::replay::CaptureFile;
use crate::isofast::sim::{self, Device, Pair};
use crate::link::LinkError;

pub fn device(bench: &Arc<Bench>, device: Simulation, seed: u64) -> anyhow::Result<Device> {
    bench.require_layout()?;
    let faults = device.faults.iter().map(|name| sim::find_fault(name));
    let faults = faults.collect::<anyhow::Result<Vec<_>>>()?;
    Ok(Device::new(bench.clone(), sim::find_personality(device.personality)?, faults, seed))
}

pub fn start(device: Device) -> anyhow::Result<(Background, Box<dyn Lab + Send>)> {
    sim::in_background(device).map_err(|error| {
        if error.is::<LinkError>() { LabError(error.to_string()).into() } else { error }
    })
}

pub fn record(
    device: Device,
    bench: &Bench,
    what: &str,
    path: &Path,
    args: &SimulateArgs,
) -> anyhow::Result<Exit> {
    let label = format!(
        "Synthetic: a simulated {what} and a conforming simulated partner, on bench {}. {}",
        bench.name,
        bench.profile.standing()
    );
    let mut file = CaptureFile::create(path, args.force, &label)?;
    let cancel = cancel_on_signal()?;
    let mut pair = Pair::new(device);
    pair.outages.clone_from(&args.outage);
    let end = pair.now + args.length;
    let (mut frame, mut packets, mut written) = (Vec::new(), 0u64, Ok(()));
    while pair.now < end && written.is_ok() {
        if cancel.requested() {
            return Err(LabError("interrupted: nothing is written".into()).into());
        }
        pair.run_program(end, &mut |time, from_device, outgoing| {
            let mut envelope = Envelope::synthetic(outgoing.route.local, outgoing.route.remote);
            envelope.identification = packets as u16;
            let mut add = |frame: &[u8]| {
                packets += 1;
                if written.is_ok() {
                    written = file.writer.packet(time, frame, Some(!from_device), &[]);
                }
            };
            if outgoing.shape == IpShape::Plain {
                envelope.write(outgoing.payload, &mut frame);
                add(&frame);
            } else {
                envelope.write_shaped(outgoing.payload, outgoing.shape).iter().for_each(|f| add(f));
            }
        });
    }
    file.finish(written)?;
    let (length, path) = (Human(args.length), path.display());
    writeln!(
        io::stdout(),
        "recorded {packets} packets, {length} of a simulated {what}, in {path}"
    )?;
    Ok(Exit::Passed)
}
