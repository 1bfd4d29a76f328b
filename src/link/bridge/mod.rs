//! A transparent bridge over two NICs, which stands in for each end of some UDP flows.
//!
//! A datagram that a route listens for is handed to the caller and goes no further unless the
//! caller sends it. Every other frame crosses untouched. Those of the routes' devices are also shown
//! to the caller, without a datagram, so that its capture holds them.

mod flows;
mod offload;

use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::time::Duration;

use flows::Flows;

use super::arp::BROADCAST;
use super::clock::Clock;
use super::frame::{self, ADDRESSES_LEN, UdpLayout};
use super::host::{self, HostWarning};
use super::port::{Admit, Port};
use super::route::RouteTable;
use super::sys::{self, Inbox};
use super::waiter::Waiter;
use super::{Link, LinkError, Outgoing, Packet, Precision, Route, filter, socket};
use crate::engine::net::ipv4_offset;
use crate::engine::time::Time;

const NOTICES: usize = 2;
const PACKET_VNET_HDR: i32 = 15;
/// IEEE 802's first EtherType for local experiments.
const ETHERTYPE_LOOP_TEST: [u8; 2] = [0x88, 0xB5];
const ETHERTYPE_ARP: [u8; 2] = [0x08, 0x06];
const LOOP_TEST_WAIT: Duration = Duration::from_millis(50);

/// Opens a bridge. It learns which device is behind which interface from their traffic.
pub fn open_bridge(
    interfaces: [&str; 2],
    routes: &[Route],
) -> Result<Box<dyn Link + Send>, LinkError> {
    let waiter = Waiter::new()?;
    let open = |index: usize| {
        let port = Port::open(interfaces[index], Admit::Everything)?;
        sys::set_option(port.socket.as_fd(), libc::SOL_PACKET, PACKET_VNET_HDR, &1)?;
        waiter.watch(&port.socket, index)?;
        waiter.watch(&port.interface, NOTICES)?;
        sys::attach_filter(port.socket.as_fd(), &filter::incoming())?;
        Ok::<_, LinkError>(port)
    };
    let mut bridge = Bridge {
        clock: Clock::start(),
        ports: [open(0)?, open(1)?],
        waiter,
        inbox: socket::inbox(),
        routes: RouteTable::new(routes),
        flows: Flows::default(),
        staged: Staged::default(),
        scratch: Vec::new(),
    };
    bridge.refuse_a_loop()?;
    Ok(Box::new(bridge))
}

/// Frames to send, each behind its offload header.
#[derive(Default)]
struct Staged {
    bytes: Vec<u8>,
    frames: Vec<StagedFrame>,
}

struct StagedFrame {
    bytes: std::ops::Range<usize>,
    /// The port that it leaves by.
    port: usize,
    /// Its datagram's index in the caller's batch, and whether it completes that datagram.
    part_of: (usize, bool),
}

impl Staged {
    fn clear(&mut self) {
        self.bytes.clear();
        self.frames.clear();
    }

    fn push(&mut self, came_in_on: usize, header: &[u8], frame: &[u8], part_of: (usize, bool)) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(header);
        self.bytes.extend_from_slice(frame);
        let bytes = start..self.bytes.len();
        self.frames.push(StagedFrame { bytes, port: 1 - came_in_on, part_of });
    }
}

struct Bridge {
    clock: Clock,
    waiter: Waiter,
    ports: [Port; 2],
    inbox: Inbox,
    routes: RouteTable,
    flows: Flows,
    staged: Staged,
    scratch: Vec<u8>,
}

impl Bridge {
    /// Two ports on one switch would send every broadcast round and round.
    fn refuse_a_loop(&mut self) -> Result<(), LinkError> {
        let [first, second] = &mut self.ports;
        let mut test =
            [&BROADCAST.0[..], &first.interface.status.mac.0, &ETHERTYPE_LOOP_TEST].concat();
        test.extend(fastrand::u64(..).to_be_bytes());
        let marker = test.clone();
        frame::pad(&mut test);
        let test = [&offload::NONE[..], &test].concat();
        let _ = first.socket.send(&mut self.clock, 1, |_| (&test, None), |_, _| {});
        std::thread::sleep(LOOP_TEST_WAIT);
        let mut came_back = false;
        second.socket.drain(&mut self.clock, &mut self.inbox, |_, _, buffer| {
            came_back |= buffer[sys::HEADROOM + offload::HEADER_LEN..].starts_with(&marker);
        })?;
        if came_back {
            return Err(LinkError::Refused(format!(
                "{} and {} reach each other without the relay, so bridging them would make a \
                 loop: cable each to its own device",
                first.interface.name, second.interface.name
            )));
        }
        Ok(())
    }

    fn drain(&mut self, port: usize, heard: &mut dyn FnMut(Packet<'_>)) -> nix::Result<()> {
        let Bridge { clock, ports, inbox, routes, flows, staged, scratch, .. } = self;
        staged.clear();
        ports[port].socket.drain(clock, inbox, |time, details, buffer| {
            let whole =
                frame::restore_tag(buffer, offload::HEADER_LEN + ADDRESSES_LEN, details.tag);
            let (header, frame) = whole.split_at_mut(offload::HEADER_LEN);
            let in_a_flow = |layout: &UdpLayout| match layout.addresses(frame) {
                Some((source, destination)) => routes.hears(*source.ip(), destination),
                None => flows.continue_in(frame, *layout),
            };
            let Some(layout) = UdpLayout::of(frame).filter(in_a_flow) else {
                if details.tag.is_some() {
                    offload::allow_for_tag(header);
                }
                if is_between_devices(frame, routes) {
                    heard(Packet { time, frame, datagram: None });
                }
                return staged.push(port, header, frame, (0, false));
            };
            if let Some(length) = offload::merged_udp(header) {
                for payload in frame.get(layout.udp + 8..).unwrap_or_default().chunks(length) {
                    layout.rewrap(frame, payload, scratch);
                    flows.take((time, port), scratch, layout, heard);
                }
                return;
            }
            if details.checksum_pending {
                layout.fill_checksum(frame);
            }
            flows.take((time, port), frame, layout, heard);
        })?;
        for StagedFrame { bytes, port, .. } in &staged.frames {
            // What the far side cannot take is lost, as it would be in a switch.
            let frame = |_| (&staged.bytes[bytes.clone()], None);
            let _ = ports[*port].socket.send(clock, 1, frame, |_, _| {});
        }
        Ok(())
    }
}

/// Whether a device of the routes sent this IPv4 or ARP frame, to another or to a group.
fn is_between_devices(frame: &[u8], routes: &RouteTable) -> bool {
    let address = |at: usize| Some(Ipv4Addr::from(*frame.get(at..)?.first_chunk::<4>()?));
    let is_device = |ip: Ipv4Addr| routes.iter().any(|route| *route.remote.ip() == ip);
    let is_arp = |at: &usize| frame.get(*at..at + 2) == Some(&ETHERTYPE_ARP[..]);
    let arp = [ADDRESSES_LEN, ADDRESSES_LEN + 4].into_iter().find(is_arp);
    let places = match ipv4_offset(frame, ADDRESSES_LEN, ADDRESSES_LEN + 2) {
        Some(ip) => Some((ip + 12, ip + 16)),
        None => arp.map(|ethertype| (ethertype + 16, ethertype + 26)),
    };
    let ends = places.and_then(|(source, target)| address(source).zip(address(target)));
    ends.is_some_and(|(source, target)| {
        is_device(source) && (is_device(target) || target.is_multicast() || target.is_broadcast())
    })
}

impl Link for Bridge {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError> {
        let Bridge { clock, ports, routes, flows, staged, scratch, .. } = self;
        routes.permit(batch)?;
        ports.iter_mut().try_for_each(Port::require_running)?;
        staged.clear();
        for (index, outgoing) in batch.iter().enumerate() {
            flows.wrap(outgoing, scratch, |port, frame, last| {
                staged.push(port, &offload::NONE, frame, (index, last));
            })?;
        }
        for run in staged.frames.chunk_by(|a, b| a.port == b.port) {
            let port = &mut ports[run[0].port];
            let bytes = |position: usize| &staged.bytes[run[position].bytes.clone()];
            let report = |position: usize, time| {
                let (index, last) = run[position].part_of;
                let frame = &bytes(position)[offload::HEADER_LEN..];
                sent(
                    index,
                    Packet { time, frame, datagram: last.then(|| batch[index].datagram()) },
                );
            };
            let result = port.socket.send(clock, run.len(), |i| (bytes(i), None), report);
            result.map_err(|error| port.explain_send_error(error))?;
        }
        Ok(())
    }

    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError> {
        self.flows.start_batch();
        let mut any = false;
        loop {
            let woken = self.waiter.wait(&self.clock, deadline, precision)?;
            for ready in woken.ready() {
                if ready.token == NOTICES {
                    self.ports.iter_mut().for_each(Port::refresh);
                    continue;
                }
                if ready.error {
                    self.ports[ready.token].socket.clear_errors(&mut self.clock);
                }
                self.drain(ready.token, &mut |packet| {
                    any = true;
                    heard(packet);
                })?;
            }
            if any || woken.looked >= deadline {
                return Ok(());
            }
        }
    }

    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        self.routes = RouteTable::new(routes);
        Ok(())
    }

    fn dropped(&mut self) -> u64 {
        self.ports.iter_mut().map(Port::dropped).sum()
    }

    fn carrier_losses(&mut self) -> u64 {
        self.ports.iter_mut().for_each(Port::refresh);
        self.ports.iter().map(|port| port.interface.losses).sum()
    }

    fn is_down(&mut self) -> bool {
        self.ports.iter_mut().for_each(Port::refresh);
        self.ports.iter().any(|port| !port.interface.status.running)
    }

    fn shapes_ip(&self) -> bool {
        true
    }

    fn require_room_for(&self, payload_len: usize) -> Result<(), LinkError> {
        self.ports.iter().try_for_each(|port| host::require_mtu(&port.interface, payload_len))
    }

    fn host_warnings(&self) -> Vec<HostWarning> {
        let of_port = |Port { interface, .. }: &Port| {
            host::warnings(interface).into_iter().chain(host::obstacle_to_bridging(interface))
        };
        self.ports.iter().flat_map(of_port).collect()
    }

    fn describe(&self) -> (String, String) {
        let [first, second] = &self.ports;
        let kind = format!("bridge between {} and {}", first.interface.name, second.interface.name);
        (kind, first.socket.stamps().max(second.socket.stamps()).describe())
    }
}
