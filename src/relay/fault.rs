//! What the relay does to datagrams on their way to one side.

use std::time::Duration;

use super::traffic::{MessageId, Traffic};
use super::watch::Watch;
use crate::engine::net::IpShape;
use crate::engine::time::{Human, Time};
use crate::isofast::wire::Role;

/// A datagram between its arrival and its departure.
#[derive(Clone, Debug)]
pub struct Passing {
    pub lane: usize,
    pub to: Role,
    pub payload: Vec<u8>,
    pub shape: IpShape,
    /// The capture's frame in which it came, if it did.
    pub came_in: Option<u64>,
    /// Counts the different payloads of its lane and direction.
    pub serial: u64,
    pub message: Option<MessageId>,
    pub due: Time,
    /// It was changed where that may make its receiver drop the whole message.
    pub damaged: bool,
    /// What was done to it.
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Drop,
    Delay(Duration),
    Duplicate {
        copies: usize,
    },
    Reorder,
    Echo,
    /// One of these bits each time, or any.
    Corrupt(Vec<usize>),
    Replay {
        back: usize,
    },
    Noise,
    /// The frames of the connection with this watch.
    Borrow(usize),
    /// This frame, whatever other faults would do. The text says what it is.
    Offer(Vec<u8>, String),
}

impl Kind {
    /// Whether the receiver gets only what its peer sent, in order, and no later than sent.
    pub fn is_harmless(&self, in_frame: bool) -> bool {
        matches!(self, Kind::Drop) || (matches!(self, Kind::Duplicate { .. }) && !in_frame)
    }
}

#[derive(Debug)]
pub struct Fault {
    pub kind: Kind,
    pub lane: usize,
    pub to: Role,
    /// It touches only the frame of the connection with this watch.
    pub watch: Option<usize>,
    /// The real datagram follows each false one.
    pub keep: bool,
    /// It ends after this many datagrams, or for a frame after this many messages.
    pub limit: Option<u64>,
    pub applied: u64,
    /// Old payloads or frames, in the order in which they are given out.
    stock: Vec<Vec<u8>>,
    held: Vec<Passing>,
    /// The latest message and the frame put into it, so that its resends stay identical.
    chosen: Option<(u64, Option<Substitute>)>,
}

/// A frame, and the words for it in the capture.
type Substitute = (Vec<u8>, String);

/// `bytes`, cut or padded with zeros.
fn fitted(bytes: &[u8], length: usize) -> Vec<u8> {
    bytes.iter().copied().chain(std::iter::repeat(0)).take(length).collect()
}

fn noise(length: usize, random: &mut fastrand::Rng) -> (Vec<u8>, String) {
    (std::iter::repeat_with(|| random.u8(..)).take(length).collect(), "random bytes".into())
}

fn flipped(bytes: &[u8], bits: &[usize], random: &mut fastrand::Rng) -> Option<(Vec<u8>, String)> {
    let bit = random.choice(bits).copied().or_else(|| random.choice(0..8 * bytes.len()))?;
    let mut bytes = bytes.to_vec();
    *bytes.get_mut(bit / 8)? ^= 0x80 >> (bit % 8);
    Some((bytes, format!("bit {bit} flipped")))
}

impl Fault {
    pub fn new(kind: Kind, lane: usize, to: Role, watch: Option<usize>) -> Fault {
        let (stock, held, chosen) = Default::default();
        Fault { kind, lane, to, watch, keep: false, limit: None, applied: 0, stock, held, chosen }
    }

    pub fn is_spent(&self) -> bool {
        self.limit.is_some_and(|limit| self.applied >= limit)
    }

    pub fn concerns(&self, passing: &Passing, traffic: &Traffic) -> bool {
        let carries = |watch: usize| {
            passing.message.is_some_and(|message| message.isote == traffic.watches[watch].isote)
        };
        (passing.lane, passing.to) == (self.lane, self.to)
            && self.watch.is_none_or(carries)
            && !self.is_spent()
    }

    /// What it still holds back.
    pub fn release(self) -> Vec<Passing> {
        self.held
    }

    /// Puts what becomes of a datagram that concerns it into `out`.
    pub fn apply(
        &mut self,
        mut passing: Passing,
        traffic: &Traffic,
        random: &mut fastrand::Rng,
        out: &mut Vec<Passing>,
    ) {
        let (Some(watch), Some(message)) = (self.watch, passing.message) else {
            return self.apply_to_datagram(passing, traffic, random, out);
        };
        let watch = &traffic.watches[watch];
        let place = watch.sides[self.to.other()].place.clone();
        if self.chosen.as_ref().is_none_or(|(serial, _)| *serial != message.serial) {
            let real = &passing.payload[place.clone()];
            let substitute = self.substitute(real, passing.due, watch, traffic, random);
            self.applied += u64::from(substitute.is_some());
            self.chosen = Some((message.serial, substitute));
        }
        if let Some((_, Some((frame, what)))) = &self.chosen {
            passing.payload[place].copy_from_slice(frame);
            passing.note = Some(format!("connection {}: {what}", watch.id));
        }
        out.push(passing);
    }

    fn apply_to_datagram(
        &mut self,
        mut passing: Passing,
        traffic: &Traffic,
        random: &mut fastrand::Rng,
        out: &mut Vec<Passing>,
    ) {
        let streams = &traffic.lanes[self.lane];
        let false_one = match &self.kind {
            Kind::Drop => None,
            Kind::Delay(by) => {
                passing.due += *by;
                passing.note = Some(format!("delayed by {}", Human(*by)));
                self.applied += 1;
                return out.push(passing);
            }
            Kind::Duplicate { copies } => {
                let copy = Passing { note: Some("a duplicate".into()), ..passing.clone() };
                self.applied += 1;
                return out.extend([passing].into_iter().chain(vec![copy; *copies]));
            }
            Kind::Reorder if self.held.first().is_none_or(|held| held.serial == passing.serial) => {
                // A source that never changes its payload must not fill the memory.
                self.held.truncate(super::traffic::HISTORY);
                return self.held.push(Passing { note: Some("overtaken".into()), ..passing });
            }
            Kind::Reorder => {
                let due = passing.due;
                self.applied += 1;
                out.push(passing);
                return out.extend(self.held.drain(..).map(|held| Passing { due, ..held }));
            }
            Kind::Echo => streams[self.to].recent.back().map(|own| (own.clone(), "its own".into())),
            Kind::Corrupt(bits) => flipped(&passing.payload, bits, random),
            Kind::Replay { back } => {
                if self.stock.is_empty() {
                    let earlier = streams[self.to.other()].recent.iter().rev().skip(1);
                    self.stock = earlier.take(*back).rev().cloned().collect();
                }
                self.next_of_stock("an earlier datagram")
            }
            Kind::Noise | Kind::Borrow(_) | Kind::Offer(..) => {
                Some(noise(passing.payload.len(), random))
            }
        };
        self.applied += u64::from(false_one.is_some() || self.kind == Kind::Drop);
        let replaced = false_one.is_some() && !self.keep;
        if let Some((payload, what)) = false_one {
            let message = passing.message.filter(|_| matches!(self.kind, Kind::Corrupt(_)));
            out.push(Passing {
                payload,
                message,
                damaged: true,
                note: Some(what),
                ..passing.clone()
            });
        }
        if !replaced && self.kind != Kind::Drop {
            out.push(passing);
        }
    }

    fn substitute(
        &mut self,
        real: &[u8],
        now: Time,
        watch: &Watch,
        traffic: &Traffic,
        random: &mut fastrand::Rng,
    ) -> Option<(Vec<u8>, String)> {
        let (sender, receiver) = (&watch.sides[self.to.other()], &watch.sides[self.to]);
        // Starting with a new frame proves that the receiver took and answered the one before.
        let under_way = sender.frames.back().is_some_and(|frame| frame.delivered);
        if self.applied == 0 && under_way && !matches!(self.kind, Kind::Offer(..)) {
            return None;
        }
        let earlier =
            |count: usize| sender.delivered().skip(1).take(count).map(|f| f.bytes.clone());
        let last_given = || Some((sender.delivered().next()?.bytes.clone(), "held back".into()));
        if self.stock.is_empty() {
            self.stock = match self.kind {
                Kind::Duplicate { .. } => earlier(2).collect(),
                Kind::Reorder => earlier(usize::MAX).collect(),
                Kind::Replay { back } => {
                    earlier(back).collect::<Vec<_>>().into_iter().rev().collect()
                }
                _ => Vec::new(),
            };
        }
        match &self.kind {
            Kind::Drop => last_given(),
            Kind::Delay(by) => {
                let mut old =
                    sender.frames.iter().filter(|frame| frame.first_seen.time + *by <= now);
                let due = old.next_back().filter(|frame| !frame.delivered);
                due.map(|frame| (frame.bytes.clone(), format!("delayed by {}", Human(*by))))
                    .or_else(last_given)
            }
            Kind::Duplicate { .. } | Kind::Reorder | Kind::Replay { .. } => {
                self.next_of_stock("an earlier frame")
            }
            Kind::Echo => {
                Some((fitted(&receiver.frames.back()?.bytes, real.len()), "its own frame".into()))
            }
            Kind::Corrupt(bits) => flipped(real, bits, random),
            Kind::Noise => Some(noise(real.len(), random)),
            Kind::Borrow(other) => {
                let other = &traffic.watches[*other];
                let frame = &other.sides[self.to.other()].frames.back()?.bytes;
                Some((fitted(frame, real.len()), format!("a frame of connection {}", other.id)))
            }
            Kind::Offer(frame, what) => Some((frame.clone(), what.clone())),
        }
    }

    fn next_of_stock(&self, what: &str) -> Option<(Vec<u8>, String)> {
        let index = (self.applied as usize).checked_rem(self.stock.len())?;
        Some((self.stock[index].clone(), what.into()))
    }
}
