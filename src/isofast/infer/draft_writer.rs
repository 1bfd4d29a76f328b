//! The draft profile as it is written: YAML, the evidence in comments, and what stays open.

use std::fmt::Write;

use super::advice;
use super::bits::order_of;
use crate::isofast::wire::{ByteOrder, Name, Slot};

#[derive(Debug, Default)]
pub struct DraftWriter {
    body: String,
    /// What the recording does not settle.
    pub open: Vec<String>,
    /// What to record to settle it.
    advice: Vec<&'static str>,
    /// What the recording shows, and no keys were found for.
    pub inexpressible: Vec<String>,
}

/// A field that was found.
#[derive(Clone, Debug)]
pub struct Found {
    pub name: Name,
    pub slot: Slot,
    /// Further keys of its entry, such as `unit: 1ms`.
    pub keys: Option<String>,
    pub evidence: String,
}

impl Found {
    pub fn new(name: Name, slot: &Slot, evidence: impl Into<String>) -> Found {
        Found { name, slot: slot.clone(), keys: None, evidence: evidence.into() }
    }

    pub fn with(self, keys: String) -> Found {
        Found { keys: Some(keys), ..self }
    }
}

/// A header, frame or opening message: the fields found, and what is known of the other bits.
#[derive(Debug)]
pub struct Record {
    pub fields: Vec<Found>,
    /// Each bit's value, or `None` where no constant explains it.
    pub constants: Vec<Option<bool>>,
    pub data_offset: Option<(usize, &'static str)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    Field { index: usize, value_bit: usize },
    Constant(bool),
    Unknown,
}

impl DraftWriter {
    pub fn line(&mut self, text: impl AsRef<str>) {
        self.body.push_str(text.as_ref());
        self.body.push('\n');
    }

    pub fn leave_open(&mut self, what: impl Into<String>, advice: &'static str) {
        let what = what.into();
        if !self.open.contains(&what) {
            self.open.push(what);
        }
        if !self.advice.contains(&advice) {
            self.advice.push(advice);
        }
    }

    pub fn cannot_express(&mut self, what: impl std::fmt::Display) {
        let point = format!("cannot express this: {what}");
        self.inexpressible.push(point.clone());
        self.leave_open(point, advice::SCRIPT);
    }

    pub fn record(&mut self, indent: &str, record: &Record) {
        for line in record.lines() {
            self.line(format!("{indent}{line}"));
        }
    }

    pub fn text(&self) -> String {
        let mut text = String::from(
            "# A draft from `isotest profile infer`. Comments give the evidence for each field.\n\
             # It cannot be run until every point under `undetermined` is settled and that list is gone.\n\
             version: 1\nname: inferred\n\
             standing: This layout was inferred from a recording, and not compared with a specification.\n",
        );
        if !self.open.is_empty() {
            text.push_str("\nundetermined:\n");
            // JSON strings are YAML strings.
            for point in &self.open {
                _ = writeln!(text, "  - {}", serde_json::Value::from(point.as_str()));
            }
            text.push_str("\n# What to do next:\n");
            for advice in &self.advice {
                _ = writeln!(text, "# - {advice}");
            }
        }
        text + &self.body
    }
}

impl Record {
    pub fn unknown_bits(&self) -> usize {
        self.owners().iter().filter(|owner| **owner == Owner::Unknown).count()
    }

    fn owners(&self) -> Vec<Owner> {
        let constants =
            self.constants.iter().map(|bit| bit.map_or(Owner::Unknown, Owner::Constant));
        let mut owners: Vec<Owner> = constants.collect();
        for (index, field) in self.fields.iter().enumerate() {
            for (value_bit, bit) in field.slot.bits().iter().enumerate() {
                owners[*bit] = Owner::Field { index, value_bit };
            }
        }
        owners
    }

    /// The entries of the layout. Bytes that a little-endian field joins become one entry or one
    /// `word`.
    fn lines(&self) -> Vec<String> {
        let owners = self.owners();
        let length = owners.len() / 8;
        let data_offset = self.data_offset.map(|(offset, _)| offset);
        let joins_next = |byte: usize| {
            let little = self.fields.iter().map(|field| &field.slot);
            let mut little = little.filter(|slot| order_of(slot) == Some(ByteOrder::Little));
            little.any(|slot| slot.pieces().windows(2).any(|pair| pair[0].byte == byte))
        };
        let mut lines = Vec::new();
        let mut start = 0;
        loop {
            if let Some((_, evidence)) = self.data_offset.filter(|(offset, _)| *offset == start) {
                lines.push(format!("- {{ field: data }} # {evidence}"));
            }
            if start == length {
                return lines;
            }
            let is_little = joins_next(start);
            let goes_on = |end: usize| match is_little {
                true => joins_next(end - 1),
                false => !joins_next(end),
            };
            let end = (start + 1..length).find(|end| Some(*end) == data_offset || !goes_on(*end));
            let end = end.unwrap_or(length);
            let bytes = owners[start * 8..end * 8].chunks(8);
            if is_little {
                lines.extend(
                    self.little_endian(&bytes.rev().flatten().copied().collect::<Vec<_>>()),
                );
            } else {
                lines.extend(self.entries(&owners[start * 8..end * 8], ""));
            }
            start = end;
        }
    }

    fn little_endian(&self, owners: &[Owner]) -> Vec<String> {
        let entries = self.entries(owners, "");
        if entries.len() == 1 {
            return self.entries(owners, ", byte_order: little");
        }
        let word = ["- byte_order: little", "  word:"].map(String::from).into_iter();
        word.chain(entries.into_iter().map(|entry| format!("    {entry}"))).collect()
    }

    /// One entry for each run of bits with the same owner. `owners` go from the most significant
    /// bit.
    fn entries(&self, owners: &[Owner], order: &str) -> Vec<String> {
        let same_entry = |a: &Owner, b: &Owner| match (*a, *b) {
            (Owner::Field { index, value_bit }, next) => {
                value_bit > 0 && next == Owner::Field { index, value_bit: value_bit - 1 }
            }
            (Owner::Constant(_), Owner::Constant(_)) | (Owner::Unknown, Owner::Unknown) => true,
            _ => false,
        };
        let entry = |run: &[Owner]| {
            let (name, keys, evidence) = match run[run.len() - 1] {
                Owner::Field { index, value_bit: 0 } => {
                    let Found { name, keys, evidence, .. } = &self.fields[index];
                    (*name, keys.clone(), evidence.as_str())
                }
                Owner::Field { index, value_bit } => {
                    (self.fields[index].name, Some(format!("from_bit: {value_bit}")), "continued")
                }
                Owner::Constant(_) => {
                    let is_set = |bit: &Owner| u64::from(*bit == Owner::Constant(true));
                    let value = run.iter().fold(0, |value, bit| value << 1 | is_set(bit));
                    (Name::Constant, Some(format!("value: {value:#X}")), "never changes")
                }
                Owner::Unknown => (Name::Unknown, None, "undetermined"),
            };
            let keys = keys.map(|keys| format!(", {keys}")).unwrap_or_default();
            format!("- {{ field: {name}, bits: {}{keys}{order} }} # {evidence}", run.len())
        };
        owners.chunk_by(same_entry).flat_map(|run| run.chunks(64)).map(entry).collect()
    }
}

/// The evidence for a field, with a warning if other readings fit too.
pub fn evidence(is_open: bool, text: String) -> String {
    if is_open { format!("UNDETERMINED, one of several readings: {text}") } else { text }
}

/// Each bit of `bytes`, or `None` where it is set in `unsteady`.
pub fn constants(bytes: &[u8], unsteady: &[u8]) -> Vec<Option<bool>> {
    let is_set = |bytes: &[u8], bit: usize| bytes[bit / 8] & 0x80 >> (bit % 8) != 0;
    (0..bytes.len() * 8).map(|bit| (!is_set(unsteady, bit)).then(|| is_set(bytes, bit))).collect()
}
