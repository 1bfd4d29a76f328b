//! The operators that change a message's bytes.

use std::ops::Range;

use super::history::{FramePlace, History};
use super::layout::{Layout, Place};
use super::op::{Kind, LONGEST_MESSAGE, Op};
use super::target::Target;
use crate::isofast::wire::{Field, FrameCodec, Profile, Rewrite, Role, low_bits};

/// One operator at work on one message.
pub struct Edit<'a> {
    pub op: &'a Op,
    pub profile: &'a Profile,
    pub sender: Role,
    pub isote: usize,
    pub layouts: &'a [[Layout; 2]],
    pub histories: &'a [History],
    /// The bits of an indication's or a response's field, if the operator names one.
    pub opening_bits: &'a [usize],
    pub random: fastrand::Rng,
}

impl<'a> Edit<'a> {
    fn layout(&self) -> &'a Layout {
        &self.layouts[self.isote][self.sender as usize]
    }

    /// The positions of the modules that the operator's selectors match.
    pub fn selected(&self, payload: &[u8]) -> Vec<usize> {
        let (op, layout) = (self.op, self.layout());
        if payload.len() != layout.message.message_len() {
            return Vec::new();
        }
        let matches = |place: &Place| match &place.codec {
            None => op.spc == Some(place.id),
            Some(codec) => {
                let frame = &payload[place.range.clone()];
                op.spc.is_none()
                    && op.connection.is_none_or(|id| id == place.id)
                    && op.kind.is_none_or(|kind| codec.kind(frame) == Some(kind))
            }
        };
        (0..layout.places.len()).filter(|&position| matches(&layout.places[position])).collect()
    }

    /// Says what it did, unless it found nothing to change.
    pub fn apply(&mut self, payload: &mut Vec<u8>) -> Option<String> {
        let (op, before) = (self.op, payload.clone());
        let (count, selected) = (op.count.unwrap_or(1), self.selected(payload));
        let mut what = op.field.map_or(op.op.to_string(), |field| format!("{} {field}", op.op));
        match (op.op, op.field) {
            (Kind::Truncate, _) => payload.truncate(before.len().saturating_sub(count)),
            (Kind::Extend, _) => {
                payload.resize((before.len() + count).min(LONGEST_MESSAGE).max(before.len()), 0);
            }
            (Kind::Swap, _) => self.swap(payload, *selected.first()?),
            (Kind::Echo, _) if !op.names_module() => {
                let theirs = &self.histories[self.isote].latest[self.sender.other() as usize];
                payload.clone_from(Some(theirs).filter(|theirs| !theirs.is_empty())?);
                return Some(what);
            }
            (_, Some(Target::Header(field))) => {
                self.change(payload, &self.layout().message.bits(field), None);
            }
            (Kind::Flip, None) if !op.names_module() => {
                self.change(payload, &bits_of(0..before.len()), None);
                let whole = self.layout().places.iter().filter(|it| it.range.end <= before.len());
                (0..whole.count())
                    .for_each(|position| self.reseal(position, &before, payload, None));
            }
            _ => {
                for position in selected {
                    let place = &self.layout().places[position];
                    let number = self.edit_module(payload, position);
                    self.reseal(position, &before, payload, number);
                    let fragment = place.range.start - 1..place.range.end;
                    if payload[fragment.clone()] != before[fragment] {
                        let kind = if place.codec.is_some() { "connection" } else { "SPC" };
                        what += &format!(", {kind} {}", place.id);
                    }
                }
            }
        }
        what += if op.repair_crc { ", CRC repaired" } else { "" };
        (*payload != before).then_some(what)
    }

    /// Returns the frame's new number, if that is what it changed.
    fn edit_module(&mut self, payload: &mut [u8], position: usize) -> Option<u32> {
        let place = &self.layout().places[position];
        if self.op.field == Some(Target::Fragment) {
            let at = self.layout().message.fragment_byte(position);
            self.change(&mut payload[at..=at], &[7, 6, 5, 4, 3, 2, 1, 0], None);
            return None;
        }
        let (frame, codec) = (&mut payload[place.range.clone()], place.codec.as_ref());
        match (self.op.op, self.op.field, codec) {
            (Kind::Splice, ..) => fit(frame, self.spliced(place)?),
            (Kind::Echo, ..) => fit(frame, self.latest(self.isote, self.sender.other(), position)?),
            (_, _, Some(codec)) if codec.is_idle(frame) => {}
            (Kind::Set, Some(Target::Frame(Field::Data)), None) => {
                fit(frame, &self.op.data().ok()?)
            }
            (Kind::Set, Some(Target::Frame(Field::Data)), Some(_)) => {
                let data = self.op.data().ok()?;
                self.rewrite(
                    position,
                    frame,
                    None,
                    Rewrite { data: Some(&data), ..Rewrite::default() },
                )?;
            }
            (_, None, _) | (_, Some(Target::Frame(Field::Data)), None) => {
                self.change(frame, &bits_of(0..frame.len()), None);
            }
            (_, Some(Target::Frame(Field::Sequence)), Some(_)) => {
                let mut number = self.number_of(position, frame)?.to_be_bytes();
                self.change(&mut number, &(0..32).rev().collect::<Vec<_>>(), None);
                let number = Some(u32::from_be_bytes(number));
                return self.rewrite(position, frame, number, Rewrite::default()).and(number);
            }
            (Kind::Set, Some(Target::Frame(Field::Type)), Some(codec))
                if codec.layout().is_none() =>
            {
                let kind = Some(self.op.value.as_ref()?.parse().ok()?);
                self.rewrite(position, frame, None, Rewrite { kind, ..Rewrite::default() })?;
            }
            (_, Some(Target::Frame(field)), Some(codec)) => {
                self.change(frame, &codec.bits(field), Some(codec));
            }
            (_, Some(target), Some(codec)) => self.edit_piece(frame, target, codec, position)?,
            (_, _, None) => {}
        }
        None
    }

    fn place(&self, position: usize) -> Option<&'a FramePlace> {
        self.histories[self.isote].place(position, self.sender)
    }

    /// The frame's number: from its own bytes where they tell it, and else from the frames before.
    fn number_of(&self, position: usize, frame: &[u8]) -> Option<u32> {
        let FramePlace { session, sequence, .. } = self.place(position)?;
        let codec = session.codec(self.sender);
        let recovered = match session.needs_history() {
            true => *sequence,
            false => codec.recover_sequence(frame, session.id()),
        };
        Some(recovered.unwrap_or(codec.get(frame, Field::Sequence) as u32))
    }

    /// Changes fields of a frame, and leaves its CRC as it was.
    fn rewrite(
        &self,
        position: usize,
        frame: &mut [u8],
        number: Option<u32>,
        change: Rewrite<'_>,
    ) -> Option<()> {
        let (session, old) = (&self.place(position)?.session, frame.to_vec());
        session
            .rewrite(
                self.sender,
                frame,
                number.or_else(|| self.number_of(position, &old))?,
                &change,
            )
            .ok()?;
        let crc = session.codec(self.sender).bits(Field::Crc);
        crc.into_iter().for_each(|at| put(frame, at, bit(&old, at)));
        Some(())
    }

    /// Changes as much of an indication's or a response's field as this frame carries.
    fn edit_piece(
        &mut self,
        frame: &mut [u8],
        target: Target,
        codec: &FrameCodec,
        position: usize,
    ) -> Option<()> {
        let start = self.place(position)?.piece_start?;
        let mut whole = vec![0; self.opening_bits.iter().max()? / 8 + 1];
        let mut data = codec.data(frame).into_owned();
        let shared = data.len().min(whole.len().checked_sub(start)?);
        whole[start..][..shared].copy_from_slice(&data[..shared]);
        match &self.op.value {
            Some(text) => {
                let value = target.number(text, None).ok()?;
                let wanted = target.in_opening(self.profile, self.sender, value).ok()?;
                self.opening_bits.iter().for_each(|&at| put(&mut whole, at, bit(&wanted, at)));
            }
            None => self.change(&mut whole, self.opening_bits, None),
        }
        data[..shared].copy_from_slice(&whole[start..][..shared]);
        self.rewrite(position, frame, None, Rewrite { data: Some(&data), ..Rewrite::default() })
    }

    /// Flips some of `bits`, or sets the number that they hold, least significant bit first.
    fn change(&mut self, bytes: &mut [u8], bits: &[usize], codec: Option<&FrameCodec>) {
        let op = self.op;
        if bits.iter().any(|at| at / 8 >= bytes.len()) {
            return;
        }
        if op.op == Kind::Flip {
            let chosen = match op.bit {
                Some(index) => bits.get(index).into_iter().collect(),
                None => self.random.choose_multiple(bits, op.count.unwrap_or(1)),
            };
            return chosen.into_iter().for_each(|&at| put(bytes, at, !bit(bytes, at)));
        }
        let old = bits.iter().rev().fold(0u64, |old, &at| old << 1 | u64::from(bit(bytes, at)));
        let given =
            op.field.zip(op.value.as_ref()).and_then(|(it, text)| it.number(text, codec).ok());
        let new = given.unwrap_or(old.wrapping_add_signed(op.add.unwrap_or(0)));
        for (rank, &at) in bits.iter().enumerate().take(64) {
            put(bytes, at, new >> rank & 1 == 1);
        }
    }

    fn reseal(&self, position: usize, before: &[u8], payload: &mut [u8], number: Option<u32>) {
        let place = &self.layout().places[position];
        let (old, new) = (&before[place.range.clone()], &mut payload[place.range.clone()]);
        let Some(FramePlace { session, .. }) = self.place(position).filter(|_| self.op.repair_crc)
        else {
            return;
        };
        let codec = session.codec(self.sender);
        if (new == old && number.is_none()) || codec.is_idle(new) {
            return;
        }
        // What is on the wire counts, and the old frame supplies what is not.
        let merged = |field, unsent: u64| match codec.layout() {
            Some(_) => unsent & !low_bits(codec.slot(field).width()) | codec.get(new, field),
            None => unsent,
        };
        let number = number.or_else(|| self.number_of(position, old)).unwrap_or(0);
        let id = merged(Field::ConnectionId, place.id.into()) as u16;
        let number = if session.needs_history() {
            number
        } else {
            merged(Field::Sequence, number.into()) as u32
        };
        // A script seals only frames that it can read, and others keep their wrong CRC.
        session.seal(self.sender, new, id, number).ok();
    }

    fn swap(&self, payload: &mut [u8], position: usize) {
        let places = &self.layout().places;
        let named = |id| places.iter().position(|it| it.codec.is_some() && it.id == id);
        let other = self.op.other.map_or(Some((position + 1) % places.len()), named);
        let Some(other) = other.filter(|&other| other != position) else { return };
        let fragment = |at: usize| places[at].range.start - 1..places[at].range.end;
        let (first, second) = (fragment(position.min(other)), fragment(position.max(other)));
        let between = &payload[first.end..second.start];
        let swapped = [&payload[second.clone()], between, &payload[first.clone()]].concat();
        payload[first.start..second.end].copy_from_slice(&swapped);
    }

    /// The latest frame of the connection to splice from.
    fn spliced(&self, into: &Place) -> Option<&'a [u8]> {
        let all = self.layouts.iter().enumerate().flat_map(|(isote, both)| {
            let places = both[self.sender as usize].places.iter().enumerate();
            places.filter(|(_, it)| it.codec.is_some()).map(move |(at, it)| (isote, at, it.id))
        });
        let mut onwards = all.clone().skip_while(|(.., id)| *id != into.id).chain(all);
        let (isote, position, _) =
            onwards.find(|(.., id)| *id != into.id && self.op.other.is_none_or(|it| it == *id))?;
        self.latest(isote, self.sender, position)
    }

    fn latest(&self, isote: usize, sender: Role, position: usize) -> Option<&'a [u8]> {
        let range = self.layouts[isote][sender as usize].places[position].range.clone();
        self.histories[isote].latest[sender as usize].get(range)
    }
}

/// Copies `source`, cut or padded with zeros.
fn fit(place: &mut [u8], source: &[u8]) {
    let shared = place.len().min(source.len());
    place.fill(0);
    place[..shared].copy_from_slice(&source[..shared]);
}

fn bits_of(bytes: Range<usize>) -> Vec<usize> {
    (bytes.start * 8..bytes.end * 8).collect()
}

fn bit(bytes: &[u8], at: usize) -> bool {
    bytes[at / 8] & 0x80 >> (at % 8) != 0
}

fn put(bytes: &mut [u8], at: usize, value: bool) {
    if bit(bytes, at) != value {
        bytes[at / 8] ^= 0x80 >> (at % 8);
    }
}
