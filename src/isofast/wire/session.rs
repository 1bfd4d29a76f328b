//! What one connection has done so far, as far as its next frames depend on it.
//!
//! Whoever sends or accepts a valid frame reports it with [`Session::advance`]. The session then
//! says what comes next, and turns frames into bytes and back. It judges nobody and runs no timer.

use std::sync::Arc;

use super::codec::FrameCodec;
use super::dialect::Dialect;
use super::frame::{Claim, Frame, History};
use super::numbering::{Counter, Numbering, Start};
use super::opening::{Indication, Response};
use super::opening_codec::OpeningCodec;
use super::script::ScriptedOpening;
use super::spec::Filler;
use super::terms::{Field, FrameType, Purpose, Role};

/// Longer than any indication. What comes after this much is an overflow, and is not kept.
const MOST_KEPT: usize = 1 << 17;

/// What no frame changes.
#[derive(Debug)]
pub(super) struct Codecs {
    pub id: u16,
    /// By sender.
    pub frames: [FrameCodec; 2],
    pub opening: OpeningCodec,
    pub dialect: Arc<Dialect>,
    pub script: Option<ScriptedOpening>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// No opening has been seen.
    Unopened,
    Indication,
    /// The indication is whole, and the response is not.
    Response,
    Data,
}

/// One side's pieces, and where the latest of them starts.
#[derive(Clone, Debug, Default)]
struct Pieces {
    bytes: Vec<u8>,
    latest: usize,
}

/// What the latest opening has carried.
#[derive(Clone, Debug, Default)]
struct Opening {
    pieces: [Pieces; 2],
    polled: bool,
    indication: Option<Indication>,
    response: Option<Response>,
    for_script: Option<mlua::Table>,
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Session {
    codecs: Arc<Codecs>,
    stage: Stage,
    /// By sender: its next frame, and its last valid one with that frame's CRC.
    counters: [Counter; 2],
    latest: [Option<(Arc<[u8]>, u64)>; 2],
    opening: Arc<Opening>,
}

/// Fields to change in a frame. The CRC is made to fit.
#[derive(Clone, Debug, Default)]
pub struct Rewrite<'a> {
    pub connection_id: Option<u16>,
    pub kind: Option<FrameType>,
    /// A raw type code, which only a layout has.
    pub code: Option<u64>,
    pub ok: Option<bool>,
    pub data: Option<&'a [u8]>,
}

impl Session {
    pub(super) fn new(codecs: Arc<Codecs>) -> Session {
        let counters = [Counter::new(0, codecs.dialect.numbering.opening_start, 0); 2];
        Session {
            codecs,
            stage: Stage::Unopened,
            counters,
            latest: [None, None],
            opening: Arc::default(),
        }
    }

    /// Goes on with the settings of `fresh`, as after a reload.
    pub fn reconfigure(&mut self, fresh: Session) {
        self.codecs = fresh.codecs;
    }

    pub fn id(&self) -> u16 {
        self.codecs.id
    }

    pub fn codec(&self, sender: Role) -> &FrameCodec {
        &self.codecs.frames[sender as usize]
    }

    pub fn opening(&self) -> &OpeningCodec {
        &self.codecs.opening
    }

    pub fn dialect(&self) -> &Dialect {
        &self.codecs.dialect
    }

    /// The latest opening's indication, once it is whole.
    pub fn indication(&self) -> Option<&Indication> {
        self.opening.indication.as_ref()
    }

    /// The latest opening's response, once it is whole.
    pub fn response(&self) -> Option<&Response> {
        self.opening.response.as_ref()
    }

    /// How many bytes of its indication or response `sender` has sent in the latest opening.
    pub fn bytes_sent(&self, sender: Role) -> usize {
        self.opening.pieces[sender as usize].bytes.len()
    }

    /// Whether numbers come round so soon, as with a toggle bit, that a new frame can have the
    /// bytes of a recent one.
    pub(super) fn frames_recur(&self) -> bool {
        let numbers = self.dialect().numbering.mask();
        self.codecs.frames.iter().any(|codec| codec.sequence_mask() & numbers < 0x20)
    }

    /// False where a frame can be read, and its number found, without the frames before it.
    pub fn needs_history(&self) -> bool {
        let is_narrow = |codec: &FrameCodec| codec.sequence_mask() < 0xFF;
        let dialect = self.dialect();
        self.codecs.frames.iter().any(|codec| codec.needs_history() || is_narrow(codec))
            || dialect.numbering != Numbering::REFERENCE
            || !dialect.is_polled()
    }

    /// Whether the master's frames show where its indication ends, so that a slave can tell one
    /// that is too short or too long.
    pub fn marks_indication_end(&self) -> bool {
        let codec = self.codec(Role::Master);
        let encoded = |purpose| {
            let mut bytes = vec![0; codec.frame_len()];
            codec.encode(
                &Frame::new(self.id(), FrameType::of(Role::Master, purpose), 1, &[]),
                &mut bytes,
            );
            bytes
        };
        codec.marks_last_piece()
            || self.dialect().is_polled()
                && encoded(Purpose::Piece) != encoded(Purpose::Acknowledgement)
    }

    /// The type and number of `sender`'s next frame, if the connection goes on.
    #[inline]
    pub fn next(&self, sender: Role) -> (FrameType, u32) {
        let responds =
            self.opening.polled || self.stage == Stage::Response && !self.dialect().is_polled();
        let purpose = match (sender, self.stage) {
            (_, Stage::Data) => Purpose::Data,
            (Role::Master, Stage::Unopened) => return (FrameType::OPENING, 0),
            (Role::Master, Stage::Indication) => Purpose::Piece,
            (Role::Slave, _) if responds => Purpose::Piece,
            _ => Purpose::Acknowledgement,
        };
        (FrameType::of(sender, purpose), self.counters[sender as usize].sequence)
    }

    /// Whose frame comes next.
    pub fn turn(&self) -> Role {
        let [master, slave] = self.counters.map(|counter| counter.count);
        if master == slave { Role::Master } else { Role::Slave }
    }

    /// `sender`'s next frame, if it is piece `index` of `count` of the indication or response
    /// `whole`. Pieces beyond its end are zeros.
    pub fn piece(&self, sender: Role, whole: &[u8], index: usize, count: usize) -> Frame<'static> {
        let size = self.codec(sender).piece_len();
        let mut data: Vec<u8> = whole.iter().skip(index * size).take(size).copied().collect();
        let last = index + 1 >= count;
        if !last || data.is_empty() {
            data.resize(size, 0);
        }
        let (kind, sequence) = match (sender, index) {
            (Role::Master, 0) => (FrameType::OPENING, 0),
            _ => (FrameType::of(sender, Purpose::Piece), self.counters[sender as usize].sequence),
        };
        Frame { connection_id: self.id(), kind, ok: false, last, sequence, data: data.into() }
    }

    /// `sender`'s next frame of an opening in which its indication or response is `whole`.
    pub fn next_in_opening(&self, sender: Role, whole: &[u8]) -> Frame<'static> {
        let size = self.codec(sender).piece_len();
        let (index, count) = (self.bytes_sent(sender).div_ceil(size), whole.len().div_ceil(size));
        match self.next(sender).0.purpose() {
            Purpose::Piece => self.piece(sender, whole, index, count),
            purpose => self.empty_frame(sender, purpose),
        }
    }

    /// `sender`'s next frame, if it carries neither a piece nor process data.
    pub fn empty_frame(&self, sender: Role, purpose: Purpose) -> Frame<'static> {
        let theirs = &self.opening.pieces[sender.other() as usize];
        let echoes =
            purpose == Purpose::Acknowledgement && self.dialect().filler(sender) == Filler::Echo;
        let data = if echoes { theirs.bytes[theirs.latest..].to_vec() } else { Vec::new() };
        let sequence = self.counters[sender as usize].sequence;
        Frame {
            data: data.into(),
            ..Frame::new(self.id(), FrameType::of(sender, purpose), sequence, &[])
        }
    }

    /// `out` is as long as `sender`'s frames are.
    #[inline]
    pub fn encode(&self, sender: Role, frame: &Frame<'_>, out: &mut [u8]) {
        let history = self.history(sender, Some(frame.kind), frame.sequence);
        self.codec(sender).encode_after(frame, &history, out);
    }

    /// The frame in `bytes`, if it is valid now. `expects` gives the number that a type must have,
    /// and nothing for a type that the receiver does not take.
    #[inline]
    pub fn verify<'a>(
        &self,
        sender: Role,
        bytes: &'a [u8],
        expects: impl Fn(FrameType) -> Option<u32>,
    ) -> Option<Frame<'a>> {
        let codec = self.codec(sender);
        if let Some(script) = codec.script().filter(|_| self.is_in_data()) {
            let kind = FrameType::of(sender, Purpose::Data);
            let read = expects(kind).and_then(|sequence| {
                let history = self.history(sender, Some(kind), sequence);
                script.read_data_frame(bytes, Frame::new(self.id(), kind, sequence, &[]), &history)
            });
            if read.is_some() {
                return read;
            }
        }
        let Claim { kind, ok, last, data, .. } = codec.claim(bytes);
        let mut frame =
            Frame { connection_id: self.id(), kind: kind?, ok, last, sequence: 0, data };
        // Where types share a code, the likeliest wins: a first piece can look like a later one.
        let likely = if codec.needs_history() { self.next(sender).0 } else { frame.kind };
        let others =
            FrameType::ALL.into_iter().rev().filter(|it| *it != likely && codec.needs_history());
        for kind in [likely].into_iter().chain(others) {
            let Some(sequence) = expects(kind) else { continue };
            (frame.kind, frame.sequence) = (kind, sequence);
            if codec.encodes_to(&frame, &self.history(sender, Some(kind), sequence), bytes) {
                return Some(frame);
            }
        }
        None
    }

    /// Changes some fields of a frame and gives it the number `sequence`, under a CRC that fits.
    /// The error says what a script or a profile does not let one make.
    pub fn rewrite(
        &self,
        sender: Role,
        bytes: &mut [u8],
        sequence: u32,
        change: &Rewrite<'_>,
    ) -> Result<(), String> {
        let (codec, claim) = (self.codec(sender), self.codec(sender).claim(bytes));
        let id = change.connection_id.unwrap_or(self.id());
        let kind = change.kind.or(claim.kind);
        let last = claim.last && kind.is_some_and(|kind| kind.purpose() == Purpose::Piece);
        let ok = change.ok.unwrap_or(claim.ok);
        let mut data = change.data.unwrap_or(&claim.data).to_vec();
        if let Some(kind) = change.kind.filter(|kind| !codec.has(*kind)) {
            return Err(format!("the profile has no {kind}"));
        }
        let history = self.history(sender, kind, sequence);
        let Some(placed) = codec.layout() else {
            let kind = kind.filter(|_| change.code.is_none());
            let kind = kind.ok_or("a script makes only frames of the types that it names")?;
            let frame = Frame { connection_id: id, kind, ok, last, sequence, data: data.into() };
            codec.encode_after(&frame, &history, bytes);
            return Ok(());
        };
        if change.kind.is_some() {
            placed.last.set(bytes, last.into());
        }
        let code = change.code.or(change.kind.and_then(|kind| placed.codes.code(kind, last)));
        let fields =
            [(Field::Type, code), (Field::ConnectionId, change.connection_id.map(u64::from))];
        fields
            .into_iter()
            .for_each(|(field, new)| new.into_iter().for_each(|it| codec.set(bytes, field, it)));
        codec.set(bytes, Field::Ok, ok.into());
        data.resize(codec.data_len(), 0);
        bytes[codec.data_range()].copy_from_slice(&data);
        placed.set_number(bytes, &history);
        placed.seal(bytes, id, &history);
        Ok(())
    }

    /// Makes the CRC fit whatever the bytes hold. Under a script, only what `split` reads survives.
    pub fn seal(
        &self,
        sender: Role,
        bytes: &mut [u8],
        id: u16,
        sequence: u32,
    ) -> Result<(), String> {
        let Some(placed) = self.codec(sender).layout() else {
            let change = Rewrite { connection_id: Some(id), ..Rewrite::default() };
            return self.rewrite(sender, bytes, sequence, &change);
        };
        placed.seal(bytes, id, &self.history(sender, placed.kind(bytes), sequence));
        Ok(())
    }

    /// Moves on past a frame that `sender` made or that its partner accepted.
    #[inline]
    pub fn advance(&mut self, sender: Role, frame: &Frame<'_>, bytes: &[u8]) {
        if frame.kind.starts_opening() {
            *self = Session { stage: Stage::Indication, ..Session::new(self.codecs.clone()) };
        }
        let counter = self.counter_at(sender, frame.sequence);
        self.counters[sender as usize] = counter.next(|number| self.number_after(sender, number));
        self.remember(sender, bytes);
        if matches!(frame.kind.purpose(), Purpose::Piece | Purpose::Acknowledgement)
            && matches!(self.stage, Stage::Indication | Stage::Response)
        {
            self.advance_opening(sender, frame);
        }
    }

    fn advance_opening(&mut self, sender: Role, frame: &Frame<'_>) {
        let (codecs, opening) = (&self.codecs, Arc::make_mut(&mut self.opening));
        let (is_piece, pieces) =
            (frame.kind.purpose() == Purpose::Piece, &mut opening.pieces[sender as usize]);
        if is_piece {
            pieces.latest = pieces.bytes.len().min(MOST_KEPT);
            pieces.bytes.truncate(MOST_KEPT);
            pieces.bytes.extend_from_slice(&frame.data);
        }
        let ends_indication = match (sender, is_piece) {
            (Role::Master, true) if codecs.frames[0].marks_last_piece() => frame.last,
            (Role::Master, true) => pieces.bytes.len() >= codecs.opening.needed_len(&pieces.bytes),
            (Role::Master, false) => !std::mem::replace(&mut opening.polled, true),
            (Role::Slave, true) => {
                opening.response = codecs.opening.whole_response(&pieces.bytes);
                false
            }
            (Role::Slave, false) => return,
        };
        if ends_indication {
            opening.indication = Some(codecs.opening.decode_indication(&opening.pieces[0].bytes));
            self.stage = Stage::Response;
        }
        if let Some(script) =
            codecs.script.as_ref().filter(|_| ends_indication || opening.response.is_some())
        {
            opening.for_script =
                script.table(opening.indication.as_ref(), opening.response.as_ref());
        }
        let Some(response) = &opening.response else { return };
        self.stage = Stage::Data;
        for (side, counter) in Role::ALL.into_iter().zip(&mut self.counters) {
            let (dialect, indication) = (&codecs.dialect, opening.indication.as_ref());
            let first =
                dialect.first_data_number(side, indication, response, counter.count).unwrap_or(0);
            match dialect.numbering.starts[side as usize] {
                Start::Continued => counter.sequence = first,
                _ => *counter = Counter::new(first, first, counter.count),
            }
        }
    }

    /// The same connection after `frames` more of `sender`'s data frames that were not seen.
    pub(super) fn skip(&mut self, sender: Role, frames: u32) {
        for _ in 0..frames {
            let counter = self.counters[sender as usize];
            self.counters[sender as usize] =
                counter.next(|number| self.number_after(sender, number));
        }
    }

    /// Supposes that `bytes` are `sender`'s next data frame, and numbers it as they suggest.
    pub(super) fn join(&mut self, sender: Role, bytes: &[u8]) {
        self.stage = Stage::Data;
        let history = self.history(sender, None, self.next(sender).1);
        let layout = self.codec(sender).layout();
        let recovered = layout.and_then(|it| it.recover_number(bytes, self.id(), &history));
        let number = recovered.unwrap_or(self.codec(sender).claim(bytes).number);
        let toggle = layout.filter(|it| it.toggle.width() > 0);
        let count =
            toggle.map_or(history.count, |it| it.toggle.get(bytes) as u32 ^ it.first_toggle);
        self.counters[sender as usize] = Counter::new(number, number, count);
    }

    /// Makes `bytes` the frame that later ones are chained to.
    #[inline]
    pub(super) fn remember(&mut self, sender: Role, bytes: &[u8]) {
        let codec = self.codec(sender);
        if codec.needs_history() {
            let crc =
                codec.layout().and_then(|it| it.crcs.first()).map_or(0, |it| it.slot.get(bytes));
            self.latest[sender as usize] = Some((bytes.into(), crc));
        }
    }

    pub(super) fn is_unopened(&self) -> bool {
        self.stage == Stage::Unopened
    }

    pub(super) fn is_in_data(&self) -> bool {
        self.stage == Stage::Data
    }

    #[inline]
    fn counter_at(&self, sender: Role, sequence: u32) -> Counter {
        let after = |number| self.number_after(sender, number);
        self.counters[sender as usize].at(sequence, &self.dialect().numbering, after)
    }

    #[inline]
    fn number_after(&self, sender: Role, number: u32) -> u32 {
        self.dialect().numbering.after(number, self.stage != Stage::Data, |number| {
            self.codecs.script.as_ref().map_or(0, |it| {
                let context = &it.contexts[sender as usize];
                it.script.next_sequence(number, context, self.opening.for_script.as_ref())
            })
        })
    }

    /// What the bytes of a frame of this type and number depend on.
    #[inline]
    fn history(&self, sender: Role, kind: Option<FrameType>, sequence: u32) -> History<'_> {
        if kind.is_some_and(FrameType::starts_opening) {
            let number = self.dialect().numbering.opening_start.wrapping_add(sequence);
            return History { count: sequence, ..History::none(number, kind) };
        }
        let Counter { number, count, .. } = self.counter_at(sender, sequence);
        let latest =
            |side: Role| self.latest[side as usize].as_ref().map(|(bytes, crc)| (&**bytes, *crc));
        let opening = self.stage != Stage::Data && !kind.is_some_and(FrameType::is_data);
        let indication = self.indication().filter(|_| !opening);
        History {
            number,
            count,
            opening,
            previous: latest(sender),
            answered: latest(sender.other()),
            config_parameter_signature: indication.map(|it| it.config_parameter_signature),
            script_opening: self.opening.for_script.as_ref(),
        }
    }
}
