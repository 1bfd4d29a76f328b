//! Decides what it means when a capture's timestamps go back.
//!
//! Sorting by time is right for packets that were only written late, as in the batches of a capture
//! on two interfaces. It is wrong for a stray timestamp and for a clock that was set back, where the
//! file has the true order. One sender's packets on one interface tell the three apart, since a
//! capture keeps those in order.

use std::ops::Range;
use std::time::Duration;

use crate::engine::time::Time;

/// More wrong timestamps in a row than this are a clock that was set.
const MAX_STRAYS_IN_A_ROW: usize = 8;
/// Several falls close together, each at most this deep, are packets that were shuffled.
const SHUFFLE_REACH: Duration = Duration::from_millis(100);
/// A flow's first or last packet is a stray if it is this far from its neighbours.
const ISOLATION: Duration = Duration::from_millis(500);
/// Flows see the same step of the clock if they see it at most this far apart.
const SAME_STEP: Duration = Duration::from_secs(1);
/// These bound the work for a file whose timestamps are random.
const MAX_SEARCHED_PACKETS: usize = 1024;
const MAX_SEARCHED_STEPS: usize = 16;

/// A packet, as far as its place in time is concerned.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// Stands for the interface, the sender and the receiver.
    pub flow: (u32, u64),
    pub ip_identification: Option<u16>,
    pub time: Time,
    /// How often the clock was set back before it.
    pub steps_back: u32,
}

/// Why a packet of a flow is dated before the one that precedes it in the file.
enum Cause {
    WrittenLate,
    /// These packets of the flow have wrong times.
    Strays(Range<usize>),
    ClockSetBack,
}

/// A step back of the clock, as one flow sees it.
struct Sighting {
    flow: usize,
    /// The first packet after the step: its place in the flow, and in the file.
    at: usize,
    position: usize,
    /// The last time before the step.
    from: Time,
}

/// Repairs stray times and counts the clock's steps, for packets in file order. Sorting them by
/// `steps_back` and then by `time` gives their true order.
pub fn interpret(stamps: &mut [Stamp]) {
    let mut positions: Vec<usize> = (0..stamps.len()).collect();
    positions.sort_by_key(|&position| stamps[position].flow);
    let flows: Vec<&[usize]> =
        positions.chunk_by(|&a, &b| stamps[a].flow == stamps[b].flow).collect();

    let mut sightings = Vec::new();
    for (index, &positions) in flows.iter().enumerate() {
        let mut flow = Flow { stamps, positions };
        flow.repair_isolated_ends();
        for (at, &position) in positions.iter().enumerate().skip(1) {
            let from = flow.time(at - 1);
            match (flow.time(at) < from).then(|| flow.explain(at)) {
                None | Some(Cause::WrittenLate) => {}
                Some(Cause::Strays(strays)) => flow.repair(strays),
                Some(Cause::ClockSetBack) => {
                    sightings.push(Sighting { flow: index, at, position, from });
                }
            }
        }
    }

    let mut steps = group_into_steps(sightings);
    steps.retain(|step| {
        // A step that only one packet at a flow's end shows is a stray timestamp.
        if let [Sighting { flow, at, .. }] = step[..]
            && (at == 1 || at + 1 == flows[flow].len())
        {
            let stray = if at + 1 == flows[flow].len() { at } else { 0 };
            Flow { stamps, positions: flows[flow] }.repair(stray..stray + 1);
            return false;
        }
        // The clock is the capture's, so a real step shows in a good part of the traffic.
        step.iter().map(|sighting| flows[sighting.flow].len()).sum::<usize>() >= stamps.len() / 8
    });
    count_steps(stamps, &flows, &steps);
}

/// Each step of the clock with the flows that saw it, in file order.
fn group_into_steps(mut sightings: Vec<Sighting>) -> Vec<Vec<Sighting>> {
    sightings.sort_by_key(|sighting| sighting.position);
    let mut steps: Vec<Vec<Sighting>> = Vec::new();
    for sighting in sightings {
        let unseen_by_flow = (steps.iter_mut().rev().take(MAX_SEARCHED_STEPS))
            .take_while(|step| step.iter().all(|other| other.flow != sighting.flow));
        match unseen_by_flow.filter(|step| distance(step[0].from, sighting.from) < SAME_STEP).last()
        {
            Some(step) => step.push(sighting),
            None => steps.push(vec![sighting]),
        }
    }
    steps
}

/// A packet's place in the file says how many steps precede it, unless its flow shows otherwise.
fn count_steps(stamps: &mut [Stamp], flows: &[&[usize]], steps: &[Vec<Sighting>]) {
    if steps.is_empty() {
        return;
    }
    let mut seen_by_flow = vec![Vec::new(); flows.len()];
    for (index, step) in steps.iter().enumerate() {
        step.iter().for_each(|sighting| seen_by_flow[sighting.flow].push((sighting.at, index)));
    }
    for (positions, seen) in flows.iter().zip(seen_by_flow) {
        for (at, &position) in positions.iter().enumerate() {
            let (before, after) =
                seen.split_at(seen.partition_point(|(step_at, _)| *step_at <= at));
            let least = before.last().map_or(0, |(_, index)| index + 1);
            let most = after.first().map_or(steps.len(), |(_, index)| *index);
            let by_position = steps.partition_point(|step| step[0].position <= position);
            stamps[position].steps_back = by_position.min(most).max(least) as u32;
        }
    }
}

pub fn distance(a: Time, b: Time) -> Duration {
    a.since(b).max(b.since(a))
}

/// The packets of one flow, in file order.
struct Flow<'a> {
    stamps: &'a mut [Stamp],
    positions: &'a [usize],
}

impl Flow<'_> {
    fn time(&self, at: usize) -> Time {
        self.stamps[self.positions[at]].time
    }

    /// Whether the IP identifications say that `first` was sent shortly before `second`.
    fn numbered_in_order(&self, first: usize, second: usize) -> bool {
        let number = |at: usize| self.stamps[*self.positions.get(at)?].ip_identification;
        (number(first).zip(number(second)))
            .is_some_and(|(first, second)| (1..0x1000).contains(&second.wrapping_sub(first)))
    }

    /// The packet at `at` is dated before the one that precedes it.
    fn explain(&self, at: usize) -> Cause {
        let fall = self.time(at - 1).since(self.time(at));
        let counts = self.numbered_in_order(at.saturating_sub(2), at - 1)
            || self.numbered_in_order(at, at + 1);
        let strays = self.strays_around(at, fall);
        let written_late = if counts && self.numbered_in_order(at - 1, at) {
            false
        } else if counts && self.numbered_in_order(at, at - 1)
            || fall <= SHUFFLE_REACH && self.falls_again_near(at)
        {
            true
        } else {
            strays
                .clone()
                .map_or_else(|| self.fills_a_gap(at), |run| self.left_a_gap_elsewhere(run))
        };
        match written_late {
            true => Cause::WrittenLate,
            false => strays.map_or(Cause::ClockSetBack, Cause::Strays),
        }
    }

    /// The fewest packets before or after the fall at `at` whose times jump away and back.
    fn strays_around(&self, at: usize, fall: Duration) -> Option<Range<usize>> {
        let jumps = |to: usize| self.time(to).since(self.time(to - 1)) >= fall;
        (1..=MAX_STRAYS_IN_A_ROW).find_map(|count| {
            let end = at + count;
            if end < self.positions.len() && jumps(end) && self.time(end) >= self.time(at - 1) {
                return Some(at..end);
            }
            let start = at.checked_sub(count).filter(|start| *start > 0)?;
            (jumps(start) && self.time(start - 1) <= self.time(at)).then_some(start..at)
        })
    }

    fn falls_again_near(&self, at: usize) -> bool {
        let reach = 2 * MAX_STRAYS_IN_A_ROW;
        (at.saturating_sub(reach).max(1)..self.positions.len().min(at + reach))
            .any(|other| other != at && self.time(other) < self.time(other - 1))
    }

    /// A cyclic flow has a gap where a few packets belong: at their times if they were written late,
    /// and at their place in the file if their times are stray.
    fn left_a_gap_elsewhere(&self, run: Range<usize>) -> bool {
        let gap_here = self.time(run.end).since(self.time(run.start - 1));
        let earlier = (1..run.start).rev().take(MAX_SEARCHED_PACKETS);
        let later = (run.end + 1..self.positions.len()).take(MAX_SEARCHED_PACKETS);
        let mut gaps = earlier.chain(later).map(|to| self.time(to - 1)..self.time(to));
        gaps.find(|gap| gap.contains(&self.time(run.start))).is_some_and(|gap| {
            // A much longer gap is a silence, into which a stray time may fall by chance.
            let longest = gap_here.saturating_mul(3 * (run.len() as u32 + 1));
            gap.end.since(gap.start) > gap_here && gap.end.since(gap.start) <= longest
        })
    }

    /// Whether the packets from `at` on lie in a gap that the earlier ones left, and the flow then
    /// goes on from where it was. After a step of the clock they would overlap the earlier ones.
    fn fills_a_gap(&self, at: usize) -> bool {
        let mut earlier = (1..at).rev().take(MAX_SEARCHED_PACKETS);
        let Some(gap_end) = earlier.find(|&it| self.time(it - 1) <= self.time(at)) else {
            return false;
        };
        let mut later = (at..self.positions.len()).take(MAX_SEARCHED_PACKETS);
        (later.find(|&it| self.time(it) > self.time(gap_end)))
            .is_some_and(|next| self.time(next) >= self.time(at - 1))
    }

    /// A first packet that is too early, or a last that is too late, makes no fall in its own flow.
    fn repair_isolated_ends(&mut self) {
        let Some(last) = self.positions.len().checked_sub(1).filter(|last| *last > 0) else {
            return;
        };
        let (before_first, _) = self.neighbours_in_file(0);
        if before_first.is_some_and(|it| it.min(self.time(1)).since(self.time(0)) > ISOLATION) {
            self.repair(0..1);
        }
        let (_, after_last) = self.neighbours_in_file(last);
        if after_last
            .is_some_and(|it| self.time(last).since(it.max(self.time(last - 1))) > ISOLATION)
        {
            self.repair(last..last + 1);
        }
    }

    /// The times of the packets before and after it in the file, if they are of its interface.
    fn neighbours_in_file(&self, at: usize) -> (Option<Time>, Option<Time>) {
        let position = self.positions[at];
        let interface = self.stamps[position].flow.0;
        let time = |other: usize| {
            self.stamps.get(other).filter(|it| it.flow.0 == interface).map(|it| it.time)
        };
        (position.checked_sub(1).and_then(time), time(position + 1))
    }

    /// Dates the packets between their neighbours in the flow, and if possible in the file.
    fn repair(&mut self, strays: Range<usize>) {
        let latest = (strays.end < self.positions.len()).then(|| self.time(strays.end));
        for at in strays.clone() {
            let earliest = at.checked_sub(1).map(|before| self.time(before));
            let (Some(from), Some(to)) = (earliest.or(latest), latest.or(earliest)) else { return };
            let fits = |time: &Time| match earliest.zip(latest) {
                Some(_) => (from..=to).contains(time),
                None if earliest.is_some() => (from..from + ISOLATION).contains(time),
                None => (to - ISOLATION..=to).contains(time),
            };
            let (before, after) = self.neighbours_in_file(at);
            let (from, to) =
                (before.filter(fits).unwrap_or(from), after.filter(fits).unwrap_or(to));
            let shares = if after.filter(fits).is_some() { 2 } else { strays.end - at + 1 };
            self.stamps[self.positions[at]].time = from + to.since(from) / shares as u32;
        }
    }
}
