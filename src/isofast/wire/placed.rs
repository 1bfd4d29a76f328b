//! A format's fields at their places in the frames of one connection and direction.

use std::ops::{Deref, Range};
use std::sync::{Arc, OnceLock};

use super::coverage::{CrcInput, Unsent, UnsentValues, seed_value, seeded_checksum};
use super::crc::{Crc, CrcParameters};
use super::frame::{Claim, Frame, FrameFault, History};
use super::frame_format::FrameFormat;
use super::settings::Settings;
use super::slot::{Constants, Slot, low_bits};
use super::span::LinearSpan;
use super::spec::CoverPart;
use super::terms::{FrameType, Purpose, Role};
use super::type_codes::Codes;

/// Where each field's bits are. A field that is not sent has none.
#[derive(Debug, Default)]
pub(super) struct Slots {
    pub connection_id: Slot,
    pub kind: Slot,
    pub ok: Slot,
    pub sequence: Slot,
    pub reserved: Slot,
    pub data: Slot,
    /// Of all CRCs, the first in the low bits.
    pub crc: Slot,
}

#[derive(Debug)]
pub struct PlacedCrc {
    pub crc: Arc<Crc>,
    pub slot: Slot,
    pub seed: Vec<CrcInput>,
    pub inputs: Vec<CrcInput>,
}

impl PlacedCrc {
    /// The CRC's parameters with the seed in `init`, where no frame changes the seed.
    pub fn with_fixed_seed(&self, values: &UnsentValues) -> Option<CrcParameters> {
        let varies =
            |input: &CrcInput| matches!(input, CrcInput::Number { number: Unsent::Sequence, .. });
        let parameters = self.crc.parameters();
        let init = parameters.init
            ^ seed_value(&self.crc, &self.seed, values) & low_bits(parameters.width);
        (!self.seed.iter().any(varies)).then_some(CrcParameters { init, ..parameters })
    }
}

/// Where the fields lie in every frame of one format and length.
#[derive(Debug)]
pub struct Positions {
    frame_len: usize,
    pub(super) slots: Slots,
    pub data: Range<usize>,
    pub toggle: Slot,
    pub first_toggle: u32,
    pub last: Slot,
    pub constants: Constants,
    pub codes: Codes,
    pub crcs: Vec<PlacedCrc>,
    /// Bits of the sequence number that only a CRC carries.
    pub unsent_bits: u32,
    /// What each of them does to the CRCs. Few users need it, so the first one builds it.
    unsent_effects: OnceLock<LinearSpan>,
}

impl Positions {
    pub(super) fn new(format: &FrameFormat, data_len: usize) -> Positions {
        let place = |slot: &Slot| slot.around(format.data_offset, data_len);
        let frame_len = format.overhead + data_len;
        let data = format.data_offset..format.data_offset + data_len;
        let crc_slots = format.crc_slots.each_ref().map(place);
        let crcs = format.crcs.iter().enumerate().map(|(at, it)| PlacedCrc {
            crc: it.crc.clone(),
            slot: crc_slots[at].clone(),
            seed: it.seed.inputs(frame_len, &data, &crc_slots[at]),
            inputs: it.coverage.inputs_beside(frame_len, &data, &crc_slots[at], &crc_slots[1 - at]),
        });
        let constants = format.fixed.for_length(data_len, place);
        Positions {
            frame_len,
            slots: Slots {
                connection_id: place(&format.connection_id),
                kind: place(&format.kind),
                ok: place(&format.ok),
                sequence: place(&format.sequence),
                reserved: constants.slot().clone(),
                data: Slot::default(),
                crc: Slot::new([crc_slots[0].bits(), crc_slots[1].bits()].concat()),
            },
            toggle: place(&format.toggle),
            first_toggle: format.first_toggle,
            last: place(&format.last),
            constants,
            codes: format.codes,
            crcs: crcs.collect(),
            unsent_bits: (format.folded_bits(CoverPart::Sequence) & !format.sequence.max()) as u32,
            unsent_effects: OnceLock::new(),
            data,
        }
    }
}

#[derive(Debug)]
pub struct Placed {
    /// Connections share these, so that a full system's codecs stay in the processor's cache.
    positions: Arc<Positions>,
    /// The unsent numbers that no frame changes.
    pub values: UnsentValues,
}

impl Deref for Placed {
    type Target = Positions;

    fn deref(&self) -> &Positions {
        &self.positions
    }
}

impl Placed {
    pub(super) fn new(positions: Arc<Positions>, settings: &Settings, sender: Role) -> Placed {
        let values = UnsentValues {
            sender,
            slave_config_signature: settings.slave_config_signature,
            config_parameter_signature: settings.config_parameter_signature,
            ..UnsentValues::new(settings.id, 0)
        };
        Placed { positions, values }
    }

    pub(super) fn encode(&self, frame: &Frame<'_>, history: &History<'_>, out: &mut [u8]) {
        let out = &mut out[..self.frame_len];
        out.fill(0);
        let length = frame.data.len().min(self.data.len());
        out[self.data.start..][..length].copy_from_slice(&frame.data[..length]);
        self.constants.write(out);
        self.slots.connection_id.set(out, frame.connection_id.into());
        self.slots.kind.set(out, self.codes.code(frame.kind, frame.last).unwrap_or(0));
        self.slots.ok.set(out, frame.ok.into());
        self.last.set(out, frame.last.into());
        self.set_number(out, history);
        self.seal(out, frame.connection_id, history);
    }

    pub(super) fn set_number(&self, bytes: &mut [u8], history: &History<'_>) {
        self.slots.sequence.set(bytes, history.number.into());
        self.toggle.set(bytes, (history.count ^ self.first_toggle).into());
    }

    #[inline]
    pub(super) fn kind(&self, bytes: &[u8]) -> Option<FrameType> {
        self.codes.kind(self.slots.kind.get(bytes), self.values.sender)
    }

    #[inline]
    pub(super) fn claim<'a>(&self, bytes: &'a [u8]) -> Claim<'a> {
        let code = self.slots.kind.get(bytes);
        let kind = self.codes.kind(code, self.values.sender);
        let is_piece = kind.is_some_and(|kind| !kind.is_data());
        Claim {
            kind,
            idle: self.codes.idle == Some(code),
            ok: self.slots.ok.get(bytes) == 1,
            last: is_piece && (self.last.get(bytes) == 1 || self.codes.says_last(code)),
            data: bytes[self.data.start.min(bytes.len())..self.data.end.min(bytes.len())].into(),
            number: self.slots.sequence.get(bytes) as u32,
        }
    }

    /// Whether the bytes have the code that `frame` would.
    #[inline]
    pub(super) fn has_type(&self, bytes: &[u8], frame: &Frame<'_>) -> bool {
        let last = frame.last && frame.kind.purpose() == Purpose::Piece;
        self.codes.code(frame.kind, last) == Some(self.slots.kind.get(bytes))
    }

    /// Checks everything but whether the receiver's state allows the type.
    #[inline]
    pub(super) fn check(
        &self,
        bytes: &[u8],
        connection_id: u16,
        has_type: bool,
        history: &History<'_>,
    ) -> Result<(), FrameFault> {
        let slots = &self.slots;
        if bytes.len() != self.frame_len {
            return Err(FrameFault::Length);
        }
        let expected = u64::from(connection_id) & slots.connection_id.max();
        let actual = slots.connection_id.get(bytes);
        if actual != expected {
            return Err(FrameFault::ConnectionId { expected, actual });
        }
        if !has_type {
            return Err(FrameFault::Type { code: slots.kind.get(bytes) });
        }
        let toggle = history.count ^ self.first_toggle;
        for (slot, number) in [(&slots.sequence, history.number), (&self.toggle, toggle)] {
            let (expected, actual) = (number & slot.max() as u32, slot.get(bytes) as u32);
            if actual != expected {
                return Err(FrameFault::Sequence { expected, actual });
            }
        }
        if !self.constants.hold_in(bytes) {
            return Err(FrameFault::Reserved);
        }
        match self.syndrome(bytes, connection_id, history) {
            Some(0) => Ok(()),
            _ => Err(FrameFault::Crc),
        }
    }

    /// Recomputes the CRCs. The id and the history are unsent inputs, and are not written.
    pub(super) fn seal(&self, bytes: &mut [u8], connection_id: u16, history: &History<'_>) {
        if bytes.len() != self.frame_len {
            return;
        }
        let values = self.values_for(connection_id, history);
        for it in &self.crcs {
            let value = seeded_checksum(&it.crc, &it.seed, &it.inputs, bytes, &values);
            it.slot.set(bytes, value);
        }
    }

    /// The bits in which the CRCs are wrong, the second's rotated past the first's.
    #[inline]
    pub(super) fn syndrome(&self, bytes: &[u8], id: u16, history: &History<'_>) -> Option<u64> {
        let (first, second) = self.crcs.split_first().filter(|_| bytes.len() == self.frame_len)?;
        let values = self.values_for(id, history);
        let error = |it: &PlacedCrc| {
            seeded_checksum(&it.crc, &it.seed, &it.inputs, bytes, &values) ^ it.slot.get(bytes)
        };
        let of_second = second.first().map_or(0, |it| error(it).rotate_left(first.slot.width()));
        Some(error(first) ^ of_second)
    }

    /// A wire number under which the CRCs are right. The history's own is not used.
    pub(super) fn recover_number(
        &self,
        bytes: &[u8],
        id: u16,
        history: &History<'_>,
    ) -> Option<u32> {
        let number = self.slots.sequence.get(bytes) as u32;
        let syndrome = self.syndrome(bytes, id, &History { number, ..*history })?;
        Some(number | self.unsent_effects().solve(syndrome)? as u32)
    }

    pub(super) fn unsent_effects(&self) -> &LinearSpan {
        self.unsent_effects.get_or_init(|| {
            let zeros = vec![0; self.frame_len];
            let under = |number| {
                self.syndrome(&zeros, 0, &History { number, ..History::default() }).unwrap_or(0)
            };
            let mut effects = LinearSpan::default();
            for bit in (0..32).map(|bit| 1 << bit).filter(|bit| bit & self.unsent_bits != 0) {
                effects.add(under(bit) ^ under(0), bit.into());
            }
            effects
        })
    }

    #[inline]
    fn values_for(&self, id: u16, history: &History<'_>) -> UnsentValues {
        let configured = self.values.config_parameter_signature;
        UnsentValues {
            id,
            sequence: history.number,
            config_parameter_signature: history.config_parameter_signature.unwrap_or(configured),
            previous_crc: history.previous.map(|(_, crc)| crc),
            answered_crc: history.answered.map(|(_, crc)| crc),
            opening: history.opening,
            ..self.values
        }
    }
}
