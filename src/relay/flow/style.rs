//! How a side sends when it is given nothing, and so how an answer of its can be recognised.

use super::pattern::{Pattern, Sent};
use crate::engine::time::Time;
use crate::relay::bench::Limits;

/// How many datagrams show which bytes stand still without input.
const DATAGRAMS_COMPARED: usize = 8;

/// What a side sent while the relay gave it nothing.
pub struct Outage {
    pub last_valid: Time,
    /// Its last datagram before that time.
    pub before: Sent,
    pub sent: Vec<Sent>,
    pub end: Time,
}

impl Outage {
    /// The datagrams that follow the answer to the last valid one, and precede the timeout.
    fn unprompted(&self, limits: &Limits, pattern: &Pattern) -> Vec<&Sent> {
        let window = self.last_valid + limits.interval..self.last_valid + limits.earliest;
        let within =
            |sent: &&Sent| window.contains(&sent.at.time) && pattern.has_length(&sent.payload);
        self.sent.iter().filter(within).take(DATAGRAMS_COMPARED).collect()
    }
}

#[derive(Clone, Debug)]
pub struct SendingStyle {
    pub pattern: Pattern,
    /// The side goes on sending without input, unlike one that only answers.
    pub is_self_clocked: bool,
    /// Its payload also goes on changing.
    pub keeps_changing: bool,
    /// The bytes that move only while it gets valid datagrams, such as an acknowledgement.
    answer_bytes: Vec<usize>,
    /// The fixed bytes that had another value at the end of each outage.
    pub closed_bytes: Vec<usize>,
}

impl SendingStyle {
    /// `last_payloads` are the side's last ones before the relay forwarded again.
    pub fn of(
        pattern: Pattern,
        outages: &[Outage],
        last_payloads: &[Vec<u8>],
        limits: &Limits,
    ) -> SendingStyle {
        let unprompted: Vec<_> = outages.iter().map(|it| it.unprompted(limits, &pattern)).collect();
        let stands_still = |&at: &usize| {
            unprompted
                .iter()
                .all(|sent| sent.iter().all(|it| it.payload[at] == sent[0].payload[at]))
        };
        let mut departures = last_payloads.iter().map(|payload| pattern.departures(payload));
        let mut closed_bytes = departures.next().unwrap_or_default();
        departures.for_each(|others| closed_bytes.retain(|at| others.contains(at)));
        SendingStyle {
            is_self_clocked: unprompted.iter().all(|sent| !sent.is_empty()),
            keeps_changing: (unprompted.iter())
                .all(|sent| sent.iter().any(|it| it.serial != sent[0].serial)),
            answer_bytes: pattern.moving_bytes().filter(stands_still).collect(),
            closed_bytes,
            pattern,
        }
    }

    /// Knows only the open connection, and the side's payloads before and after one outage.
    pub fn before_learning(pattern: Pattern, before: &[u8], after: &[u8]) -> SendingStyle {
        let (is_self_clocked, keeps_changing, answer_bytes) = Default::default();
        let mut closed_bytes = pattern.departures(after);
        if pattern.has_length(before) && pattern.has_length(after) {
            closed_bytes.retain(|&at| !pattern.is_carry(at, (before, after), u8::MAX));
        }
        SendingStyle { pattern, is_self_clocked, keeps_changing, answer_bytes, closed_bytes }
    }

    /// Whether the side's datagrams show that it has accepted one.
    pub fn shows_answers(&self) -> bool {
        !self.is_self_clocked || !self.answer_bytes.is_empty()
    }

    fn has_moved(&self, payload: &[u8], previous: &[u8]) -> bool {
        match self.answer_bytes.is_empty() {
            true => !self.is_self_clocked,
            false => self.answer_bytes.iter().any(|&at| payload.get(at) != previous.get(at)),
        }
    }

    /// The datagrams that look like answers of an open connection. `open` is from before the fault.
    pub fn answers<'a>(&self, open: &[u8], previous: &[u8], sent: &'a [Sent]) -> Vec<&'a Sent> {
        let previous = [previous].into_iter().chain(sent.iter().map(|it| &it.payload[..]));
        let is_answer = |(it, previous): &(&Sent, &[u8])| {
            self.pattern.fits(&it.payload, open) && self.has_moved(&it.payload, previous)
        };
        sent.iter().zip(previous).filter(is_answer).map(|(it, _)| it).collect()
    }

    /// Whether these datagrams, of about one timeout, are those of an open connection.
    pub fn is_exchanging(&self, sent: &[Sent]) -> bool {
        let Some((last, earlier)) = sent.split_last() else { return false };
        let is_back = |it: &Sent| {
            let departures = self.pattern.departures(&it.payload);
            self.closed_bytes.is_empty()
                || self.closed_bytes.iter().any(|at| !departures.contains(at))
        };
        let later_half = &earlier[earlier.len() / 2..];
        let moves = |it: &Sent| match self.answer_bytes.is_empty() {
            true => it.serial != last.serial,
            false => self.has_moved(&last.payload, &it.payload),
        };
        sent.iter().all(|it| self.pattern.has_length(&it.payload) && is_back(it))
            && (!self.pattern.changes || later_half.iter().any(moves))
    }
}
