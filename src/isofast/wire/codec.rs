//! The ISOfast frames of one connection and direction, whether keys or a script describe them.
//!
//! A codec looks at one frame at a time. Where a profile lets a frame depend on earlier ones, only
//! a `Session` can encode or verify it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::frame::{Claim, Frame, FrameFault, History};
use super::frame_format::FrameFormat;
use super::placed::{Placed, Slots};
use super::script::ScriptedFrames;
use super::slot::{FixedByte, Slot};
use super::spec::IdleSpec;
use super::terms::{Field, FrameType, Purpose};

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct FrameCodec(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    source: Source,
    data_len: usize,
    idle: Vec<u8>,
    idle_rule: IdleRule,
    needs_history: bool,
}

#[derive(Debug)]
enum Source {
    Keys(Placed),
    Script(Box<ScriptedFrames>),
}

/// What a profile says about the idle frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct IdleRule {
    pub spec: IdleSpec,
    /// The device's idle frame is not known, so whatever has no type of this connection is one.
    pub anything: bool,
}

impl FrameCodec {
    pub(super) fn from_keys(
        format: &FrameFormat,
        placed: Placed,
        idle_rule: IdleRule,
    ) -> FrameCodec {
        let (id, data_len) = (placed.values.id, placed.data.len());
        let mut idle = vec![idle_rule.spec.fill; format.overhead + data_len];
        if let Some(code) = format.codes.idle {
            let data = vec![idle_rule.spec.fill; data_len];
            let history = History { count: 0, ..History::none(idle_rule.spec.sequence, None) };
            placed.encode(&Frame::new(id, FrameType::OPENING, 0, &data), &history, &mut idle);
            placed.slots.kind.set(&mut idle, code);
            placed.seal(&mut idle, id, &history);
        }
        let needs_history = format.needs_history() || !format.codes.are_distinct();
        let source = Source::Keys(placed);
        FrameCodec(Arc::new(Inner { source, data_len, idle, idle_rule, needs_history }))
    }

    pub(super) fn from_script(frames: ScriptedFrames, idle_rule: IdleRule) -> FrameCodec {
        let idle = frames.idle.clone().unwrap_or(vec![idle_rule.spec.fill; frames.frame_len]);
        let data_len = frames.data_len;
        let source = Source::Script(Box::new(frames));
        FrameCodec(Arc::new(Inner { source, data_len, idle, idle_rule, needs_history: true }))
    }

    /// The layout, unless a script makes the frames.
    #[inline]
    pub fn layout(&self) -> Option<&Placed> {
        match &self.0.source {
            Source::Keys(placed) => Some(placed),
            Source::Script(_) => None,
        }
    }

    #[inline]
    fn slots(&self) -> &Slots {
        match &self.0.source {
            Source::Keys(placed) => &placed.slots,
            Source::Script(frames) => &frames.slots,
        }
    }

    pub fn frame_len(&self) -> usize {
        self.0.idle.len()
    }

    pub fn data_len(&self) -> usize {
        self.0.data_len
    }

    /// How many bytes of an indication or a response fit into one frame.
    pub fn piece_len(&self) -> usize {
        match &self.0.source {
            Source::Keys(_) => self.0.data_len,
            Source::Script(frames) => frames.piece_len,
        }
    }

    /// From the first byte of process data to the last. A script may put other bytes between them.
    pub fn data_range(&self) -> Range<usize> {
        match &self.0.source {
            Source::Keys(placed) => placed.data.clone(),
            Source::Script(frames) => {
                let data = &frames.slots.data;
                data.bits().iter().min().map_or(0, |bit| bit / 8)..data.end()
            }
        }
    }

    /// How many of the sequence number's low bits are on the wire.
    pub fn sequence_bits(&self) -> u32 {
        self.slots().sequence.width()
    }

    /// The bits of the sequence number that a receiver can check, sent or not.
    pub fn sequence_mask(&self) -> u32 {
        match &self.0.source {
            Source::Keys(placed) => placed.slots.sequence.max() as u32 | placed.unsent_bits,
            Source::Script(frames) => frames.sequence_mask,
        }
    }

    pub(super) fn needs_history(&self) -> bool {
        self.0.needs_history
    }

    /// Whether the profile has frames of this type.
    pub fn has(&self, kind: FrameType) -> bool {
        match &self.0.source {
            Source::Keys(placed) => placed.codes.code(kind, false).is_some(),
            Source::Script(frames) => frames.kinds.contains(&kind),
        }
    }

    /// Whether the last of this sender's pieces looks different from the others.
    pub(super) fn marks_last_piece(&self) -> bool {
        match &self.0.source {
            Source::Keys(placed) => {
                let piece = FrameType::of(placed.values.sender, Purpose::Piece);
                placed.last.width() > 0 || placed.codes.marks_last_piece(piece)
            }
            Source::Script(frames) => frames.marks_last_piece,
        }
    }

    /// The frame of a side that has no connection.
    pub fn idle(&self) -> &[u8] {
        &self.0.idle
    }

    /// Whether the bytes are exactly the idle frame, or all zeros, which no valid frame is.
    #[inline]
    pub fn is_plain_idle(&self, bytes: &[u8]) -> bool {
        bytes == self.0.idle || bytes.len() == self.frame_len() && bytes.iter().all(|it| *it == 0)
    }

    /// Also true of an idle frame with other contents, such as a reason for a reset.
    #[inline]
    pub fn is_idle(&self, bytes: &[u8]) -> bool {
        let may_vary = self.0.idle_rule.anything
            || match &self.0.source {
                Source::Keys(placed) => placed.codes.idle.is_some(),
                Source::Script(frames) => frames.idle.is_some(),
            };
        self.is_plain_idle(bytes) || may_vary && self.claims_idle(bytes)
    }

    fn claims_idle(&self, bytes: &[u8]) -> bool {
        let claim = self.claim(bytes);
        let is_unknown = claim.kind.is_none() || self.foreign_id(bytes).is_some();
        bytes.len() == self.frame_len() && (claim.idle || self.0.idle_rule.anything && is_unknown)
    }

    /// The ConnectionId in the bytes, if it is not the connection's.
    pub fn foreign_id(&self, bytes: &[u8]) -> Option<u64> {
        let placed = self.layout()?;
        let slot = &placed.slots.connection_id;
        Some(slot.get(bytes)).filter(|id| *id != u64::from(placed.values.id) & slot.max())
    }

    /// The type that the bytes claim, unchecked. Of types that share a code it is the first.
    #[inline]
    pub fn kind(&self, bytes: &[u8]) -> Option<FrameType> {
        match &self.0.source {
            Source::Keys(placed) => placed.kind(bytes),
            Source::Script(frames) => frames.split(bytes).kind,
        }
    }

    /// As much of the data as is there, unchecked.
    pub fn data<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        self.claim(bytes).data
    }

    /// Whether the bytes are marked as a last piece, unchecked.
    pub fn is_last(&self, bytes: &[u8]) -> bool {
        self.claim(bytes).last
    }

    /// The OkBit, unchecked.
    pub fn ok(&self, bytes: &[u8]) -> bool {
        self.claim(bytes).ok
    }

    /// The script's frames, if a script makes them.
    #[inline]
    pub(super) fn script(&self) -> Option<&ScriptedFrames> {
        match &self.0.source {
            Source::Keys(_) => None,
            Source::Script(frames) => Some(frames),
        }
    }

    #[inline]
    pub(super) fn claim<'a>(&self, bytes: &'a [u8]) -> Claim<'a> {
        match &self.0.source {
            Source::Keys(placed) => placed.claim(bytes),
            Source::Script(frames) => frames.split(bytes),
        }
    }

    #[inline]
    pub(super) fn encode_after(&self, frame: &Frame<'_>, history: &History<'_>, out: &mut [u8]) {
        match &self.0.source {
            Source::Keys(placed) => placed.encode(frame, history, out),
            Source::Script(frames) => frames.encode(frame, history, out),
        }
    }

    /// Whether `frame`, whose data was taken from `bytes`, encodes to those bytes.
    #[inline]
    pub(super) fn encodes_to(
        &self,
        frame: &Frame<'_>,
        history: &History<'_>,
        bytes: &[u8],
    ) -> bool {
        match &self.0.source {
            Source::Keys(placed) => {
                placed.has_type(bytes, frame)
                    && placed.check(bytes, frame.connection_id, true, history).is_ok()
            }
            Source::Script(frames) => frames.encodes_to(frame, history, bytes),
        }
    }

    /// Encodes a frame that stands alone. `out` is `frame_len` bytes long.
    pub fn encode(&self, frame: &Frame<'_>, out: &mut [u8]) {
        self.encode_after(frame, &History::none(frame.sequence, Some(frame.kind)), out);
    }

    /// Checks a frame that stands alone, in all but whether the receiver's state allows its type.
    #[inline]
    pub fn verify<'a>(
        &self,
        bytes: &'a [u8],
        connection_id: u16,
        sequence: u32,
    ) -> Result<Frame<'a>, FrameFault> {
        let Claim { kind, ok, last, data, .. } = self.claim(bytes);
        let history = History::none(sequence, kind);
        if let Some(placed) = self.layout() {
            placed.check(bytes, connection_id, kind.is_some(), &history)?;
        }
        let kind = kind.ok_or(FrameFault::Type { code: self.get(bytes, Field::Type) })?;
        let frame = Frame { connection_id, kind, ok, last, sequence, data };
        let is_right = self.layout().is_some() || self.encodes_to(&frame, &history, bytes);
        if is_right { Ok(frame) } else { Err(FrameFault::Crc) }
    }

    /// Empty for a field that is not on the wire, and for the data of a layout.
    #[inline]
    pub fn slot(&self, field: Field) -> &Slot {
        let slots = self.slots();
        match field {
            Field::ConnectionId => &slots.connection_id,
            Field::Type => &slots.kind,
            Field::Ok => &slots.ok,
            Field::Sequence => &slots.sequence,
            Field::Reserved => &slots.reserved,
            Field::Data => &slots.data,
            Field::Crc => &slots.crc,
        }
    }

    pub fn get(&self, bytes: &[u8], field: Field) -> u64 {
        self.slot(field).get(bytes)
    }

    /// Leaves the CRC as it is.
    pub fn set(&self, bytes: &mut [u8], field: Field, value: u64) {
        self.slot(field).set(bytes, value);
    }

    /// A field's wire bits, least significant first. The data's come in wire order. A toggle bit
    /// counts as part of the sequence number, and a last-piece flag as part of the type.
    pub fn bits(&self, field: Field) -> Vec<usize> {
        let own = self.slot(field).bits();
        match (field, self.layout()) {
            (Field::Data, Some(placed)) => (placed.data.start * 8..placed.data.end * 8).collect(),
            (Field::Sequence, Some(placed)) => [own, placed.toggle.bits()].concat(),
            (Field::Type, Some(placed)) => [own, placed.last.bits()].concat(),
            _ => own.to_vec(),
        }
    }

    /// Zero for a type that has none, as under a script.
    pub fn type_code(&self, kind: FrameType) -> u64 {
        self.layout().and_then(|placed| placed.codes.code(kind, false)).unwrap_or(0)
    }

    pub fn constants(&self) -> &[FixedByte] {
        self.layout().map_or(&[], |placed| placed.constants.bytes())
    }

    /// Recomputes a layout's CRC for a frame that stands alone. The id and the number are its
    /// unsent inputs, and are not written.
    pub fn seal(&self, bytes: &mut [u8], connection_id: u16, sequence: u32) {
        if let Some(placed) = self.layout() {
            placed.seal(bytes, connection_id, &History::none(sequence, placed.kind(bytes)));
        }
    }

    /// Zero if a layout's CRC is right for a frame that stands alone.
    pub fn syndrome(&self, bytes: &[u8], connection_id: u16, sequence: u32) -> Option<u64> {
        let placed = self.layout()?;
        placed.syndrome(bytes, connection_id, &History::none(sequence, placed.kind(bytes)))
    }

    /// A number under which a layout's CRC is right. See `recovery_is_exact`.
    pub fn recover_sequence(&self, bytes: &[u8], connection_id: u16) -> Option<u32> {
        let placed = self.layout()?;
        placed.recover_number(bytes, connection_id, &History::none(0, placed.kind(bytes)))
    }

    /// False where the CRC is too narrow to tell all numbers apart. A recovered number then fits
    /// its own frame, but one more need not fit the next.
    pub fn recovery_is_exact(&self) -> bool {
        self.layout().is_some_and(|it| it.unsent_effects().rank() == it.unsent_bits.count_ones())
    }

    /// False where any bytes have some sequence number under which their CRC is right.
    pub fn crc_proves_frame(&self) -> bool {
        self.layout().is_none_or(|it| it.unsent_effects().rank() < it.slots.crc.width())
    }
}
