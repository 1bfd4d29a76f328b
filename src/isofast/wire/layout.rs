//! Turns a list of fields into bit positions.

use super::slot::{Constants, Slot, low_bits};
use super::spec::{ByteOrder, Entries, Entry, Name};
use crate::engine::yaml::{Position, Spanned};

/// Far above any real indication, and low enough that hostile files cost nothing.
const MAX_BITS: usize = 8 * 1024;

/// Why a profile is refused, and where.
#[derive(Debug)]
pub struct Flaw {
    pub at: Position,
    pub cause: String,
}

pub fn flaw<T>(at: Position, cause: impl Into<String>) -> Result<T, Flaw> {
    Err(Flaw { at, cause: cause.into() })
}

/// A draft may leave things open, and may describe a layout that breaks a published range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Run,
    /// A draft that must describe every bit, so that a recording can be followed with it.
    Follow,
    Draft,
}

impl Usage {
    /// Refuses a profile for a run unless `holds`.
    pub fn require(self, holds: bool, at: Position, cause: impl Into<String>) -> Result<(), Flaw> {
        if holds || self == Usage::Draft { Ok(()) } else { flaw(at, cause) }
    }
}

/// Constant bits, some of which depend on a length that only the bench knows.
#[derive(Clone, Debug, Default)]
pub struct Fixed(Vec<(Slot, FixedValue)>);

#[derive(Clone, Copy, Debug)]
enum FixedValue {
    Number(u64),
    LengthPlus(i32),
    FragmentsPlus(i32),
}

impl Fixed {
    pub fn for_length(&self, length: usize, place: impl Fn(&Slot) -> Slot) -> Constants {
        self.for_message(length, 0, place)
    }

    pub fn for_message(
        &self,
        length: usize,
        fragments: usize,
        place: impl Fn(&Slot) -> Slot,
    ) -> Constants {
        let plus = |count: usize, add: i32| (count as i64 + i64::from(add)) as u64;
        Constants::new(self.0.iter().map(|(slot, value)| match *value {
            FixedValue::Number(number) => (place(slot), number),
            FixedValue::LengthPlus(add) => (place(slot), plus(length, add)),
            FixedValue::FragmentsPlus(add) => (place(slot), plus(fragments, add)),
        }))
    }

    pub fn has_a_set_bit(&self) -> bool {
        self.0.iter().any(|(_, value)| matches!(value, FixedValue::Number(1..)))
    }
}

struct Part<'a> {
    name: Name,
    entry: &'a Spanned<Entry>,
    /// Least significant first.
    bits: Vec<usize>,
}

/// The entries of one header, frame, indication or response, each at its place.
pub struct Layout<'a> {
    what: &'a str,
    at: Position,
    parts: Vec<Part<'a>>,
    bit_count: usize,
    usage: Usage,
}

impl<'a> Layout<'a> {
    /// `allowed` are the fields that `what` may have, beside constants.
    pub fn new(
        what: &'a str,
        entries: &'a Spanned<Entries>,
        allowed: &[Name],
        usage: Usage,
    ) -> Result<Layout<'a>, Flaw> {
        let mut layout = Layout { what, at: entries.at, parts: Vec::new(), bit_count: 0, usage };
        layout.place(entries)?;
        for Part { name, entry, .. } in &layout.parts {
            let is_open = *name == Name::Unknown;
            usage.require(!is_open, entry.at, "this field is still unknown: say what it is")?;
            if !is_open && *name != Name::Constant && !allowed.contains(name) {
                let names: Vec<_> = allowed.iter().map(|name| name.name()).collect();
                let cause = format!("{what} has no `{name}`: use {}, constant", names.join(", "));
                return flaw(entry.at, cause);
            }
        }
        if !layout.bit_count.is_multiple_of(8) {
            let cause = format!("{what} has {} bits, which is not whole bytes", layout.bit_count);
            return flaw(entries.at, cause);
        }
        Ok(layout)
    }

    fn place(&mut self, entries: &'a Entries) -> Result<(), Flaw> {
        for entry in entries {
            let (start, first_part) = (self.bit_count, self.parts.len());
            check_keys(entry)?;
            match (entry.field, &entry.word) {
                (Some(name), None) => self.place_field(name, entry)?,
                (None, Some(inner)) => self.place(inner)?,
                _ => return flaw(entry.at, "an entry needs either `field` or `word`"),
            }
            if entry.word.is_some() && self.parts[first_part..].iter().any(|it| it.bits.is_empty())
            {
                return flaw(entry.at, "the data cannot be part of a word");
            }
            if entry.byte_order == ByteOrder::Little {
                if !start.is_multiple_of(8) || !self.bit_count.is_multiple_of(8) {
                    let cause = "only whole bytes can be little-endian: put this field and its neighbours into a `word`";
                    return flaw(entry.at, cause);
                }
                for bit in self.parts[first_part..].iter_mut().flat_map(|part| &mut part.bits) {
                    *bit = (start + self.bit_count - 8) - *bit / 8 * 8 + *bit % 8;
                }
            }
        }
        Ok(())
    }

    fn place_field(&mut self, name: Name, entry: &'a Spanned<Entry>) -> Result<(), Flaw> {
        let start = self.bit_count;
        match (name, entry.bits) {
            (Name::Data, None) if start.is_multiple_of(8) => {}
            (Name::Data, None) => return flaw(entry.at, "the data must start at a whole byte"),
            (Name::Data, Some(_)) => {
                return flaw(entry.at, "the data takes no `bits`: the bench gives its length");
            }
            (_, Some(bits @ 1..=64)) => self.bit_count += bits as usize,
            _ => return flaw(entry.at, format!("`{name}` needs `bits`, from 1 to 64")),
        }
        if self.bit_count > MAX_BITS {
            return flaw(entry.at, format!("{} is longer than {} bytes", self.what, MAX_BITS / 8));
        }
        self.parts.push(Part { name, entry, bits: (start..self.bit_count).rev().collect() });
        Ok(())
    }

    pub fn byte_count(&self) -> usize {
        self.bit_count / 8
    }

    pub fn require_published_size(&self, published: usize) -> Result<(), Flaw> {
        let (what, count) = (self.what, self.byte_count());
        if count == published {
            return Ok(());
        }
        flaw(
            self.at,
            format!("{what} has {count} bytes of overhead here, but HIMA publishes {published}"),
        )
    }

    /// The byte at which the data is inserted.
    pub fn data_offset(&self) -> Result<usize, Flaw> {
        let mut found = self.parts.iter().enumerate().filter(|(_, part)| part.name == Name::Data);
        match (found.next(), found.next()) {
            (Some((index, _)), None) => {
                Ok(self.parts[..index].iter().map(|part| part.bits.len()).sum::<usize>() / 8)
            }
            _ => flaw(self.at, format!("{} needs exactly one `data`", self.what)),
        }
    }

    /// The entries of a field, in wire order.
    pub fn entries(&self, name: Name) -> impl Iterator<Item = &'a Spanned<Entry>> {
        self.parts.iter().filter(move |part| part.name == name).map(|part| part.entry)
    }

    /// Where to point when something is wrong with a field.
    pub fn position(&self, name: Name) -> Position {
        self.entries(name).next().map_or(self.at, |entry| entry.at)
    }

    /// A field with its parts joined. `least` bits are what its range needs.
    pub fn slot(&self, name: Name, least: u32, most: u32) -> Result<Slot, Flaw> {
        let mut parts: Vec<_> = self.parts.iter().filter(|part| part.name == name).collect();
        parts.sort_by_key(|part| part.entry.from_bit);
        let mut bits = Vec::new();
        for part in parts {
            if part.entry.from_bit as usize != bits.len() {
                let cause = format!(
                    "the parts of `{name}` must join up from bit 0: this one needs `from_bit: {}`",
                    bits.len()
                );
                return flaw(part.entry.at, cause);
            }
            bits.extend(&part.bits);
        }
        let (slot, at, what) = (Slot::new(bits), self.position(name), self.what);
        let width = slot.width();
        if width > most {
            return flaw(at, format!("`{name}` has {width} bits, but can have at most {most}"));
        }
        let cause = match width {
            0 => format!("{what} needs a field `{name}`"),
            _ => format!("`{name}` has {width} bits, but its range needs {least}"),
        };
        self.usage.require(width >= least, at, cause)?;
        Ok(slot)
    }

    pub fn fixed(&self) -> Fixed {
        let values = self.parts.iter().filter_map(|Part { name, entry, bits }| {
            let value = match name {
                Name::Constant => FixedValue::Number(entry.value.value.unwrap_or(0)),
                Name::Length => FixedValue::LengthPlus(entry.add.unwrap_or(0)),
                Name::Fragments => FixedValue::FragmentsPlus(entry.add.unwrap_or(0)),
                _ => return None,
            };
            Some((Slot::new(bits.clone()), value))
        });
        Fixed(values.collect())
    }
}

/// A key that would be ignored is more likely a mistake than a remark.
fn check_keys(spanned: &Spanned<Entry>) -> Result<(), Flaw> {
    let entry = &spanned.value;
    let is = |names: &[Name]| entry.field.is_some_and(|name| names.contains(&name));
    let is_time = is(&[Name::OpenTmo, Name::ActiveWdt]);
    let has_value = is(&[Name::Constant, Name::ProtocolVersion]);
    let has_no_parts =
        entry.word.is_some() || is(&[Name::Constant, Name::Length, Name::Fragments, Name::Data]);
    let misplaced = [
        ("value", entry.value.is_some() && !has_value && !is(&[Name::Toggle])),
        ("add", entry.add.is_some() && !is(&[Name::Length, Name::Fragments])),
        ("unit", entry.unit.is_some() && !is_time),
        ("table", !entry.table.is_empty() && !is_time),
        ("bits", entry.bits.is_some() && entry.word.is_some()),
        ("from_bit", entry.from_bit != 0 && has_no_parts),
        ("byte_order", entry.byte_order == ByteOrder::Little && is(&[Name::Data])),
    ];
    if let Some((key, _)) = misplaced.into_iter().find(|(_, wrong)| *wrong) {
        return flaw(spanned.at, format!("`{key}` has no meaning for this entry"));
    }
    match (entry.value, entry.bits) {
        (None, _) if has_value => flaw(spanned.at, "this field needs a `value`"),
        (Some(value), Some(bits)) if value > low_bits(bits) => {
            flaw(spanned.at, format!("{value:#X} does not fit into {bits} bits"))
        }
        _ => Ok(()),
    }
}
