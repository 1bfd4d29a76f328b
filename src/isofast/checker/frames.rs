//! Reads an ISOfast frame whose sequence number may have to be recovered from its CRC.

use crate::isofast::wire::{
    Field, Filler, FrameCodec, FrameFault, FrameType, Purpose, Role, Session,
};
pub use crate::isofast::wire::{FrameError, ParsedFrame};

/// Parses the frames of one direction of one connection.
#[derive(Clone, Debug)]
pub struct FrameReader {
    pub codec: FrameCodec,
    pub sender: Role,
    pub filler: Filler,
    id: u16,
    mask: u32,
    /// True if a number recovered from the CRC is the sender's, and not one of several that fit.
    pub exact: bool,
    /// True if corruption shows as a wrong CRC, and not as another sequence number.
    pub crc_proves: bool,
}

impl FrameReader {
    pub fn pair(session: &Session) -> [FrameReader; 2] {
        // A `wire::Tracker` calls a frame valid only under the number that it has counted.
        let is_tracked = session.needs_history();
        Role::ALL.map(|sender| {
            let codec = session.codec(sender).clone();
            FrameReader {
                sender,
                id: session.id(),
                mask: if is_tracked { u32::MAX } else { codec.sequence_mask() },
                exact: is_tracked || codec.recovery_is_exact(),
                crc_proves: is_tracked || codec.crc_proves_frame(),
                filler: session.dialect().filler(sender),
                codec,
            }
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

    /// True if a frame has data where the profile has zeros.
    pub fn has_unused_data(&self, kind: FrameType, bytes: &[u8]) -> bool {
        let is_empty = match kind.purpose() {
            Purpose::Acknowledgement => self.filler == Filler::Zeros,
            purpose => purpose == Purpose::Closing,
        };
        is_empty && !all_zero(&self.codec.data(bytes))
    }
}

pub fn all_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
