//! Encoding and checking the ISOfast frames of one format and data length.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::coverage::{CrcInput, checksum};
use super::crc::{Crc, CrcParameters};
use super::frame_format::FrameFormat;
use super::slot::{Constants, FixedByte, Slot};
use super::span::LinearSpan;
use super::spec::CoverPart;
use super::{Field, FrameType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub connection_id: u16,
    pub kind: FrameType,
    pub ok: bool,
    pub sequence: u32,
    /// Encoding pads it with zeros, or cuts it, to the configured length.
    pub data: &'a [u8],
}

/// The first thing wrong with a frame. Numbers are cut to the bits on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameFault {
    #[error("wrong length")]
    Length,
    #[error("ConnectionId {actual} instead of {expected}")]
    ConnectionId { expected: u64, actual: u64 },
    #[error("undefined type {code:#X}")]
    Type { code: u64 },
    #[error("sequence number {actual} instead of {expected}")]
    Sequence { expected: u32, actual: u32 },
    #[error("wrong constant bits")]
    Reserved,
    /// Also what a wrong value of an unsent number looks like.
    #[error("wrong CRC")]
    Crc,
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct FrameCodec(Arc<Placed>);

#[derive(Debug)]
struct Placed {
    frame_len: usize,
    data: Range<usize>,
    connection_id: Slot,
    kind: Slot,
    ok: Slot,
    sequence: Slot,
    crc_slot: Slot,
    no_slot: Slot,
    constants: Constants,
    codes: [Option<u64>; 9],
    crc: Option<Arc<Crc>>,
    inputs: Vec<CrcInput>,
    /// Bits of the sequence number that only the CRC carries.
    unsent_bits: u32,
    /// What each of them does to the CRC. Few users need it, so the first one builds it.
    unsent_effects: OnceLock<LinearSpan>,
}

impl FrameCodec {
    pub(super) fn new(format: &FrameFormat, data_len: usize) -> FrameCodec {
        let place = |slot: &Slot| slot.around(format.data_offset, data_len);
        let frame_len = format.overhead + data_len;
        let data = format.data_offset..format.data_offset + data_len;
        let crc_slot = place(&format.crc_slot);
        let folded = format.coverage.folded_bits(CoverPart::Sequence);
        FrameCodec(Arc::new(Placed {
            frame_len,
            connection_id: place(&format.connection_id),
            kind: place(&format.kind),
            ok: place(&format.ok),
            sequence: place(&format.sequence),
            no_slot: Slot::default(),
            constants: format.fixed.for_length(data_len, place),
            codes: format.codes,
            crc: format.crc.clone(),
            inputs: format.coverage.inputs(frame_len, &data, &crc_slot),
            unsent_bits: (folded & !format.sequence.max()) as u32,
            unsent_effects: OnceLock::new(),
            data,
            crc_slot,
        }))
    }

    pub fn frame_len(&self) -> usize {
        self.0.frame_len
    }

    pub fn data_len(&self) -> usize {
        self.0.data.len()
    }

    pub fn data_range(&self) -> Range<usize> {
        self.0.data.clone()
    }

    /// How many of the sequence number's low bits are on the wire.
    pub fn sequence_bits(&self) -> u32 {
        self.0.sequence.width()
    }

    /// The bits of the sequence number that a receiver can check, sent or not.
    pub fn sequence_mask(&self) -> u32 {
        self.0.sequence.max() as u32 | self.0.unsent_bits
    }

    /// `out` is `frame_len` bytes long.
    pub fn encode(&self, frame: &Frame<'_>, out: &mut [u8]) {
        let placed = &*self.0;
        let out = &mut out[..placed.frame_len];
        out.fill(0);
        let length = frame.data.len().min(self.data_len());
        out[placed.data.start..][..length].copy_from_slice(&frame.data[..length]);
        placed.constants.write(out);
        placed.connection_id.set(out, frame.connection_id.into());
        placed.kind.set(out, self.type_code(frame.kind));
        placed.ok.set(out, frame.ok.into());
        placed.sequence.set(out, frame.sequence.into());
        self.seal(out, frame.connection_id, frame.sequence);
    }

    /// IDLE is all zeros. No valid frame is: a profile that would allow one is refused.
    pub fn is_idle(&self, bytes: &[u8]) -> bool {
        bytes.len() == self.0.frame_len && bytes.iter().all(|byte| *byte == 0)
    }

    /// Checks everything but whether the receiver's state allows the type.
    pub fn verify<'a>(
        &self,
        bytes: &'a [u8],
        connection_id: u16,
        sequence: u32,
    ) -> Result<Frame<'a>, FrameFault> {
        let placed = &*self.0;
        if bytes.len() != placed.frame_len {
            return Err(FrameFault::Length);
        }
        let expected = u64::from(connection_id) & placed.connection_id.max();
        let actual = placed.connection_id.get(bytes);
        if actual != expected {
            return Err(FrameFault::ConnectionId { expected, actual });
        }
        let Some(kind) = self.kind(bytes) else {
            return Err(FrameFault::Type { code: placed.kind.get(bytes) });
        };
        let expected = sequence & placed.sequence.max() as u32;
        let actual = placed.sequence.get(bytes) as u32;
        if actual != expected {
            return Err(FrameFault::Sequence { expected, actual });
        }
        if !placed.constants.hold_in(bytes) {
            return Err(FrameFault::Reserved);
        }
        if self.syndrome(bytes, connection_id, sequence) != Some(0) {
            return Err(FrameFault::Crc);
        }
        let ok = placed.ok.get(bytes) == 1;
        Ok(Frame { connection_id, kind, ok, sequence, data: self.data(bytes) })
    }

    /// The type that the bytes claim, unchecked.
    pub fn kind(&self, bytes: &[u8]) -> Option<FrameType> {
        let code = Some(self.0.kind.get(bytes));
        let index = self.0.codes.iter().position(|known| *known == code)?;
        Some(FrameType::ALL[index])
    }

    /// As much of the data as is there, unchecked.
    pub fn data<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.0.data.start.min(bytes.len())..self.0.data.end.min(bytes.len())]
    }

    /// Empty for the data, and for a field that is not on the wire.
    pub fn slot(&self, field: Field) -> &Slot {
        match field {
            Field::ConnectionId => &self.0.connection_id,
            Field::Type => &self.0.kind,
            Field::Ok => &self.0.ok,
            Field::Sequence => &self.0.sequence,
            Field::Reserved => self.0.constants.slot(),
            Field::Data => &self.0.no_slot,
            Field::Crc => &self.0.crc_slot,
        }
    }

    pub fn get(&self, bytes: &[u8], field: Field) -> u64 {
        self.slot(field).get(bytes)
    }

    /// Leaves the CRC as it is.
    pub fn set(&self, bytes: &mut [u8], field: Field, value: u64) {
        self.slot(field).set(bytes, value);
    }

    /// A field's wire bits, least significant first. The data's come in wire order.
    pub fn bits(&self, field: Field) -> Vec<usize> {
        match field {
            Field::Data => (self.0.data.start * 8..self.0.data.end * 8).collect(),
            _ => self.slot(field).bits().to_vec(),
        }
    }

    pub fn type_code(&self, kind: FrameType) -> u64 {
        self.0.codes[kind as usize].unwrap_or(0)
    }

    pub fn constants(&self) -> &[FixedByte] {
        self.0.constants.bytes()
    }

    /// How the CRC is computed. Only a draft has none.
    pub fn crc(&self) -> Option<(CrcParameters, &[CrcInput])> {
        Some((self.0.crc.as_ref()?.parameters(), &self.0.inputs))
    }

    /// Recomputes the CRC. The arguments serve as its unsent inputs, and are not written.
    pub fn seal(&self, bytes: &mut [u8], connection_id: u16, sequence: u32) {
        if let Some(value) = self.checksum(bytes, connection_id, sequence) {
            self.0.crc_slot.set(bytes, value);
        }
    }

    /// A number under which the CRC is right. See `recovery_is_exact`.
    pub fn recover_sequence(&self, bytes: &[u8], connection_id: u16) -> Option<u32> {
        let sent = self.0.sequence.get(bytes) as u32;
        let syndrome = self.syndrome(bytes, connection_id, sent)?;
        Some(sent | self.unsent_effects().solve(syndrome)? as u32)
    }

    /// False where the CRC is too narrow to tell all numbers apart. A recovered number then fits
    /// its own frame, but one more need not fit the next.
    pub fn recovery_is_exact(&self) -> bool {
        self.unsent_effects().rank() == self.0.unsent_bits.count_ones()
    }

    /// False where any bytes have some sequence number under which their CRC is right.
    pub fn crc_proves_frame(&self) -> bool {
        self.unsent_effects().rank() < self.0.crc_slot.width()
    }

    fn unsent_effects(&self) -> &LinearSpan {
        self.0.unsent_effects.get_or_init(|| {
            let zeros = vec![0; self.0.frame_len];
            let crc_under = |sequence| self.checksum(&zeros, 0, sequence).unwrap_or(0);
            let mut effects = LinearSpan::default();
            for bit in (0..32).map(|bit| 1 << bit).filter(|bit| bit & self.0.unsent_bits != 0) {
                effects.add(crc_under(bit) ^ crc_under(0), bit.into());
            }
            effects
        })
    }

    fn checksum(&self, bytes: &[u8], connection_id: u16, sequence: u32) -> Option<u64> {
        let crc = self.0.crc.as_ref().filter(|_| bytes.len() == self.0.frame_len)?;
        Some(checksum(crc, &self.0.inputs, bytes, connection_id, sequence))
    }

    /// Zero if the CRC is right.
    pub fn syndrome(&self, bytes: &[u8], connection_id: u16, sequence: u32) -> Option<u64> {
        Some(self.checksum(bytes, connection_id, sequence)? ^ self.0.crc_slot.get(bytes))
    }
}
