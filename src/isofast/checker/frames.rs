//! Reads an ISOfast frame whose sequence number may have to be recovered from its CRC.

use std::fmt;

use crate::isofast::bench::Isofast;
use crate::isofast::wire::{Field, FrameCodec, FrameFault, FrameType, Profile, Role};

/// An error for which every receiver must reject a frame, whatever its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    Crc,
    ConnectionId(u64),
    Type(u64),
    Reserved,
}

impl FrameError {
    pub fn requirement(self) -> &'static str {
        match self {
            FrameError::Crc => "FAULT-1",
            FrameError::ConnectionId(_) => "FAULT-8",
            FrameError::Type(_) | FrameError::Reserved => "FAULT-7",
        }
    }
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FrameError::Crc => f.write_str("a wrong CRC"),
            FrameError::ConnectionId(id) => write!(f, "the ConnectionId {id}"),
            FrameError::Type(code) => write!(f, "the undefined type {code:#X}"),
            FrameError::Reserved => f.write_str("wrong constant bits"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParsedFrame {
    Idle,
    /// Valid for a receiver that expects this type and number.
    Valid {
        kind: FrameType,
        number: u32,
    },
    Invalid(FrameError),
}

/// Parses the frames of one direction of one connection.
#[derive(Clone, Debug)]
pub struct FrameReader {
    pub codec: FrameCodec,
    id: u16,
    mask: u32,
    /// True if a number recovered from the CRC is the sender's, and not one of several that fit.
    pub exact: bool,
    /// True if corruption shows as a wrong CRC, and not as another sequence number.
    pub crc_proves: bool,
}

impl FrameReader {
    pub fn pair(connection: &Isofast, profile: &Profile) -> [FrameReader; 2] {
        Role::ALL.map(|sender| {
            let codec = connection.codec(profile, sender);
            let (exact, crc_proves) = (codec.recovery_is_exact(), codec.crc_proves_frame());
            FrameReader { id: connection.id, mask: codec.sequence_mask(), exact, crc_proves, codec }
        })
    }

    #[inline]
    pub fn verifies(&self, bytes: &[u8], number: u32) -> Option<FrameType> {
        self.codec.verify(bytes, self.id, number).ok().map(|frame| frame.kind)
    }

    /// Parses a frame for which no sequence number is expected.
    pub fn read(&self, bytes: &[u8]) -> ParsedFrame {
        if self.codec.is_idle(bytes) {
            return ParsedFrame::Idle;
        }
        let recovered = self.codec.recover_sequence(bytes, self.id);
        let number = recovered.unwrap_or(self.codec.get(bytes, Field::Sequence) as u32);
        ParsedFrame::Invalid(match (self.codec.verify(bytes, self.id, number), recovered) {
            (Ok(frame), _) => return ParsedFrame::Valid { kind: frame.kind, number },
            (Err(FrameFault::ConnectionId { actual, .. }), _)
                if self.codec.recover_sequence(bytes, actual as u16).is_some() =>
            {
                FrameError::ConnectionId(actual)
            }
            (Err(FrameFault::Type { code }), Some(_)) => FrameError::Type(code),
            (Err(FrameFault::Reserved), Some(_)) => FrameError::Reserved,
            _ => FrameError::Crc,
        })
    }

    /// Whether a valid frame that was parsed with the number `read_as` is also valid under
    /// `wanted`.
    #[inline]
    pub fn is_numbered(&self, bytes: &[u8], read_as: u32, wanted: u32) -> bool {
        (read_as ^ wanted) & self.mask == 0 || !self.exact && self.verifies(bytes, wanted).is_some()
    }

    /// How far `number` is ahead of `due`, or behind it if negative.
    pub fn distance(&self, number: u32, due: u32) -> i64 {
        let ahead = i64::from(number.wrapping_sub(due) & self.mask);
        let modulus = i64::from(self.mask) + 1;
        if ahead > modulus / 2 { ahead - modulus } else { ahead }
    }

    pub fn ok_bit(&self, bytes: &[u8]) -> bool {
        self.codec.get(bytes, Field::Ok) == 1
    }

    /// True if a type that carries nothing has data.
    pub fn has_unused_data(&self, kind: FrameType, bytes: &[u8]) -> bool {
        use FrameType::*;
        matches!(kind, OpenPoll | OpenAck | Close | CloseAck) && !all_zero(self.codec.data(bytes))
    }
}

pub fn all_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
