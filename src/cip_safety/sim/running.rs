//! Runs a simulated device on a link, in real or in virtual time.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::device::Device;
use super::faults::FAULTS;
use super::personalities::PERSONALITIES;
use super::quirk::Quirk;
use crate::cip_safety::bench::Bench;
use crate::engine::lab::Lab;
use crate::engine::simulation::VirtualDevice;
use crate::engine::time::{Precision, Time};
use crate::link::tcp::{Host, Packet, SimulatedSockets, Sockets};
use crate::link::{Impairments, LinkError, SimulatedLink};

/// The quirks of a personality with faults, all by name.
pub fn quirks(personality: &str, faults: &[&str]) -> Vec<Quirk> {
    let own = PERSONALITIES.iter().filter(|it| it.name == personality).map(|it| it.quirks);
    own.chain(FAULTS.iter().filter(|it| faults.contains(&it.name)).map(|it| it.quirks))
        .flatten()
        .copied()
        .collect()
}

/// Lets a device hear what comes until its next deadline or `latest`, and send what is due.
/// `passes` sees each packet, with whether the device sent it, and may lose it.
pub fn turn(
    device: &mut Device,
    sockets: &mut dyn Sockets,
    latest: Time,
    passes: &mut dyn FnMut(Time, bool, &Packet) -> bool,
) -> Result<(), LinkError> {
    for (time, packet) in sockets.receive(device.next_deadline().min(latest), Precision::Relaxed)? {
        if passes(time, false, &packet) {
            device.handle(time, packet);
        }
    }
    for packet in device.advance(sockets.now()) {
        if passes(sockets.now(), true, &packet)
            && let Err(refusal @ LinkError::Refused(_)) = sockets.send(&packet)
        {
            return Err(refusal);
        }
    }
    Ok(())
}

impl Host for Rc<RefCell<VirtualDevice<Device>>> {
    fn handle(&mut self, now: Time, packet: Packet) {
        self.borrow_mut().device.handle(now, packet);
    }

    fn advance(&mut self, now: Time) -> Vec<Packet> {
        self.borrow_mut().serve_due(now);
        self.borrow_mut().device.advance(now)
    }

    fn next_deadline(&self) -> Time {
        self.borrow().device.next_deadline().min(self.borrow().next_request())
    }
}

/// The bench's device at the far end of simulated sockets. Each hook takes `hook_time`.
pub fn in_virtual_time(
    bench: Arc<Bench>,
    quirks: &[Quirk],
    (impairments, hook_time): (Impairments, Duration),
    seed: u64,
) -> (SimulatedSockets, Box<dyn Lab>) {
    let device = Device::new(SimulatedLink::START, bench, quirks, !seed);
    let (shared, lab) = VirtualDevice::with_lab(device, hook_time);
    (SimulatedSockets::new(Box::new(shared), impairments, seed), lab)
}
