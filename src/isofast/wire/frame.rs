//! An ISOfast frame apart from its bytes, and what else those bytes may depend on.

use std::borrow::Cow;

use super::terms::FrameType;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub connection_id: u16,
    pub kind: FrameType,
    pub ok: bool,
    /// It is the last piece of an indication or a response.
    pub last: bool,
    /// Counted by ones, from 0 in an opening. A profile may send another number for it.
    pub sequence: u32,
    /// Encoding pads it with zeros, or cuts it, to the configured length.
    pub data: Cow<'a, [u8]>,
}

impl<'a> Frame<'a> {
    /// A frame with no OkBit that is not a last piece.
    pub fn new(connection_id: u16, kind: FrameType, sequence: u32, data: &'a [u8]) -> Frame<'a> {
        Frame { connection_id, kind, ok: false, last: false, sequence, data: data.into() }
    }
}

/// The first thing wrong with a frame. Numbers are cut to the bits on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameFault {
    #[error("wrong length")]
    Length,
    #[error("ConnectionId {actual} instead of {expected}")]
    ConnectionId { expected: u64, actual: u64 },
    #[error("undefined type {code:#X}")]
    Type { code: u64 },
    #[error("sequence number {actual} instead of {expected}")]
    Sequence { expected: u32, actual: u32 },
    #[error("wrong constant bits")]
    Reserved,
    /// Also what a wrong value of an unsent number looks like.
    #[error("wrong CRC")]
    Crc,
}

/// What some bytes say of themselves, unchecked.
#[derive(Clone, Debug, Default)]
pub(super) struct Claim<'a> {
    pub kind: Option<FrameType>,
    pub idle: bool,
    pub ok: bool,
    pub last: bool,
    pub data: Cow<'a, [u8]>,
    /// As much of the wire number as is sent.
    pub number: u32,
}

/// What the connection did before a frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct History<'a> {
    /// The frame's number on the wire.
    pub number: u32,
    /// How many frames its sender has made since the opening began.
    pub count: u32,
    /// The response is not yet whole.
    pub opening: bool,
    /// The sender's last valid frame and its CRC, and its partner's.
    pub previous: Option<(&'a [u8], u64)>,
    pub answered: Option<(&'a [u8], u64)>,
    /// Of the indication that opened the connection.
    pub config_parameter_signature: Option<u32>,
    /// The indication and the response, as a script sees them.
    pub script_opening: Option<&'a mlua::Table>,
}

impl History<'_> {
    /// For a frame that stands alone.
    pub fn none(number: u32, kind: Option<FrameType>) -> History<'static> {
        let opening = !kind.is_some_and(FrameType::is_data);
        History { number, count: number, opening, ..History::default() }
    }
}
