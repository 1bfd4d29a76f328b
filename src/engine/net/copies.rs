//! Tells a copy that the network or the capture made from a packet that its sender sent again.
//!
//! A mirror port's copy follows at once. A copy from PRP's second LAN, or from the other way round
//! an HSR ring, may come much later, and is known by the number that the sender gave the packet.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Carried;
use crate::engine::time::Time;

/// Two equal packets this close are copies, even from a sender that does not number its packets.
const MIRROR_DELAY: Duration = Duration::from_micros(200);
/// A little more than the 400 ms after which a PRP node forgets a packet.
const LONGEST_DELAY: Duration = Duration::from_millis(500);
const MAX_REMEMBERED_IN_FLOW: usize = 2048;
const MAX_REMEMBERED: usize = 65_536;
const MAX_FLOWS: usize = 4096;

/// What a sender counts its packets with. Many senders leave the IP identification constant.
#[derive(Clone, Copy, Debug)]
struct Numbers {
    ip: u16,
    redundancy: Option<u16>,
}

impl Numbers {
    /// A copy that has left the redundant network lacks the second number.
    #[inline]
    fn matches(self, other: Numbers) -> bool {
        self.ip == other.ip && self.redundancy.zip(other.redundancy).is_none_or(|(a, b)| a == b)
    }

    #[inline]
    fn is_just_ahead_of(self, other: Numbers) -> bool {
        let is_ahead = |(own, other): (u16, u16)| (1..0x1000).contains(&own.wrapping_sub(other));
        is_ahead((self.ip, other.ip)) || self.redundancy.zip(other.redundancy).is_some_and(is_ahead)
    }
}

#[derive(Clone, Copy, Debug)]
struct Original {
    last_seen: Time,
    content: u32,
    number: Numbers,
    had_late_copy: bool,
}

#[derive(Debug, Default)]
struct Flow {
    /// Oldest first.
    recent: VecDeque<Original>,
    /// The last two originals had different numbers, or the only one had a number.
    numbers_vary: bool,
    /// The sender was seen to give a repeated payload a new number.
    numbers_its_resends: bool,
}

#[derive(Debug, Default)]
pub struct CopyFilter {
    /// By addresses, and by protocol and ports.
    flows: BTreeMap<(u64, u64), Flow>,
    remembered: usize,
}

impl CopyFilter {
    /// Packets must come in time order.
    #[inline]
    pub fn is_copy(&mut self, time: Time, carried: &Carried<'_>) -> bool {
        if self.flows.len() > MAX_FLOWS || self.remembered > MAX_REMEMBERED {
            *self = CopyFilter::default();
        }
        let packet = &carried.packet;
        let ports = packet.payload.first_chunk().map_or(0, |ports| u32::from_ne_bytes(*ports));
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let addresses = pair(packet.source.to_bits(), packet.destination.to_bits());
        let flow = self.flows.entry((addresses, pair(packet.protocol.into(), ports))).or_default();
        // A UDP or TCP header's first eight bytes may hold a checksum that offloading left unfilled.
        let content = fingerprint(packet.payload.get(8..).unwrap_or_default());
        let number = Numbers { ip: packet.identification, redundancy: carried.redundancy_number() };
        if flow.has_original(time, number, content) {
            return true;
        }
        self.remembered -= flow.recent.len();
        flow.remember(Original { last_seen: time, content, number, had_late_copy: false });
        self.remembered += flow.recent.len();
        false
    }
}

impl Flow {
    #[inline]
    fn has_original(&mut self, time: Time, number: Numbers, content: u32) -> bool {
        let Some(newest) = self.recent.back() else { return false };
        // A number just ahead of the newest is new. That is the usual case, and needs no search.
        if number.is_just_ahead_of(newest.number) {
            return false;
        }
        let reach = if self.numbers_vary { LONGEST_DELAY } else { MIRROR_DELAY };
        let mut within_reach =
            self.recent.iter_mut().rev().take_while(|it| it.last_seen + reach > time);
        let Some(original) =
            within_reach.find(|it| it.number.matches(number) && it.content == content)
        else {
            return false;
        };
        if time.since(original.last_seen) >= MIRROR_DELAY {
            // A sender may resend a packet with its old number, so only one repeat is a sure copy.
            if original.had_late_copy && !self.numbers_its_resends {
                return false;
            }
            (original.had_late_copy, original.last_seen) = (true, time);
        }
        true
    }

    #[inline]
    fn remember(&mut self, original: Original) {
        let newest = self.recent.back();
        self.numbers_vary = match newest {
            Some(newest) => !original.number.matches(newest.number),
            None => original.number.ip != 0 || original.number.redundancy.is_some(),
        };
        self.numbers_its_resends |=
            self.numbers_vary && newest.is_some_and(|it| it.content == original.content);
        while self.recent.len() >= MAX_REMEMBERED_IN_FLOW
            || self
                .recent
                .front()
                .is_some_and(|it| it.last_seen + LONGEST_DELAY < original.last_seen)
        {
            self.recent.pop_front();
        }
        self.recent.push_back(original);
    }
}

/// A quick hash, which needs no strength: only packets with the same number are compared.
#[inline]
fn fingerprint(bytes: &[u8]) -> u32 {
    let mix =
        |hash: u64, word: u64| (hash.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let (words, rest) = bytes.as_chunks::<8>();
    let last = rest.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
    let hash = words.iter().map(|word| u64::from_ne_bytes(*word)).fold(bytes.len() as u64, mix);
    (mix(hash, last) >> 32) as u32
}
