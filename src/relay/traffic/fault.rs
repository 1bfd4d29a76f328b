//! What the relay does to datagrams on their way to one side.

use std::time::Duration;

use super::connection::ConnectionMonitor;
use super::observed::{MessageId, Observed, PAYLOADS_KEPT};
use crate::engine::net::IpShape;
use crate::engine::time::{Human, Time};
use crate::relay::flow::irregular_bytes;
use crate::relay::sides::Role;

/// A datagram between its arrival and its departure.
#[derive(Clone, Debug)]
pub struct InTransit {
    pub channel: usize,
    pub to: Role,
    pub payload: Vec<u8>,
    pub shape: IpShape,
    /// The capture's packet in which it came, unless the relay made it.
    pub came_in: Option<u64>,
    /// Counts the different payloads of its channel and direction.
    pub serial: u64,
    pub message: Option<MessageId>,
    pub due: Time,
    /// The payload as a whole is not what the sender sent.
    pub is_false: bool,
    /// What the relay did to the datagram, for the capture's comment.
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FaultKind {
    Drop,
    Delay(Duration),
    /// This many copies are added.
    Duplicate(usize),
    Reorder,
    Echo,
    /// One of these bits is flipped, or any. They count as `bit_lsb` does.
    Corrupt(Vec<i64>),
    /// Earlier ones are given in their order, from this far back.
    Replay(usize),
    Noise,
    /// Those of the connection or flow with this index are given.
    Neighbour(usize),
    /// This frame is given, whatever other faults would do. The text says what it is.
    Override(Vec<u8>, String),
}

impl FaultKind {
    /// Whether the receiver gets only what its peer sent, in order, and no later than sent.
    pub fn is_harmless(&self, in_frame: bool) -> bool {
        matches!(self, FaultKind::Drop) || (matches!(self, FaultKind::Duplicate(_)) && !in_frame)
    }
}

/// Bytes in place of the real ones, and the words for them in the capture.
type Substitute = (Vec<u8>, String);

#[derive(Debug)]
pub struct Fault {
    pub kind: FaultKind,
    pub channel: usize,
    pub to: Role,
    /// The fault touches only the frame of the ISOfast connection with this index.
    pub connection: Option<usize>,
    /// The real datagram follows each false one.
    pub keep: bool,
    /// The fault ends after this many datagrams, or for a frame after this many messages.
    pub limit: Option<u64>,
    pub applied: u64,
    /// Old payloads or frames, in the order in which they are given out.
    recorded: Vec<Vec<u8>>,
    held: Vec<InTransit>,
    /// The latest message and the frame put into it, so that its resends stay identical.
    chosen: Option<(u64, Option<Substitute>)>,
    /// The bit that was last flipped in a frame, and since when.
    flipped: Option<(i64, Time)>,
}

/// Cuts the bytes to this length, or pads them with zeros.
fn fitted(bytes: &[u8], length: usize) -> Vec<u8> {
    bytes.iter().copied().chain(std::iter::repeat(0)).take(length).collect()
}

fn noise(length: usize, random: &mut fastrand::Rng) -> Substitute {
    (std::iter::repeat_with(|| random.u8(..)).take(length).collect(), "random bytes".into())
}

fn choose_bit(bits: &[i64], length: usize, random: &mut fastrand::Rng) -> Option<i64> {
    random.choice(bits).copied().or_else(|| random.choice(0..8 * length).map(|bit| bit as i64))
}

fn flip(bytes: &[u8], bit: i64) -> Option<Substitute> {
    let bit = usize::try_from(if bit < 0 { bit + 8 * bytes.len() as i64 } else { bit }).ok()?;
    let (mut bytes, at, mask) = (bytes.to_vec(), bit / 8, 1u8 << (bit % 8));
    *bytes.get_mut(at)? ^= mask;
    Some((bytes, format!("bit {mask:#04x} of byte {at} flipped")))
}

impl Fault {
    pub fn new(kind: FaultKind, channel: usize, to: Role, connection: Option<usize>) -> Fault {
        let (keep, limit, applied, recorded, held, chosen, flipped) = Default::default();
        Fault {
            kind,
            channel,
            to,
            connection,
            keep,
            limit,
            applied,
            recorded,
            held,
            chosen,
            flipped,
        }
    }

    pub fn is_spent(&self) -> bool {
        self.limit.is_some_and(|limit| self.applied >= limit)
    }

    pub fn concerns(&self, datagram: &InTransit, observed: &Observed) -> bool {
        let carries = |connection: usize| {
            datagram.message.is_some_and(|it| it.isote == observed.connections[connection].isote)
        };
        (datagram.channel, datagram.to) == (self.channel, self.to)
            && self.connection.is_none_or(carries)
            && !self.is_spent()
    }

    /// Returns the datagrams that the fault still holds back.
    pub fn release(self) -> Vec<InTransit> {
        self.held
    }

    /// Puts what becomes of a datagram that concerns the fault into `out`.
    pub fn apply(
        &mut self,
        mut datagram: InTransit,
        observed: &Observed,
        random: &mut fastrand::Rng,
        out: &mut Vec<InTransit>,
    ) {
        let (Some(connection), Some(message)) = (self.connection, datagram.message) else {
            return self.apply_to_datagram(datagram, observed, random, out);
        };
        let connection = &observed.connections[connection];
        let place = connection.sides[self.to.other()].place.clone();
        if self.chosen.as_ref().is_none_or(|(serial, _)| *serial != message.serial) {
            let real = &datagram.payload[place.clone()];
            let substitute =
                self.substitute_frame(real, datagram.due, connection, observed, random);
            self.applied += u64::from(substitute.is_some());
            self.chosen = Some((message.serial, substitute));
        }
        if let Some((_, Some((frame, what)))) = &self.chosen {
            datagram.payload[place].copy_from_slice(frame);
            datagram.note = Some(format!("connection {}: {what}", connection.id));
        }
        out.push(datagram);
    }

    fn apply_to_datagram(
        &mut self,
        mut datagram: InTransit,
        observed: &Observed,
        random: &mut fastrand::Rng,
        out: &mut Vec<InTransit>,
    ) {
        let (streams, length) = (&observed.channels[self.channel], datagram.payload.len());
        let substitute = match &self.kind {
            FaultKind::Drop => return self.applied += 1,
            FaultKind::Delay(by) => {
                datagram.due += *by;
                datagram.note = Some(format!("delayed by {}", Human(*by)));
                self.applied += 1;
                return out.push(datagram);
            }
            FaultKind::Duplicate(copies) => {
                let copy = InTransit { note: Some("a duplicate".into()), ..datagram.clone() };
                self.applied += 1;
                return out.extend([datagram].into_iter().chain(vec![copy; *copies]));
            }
            FaultKind::Reorder
                if self.held.first().is_none_or(|it| it.serial == datagram.serial) =>
            {
                // A source that never changes its payload must not fill the memory.
                self.held.truncate(PAYLOADS_KEPT);
                return self.held.push(InTransit { note: Some("overtaken".into()), ..datagram });
            }
            FaultKind::Reorder => {
                let due = datagram.due;
                self.applied += 1;
                out.push(datagram);
                return out.extend(self.held.drain(..).map(|held| InTransit { due, ..held }));
            }
            FaultKind::Echo => {
                streams[self.to].recent.back().map(|it| (it.clone(), "its own".into()))
            }
            FaultKind::Corrupt(bits) => {
                choose_bit(bits, length, random).and_then(|bit| flip(&datagram.payload, bit))
            }
            FaultKind::Replay(back) => {
                if self.recorded.is_empty() {
                    let earlier = streams[self.to.other()].recent.iter().rev().skip(1);
                    self.recorded = earlier.take(*back).rev().cloned().collect();
                }
                self.next_recorded("an earlier datagram")
            }
            FaultKind::Neighbour(flow) => (observed.channels[*flow][self.to.other()].recent.back())
                .map(|other| (other.clone(), "a datagram of another flow".into())),
            FaultKind::Noise | FaultKind::Override(..) => Some(noise(length, random)),
        };
        let Some((payload, what)) = substitute else { return out.push(datagram) };
        self.applied += 1;
        let message = datagram.message.filter(|_| matches!(self.kind, FaultKind::Corrupt(_)));
        out.push(InTransit {
            payload,
            message,
            is_false: true,
            note: Some(what),
            ..datagram.clone()
        });
        out.extend(self.keep.then_some(datagram));
    }

    fn substitute_frame(
        &mut self,
        real: &[u8],
        now: Time,
        connection: &ConnectionMonitor,
        observed: &Observed,
        random: &mut fastrand::Rng,
    ) -> Option<Substitute> {
        let (sender, receiver) = (&connection.sides[self.to.other()], &connection.sides[self.to]);
        // Starting with a new frame proves that the receiver took and answered the one before.
        let is_old = sender.frames.back().is_some_and(|frame| frame.delivered);
        if self.applied == 0 && is_old && !matches!(self.kind, FaultKind::Override(..)) {
            return None;
        }
        let earlier = |count| sender.delivered().skip(1).take(count).map(|it| it.bytes.clone());
        let last_given = || Some((sender.delivered().next()?.bytes.clone(), "held back".into()));
        if self.recorded.is_empty() {
            self.recorded = match self.kind {
                FaultKind::Duplicate(_) => earlier(2).collect(),
                FaultKind::Reorder => earlier(usize::MAX).collect(),
                FaultKind::Replay(back) => {
                    Vec::from_iter(earlier(back)).into_iter().rev().collect()
                }
                _ => Vec::new(),
            };
        }
        match &self.kind {
            FaultKind::Drop => last_given(),
            FaultKind::Delay(by) => {
                let mut old = sender.frames.iter().filter(|it| it.first_seen.time + *by <= now);
                let due = old.next_back().filter(|frame| !frame.delivered);
                due.map(|frame| (frame.bytes.clone(), format!("delayed by {}", Human(*by))))
                    .or_else(last_given)
            }
            FaultKind::Duplicate(_) | FaultKind::Reorder | FaultKind::Replay(_) => {
                self.next_recorded("an earlier frame")
            }
            FaultKind::Echo => {
                Some((fitted(&receiver.frames.back()?.bytes, real.len()), "its own frame".into()))
            }
            FaultKind::Corrupt(bits) if bits.is_empty() => {
                flip(real, self.telling_bit(connection, now, random)?)
            }
            FaultKind::Corrupt(bits) => flip(real, *random.choice(bits)?),
            FaultKind::Noise => Some(noise(real.len(), random)),
            FaultKind::Neighbour(other) => {
                let other = &observed.connections[*other];
                let frame = &other.sides[self.to.other()].frames.back()?.bytes;
                Some((fitted(frame, real.len()), format!("a frame of connection {}", other.id)))
            }
            FaultKind::Override(frame, what) => Some((frame.clone(), what.clone())),
        }
    }

    /// Chooses the bit that best shows a missing CRC check. A device without one may still close
    /// on a wrong id or number, so the first bit is from what looks like the CRC. A bit is kept
    /// until the receiver has had time to answer, and for as long as it does.
    fn telling_bit(
        &mut self,
        connection: &ConnectionMonitor,
        now: Time,
        random: &mut fastrand::Rng,
    ) -> Option<i64> {
        let (sender, receiver) = (&connection.sides[self.to.other()], &connection.sides[self.to]);
        let bits: Vec<i64> = match self.flipped {
            Some((bit, since)) => {
                let answered = receiver.new_since(since).last().map(|it| it.first_seen.time);
                if now.since(answered.unwrap_or(since)) <= connection.round_trip() {
                    return Some(bit);
                }
                Vec::new()
            }
            None => {
                let frames: Vec<&[u8]> = sender.delivered().map(|it| &it.bytes[..]).collect();
                let bytes = irregular_bytes(&frames).into_iter();
                bytes.flat_map(|at| 8 * at as i64..8 * (at as i64 + 1)).collect()
            }
        };
        self.flipped = Some((choose_bit(&bits, sender.place.len(), random)?, now));
        self.flipped.map(|(bit, _)| bit)
    }

    fn next_recorded(&self, what: &str) -> Option<Substitute> {
        let index = (self.applied as usize).checked_rem(self.recorded.len())?;
        Some((self.recorded[index].clone(), what.into()))
    }
}
