//! Ethernet, IPv4, UDP and TCP around a payload, and the tunnels that mirror ports put around them.

mod checksum;
mod copies;
mod envelope;
mod mac;
mod packet;
mod reassembly;
mod tunnel;
mod unwrap;

pub use checksum::{fill_ip_checksum, fill_udp_checksum};
pub use copies::CopyFilter;
pub use envelope::{Envelope, IpShape};
pub use mac::Mac;
pub use packet::{Datagram, IpPacket, Segment};
pub use tunnel::{Carried, Layer, TunnelOpener, Unread};
pub use unwrap::{Unwrapper, ipv4_offset};

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_VLAN: u16 = 0x8100;
const ETHERTYPES_QINQ: [u16; 2] = [0x88A8, 0x9100];
const PROTOCOL_TCP: u8 = 6;
const PROTOCOL_UDP: u8 = 17;
const IP_HEADER_LEN: usize = 20;
const UDP_HEADER_LEN: usize = 8;
const MORE_FRAGMENTS: u16 = 0x2000;

#[inline]
fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(test)]
mod tests;
