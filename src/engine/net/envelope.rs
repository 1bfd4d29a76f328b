//! Wraps a payload in UDP, IPv4 and Ethernet.

use std::net::SocketAddrV4;

use super::checksum::{fill_ip_checksum, fill_udp_checksum};
use super::{
    ETHERTYPE_IPV4, ETHERTYPE_VLAN, IP_HEADER_LEN, MORE_FRAGMENTS, Mac, PROTOCOL_UDP,
    UDP_HEADER_LEN,
};

const TIME_TO_LIVE: u8 = 64;
const MTU: usize = 1500;
/// Three no-operations and the end of the list: options that ask nothing of the receiver.
const HARMLESS_OPTIONS: [u8; 4] = [1, 1, 1, 0];

/// How a datagram is laid out in IP. TE-1 allows only `Plain`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IpShape {
    #[default]
    Plain,
    WithOptions,
    Fragmented,
}

/// Everything in a packet but its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub vlan: Option<u16>,
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
    pub identification: u16,
}

impl Envelope {
    /// For a datagram whose real Ethernet header is unknown.
    pub fn synthetic(source: SocketAddrV4, destination: SocketAddrV4) -> Envelope {
        Envelope {
            source_mac: Mac::derived_from(*source.ip()),
            destination_mac: Mac::derived_from(*destination.ip()),
            vlan: None,
            source,
            destination,
            identification: 0,
        }
    }

    /// Replaces the contents of `frame` with one plain packet.
    pub fn write(&self, payload: &[u8], frame: &mut Vec<u8>) {
        frame.clear();
        self.write_headers(&[], 0, UDP_HEADER_LEN + payload.len(), frame);
        self.write_datagram(payload, frame);
    }

    /// The packets that carry `payload` in `shape`. What exceeds Ethernet's MTU is fragmented.
    pub fn write_shaped(&self, payload: &[u8], shape: IpShape) -> Vec<Vec<u8>> {
        let mut datagram = Vec::new();
        self.write_datagram(payload, &mut datagram);
        let options: &[u8] = if shape == IpShape::WithOptions { &HARMLESS_OPTIONS } else { &[] };
        let room = MTU - IP_HEADER_LEN - options.len();
        let piece_len = match shape {
            IpShape::Fragmented => (datagram.len() / 2).next_multiple_of(8).min(room),
            _ if datagram.len() <= room => room,
            _ => room / 8 * 8,
        };
        let packet = |(index, piece): (usize, &[u8])| {
            let offset = index * piece_len;
            let more = if offset + piece.len() < datagram.len() { MORE_FRAGMENTS } else { 0 };
            let mut frame = Vec::new();
            self.write_headers(options, more | (offset / 8) as u16, piece.len(), &mut frame);
            frame.extend_from_slice(piece);
            frame
        };
        datagram.chunks(piece_len).enumerate().map(packet).collect()
    }

    fn write_headers(&self, options: &[u8], fragment: u16, carried: usize, frame: &mut Vec<u8>) {
        frame.extend_from_slice(&self.destination_mac.0);
        frame.extend_from_slice(&self.source_mac.0);
        if let Some(vlan) = self.vlan {
            frame.extend_from_slice(&ETHERTYPE_VLAN.to_be_bytes());
            frame.extend_from_slice(&vlan.to_be_bytes());
        }
        frame.extend_from_slice(&ETHERTYPE_IPV4.to_be_bytes());

        let header_len = IP_HEADER_LEN + options.len();
        let mut ip = [0; IP_HEADER_LEN];
        ip[0] = 0x40 | (header_len / 4) as u8;
        ip[2..4].copy_from_slice(&((header_len + carried) as u16).to_be_bytes());
        ip[4..6].copy_from_slice(&self.identification.to_be_bytes());
        ip[6..8].copy_from_slice(&fragment.to_be_bytes());
        ip[8] = TIME_TO_LIVE;
        ip[9] = PROTOCOL_UDP;
        ip[12..16].copy_from_slice(&self.source.ip().octets());
        ip[16..20].copy_from_slice(&self.destination.ip().octets());
        frame.extend_from_slice(&ip);
        frame.extend_from_slice(options);
        let start = frame.len() - header_len;
        fill_ip_checksum(&mut frame[start..]);
    }

    /// Appends the UDP header and the payload.
    fn write_datagram(&self, payload: &[u8], out: &mut Vec<u8>) {
        let (start, length) = (out.len(), (UDP_HEADER_LEN + payload.len()) as u16);
        let header = [self.source.port(), self.destination.port(), length, 0];
        out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(payload);
        let addresses = [self.source.ip().octets(), self.destination.ip().octets()];
        fill_udp_checksum(addresses.as_flattened(), &mut out[start..]);
    }
}
