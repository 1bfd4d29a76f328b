//! Removes a station's own bytes from what it receives, for adapters that hear themselves.

use std::time::Duration;

use super::Character;
use crate::engine::time::Time;

/// Shorter bursts could come back by chance, so they do not show that the adapter echoes.
const TELLING_LENGTH: usize = 6;
const LATEST_ECHO: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct EchoFilter {
    /// The bursts whose echo may still come, with the times at which they were sent.
    sent: Vec<(Time, Vec<u8>)>,
    /// Received characters that match the start of a burst.
    held: Vec<Character>,
    echoes: bool,
}

impl EchoFilter {
    pub fn adapter_echoes(&self) -> bool {
        self.echoes
    }

    pub fn note_sent(&mut self, now: Time, bytes: &[u8]) {
        self.sent.retain(|(time, _)| now.since(*time) < LATEST_ECHO);
        if self.echoes || bytes.len() >= TELLING_LENGTH {
            self.sent.push((now, bytes.to_vec()));
        }
    }

    /// The characters that came from other stations.
    pub fn filter(&mut self, received: Vec<Character>) -> Vec<Character> {
        let mut foreign = Vec::new();
        for character in received {
            self.held.push(character);
            while !self.held.is_empty() && self.matching_burst().is_none() {
                foreign.push(self.held.remove(0));
                // An echo comes first. Later bytes that equal a burst, such as zeros, are data.
                self.sent.retain(|_| self.echoes);
            }
            match self.matching_burst() {
                Some(index) if self.sent[index].1.len() == self.held.len() => {
                    self.sent.drain(..=index);
                    self.held.clear();
                    self.echoes = true;
                }
                _ => {}
            }
        }
        foreign
    }

    fn matching_burst(&self) -> Option<usize> {
        let held = || self.held.iter().map(|character| &character.byte);
        self.sent.iter().position(|(_, burst)| burst.iter().take(self.held.len()).eq(held()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: [u8; 6] = [0x10, 8, 2, 0x49, 0x53, 0x16];
    const ANSWER: [u8; 6] = [0x10, 2, 8, 0, 0x0A, 0x16];

    fn passed(filter: &mut EchoFilter, bytes: &[u8]) -> Vec<u8> {
        let one_by_one = bytes.chunks(1).flat_map(|it| filter.filter(Character::all(Time(0), it)));
        one_by_one.map(|character| character.byte).collect()
    }

    #[test]
    fn an_echo_is_removed_even_behind_noise() {
        let mut filter = EchoFilter::default();
        filter.note_sent(Time(0), &REQUEST);
        assert!(passed(&mut filter, &REQUEST).is_empty());
        filter.note_sent(Time(0), &REQUEST);
        filter.note_sent(Time(0), &REQUEST);
        let heard = [&[0x10][..], &REQUEST, &REQUEST, &ANSWER].concat();
        assert_eq!(passed(&mut filter, &heard), [&[0x10][..], &ANSWER].concat());
        filter.note_sent(Time(0), &[0xE5]);
        assert_eq!(passed(&mut filter, &[0xE5, 0xE5]), [0xE5]);
    }

    #[test]
    fn nothing_is_removed_where_there_is_no_echo() {
        let mut filter = EchoFilter::default();
        filter.note_sent(Time(0), &REQUEST);
        filter.note_sent(Time(0), &REQUEST[..1]);
        let heard = [ANSWER, REQUEST].concat();
        assert_eq!(passed(&mut filter, &heard), heard);
        assert!(!filter.adapter_echoes());
    }
}
