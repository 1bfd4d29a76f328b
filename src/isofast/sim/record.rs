//! A device and a conforming partner, joined in virtual time.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Device, PERSONALITIES};
use crate::engine::lab::Request;
use crate::engine::net::IpShape;
use crate::engine::time::Time;
use crate::isofast::bench::{Value, Variable};
use crate::isofast::wire::Role;
use crate::link::{Outgoing, Peer, Route, SimulatedLink};

const LATENCY: Duration = Duration::from_micros(100);
/// How often both programs write new process data.
const PROGRAM_CYCLE: Duration = Duration::from_millis(100);

struct InFlight {
    arrival: Time,
    to_device: bool,
    route: Route,
    shape: IpShape,
    payload: Vec<u8>,
}

pub struct Pair {
    pub device: Device,
    pub partner: Device,
    pub now: Time,
    /// Times in which the device's messages are lost before the partner, or a capture, sees them.
    pub outages: Vec<Range<Time>>,
    cable: VecDeque<InFlight>,
    spare_buffers: Vec<Vec<u8>>,
}

impl Pair {
    pub fn new(mut device: Device) -> Pair {
        let mut mirrored = (*device.bench).clone();
        mirrored.device.role = mirrored.device.role.other();
        mirrored.variables = Default::default();
        for isote in &mut mirrored.isote {
            std::mem::swap(&mut isote.device, &mut isote.harness);
        }
        let seed = device.random.u64(..);
        Pair {
            partner: Device::new(Arc::new(mirrored), &PERSONALITIES[0], None, seed),
            device,
            now: SimulatedLink::START,
            outages: Vec::new(),
            cable: VecDeque::new(),
            spare_buffers: Vec::new(),
        }
    }

    /// Runs for `length`, and shows `tap` each message as it leaves, and whether the device sent it.
    pub fn run(&mut self, length: Duration, tap: &mut dyn FnMut(Time, bool, Outgoing<'_>)) {
        let Pair { device, partner, now, outages, cable, spare_buffers } = self;
        let end = *now + length;
        loop {
            let arrival = cable.front().map_or(Time::NEVER, |packet| packet.arrival);
            *now = arrival.min(device.next_deadline()).min(partner.next_deadline()).max(*now);
            if *now >= end {
                *now = end;
                return;
            }
            while cable.front().is_some_and(|packet| packet.arrival <= *now)
                && let Some(InFlight { to_device, route, shape, payload, .. }) = cable.pop_front()
            {
                let datagram = Outgoing { route, payload: &payload, shape }.datagram();
                if to_device { &mut *device } else { &mut *partner }.handle(*now, datagram);
                spare_buffers.push(payload);
            }
            for (sender, from_device) in [(&mut *partner, false), (&mut *device, true)] {
                sender.advance(*now, &mut |outgoing| {
                    if from_device && outages.iter().any(|outage| outage.contains(now)) {
                        return;
                    }
                    tap(*now, from_device, outgoing);
                    let mut payload = spare_buffers.pop().unwrap_or_default();
                    outgoing.payload.clone_into(&mut payload);
                    let Outgoing { route, shape, .. } = outgoing;
                    let (arrival, to_device) = (*now + LATENCY, !from_device);
                    cable.push_back(InFlight { arrival, to_device, route, shape, payload });
                });
            }
        }
    }

    /// Writes new process data on both sides, and runs for one program cycle or until `end`.
    pub fn run_program(&mut self, end: Time, tap: &mut dyn FnMut(Time, bool, Outgoing<'_>)) {
        write_process_data(&mut self.device, self.now);
        if self.device.bench.device.allow_outputs {
            write_process_data(&mut self.partner, self.now);
        }
        self.run(PROGRAM_CYCLE.min(end.since(self.now)), tap);
    }
}

fn write_process_data(device: &mut Device, now: Time) {
    let bench = device.bench.clone();
    let role = bench.device.role;
    let [data, ok, spc_data] = match role {
        Role::Master => [Variable::Outputs, Variable::OkBitMaster, Variable::SpcOutputs],
        Role::Slave => [Variable::Inputs, Variable::OkBitSlave, Variable::SpcInputs],
    };
    for module in bench.isote.iter().flat_map(|isote| &isote.modules) {
        let id = module.id();
        let mut bytes = vec![0; module.data_len(role)];
        device.random.fill(&mut bytes);
        let variable = if module.as_spc().is_some() { spc_data } else { data };
        device.serve(now, &Request::write(variable, id, Value::Data(bytes)));
        if module.as_isofast().is_some() {
            device.serve(now, &Request::write(ok, id, Value::Number(1)));
        }
    }
}
