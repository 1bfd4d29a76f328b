//! Gives the bits of an indication or a response to its fields, one field at a time.

use super::advice;
use super::bits::{self, unaligned_ends};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::example::Example;
use super::openings::SEARCHED_BYTES;
use crate::isofast::wire::{Name, Role, Slot};

pub struct FieldAssignment<'a> {
    what: &'static str,
    pub examples: &'a [Example<'a>],
    /// The message of each example.
    pub bytes: Vec<&'a [u8]>,
    /// The length lies between these, because the last piece is padded with zeros.
    pub shortest: usize,
    pub longest: usize,
    pub fields: Vec<Found>,
    /// False once a field that must be there was not found.
    pub is_complete: bool,
}

impl<'a> FieldAssignment<'a> {
    pub fn new(sender: Role, examples: &'a [Example<'a>]) -> FieldAssignment<'a> {
        let bytes: Vec<&[u8]> =
            examples.iter().map(|it| &it.messages[sender as usize][..]).collect();
        let longest = bytes.iter().map(|it| it.len()).fold(SEARCHED_BYTES, usize::min);
        let least = |(example, bytes): (&Example<'_>, &&[u8])| {
            let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            used.max((bytes.len() + 1).saturating_sub(example.settings.data_len(sender)))
        };
        // An example that needs more than another allows has a configuration in it.
        let shortest = examples.iter().zip(&bytes).map(least).filter(|it| *it <= longest).max();
        let exact =
            examples.iter().find_map(Example::configuration).filter(|_| sender == Role::Master);
        let (shortest, longest) =
            exact.map_or((shortest.unwrap_or(longest), longest), |(it, _)| (it, it));
        let what = if sender == Role::Master { "indication" } else { "response" };
        FieldAssignment {
            what,
            examples,
            bytes,
            shortest,
            longest,
            fields: Vec::new(),
            is_complete: true,
        }
    }

    pub fn is_free(&self, bit: usize) -> bool {
        self.fields.iter().all(|field| !field.slot.bits().contains(&bit))
    }

    /// Whether these bits are zero in all examples.
    pub fn are_clear(&self, bits: &[usize]) -> bool {
        let slot = Slot::new(bits.to_vec());
        self.bytes.iter().all(|bytes| slot.get(bytes) == 0)
    }

    /// How unlike the first field that was found a place is.
    pub fn unusualness(&self, slot: &Slot) -> (u32, bool) {
        let mixes = self.fields.first().is_some_and(|first| bits::orders_differ(&first.slot, slot));
        (unaligned_ends(slot), mixes)
    }

    /// The plainest free places that some example confirms and none contradicts. `fits` gets an
    /// example's index and the place's value in it.
    pub fn places(&self, width: u32, fits: impl Fn(usize, u64) -> Option<bool>) -> Vec<Slot> {
        let mut places = bits::slots(width, self.longest);
        places.retain(|slot| {
            let verdicts =
                self.bytes.iter().enumerate().filter_map(|(index, it)| fits(index, slot.get(it)));
            slot.bits().iter().all(|bit| self.is_free(*bit)) && verdicts.min() == Some(true)
        });
        let plainest = places.iter().map(|slot| self.unusualness(slot)).min();
        places.retain(|slot| Some(self.unusualness(slot)) == plainest);
        places
    }

    /// Gives the first of `places` to the field, which stays open if there are more, or none.
    pub fn assign(
        &mut self,
        name: Name,
        places: &[Slot],
        text: &str,
        advice: &'static str,
        writer: &mut DraftWriter,
    ) -> Option<Slot> {
        let what = self.what;
        let Some(slot) = places.first() else {
            self.is_complete = false;
            writer.leave_open(format!("{what}: where `{name}` is"), advice);
            return None;
        };
        if places.len() > 1 {
            writer.leave_open(format!("{what}: `{name}` has other readings that fit"), advice);
        }
        let text = format!("{text}, in {} opening(s)", self.examples.len());
        self.fields.push(Found::new(name, slot, evidence(places.len() > 1, text)));
        Some(slot.clone())
    }

    /// Gives a field that is zero in all examples the first free zeros, if there are enough.
    pub fn assign_zeros(&mut self, name: Name, width: u32) -> bool {
        let places = self.places(width, |_, value| Some(value == 0));
        let found = |slot| Found::new(name, slot, evidence(true, "always zero".into()));
        self.fields.extend(places.first().map(found));
        !places.is_empty()
    }

    pub fn write(self, writer: &mut DraftWriter) {
        let FieldAssignment { what, bytes, longest, fields, is_complete, .. } = self;
        let length = fields.iter().map(|field| field.slot.end()).fold(self.shortest, usize::max);
        if length < longest {
            let point = format!("{what}: its length, which is {length} to {longest} bytes");
            writer.leave_open(point, advice::ONE_BYTE);
        }
        let byte = |bytes: &[u8], index: usize| bytes.get(index).copied().unwrap_or(0);
        let usual: Vec<u8> = (0..length).map(|index| byte(bytes[0], index)).collect();
        let unknown = (0..length).map(|index| match is_complete {
            true => bytes.iter().fold(0, |bits, it| bits | (byte(it, index) ^ usual[index])),
            false => 0xFF,
        });
        let constants = constants(&usual, &unknown.collect::<Vec<_>>());
        let is_unassigned = |bit: &usize| fields.iter().all(|it| !it.slot.bits().contains(bit));
        let has_set_constant =
            (0..length * 8).filter(is_unassigned).any(|it| constants[it] == Some(true));
        let record = Record { fields, constants, data_offset: None };
        if is_complete && record.unknown_bits() > 0 {
            writer.cannot_express(format!(
                "{what}: some bits change, and are no field that it can have"
            ));
        } else if has_set_constant && bytes.len() == 1 {
            writer.leave_open(
                format!("{what}: whether its `constant` bits stay the same"),
                advice::OPENINGS,
            );
        }
        writer.line(format!("\n{what}:"));
        writer.record("  ", &record);
    }
}
