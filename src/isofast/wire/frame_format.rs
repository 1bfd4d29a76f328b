//! One ISOfast format of a profile, checked, before a data length is known.

use std::sync::Arc;

use super::coverage::{Coverage, CrcInput, compile_crc};
use super::crc::Crc;
use super::layout::{Fixed, Flaw, Layout, Purpose, flaw};
use super::slot::{Slot, low_bits};
use super::spec::{CoverPart, FrameSpec, Name, TypeCodes};
use super::{Format, FrameType};
use crate::engine::yaml::{Position, Spanned};

const FIELDS: [Name; 7] =
    [Name::ConnectionId, Name::Type, Name::Ok, Name::Sequence, Name::Length, Name::Data, Name::Crc];

/// Slots count bytes as if the data were empty.
#[derive(Debug)]
pub struct FrameFormat {
    pub overhead: usize,
    pub max_data: usize,
    pub safe_max_data: usize,
    pub data_offset: usize,
    pub connection_id: Slot,
    pub kind: Slot,
    pub ok: Slot,
    pub sequence: Slot,
    pub crc_slot: Slot,
    pub fixed: Fixed,
    /// In the order of `FrameType::ALL`. Only a draft lacks any.
    pub codes: [Option<u64>; 9],
    /// Only a draft lacks it.
    pub crc: Option<Arc<Crc>>,
    pub coverage: Coverage,
}

impl FrameFormat {
    pub fn compile(
        format: Format,
        spec: &Spanned<FrameSpec>,
        shared_types: Option<&Spanned<TypeCodes>>,
        purpose: Purpose,
    ) -> Result<FrameFormat, Flaw> {
        let what = format!("a {format} frame");
        let layout = Layout::new(&what, &spec.layout, &FIELDS, purpose)?;
        layout.require_published_size(format.overhead())?;
        let crc_slot = layout.slot(Name::Crc, 8, 64)?;
        purpose.require(spec.crc.is_some(), spec.at, format!("{what} needs a `crc`"))?;
        let crc = spec.crc.as_ref().map(|crc| compile_crc(crc, crc_slot.width())).transpose()?;
        let types = spec.types.as_ref().or(shared_types);
        let (max_data, safe_max_data) = data_limits(format, spec)?;
        let compiled = FrameFormat {
            overhead: format.overhead(),
            max_data,
            safe_max_data,
            data_offset: layout.data_offset()?,
            connection_id: layout.slot(Name::ConnectionId, 0, 32)?,
            kind: layout.slot(Name::Type, 4, 32)?,
            ok: layout.slot(Name::Ok, 1, 1)?,
            sequence: layout.slot(Name::Sequence, 0, 32)?,
            crc_slot,
            fixed: layout.fixed(),
            codes: types.map_or([None; 9], |types| types.in_order()),
            crc: crc.map(Arc::new),
            coverage: Coverage::compile(spec.crc_covers.as_ref().map(|it| it.as_slice()))?,
        };
        if purpose == Purpose::Run {
            let id_is_sent = compiled.check_addressing(format, &layout)?;
            compiled.check_codes(types.map_or(spec.at, |types| types.at), id_is_sent)?;
            compiled.check_protection(spec.crc_covers.as_ref().map_or(spec.at, |it| it.at))?;
        }
        Ok(compiled)
    }

    /// True if the whole ConnectionId is on the wire.
    fn check_addressing(&self, format: Format, layout: &Layout<'_>) -> Result<bool, Flaw> {
        let greatest = format.max_connection_id();
        let needed = low_bits(greatest.ilog2() + 1);
        let sent = self.connection_id.max();
        if (sent | self.coverage.folded_bits(CoverPart::ConnectionId)) & needed != needed {
            let cause = format!(
                "a {format} ConnectionId goes up to {greatest}, which needs {} bits on the wire or in `crc_covers`",
                needed.count_ones()
            );
            return flaw(layout.position(Name::ConnectionId), cause);
        }
        if (self.sequence.max() | self.coverage.folded_bits(CoverPart::Sequence)) & 1 == 0 {
            let cause = "the sequence number is neither on the wire nor in `crc_covers`";
            return flaw(layout.position(Name::Sequence), cause);
        }
        Ok(sent >= needed)
    }

    fn check_codes(&self, at: Position, id_is_sent: bool) -> Result<(), Flaw> {
        for (index, kind) in FrameType::ALL.into_iter().enumerate() {
            let Some(code) = self.codes[index] else {
                return flaw(at, format!("`types` has no code for {kind}"));
            };
            if code > self.kind.max() {
                let width = self.kind.width();
                return flaw(at, format!("{kind}'s code {code:#X} does not fit into {width} bits"));
            }
            if let Some(twin) = self.codes[..index].iter().position(|other| *other == Some(code)) {
                return flaw(at, format!("{} and {kind} share a code", FrameType::ALL[twin]));
            }
            if code == 0 && !id_is_sent && !self.fixed.has_a_set_bit() {
                return flaw(
                    at,
                    format!("with code 0, a valid {kind} can be all zeros, like IDLE"),
                );
            }
        }
        Ok(())
    }

    /// A field that no receiver could check would make conforming devices fail corruption tests.
    fn check_protection(&self, at: Position) -> Result<(), Flaw> {
        let data = self.data_offset..self.data_offset + 1;
        let placed = |slot: &Slot| slot.around(data.start, 1);
        let inputs = self.coverage.inputs(self.overhead + 1, &data, &placed(&self.crc_slot));
        let covers = |byte: usize| {
            inputs.iter().any(|input| match input {
                CrcInput::Bytes(run) => run.contains(&byte),
                CrcInput::Masked { byte: masked, .. } => *masked == byte,
                CrcInput::Number { .. } => false,
            })
        };
        let covers_slot = |slot| placed(slot).bits().iter().all(|bit| covers(bit / 8));
        let checks = [
            ("data", covers(data.start)),
            ("type", covers_slot(&self.kind)),
            ("ok", covers_slot(&self.ok)),
        ];
        match checks.into_iter().find(|(_, covered)| !covered) {
            Some((name, _)) => {
                flaw(at, format!("the CRC leaves out `{name}`, so its corruption would go unseen"))
            }
            None => Ok(()),
        }
    }
}

/// The manual's scan can be read in two ways, and a profile may choose anything between them.
fn data_limits(format: Format, spec: &FrameSpec) -> Result<(usize, usize), Flaw> {
    let (smaller, larger) = match format {
        Format::Tsp1 => (6, 16),
        Format::Tsp2 => (238, 1238),
    };
    let within = |limit: &Option<Spanned<usize>>, default: usize, most: usize| match limit {
        None => Ok(default),
        Some(limit) if (smaller..=most).contains(&limit.value) => Ok(limit.value),
        Some(limit) => flaw(
            limit.at,
            format!("this contradicts the published {format} data size: use {smaller} to {most}"),
        ),
    };
    let max = within(&spec.max_data, larger, larger)?;
    Ok((max, within(&spec.safe_max_data, smaller, max)?))
}
