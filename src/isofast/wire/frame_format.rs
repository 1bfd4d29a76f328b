//! One ISOfast format of a profile, checked, before a data length is known.

use std::sync::Arc;

use super::coverage::{Coverage, CrcInput, compile_crc};
use super::crc::Crc;
use super::layout::{Fixed, Flaw, Layout, Usage, flaw};
use super::slot::{Slot, low_bits};
use super::spec::{CoverList, CoverPart, CrcSpec, FrameSpec, Name, TypeCodes};
use super::terms::Format;
use super::type_codes::Codes;
use crate::engine::yaml::{Position, Spanned};

const FIELDS: [Name; 10] = [
    Name::ConnectionId,
    Name::Type,
    Name::Ok,
    Name::Sequence,
    Name::Toggle,
    Name::Last,
    Name::Length,
    Name::Data,
    Name::Crc,
    Name::Crc2,
];

/// One of a frame's CRCs.
#[derive(Debug)]
pub struct CrcFormat {
    pub crc: Arc<Crc>,
    pub coverage: Coverage,
    pub seed: Coverage,
}

impl CrcFormat {
    fn compile(
        spec: &Spanned<CrcSpec>,
        slot: &Slot,
        [covers, seed]: [&Option<CoverList>; 2],
    ) -> Result<CrcFormat, Flaw> {
        Ok(CrcFormat {
            crc: Arc::new(compile_crc(spec, slot.width())?),
            coverage: Coverage::compile(covers.as_ref())?,
            seed: Coverage::compile_seed(seed.as_ref(), slot.width())?,
        })
    }
}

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
    pub toggle: Slot,
    /// The toggle bit of a sender's first frame.
    pub first_toggle: u32,
    pub last: Slot,
    /// `crc`, then `crc2`.
    pub crc_slots: [Slot; 2],
    pub fixed: Fixed,
    pub codes: Codes,
    /// In the order of `crc_slots`. Only a draft has none.
    pub crcs: Vec<CrcFormat>,
}

impl FrameFormat {
    pub fn compile(
        format: Format,
        spec: &Spanned<FrameSpec>,
        shared_types: Option<&Spanned<TypeCodes>>,
        usage: Usage,
    ) -> Result<FrameFormat, Flaw> {
        let what = format!("a {format} frame");
        let layout = Layout::new(&what, &spec.layout, &FIELDS, usage)?;
        layout.require_published_size(format.overhead())?;
        let crc_slots = [layout.slot(Name::Crc, 8, 64)?, layout.slot(Name::Crc2, 0, 64)?];
        usage.require(spec.crc.is_some(), spec.at, format!("{what} needs a `crc`"))?;
        let has_second =
            crc_slots[1].width() > 0 || spec.crc2_covers.is_some() || spec.crc2_seed.is_some();
        usage.require(
            !has_second || spec.crc2.is_some(),
            spec.at,
            format!("{what} needs a `crc2`"),
        )?;
        let mut crcs = Vec::new();
        if let Some(crc) = &spec.crc {
            crcs.push(CrcFormat::compile(crc, &crc_slots[0], [&spec.crc_covers, &spec.crc_seed])?);
            let lists = [&spec.crc2_covers, &spec.crc2_seed];
            let second = spec.crc2.as_ref().map(|it| CrcFormat::compile(it, &crc_slots[1], lists));
            crcs.extend(second.transpose()?);
        }
        if let Some(part) = spec.crc_covers.iter().flat_map(|it| it.iter()).find(|it| it.with_crc) {
            return flaw(
                part.at,
                "`with_crc` belongs in `crc2_covers`, since `crc` is computed first",
            );
        }
        let types = spec.types.as_ref().or(shared_types);
        let (max_data, safe_max_data) = data_limits(format, spec)?;
        let first_toggle = layout.entries(Name::Toggle).find_map(|entry| entry.value.value);
        let compiled = FrameFormat {
            overhead: format.overhead(),
            max_data,
            safe_max_data,
            data_offset: layout.data_offset()?,
            connection_id: layout.slot(Name::ConnectionId, 0, 32)?,
            kind: layout.slot(Name::Type, 1, 32)?,
            ok: layout.slot(Name::Ok, 1, 1)?,
            sequence: layout.slot(Name::Sequence, 0, 32)?,
            toggle: layout.slot(Name::Toggle, 0, 1)?,
            first_toggle: first_toggle.unwrap_or(0) as u32,
            last: layout.slot(Name::Last, 0, 1)?,
            crc_slots,
            fixed: layout.fixed(),
            codes: types.map(|types| Codes::new(types)).unwrap_or_default(),
            crcs,
        };
        if usage == Usage::Run {
            let id_is_sent = compiled.check_addressing(format, &layout)?;
            let may_be_zeros = !id_is_sent && !compiled.fixed.has_a_set_bit();
            let checked = compiled.codes.check(compiled.kind.width(), may_be_zeros);
            checked.or_else(|cause| flaw(types.map_or(spec.at, |types| types.at), cause))?;
            compiled.check_protection(spec.crc_covers.as_ref().map_or(spec.at, |it| it.at))?;
        }
        Ok(compiled)
    }

    /// The bits of `part`'s value that enter some CRC.
    pub fn folded_bits(&self, part: CoverPart) -> u64 {
        self.crcs.iter().fold(0, |bits, it| {
            let seeded = it.seed.folded_bits(part);
            let width = it.crc.parameters().width + seeded.trailing_zeros() % 64;
            bits | it.coverage.folded_bits(part) | seeded & low_bits(width)
        })
    }

    /// Whether a frame's bytes depend on more than its fields and the bench.
    pub fn needs_history(&self) -> bool {
        self.toggle.width() > 0
            || self.crcs.iter().any(|it| it.coverage.needs_history() || it.seed.needs_history())
    }

    /// True if the whole ConnectionId is on the wire.
    fn check_addressing(&self, format: Format, layout: &Layout<'_>) -> Result<bool, Flaw> {
        let greatest = format.max_connection_id();
        let needed = low_bits(greatest.ilog2() + 1);
        let sent = self.connection_id.max();
        if (sent | self.folded_bits(CoverPart::ConnectionId)) & needed != needed {
            let cause = format!(
                "a {format} ConnectionId goes up to {greatest}, which needs {} bits on the wire, in `crc_covers` or in `crc_seed`",
                needed.count_ones()
            );
            return flaw(layout.position(Name::ConnectionId), cause);
        }
        let is_chained =
            [CoverPart::PreviousCrc, CoverPart::AnsweredCrc].map(|it| self.folded_bits(it));
        let numbered =
            self.sequence.max() | self.toggle.max() | self.folded_bits(CoverPart::Sequence);
        if numbered & 1 == 0 && is_chained == [0; 2] {
            let cause = "the sequence number is neither on the wire nor in `crc_covers`, and no `toggle` or chained CRC tells one frame from the next";
            return flaw(layout.position(Name::Sequence), cause);
        }
        Ok(sent >= needed)
    }

    /// A field that no receiver could check would make conforming devices fail corruption tests.
    fn check_protection(&self, at: Position) -> Result<(), Flaw> {
        let data = self.data_offset..self.data_offset + 1;
        let placed = |slot: &Slot| slot.around(data.start, 1);
        let of_each = self.crcs.iter().zip(&self.crc_slots);
        let inputs: Vec<CrcInput> = of_each
            .flat_map(|(it, slot)| it.coverage.inputs(self.overhead + 1, &data, &placed(slot)))
            .collect();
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
            ("last", covers_slot(&self.last)),
        ];
        match checks.into_iter().find(|(_, covered)| !covered) {
            Some((name, _)) => {
                flaw(at, format!("the CRC leaves out `{name}`, so its corruption would go unseen"))
            }
            None => Ok(()),
        }
    }
}

/// The larger and the smaller reading of the published data size, whose scan is unclear.
pub fn published_data_limits(format: Format) -> (usize, usize) {
    match format {
        Format::Tsp1 => (16, 6),
        Format::Tsp2 => (1238, 238),
    }
}

/// A profile may choose any limits between the two readings.
fn data_limits(format: Format, spec: &FrameSpec) -> Result<(usize, usize), Flaw> {
    let (larger, smaller) = published_data_limits(format);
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
