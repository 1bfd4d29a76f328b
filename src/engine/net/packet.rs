//! An IPv4 packet, and the UDP datagram or TCP segment in it.

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{TcpSlice, UdpHeaderSlice};

use super::{PROTOCOL_TCP, PROTOCOL_UDP, UDP_HEADER_LEN};

/// An IPv4 packet, after any reassembly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacket<'a> {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub identification: u16,
    /// The byte that holds DSCP and ECN.
    pub tos: u8,
    pub payload: &'a [u8],
    pub ip_options: bool,
    pub fragmented: bool,
    /// Snaplen kept only the start of the payload.
    pub cut: bool,
}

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

/// A TCP segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
    pub sequence: u32,
    pub syn: bool,
    pub fin: bool,
    pub rst: bool,
    pub payload: &'a [u8],
}

impl<'a> IpPacket<'a> {
    /// The UDP datagram, and whether its payload is only the start of what was sent.
    #[inline]
    pub fn udp(&self) -> Option<(Datagram<'a>, bool)> {
        if self.protocol != PROTOCOL_UDP {
            return None;
        }
        let header = UdpHeaderSlice::from_slice(self.payload).ok()?;
        // Segmentation offload leaves the length at zero.
        let length = match header.length() {
            0 => self.payload.len(),
            length => usize::from(length),
        };
        let datagram = Datagram {
            source: SocketAddrV4::new(self.source, header.source_port()),
            destination: SocketAddrV4::new(self.destination, header.destination_port()),
            payload: self.payload.get(UDP_HEADER_LEN..length.min(self.payload.len()))?,
            ip_options: self.ip_options,
            fragmented: self.fragmented,
        };
        Some((datagram, self.payload.len() < length))
    }

    pub fn tcp(&self) -> Option<Segment<'a>> {
        if self.protocol != PROTOCOL_TCP {
            return None;
        }
        let tcp = TcpSlice::from_slice(self.payload).ok()?;
        Some(Segment {
            source: SocketAddrV4::new(self.source, tcp.source_port()),
            destination: SocketAddrV4::new(self.destination, tcp.destination_port()),
            sequence: tcp.sequence_number(),
            syn: tcp.syn(),
            fin: tcp.fin(),
            rst: tcp.rst(),
            payload: tcp.payload(),
        })
    }
}
