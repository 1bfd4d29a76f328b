//! What goes into a frame's CRC, and in which order.

use std::ops::Range;

use super::crc::{Crc, CrcParameters, reflect};
use super::layout::{Flaw, flaw};
use super::slot::{Slot, low_bits};
use super::spec::{ByteOrder, CoverList, CoverPart, CoverSpec, CrcSpec, WhileOpening};
use super::terms::Role;
use crate::engine::yaml::Spanned;

pub(super) fn compile_crc(spec: &Spanned<CrcSpec>, width: u32) -> Result<Crc, Flaw> {
    let CrcSpec { polynomial, init, reflect_in, reflect_out, xor_out } = spec.value;
    if width < 8 {
        return flaw(spec.at, "a CRC needs its field, `crc` or `crc2`, of 8 to 64 bits");
    }
    let parameters = CrcParameters { width, polynomial, init, reflect_in, reflect_out, xor_out };
    parameters.check().or_else(|cause| flaw(spec.at, cause))?;
    Ok(Crc::new(parameters))
}

/// A number that goes into the CRC whether or not it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsent {
    Sequence,
    ConnectionId,
    Constant(u64),
    SlaveConfigSignature,
    ConfigParameterSignature,
    /// By sender.
    Direction([u64; 2]),
    /// With what stands for it while there is no such frame.
    PreviousCrc(u64),
    AnsweredCrc(u64),
}

/// The values of the unsent numbers for one frame.
#[derive(Clone, Copy, Debug)]
pub struct UnsentValues {
    pub id: u16,
    /// As it is on the wire.
    pub sequence: u32,
    pub sender: Role,
    pub slave_config_signature: u32,
    pub config_parameter_signature: u32,
    pub previous_crc: Option<u64>,
    pub answered_crc: Option<u64>,
    /// The response is not yet whole.
    pub opening: bool,
}

impl UnsentValues {
    /// For a master's data frame that has no signatures and no history.
    pub fn new(id: u16, sequence: u32) -> UnsentValues {
        UnsentValues {
            id,
            sequence,
            sender: Role::Master,
            slave_config_signature: 0,
            config_parameter_signature: 0,
            previous_crc: None,
            answered_crc: None,
            opening: false,
        }
    }

    #[inline]
    pub fn value(&self, number: Unsent) -> u64 {
        match number {
            Unsent::Sequence => self.sequence.into(),
            Unsent::ConnectionId => self.id.into(),
            Unsent::Constant(value) => value,
            Unsent::SlaveConfigSignature => self.slave_config_signature.into(),
            Unsent::ConfigParameterSignature => self.config_parameter_signature.into(),
            Unsent::Direction(values) => values[self.sender as usize],
            Unsent::PreviousCrc(first) => self.previous_crc.unwrap_or(first),
            Unsent::AnsweredCrc(first) => self.answered_crc.unwrap_or(first),
        }
    }
}

/// One step of computing a CRC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CrcInput {
    Bytes(Range<usize>),
    /// A byte that is ANDed with `mask`, which clears a CRC's bits, and then XORed with `flip`.
    Masked {
        byte: usize,
        mask: u8,
        flip: u8,
    },
    Number {
        number: Unsent,
        from_bit: u32,
        length: usize,
        order: ByteOrder,
        while_opening: Option<WhileOpening>,
        /// Only in a seed.
        reflected: bool,
    },
}

/// A checked `crc_covers` or `crc_seed` list.
#[derive(Clone, Debug)]
pub struct Coverage(pub Vec<CoverSpec>);

impl Coverage {
    pub(super) fn compile(specs: Option<&CoverList>) -> Result<Coverage, Flaw> {
        let whole_frame = CoverSpec::of(CoverPart::Frame);
        if let Some(part) = specs.iter().flat_map(|list| list.iter()).find(|it| it.reflected) {
            return flaw(part.at, "`reflected` has a meaning only in a seed");
        }
        let parts = specs.map_or(Ok(vec![whole_frame]), |specs| specs.iter().map(check).collect());
        parts.map(Coverage)
    }

    /// A seed holds numbers only. Each takes the CRC's width unless it has `bits`.
    pub(super) fn compile_seed(specs: Option<&CoverList>, width: u32) -> Result<Coverage, Flaw> {
        let parts = specs.iter().flat_map(|list| list.iter()).map(|spec| {
            if unsent(spec).is_none() {
                return flaw(
                    spec.at,
                    format!("a seed is made of numbers, and `{}` is not one", spec.part),
                );
            }
            let bits = spec.bits.or(Some(width.next_multiple_of(8)));
            check(&Spanned { value: CoverSpec { bits, ..spec.value }, at: spec.at })
        });
        parts.collect::<Result<_, _>>().map(Coverage)
    }

    /// The bits of `part`'s value that enter the CRC as a number.
    pub fn folded_bits(&self, part: CoverPart) -> u64 {
        let specs = self.0.iter().filter(|spec| spec.part == part);
        specs.fold(0, |bits, spec| bits | low_bits(spec.bits.unwrap_or(0)) << spec.from_bit)
    }

    /// Whether the CRC depends on what the connection did before the frame.
    pub(super) fn needs_history(&self) -> bool {
        use CoverPart::{AnsweredCrc, ConfigParameterSignature, PreviousCrc};
        self.0.iter().any(|spec| {
            spec.while_opening.is_some()
                || matches!(spec.part, PreviousCrc | AnsweredCrc | ConfigParameterSignature)
        })
    }

    pub fn inputs(&self, frame_len: usize, data: &Range<usize>, crc: &Slot) -> Vec<CrcInput> {
        self.inputs_beside(frame_len, data, crc, &Slot::default())
    }

    /// `other` is the frame's other CRC, which counts only where a part says `with_crc`.
    pub fn inputs_beside(
        &self,
        frame_len: usize,
        data: &Range<usize>,
        crc: &Slot,
        other: &Slot,
    ) -> Vec<CrcInput> {
        let mut inputs = Vec::new();
        for spec in &self.0 {
            let bytes = match (spec.part, unsent(spec)) {
                (_, Some(number)) => {
                    inputs.push(CrcInput::Number {
                        number,
                        from_bit: spec.from_bit,
                        length: spec.bits.unwrap_or(0) as usize / 8,
                        order: spec.byte_order,
                        while_opening: spec.while_opening,
                        reflected: spec.reflected,
                    });
                    continue;
                }
                (CoverPart::BeforeData, _) => 0..data.start,
                (CoverPart::Data, _) => data.clone(),
                (CoverPart::AfterData, _) => data.end..frame_len,
                _ => 0..frame_len,
            };
            let mut crc_bits = vec![0; frame_len];
            crc.set(&mut crc_bits, u64::MAX);
            other.set(&mut crc_bits, if spec.with_crc { 0 } else { u64::MAX });
            let flip = if spec.inverted { 0xFF } else { 0 };
            for byte in bytes {
                match (crc_bits[byte], flip, inputs.last_mut()) {
                    (0, 0, Some(CrcInput::Bytes(run))) if run.end == byte => run.end += 1,
                    (0, 0, _) => inputs.push(CrcInput::Bytes(byte..byte + 1)),
                    (0xFF, ..) if !spec.zeroed_crc => {}
                    (own, ..) => inputs.push(CrcInput::Masked { byte, mask: !own, flip }),
                }
            }
        }
        inputs
    }
}

/// `None` for a part that is bytes of the frame.
fn unsent(spec: &CoverSpec) -> Option<Unsent> {
    let value = spec.value.unwrap_or(0);
    Some(match spec.part {
        CoverPart::Frame | CoverPart::BeforeData | CoverPart::Data | CoverPart::AfterData => {
            return None;
        }
        CoverPart::Sequence => Unsent::Sequence,
        CoverPart::ConnectionId => Unsent::ConnectionId,
        CoverPart::Constant => Unsent::Constant(value),
        CoverPart::SlaveConfigSignature => Unsent::SlaveConfigSignature,
        CoverPart::ConfigParameterSignature => Unsent::ConfigParameterSignature,
        CoverPart::Direction => {
            Unsent::Direction([spec.master.unwrap_or(0), spec.slave.unwrap_or(1)])
        }
        CoverPart::PreviousCrc => Unsent::PreviousCrc(value),
        CoverPart::AnsweredCrc => Unsent::AnsweredCrc(value),
    })
}

fn check(spanned: &Spanned<CoverSpec>) -> Result<CoverSpec, Flaw> {
    let (spec, at) = (spanned.value, spanned.at);
    let (part, is_number) = (spec.part, unsent(&spec).is_some());
    let takes_value =
        matches!(part, CoverPart::Constant | CoverPart::PreviousCrc | CoverPart::AnsweredCrc);
    let misplaced = [
        ("value", spec.value.is_some() && !takes_value),
        ("master", spec.master.is_some() && part != CoverPart::Direction),
        ("slave", spec.slave.is_some() && part != CoverPart::Direction),
        ("bits", spec.bits.is_some() && !is_number),
        ("from_bit", spec.from_bit != 0 && !is_number),
        ("byte_order", spec.byte_order == ByteOrder::Little && !is_number),
        ("while_opening", spec.while_opening.is_some() && !is_number),
        ("zeroed_crc", spec.zeroed_crc && is_number),
        ("with_crc", spec.with_crc && is_number),
        ("inverted", spec.inverted && is_number),
    ];
    if let Some((key, _)) = misplaced.into_iter().find(|(_, wrong)| *wrong) {
        return flaw(at, format!("`{key}` has no meaning for `{part}`"));
    }
    let widest = spec.value.max(spec.master).max(spec.slave);
    match (spec.bits, widest) {
        _ if !is_number => Ok(spec),
        (_, None) if part == CoverPart::Constant => flaw(at, "a `constant` needs a `value`"),
        _ if spec.from_bit > 31 => flaw(at, "`from_bit` is at most 31"),
        (Some(bits @ 8..=64), Some(value)) if value > low_bits(bits) => {
            flaw(at, format!("{value:#X} does not fit into {bits} bits"))
        }
        (Some(bits @ 8..=64), _) if bits.is_multiple_of(8) => Ok(spec),
        _ => flaw(at, format!("`{part}` needs `bits`: a multiple of 8, up to 64")),
    }
}

#[inline]
pub fn seeded_checksum(
    crc: &Crc,
    seed: &[CrcInput],
    inputs: &[CrcInput],
    bytes: &[u8],
    values: &UnsentValues,
) -> u64 {
    let mut register = crc.start(seed_value(crc, seed, values));
    for input in inputs {
        register = match *input {
            CrcInput::Bytes(ref run) => crc.update(register, &bytes[run.start..run.end]),
            CrcInput::Masked { byte, mask, flip } => {
                crc.update(register, &[bytes[byte] & mask ^ flip])
            }
            CrcInput::Number { .. } => number_bytes(input, values)
                .map_or(register, |(number, length)| {
                    crc.update(register, &number.to_be_bytes()[8 - length..])
                }),
        };
    }
    crc.finish(register)
}

/// What a seed XORs into `init`.
#[inline]
pub(super) fn seed_value(crc: &Crc, seed: &[CrcInput], values: &UnsentValues) -> u64 {
    let parts = seed.iter().map(|input| match (input, number_bytes(input, values)) {
        (_, None) => 0,
        (CrcInput::Number { reflected: true, .. }, Some((it, _))) => {
            reflect(it, crc.parameters().width)
        }
        (_, Some((number, _))) => number,
    });
    parts.fold(0, |all, number| all ^ number)
}

/// A number's bytes as one big-endian value, and how many they are. `None` if it is left out.
#[inline]
fn number_bytes(input: &CrcInput, values: &UnsentValues) -> Option<(u64, usize)> {
    let CrcInput::Number { number, from_bit, length, order, while_opening, .. } = *input else {
        return None;
    };
    let value = match while_opening.filter(|_| values.opening) {
        Some(WhileOpening::LeftOut) => return None,
        Some(WhileOpening::Zero) => 0,
        None => values.value(number) >> from_bit,
    };
    let unused = 64 - 8 * length;
    let value = match order {
        ByteOrder::Big => value << unused >> unused,
        ByteOrder::Little => value.swap_bytes() >> unused,
    };
    Some((value, length))
}
