//! What a reader hands over.

use super::LinkType;
use crate::engine::net::{Datagram, IpPacket, Mac};
use crate::engine::time::Time;

/// One packet as the file holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Wireshark's frame number.
    pub frame: u64,
    /// A packet stored without a time has that of the packet before it.
    pub time: Time,
    pub link_type: LinkType,
    pub bytes: &'a [u8],
    /// Its length on the wire, of which snaplen may have kept less.
    pub original_len: u32,
    pub outbound: Option<bool>,
}

/// An IPv4 packet, at the frame that carries or completes it.
#[derive(Clone, Copy, Debug)]
pub struct SeenIp<'a> {
    pub frame: u64,
    pub time: Time,
    /// The time in the file. It differs from `time` only if it is a stray one.
    pub recorded_time: Time,
    pub packet: IpPacket<'a>,
    /// The same packet came before, and was doubled by a mirror port, PRP or HSR.
    pub is_copy: bool,
    pub source_mac: Option<Mac>,
    pub vlan: Option<u16>,
}

/// A UDP datagram, at the frame that carries or completes it.
#[derive(Clone, Copy, Debug)]
pub struct Seen<'a> {
    pub frame: u64,
    pub time: Time,
    pub datagram: Datagram<'a>,
    /// Snaplen kept only the start of the payload.
    pub cut: bool,
}

impl<'a> SeenIp<'a> {
    #[inline]
    pub fn datagram(&self) -> Option<Seen<'a>> {
        let (datagram, cut) = self.packet.udp()?;
        Some(Seen { frame: self.frame, time: self.time, datagram, cut })
    }
}
