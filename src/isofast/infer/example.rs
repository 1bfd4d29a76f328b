//! A recorded opening, with what the bench and the frames after it say about its content.

use super::format::InferredFormat;
use super::openings::{Opening, SEARCHED_BYTES};
use super::split::Connection;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::Role;

/// More openings of a connection add time, and no evidence that matters.
const OPENINGS_PER_CONNECTION: usize = 8;

pub struct Example<'a> {
    pub inferred: &'a InferredFormat<'a>,
    pub settings: &'a Isofast,
    /// The indication and the response, with their padding.
    pub messages: [Vec<u8>; 2],
    connection: &'a Connection<'a>,
    opening: &'a Opening,
}

impl<'a> Example<'a> {
    pub fn all(formats: &'a [InferredFormat<'a>]) -> Vec<Example<'a>> {
        let mut examples = Vec::new();
        for inferred in formats.iter().filter(|it| !it.crcs.is_empty()) {
            for connection in &inferred.split.connections {
                examples.extend(connection.openings.iter().take(OPENINGS_PER_CONNECTION).map(
                    |opening| Example {
                        inferred,
                        settings: connection.streams[0].stream.connection,
                        messages: Role::ALL.map(|it| {
                            opening.message(&connection.streams, it, inferred.split.is_polled)
                        }),
                        connection,
                        opening,
                    },
                ));
            }
        }
        examples
    }

    /// Whether process data follows the opening.
    pub fn is_accepted(&self) -> bool {
        self.first_data_frame(Role::Master).is_some()
    }

    fn first_data_frame(&self, sender: Role) -> Option<usize> {
        let stream = &self.connection.streams[sender as usize];
        Some(stream.run_from(self.opening.frames[sender as usize].end)?.start)
    }

    /// Whether `sender`'s data starts at this number. `None` if no numbered data follows.
    pub fn starts_at(&self, sender: Role, number: u32) -> Option<bool> {
        let frame = self.first_data_frame(sender).filter(|_| self.inferred.sequence_mask() != 0)?;
        let stream = &self.connection.streams[sender as usize];
        let (sample, row) = (&stream.stream.frames[frame], &stream.rows[frame]);
        Some(self.inferred.has_number(stream.stream, sample, row, number, false))
    }

    /// A number that `sender`'s first data frame can have.
    pub fn first_data_number(&self, sender: Role) -> Option<u32> {
        let stream = &self.connection.streams[sender as usize];
        self.inferred.recover_number(stream, self.first_data_frame(sender)?, false)
    }

    /// Whether a generator numbers the opening's frames. `None` if it has too few to show that.
    pub fn generates_in_opening(&self) -> Option<bool> {
        let (stream, frames) = (&self.connection.streams[1], &self.opening.frames[1]);
        let start = self.inferred.split.opening_start()?;
        let second = self.inferred.recover_number(stream, frames.clone().nth(1)?, true)?;
        let third =
            frames.clone().nth(2).and_then(|it| self.inferred.recover_number(stream, it, true));
        Some(second != start.wrapping_add(1) || third.is_some_and(|it| it != start.wrapping_add(2)))
    }

    /// The number that comes after the opening's last frame.
    pub fn continued_number(&self) -> u32 {
        let generator =
            self.inferred.recurrence().filter(|_| self.generates_in_opening() == Some(true));
        let next = |number: u32| generator.map_or(number.wrapping_add(1), |it| it.next(number));
        let start = self.inferred.split.opening_start().unwrap_or(0);
        (0..self.opening.turns()).fold(start, |number, _| next(number))
    }

    /// Where the slave configuration starts in the indication, and its length.
    pub fn configuration(&self) -> Option<(usize, usize)> {
        let config = &self.settings.slave_config.as_ref()?.bytes;
        let ends_it = |start: &usize| {
            let rest = self.messages[0].get(*start..).unwrap_or_default();
            rest.starts_with(config) && rest.len() - config.len() < self.settings.output_bytes
        };
        let start = (12..SEARCHED_BYTES).find(ends_it).filter(|_| config.iter().any(|it| *it != 0));
        Some((start?, config.len()))
    }
}
