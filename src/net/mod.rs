//! Ethernet, IPv4 and UDP around a payload.

use std::net::SocketAddrV4;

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
