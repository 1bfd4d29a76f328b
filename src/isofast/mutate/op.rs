//! One operator with its selectors, as the command line, a file and a suite step spell it.

use std::fmt;
use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Layout;
use super::target::Target;
use crate::engine::yaml::{FileError, Source, Span, Spanned};
use crate::isofast::bench::Bench;
use crate::isofast::wire::{Field, FrameType, ModuleKind, Role};

/// Keeps a mutated message inside one Ethernet frame.
pub const LONGEST_MESSAGE: usize = 1472;
const MOST_COPIES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "MutationKind")]
pub enum Kind {
    /// Leaves the message out.
    Drop,
    /// Adds `count` copies, each `by` after the last.
    Duplicate,
    /// Sends the message after the next new one.
    Reorder,
    /// Sends the message `by` later.
    Delay,
    /// Cuts `count` bytes off the end.
    Truncate,
    /// Adds `count` zero bytes.
    Extend,
    /// Inverts `count` random bits, or the one `bit`, of a field, a frame or the message.
    Flip,
    /// Gives `field` a `value`, or does `add` to it.
    Set,
    /// Exchanges a module's fragment with the next one's, or with that of connection `other`.
    Swap,
    /// Puts in the frame of the next connection, or of connection `other`.
    Splice,
    /// Puts in the receiver's own latest frame or message.
    Echo,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Frame numbers, such as `7,100-120`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Frames(Vec<RangeInclusive<u64>>);

impl Frames {
    pub fn contains(&self, frame: u64) -> bool {
        self.0.iter().any(|range| range.contains(&frame))
    }
}

/// Reads `7`, `100-120` or `500-`.
pub fn frame_range(text: &str) -> Option<RangeInclusive<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let last = if last.trim().is_empty() { Ok(u64::MAX) } else { last.trim().parse() };
    Some(first.trim().parse().ok()?..=last.ok()?).filter(|range| !range.is_empty())
}

impl TryFrom<String> for Frames {
    type Error = String;

    fn try_from(text: String) -> Result<Frames, String> {
        let ranges = text.split(',').map(frame_range).collect::<Option<_>>();
        ranges.map(Frames).ok_or_else(|| "write frame numbers like 7, 100-120 or 500-".into())
    }
}

/// A fault to put into the messages that all of the given selectors match.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "MutationOperator")]
pub struct Op {
    pub op: Kind,
    pub field: Option<Target>,
    /// A number, a time, a type, a result, or for `data` bytes in hex.
    #[schemars(extend("type" = ["string", "integer", "boolean"]))]
    pub value: Option<String>,
    pub add: Option<i64>,
    /// Counted from a field's least significant bit; in data, frames and messages from the first.
    pub bit: Option<usize>,
    /// Copies, bytes or bits. The default is 1.
    pub count: Option<usize>,
    pub by: Option<Span>,
    pub other: Option<u16>,

    /// The default is the harness's side.
    pub sender: Option<Role>,
    /// Wireshark's frame numbers, such as `7,100-120`.
    #[schemars(with = "Option<String>", extend("type" = ["string", "integer"]))]
    pub frames: Option<Frames>,
    /// Since the start of the recording.
    pub from: Option<Span>,
    pub to: Option<Span>,
    pub isote: Option<u16>,
    pub connection: Option<u16>,
    pub spc: Option<u16>,
    #[serde(rename = "type")]
    pub kind: Option<FrameType>,
    /// Only every so many of the messages that match.
    pub every: Option<u64>,
    /// Only this share of them, at random: above 0, up to 1.
    pub chance: Option<f64>,
    /// No more than this many.
    pub limit: Option<u64>,

    /// Recompute the ISOfast CRC of each changed frame. The default is no.
    #[serde(default)]
    pub repair_crc: bool,
    /// Recompute the IP and UDP lengths in a capture. The default is yes.
    #[serde(default = "yes")]
    pub repair_lengths: bool,
    /// Recompute the IP and UDP checksums in a capture. The default is yes.
    #[serde(default = "yes")]
    pub repair_checksums: bool,
}

fn yes() -> bool {
    true
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OpsFile {
    #[serde(rename = "version")]
    _version: Option<u32>,
    ops: Vec<Spanned<Op>>,
}

impl Op {
    /// Reads the command line's `flip field=crc every=10`.
    pub fn from_words(text: &str, bench: &Bench) -> Result<Op, FileError> {
        let line = |word: &str| match word.split_once('=') {
            Some((key, value)) => format!("{}: {value}\n", key.replace('-', "_")),
            None => format!("op: {word}\n"),
        };
        let yaml: String = text.split_whitespace().map(line).collect();
        let source = Source::from_bytes("--op", yaml.as_bytes())?;
        checked(&source, source.parse()?, bench)
    }

    /// Reads a file with a `version` and a list of `ops`.
    pub fn from_file(source: &Source, bench: &Bench) -> Result<Vec<Op>, FileError> {
        source.require_version("mutation", 1)?;
        let file: OpsFile = source.parse()?;
        file.ops.into_iter().map(|op| checked(source, op, bench)).collect()
    }

    /// Whether it selects single modules, and not whole messages.
    pub(super) fn names_module(&self) -> bool {
        self.connection.is_some() || self.spc.is_some() || self.kind.is_some()
    }

    pub(super) fn sender_on(&self, bench: &Bench) -> Role {
        self.sender.unwrap_or(bench.device.role.other())
    }

    /// What is wrong with it on any bench.
    pub fn check_alone(&self) -> Result<(), String> {
        use Kind::*;
        let op = self.op;
        for (key, given, takers) in [
            ("field", self.field.is_some(), &[Flip, Set][..]),
            ("value", self.value.is_some(), &[Set]),
            ("add", self.add.is_some(), &[Set]),
            ("bit", self.bit.is_some(), &[Flip]),
            ("count", self.count.is_some(), &[Duplicate, Truncate, Extend, Flip]),
            ("by", self.by.is_some(), &[Duplicate, Delay]),
            ("other", self.other.is_some(), &[Swap, Splice]),
            ("repair_crc", self.repair_crc, &[Flip, Set, Splice, Echo]),
        ] {
            require(!given || takers.contains(&op), format!("`{op}` takes no `{key}`"))?;
        }
        require(op != Delay || self.by.is_some(), "`delay` needs `by`, such as by=50ms")?;
        let says_what = self.field.is_some() && self.value.is_some() != self.add.is_some();
        require(op != Set || says_what, "`set` needs a `field`, and either `value` or `add`")?;
        let data = Target::Frame(Field::Data);
        let adds_up = self.field.is_none_or(|field| !field.is_in_opening() && field != data);
        require(
            self.add.is_none() || adds_up,
            "`add` does not work on this field: give a `value`",
        )?;
        require(self.bit.is_none() || self.count.is_none(), "give `bit` or `count`, not both")?;
        let most = if op == Duplicate { MOST_COPIES } else { LONGEST_MESSAGE };
        let count_fits = self.count.is_none_or(|count| (1..=most).contains(&count));
        require(count_fits, format!("`count` must be from 1 to {most}"))?;
        require(self.every != Some(0) && self.limit != Some(0), "`every` and `limit` start at 1")?;
        let likely = self.chance.is_none_or(|chance| chance > 0.0 && chance <= 1.0);
        require(likely, "`chance` must be above 0 and at most 1")?;
        let in_order = self.from.zip(self.to).is_none_or(|(from, to)| from.0 < to.0);
        require(in_order, "`from` must be before `to`")?;
        let undone = self.repair_crc && self.field == Some(Target::Frame(Field::Crc));
        require(!undone, "`repair_crc` would undo a change to the CRC")?;
        let isofast = self.connection.is_some() || self.kind.is_some();
        require(self.spc.is_none() || !isofast, "an SPC has no `connection` and no `type`")
    }

    /// What is wrong with it on this bench.
    pub fn check(&self, bench: &Bench) -> Result<(), String> {
        self.check_alone()?;
        for (kind, what, id) in [
            (ModuleKind::Isofast, "ISOfast connection", self.connection),
            (ModuleKind::Isofast, "ISOfast connection", self.other),
            (ModuleKind::Spc, "SPC", self.spc),
        ] {
            if let Some(id) = id {
                require(bench.module(kind, id).is_some(), format!("the bench has no {what} {id}"))?;
            }
        }
        let known = self.isote.is_none_or(|id| bench.isote.iter().any(|isote| isote.id == id));
        require(known, "the bench has no IsoTE connection with this id")?;
        let Some(field) = self.field else { return Ok(()) };
        let sender = self.sender_on(bench);
        let hint = format!("a {sender} sends no `{field}`: add sender={}", sender.other());
        require(field.is_sent_by(sender), hint)?;
        if field == Target::Frame(Field::Sequence) && !self.repair_crc {
            let layouts: Vec<_> = bench.isote.iter().map(|it| Layout::both(bench, it)).collect();
            let mut selected = (layouts.iter().flat_map(|both| both[0].connections()))
                .filter(|(place, _)| self.connection.is_none_or(|id| id == place.id));
            require(
                selected.all(|(_, codec)| codec.sequence_bits() > 0),
                "a selected connection's number shows only in its CRC: add repair_crc=yes",
            )?;
        }
        match &self.value {
            Some(_) if field == Target::Frame(Field::Data) => self.data().map(drop),
            Some(text) if field.is_in_opening() => {
                field.in_opening(&bench.profile, sender, field.number(text, None)?).map(drop)
            }
            Some(text) => field.number(text, None).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn data(&self) -> Result<Vec<u8>, String> {
        let text = self.value.as_deref().unwrap_or_default().to_ascii_lowercase();
        hex::decode(text.trim_start_matches("0x"))
            .map_err(|_| "`data` takes whole bytes in hex, such as 00ff".into())
    }
}

fn checked(source: &Source, op: Spanned<Op>, bench: &Bench) -> Result<Op, FileError> {
    op.check(bench).map_err(|why| source.error_at(op.at, why))?;
    Ok(op.value)
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
