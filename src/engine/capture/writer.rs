//! Writes nanosecond pcapng.

use std::borrow::Cow;
use std::io::{self, Write};

use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};
use pcap_file::{DataLink, Endianness};

use super::{LinkType, Packet};
use crate::engine::time::Time;

const SNAPLEN: u32 = 262_144;
const NANOSECONDS: u8 = 9;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// Writes in small pieces, so a file needs a `BufWriter` around it.
pub struct Writer<W: Write> {
    file: PcapNgWriter<W>,
    /// The link type of what `packet` adds.
    link_type: LinkType,
    /// One interface for each link type so far.
    interfaces: Vec<LinkType>,
}

impl<W: Write> Writer<W> {
    /// For Ethernet frames. `comment` describes the whole file, and may be empty.
    pub fn new(to: W, comment: &str) -> io::Result<Self> {
        Writer::with_link_type(to, comment, LinkType::ETHERNET)
    }

    pub fn with_link_type(to: W, comment: &str, link_type: LinkType) -> io::Result<Self> {
        let application = concat!("isotest ", env!("CARGO_PKG_VERSION"));
        let mut options = vec![SectionHeaderOption::UserApplication(application.into())];
        if !comment.is_empty() {
            options.push(SectionHeaderOption::Common(comment_option(comment)));
        }
        let section =
            SectionHeaderBlock { endianness: Endianness::Little, options, ..Default::default() };
        let file = PcapNgWriter::with_section_header(to, section).map_err(io_error)?;
        Ok(Writer { file, link_type, interfaces: Vec::new() })
    }

    /// Adds a whole frame of the writer's link type.
    pub fn packet(
        &mut self,
        time: Time,
        frame: &[u8],
        outbound: Option<bool>,
        comments: &[String],
    ) -> io::Result<()> {
        let link_type = self.link_type;
        let packet = Packet { frame: 0, time, link_type, bytes: frame, original_len: 0, outbound };
        self.copy(&packet, comments)
    }

    /// Adds a packet of any link type. Its frame number follows from its place in this file.
    pub fn copy(&mut self, packet: &Packet<'_>, comments: &[String]) -> io::Result<()> {
        let direction = packet.outbound.map(|outbound| if outbound { OUTBOUND } else { INBOUND });
        let comments = comments.iter().map(|text| comment_option(text));
        let block = EnhancedPacketBlock {
            interface_id: self.interface(packet.link_type)?,
            timestamp: packet.time.since(Time(0)),
            original_len: packet.original_len.max(packet.bytes.len() as u32),
            data: Cow::Borrowed(packet.bytes),
            options: (direction.map(EnhancedPacketOption::Flags).into_iter())
                .chain(comments.map(EnhancedPacketOption::Common))
                .collect(),
        };
        self.file.write_pcapng_block(block).map(drop).map_err(io_error)
    }

    /// Flushes, and gives the destination back.
    pub fn finish(mut self) -> io::Result<W> {
        // libpcap refuses a file without any interface.
        if self.interfaces.is_empty() {
            self.interface(self.link_type)?;
        }
        let mut to = self.file.into_inner();
        to.flush()?;
        Ok(to)
    }

    fn interface(&mut self, link_type: LinkType) -> io::Result<u32> {
        if let Some(index) = self.interfaces.iter().position(|&known| known == link_type) {
            return Ok(index as u32);
        }
        let resolution = InterfaceTsResolution::from_u8(NANOSECONDS).map_err(io::Error::other)?;
        let block = InterfaceDescriptionBlock {
            linktype: DataLink::from(u32::from(link_type.0)),
            snaplen: SNAPLEN,
            options: vec![InterfaceDescriptionOption::IfTsResol(resolution)],
        };
        self.file.write_pcapng_block(block).map_err(io_error)?;
        self.interfaces.push(link_type);
        Ok(self.interfaces.len() as u32 - 1)
    }
}

/// Cuts the text to what an option's 16-bit length can hold.
fn comment_option(text: &str) -> CommonOption<'_> {
    let fits = (0..=text.len().min(65_532)).rev().find(|&end| text.is_char_boundary(end));
    CommonOption::Comment(text[..fits.unwrap_or(0)].into())
}

/// Keeps the kind of an I/O error, so that callers can tell a full disk.
fn io_error(error: PcapNgWriteError) -> io::Error {
    match error {
        PcapNgWriteError::Io(error) => error,
        other => io::Error::other(other),
    }
}
