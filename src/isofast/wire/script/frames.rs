//! The frames of one connection and direction, as a script's `encode` and `split` describe them.

use std::sync::{Arc, Mutex, PoisonError};

use mlua::Table;

use super::sandbox::Script;
use crate::engine::yaml::FileError;
use crate::isofast::wire::frame::{Claim, Frame, History};
use crate::isofast::wire::placed::Slots;
use crate::isofast::wire::settings::Settings;
use crate::isofast::wire::slot::Slot;
use crate::isofast::wire::terms::{FrameType, Purpose, Role};

/// A bit that depends on a field fails to show it in this many random trials once in 2^24 times.
const TRIALS: usize = 24;

#[derive(Debug)]
pub struct ScriptedFrames {
    script: Arc<Script>,
    context: Table,
    pub frame_len: usize,
    pub data_len: usize,
    pub piece_len: usize,
    pub idle: Option<Vec<u8>>,
    /// The types that `encode` knows.
    pub kinds: Vec<FrameType>,
    pub marks_last_piece: bool,
    /// The bits of the sequence number, or of the count of frames, on which the bytes depend.
    pub sequence_mask: u32,
    /// Found by trial, so that tests can flip the bits of one field.
    pub(in crate::isofast::wire) slots: Slots,
    /// The first byte of the data, if the data stands in one piece.
    data_start: Option<usize>,
    /// A frame stands in many messages, and is asked for one field at a time.
    last_split: Mutex<(Vec<u8>, Claim<'static>)>,
}

impl ScriptedFrames {
    /// A script that cannot serve this connection fails when it is first asked for a frame.
    pub fn new(script: &Arc<Script>, context: Table, settings: &Settings, sender: Role) -> Self {
        let data_len = settings.data_len(sender);
        let mut frames = ScriptedFrames {
            script: script.clone(),
            context,
            frame_len: settings.format.overhead() + data_len,
            data_len,
            piece_len: data_len,
            idle: None,
            kinds: Vec::new(),
            marks_last_piece: false,
            sequence_mask: 0,
            slots: Slots::default(),
            data_start: None,
            last_split: Mutex::default(),
        };
        frames.piece_len = script.or_fail(frames.ask_piece_len()).unwrap_or(data_len);
        frames.idle = script.or_fail(frames.ask_idle());
        frames.survey(settings.id, sender);
        frames
    }

    fn ask_piece_len(&self) -> Result<Option<usize>, FileError> {
        if !self.script.defines("piece_size") {
            return Ok(None);
        }
        let size: i64 = self.script.of_context("piece_size", &self.context)?;
        if !(1..=self.frame_len as i64).contains(&size) {
            let message = format!("`piece_size` returned {size} for {} data bytes", self.data_len);
            return Err(self.script.error_in("piece_size", message));
        }
        Ok(Some(size as usize))
    }

    fn ask_idle(&self) -> Result<Option<Vec<u8>>, FileError> {
        if !self.script.defines("idle") {
            return Ok(None);
        }
        let bytes = self.whole_frame("idle", self.script.of_context("idle", &self.context)?)?;
        Ok(Some(bytes.as_bytes().to_vec()))
    }

    fn whole_frame(&self, function: &str, bytes: mlua::String) -> Result<mlua::String, FileError> {
        let (actual, Self { frame_len, data_len, .. }) = (bytes.as_bytes().len(), self);
        if actual == *frame_len {
            return Ok(bytes);
        }
        let message = format!(
            "`{function}` returned {actual} bytes, but with the published overhead a frame for {data_len} data bytes has {frame_len}"
        );
        Err(self.script.error_in(function, message))
    }

    fn try_encode(
        &self,
        frame: &Frame<'_>,
        history: &History<'_>,
    ) -> Result<mlua::String, FileError> {
        let size = if frame.kind.is_data() { self.data_len } else { self.piece_len };
        let data = Bytes(&frame.data[..frame.data.len().min(size)]);
        let Frame { connection_id: id, kind, ok, last, .. } = *frame;
        let [previous, answered] =
            [history.previous, history.answered].map(|it| Some(Bytes(it?.0)));
        let (opening, number, count) = (history.script_opening, history.number, history.count);
        let kind = kind as u8 + 1;
        let arguments = (
            &self.context,
            previous,
            answered,
            opening,
            kind,
            id,
            number,
            count,
            ok,
            last,
            data,
            size,
        );
        self.whole_frame("encode", self.script.call("encode", &self.script.encode, arguments)?)
    }

    pub(in crate::isofast::wire) fn encode(
        &self,
        frame: &Frame<'_>,
        history: &History<'_>,
        out: &mut [u8],
    ) {
        match self.script.or_fail(self.try_encode(frame, history).map(Some)) {
            Some(bytes) => out[..self.frame_len].copy_from_slice(&bytes.as_bytes()),
            None => out.fill(0),
        }
    }

    /// A received frame may hold values that `encode` cannot write, and is then merely invalid.
    pub(in crate::isofast::wire) fn encodes_to(
        &self,
        frame: &Frame<'_>,
        history: &History<'_>,
        bytes: &[u8],
    ) -> bool {
        self.try_encode(frame, history).is_ok_and(|encoded| *encoded.as_bytes() == *bytes)
    }

    pub(in crate::isofast::wire) fn split(&self, bytes: &[u8]) -> Claim<'static> {
        if bytes.len() != self.frame_len {
            return Claim::default();
        }
        let mut last = self.last_split.lock().unwrap_or_else(PoisonError::into_inner);
        if last.0 != bytes {
            bytes.clone_into(&mut last.0);
            last.1 = self.ask_split(bytes);
        }
        last.1.clone()
    }

    /// The frame in the bytes, if it is `expected` with the data and the OkBit that stand where the
    /// survey found them. That saves the call of `split` for nearly every frame.
    pub(in crate::isofast::wire) fn read_data_frame<'a>(
        &self,
        bytes: &'a [u8],
        expected: Frame<'_>,
        history: &History<'_>,
    ) -> Option<Frame<'a>> {
        let data = bytes.get(self.data_start?..)?.get(..self.data_len)?;
        let frame = Frame { ok: self.slots.ok.get(bytes) != 0, data: data.into(), ..expected };
        self.encodes_to(&frame, history, bytes).then_some(frame)
    }

    fn ask_split(&self, bytes: &[u8]) -> Claim<'static> {
        let arguments = (&self.context, Bytes(bytes));
        let (index, ok, last, data, number): (
            Option<usize>,
            bool,
            bool,
            Option<mlua::String>,
            Option<i64>,
        ) = self.script.or_fail(self.script.call("split", &self.script.split, arguments));
        let kind = index.and_then(|index| FrameType::ALL.get(index.checked_sub(1)?)).copied();
        let mut data = data.map_or(Vec::new(), |data| data.as_bytes().to_vec());
        match kind {
            Some(kind) if !kind.is_data() => data.truncate(self.piece_len),
            _ => data.resize(self.data_len, 0),
        }
        let number = number.unwrap_or(0) as u32;
        Claim { kind, idle: index == Some(0), ok, last, data: data.into(), number }
    }

    /// Finds the types that `encode` knows, and which bits of a data frame belong to which field.
    fn survey(&mut self, id: u16, sender: Role) {
        let zeros = vec![0; self.data_len];
        let blank = |kind| Frame::new(id, kind, 1, &zeros);
        let encoded = |frame: &Frame<'_>| {
            let bytes = self.try_encode(frame, &History::none(frame.sequence, Some(frame.kind)));
            bytes.ok().map(|bytes| bytes.as_bytes().to_vec())
        };
        let kinds: Vec<_> =
            FrameType::ALL.into_iter().filter(|it| encoded(&blank(*it)).is_some()).collect();
        let piece = blank(FrameType::of(sender, Purpose::Piece));
        let marks_last_piece = encoded(&piece) != encoded(&Frame { last: true, ..piece.clone() });
        let base = blank(FrameType::of(sender, Purpose::Data));
        let bytes = encoded(&base).unwrap_or(vec![0; self.frame_len]);
        let shows = |bit: &u32| {
            encoded(&Frame { sequence: base.sequence ^ bit, ..base.clone() }).as_ref()
                != Some(&bytes)
        };
        let sequence_mask = (0..32).map(|bit| 1 << bit).filter(shows).sum();

        let mut free: Vec<usize> = (0..8 * self.frame_len).rev().collect();
        let data = self.data_bits(&bytes);
        free.retain(|bit| data.binary_search(bit).is_err());
        // Each field takes the bits that change with it. The CRC changes with all, so it goes first.
        let mut changing_with = |variants: Vec<Frame<'_>>| {
            let others: Vec<Vec<u8>> = variants.iter().filter_map(encoded).collect();
            let changes =
                |bit: &mut usize| others.iter().any(|it| is_set(it, *bit) != is_set(&bytes, *bit));
            Slot::new(free.extract_if(.., changes).collect())
        };
        let mut random = fastrand::Rng::with_seed(0);
        let mut trials = |vary: fn(&mut Frame<'_>, &mut fastrand::Rng)| {
            let mut frames = vec![base.clone(); TRIALS];
            frames.iter_mut().for_each(|frame| vary(frame, &mut random));
            frames
        };
        let typed =
            kinds.iter().flat_map(|kind| [false, true].map(|last| Frame { last, ..blank(*kind) }));
        let slots = Slots {
            crc: changing_with(trials(|frame, random| random.fill(frame.data.to_mut()))),
            ok: changing_with(vec![Frame { ok: true, ..base.clone() }]),
            sequence: changing_with(trials(|frame, random| frame.sequence = random.u32(..))),
            connection_id: changing_with(
                (0..16).map(|bit| Frame { connection_id: id ^ 1 << bit, ..base.clone() }).collect(),
            ),
            kind: changing_with(typed.collect()),
            reserved: Slot::new(free),
            data: Slot::new(data),
        };
        (self.kinds, self.marks_last_piece, self.slots) = (kinds, marks_last_piece, slots);
        self.sequence_mask = sequence_mask;
        let start = self.slots.data.bits().first().map(|bit| bit / 8);
        self.data_start = start.filter(|start| start + self.data_len == self.slots.data.end());
    }

    /// The bits of a data frame that change its data, and nothing else, in `split`.
    fn data_bits(&self, bytes: &[u8]) -> Vec<usize> {
        let (unchanged, mut flipped) = (self.split(bytes), bytes.to_vec());
        let is_data = |bit: &usize| {
            flipped[bit / 8] ^= 0x80 >> (bit % 8);
            let claim = self.split(&flipped);
            flipped[bit / 8] = bytes[bit / 8];
            claim.kind == unchanged.kind && claim.data != unchanged.data
        };
        (0..8 * bytes.len()).filter(is_data).collect()
    }
}

fn is_set(bytes: &[u8], bit: usize) -> bool {
    bytes[bit / 8] & 0x80 >> (bit % 8) != 0
}

/// Becomes a Lua string, where a plain slice would become a table.
struct Bytes<'a>(&'a [u8]);

impl mlua::IntoLua for Bytes<'_> {
    fn into_lua(self, lua: &mlua::Lua) -> mlua::Result<mlua::Value> {
        lua.create_string(self.0).map(mlua::Value::String)
    }
}
