//! What goes into a frame's CRC, and in which order.

use std::ops::Range;

use super::crc::{Crc, CrcParameters};
use super::layout::{Flaw, flaw};
use super::slot::{Slot, low_bits};
use super::spec::{ByteOrder, CoverPart, CoverSpec, CrcSpec};
use crate::engine::yaml::Spanned;

pub(super) fn compile_crc(spec: &Spanned<CrcSpec>, width: u32) -> Result<Crc, Flaw> {
    let CrcSpec { polynomial, init, reflect_in, reflect_out, xor_out } = spec.value;
    if width < 8 {
        return flaw(spec.at, "a CRC needs a field `crc` of 8 to 64 bits");
    }
    for (key, value) in [("polynomial", polynomial), ("init", init), ("xor_out", xor_out)] {
        if value > low_bits(width) {
            return flaw(
                spec.at,
                format!("`{key}` {value:#X} is wider than the CRC's {width} bits"),
            );
        }
    }
    if polynomial & 1 == 0 {
        let cause = format!(
            "the polynomial {polynomial:#X} is even: write it in normal form, not reflected"
        );
        return flaw(spec.at, cause);
    }
    Ok(Crc::new(CrcParameters { width, polynomial, init, reflect_in, reflect_out, xor_out }))
}

/// A number that goes into the CRC whether or not it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsent {
    Sequence,
    ConnectionId,
    Constant(u64),
}

/// One step of computing a CRC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CrcInput {
    Bytes(Range<usize>),
    /// A byte that holds bits of the CRC itself, which count as zero.
    Masked {
        byte: usize,
        mask: u8,
    },
    Number {
        number: Unsent,
        from_bit: u32,
        length: usize,
        order: ByteOrder,
    },
}

/// A checked `crc_covers` list.
#[derive(Clone, Debug)]
pub struct Coverage(pub Vec<CoverSpec>);

impl Coverage {
    pub(super) fn compile(specs: Option<&[Spanned<CoverSpec>]>) -> Result<Coverage, Flaw> {
        let whole_frame = CoverSpec::of(CoverPart::Frame);
        let parts = specs.map_or(Ok(vec![whole_frame]), |specs| specs.iter().map(check).collect());
        parts.map(Coverage)
    }

    /// The bits of `part`'s value that enter the CRC as a number.
    pub fn folded_bits(&self, part: CoverPart) -> u64 {
        let specs = self.0.iter().filter(|spec| spec.part == part);
        specs.fold(0, |bits, spec| bits | low_bits(spec.bits.unwrap_or(0)) << spec.from_bit)
    }

    pub fn inputs(&self, frame_len: usize, data: &Range<usize>, crc: &Slot) -> Vec<CrcInput> {
        let mut own_bits = vec![0; frame_len];
        crc.set(&mut own_bits, u64::MAX);
        let mut inputs = Vec::new();
        for spec in &self.0 {
            let bytes = match spec.part {
                CoverPart::Frame => 0..frame_len,
                CoverPart::BeforeData => 0..data.start,
                CoverPart::Data => data.clone(),
                CoverPart::AfterData => data.end..frame_len,
                CoverPart::Sequence | CoverPart::ConnectionId | CoverPart::Constant => {
                    inputs.push(number_input(spec));
                    continue;
                }
            };
            for byte in bytes {
                match (own_bits[byte], inputs.last_mut()) {
                    (0, Some(CrcInput::Bytes(run))) if run.end == byte => run.end += 1,
                    (0, _) => inputs.push(CrcInput::Bytes(byte..byte + 1)),
                    (0xFF, _) if !spec.zeroed_crc => {}
                    (own, _) => inputs.push(CrcInput::Masked { byte, mask: !own }),
                }
            }
        }
        inputs
    }
}

fn number_input(spec: &CoverSpec) -> CrcInput {
    let number = match spec.part {
        CoverPart::Sequence => Unsent::Sequence,
        CoverPart::ConnectionId => Unsent::ConnectionId,
        _ => Unsent::Constant(spec.value.unwrap_or(0)),
    };
    let length = spec.bits.unwrap_or(0) as usize / 8;
    CrcInput::Number { number, from_bit: spec.from_bit, length, order: spec.byte_order }
}

fn check(spanned: &Spanned<CoverSpec>) -> Result<CoverSpec, Flaw> {
    let (spec, at) = (spanned.value, spanned.at);
    let part = spec.part;
    if spec.value.is_some() != (part == CoverPart::Constant) {
        return flaw(at, "a `constant` needs a `value`, and no other part takes one");
    }
    if !matches!(part, CoverPart::Sequence | CoverPart::ConnectionId | CoverPart::Constant) {
        if spec.bits.is_some() || spec.from_bit != 0 || spec.byte_order == ByteOrder::Little {
            return flaw(at, format!("`{part}` takes no `bits`, `from_bit` or `byte_order`"));
        }
        return Ok(spec);
    }
    match spec.bits {
        _ if spec.zeroed_crc => flaw(at, format!("`zeroed_crc` has no meaning for `{part}`")),
        _ if spec.from_bit > 31 => flaw(at, "`from_bit` is at most 31"),
        Some(bits @ 8..=64) if bits.is_multiple_of(8) => match spec.value {
            Some(value) if value > low_bits(bits) => {
                flaw(at, format!("{value:#X} does not fit into {bits} bits"))
            }
            _ => Ok(spec),
        },
        _ => flaw(at, format!("`{part}` needs `bits`: a multiple of 8, up to 64")),
    }
}

/// `bytes` is a frame of the length that `inputs` were made for.
#[inline]
pub fn checksum(crc: &Crc, inputs: &[CrcInput], bytes: &[u8], id: u16, sequence: u32) -> u64 {
    let mut register = crc.start();
    for input in inputs {
        register = match *input {
            CrcInput::Bytes(ref run) => crc.update(register, &bytes[run.start..run.end]),
            CrcInput::Masked { byte, mask } => crc.update(register, &[bytes[byte] & mask]),
            CrcInput::Number { number, from_bit, length, order } => {
                let value = match number {
                    Unsent::Sequence => u64::from(sequence),
                    Unsent::ConnectionId => u64::from(id),
                    Unsent::Constant(value) => value,
                } >> from_bit;
                match order {
                    ByteOrder::Big => crc.update(register, &value.to_be_bytes()[8 - length..]),
                    ByteOrder::Little => crc.update(register, &value.to_le_bytes()[..length]),
                }
            }
        };
    }
    crc.finish(register)
}
