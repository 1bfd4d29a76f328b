//! The kernel's TCP and UDP sockets, which need no privileges.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{self as net, AddressFamily, SockFlag, SockType, SockaddrIn, sockopt};

use super::address_watch::AddressWatch;
use super::{Content, Packet, Sockets};
use crate::engine::time::Time;
use crate::link::clock::Clock;
use crate::link::socket::{Socket, Stamps};
use crate::link::sys::{self, HEADROOM, Inbox};
use crate::link::waiter::Waiter;
use crate::link::{LinkError, Lock, Precision};

/// The waiter's token for everything but the UDP sockets, which have their index.
const OTHER: usize = usize::MAX - 1;
/// The waiter wakes for data only, so a stream that is still connecting is polled.
const CONNECT_POLL: Duration = Duration::from_micros(500);
const LONGEST_READ: usize = 16_384;
const MOST_STREAMS: usize = 64;

/// Who talks to whom. The first address of each host is its usual one.
pub struct Endpoints {
    pub local: Vec<Ipv4Addr>,
    /// Nothing is sent to, or heard from, any other address.
    pub remote: Vec<Ipv4Addr>,
    pub udp_port: u16,
    /// The TCP port on which this host accepts streams.
    pub listen_port: Option<u16>,
}

struct Stream {
    socket: TcpStream,
    connecting: bool,
}

pub struct KernelSockets {
    clock: Clock,
    waiter: Waiter,
    inbox: Inbox,
    endpoints: Endpoints,
    udp: Vec<(SocketAddrV4, Socket)>,
    listeners: Vec<TcpListener>,
    /// By local and remote address.
    streams: BTreeMap<(SocketAddrV4, SocketAddrV4), Stream>,
    arp: Result<AddressWatch, String>,
    heard: Vec<(Time, Packet)>,
    /// The addresses that tried to connect and are not among the remote ones.
    pub strangers: Vec<Ipv4Addr>,
    locks: Vec<Lock>,
}

fn explain_bind_error(kind: &str, address: SocketAddrV4, error: &io::Error) -> LinkError {
    LinkError::Refused(match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "another program already listens on {kind} {address}: `ss -tulpn sport = {}` names it",
            address.port()
        ),
        io::ErrorKind::AddrNotAvailable => format!(
            "this machine does not have the address {}: add it with `ip address add`, or correct \
             the bench",
            address.ip()
        ),
        _ => format!("cannot listen on {kind} {address}: {error}"),
    })
}

impl KernelSockets {
    pub fn open(endpoints: Endpoints) -> Result<KernelSockets, LinkError> {
        let waiter = Waiter::new()?;
        let (mut udp, mut listeners) = (Vec::new(), Vec::new());
        for &ip in &endpoints.local {
            let address = SocketAddrV4::new(ip, endpoints.udp_port);
            let bound =
                UdpSocket::bind(address).map_err(|e| explain_bind_error("UDP", address, &e))?;
            net::setsockopt(&bound, sockopt::IpRecvTos, &true)?;
            waiter.watch(&bound, udp.len())?;
            udp.push((address, Socket::new(bound.into())?));
            if let Some(address) = endpoints.listen_port.map(|port| SocketAddrV4::new(ip, port)) {
                let listener = TcpListener::bind(address)
                    .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
                    .map_err(|error| explain_bind_error("TCP", address, &error))?;
                waiter.watch(&listener, OTHER)?;
                listeners.push(listener);
            }
        }
        let arp = AddressWatch::open(endpoints.local[0], endpoints.remote[0]);
        if let Ok(watch) = &arp {
            waiter.watch(&watch.socket, OTHER)?;
        }
        let (clock, inbox) = (Clock::start(), Inbox::new(LONGEST_READ));
        let (streams, heard, strangers, locks) = Default::default();
        Ok(KernelSockets {
            clock,
            waiter,
            inbox,
            endpoints,
            udp,
            listeners,
            streams,
            arp,
            heard,
            strangers,
            locks,
        })
    }

    /// Keeps a lock for as long as the sockets are open.
    pub fn hold(&mut self, lock: Lock) {
        self.locks.push(lock);
    }

    fn adopt(&mut self, key: (SocketAddrV4, SocketAddrV4), stream: Stream) -> io::Result<()> {
        let stamping = libc::SOF_TIMESTAMPING_SOFTWARE | libc::SOF_TIMESTAMPING_RX_SOFTWARE;
        sys::set_option(stream.socket.as_fd(), libc::SOL_SOCKET, libc::SO_TIMESTAMPING, &stamping)?;
        stream.socket.set_nonblocking(true)?;
        stream.socket.set_nodelay(true)?;
        self.waiter.watch(&stream.socket, OTHER)?;
        self.streams.insert(key, stream);
        Ok(())
    }

    fn connect(&mut self, local: SocketAddrV4, remote: SocketAddrV4) -> io::Result<()> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = net::socket(AddressFamily::Inet, SockType::Stream, flags, None)?;
        net::setsockopt(&socket, sockopt::ReuseAddr, &true)?;
        net::bind(socket.as_raw_fd(), &SockaddrIn::from(local))?;
        match net::connect(socket.as_raw_fd(), &SockaddrIn::from(remote)) {
            Ok(()) | Err(Errno::EINPROGRESS) => {}
            Err(error) => return Err(error.into()),
        }
        self.adopt((local, remote), Stream { socket: socket.into(), connecting: true })
    }

    fn send_datagram(
        &mut self,
        packet: &Packet,
        payload: &[u8],
        dscp: u8,
    ) -> Result<Time, LinkError> {
        let Packet { source, destination, .. } = *packet;
        let found = self.udp.iter_mut().find(|(local, _)| *local == source);
        let (_, socket) = found.ok_or(LinkError::Refused(format!("no socket has {source}")))?;
        net::setsockopt(socket, sockopt::Ipv4Tos, &(i32::from(dscp) << 2))?;
        let mut left = self.clock.now();
        socket
            .send(&mut self.clock, 1, |_| (payload, Some(destination)), |_, time| left = time)
            .map_err(|error| {
                LinkError::Down(format!(
                    "cannot send from {source} to {destination}: {}",
                    error.desc()
                ))
            })?;
        Ok(left)
    }

    fn accept_streams(&mut self) {
        while let Some((socket, from)) = self.listeners.iter().find_map(|l| l.accept().ok()) {
            let (Ok(SocketAddr::V4(local)), SocketAddr::V4(remote)) = (socket.local_addr(), from)
            else {
                continue;
            };
            if !self.endpoints.remote.contains(remote.ip()) {
                if !self.strangers.contains(remote.ip()) {
                    self.strangers.push(*remote.ip());
                }
            } else if self.streams.len() < MOST_STREAMS
                && self.adopt((local, remote), Stream { socket, connecting: false }).is_ok()
            {
                let packet =
                    Packet { source: remote, destination: local, content: Content::Connect };
                self.heard.push((self.clock.now(), packet));
            }
        }
    }

    fn read_streams(&mut self) {
        let KernelSockets { clock, inbox, heard, .. } = self;
        self.streams.retain(|&(destination, source), stream| {
            // The kernel may have taken data before this program learnt of the stream.
            let earliest =
                heard.iter().rfind(|(_, packet)| packet.source == source).map(|(time, _)| *time);
            let mut hear = |time: Time, content| {
                heard.push((
                    earliest.map_or(time, |t| t.max(time)),
                    Packet { source, destination, content },
                ));
            };
            if stream.connecting && stream.socket.peer_addr().is_ok() {
                stream.connecting = false;
                hear(clock.now(), Content::Accept);
                return true;
            }
            let (time, content) = match inbox.fill(stream.socket.as_fd(), 0, 1) {
                Ok(0) | Err(Errno::EINTR) => return true,
                Ok(_) => match inbox.packet(0) {
                    (details, _) if details.length == 0 => (clock.now(), Content::Close),
                    (details, bytes) => {
                        clock.compare();
                        (clock.convert(details.stamp), Content::Data(bytes[HEADROOM..].to_vec()))
                    }
                },
                Err(_) => (clock.now(), Content::Reset),
            };
            let goes_on = matches!(content, Content::Data(_));
            hear(time, content);
            goes_on
        });
    }

    fn read_datagrams(&mut self, index: usize, has_error: bool) -> nix::Result<()> {
        let (destination, socket) = &mut self.udp[index];
        if has_error {
            socket.clear_errors(&mut self.clock);
        }
        socket.drain(&mut self.clock, &mut self.inbox, |time, details, buffer| {
            if let Some(source) =
                details.source.filter(|from| self.endpoints.remote.contains(from.ip()))
            {
                let (payload, dscp) = (buffer[HEADROOM..].to_vec(), details.tos >> 2);
                let content = Content::Datagram { payload, dscp };
                self.heard.push((time, Packet { source, destination: *destination, content }));
            }
        })
    }
}

impl Sockets for KernelSockets {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn send(&mut self, packet: &Packet) -> Result<Time, LinkError> {
        let (key, now) = ((packet.source, packet.destination), self.clock.now());
        let outcome = match &packet.content {
            Content::ArpRequest | Content::ArpReply => {
                self.arp.iter().for_each(|watch| watch.send(packet));
                Ok(())
            }
            _ if !self.endpoints.remote.contains(packet.destination.ip()) => {
                let to = packet.destination;
                return Err(LinkError::Refused(format!(
                    "refusing to send to {to}, which the bench does not name"
                )));
            }
            Content::Datagram { payload, dscp } => {
                return self.send_datagram(packet, payload, *dscp);
            }
            Content::Connect => self.connect(key.0, key.1),
            Content::Accept => Ok(()),
            Content::Data(bytes) => {
                self.streams.get_mut(&key).map_or(Ok(()), |s| s.socket.write_all(bytes))
            }
            Content::Close | Content::Reset => {
                if let Some(stream) =
                    self.streams.remove(&key).filter(|_| packet.content == Content::Reset)
                {
                    let at_once = libc::linger { l_onoff: 1, l_linger: 0 };
                    net::setsockopt(&stream.socket, sockopt::Linger, &at_once)?;
                }
                Ok(())
            }
        };
        if outcome.is_err() {
            self.streams.remove(&key);
            self.heard.push((now, packet.answer(Content::Reset)));
        }
        Ok(now)
    }

    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
    ) -> Result<Vec<(Time, Packet)>, LinkError> {
        loop {
            let connecting = self.streams.values().any(|stream| stream.connecting);
            let until = match () {
                () if !self.heard.is_empty() => Time(0),
                () if connecting => deadline.min(self.clock.now() + CONNECT_POLL),
                () => deadline,
            };
            let woken = self.waiter.wait(&self.clock, until, precision)?;
            for ready in woken.ready().filter(|ready| ready.token != OTHER) {
                self.read_datagrams(ready.token, ready.error)?;
            }
            if connecting || woken.ready().any(|ready| ready.token == OTHER) {
                self.accept_streams();
                self.read_streams();
                if let Ok(watch) = &mut self.arp {
                    let arp = watch.drain(self.endpoints.local[0]);
                    self.heard.extend(arp.into_iter().map(|packet| (self.clock.now(), packet)));
                }
            }
            if !self.heard.is_empty() || woken.looked >= deadline {
                self.heard.sort_by_key(|(time, _)| *time);
                return Ok(std::mem::take(&mut self.heard));
            }
        }
    }

    fn dropped(&mut self) -> u64 {
        self.udp.iter().map(|(_, socket)| socket.dropped()).sum()
    }

    fn lacks_arp(&self) -> Option<String> {
        self.arp.as_ref().err().cloned()
    }

    fn describe(&self) -> (String, String) {
        let stamps = self.udp.first().map_or(Stamps::Untried, |(_, socket)| socket.stamps());
        ("TCP and UDP sockets".into(), stamps.describe())
    }
}
