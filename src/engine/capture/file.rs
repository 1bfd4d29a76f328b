//! One capture file of any supported kind, read in the order in which it was written.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::Packet;
use super::input::{Input, Stop};
use super::pcap::{Pcap, Variant};
use super::pcapng::{PcapNg, SECTION_HEADER};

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

/// Whether a file that starts with these bytes is meant to be a capture, packed or not.
pub fn starts_like_a_capture(magic: &[u8; 4]) -> bool {
    Variant::of(magic).is_some()
        || *magic == SECTION_HEADER.to_be_bytes()
        || magic.starts_with(&GZIP_MAGIC)
        || OTHER_PACKINGS.iter().any(|(start, _)| magic.starts_with(start))
}

enum Format {
    Pcap(Pcap),
    PcapNg(PcapNg),
}

pub struct FileReader {
    pub name: String,
    compressed: bool,
    input: Input,
    format: Format,
    last_frame: u64,
    truncated_at: Option<u64>,
}

impl FileReader {
    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<FileReader, CaptureError> {
        let from_stdin = path == Path::new("-");
        let name = if from_stdin { "standard input".into() } else { path.display().to_string() };
        let unopened = |cause| Err(CaptureError::Unopened { name: name.clone(), cause });
        if from_stdin && io::stdin().is_terminal() {
            unopened("it is a terminal: pipe a capture in".into())
        } else if from_stdin {
            FileReader::new(&name, io::stdin())
        } else {
            match File::open(path) {
                Ok(file) => FileReader::new(&name, file),
                Err(error) => unopened(error.to_string()),
            }
        }
    }

    /// `name` stands for the source in messages.
    pub fn new(name: &str, source: impl Read + Send + 'static) -> Result<FileReader, CaptureError> {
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
        let name = name.into();
        Ok(FileReader { name, compressed, input, format, last_frame: 0, truncated_at: None })
    }

    /// Hands over the next packet with its interface, or returns false at the end. A file that
    /// ends inside a packet gives a warning, not an error.
    #[inline]
    pub fn next(&mut self, take: impl FnOnce(Packet<'_>, u16)) -> Result<bool, CaptureError> {
        while self.truncated_at.is_none() {
            let offset = self.input.offset();
            let record = match (self.input.at_end(), &mut self.format) {
                (Ok(true), _) => break,
                (Ok(false), Format::Pcap(pcap)) => {
                    pcap.record(&mut self.input).map(|packet| Some((packet, 0)))
                }
                (Ok(false), Format::PcapNg(pcapng)) => (pcapng.block(&mut self.input))
                    .map(|packet| packet.map(|packet| (packet, pcapng.last_interface))),
                (Err(stop), _) => Err(stop),
            };
            match record {
                Ok(None) => {}
                Ok(Some((packet, interface))) => {
                    self.last_frame = packet.frame;
                    take(packet, interface);
                    return Ok(true);
                }
                Err(Stop::Truncated) => self.truncated_at = Some(offset),
                Err(Stop::Unreadable(cause)) => {
                    let (name, place) = (self.name.clone(), self.place(offset));
                    return Err(CaptureError::Unreadable { name, place, cause });
                }
            }
        }
        Ok(false)
    }

    pub fn last_frame(&self) -> u64 {
        self.last_frame
    }

    pub fn warning(&self) -> Option<String> {
        let (name, place) = (&self.name, self.place(self.truncated_at?));
        Some(format!("{name} is cut off in the record at {place}; everything before that was read"))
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
