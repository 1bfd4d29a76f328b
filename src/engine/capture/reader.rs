//! Opens a capture of any supported kind, and streams its packets.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::ops::ControlFlow;
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::input::{Input, Stop};
use super::pcap::{Pcap, Variant};
use super::pcapng::{PcapNg, SECTION_HEADER};
use super::{LinkType, Packet, Seen};
use crate::engine::net::Unwrapper;

const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];
/// Packings that people meet, with the command that undoes each.
const OTHER_PACKINGS: [(&[u8], &str); 5] = [
    (b"\x28\xB5\x2F\xFD", "zstd -d"),
    (b"\x04\x22\x4D\x18", "lz4 -d"),
    (b"\xFD7zX", "xz -d"),
    (b"BZh", "bzip2 -d"),
    (b"PK\x03\x04", "unzip"),
];

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("cannot read {name}: {cause}")]
    Unopened { name: String, cause: String },
    #[error("{name}: at {place}: {cause}")]
    Unreadable { name: String, place: String, cause: String },
}

enum Format {
    Pcap(Pcap),
    PcapNg(PcapNg),
}

pub struct Reader {
    name: String,
    compressed: bool,
    input: Input,
    format: Format,
    last_frame: u64,
    truncated_at: Option<u64>,
    /// Packets by link type, of the types that are not understood.
    skipped: BTreeMap<LinkType, u64>,
}

impl Reader {
    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<Reader, CaptureError> {
        let from_stdin = path == Path::new("-");
        let name = if from_stdin { "standard input".into() } else { path.display().to_string() };
        let unopened = |cause| Err(CaptureError::Unopened { name: name.clone(), cause });
        if from_stdin && io::stdin().is_terminal() {
            unopened("it is a terminal: pipe a capture in".into())
        } else if from_stdin {
            Reader::new(&name, io::stdin())
        } else if path.is_dir() {
            unopened("it is a folder".into())
        } else {
            match File::open(path) {
                Ok(file) => Reader::new(&name, file),
                Err(error) => unopened(error.to_string()),
            }
        }
    }

    /// `name` stands for the source in messages.
    pub fn new(name: &str, source: impl Read + Send + 'static) -> Result<Reader, CaptureError> {
        let mut input = Input::new(Box::new(source));
        let compressed = input.peek(2).is_ok_and(|magic| magic == GZIP_MAGIC);
        if compressed {
            input = Input::new(Box::new(MultiGzDecoder::new(input.into_rest())));
        }
        let format = recognise(&mut input).map_err(|stop| CaptureError::Unreadable {
            name: name.into(),
            place: place(0, compressed),
            cause: match stop {
                Stop::Truncated => "the file is too short to be a pcap or pcapng capture".into(),
                Stop::Unreadable(cause) => cause,
            },
        })?;
        let (name, skipped) = (name.into(), BTreeMap::new());
        Ok(Reader { name, compressed, input, format, last_frame: 0, truncated_at: None, skipped })
    }

    /// Hands over each packet. A file that ends inside a packet gives a warning, not an error.
    pub fn for_each_packet(
        &mut self,
        mut each: impl FnMut(Packet<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        loop {
            let offset = self.input.offset();
            let record = match (self.input.at_end(), &mut self.format) {
                (Ok(true), _) => return Ok(()),
                (Ok(false), Format::Pcap(pcap)) => pcap.record(&mut self.input).map(Some),
                (Ok(false), Format::PcapNg(pcapng)) => pcapng.block(&mut self.input),
                (Err(stop), _) => Err(stop),
            };
            match record {
                Ok(None) => {}
                Ok(Some(packet)) => {
                    self.last_frame = packet.frame;
                    if !packet.link_type.is_understood() {
                        *self.skipped.entry(packet.link_type).or_default() += 1;
                    }
                    if each(packet).is_break() {
                        return Ok(());
                    }
                }
                Err(Stop::Truncated) => {
                    self.truncated_at = Some(offset);
                    return Ok(());
                }
                Err(Stop::Unreadable(cause)) => {
                    let (name, place) = (self.name.clone(), self.place(offset));
                    return Err(CaptureError::Unreadable { name, place, cause });
                }
            }
        }
    }

    /// Hands over each UDP datagram in IPv4, on any port.
    pub fn for_each_datagram(
        &mut self,
        mut each: impl FnMut(Seen<'_>) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        self.for_each_identified(|seen, _| each(seen))
    }

    /// The same, with the IP identification, which tells a mirror port's copy from a resend.
    pub fn for_each_identified(
        &mut self,
        mut each: impl FnMut(Seen<'_>, u16) -> ControlFlow<()>,
    ) -> Result<(), CaptureError> {
        let mut unwrapper = Unwrapper::default();
        self.for_each_packet(|Packet { frame, time, link_type, bytes, .. }| {
            match link_type.ipv4_offset(bytes).and_then(|at| unwrapper.ipv4(&bytes[at..])) {
                Some(found) => each(
                    Seen { frame, time, datagram: found.datagram, cut: found.cut },
                    found.identification,
                ),
                None => ControlFlow::Continue(()),
            }
        })
    }

    /// What a user should know about the part read so far.
    pub fn warnings(&self) -> Vec<String> {
        let name = &self.name;
        let truncated = self.truncated_at.map(|offset| {
            let place = self.place(offset);
            format!("{name} is cut off in the record at {place}; everything before that was read")
        });
        let skipped = self.skipped.iter().map(|(LinkType(number), count)| {
            format!("{name}: skipped {count} packet(s) of the unsupported link type {number}")
        });
        truncated.into_iter().chain(skipped).collect()
    }

    fn place(&self, offset: u64) -> String {
        match self.last_frame {
            0 => place(offset, self.compressed),
            frame => format!("{} (after frame {frame})", place(offset, self.compressed)),
        }
    }
}

fn place(offset: u64, compressed: bool) -> String {
    format!("byte offset {offset}{}", if compressed { " of the unpacked data" } else { "" })
}

fn recognise(input: &mut Input) -> Result<Format, Stop> {
    if input.at_end()? {
        return Err(Stop::Unreadable("the file is empty".into()));
    }
    let magic = input.peek(4)?;
    if let Some(variant) = Variant::of(magic) {
        return Pcap::start(variant, input).map(Format::Pcap);
    }
    if magic == SECTION_HEADER.to_be_bytes() {
        let mut pcapng = PcapNg::new();
        pcapng.block(input)?;
        return Ok(Format::PcapNg(pcapng));
    }
    Err(Stop::Unreadable(match OTHER_PACKINGS.iter().find(|(start, _)| magic.starts_with(start)) {
        Some((_, command)) => format!("the file is packed: unpack it with `{command}` first"),
        None => format!("not a pcap or pcapng capture: it starts with {}", hex::encode(magic)),
    }))
}
