//! pcap and pcapng, in and out.
//!
//! Files are written with `pcap-file`. They are read here, because that crate refuses files that
//! real tools write and Wireshark opens: see docs/isofast/captures.md for what is taken.

mod input;
mod link_type;
mod pcap;
mod pcapng;
mod reader;
mod writer;

pub use link_type::LinkType;
pub use reader::Reader;
pub use writer::Writer;

use crate::engine::net::Datagram;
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

/// A UDP datagram, at the packet that carries or completes it.
#[derive(Clone, Copy, Debug)]
pub struct Seen<'a> {
    pub frame: u64,
    pub time: Time,
    pub datagram: Datagram<'a>,
    /// Snaplen kept only the start of the payload.
    pub cut: bool,
}

#[cfg(test)]
mod tests;
