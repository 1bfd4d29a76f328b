//! Finds a connection's openings before its type codes are known.
//!
//! An opening is a row of frames and answers whose numbers follow each other, and whose master's
//! data holds the bench's signature. The slave fills its frames with zeros or echoes until the
//! response begins.

use std::ops::Range;
use std::sync::LazyLock;

use super::bits;
use super::labelled_stream::LabelledStream;
use crate::isofast::wire::{Filler, Role, Slot};

/// How far into an indication or response its fixed fields are looked for.
pub const SEARCHED_BYTES: usize = 64;
/// The published values of an indication need more bytes than this.
const SHORTEST_INDICATION: usize = 10;

/// An opening that was recorded whole.
#[derive(Clone, Debug)]
pub struct Opening {
    /// Its frames in the master's and in the slave's stream.
    pub frames: [Range<usize>; 2],
    /// How many of the master's frames the slave answered before its response began.
    pub acknowledged: usize,
}

type Pair<'a> = [LabelledStream<'a>; 2];

/// `is_chained` says that a CRC depends on earlier frames, and so cannot link a first piece to the
/// second.
pub fn find(pair: &Pair<'_>, is_chained: bool) -> Vec<Opening> {
    let (master, mut openings, mut start) = (&pair[0], Vec::new(), 0);
    while start < master.rows.len() {
        let may_start = !master.continues(start) || master.tag(start) != master.tag(start - 1);
        match may_start.then(|| opening_at(pair, start, is_chained)).flatten() {
            Some(opening) => {
                start = opening.frames[0].end;
                openings.push(opening);
            }
            None => start += 1,
        }
    }
    openings
}

fn opening_at(pair: &Pair<'_>, start: usize, is_chained: bool) -> Option<Opening> {
    let [master, slave] = pair;
    let signature_piece = piece_with_signature(master, start)?;
    let asked_at = |turn: usize| master.stream.frames.get(start + turn).map(|frame| frame.order);
    // A slave can send an idle frame between the first piece and its answer.
    let answer = match asked_at(1) {
        Some(order) => slave.stream.frames_before(order).checked_sub(1)?,
        None => slave.stream.frames_before(asked_at(0)?),
    };
    let has_turn = |turn: usize| {
        let Some(answered) = slave.stream.frames.get(answer + turn) else { return false };
        let continues = master.continues(start + turn) && slave.continues(answer + turn);
        turn == 0
            || (continues || is_chained && turn == 1)
                && asked_at(turn).is_some_and(|asked| asked < answered.order)
    };
    let mut opening = Opening { frames: [start..start, answer..answer], acknowledged: 0 };
    has_turn(0).then_some(())?;

    let slave_tag = |turn: usize| slave.tag(answer + turn);
    let master_tag = |turn: usize| master.tag(start + turn);
    let fills_regularly = opening.filler(pair, Role::Slave, 0) != Filler::Any;
    let responds = |turn: &usize| {
        slave_tag(*turn) != slave_tag(0)
            || fills_regularly && opening.filler(pair, Role::Slave, *turn) == Filler::Any
    };
    let first = (0..).take_while(|turn| has_turn(*turn)).find(responds);
    let first = first.or((!fills_regularly).then_some(0)).filter(|it| *it >= signature_piece)?;
    let is_poll = |turn: usize| opening.filler(pair, Role::Master, turn) != Filler::Any;
    let goes_on = |turn: &usize| {
        let is_like_the_last = slave_tag(*turn) == slave_tag(first)
            || master_tag(*turn) == master_tag(turn - 1)
            || !has_turn(turn + 1) && asked_at(turn + 1).is_some();
        is_like_the_last && (is_poll(*turn) || master_tag(*turn) != master_tag(0))
    };
    let exists = |turn: &usize| has_turn(*turn) && goes_on(turn);
    let turns = first + 1 + (first + 1..).take_while(exists).take(SEARCHED_BYTES + 1).count();
    opening =
        Opening { frames: [start..start + turns, answer..answer + turns], acknowledged: first };

    let is_response =
        (first..turns).any(|turn| opening.filler(pair, Role::Slave, turn) == Filler::Any);
    let is_long_enough = (first + 1) * master.stream.data_len() >= SHORTEST_INDICATION;
    (is_response && is_long_enough && turns - first <= SEARCHED_BYTES).then_some(opening)
}

/// How many frames after `start` the master's data first completes the bench's signature.
fn piece_with_signature(master: &LabelledStream<'_>, start: usize) -> Option<usize> {
    static PLACES: LazyLock<Vec<Slot>> = LazyLock::new(|| bits::slots(32, SEARCHED_BYTES));
    let pieces = (start..master.rows.len()).flat_map(|frame| master.data(frame));
    let bytes: Vec<u8> = pieces.take(SEARCHED_BYTES).copied().collect();
    let signature = u64::from(master.stream.connection.slave_config_signature);
    let end = PLACES.iter().filter(|slot| slot.get(&bytes) == signature).map(Slot::end).min()?;
    Some((end - 1) / master.stream.data_len())
}

impl Opening {
    pub fn turns(&self) -> usize {
        self.frames[0].len()
    }

    /// Whether `sender`'s data in this turn is zeros, an echo of its partner's last frame, or
    /// neither. Zeros win where the echo would be zeros too.
    pub fn filler(&self, pair: &Pair<'_>, sender: Role, turn: usize) -> Filler {
        let own = pair[sender as usize].data(self.frames[sender as usize].start + turn);
        let is_echo = || {
            let theirs = self.partner_data(pair, sender, turn);
            own.iter().zip(theirs.iter().chain(std::iter::repeat(&0))).all(|(a, b)| a == b)
        };
        match own.iter().all(|byte| *byte == 0) {
            true => Filler::Zeros,
            false if is_echo() => Filler::Echo,
            false => Filler::Any,
        }
    }

    /// The data of the frame that `sender` answers in this turn.
    pub fn partner_data<'a>(&self, pair: &Pair<'a>, sender: Role, turn: usize) -> &'a [u8] {
        let partner = sender.other() as usize;
        let answered = if sender == Role::Slave { Some(turn) } else { turn.checked_sub(1) };
        answered.map_or(&[], |turn| pair[partner].data(self.frames[partner].start + turn))
    }

    /// Whether the frame that the response first answers is the indication's last piece, and no poll.
    pub fn shows_response_with_last_piece(&self, pair: &Pair<'_>) -> bool {
        let (master, first) = (&pair[0], self.frames[0].start + self.acknowledged);
        let carries_data = |turn| self.filler(pair, Role::Master, turn) == Filler::Any;
        let has_polls = self.acknowledged + 1 < self.turns();
        if self.acknowledged == 0 || has_polls && master.tag(first) != master.tag(first + 1) {
            return true;
        }
        // Some masters leave any bytes in their polls.
        let polls_carry_data = master.data(first) == master.data(first - 1)
            || has_polls && carries_data(self.acknowledged + 1);
        carries_data(self.acknowledged) && !polls_carry_data
    }

    /// The turns in which `sender` sends pieces.
    pub fn piece_turns(&self, sender: Role, is_polled: bool) -> Range<usize> {
        match sender {
            Role::Master => 0..self.acknowledged + usize::from(!is_polled),
            Role::Slave => self.acknowledged..self.turns(),
        }
    }

    /// The indication or the response, with its padding.
    pub fn message(&self, pair: &Pair<'_>, sender: Role, is_polled: bool) -> Vec<u8> {
        let (stream, start) = (&pair[sender as usize], self.frames[sender as usize].start);
        self.piece_turns(sender, is_polled)
            .flat_map(|turn| stream.data(start + turn))
            .copied()
            .collect()
    }
}
