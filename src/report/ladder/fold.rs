//! Chooses the packets worth a row, and folds the cyclic traffic between them.

use std::time::Duration;

use super::Emphasis;

/// A packet that could have a row.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub at: Duration,
    pub mark: Option<Emphasis>,
    /// It differs in kind from the last one in its direction.
    pub turn: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Packet(usize),
    /// What lies between two candidates. Where they are neighbours, it is a pause.
    Fold {
        after: usize,
        before: usize,
    },
}

/// Ordinary packets shown on either side of a marked one.
const CONTEXT: usize = 2;
/// Of many marked packets, this many at either end come before any other row.
const MARKS_AT_EACH_END: usize = 2;
/// A gap counts as a pause at this many times the usual one.
const PAUSE_FACTOR: u32 = 4;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// Lays out about `most` packets.
pub fn fold(candidates: &[Candidate], most: usize) -> Vec<Piece> {
    let pause = pause_threshold(candidates);
    let is_pause = |after: usize| {
        candidates
            .get(after + 1)
            .is_some_and(|next| next.at.saturating_sub(candidates[after].at) > pause)
    };
    let mut pieces = Vec::new();
    let mut previous: Option<usize> = None;
    for index in choose(candidates, most, is_pause) {
        match previous {
            Some(after) if index == after + 2 && !is_pause(after) && !is_pause(after + 1) => {
                pieces.push(Piece::Packet(after + 1));
            }
            Some(after) if index > after + 1 || is_pause(after) => {
                pieces.push(Piece::Fold { after, before: index });
            }
            _ => {}
        }
        pieces.push(Piece::Packet(index));
        previous = Some(index);
    }
    pieces
}

/// Measured over two steps, because a question and its answer are seldom evenly spaced.
fn pause_threshold(candidates: &[Candidate]) -> Duration {
    let mut cycles: Vec<_> =
        candidates.windows(3).map(|w| w[2].at.saturating_sub(w[0].at)).collect();
    let middle = cycles.len() / 2;
    let usual = (!cycles.is_empty()).then(|| *cycles.select_nth_unstable(middle).1);
    usual.map_or(Duration::MAX, |usual| (usual * PAUSE_FACTOR).max(SHORTEST_PAUSE))
}

fn choose(candidates: &[Candidate], most: usize, is_pause: impl Fn(usize) -> bool) -> Vec<usize> {
    let Some(last) = candidates.len().checked_sub(1) else { return Vec::new() };
    let around = |index: usize| index.saturating_sub(CONTEXT)..=(index + CONTEXT).min(last);
    let having = |wanted: fn(&Candidate) -> bool| -> Vec<usize> {
        (0..=last).filter(|&index| wanted(&candidates[index])).collect()
    };
    let offending = having(|candidate| candidate.mark == Some(Emphasis::Offending));
    let marked = having(|candidate| candidate.mark.is_some());
    let focus = offending.first().or(marked.first()).copied().unwrap_or(last);
    let nearest_first = |mut indices: Vec<usize>| {
        indices.sort_by_key(|index| index.abs_diff(focus));
        indices
    };
    let outer_marks = || {
        let tail = marked.iter().rev().take(MARKS_AT_EACH_END);
        marked.iter().take(MARKS_AT_EACH_END).chain(tail).copied()
    };
    let mut turns = having(|candidate| candidate.turn);
    turns.extend((0..last).filter(|&after| is_pause(after)).flat_map(|after| [after, after + 1]));
    let by_importance = [0, last]
        .into_iter()
        .chain(offending.iter().copied().take(most / 4))
        .chain(outer_marks())
        .chain(
            offending.iter().copied().take(MARKS_AT_EACH_END).chain(outer_marks()).flat_map(around),
        )
        .chain(nearest_first(turns));
    let mut chosen = std::collections::BTreeSet::new();
    // A handful of marked packets are all worth seeing. A long series of them is not.
    let few_marks = marked.iter().copied().filter(|_| marked.len() <= most / 3);
    for index in by_importance.chain(few_marks) {
        if chosen.len() >= most {
            break;
        }
        chosen.insert(index);
    }
    chosen.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::Piece::{Fold, Packet};
    use super::*;

    fn cyclic(count: u64) -> Vec<Candidate> {
        let candidate = |n| Candidate { at: Duration::from_millis(5 * n), mark: None, turn: n < 2 };
        (0..count).map(candidate).collect()
    }

    #[test]
    fn cyclic_traffic_folds_around_a_marked_packet() {
        let mut candidates = cyclic(1000);
        candidates[500].mark = Some(Emphasis::Injected);
        let mut expected = vec![Packet(0), Packet(1), Fold { after: 1, before: 498 }];
        expected.extend((498..=502).map(Packet));
        expected.extend([Fold { after: 502, before: 999 }, Packet(999)]);
        assert_eq!(fold(&candidates, 30), expected);
    }

    #[test]
    fn a_pause_shows_with_the_packets_on_either_side() {
        let mut candidates = cyclic(100);
        candidates[50..].iter_mut().for_each(|late| late.at += Duration::from_millis(200));
        let pause = [Packet(49), Fold { after: 49, before: 50 }, Packet(50)];
        assert!(fold(&candidates, 30).windows(3).any(|pieces| pieces == pause));
    }

    #[test]
    fn the_offending_packet_survives_a_crowd_of_injected_ones() {
        let mut candidates = cyclic(5000);
        for candidate in &mut candidates {
            (candidate.mark, candidate.turn) = (Some(Emphasis::Injected), true);
        }
        candidates[3210].mark = Some(Emphasis::Offending);
        let pieces = fold(&candidates, 30);
        assert!(pieces.contains(&Packet(3209)) && pieces.contains(&Packet(3210)));
        assert!(pieces.len() < 40);
    }
}
