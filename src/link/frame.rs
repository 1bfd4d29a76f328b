//! Small repairs to Ethernet frames: VLAN tags, checksums and padding.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::sys::HEADROOM;
use crate::engine::net::{Mac, fill_ip_checksum, fill_udp_checksum, ipv4_offset};

pub const ADDRESSES_LEN: usize = 12;
/// The longest UDP payload that Ethernet carries in one piece.
pub const UNFRAGMENTED_PAYLOAD: usize = 1472;
const SHORTEST_FRAME: usize = 60;

/// Puts a tag back into a buffer that starts with [`HEADROOM`]. The tag belongs `at` this offset.
pub fn restore_tag(buffer: &mut [u8], at: usize, tag: Option<[u8; 4]>) -> &mut [u8] {
    match tag {
        Some(tag) if buffer.len() >= HEADROOM + at => {
            buffer.copy_within(HEADROOM..HEADROOM + at, 0);
            buffer[at..at + HEADROOM].copy_from_slice(&tag);
            buffer
        }
        _ => &mut buffer[HEADROOM..],
    }
}

/// A tag with id 0 carries only a priority, and names no VLAN.
pub fn vlan_id(tag: Option<[u8; 4]>) -> Option<u16> {
    tag.map(|[_, _, high, low]| u16::from_be_bytes([high, low]) & 0x0FFF).filter(|&id| id != 0)
}

/// The destination and the source.
pub fn macs(frame: &[u8]) -> Option<(Mac, Mac)> {
    let (destination, rest) = frame.split_first_chunk()?;
    Some((Mac(*destination), Mac(*rest.first_chunk()?)))
}

pub fn pad(frame: &mut Vec<u8>) {
    frame.resize(frame.len().max(SHORTEST_FRAME), 0);
}

/// Where the IP header and what it carries start, in a frame with UDP or a fragment of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct UdpLayout {
    pub ip: usize,
    pub udp: usize,
}

impl UdpLayout {
    pub fn of(frame: &[u8]) -> Option<UdpLayout> {
        let ip = ipv4_offset(frame, ADDRESSES_LEN, ADDRESSES_LEN + 2)?;
        let header: &[u8; 20] = frame[ip..].first_chunk()?;
        let udp = ip + usize::from(header[0] & 0x0F) * 4;
        (header[9] == libc::IPPROTO_UDP as u8 && udp >= ip + 20).then_some(UdpLayout { ip, udp })
    }

    /// Computes the UDP checksum of an unfragmented datagram.
    pub fn fill_checksum(self, frame: &mut [u8]) -> Option<()> {
        let header: [u8; 8] = *frame.get(self.udp..)?.first_chunk()?;
        let length = usize::from(u16::from_be_bytes([header[4], header[5]]));
        let (headers, rest) = frame.split_at_mut(self.udp);
        let datagram = rest.get_mut(..length).filter(|_| length >= header.len())?;
        fill_udp_checksum(&headers[self.ip + 12..self.ip + 20], datagram);
        Some(())
    }

    /// Makes `frame` a whole datagram with the headers of `model` around another payload.
    pub fn rewrap(self, model: &[u8], payload: &[u8], frame: &mut Vec<u8>) {
        const DONT_FRAGMENT: u8 = 0x40;
        let UdpLayout { ip, udp } = self;
        frame.clear();
        frame.extend_from_slice(&model[..udp + 8]);
        frame.extend_from_slice(payload);
        let end = frame.len();
        frame[ip + 2..ip + 4].copy_from_slice(&((end - ip) as u16).to_be_bytes());
        frame[ip + 6] &= DONT_FRAGMENT;
        frame[ip + 7] = 0;
        fill_ip_checksum(&mut frame[ip..udp]);
        frame[udp + 4..udp + 6].copy_from_slice(&((end - udp) as u16).to_be_bytes());
        self.fill_checksum(frame);
        pad(frame);
    }

    pub fn identification(self, frame: &[u8]) -> u16 {
        u16::from_be_bytes([frame[self.ip + 4], frame[self.ip + 5]])
    }

    pub fn source_ip(self, frame: &[u8]) -> Ipv4Addr {
        self.ip_at(frame, 12)
    }

    fn ip_at(self, frame: &[u8], offset: usize) -> Ipv4Addr {
        Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(|byte| frame[self.ip + offset + byte]))
    }

    /// Whether this is a fragment other than the first.
    pub fn continues(self, frame: &[u8]) -> bool {
        frame[self.ip + 6] & 0x1F != 0 || frame[self.ip + 7] != 0
    }

    /// The source and the destination, if the frame has a UDP header.
    pub fn addresses(self, frame: &[u8]) -> Option<(SocketAddrV4, SocketAddrV4)> {
        let header: &[u8; 8] = frame.get(self.udp..)?.first_chunk()?;
        let address = |ip: usize, port: usize| {
            let port = u16::from_be_bytes([header[port], header[port + 1]]);
            SocketAddrV4::new(self.ip_at(frame, ip), port)
        };
        (!self.continues(frame)).then(|| (address(12, 0), address(16, 2)))
    }
}
