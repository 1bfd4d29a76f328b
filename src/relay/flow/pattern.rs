//! What one side's datagrams look like while its connection is open.

use crate::engine::runner::Stamp;

/// One datagram of a side.
#[derive(Clone, Debug, Default)]
pub struct Sent {
    pub at: Stamp,
    /// Grows with each payload that differs from the one before.
    pub serial: u64,
    pub payload: Vec<u8>,
}

/// How one byte moves from each new payload to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Movement {
    /// The byte changes seldom or never.
    Still,
    /// The byte grows by about this much.
    Counter(u8),
    Irregular,
}

fn steps(payloads: &[&[u8]], at: usize) -> Vec<u8> {
    let changes = payloads.windows(2).filter(|two| two[0] != two[1]);
    changes.filter_map(|two| Some(two[1].get(at)?.wrapping_sub(*two[0].get(at)?))).collect()
}

fn movement(mut steps: Vec<u8>) -> Movement {
    steps.sort_unstable();
    let count = |wanted: &dyn Fn(u8) -> bool| steps.iter().filter(|step| wanted(**step)).count();
    if 4 * count(&|step| step != 0) <= steps.len() {
        return Movement::Still;
    }
    let median = steps[steps.len() / 2];
    match 4 * count(&|step| step.abs_diff(median) <= 2 + median.min(64) / 8) >= 3 * steps.len() {
        true => Movement::Counter(median),
        false => Movement::Irregular,
    }
}

/// The places of the bytes that change as a CRC does: often, and by no fixed step.
pub fn irregular_bytes(payloads: &[&[u8]]) -> Vec<usize> {
    let length = payloads.iter().map(|payload| payload.len()).min().unwrap_or(0);
    (0..length).filter(|&at| movement(steps(payloads, at)) == Movement::Irregular).collect()
}

/// The bits of a byte that stay the same in a sample, and can be expected to go on doing so.
fn constant_bits(payloads: &[&[u8]], at: usize) -> u8 {
    let varying = payloads.iter().fold(0, |bits, payload| bits | (payload[at] ^ payloads[0][at]));
    // A counter that has not wrapped yet will reach the higher bits too.
    let has_wrapped = payloads.windows(2).any(|two| two[1][at] < two[0][at]);
    if varying == 0 || (has_wrapped && varying.count_ones() <= 5) { !varying } else { 0 }
}

#[derive(Clone, Debug)]
struct BytePattern {
    movement: Movement,
    /// The bits that do not change while a connection lasts.
    constant: u8,
    /// Their value, if it is the same in every connection, as a session number's is not.
    value: Option<u8>,
}

#[derive(Clone, Debug)]
pub struct Pattern {
    lengths: Vec<usize>,
    /// As many as the shortest datagram has.
    bytes: Vec<BytePattern>,
    /// The payload is not always the same.
    pub changes: bool,
}

impl Pattern {
    /// Each sample is an undisturbed stretch of another connection.
    pub fn of(samples: &[Vec<Sent>]) -> Pattern {
        let payloads = samples.iter().filter(|sample| !sample.is_empty());
        let samples: Vec<Vec<&[u8]>> =
            payloads.map(|sample| sample.iter().map(|sent| &sent.payload[..]).collect()).collect();
        let mut lengths: Vec<usize> = samples.iter().flatten().map(|it| it.len()).collect();
        lengths.sort_unstable();
        lengths.dedup();
        let byte = |at| {
            let constant = samples.iter().fold(0xFF, |bits, it| bits & constant_bits(it, at));
            let first = samples[0][0][at] & constant;
            BytePattern {
                movement: movement(samples.iter().flat_map(|sample| steps(sample, at)).collect()),
                constant,
                value: samples.iter().all(|it| it[0][at] & constant == first).then_some(first),
            }
        };
        let bytes = (0..lengths.first().copied().unwrap_or(0)).map(byte).collect();
        let changes = samples.iter().any(|sample| sample.iter().any(|it| *it != sample[0]));
        Pattern { lengths, bytes, changes }
    }

    pub fn has_length(&self, payload: &[u8]) -> bool {
        self.lengths.contains(&payload.len())
    }

    /// The places of the bytes that change in most new payloads.
    pub fn moving_bytes(&self) -> impl Iterator<Item = usize> {
        (0..self.bytes.len()).filter(|&at| self.bytes[at].movement != Movement::Still)
    }

    /// The bytes that could hold a state, each with its constant bits and their value.
    pub fn fixed_bytes(&self) -> impl Iterator<Item = (usize, u8, u8)> {
        let with_bits = self.bytes.iter().enumerate().filter(|(_, byte)| byte.constant != 0);
        with_bits.filter_map(|(at, byte)| Some((at, byte.constant, byte.value?)))
    }

    /// The places of the fixed bytes in which this payload has another value.
    pub fn departures(&self, payload: &[u8]) -> Vec<usize> {
        let differs = |&(at, bits, value): &(usize, u8, u8)| {
            payload.get(at).is_some_and(|byte| byte & bits != value)
        };
        self.fixed_bytes().filter(differs).map(|(at, ..)| at).collect()
    }

    /// Whether the byte only took the carry of a counter beside it, within so many datagrams.
    pub fn is_carry(&self, at: usize, (before, after): (&[u8], &[u8]), datagrams: u8) -> bool {
        let wrapped = |beside: usize| match self.bytes.get(beside).map(|byte| byte.movement) {
            Some(Movement::Counter(step)) => {
                after[beside] < before[beside]
                    && after[beside].wrapping_sub(before[beside]) <= step.saturating_mul(datagrams)
            }
            _ => false,
        };
        after[at] == before[at].wrapping_add(1) && (wrapped(at.wrapping_sub(1)) || wrapped(at + 1))
    }

    /// Whether a payload looks as it would in the open connection in which `earlier` was sent.
    pub fn fits(&self, payload: &[u8], earlier: &[u8]) -> bool {
        let is_unchanged = |(at, byte): (usize, &BytePattern)| {
            (payload[at] ^ earlier[at]) & byte.constant == 0
                || self.is_carry(at, (earlier, payload), u8::MAX)
        };
        self.has_length(payload)
            && self.has_length(earlier)
            && self.bytes.iter().enumerate().all(is_unchanged)
    }
}
