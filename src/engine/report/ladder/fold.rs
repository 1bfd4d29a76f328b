//! Chooses the packets worth a row, and folds the cyclic traffic between them.

use std::collections::BTreeSet;
use std::time::Duration;

use super::diagram::Emphasis;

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
/// Where there is an offence to look at, only the nearest changes and pauses are shown.
const TURNS_BY_AN_OFFENCE: usize = 8;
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
    let marked = |mark| (0..=last).filter(move |&index| candidates[index].mark == Some(mark));
    let mut injected: Vec<_> = marked(Emphasis::Injected).collect();
    let offence = marked(Emphasis::Offending).next();
    let focus = offence.or(injected.first().copied()).unwrap_or(last);
    let nearest = |mut indices: Vec<usize>, count: usize| {
        indices.sort_by_key(|index| index.abs_diff(focus));
        indices.into_iter().take(count)
    };
    let evidence: Vec<_> = (marked(Emphasis::Offending).take(most / 4))
        .chain(nearest(marked(Emphasis::Noted).collect(), most / 4))
        .collect();
    // Of a test that was tried again, the attempt that the failure cites is the one to show.
    let start = evidence.iter().min().copied().unwrap_or(0);
    if offence.is_some() && injected.last() >= Some(&start) {
        injected.retain(|&index| index >= start);
    }
    // A handful of injected packets are all worth seeing. Of a long series, its ends are.
    if injected.len() > most / 4 {
        injected.drain(1..injected.len() - 1);
    }
    let mut turns: Vec<_> = (0..=last).filter(|&index| candidates[index].turn).collect();
    turns.extend((0..last).filter(|&after| is_pause(after)).flat_map(|after| [after, after + 1]));
    let pointed_at = evidence.iter().chain(&injected).copied();
    let by_importance = ([0, last].into_iter().chain(pointed_at.clone()))
        .chain(pointed_at.flat_map(around))
        .chain(nearest(turns, if offence.is_some() { TURNS_BY_AN_OFFENCE } else { usize::MAX }));
    let mut chosen = BTreeSet::new();
    for index in by_importance {
        if chosen.len() < most {
            chosen.insert(index);
        }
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
