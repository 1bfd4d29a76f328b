//! pcap and pcapng, in and out.
//!
//! Files are written with `pcap-file`. They are read here, because that crate refuses files that
//! real tools write and Wireshark opens: see docs/captures.md for what is taken.

mod batch;
mod file;
mod file_set;
mod input;
mod ip_batch;
mod link_type;
mod packet;
mod pcap;
mod pcapng;
mod reader;
mod timestamps;
mod window;
mod writer;

pub use link_type::LinkType;
pub use packet::{Packet, Seen, SeenIp};
pub use reader::Reader;
pub use writer::Writer;

#[cfg(test)]
mod tests;
