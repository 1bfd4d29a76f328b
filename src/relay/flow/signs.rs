//! The changes in a side's datagrams that show that it has closed its connection.

use std::time::Duration;

use super::pattern::Sent;
use super::style::{Outage, SendingStyle};
use crate::engine::runner::Stamp;
use crate::engine::text::list;
use crate::engine::time::Time;
use crate::relay::bench::Limits;

/// A byte that takes more values than this in one outage is a counter or a clock, and no state.
const MOST_STATES: usize = 4;

#[derive(Clone, Debug, PartialEq)]
struct StateByte {
    at: usize,
    bits: u8,
    /// The values of those bits before the change, and the value after it.
    open: Vec<u8>,
    closed: u8,
}

#[derive(Clone, Debug, PartialEq)]
enum Change {
    Byte(StateByte),
    Length(usize),
    /// The side falls silent, or its payload stops changing.
    Stop,
}

/// When a change comes, against the side's timeout.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Onset {
    Early,
    InTime,
    Late,
}

/// A change that came between two times, counted from the last valid datagram.
#[derive(Clone, Debug)]
struct Event {
    change: Change,
    after: Duration,
    by: Duration,
}

impl Event {
    fn onset(&self, limits: &Limits) -> Onset {
        if self.by < limits.earliest {
            Onset::Early
        } else if self.after > limits.latest || self.by > limits.latest + limits.interval {
            Onset::Late
        } else {
            Onset::InTime
        }
    }
}

/// Every change in one outage that is more than the first reaction to missing input.
fn events(outage: &Outage, style: &SendingStyle, limits: &Limits) -> Vec<Event> {
    let (pattern, all) = (&style.pattern, || [&outage.before].into_iter().chain(&outage.sent));
    let since = |sent: &Sent| sent.at.time.since(outage.last_valid);
    let between =
        |change, earlier, later| Event { change, after: since(earlier), by: since(later) };
    let usual: Vec<&Sent> = all().filter(|sent| pattern.has_length(&sent.payload)).collect();
    let mut events = Vec::new();
    for (at, bits, value) in pattern.fixed_bytes() {
        let differ = |two: &&[&Sent]| (two[0].payload[at] ^ two[1].payload[at]) & bits != 0;
        let (mut open, mut of_byte, mut has_carry) = (vec![value], Vec::new(), false);
        for two in usual.windows(2).filter(differ) {
            has_carry |= pattern.is_carry(at, (&two[0].payload, &two[1].payload), 4);
            let closed = two[1].payload[at] & bits;
            if !open.contains(&closed) {
                let change = Change::Byte(StateByte { at, bits, open: open.clone(), closed });
                of_byte.push(between(change, two[0], two[1]));
                open.push(closed);
            }
        }
        if !has_carry && open.len() <= MOST_STATES {
            events.append(&mut of_byte);
        }
    }
    for (earlier, later) in all().zip(&outage.sent) {
        let change = Change::Length(later.payload.len());
        if !pattern.has_length(&later.payload) && events.iter().all(|it| it.change != change) {
            events.push(between(change, earlier, later));
        }
    }
    let mut active = usual;
    active.dedup_by(|later, earlier| style.keeps_changing && later.serial == earlier.serial);
    let next_times = active.iter().skip(1).map(|sent| sent.at.time).chain([outage.end]);
    let stop =
        active.iter().zip(next_times).find(|(it, next)| next.since(it.at.time) > limits.silence());
    if let Some((last, next)) = stop.filter(|_| style.is_self_clocked) {
        let by = since(last) + limits.interval;
        // A side that stops early and then goes on as before may only have paused.
        if by >= limits.earliest || next == outage.end {
            events.push(Event { change: Change::Stop, after: since(last), by });
        }
    }
    events.retain(|event| event.by > limits.silence() || event.onset(limits) != Onset::Early);
    events
}

/// The changes that came in both outages. A busy device makes a change later, and a stop earlier.
fn repeated_events(outages: &[Outage; 2], style: &SendingStyle, limits: &Limits) -> Vec<Event> {
    let [first, second] = outages.each_ref().map(|outage| events(outage, style, limits));
    let merge = |one: Event| {
        let other = second.iter().find(|other| other.change == one.change)?.clone();
        let prefers_other = match one.change {
            Change::Stop => other.by > one.by,
            _ => one.onset(limits) != Onset::InTime && other.onset(limits) == Onset::InTime,
        };
        Some(if prefers_other { other } else { one })
    };
    first.into_iter().filter_map(merge).collect()
}

#[derive(Debug)]
pub struct Signs {
    pub style: SendingStyle,
    pub onset: Onset,
    /// The time by which the side had shown them, from its last valid datagram.
    pub shown_by: Duration,
    /// These bytes change in the same datagram.
    bytes: Vec<StateByte>,
    lengths: Vec<usize>,
    pub stops: bool,
    /// After a pause, the closed side sends datagrams that look open again.
    pub resumes: bool,
    /// The closed side does not answer the datagram that it was waiting for.
    pub refuses_late: bool,
}

/// What a side's datagrams have shown since some time.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The last datagram that looked open, before any closing.
    pub last_open: Stamp,
    /// The last such datagram that followed its predecessor in time, and so was not held up.
    pub last_open_on_time: Stamp,
    /// The packet that shows a closing, and the time by which the side had closed.
    pub closed: Option<(Stamp, Time)>,
}

impl Signs {
    /// The likeliest signs of a timeout in two outages.
    pub fn of(outages: &[Outage; 2], style: &SendingStyle, limits: &Limits) -> Option<Signs> {
        let mut events = repeated_events(outages, style, limits);
        // A flag that comes early may only warn, so a change that comes late is likelier.
        let rank = |event: &Event| match (event.onset(limits), &event.change) {
            (Onset::InTime, _) => 0,
            (Onset::Early, Change::Stop | Change::Length(_)) => 1,
            (Onset::Late, _) => 2,
            (Onset::Early, Change::Byte(_)) => 3,
        };
        events.sort_by_key(|event| (rank(event), event.by));
        let (onset, shown_by) = events.first().map(|it| (it.onset(limits), it.by))?;
        events
            .retain(|it| it.onset(limits) == onset && it.by.abs_diff(shown_by) <= limits.interval);
        let (bytes, lengths, stops, style) = (Vec::new(), Vec::new(), false, style.clone());
        let mut signs = Signs {
            style,
            onset,
            shown_by,
            bytes,
            lengths,
            stops,
            resumes: true,
            refuses_late: false,
        };
        let mut bytes_by = None;
        for Event { change, by, .. } in events {
            match change {
                Change::Byte(byte) if *bytes_by.get_or_insert(by) == by => signs.bytes.push(byte),
                Change::Byte(_) => {}
                Change::Length(length) => signs.lengths.push(length),
                Change::Stop => signs.stops = true,
            }
        }
        signs.resumes = outages.iter().all(|outage| {
            let reading = signs.read(&outage.before, &outage.sent, outage.end, limits, false);
            let later = |sent: &&Sent| sent.at.time > reading.last_open.time + limits.silence();
            let mut later: Vec<_> = outage.sent.iter().filter(later).collect();
            later.retain(|sent| signs.looks_open(&sent.payload));
            later.iter().any(|sent| !signs.style.keeps_changing || sent.serial != later[0].serial)
        });
        Some(signs)
    }

    /// The signs in words, such as `byte 5 becomes 0x00`.
    pub fn describe(&self) -> String {
        let bytes = self.bytes.iter().take(2);
        let bytes = bytes.map(|byte| format!("byte {} becomes {:#04x}", byte.at, byte.closed));
        let lengths = self.lengths.iter().map(|length| format!("they get {length} bytes long"));
        list(bytes.chain(lengths).chain(self.stops.then(|| "they stop".into())))
    }

    fn all_bytes(&self, payload: &[u8], holds: impl Fn(&StateByte, u8) -> bool) -> bool {
        let value = |byte: &StateByte| payload.get(byte.at).map(|value| value & byte.bits);
        !self.bytes.is_empty()
            && self.bytes.iter().all(|it| value(it).is_some_and(|v| holds(it, v)))
    }

    /// Whether the payload is exactly what the side sent when it timed out.
    pub fn shows_closed(&self, payload: &[u8]) -> bool {
        self.lengths.contains(&payload.len())
            || (self.style.pattern.has_length(payload)
                && self.all_bytes(payload, |byte, value| value == byte.closed))
    }

    pub fn looks_open(&self, payload: &[u8]) -> bool {
        self.style.pattern.has_length(payload)
            && !self.all_bytes(payload, |byte, value| !byte.open.contains(&value))
    }

    /// Reads the datagrams that followed `before`. A side may close on a false datagram in another
    /// way than on a timeout, so with `any_stop` every end of its open datagrams counts.
    pub fn read(
        &self,
        before: &Sent,
        sent: &[Sent],
        now: Time,
        limits: &Limits,
        any_stop: bool,
    ) -> Reading {
        let (mut open, mut on_time, mut unusual) = (before, before.at, None::<Stamp>);
        let closing = |open: &Sent, shown: Option<Stamp>| {
            let stopped = (self.stops || any_stop) && self.style.is_self_clocked;
            let stopped = stopped.then_some((open.at, open.at.time + limits.interval));
            shown.map(|at| (at, at.time)).into_iter().chain(stopped).min_by_key(|(_, by)| *by)
        };
        let has_stopped = |open: &Sent, now: Time| {
            self.style.is_self_clocked && now.since(open.at.time) > limits.silence()
        };
        let mut closed = None;
        for it in sent {
            let is_open = self.looks_open(&it.payload);
            if self.shows_closed(&it.payload) {
                closed = closing(open, unusual.or(Some(it.at)));
            } else if !is_open {
                unusual.get_or_insert(it.at);
            } else if self.style.keeps_changing && it.serial == open.serial {
            } else if self.resumes && has_stopped(open, it.at.time) {
                closed = closing(open, unusual);
            } else {
                if it.at.time.since(open.at.time) <= limits.interval {
                    on_time = it.at;
                }
                (open, unusual) = (it, None);
            }
            if closed.is_some() {
                break;
            }
        }
        let closed = closed.or_else(|| closing(open, unusual).filter(|_| has_stopped(open, now)));
        Reading { last_open: open.at, last_open_on_time: on_time, closed }
    }
}
