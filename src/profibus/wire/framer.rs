//! Cuts a stream of characters into telegrams, and the damaged bytes between them.
//!
//! Adapters split and join telegrams, so a telegram ends where its header says. Idle time only
//! ends what never became one.

use std::time::Duration;

use super::telegram::ED;
use super::{Damage, Frame, MAX_TELEGRAM, Telegram};
use crate::engine::time::Time;
use crate::link::serial::Character;

/// The shortest telegram that has a checksum.
const SHORTEST_FRAME: usize = 6;

/// A telegram, or a run of bytes that is none.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    /// When its last byte was seen.
    pub time: Time,
    pub bytes: Vec<u8>,
    pub telegram: Result<Telegram, Damage>,
}

impl Piece {
    pub fn new(time: Time, bytes: Vec<u8>) -> Piece {
        Piece { time, telegram: Telegram::decode(&bytes), bytes }
    }

    pub fn frame(&self) -> Option<&Frame> {
        match &self.telegram {
            Ok(Telegram::Frame(frame)) => Some(frame),
            _ => None,
        }
    }

    pub fn request(&self) -> Option<&Frame> {
        self.frame().filter(|frame| frame.is_request())
    }

    pub fn is_answer(&self) -> bool {
        self.telegram == Ok(Telegram::ShortConfirmation)
            || self.frame().is_some_and(|frame| !frame.is_request())
    }
}

pub struct Framer {
    /// A pause of this length ends an unfinished telegram.
    idle: Duration,
    characters: Vec<Character>,
    bytes: Vec<u8>,
}

impl Framer {
    pub fn new(idle: Duration) -> Framer {
        Framer { idle, characters: Vec::new(), bytes: Vec::new() }
    }

    pub fn push(&mut self, characters: &[Character]) {
        self.characters.extend_from_slice(characters);
        self.bytes.extend(characters.iter().map(|character| character.byte));
    }

    /// When the bytes that are held will be given up.
    pub fn deadline(&self) -> Time {
        self.characters.last().map_or(Time::NEVER, |last| last.time + self.idle)
    }

    /// Whether the bytes that are held are the start of a telegram.
    pub fn is_receiving(&self) -> bool {
        !self.bytes.is_empty() && leading(&self.bytes) == Err(Damage::CutShort)
    }

    /// The next piece that is complete at `now`.
    pub fn next(&mut self, now: Time) -> Option<Piece> {
        let time_is_up = now >= self.deadline() || self.bytes.len() > 2 * MAX_TELEGRAM;
        let length = piece_length(&self.bytes, time_is_up)?;
        let characters: Vec<Character> = self.characters.drain(..length).collect();
        let mut piece = Piece::new(characters.last()?.time, self.bytes.drain(..length).collect());
        if characters.iter().any(|character| character.damaged) {
            piece.telegram = Err(Damage::Parity);
        }
        Some(piece)
    }
}

/// The length of the valid telegram that `bytes` start with.
fn leading(bytes: &[u8]) -> Result<usize, Damage> {
    let length = Telegram::length(bytes)?;
    Telegram::decode(bytes.get(..length).ok_or(Damage::CutShort)?)?;
    // Noise often looks like SC or a token, which have no checksum, so what follows must fit too.
    match Telegram::length(&bytes[length..]) {
        Err(Damage::StartDelimiter) if length < SHORTEST_FRAME => Err(Damage::StartDelimiter),
        _ => Ok(length),
    }
}

fn piece_length(bytes: &[u8], idle: bool) -> Option<usize> {
    match leading(bytes) {
        Ok(length) => return Some(length),
        Err(Damage::CutShort) if !idle || bytes.is_empty() => return None,
        Err(_) => {}
    }
    // A damaged telegram whose length can be trusted is one piece, whatever its data looks like.
    let whole = Telegram::length(bytes).ok().filter(|&length| {
        (SHORTEST_FRAME..=bytes.len()).contains(&length)
            && (bytes[length - 1] == ED || bytes[0] == super::SD2)
    });
    for start in 1..whole.unwrap_or(bytes.len()) {
        match (leading(&bytes[start..]), whole) {
            (Ok(length @ SHORTEST_FRAME..), _) if start + length >= whole.unwrap_or(0) => {
                return Some(start);
            }
            (Ok(length), None) if idle && start + length == bytes.len() => return Some(start),
            (Ok(length), None) if leading(&bytes[start + length..]).is_ok() => return Some(start),
            (Err(Damage::CutShort), _) if !idle => return None,
            _ => {}
        }
    }
    whole.or(idle.then_some(bytes.len()))
}
