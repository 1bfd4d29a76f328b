//! A frame that the conforming machine found bad, and the lax checks that would let it pass.

use crate::engine::time::Time;
use crate::isofast::protocol::{Host, Machine, MasterState, Phase, SlaveState, Sorted, State};
use crate::isofast::wire::{Field, Frame, FrameCodec, FrameType, Role, Session};

pub struct BadFrame<'a> {
    machine: &'a Machine,
    session: &'a Session,
    sender: Role,
    codec: &'a FrameCodec,
    bytes: &'a [u8],
    id: u16,
    /// The type as which the frame would be taken, and the number that this needs.
    taken_as: Option<(FrameType, u32)>,
}

/// The valid frame that a lax receiver takes a bad one for.
pub struct Repaired {
    bytes: Vec<u8>,
    sequence: u32,
}

impl<'a> BadFrame<'a> {
    pub fn new(machine: &'a Machine, bytes: &'a [u8]) -> BadFrame<'a> {
        let (codec, id) = (&machine.channel().incoming, machine.channel().id);
        // A receiver that ignores the type carries on with what it was waiting for.
        let carrying_on = FrameType::ALL.into_iter().filter(|kind| !kind.starts_opening());
        let mut candidates = codec.kind(bytes).into_iter().chain(carrying_on);
        let taken_as = candidates.find_map(|kind| Some((kind, machine.expects(kind)?)));
        let (session, sender) = (&machine.channel().session, machine.channel().role.other());
        BadFrame { machine, session, sender, codec, bytes, id, taken_as }
    }

    pub fn state(&self) -> State {
        self.machine.state()
    }

    pub fn is_in(&self, phase: Phase) -> bool {
        self.state().phase() == phase
    }

    pub fn kind(&self) -> Option<FrameType> {
        self.codec.kind(self.bytes)
    }

    pub fn field(&self, field: Field) -> u64 {
        self.codec.get(self.bytes, field)
    }

    pub fn data(&self) -> Vec<u8> {
        self.codec.data(self.bytes).into_owned()
    }

    pub fn is_first_data(&self) -> bool {
        [MasterState::SafeData.into(), SlaveState::Accepted.into()].contains(&self.state())
            && self.kind().is_some_and(FrameType::is_data)
    }

    pub fn expected(&self) -> u32 {
        self.taken_as.map_or(0, |(_, sequence)| sequence)
    }

    /// The bits in which the CRC is wrong, if nothing else is.
    pub fn crc_error(&self) -> Option<u64> {
        let sealed = self.sealed(self.id, |_| {});
        let error = self.codec.get(&sealed, Field::Crc) ^ self.codec.get(self.bytes, Field::Crc);
        self.is_valid(&sealed, self.expected()).then_some(error)
    }

    /// Whether another value of one data byte would make it valid.
    pub fn is_damaged_in_data_byte(&self, pick: fn(usize) -> usize) -> bool {
        let range = self.codec.data_range();
        let at = range.start + pick(range.len());
        let mut mended = self.bytes.to_vec();
        (0..=u8::MAX).any(|value| {
            mended[at] = value;
            self.is_valid(&mended, self.expected())
        })
    }

    pub fn is_damaged_in_ok_bit(&self) -> bool {
        let mut mended = self.bytes.to_vec();
        self.codec.set(&mut mended, Field::Ok, self.codec.get(self.bytes, Field::Ok) ^ 1);
        self.is_valid(&mended, self.expected())
    }

    /// The bits in which the ConnectionId is wrong, if nothing else is.
    pub fn id_error(&self) -> Option<u16> {
        let theirs = self.codec.get(self.bytes, Field::ConnectionId) as u16;
        let ours = self.sealed(self.id, |b| self.codec.set(b, Field::ConnectionId, self.id.into()));
        let intact = self.sealed(theirs, |_| {}) == self.bytes || self.is_intact();
        (intact && self.is_valid(&ours, self.expected())).then_some(theirs ^ self.id)
    }

    /// Its number, if nothing else is wrong. Where the number is not sent, damage looks the same.
    pub fn number(&self) -> Option<u32> {
        if !self.session.needs_history() {
            let number = self.codec.recover_sequence(self.bytes, self.id)?;
            return self.is_valid(self.bytes, number).then_some(number);
        }
        let offsets = (0..32).flat_map(|bit| [1 << bit, u32::MAX << bit]).chain([0]);
        let mut numbers = offsets.map(|offset: u32| self.expected().wrapping_add(offset));
        numbers.find(|number| self.is_valid(self.bytes, *number))
    }

    /// How far its number is ahead, if nothing else is wrong.
    pub fn ahead(&self) -> Option<i32> {
        Some(self.number()?.wrapping_sub(self.expected()) as i32)
    }

    pub fn has_only_wrong_type(&self) -> bool {
        let Some((kind, _)) = self.taken_as else { return false };
        self.is_intact() && self.is_valid_with(Field::Type, self.codec.type_code(kind))
    }

    pub fn has_only_wrong_reserved_bits(&self) -> bool {
        let right = self.codec.get(&self.valid_twin(self.expected()), Field::Reserved);
        self.is_intact() && self.is_valid_with(Field::Reserved, right)
    }

    /// Whether it is the receiver's own current frame, as far as the lengths let it come back.
    pub fn is_own_frame(&self) -> bool {
        let channel = self.machine.channel();
        let own = channel.outgoing.kind(&channel.frame);
        own.is_some()
            && own == self.kind()
            && self.codec.get(self.bytes, Field::ConnectionId)
                == channel.outgoing.get(&channel.frame, Field::ConnectionId)
    }

    pub fn repair_if(&self, lax: impl FnOnce(&BadFrame<'_>) -> bool) -> Option<Repaired> {
        self.taken_as.filter(|_| lax(self))?;
        // Only a receiver that went by the frame's number carries on from that number.
        let by_number = self.ahead().is_some_and(|ahead| ahead.unsigned_abs() <= 1 << 16)
            || self.codec.crc_proves_frame();
        let counts_on = by_number && !self.kind().is_some_and(FrameType::starts_opening);
        let sequence = self.number().filter(|_| counts_on).unwrap_or(self.expected());
        Some(Repaired { bytes: self.valid_twin(sequence), sequence })
    }

    fn valid_twin(&self, sequence: u32) -> Vec<u8> {
        let kind = self.taken_as.map_or(FrameType::OPENING, |(kind, _)| kind);
        let (ok, last, data) = (
            self.codec.ok(self.bytes),
            self.codec.is_last(self.bytes),
            self.codec.data(self.bytes),
        );
        let mut bytes = vec![0; self.bytes.len()];
        let frame = Frame { connection_id: self.id, kind, ok, last, sequence, data };
        self.session.encode(self.sender, &frame, &mut bytes);
        bytes
    }

    fn sealed(&self, id: u16, change: impl FnOnce(&mut [u8])) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        change(&mut bytes);
        // Bytes that cannot be sealed stay invalid.
        self.session.seal(self.sender, &mut bytes, id, self.expected()).ok();
        bytes
    }

    fn is_intact(&self) -> bool {
        self.sealed(self.id, |_| {}) == self.bytes
    }

    fn is_valid_with(&self, field: Field, value: u64) -> bool {
        self.is_valid(&self.sealed(self.id, |b| self.codec.set(b, field, value)), self.expected())
    }

    fn is_valid(&self, bytes: &[u8], sequence: u32) -> bool {
        let expects =
            |kind| self.taken_as.filter(|(taken_as, _)| *taken_as == kind).map(|_| sequence);
        self.session.verify(self.sender, bytes, expects).is_some()
    }
}

impl Repaired {
    /// Leaves the machine as if it had found `original` valid.
    pub fn force(
        &self,
        now: Time,
        machine: &mut Machine,
        host: &mut impl Host,
        original: &[u8],
    ) -> Sorted {
        let channel = machine.channel_mut();
        channel.bad_receive_count = channel.bad_receive_count.wrapping_sub(1);
        channel.expected = self.sequence;
        channel.last_accepted.fill(0);
        let sorted = machine.receive(now, &self.bytes, host);
        let channel = machine.channel_mut();
        if channel.last_accepted == self.bytes {
            channel.last_accepted.copy_from_slice(original);
        }
        sorted
    }
}
