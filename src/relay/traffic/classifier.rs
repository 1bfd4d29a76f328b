//! Tells apart the IsoTE connections of one channel, without knowing the header's layout.

/// The published size of a message's header.
const HEADER_LEN: usize = 5;
/// The number of offsets that a 16-bit id could have, in both byte orders.
const PLACES: usize = 2 * (HEADER_LEN - 1);

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub isote: usize,
    pub id: u16,
    pub message_len: usize,
}

/// Classifies by length, and among equal lengths by the place where the bench's ids keep appearing.
#[derive(Debug, Default)]
pub struct IsoteClassifier {
    pub candidates: Vec<Candidate>,
    /// How often each place held none of the ids.
    misses: [u64; PLACES],
    /// The length of the latest datagram that fitted no connection.
    pub unknown_length: Option<usize>,
}

impl IsoteClassifier {
    pub fn classify(&mut self, payload: &[u8]) -> Option<usize> {
        let fitting = || self.candidates.iter().filter(|known| known.message_len == payload.len());
        let Some(first) = fitting().next() else {
            self.unknown_length = Some(payload.len());
            return None;
        };
        if fitting().nth(1).is_none() {
            return Some(first.isote);
        }
        let readings: [Option<usize>; PLACES] = std::array::from_fn(|place| {
            let bytes = [payload[place / 2], payload[place / 2 + 1]];
            let id = [u16::from_be_bytes, u16::from_le_bytes][place % 2](bytes);
            fitting().find(|known| known.id == id).map(|known| known.isote)
        });
        for (misses, reading) in self.misses.iter_mut().zip(readings) {
            *misses += u64::from(reading.is_none());
        }
        let fewest = self.misses.into_iter().min()?;
        let mut best =
            (0..PLACES).filter(|&place| self.misses[place] == fewest).map(|p| readings[p]);
        let reading = best.next()?;
        best.all(|other| other == reading).then_some(reading)?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_that_passes_through_the_ids_does_not_mislead_it() {
        let candidates = [1, 2].map(|id| Candidate { isote: id.into(), id, message_len: 5 });
        let mut classifier =
            IsoteClassifier { candidates: candidates.to_vec(), ..IsoteClassifier::default() };
        for (number, id) in (1..600u16).flat_map(|number| [(number, 1), (number, 2)]) {
            let [low, high] = number.to_le_bytes();
            let found = classifier.classify(&[low, high, 0xA7, id, 0]);
            assert!(found == Some(id.into()) || (found.is_none() && number < 3), "{number} {id}");
        }
    }
}
