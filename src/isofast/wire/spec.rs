//! The profile file as it is written. `docs/isofast/profile.md` is its manual.

use schemars::JsonSchema;
use serde::Deserialize;

use super::terms::named;
use crate::engine::yaml::{Span, Spanned};

/// The byte layout of IsoTE messages and ISOfast frames.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "isotest wire profile")]
pub struct ProfileSpec {
    /// The version of this file format: 1.
    #[expect(dead_code, reason = "checked before the rest of the file is read")]
    pub version: u32,
    /// Names the profile in reports.
    pub name: Spanned<String>,
    /// One sentence for reports on where the layout comes from and how it was checked.
    pub standing: Option<String>,
    /// What a draft leaves open. A profile with entries here cannot be run.
    #[serde(default)]
    pub undetermined: Vec<Spanned<String>>,
    pub message: MessageSpec,
    /// The code of each frame type, unless a format has its own.
    pub types: Option<Spanned<TypeCodes>>,
    pub tsp1: Option<Spanned<FrameSpec>>,
    pub tsp2: Option<Spanned<FrameSpec>>,
    /// The open indication, up to its configuration.
    pub indication: Option<Spanned<Entries>>,
    /// The open response.
    pub response: Option<Spanned<Entries>>,
    /// The 32-bit CRC that makes a ConfigParameterSignature from a configuration.
    pub config_signature: Option<Spanned<CrcSpec>>,
}

pub type Entries = Vec<Spanned<Entry>>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MessageSpec {
    /// The five bytes that start an IsoTE message.
    pub header: Spanned<Entries>,
    /// The byte before each module's frame.
    pub fragment: Spanned<FragmentSpec>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FragmentSpec {
    pub holds: FragmentContent,
    /// The constant, or what is added to the index or length, for an ISOfast module.
    #[serde(default)]
    pub isofast: u8,
    /// The same for an SPC.
    #[serde(default)]
    pub spc: u8,
}

named! {
    /// What the fragment byte holds, modulo 256.
    FragmentContent, "what a fragment byte holds", 5:
    Constant "constant",
    /// The module's place in the message, from 0.
    Position "position",
    /// The module's configured Index.
    Index "index",
    /// The length of the module's frame.
    Length "length",
    /// Only in a draft.
    Unknown "unknown",
}

/// A field, or a word that holds several.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub field: Option<Name>,
    /// Fields that share an integer, from its most significant bit.
    pub word: Option<Entries>,
    pub bits: Option<u32>,
    /// For a field in several parts: the bit of its value at which this part starts.
    #[serde(default)]
    pub from_bit: u32,
    #[serde(default)]
    pub byte_order: ByteOrder,
    /// Of a `constant` or of `protocol_version`.
    pub value: Option<u64>,
    /// Added to a `length`.
    pub add: Option<i32>,
    /// The time that one count stands for.
    pub unit: Option<Span>,
    /// Codes that stand for times. They take precedence over `unit`.
    #[serde(default)]
    pub table: Vec<TableRow>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TableRow {
    pub code: u64,
    pub value: Span,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ByteOrder {
    #[default]
    Big,
    Little,
}

named! {
    /// What an entry of a layout holds.
    Name, "a field", 20:
    Constant "constant",
    Length "length",
    /// Only in a draft.
    Unknown "unknown",
    Id "id",
    Number "number",
    ConnectionId "connection_id",
    Type "type",
    Ok "ok",
    Sequence "sequence",
    Data "data",
    Crc "crc",
    ProtocolVersion "protocol_version",
    OpenTmo "open_tmo",
    ActiveWdt "active_wdt",
    SlaveConfigSignature "slave_config_signature",
    ConfigParameterSignature "config_parameter_signature",
    FirstSequenceNo "first_sequence_no",
    ConfigLength "config_length",
    Result "result",
    Echo "echo",
}

/// A draft leaves out the codes that its recording does not show.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "SCREAMING_SNAKE_CASE")]
pub struct TypeCodes {
    open_first: Option<u64>,
    open_next: Option<u64>,
    open_poll: Option<u64>,
    data_out: Option<u64>,
    close: Option<u64>,
    open_ack: Option<u64>,
    open_resp: Option<u64>,
    data_in: Option<u64>,
    close_ack: Option<u64>,
}

impl TypeCodes {
    /// In the order of `FrameType::ALL`.
    pub fn in_order(&self) -> [Option<u64>; 9] {
        [
            self.open_first,
            self.open_next,
            self.open_poll,
            self.data_out,
            self.close,
            self.open_ack,
            self.open_resp,
            self.data_in,
            self.close_ack,
        ]
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FrameSpec {
    /// The most data bytes that a bench may configure.
    pub max_data: Option<Spanned<usize>>,
    /// Above this many data bytes, `lint` warns.
    pub safe_max_data: Option<Spanned<usize>>,
    /// The frame from its first bit to its last.
    pub layout: Spanned<Entries>,
    pub types: Option<Spanned<TypeCodes>>,
    pub crc: Option<Spanned<CrcSpec>>,
    /// The CRC's input, in order. The default is the frame alone.
    pub crc_covers: Option<Spanned<Vec<Spanned<CoverSpec>>>>,
}

/// A CRC. Its width is that of its field.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CrcSpec {
    /// In normal form, without the leading term.
    pub polynomial: u64,
    pub init: u64,
    pub reflect_in: bool,
    pub reflect_out: bool,
    pub xor_out: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CoverSpec {
    pub part: CoverPart,
    /// Of a number: a multiple of 8.
    pub bits: Option<u32>,
    /// Of a number: the bit of its value at which the input starts.
    #[serde(default)]
    pub from_bit: u32,
    #[serde(default)]
    pub byte_order: ByteOrder,
    /// Of a `constant`.
    pub value: Option<u64>,
    /// Of frame bytes: the CRC's own bytes count as zeros instead of being skipped.
    #[serde(default)]
    pub zeroed_crc: bool,
}

impl CoverSpec {
    pub fn of(part: CoverPart) -> CoverSpec {
        let byte_order = ByteOrder::Big;
        CoverSpec { part, bits: None, from_bit: 0, byte_order, value: None, zeroed_crc: false }
    }
}

named! {
    /// Bytes of the frame, or a number that need not be on the wire.
    CoverPart, "an input of a CRC", 7:
    Frame "frame",
    BeforeData "before_data",
    Data "data",
    AfterData "after_data",
    Sequence "sequence",
    ConnectionId "connection_id",
    Constant "constant",
}
