//! Raw Ethernet: the harness as a host of its own on an interface.

use std::collections::BTreeMap;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;

use super::arp::{Arp, BROADCAST};
use super::clock::Clock;
use super::frame::{self, ADDRESSES_LEN, UNFRAGMENTED_PAYLOAD, UdpLayout};
use super::host::{self, HostWarning};
use super::port::{Admit, Port};
use super::route::RouteTable;
use super::sys::{self, HEADROOM, Inbox};
use super::waiter::Waiter;
use super::{Link, LinkError, Outgoing, Packet, Precision, Route, filter, socket, udp};
use crate::engine::net::{Datagram, Envelope, IpShape, Mac, Unwrapper};
use crate::engine::time::Time;

const FRAMES: usize = 0;
const NOTICES: usize = 1;
/// How long opening waits for the probes and the device's first ARP reply.
const SETTLING: Duration = Duration::from_millis(700);
const ETHERTYPE_ARP: [u8; 2] = (libc::ETH_P_ARP as u16).to_be_bytes();

#[derive(Clone, Debug, Default)]
pub struct RawSetup {
    pub interface: String,
    /// The interface's own, if not given.
    pub mac: Option<Mac>,
    pub vlan: Option<u16>,
    /// Found by ARP, if not given.
    pub device_mac: Option<Mac>,
    /// Routes that may be set later. Their addresses are probed at the start, with the others.
    pub spare_routes: Vec<Route>,
}

/// A frame of the batch being sent.
#[derive(Default)]
struct Staged {
    frame: Vec<u8>,
    /// Its datagram's index in the batch.
    index: usize,
    fragment: bool,
    last: bool,
}

pub struct RawLink {
    clock: Clock,
    waiter: Waiter,
    port: Port,
    inbox: Inbox,
    mac: Mac,
    vlan: Option<u16>,
    routes: RouteTable,
    arp: Arp,
    /// The interface's losses and whether it ran, as ARP last knew them.
    seen: (u64, bool),
    unwrapper: Unwrapper,
    staged: Vec<Staged>,
    identification: u16,
    /// Where this machine owns an address, these keep its kernel from saying "port unreachable".
    shields: BTreeMap<SocketAddrV4, UdpSocket>,
}

impl RawLink {
    pub fn open(setup: &RawSetup, routes: &[Route]) -> Result<RawLink, LinkError> {
        let admit = match (setup.vlan, setup.mac) {
            // A NIC filters out the VLANs that its kernel has not configured.
            (Some(_), _) => Admit::Everything,
            (None, Some(mac)) => Admit::Address(mac),
            (None, None) => Admit::Nothing,
        };
        let port = Port::open(&setup.interface, admit)?;
        let waiter = Waiter::new()?;
        waiter.watch(&port.socket, FRAMES)?;
        waiter.watch(&port.interface, NOTICES)?;
        let mac = setup.mac.unwrap_or(port.interface.status.mac);
        let mut link = RawLink {
            clock: Clock::start(),
            waiter,
            seen: (0, port.interface.status.running),
            port,
            inbox: socket::inbox(),
            mac,
            vlan: setup.vlan,
            routes: RouteTable::default(),
            arp: Arp::new(mac, setup.vlan, setup.device_mac),
            unwrapper: Unwrapper::default(),
            staged: Vec::new(),
            identification: 0,
            shields: BTreeMap::new(),
        };
        link.set_routes(&[routes, &setup.spare_routes].concat())?;
        link.settle()?;
        link.set_routes(routes)?;
        Ok(link)
    }

    fn settle(&mut self) -> Result<(), LinkError> {
        let limit = self.now() + SETTLING;
        // Once the link runs, probing is always finished, however slow this machine is.
        while self.is_down() && (self.now() < limit || self.seen.1 && self.arp.is_probing()) {
            self.turn(self.now() + Duration::from_millis(20), Precision::Relaxed, &mut |_| {})?;
        }
        self.arp.require_no_owner()
    }

    /// Sends what ARP has to say, and returns when it next has something.
    fn tend_arp(&mut self) -> Time {
        let now = self.clock.now();
        let state = (self.port.interface.losses, self.port.interface.status.running);
        if std::mem::replace(&mut self.seen, state) != state {
            self.arp.link_returned(now);
        }
        if !self.port.interface.status.running {
            self.arp.outbox.clear();
            return Time::NEVER;
        }
        self.arp.advance(now);
        let frames = &self.arp.outbox;
        // ARP repeats itself, and the next datagram reports a link that is down.
        let _ =
            self.port.socket.send(&mut self.clock, frames.len(), |i| (&frames[i], None), |_, _| {});
        self.arp.outbox.clear();
        self.arp.next_deadline()
    }

    /// Waits once. Says whether a packet was heard or the deadline has passed.
    fn turn(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<bool, LinkError> {
        let woken = match self.tend_arp() {
            // An exact wait needs a run-up, so it does not stop for ARP just before its end.
            due if due + Duration::from_millis(1) < deadline => {
                self.waiter.wait(&self.clock, due, Precision::Relaxed)?
            }
            _ => self.waiter.wait(&self.clock, deadline, precision)?,
        };
        let mut any = false;
        for ready in woken.ready() {
            if ready.token == NOTICES {
                self.port.refresh();
                continue;
            }
            if ready.error {
                self.port.socket.clear_errors(&mut self.clock);
            }
            self.drain(&mut |packet| {
                any = true;
                heard(packet);
            })?;
        }
        if !self.arp.outbox.is_empty() {
            self.tend_arp();
        }
        self.arp.require_no_owner()?;
        Ok(any || woken.looked >= deadline)
    }

    fn drain(&mut self, heard: &mut dyn FnMut(Packet<'_>)) -> nix::Result<()> {
        let RawLink { clock, port, inbox, arp, unwrapper, routes, .. } = self;
        let own_macs = [self.mac, port.interface.status.mac, BROADCAST];
        let vlan = self.vlan;
        port.socket.drain(clock, inbox, |time, details, buffer| {
            let untagged = &buffer[HEADROOM..];
            let Some((to, from)) = frame::macs(untagged) else { return };
            if frame::vlan_id(details.tag) != vlan || !own_macs.contains(&to) {
                return;
            }
            if let Some(packet) = untagged[ADDRESSES_LEN..].strip_prefix(&ETHERTYPE_ARP) {
                return arp.handle(time, packet);
            }
            let frame = frame::restore_tag(buffer, ADDRESSES_LEN, details.tag);
            if details.checksum_pending {
                UdpLayout::of(frame).and_then(|layout| layout.fill_checksum(frame));
            }
            let datagram = unwrapper.ethernet(frame);
            if let Some(Datagram { source, destination, .. }) = datagram {
                if !routes.hears(*source.ip(), destination) {
                    return;
                }
                arp.learn(time, *source.ip(), from);
            }
            heard(Packet { time, frame, datagram });
        })
    }

    fn next_hop(&self, route: Route) -> Result<Mac, LinkError> {
        let interface = &self.port.interface;
        self.arp.next_hop(route, &interface.name)?.ok_or_else(|| {
            let advice = host::advice_on_silence(interface, self.mac, self.vlan);
            let (device, name) = (route.remote.ip(), &interface.name);
            LinkError::Down(format!("{device} does not answer ARP on {name}{advice}"))
        })
    }

    /// Builds the frames of a batch, and says how many there are.
    fn stage(&mut self, batch: &[Outgoing<'_>]) -> Result<usize, LinkError> {
        let mut count = 0;
        for (index, outgoing) in batch.iter().enumerate() {
            self.require_room_for(outgoing.payload.len())?;
            self.identification = self.identification.wrapping_add(1);
            let envelope = Envelope {
                source_mac: self.mac,
                destination_mac: self.next_hop(outgoing.route)?,
                vlan: self.vlan,
                source: outgoing.route.local,
                destination: outgoing.route.remote,
                identification: self.identification,
            };
            let plain =
                outgoing.shape == IpShape::Plain && outgoing.payload.len() <= UNFRAGMENTED_PAYLOAD;
            let mut shaped = match plain {
                true => Vec::new(),
                false => envelope.write_shaped(outgoing.payload, outgoing.shape),
            };
            let pieces = shaped.len().max(1);
            self.staged.resize_with(self.staged.len().max(count + pieces), Staged::default);
            for (piece, staged) in self.staged[count..count + pieces].iter_mut().enumerate() {
                match shaped.get_mut(piece) {
                    Some(frame) => staged.frame = std::mem::take(frame),
                    None => envelope.write(outgoing.payload, &mut staged.frame),
                }
                frame::pad(&mut staged.frame);
                (staged.index, staged.fragment, staged.last) =
                    (index, pieces > 1, piece + 1 == pieces);
            }
            count += pieces;
        }
        Ok(count)
    }
}

impl Link for RawLink {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError> {
        self.routes.permit(batch)?;
        self.port.require_running()?;
        let count = self.stage(batch)?;
        let staged = &self.staged;
        let report = |position: usize, time| {
            let Staged { frame, index, fragment, last } = &staged[position];
            let datagram = Datagram { fragmented: *fragment, ..batch[*index].datagram() };
            sent(*index, Packet { time, frame, datagram: last.then_some(datagram) });
        };
        let result =
            self.port.socket.send(&mut self.clock, count, |i| (&staged[i].frame, None), report);
        result.map_err(|error| self.port.explain_send_error(error))
    }

    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError> {
        while !self.turn(deadline, precision, heard)? {}
        Ok(())
    }

    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        // An old shield stays: the device may go on sending to that port for a while.
        for route in routes {
            if self.shields.contains_key(&route.local) {
                continue;
            }
            match UdpSocket::bind(route.local) {
                Ok(shield) => {
                    sys::attach_filter(shield.as_fd(), &filter::nothing())?;
                    self.shields.insert(route.local, shield);
                }
                Err(error) if error.kind() == std::io::ErrorKind::AddrNotAvailable => {}
                Err(error) => return Err(udp::explain_bind_error(route.local, &error)),
            }
        }
        sys::attach_filter(self.port.socket.as_fd(), &filter::for_routes(routes))?;
        self.routes = RouteTable::new(routes);
        self.arp.set_routes(self.clock.now(), routes);
        self.tend_arp();
        Ok(())
    }

    fn dropped(&mut self) -> u64 {
        self.port.dropped()
    }

    fn carrier_losses(&mut self) -> u64 {
        self.port.refresh();
        self.port.interface.losses + self.arp.disputes
    }

    fn is_down(&mut self) -> bool {
        self.port.refresh();
        !self.port.interface.status.running
            || self.routes.iter().any(|route| self.next_hop(route).is_err())
    }

    fn send_arp_request(&mut self, route: Route) {
        // The next datagram reports what stands in the way.
        if let Ok(device) = self.next_hop(route) {
            self.arp.ask_directly(device, route);
        }
    }

    fn shapes_ip(&self) -> bool {
        true
    }

    fn require_room_for(&self, payload_len: usize) -> Result<(), LinkError> {
        host::require_mtu(&self.port.interface, payload_len)
    }

    fn host_warnings(&self) -> Vec<HostWarning> {
        let interface = &self.port.interface;
        host::warnings(interface)
            .into_iter()
            .chain(host::obstacle(interface, self.mac, self.vlan))
            .collect()
    }

    fn describe(&self) -> (String, String) {
        let vlan = self.vlan.map(|vlan| format!(", VLAN {vlan}")).unwrap_or_default();
        let kind = format!("raw Ethernet on {}{vlan}", self.port.interface.name);
        (kind, self.port.socket.stamps().describe())
    }
}
