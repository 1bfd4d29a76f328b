//! The profile file as it is written. `docs/isofast/profile.md` is its manual.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::assumption::Assumption;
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
    /// A Lua file for what the keys cannot express, from this file's folder.
    pub script: Option<Spanned<String>>,
    /// `false` for each assumption that the device does not share.
    #[serde(default)]
    pub assumptions: BTreeMap<Assumption, Spanned<bool>>,
    pub message: MessageSpec,
    #[serde(default)]
    pub opening: OpeningSpec,
    #[serde(default)]
    pub sequence: Spanned<SequenceSpec>,
    #[serde(default)]
    pub idle: IdleSpec,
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

/// How an opening goes.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OpeningSpec {
    pub response_starts: ResponseStart,
    /// The data of the slave's answer to a piece of the indication.
    pub acknowledgement: Filler,
    /// The data of the master's request for a piece of the response.
    pub poll: Filler,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ResponseStart {
    /// The last piece of the indication is acknowledged, and the master then polls.
    #[default]
    AfterPoll,
    /// The answer to the last piece of the indication is the first piece of the response.
    WithLastPiece,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Filler {
    #[default]
    Zeros,
    /// The partner's last piece, cut or padded with zeros to fit.
    Echo,
    /// The device may send anything, and the harness sends zeros.
    Any,
}

/// How frames are numbered.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SequenceSpec {
    /// The number of the first piece of the indication, and of its answer.
    pub opening_starts_at: u32,
    /// The number of the master's first data frame: `response`, `indication`, `continued` or a number.
    #[schemars(with = "serde_json::Value")]
    pub outputs_start_at: Option<Spanned<String>>,
    /// The number of the slave's first data frame: `indication`, `response`, `continued` or a number.
    #[schemars(with = "serde_json::Value")]
    pub inputs_start_at: Option<Spanned<String>>,
    /// The last number before the count wraps.
    pub highest: Option<u32>,
    /// The number after `highest`.
    pub wraps_to: u32,
    pub generator: Option<Spanned<GeneratorSpec>>,
}

/// Makes each number from the one before, in place of counting.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GeneratorSpec {
    /// The next number is this times the last, plus `add`, modulo `highest` + 1.
    pub multiply: Option<u32>,
    pub add: Option<u32>,
    /// The number shifts right by one bit, and is XORed with this if a 1 fell out.
    pub lfsr: Option<u32>,
    /// It numbers the frames of the opening too.
    pub in_opening: bool,
}

/// What a side sends while it has no connection.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct IdleSpec {
    /// Every byte of the frame, or of its data where `types` has IDLE.
    pub fill: u8,
    /// The frame's number, where `types` has IDLE.
    pub sequence: u32,
}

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
    /// Of a `constant`, of `protocol_version`, or of `toggle` in a sender's first frame.
    pub value: Option<u64>,
    /// Added to a `length` or to `fragments`.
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
    Name, "a field", 25:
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
    Fragments "fragments",
    Resend "resend",
    Toggle "toggle",
    Last "last",
    Crc2 "crc2",
}

/// A draft leaves out the codes that its recording does not show.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "SCREAMING_SNAKE_CASE")]
pub struct TypeCodes {
    open_first: Option<u64>,
    pub open_next: Option<u64>,
    pub open_poll: Option<u64>,
    data_out: Option<u64>,
    close: Option<u64>,
    open_ack: Option<u64>,
    open_resp: Option<u64>,
    data_in: Option<u64>,
    close_ack: Option<u64>,
    /// The idle frame is a valid frame with this code.
    pub idle: Option<u64>,
    /// The last piece of the indication.
    pub open_last: Option<u64>,
    /// An indication in one piece, where that is not OPEN_LAST.
    pub open_only: Option<u64>,
    /// The last piece of the response.
    pub open_resp_last: Option<u64>,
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
    pub crc_covers: Option<CoverList>,
    /// Numbers that are XORed into the CRC's `init`.
    pub crc_seed: Option<CoverList>,
    /// A second CRC, in the field `crc2`.
    pub crc2: Option<Spanned<CrcSpec>>,
    pub crc2_covers: Option<CoverList>,
    pub crc2_seed: Option<CoverList>,
}

pub type CoverList = Spanned<Vec<Spanned<CoverSpec>>>;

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
    /// Of a `constant`, or what stands for an earlier CRC while there is none.
    pub value: Option<u64>,
    /// Of frame bytes: the CRC's own bytes count as zeros instead of being skipped.
    #[serde(default)]
    pub zeroed_crc: bool,
    /// Of frame bytes in `crc2_covers`: the first CRC's bytes count too.
    #[serde(default)]
    pub with_crc: bool,
    /// Of frame bytes: each enters with its bits inverted.
    #[serde(default)]
    pub inverted: bool,
    /// Of a part of a seed: its bits are reversed, as when it is loaded straight into the register
    /// of a reflected CRC.
    #[serde(default)]
    pub reflected: bool,
    /// Of `direction`: the number in the master's frames.
    pub master: Option<u64>,
    /// Of `direction`: the number in the slave's frames.
    pub slave: Option<u64>,
    /// Of a number that only counts once the opening is over.
    pub while_opening: Option<WhileOpening>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhileOpening {
    Zero,
    LeftOut,
}

impl CoverSpec {
    pub fn of(part: CoverPart) -> CoverSpec {
        CoverSpec {
            part,
            bits: None,
            from_bit: 0,
            byte_order: ByteOrder::Big,
            value: None,
            zeroed_crc: false,
            with_crc: false,
            inverted: false,
            reflected: false,
            master: None,
            slave: None,
            while_opening: None,
        }
    }
}

named! {
    /// Bytes of the frame, or a number that need not be on the wire.
    CoverPart, "an input of a CRC", 12:
    Frame "frame",
    BeforeData "before_data",
    Data "data",
    AfterData "after_data",
    Sequence "sequence",
    ConnectionId "connection_id",
    Constant "constant",
    SlaveConfigSignature "slave_config_signature",
    ConfigParameterSignature "config_parameter_signature",
    Direction "direction",
    /// The `crc` of the sender's own last frame.
    PreviousCrc "previous_crc",
    /// The `crc` of the partner's last frame.
    AnsweredCrc "answered_crc",
}
