//! How a protocol turns recorded packets into the rows of a ladder diagram.

use crate::engine::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct RecordedPacket<'a> {
    /// Wireshark's frame number in the file that holds this recording.
    pub number: u64,
    pub time: Time,
    /// Sent by the harness.
    pub outbound: bool,
    /// The whole frame, of the bench's link type.
    pub frame: &'a [u8],
}

/// Reads the packets of one recording in order, and may keep state between them.
pub trait Decoder {
    /// Fields are shown only for marked packets, so they may be left out unless `with_fields`.
    fn decode(&mut self, packet: &RecordedPacket<'_>, with_fields: bool) -> DecodedPacket;
}

/// Named values, in the order of the wire.
pub type Fields = Vec<(&'static str, String)>;

#[derive(Clone, Debug, Default)]
pub struct DecodedPacket {
    /// It comes from the harness or, under a relay, from the device in the harness's place.
    pub from_left: bool,
    /// A relay took it in. Whatever the relay passed on is another packet.
    pub intercepted: bool,
    /// The row's text if the packet has no frames, such as `TCP acknowledgement`.
    pub label: String,
    /// The fields that the frames share, such as a transport header's.
    pub fields: Fields,
    pub frames: Vec<DecodedFrame>,
}

/// The part of a packet that belongs to one connection.
#[derive(Clone, Debug, Default)]
pub struct DecodedFrame {
    /// A test's ladder shows the frames of the test's connection, or those with `None` if it has none.
    pub connection: Option<u16>,
    /// The kind of frame, such as `DATA_OUT`. A row is drawn where it changes, and the rest folds.
    pub name: String,
    pub sequence: Option<u32>,
    pub status: FrameStatus,
    /// A remark that keeps the row from being folded, such as the result of an opening.
    pub note: Option<String>,
    pub fields: Fields,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum FrameStatus {
    /// Cyclic data. The time from the left side's to the right side's is a response time.
    Data,
    /// Any other valid frame.
    #[default]
    Other,
    /// A frame that only says that nothing is going on, so a run of them counts once.
    Idle,
    /// The same frame as before.
    Repeat,
    /// An invalid frame, and why.
    Bad(String),
}
