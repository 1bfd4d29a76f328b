//! Ethernet, IPv4 and UDP around a payload.

mod envelope;
mod mac;
mod reassembly;
mod unwrap;

use std::net::SocketAddrV4;

pub use envelope::{Envelope, IpShape};
pub use mac::Mac;
pub use unwrap::{Unwrapper, ipv4_offset};

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_VLAN: u16 = 0x8100;
const PROTOCOL_UDP: u8 = 17;
const IP_HEADER_LEN: usize = 20;
const UDP_HEADER_LEN: usize = 8;
const MORE_FRAGMENTS: u16 = 0x2000;

/// A UDP datagram, after any reassembly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
    pub payload: &'a [u8],
    /// Its IP header carried options.
    pub ip_options: bool,
    /// It arrived in more than one IP fragment.
    pub fragmented: bool,
}

#[cfg(test)]
mod tests;
