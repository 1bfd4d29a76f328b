//! One ISOfast format, under one assumption about where its data starts.

use super::bits::{self, mask, unaligned_ends};
use super::crc::NumberedFrame;
use super::fields::{self, BitStatistics, Layout};
use super::labelled_stream::{CrcEvidence, LabelledStream, rows_of};
use super::labels;
use super::openings::{self, Opening, SEARCHED_BYTES};
use super::recording::{Sample, Stream};
use super::sent_number::SentNumber;
use crate::isofast::wire::{Filler, Format, Role, Slot};

/// With fewer known bits, a number's low bits match some bytes of an opening by chance.
const TELLING_BITS: u32 = 7;

/// How the unknown upper bits of a first data frame's number are guessed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guess {
    /// It is 0 or 1 or continues the opening, if its low bits agree, and is otherwise announced.
    Plain,
    /// It is the only 32-bit number with those low bits in the opening's messages.
    Announced,
    Nothing,
}

pub struct Connection<'a> {
    /// The master's stream, then the slave's.
    pub streams: [LabelledStream<'a>; 2],
    pub openings: Vec<Opening>,
}

pub struct FrameSplit<'a> {
    pub data_offset: usize,
    /// One for each CRC that was found.
    pub crc_slots: Vec<Slot>,
    pub number: SentNumber,
    pub connections: Vec<Connection<'a>>,
    /// False if the response starts in the answer to the indication's last piece.
    pub is_polled: bool,
    pub statistics: BitStatistics,
    /// Equally believable layouts, plainest first. Never empty.
    pub layouts: Vec<Layout>,
}

impl<'a> FrameSplit<'a> {
    pub fn new(
        format: Format,
        pairs: &'a [([Stream<'a>; 2], [CrcEvidence; 2])],
        data_offset: usize,
        crc_slots: Vec<Slot>,
        is_chained: bool,
    ) -> FrameSplit<'a> {
        let crc_bits = crc_slots.iter().map(mask).sum();
        let rows: Vec<_> =
            pairs.iter().flat_map(|it| &it.0).map(|it| rows_of(it, data_offset)).collect();
        let number = SentNumber::find(&rows, format.overhead(), crc_bits);
        let connection = |(streams, evidence): &'a ([Stream<'a>; 2], [CrcEvidence; 2])| {
            let streams = [0, 1].map(|it| {
                LabelledStream::new(&streams[it], &evidence[it], data_offset, &number, crc_bits)
            });
            Connection { openings: openings::find(&streams, is_chained), streams }
        };
        let mut connections: Vec<Connection<'a>> = pairs.iter().map(connection).collect();
        let is_polled = !connections.iter().any(|it| {
            it.openings.iter().any(|opening| opening.shows_response_with_last_piece(&it.streams))
        });
        connections
            .iter_mut()
            .for_each(|it| labels::label(&mut it.streams, &it.openings, is_polled));

        let streams = connections.iter().flat_map(|it| &it.streams);
        let streams: Vec<&LabelledStream<'_>> = streams.filter(|it| !it.rows.is_empty()).collect();
        let statistics =
            BitStatistics::of(&streams, format.overhead(), crc_bits | mask(&number.toggle));
        let crc = crc_slots.first().cloned().unwrap_or_default();
        let mut layouts = fields::layouts(format, &streams, &statistics, &number, &crc);
        if number.seen.width() == 0 && !toggles_into_data(&connections, &number.toggle) {
            layouts.iter_mut().for_each(|layout| layout.sequence = number.toggle.clone());
        }
        FrameSplit { data_offset, crc_slots, number, connections, is_polled, statistics, layouts }
    }

    pub fn streams(&self) -> impl Iterator<Item = &LabelledStream<'a>> {
        self.connections.iter().flat_map(|connection| &connection.streams)
    }

    pub fn openings(&self) -> impl Iterator<Item = (&Connection<'a>, &Opening)> {
        self.connections.iter().flat_map(|it| it.openings.iter().map(move |opening| (it, opening)))
    }

    /// Ranks the data offsets: one that shows openings, with regular filling, and then the one
    /// whose fields explain the most bits.
    pub fn score(&self) -> (bool, bool, i64) {
        let layout = &self.layouts[0];
        let found = [&layout.id, &layout.kind].iter().filter(|it| it.width() > 0).count() as i64;
        let numbered = layout.taken() | mask(&self.number.toggle);
        // A wide type could swallow a byte of the opening's data, so its bits earn nothing.
        let explained =
            (self.statistics.changing | self.number.bits()) & numbered & !mask(&layout.kind);
        let odd = 2 * layout.unexplained.count_ones() + layout.kind.width().saturating_sub(4);
        let balance = i64::from(explained.count_ones()) - i64::from(odd);
        let is_regular = Role::ALL.into_iter().all(|side| self.filler(side) != Some(Filler::Any));
        (self.openings().next().is_some(), is_regular, 20 * found + balance)
    }

    /// What `sender` puts into its frames while its partner sends pieces. `None` if the recording
    /// has no such frame in which zeros and an echo would differ.
    pub fn filler(&self, sender: Role) -> Option<Filler> {
        let mut seen = self.openings().flat_map(|(connection, opening)| {
            let pieces = opening.piece_turns(sender, self.is_polled);
            let theirs = opening.piece_turns(sender.other(), self.is_polled);
            (0..opening.turns()).filter(move |turn| !pieces.contains(turn)).filter_map(
                move |turn| {
                    let filler = opening.filler(&connection.streams, sender, turn);
                    let answered = if sender == Role::Slave { turn } else { turn.wrapping_sub(1) };
                    let echoed = opening.partner_data(&connection.streams, sender, turn).iter();
                    let echoed = echoed.take(connection.streams[sender as usize].stream.data_len());
                    let would_differ =
                        theirs.contains(&answered) && echoed.into_iter().any(|it| *it != 0);
                    match filler {
                        Filler::Zeros => would_differ.then_some(filler),
                        // A first poll has no piece to echo.
                        _ if !theirs.contains(&answered) => Some(Filler::Any),
                        _ => Some(filler),
                    }
                },
            )
        });
        let first = seen.next()?;
        Some(if seen.all(|other| other == first) { first } else { Filler::Any })
    }

    /// The number of an opening's first frame, whose upper bits are taken to be zero.
    pub fn opening_start(&self) -> Option<u32> {
        let starts = self.openings().map(|(connection, opening)| {
            connection.streams[1].first_number(&opening.frames[1], &self.number.seen)
        });
        starts.max_by_key(|(_, known)| *known).map(|(number, _)| number)
    }

    /// The frames whose numbers are known in whole or in part, a connection at a time.
    pub fn numbered_frames(&self, is_chained: bool, guess: Guess) -> Vec<NumberedFrame<'a>> {
        let (mut frames, start) = (Vec::new(), self.opening_start().unwrap_or(0));
        for connection in &self.connections {
            for (side, stream) in connection.streams.iter().enumerate() {
                let numbered = |frame: usize, (sequence, known), is_in_opening| NumberedFrame {
                    stream: stream.stream,
                    frame: stream.stream.frames[frame],
                    sequence,
                    known,
                    is_in_opening,
                };
                if let Some(opening) = connection.openings.first() {
                    let turns = &opening.frames[side];
                    let first = numbered(turns.start, (start, u32::MAX), true);
                    let answered = first.frame.earlier[1].filter(|_| side == 1);
                    frames.push(NumberedFrame {
                        frame: Sample { earlier: [None, answered], ..first.frame },
                        ..first
                    });
                    if is_chained && turns.len() > 1 {
                        let (low, known) =
                            stream.first_number(&(turns.start + 1..turns.end), &self.number.seen);
                        let second = if known == u32::MAX { low } else { start + 1 };
                        frames.push(numbered(turns.start + 1, (second, u32::MAX), true));
                    }
                }
                let Some(run) = stream.data_runs.iter().max_by_key(|run| run.len()) else {
                    continue;
                };
                let opened = connection.openings.iter().filter_map(|opening| {
                    let run = stream.run_from(opening.frames[side].end)?;
                    let low = stream.first_number(run, &self.number.seen);
                    Some((
                        run.start,
                        self.whole_first_number(connection, opening, side, low, guess)?,
                    ))
                });
                frames.push(match opened.into_iter().next() {
                    Some((frame, number)) => numbered(frame, (number, u32::MAX), false),
                    None => numbered(run.start, stream.first_number(run, &self.number.seen), false),
                });
            }
        }
        frames
    }

    /// Completes the known low bits of a first data frame's number by a guess.
    fn whole_first_number(
        &self,
        connection: &Connection<'_>,
        opening: &Opening,
        side: usize,
        (low, known): (u32, u32),
        guess: Guess,
    ) -> Option<u32> {
        (known.count_ones() >= TELLING_BITS && guess != Guess::Nothing).then_some(())?;
        let continued = self.opening_start()?.wrapping_add(opening.turns() as u32);
        let announced_by = |announcer: Role| {
            let bytes = opening.message(&connection.streams, announcer, self.is_polled);
            let places = bits::slots(32, bytes.len().min(SEARCHED_BYTES));
            let numbers =
                places.iter().filter(|it| unaligned_ends(it) == 0).map(|it| it.get(&bytes) as u32);
            let mut fitting = numbers.filter(|number| number & known == low);
            fitting.next().filter(|first| fitting.all(|other| other == *first))
        };
        let sender = Role::ALL[side];
        let plain = [0, 1, continued].into_iter().find(|number| number & known == low);
        let plain = plain.filter(|_| guess == Guess::Plain);
        plain.or_else(|| announced_by(sender.other())).or_else(|| announced_by(sender))
    }
}

/// Whether the bit also flips between each opening and its data. If it does not, it is the lowest
/// bit of a number that starts afresh there.
fn toggles_into_data(connections: &[Connection<'_>], toggle: &Slot) -> bool {
    connections.iter().all(|Connection { streams, openings }| {
        let ends = openings.iter().flat_map(|opening| streams.iter().zip(&opening.frames));
        ends.filter(|(stream, frames)| stream.run_from(frames.end).is_some()).all(
            |(stream, frames)| {
                toggle.get(&stream.rows[frames.end - 1]) != toggle.get(&stream.rows[frames.end])
            },
        )
    })
}
