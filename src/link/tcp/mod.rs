//! TCP streams and UDP datagrams between two hosts, on kernel sockets or in virtual time.

mod address_watch;
mod framer;
mod kernel;
mod simulated;

use std::net::{Ipv4Addr, SocketAddrV4};

pub use framer::Framer;
pub use kernel::{Endpoints, KernelSockets};
pub use simulated::{Host, SimulatedSockets};

use super::{LinkError, Precision};
use crate::engine::time::Time;

/// What one host sends to the other. A stream is named by its two addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Connect,
    Accept,
    Data(Vec<u8>),
    Close,
    /// Aborts a stream, or refuses one.
    Reset,
    Datagram {
        payload: Vec<u8>,
        dscp: u8,
    },
    /// ARP has no ports. A probe comes from 0.0.0.0, and an announcement asks for its own address.
    ArpRequest,
    ArpReply,
}

impl Packet {
    pub fn arp(sender: Ipv4Addr, target: Ipv4Addr, content: Content) -> Packet {
        let (source, destination) = (SocketAddrV4::new(sender, 0), SocketAddrV4::new(target, 0));
        Packet { source, destination, content }
    }

    pub fn answer(&self, content: Content) -> Packet {
        Packet { source: self.destination, destination: self.source, content }
    }
}

pub trait Sockets {
    /// A monotonic clock, anchored to the wall clock when the link opened.
    fn now(&self) -> Time;

    /// Says when the packet left. A stream that has failed is heard as a `Reset`.
    fn send(&mut self, packet: &Packet) -> Result<Time, LinkError>;

    /// Returns, in time order, once something has come or at the deadline.
    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
    ) -> Result<Vec<(Time, Packet)>, LinkError>;

    /// Datagrams that this machine lost, or sent later than reported, since the link opened.
    fn dropped(&mut self) -> u64;

    /// Why ARP can be neither sent nor heard, if so.
    fn lacks_arp(&self) -> Option<String>;

    /// The kind of link, and the source of its timestamps.
    fn describe(&self) -> (String, String);
}
