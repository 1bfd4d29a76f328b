//! What `send` and `keep_sending` put on the wire.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::engine::suite::Expr;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Injection {
    /// The frame to start from.
    pub frame: Original,
    pub mutate: FrameMutation,
    /// Carry the frame in extra messages that are wrong in this way. The regular ones go on.
    pub message: Option<MessageMutation>,
    /// `send`: how long. The default is long enough for the device to answer.
    #[serde(rename = "for")]
    pub duration: Option<Expr>,
    /// `send`: in one message only.
    pub once: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Original {
    /// The valid frame that is due.
    #[default]
    Next,
    /// The valid frame sent last.
    Last,
    /// The valid frame before the last.
    Older,
    /// The frame that stood in this place in the previous connection.
    OldConnection,
    /// The device's own frame, cut or padded to fit.
    Echo,
    Idle,
    /// Every bit set.
    Ones,
    /// Seeded noise.
    Random,
}

/// Fields are set first, under a fresh CRC. Bits are flipped after that.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FrameMutation {
    pub connection_id: Option<Expr>,
    /// A type such as DATA_OUT, or a raw code.
    #[serde(rename = "type")]
    pub kind: Option<Expr>,
    pub ok: Option<Expr>,
    pub sequence: Option<Expr>,
    pub data: Option<Expr>,
    /// The CRC itself, set last.
    pub crc: Option<Expr>,
    pub flip: Option<Part>,
    /// Which bits of that part: 0 is a number's lowest or the first data byte's, and -1 the last.
    pub bit_lsb: Option<Expr>,
    /// The same, but in data 0 is the first byte's highest. The default is 0.
    pub bit: Option<Expr>,
    /// Make the CRC right again after the flip.
    pub reseal: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    ConnectionId,
    Type,
    Ok,
    Sequence,
    Reserved,
    Data,
    Crc,
    /// All but the data and the OkBit.
    Overhead,
    /// The data and the OkBit.
    Payload,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct MessageMutation {
    /// Cut it to this many bytes, or pad it with zeros.
    pub length: Option<Expr>,
    pub flip: Option<MessagePart>,
    /// Which bits of that part, from the least significant; -1 is the last. The default is 0.
    pub bit_lsb: Option<Expr>,
    /// The same as `bit_lsb`.
    pub bit: Option<Expr>,
    /// With `flip: fragment`, the module's place in the message, from 0; -1 is the last.
    pub module: Option<Expr>,
    /// Exchange the first and the last module.
    pub swap: bool,
    /// Give it the number of the message before, as if it were a resend.
    pub repeat_number: bool,
    /// Needs the raw link.
    pub ip: Option<IpFeature>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum MessagePart {
    Version,
    Id,
    /// The byte in front of the connection's frame, or of `module`.
    Fragment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum IpFeature {
    Options,
    Fragments,
}
