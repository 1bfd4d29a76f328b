//! Reads IPv4 packets. Checksums are not checked, because offloading leaves them unfilled.

use etherparse::Ipv4HeaderSlice;

use super::reassembly::{Fragment, Reassembly};
use super::{
    Datagram, ETHERTYPE_IPV4, ETHERTYPE_VLAN, ETHERTYPES_QINQ, IP_HEADER_LEN, IpPacket, be16,
};

/// Why some bytes give no IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NoPacket {
    Malformed,
    /// They are a fragment, and others are still missing.
    Incomplete,
}

/// Remembers IP fragments until their packet is whole, in bounded memory.
#[derive(Debug, Default)]
pub struct Unwrapper {
    reassembly: Reassembly,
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
        let (datagram, cut) = self.ip_in_ethernet(frame)?.udp()?;
        (!cut).then_some(datagram)
    }

    /// The IPv4 packet that this Ethernet frame carries or completes.
    pub fn ip_in_ethernet<'a>(&'a mut self, frame: &'a [u8]) -> Option<IpPacket<'a>> {
        self.packet(&frame[ipv4_offset(frame, 12, 14)?..]).ok()
    }

    /// The IPv4 packet that these bytes are or complete.
    #[inline]
    pub(super) fn packet<'a>(&'a mut self, bytes: &'a [u8]) -> Result<IpPacket<'a>, NoPacket> {
        let header = Ipv4HeaderSlice::from_slice(bytes).map_err(|_| NoPacket::Malformed)?;
        let header_len = header.slice().len();
        // Segmentation offload leaves the length at zero.
        let total_len = match header.total_len() {
            0 => bytes.len(),
            length => usize::from(length),
        };
        let payload = bytes.get(header_len..total_len.min(bytes.len()));
        let mut packet = IpPacket {
            source: header.source().into(),
            destination: header.destination().into(),
            protocol: header.protocol().0,
            identification: header.identification(),
            tos: header.dcp().value() << 2 | header.ecn().value(),
            payload: payload.ok_or(NoPacket::Malformed)?,
            ip_options: header_len > IP_HEADER_LEN,
            fragmented: header.is_fragmenting_payload(),
            cut: bytes.len() < total_len,
        };
        self.reassembly.count_packet();
        let offset = usize::from(header.fragments_offset().value()) * 8;
        if packet.fragmented && !packet.cut {
            let fragment = Fragment {
                key: (packet.source, packet.destination, packet.protocol, packet.identification),
                offset,
                last: !header.more_fragments(),
                ip_options: packet.ip_options,
                bytes: packet.payload,
            };
            (packet.payload, packet.ip_options) =
                self.reassembly.add(fragment).ok_or(NoPacket::Incomplete)?;
        } else if offset > 0 {
            return Err(NoPacket::Incomplete);
        }
        Ok(packet)
    }

    /// How many fragmented packets never became whole.
    pub(super) fn incomplete(&self) -> u64 {
        self.reassembly.incomplete
    }
}
