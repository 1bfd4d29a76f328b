//! Safety messages: data, time coordination and time correction, in both formats.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::crc::{s1, s2, s3, s5};
use super::identifiers::Triad;

pub const MAX_DATA_LEN: usize = 250;
/// The length of a time coordination and of a time correction.
pub const SHORT_MESSAGE_LEN: usize = 6;

const RUN: u8 = 0x84;
const IDLE: u8 = 0x14;
const PING_RESPONSE: u8 = 0x08;
/// The base format repeats the first byte of a six-byte message with these bits inverted.
const COPY_MASK: u8 = 0x55;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Base,
    Extended,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Format::Base { "base" } else { "extended" })
    }
}

/// The length of a data message. From 3 bytes on, the data travels with its complement.
pub fn message_len(data_len: usize) -> usize {
    if data_len <= 2 { data_len + 6 } else { 2 * data_len + 8 }
}

fn data_len(message_len: usize) -> Option<usize> {
    match message_len {
        7 | 8 => Some(message_len - 6),
        14..=508 if message_len.is_multiple_of(2) => Some((message_len - 8) / 2),
        _ => None,
    }
}

/// A part of a safety message. The extended format splits CRC-S5 around the time stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Data,
    Mode,
    DataCrc,
    Complement,
    ComplementCrc,
    Stamp,
    StampCrc,
    Ack,
    ConsumerTime,
    AckCopy,
    CoordinationCrc,
}

impl Field {
    /// Its bytes in a message of this length, unless such a message lacks it.
    pub fn place(self, format: Format, message_len: usize) -> Option<Range<usize>> {
        let base = format == Format::Base;
        if message_len == SHORT_MESSAGE_LEN {
            return match self {
                Field::Ack => Some(0..1),
                Field::ConsumerTime => Some(1..3),
                Field::AckCopy if base => Some(3..4),
                Field::CoordinationCrc => Some(3 + usize::from(base)..6),
                _ => None,
            };
        }
        let (n, stamp) = (data_len(message_len)?, message_len - 3);
        let long = n > 2;
        match self {
            Field::Data => Some(0..n),
            Field::Mode => Some(n..n + 1),
            Field::DataCrc => Some(n + 1..n + if base && !long { 2 } else { 3 }),
            Field::Complement if long => Some(n + 3..2 * n + 3),
            Field::ComplementCrc if long => Some(stamp - 2..stamp),
            Field::ComplementCrc if base => Some(stamp - 1..stamp),
            Field::Stamp => Some(stamp..stamp + 2),
            Field::StampCrc => Some(stamp + 2..stamp + 3),
            _ => None,
        }
    }
}

/// A check that a message fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    DataCrc,
    ComplementCrc,
    StampCrc,
    Complement,
    RunCopy,
    SpareCopy,
    CoordinationCrc,
    Parity,
    AckCopy,
}

impl Flaw {
    const ALL: [(Flaw, &str); 9] = [
        (Flaw::DataCrc, "a wrong CRC after the data"),
        (Flaw::ComplementCrc, "a wrong CRC before the time stamp"),
        (Flaw::StampCrc, "a wrong CRC after the time stamp"),
        (Flaw::Complement, "a complement that differs from the data"),
        (Flaw::RunCopy, "a run bit that disagrees with its copy"),
        (Flaw::SpareCopy, "a spare mode bit that disagrees with its copy"),
        (Flaw::CoordinationCrc, "a wrong CRC"),
        (Flaw::Parity, "odd parity"),
        (Flaw::AckCopy, "a wrong copy of its first byte"),
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flaws(u16);

impl Flaws {
    fn note(&mut self, flaw: Flaw, found: bool) {
        self.0 |= u16::from(found) << flaw as u16;
    }

    /// Checks the redundancy of a data message of `n` bytes, which needs no identifier.
    fn check_copies(&mut self, bytes: &[u8], n: usize) {
        let bit = |index: u8| bytes[n] >> index & 1;
        self.note(Flaw::RunCopy, bit(7) == bit(4));
        self.note(Flaw::SpareCopy, bit(6) != bit(3) || bit(5) == bit(2));
        let mut pairs = bytes[..n].iter().zip(&bytes[n + 3..]);
        self.note(Flaw::Complement, n > 2 && pairs.any(|(plain, inverse)| *plain != !inverse));
    }

    pub fn has(self, flaw: Flaw) -> bool {
        self.0 >> flaw as u16 & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn has_wrong_crc(self) -> bool {
        let crcs = [Flaw::DataCrc, Flaw::ComplementCrc, Flaw::StampCrc, Flaw::CoordinationCrc];
        crcs.iter().any(|&flaw| self.has(flaw))
    }

    pub fn iter(self) -> impl Iterator<Item = Flaw> {
        Flaw::ALL.into_iter().map(|(flaw, _)| flaw).filter(move |&flaw| self.has(flaw))
    }
}

/// Whether these bytes could be a data message of some connection.
pub fn has_safety_shape(bytes: &[u8]) -> bool {
    let mut flaws = Flaws::default();
    data_len(bytes.len()).inspect(|&n| flaws.check_copies(bytes, n)).is_some() && flaws.is_empty()
}

impl fmt::Display for Flaws {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words: Vec<&str> = self.iter().map(|flaw| Flaw::ALL[flaw as usize].1).collect();
        f.write_str(&words.join(" and "))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataMessage<'a> {
    pub data: &'a [u8],
    pub run: bool,
    pub ping: u8,
    pub stamp: u16,
}

impl<'a> DataMessage<'a> {
    /// Reads the fields without judging them.
    pub fn parse(bytes: &'a [u8]) -> Option<DataMessage<'a>> {
        let (n, end) = (data_len(bytes.len())?, bytes.len());
        let stamp = u16::from_le_bytes([bytes[end - 3], bytes[end - 2]]);
        Some(DataMessage {
            data: &bytes[..n],
            run: bytes[n] & 0x80 != 0,
            ping: bytes[n] & 3,
            stamp,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coordination {
    pub ping: u8,
    /// The consumer's clock.
    pub time: u16,
}

impl Coordination {
    pub fn parse(bytes: &[u8]) -> Option<Coordination> {
        let &[ack, low, high, _, _, _] = bytes else { return None };
        Some(Coordination { ping: ack & 3, time: u16::from_le_bytes([low, high]) })
    }
}

/// What a multicast producer adds to its data for one consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Correction {
    pub consumer: u8,
    pub active: bool,
    pub value: u16,
}

impl Correction {
    pub fn parse(bytes: &[u8]) -> Option<Correction> {
        let &[first, low, high, _, _, _] = bytes else { return None };
        let value = u16::from_le_bytes([low, high]);
        Some(Correction { consumer: first & 0x0F, active: first & 0x20 != 0, value })
    }
}

/// Writes and checks the messages of one sender: a producer by its PID, a consumer by its CID.
#[derive(Clone, Copy, Debug)]
pub struct Codec {
    format: Format,
    s1: u8,
    s3: u16,
    s5: u32,
}

impl Codec {
    pub fn new(format: Format, sender: Triad) -> Codec {
        let identifier = &[&sender.as_identifier()[..]];
        Codec { format, s1: s1(0, identifier), s3: s3(0, identifier), s5: s5(0, identifier) }
    }

    pub fn encode(&self, message: DataMessage<'_>, rollover: u16) -> Vec<u8> {
        let (n, end) = (message.data.len(), message_len(message.data.len()));
        let mut bytes = message.data.to_vec();
        bytes.push(if message.run { RUN } else { IDLE } | message.ping & 3);
        if n > 2 {
            bytes.extend([0, 0].into_iter().chain(message.data.iter().map(|byte| !byte)));
        }
        bytes.resize(end, 0);
        bytes[end - 3..end - 1].copy_from_slice(&message.stamp.to_le_bytes());
        self.seal(&mut bytes, rollover);
        bytes
    }

    pub fn encode_coordination(&self, Coordination { ping, time }: Coordination) -> Vec<u8> {
        let bits = PING_RESPONSE | ping & 3;
        let (ack, [low, high]) = (bits | (bits.count_ones() as u8 & 1) << 7, time.to_le_bytes());
        let mut bytes = vec![ack, low, high, ack ^ COPY_MASK, 0, 0];
        self.seal(&mut bytes, 0);
        bytes
    }

    /// Gives a message of either kind the CRCs that fit its other fields.
    pub fn seal(&self, bytes: &mut [u8], rollover: u16) {
        for (field, _, crc) in self.crcs(bytes, rollover) {
            if let Some(place) = field.place(self.format, bytes.len()) {
                bytes[place.clone()].copy_from_slice(&crc.to_le_bytes()[..place.len()]);
            }
        }
    }

    /// Checks a message of either kind, whose length the caller has checked.
    pub fn flaws(&self, bytes: &[u8], rollover: u16) -> Flaws {
        let mut flaws = Flaws::default();
        for (field, flaw, crc) in self.crcs(bytes, rollover) {
            if let Some(place) = field.place(self.format, bytes.len()) {
                flaws.note(flaw, bytes[place].iter().zip(crc.to_le_bytes()).any(|(a, b)| *a != b));
            }
        }
        if let Some(n) = data_len(bytes.len()) {
            flaws.check_copies(bytes, n);
        } else if let &[first, _, _, copy, _, _] = bytes {
            flaws.note(Flaw::Parity, first.count_ones() % 2 == 1);
            flaws.note(Flaw::AckCopy, self.format == Format::Base && copy != first ^ COPY_MASK);
        }
        flaws
    }

    /// The right value of each CRC field, with the flaw that another value is.
    fn crcs(
        &self,
        bytes: &[u8],
        rollover: u16,
    ) -> impl Iterator<Item = (Field, Flaw, u32)> + use<> {
        let [data, complement, stamp] =
            data_len(bytes.len()).map_or([0; 3], |n| self.data_crcs(bytes, n, rollover));
        let coordination = match self.format {
            _ if bytes.len() != SHORT_MESSAGE_LEN => 0,
            Format::Base => s3(self.s3, &[&bytes[..3]]).into(),
            Format::Extended => s5(self.s5, &[&bytes[..3]]),
        };
        [
            (Field::DataCrc, Flaw::DataCrc, data),
            (Field::ComplementCrc, Flaw::ComplementCrc, complement),
            (Field::StampCrc, Flaw::StampCrc, stamp),
            (Field::CoordinationCrc, Flaw::CoordinationCrc, coordination),
        ]
        .into_iter()
    }

    fn data_crcs(&self, bytes: &[u8], n: usize, rollover: u16) -> [u32; 3] {
        let (data, mode, stamp) = (&bytes[..n], bytes[n], &bytes[bytes.len() - 3..][..2]);
        let (high, inverted_high, low) = (&[mode & 0xE0], &[!mode & 0xE0], &[mode & 0x1F]);
        let rollover = &rollover.to_le_bytes();
        let stamp_crc = || s1(self.s1, &[low, stamp]).into();
        match (self.format, bytes.get(n + 3..2 * n + 3).filter(|_| n > 2)) {
            (Format::Base, None) => {
                let complement = &[!data[0], !data[n - 1]][..n];
                let second = s2(self.s1, &[inverted_high, complement]);
                [s1(self.s1, &[high, data]).into(), second.into(), stamp_crc()]
            }
            (Format::Base, Some(complement)) => {
                let second = s3(self.s3, &[inverted_high, complement]);
                [s3(self.s3, &[high, data]).into(), second.into(), stamp_crc()]
            }
            (Format::Extended, None) => {
                let crc = s5(self.s5, &[rollover, high, data, stamp]);
                [crc, 0, crc >> 16]
            }
            (Format::Extended, Some(complement)) => {
                let crc = s5(self.s5, &[rollover, low, complement, stamp]);
                [s3(self.s3, &[rollover, high, data]).into(), crc, crc >> 16]
            }
        }
    }
}
