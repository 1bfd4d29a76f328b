//! The IsoTE message around the modules' frames.

use std::ops::Range;

use super::assumption::Assumption;
use super::layout::{Fixed, Flaw, Layout, Usage};
use super::slot::{Constants, FixedByte, Slot};
use super::spec::{FragmentContent, FragmentSpec, MessageSpec, Name};
use super::terms::{HeaderField, ModuleKind};

/// Published in HI 801 465 E, 6.1.
pub const HEADER_LEN: usize = 5;

/// The message part of a profile, checked, before the modules are known.
#[derive(Debug)]
pub struct MessageFormat {
    pub id: Slot,
    number: Slot,
    resend: Slot,
    fixed: Fixed,
    fragment: FragmentSpec,
}

impl MessageFormat {
    pub fn compile(spec: &MessageSpec, usage: Usage) -> Result<MessageFormat, Flaw> {
        let fields = [Name::Id, Name::Number, Name::Length, Name::Fragments, Name::Resend];
        let layout = Layout::new("the IsoTE header", &spec.header, &fields, usage)?;
        layout.require_published_size(HEADER_LEN)?;
        let is_known = spec.fragment.holds != FragmentContent::Unknown;
        let cause = "the fragment byte is still unknown: say what it holds";
        usage.require(is_known, spec.fragment.at, cause)?;
        Ok(MessageFormat {
            id: layout.slot(Name::Id, 16, 16)?,
            number: layout.slot(Name::Number, 4, 24)?,
            resend: layout.slot(Name::Resend, 0, 16)?,
            fixed: layout.fixed(),
            fragment: spec.fragment.value,
        })
    }
}

/// The first thing wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MessageFault {
    #[error("{actual} bytes instead of {expected}")]
    Length { expected: usize, actual: usize },
    #[error("wrong version or other constant in the header")]
    Version,
    #[error("IsoTE id {actual} instead of {expected}")]
    Id { expected: u16, actual: u16 },
    /// `module` counts from 0.
    #[error("fragment byte {actual:#04x} instead of {expected:#04x} before module {}", module + 1)]
    Fragment { module: usize, expected: u8, actual: u8 },
}

impl MessageFault {
    /// The manual knows a message's length and its id, and nothing else of its structure.
    pub fn assumption(self) -> Option<Assumption> {
        matches!(self, MessageFault::Version | MessageFault::Fragment { .. })
            .then_some(Assumption::HeaderChecked)
    }
}

#[derive(Clone, Debug)]
struct Fragment {
    frame: Range<usize>,
    /// Only a draft does not know it.
    byte: Option<u8>,
}

/// The messages of one IsoTE connection in one direction.
#[derive(Clone, Debug)]
pub struct MessageCodec {
    isote_id: u16,
    length: usize,
    id: Slot,
    number: Slot,
    resend: Slot,
    constants: Constants,
    fragments: Vec<Fragment>,
    holds_index: bool,
}

impl MessageCodec {
    pub(super) fn new(
        format: &MessageFormat,
        isote_id: u16,
        frames: &[(ModuleKind, usize)],
    ) -> MessageCodec {
        let mut length = HEADER_LEN;
        let fragments = frames.iter().enumerate().map(|(position, &(kind, frame_len))| {
            let base = match kind {
                ModuleKind::Isofast => format.fragment.isofast,
                ModuleKind::Spc => format.fragment.spc,
            };
            let byte = match format.fragment.holds {
                FragmentContent::Constant | FragmentContent::Index => Some(base),
                FragmentContent::Position => Some(base.wrapping_add(position as u8)),
                FragmentContent::Length => Some(base.wrapping_add(frame_len as u8)),
                FragmentContent::Unknown => None,
            };
            length += 1 + frame_len;
            Fragment { frame: length - frame_len..length, byte }
        });
        let fragments = fragments.collect();
        MessageCodec {
            isote_id,
            length,
            id: format.id.clone(),
            number: format.number.clone(),
            resend: format.resend.clone(),
            constants: format.fixed.for_message(length, frames.len(), Slot::clone),
            fragments,
            holds_index: format.fragment.holds == FragmentContent::Index,
        }
    }

    /// Supplies each module's configured Index, for profiles whose fragment byte holds it.
    pub fn with_indices(mut self, indices: impl IntoIterator<Item = u32>) -> MessageCodec {
        if self.holds_index {
            for (fragment, index) in self.fragments.iter_mut().zip(indices) {
                fragment.byte = fragment.byte.map(|base| base.wrapping_add(index as u8));
            }
        }
        self
    }

    pub fn message_len(&self) -> usize {
        self.length
    }

    pub fn frame_range(&self, module: usize) -> Range<usize> {
        self.fragments[module].frame.clone()
    }

    /// The offset of the byte before a module's frame.
    pub fn fragment_byte(&self, module: usize) -> usize {
        self.fragments[module].frame.start - 1
    }

    /// Only a draft does not know it.
    pub fn expected_fragment_byte(&self, module: usize) -> Option<u8> {
        self.fragments[module].byte
    }

    /// A message with number 0 whose frames are all zeros.
    pub fn blank(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.length];
        self.constants.write(&mut bytes);
        self.id.set(&mut bytes, self.isote_id.into());
        for fragment in &self.fragments {
            bytes[fragment.frame.start - 1] = fragment.byte.unwrap_or(0);
        }
        bytes
    }

    /// The message's number, if it fits the configured structure.
    pub fn check(&self, bytes: &[u8]) -> Result<u32, MessageFault> {
        if bytes.len() != self.length {
            return Err(MessageFault::Length { expected: self.length, actual: bytes.len() });
        }
        if !self.constants.hold_in(bytes) {
            return Err(MessageFault::Version);
        }
        let actual = self.id.get(bytes) as u16;
        if actual != self.isote_id & self.id.max() as u16 {
            return Err(MessageFault::Id { expected: self.isote_id, actual });
        }
        for (module, fragment) in self.fragments.iter().enumerate() {
            let actual = bytes[fragment.frame.start - 1];
            if let Some(expected) = fragment.byte.filter(|expected| *expected != actual) {
                return Err(MessageFault::Fragment { module, expected, actual });
            }
        }
        Ok(self.number.get(bytes) as u32)
    }

    /// Marks a message as its sender's `count`th resend, or as new with 0, if the header says so.
    pub fn mark_resend(&self, bytes: &mut [u8], count: u32) {
        self.resend.set(bytes, self.resend.max().min(count.into()));
    }

    /// Whether two messages differ in nothing but their count of resends.
    #[inline]
    pub fn same_message(&self, one: &[u8], other: &[u8]) -> bool {
        let split = (one.split_first_chunk::<HEADER_LEN>(), other.split_first_chunk());
        match split {
            (Some((header, body)), Some((other_header, other_body))) if self.resend.width() > 0 => {
                let mut header = *header;
                self.resend.set(&mut header, self.resend.get(other));
                header == *other_header && body == other_body
            }
            _ => one == other,
        }
    }

    pub fn slot(&self, field: HeaderField) -> &Slot {
        match field {
            HeaderField::Version => self.constants.slot(),
            HeaderField::Id => &self.id,
            HeaderField::Number => &self.number,
        }
    }

    pub fn get(&self, bytes: &[u8], field: HeaderField) -> u64 {
        self.slot(field).get(bytes)
    }

    pub fn set(&self, bytes: &mut [u8], field: HeaderField, value: u64) {
        self.slot(field).set(bytes, value);
    }

    /// A field's wire bits, least significant first.
    pub fn bits(&self, field: HeaderField) -> Vec<usize> {
        self.slot(field).bits().to_vec()
    }

    pub fn constants(&self) -> &[FixedByte] {
        self.constants.bytes()
    }

    /// The message number wraps after this value.
    pub fn number_mask(&self) -> u32 {
        self.number.max() as u32
    }
}
