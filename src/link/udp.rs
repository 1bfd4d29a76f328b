//! Kernel UDP sockets, one for each local address.
//!
//! They are not connected, so ICMP errors never reach them and any source port is heard.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};

use nix::errno::Errno;

use super::clock::Clock;
use super::host::{self, HostWarning};
use super::interface::{Interface, name_of};
use super::route::RouteTable;
use super::socket::{self, Socket, Stamps};
use super::synthetic::Framer;
use super::sys::{HEADROOM, Inbox};
use super::waiter::Waiter;
use super::{Link, LinkError, Outgoing, Packet, Precision, Route, privilege};
use crate::engine::net::IpShape;
use crate::engine::time::Time;

const NOTICES: usize = usize::MAX - 1;

pub struct UdpLink {
    clock: Clock,
    waiter: Waiter,
    inbox: Inbox,
    framer: Framer,
    routes: RouteTable,
    /// A socket that the routes no longer name stays open and deaf, so that it keeps its counts
    /// and draws no "port unreachable".
    sockets: Vec<(SocketAddrV4, Socket)>,
    /// Those that carry the routes. Traffic within this machine has none.
    interfaces: Vec<Interface>,
    /// How often sending began to fail, and whether it still does.
    failures: u64,
    failing: bool,
    times_sends: bool,
}

pub fn explain_bind_error(address: SocketAddrV4, error: &io::Error) -> LinkError {
    LinkError::Refused(match error.kind() {
        io::ErrorKind::PermissionDenied => {
            let purpose = format!("listening on {address}, a port under 1024,");
            return privilege::missing(&purpose, "cap_net_bind_service");
        }
        io::ErrorKind::AddrInUse => format!(
            "another program already listens on {address}: `ss -ulpn sport = {}` names it",
            address.port()
        ),
        io::ErrorKind::AddrNotAvailable if address.ip().is_loopback() => format!(
            "cannot listen on {address}, because loopback is switched off: run `sudo ip link set lo up`"
        ),
        io::ErrorKind::AddrNotAvailable => format!(
            "cannot listen on {address}, because this machine does not have that address: add it \
             with `ip address add`, or name an `interface` in the bench to use raw Ethernet"
        ),
        _ if error.raw_os_error() == Some(libc::EMFILE) => return Errno::EMFILE.into(),
        _ => format!("cannot listen on {address}: {error}"),
    })
}

fn explain_send_error(route: Route, error: Errno) -> LinkError {
    let check = match error {
        Errno::EPERM => "this machine's firewall",
        Errno::ENETUNREACH if route.remote.ip().is_loopback() => "that `lo` is up, with `ip link`",
        _ => "the addresses in the bench, and `ip route`",
    };
    let Route { local, remote } = route;
    LinkError::Down(format!(
        "cannot send from {local} to {remote} ({}): check {check}",
        error.desc()
    ))
}

pub fn open_udp(routes: &[Route]) -> Result<Box<dyn Link + Send>, LinkError> {
    Ok(Box::new(UdpLink::open(routes, true)?))
}

/// The same for a simulated device, which does not need to know when its packets left.
pub fn open_untimed_udp(routes: &[Route]) -> Result<Box<dyn Link + Send>, LinkError> {
    Ok(Box::new(UdpLink::open(routes, false)?))
}

impl UdpLink {
    fn open(routes: &[Route], times_sends: bool) -> Result<UdpLink, LinkError> {
        let mut link = UdpLink {
            clock: Clock::start(),
            waiter: Waiter::new()?,
            inbox: socket::inbox(),
            framer: Framer::default(),
            routes: RouteTable::default(),
            sockets: Vec::new(),
            interfaces: Vec::new(),
            failures: 0,
            failing: false,
            times_sends,
        };
        link.set_routes(routes)?;
        link.follow_interfaces(routes)?;
        Ok(link)
    }

    fn follow_interfaces(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        let all = pnet::datalink::interfaces();
        let holder = |ip: &Ipv4Addr| {
            all.iter().find(|interface| interface.ips.iter().any(|net| net.ip() == IpAddr::V4(*ip)))
        };
        for route in routes {
            if let (Some(found), None) = (holder(route.local.ip()), holder(route.remote.ip()))
                && !found.is_loopback()
                && !self.interfaces.iter().any(|known| known.name == found.name)
                // The socket works even where the interface cannot be followed.
                && let Ok(interface) = Interface::follow(&name_of(found))
            {
                self.waiter.watch(&interface, NOTICES)?;
                self.interfaces.push(interface);
            }
        }
        Ok(())
    }

    fn refresh(&mut self) {
        self.interfaces.iter_mut().for_each(Interface::refresh);
    }
}

impl Link for UdpLink {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError> {
        self.routes.permit(batch)?;
        if batch.iter().any(|outgoing| outgoing.shape != IpShape::Plain) {
            let why = "IP options and fragments need raw Ethernet: set `harness.interface`";
            return Err(LinkError::Refused(why.into()));
        }
        self.interfaces.iter_mut().try_for_each(Interface::require_running)?;
        // The kernel would cut a longer datagram into fragments, which a device may refuse.
        batch.iter().try_for_each(|outgoing| self.require_room_for(outgoing.payload.len()))?;
        let mut first = 0;
        for run in batch.chunk_by(|a, b| a.route.local == b.route.local) {
            let found = self.sockets.iter_mut().find(|(local, _)| *local == run[0].route.local);
            let (_, socket) = found.expect("every permitted route has a socket");
            let result = socket.send(
                &mut self.clock,
                run.len(),
                |index| (run[index].payload, Some(run[index].route.remote)),
                |index, time| self.framer.report(time, run[index], |p| sent(first + index, p)),
            );
            self.failures += u64::from(result.is_err() && !self.failing);
            self.failing = result.is_err();
            result.map_err(|error| explain_send_error(run[0].route, error))?;
            first += run.len();
        }
        Ok(())
    }

    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError> {
        let (mut any, mut drained) = (false, 0);
        loop {
            let woken = self.waiter.wait(&self.clock, deadline, precision)?;
            for ready in woken.ready() {
                let Some((local, socket)) = self.sockets.get_mut(ready.token) else {
                    self.refresh();
                    continue;
                };
                if ready.error {
                    socket.clear_errors(&mut self.clock);
                }
                socket.drain(&mut self.clock, &mut self.inbox, |time, details, buffer| {
                    if let Some(source) = details.source
                        && self.routes.hears(*source.ip(), *local)
                    {
                        let route = Route { local: source, remote: *local };
                        let arrived = Outgoing::plain(route, &buffer[HEADROOM..]);
                        self.framer.report(time, arrived, &mut *heard);
                        any = true;
                    }
                })?;
                drained += 1;
            }
            let more = woken.overflowed() && drained < self.sockets.len();
            if (any || woken.looked >= deadline) && !more {
                return Ok(());
            }
        }
    }

    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        for &Route { local, .. } in routes {
            if !self.sockets.iter().any(|(bound, _)| *bound == local) {
                let bound = UdpSocket::bind(local).map_err(|e| explain_bind_error(local, &e))?;
                let mut socket = Socket::new(bound.into())?;
                if !self.times_sends {
                    socket.stop_timing_sends()?;
                }
                self.waiter.watch(&socket, self.sockets.len())?;
                self.sockets.push((local, socket));
            }
        }
        self.routes = RouteTable::new(routes);
        Ok(())
    }

    fn dropped(&mut self) -> u64 {
        self.sockets.iter().map(|(_, socket)| socket.dropped()).sum()
    }

    fn carrier_losses(&mut self) -> u64 {
        self.refresh();
        self.failures + self.interfaces.iter().map(|interface| interface.losses).sum::<u64>()
    }

    fn is_down(&mut self) -> bool {
        self.refresh();
        self.failing || self.interfaces.iter().any(|interface| !interface.status.running)
    }

    fn shapes_ip(&self) -> bool {
        false
    }

    fn require_room_for(&self, payload_len: usize) -> Result<(), LinkError> {
        self.interfaces.iter().try_for_each(|interface| host::require_mtu(interface, payload_len))
    }

    fn host_warnings(&self) -> Vec<HostWarning> {
        self.interfaces.iter().flat_map(host::warnings).collect()
    }

    fn describe(&self) -> (String, String) {
        let stamps = self.sockets.iter().map(|(_, socket)| socket.stamps()).max();
        ("UDP socket".into(), stamps.unwrap_or(Stamps::Untried).describe())
    }
}
