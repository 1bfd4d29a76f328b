//! Finds the UDP datagram in a packet. Checksums are not checked: offloading leaves them unfilled.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::reassembly::{Fragment, Reassembly};
use super::{
    Datagram, ETHERTYPE_IPV4, ETHERTYPE_VLAN, IP_HEADER_LEN, MORE_FRAGMENTS, PROTOCOL_UDP,
    UDP_HEADER_LEN,
};

const ETHERTYPES_QINQ: [u16; 2] = [0x88A8, 0x9100];
const FRAGMENT_OFFSET: u16 = 0x1FFF;

/// A datagram, with what else its headers tell.
#[derive(Clone, Copy, Debug)]
pub struct Unwrapped<'a> {
    pub datagram: Datagram<'a>,
    /// The payload is only the start of what was sent.
    pub cut: bool,
    pub identification: u16,
}

/// Remembers IP fragments until their datagram is whole, in bounded memory.
#[derive(Debug, Default)]
pub struct Unwrapper {
    reassembly: Reassembly,
}

fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Where the IPv4 header starts, given where the EtherType is and where what it announces starts.
/// Steps over any VLAN tags.
pub fn ipv4_offset(frame: &[u8], mut ethertype_at: usize, mut start: usize) -> Option<usize> {
    loop {
        match be16(frame, ethertype_at)? {
            ETHERTYPE_IPV4 => return (start <= frame.len()).then_some(start),
            tag if tag == ETHERTYPE_VLAN || ETHERTYPES_QINQ.contains(&tag) => {
                ethertype_at = start + 2;
                start += 4;
            }
            _ => return None,
        }
    }
}

impl Unwrapper {
    /// The whole datagram that this Ethernet frame carries or completes.
    pub fn ethernet<'a>(&'a mut self, frame: &'a [u8]) -> Option<Datagram<'a>> {
        let found = self.ipv4(&frame[ipv4_offset(frame, 12, 14)?..])?;
        (!found.cut).then_some(found.datagram)
    }

    /// The datagram that this IPv4 packet carries or completes, even if it is cut short.
    #[inline]
    pub fn ipv4<'a>(&'a mut self, packet: &'a [u8]) -> Option<Unwrapped<'a>> {
        let header: &[u8; IP_HEADER_LEN] = packet.first_chunk()?;
        let header_len = usize::from(header[0] & 0x0F) * 4;
        if header[0] >> 4 != 4 || header_len < IP_HEADER_LEN || header[9] != PROTOCOL_UDP {
            return None;
        }
        // Segmentation offload leaves the length at zero.
        let total_len = match be16(header, 2)? {
            0 => packet.len(),
            length => usize::from(length),
        };
        let identification = be16(header, 4)?;
        let fragment = be16(header, 6)?;
        let source = Ipv4Addr::new(header[12], header[13], header[14], header[15]);
        let destination = Ipv4Addr::new(header[16], header[17], header[18], header[19]);
        let mut udp = packet.get(header_len..total_len.min(packet.len()))?;
        let mut ip_options = header_len > IP_HEADER_LEN;
        let cut_short = packet.len() < total_len;

        self.reassembly.count_packet();
        let offset = usize::from(fragment & FRAGMENT_OFFSET) * 8;
        let last = fragment & MORE_FRAGMENTS == 0;
        let fragmented = offset > 0 || !last;
        if fragmented && !cut_short {
            let key = (source, destination, identification);
            (udp, ip_options) =
                self.reassembly.add(Fragment { key, offset, last, ip_options, bytes: udp })?;
        } else if offset > 0 {
            return None;
        }

        let udp_len = match be16(udp, 4)? {
            0 => udp.len(),
            length => usize::from(length),
        };
        let datagram = Datagram {
            source: SocketAddrV4::new(source, be16(udp, 0)?),
            destination: SocketAddrV4::new(destination, be16(udp, 2)?),
            payload: udp.get(UDP_HEADER_LEN..udp_len.min(udp.len()))?,
            ip_options,
            fragmented,
        };
        Some(Unwrapped { datagram, cut: udp.len() < udp_len, identification })
    }
}
