//! The simulated device at the far end of a simulated link, with a lab that takes virtual time.

use std::time::Duration;

use super::device::Device;
use crate::engine::lab::{Lab, Reply, Request};
use crate::engine::net::Datagram;
use crate::engine::simulation::{SimulatedDevice, VirtualDevice};
use crate::engine::time::Time;
use crate::link::{Impairments, Outgoing, Peer, SimulatedLink};

/// Each request takes `hook_delay`, and acts half-way through it.
pub fn in_virtual_time(
    device: Device,
    impairments: Impairments,
    hook_delay: Duration,
    seed: u64,
) -> (SimulatedLink, Box<dyn Lab>) {
    let (device, lab) = VirtualDevice::with_lab(device, hook_delay);
    (SimulatedLink::new(Box::new(device), impairments, seed), lab)
}

impl SimulatedDevice for Device {
    fn lacks(&self, request: &Request) -> Option<String> {
        Device::lacks(self, request)
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        Device::serve(self, now, request)
    }
}

impl Peer for VirtualDevice<Device> {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        self.device.handle(now, datagram);
    }

    fn handle_arp_request(&mut self, now: Time) {
        self.device.handle_arp_request(now);
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.device.advance(now, send);
        self.serve_due(now);
    }

    fn next_deadline(&self) -> Time {
        self.device.next_deadline().min(self.next_request())
    }
}
