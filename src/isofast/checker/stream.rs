//! One side's messages on one IsoTE connection: which are new, resent, copied or missing.

use std::time::Duration;

use super::clock::{JITTER, Stamp};
use super::finding::{RestingOn, Violation};
use super::pacing::{Production, Resending, ViolationScore};
use crate::isofast::bench::Rates;
use crate::isofast::wire::{Assumption, MessageCodec};

/// Two copies of a packet this close together come from a mirror port, whatever their IP headers
/// say.
const MIRROR_DELAY: Duration = Duration::from_micros(200);
/// A message number at most this far back is an old message, and not a restart.
const STALE_REACH: u32 = 16;
/// After this many gaps in a row that left no time for the missing messages, the sender is skipping
/// numbers.
const SKIPPING_STREAK: u32 = 16;

/// A message that fits the configured structure.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub bytes: &'a [u8],
    pub number: u32,
    pub at: Stamp,
    pub ip_identification: Option<u16>,
}

/// What a message's frames say about a restart of the sender. They are parsed for this only if the
/// message number is unexpected.
#[derive(Clone, Copy, Debug)]
pub struct RestartHints {
    /// Every frame is one that a device sends just after it starts.
    pub like_startup: bool,
    /// At least one connection continues its data phase.
    pub continues_data: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    New,
    /// New, and the recording lacks messages before it.
    AfterGap,
    /// The first message, or the first after a jump in the numbers.
    AfterRestart,
    Resend,
    /// The same packet again, from a mirror port.
    Copy,
    /// Older than a message that came before it.
    Stale,
}

#[derive(Debug)]
pub struct Stream {
    mask: u32,
    production_rate: Duration,
    rate: Duration,
    bytes: Vec<u8>,
    number: Option<u32>,
    /// Bit n is set if the message n numbers back was seen.
    seen: u32,
    /// When the current message first and last appeared.
    produced: Stamp,
    sent: Stamp,
    identifications: Identifications,
    skipping: u32,
    altered: u32,
    stale_resends: ViolationScore,
    production: Production,
    resending: Resending,
    pub missing: u64,
}

/// Recent IP identifications. If the sender varies them, a repeated one marks a copy made by the
/// network.
#[derive(Debug, Default)]
struct Identifications {
    of_new: Option<u16>,
    of_last: Option<u16>,
    vary: bool,
}

impl Stream {
    pub fn new(rates: Rates, mask: u32, burst_allowance: Duration) -> Stream {
        Stream {
            mask,
            production_rate: rates.production_rate,
            rate: rates.rate,
            bytes: Vec::new(),
            number: None,
            seen: 0,
            produced: Stamp::default(),
            sent: Stamp::default(),
            identifications: Identifications::default(),
            skipping: 0,
            altered: 0,
            stale_resends: ViolationScore::default(),
            production: Production::new(rates.production_rate, burst_allowance),
            resending: Resending::new(rates),
            missing: 0,
        }
    }

    /// When the newest message appeared.
    pub fn produced(&self) -> Option<Stamp> {
        self.number.map(|_| self.produced)
    }

    /// Whether `number` is that of the newest message or the next.
    pub fn expects(&self, number: u32) -> bool {
        self.number.is_some_and(|last| number.wrapping_sub(last) & self.mask <= 1)
    }

    #[inline]
    pub fn is_current(&self, bytes: &[u8], codec: &MessageCodec) -> bool {
        self.number.is_some() && codec.same_message(&self.bytes, bytes)
    }

    /// Decides whether a message for which `is_current` holds is a resend or a copy.
    #[inline]
    pub fn repeated(
        &mut self,
        at: Stamp,
        id: Option<u16>,
        report: &mut impl FnMut(Violation),
    ) -> Arrival {
        let ids = &mut self.identifications;
        let distinct = ids.vary.then(|| id != ids.of_last && id != ids.of_new);
        let copy_within = match distinct {
            Some(true) => MIRROR_DELAY,
            Some(false) => JITTER.max(self.rate / 2),
            None => JITTER,
        };
        if at.time.since(self.sent.time) < copy_within {
            return Arrival::Copy;
        }
        ids.of_last = id;
        self.resending.resend(at, self.sent, self.produced, distinct == Some(true), report);
        self.sent = at;
        Arrival::Resend
    }

    /// Classifies a message that differs from the current one, and makes it current unless it is
    /// old.
    #[inline]
    pub fn next(
        &mut self,
        message: Message<'_>,
        hints: impl Fn() -> RestartHints,
        report: &mut impl FnMut(Violation),
    ) -> Arrival {
        let ahead = self.number.map(|last| message.number.wrapping_sub(last) & self.mask);
        let elapsed = message.at.time.since(self.produced.time);
        let arrival = match ahead {
            None => Arrival::AfterRestart,
            Some(_) if self.may_have_wrapped(elapsed) => Arrival::AfterRestart,
            Some(1) => {
                (self.skipping, self.altered) = (0, 0);
                Arrival::New
            }
            Some(0) => self.same_number(message, hints(), report),
            Some(ahead) => self.other_number(message, ahead, elapsed, hints, report),
        };
        let ahead = ahead.unwrap_or(0);
        match arrival {
            Arrival::Stale | Arrival::Copy => return arrival,
            Arrival::AfterRestart => self.production.start_over(),
            _ if ahead == 0 => {}
            _ => self.production.produced(message.at, self.produced, ahead, report),
        }
        if arrival == Arrival::AfterGap {
            self.missing += u64::from(ahead - 1);
        }
        let kept = self.seen.checked_shl(ahead).filter(|_| arrival != Arrival::AfterRestart);
        self.seen = kept.unwrap_or(0) | 1;
        let id = message.ip_identification;
        let vary = self.number.is_some() && id != self.identifications.of_new;
        self.identifications = Identifications { of_new: id, of_last: id, vary };
        self.bytes.clear();
        self.bytes.extend_from_slice(message.bytes);
        (self.number, self.produced, self.sent) = (Some(message.number), message.at, message.at);
        self.resending.new_message();
        self.stale_resends.new_message();
        arrival
    }

    /// Whether a narrow message number may have wrapped around during a gap of `elapsed`.
    fn may_have_wrapped(&self, elapsed: Duration) -> bool {
        self.mask < 0xFFFF && elapsed > self.production_rate.max(JITTER) * self.mask
    }

    /// Decides whether other bytes under the current message number are a restart or a violation of
    /// TE-5.
    fn same_number(
        &mut self,
        message: Message<'_>,
        hints: RestartHints,
        report: &mut impl FnMut(Violation),
    ) -> Arrival {
        self.altered += 1;
        // A device that restarts twice in a row can use its first number twice.
        if hints.like_startup && self.altered < 3 {
            return Arrival::AfterRestart;
        }
        let action = format!("sent other bytes under the message number {}", message.number);
        let violation = Violation::new("TE-5", message.at.packet, action)
            .wanted("a byte-identical resend, or the next number", "the same number, other bytes")
            .resting_on(Assumption::MessageNumbers);
        report(violation.also((self.altered > 2).then_some("TE-2")).related(self.produced.packet));
        Arrival::New
    }

    /// Decides whether a jump in the message numbers is an old message, a restart, a gap in the
    /// recording or a sender that skips numbers.
    #[cold]
    fn other_number(
        &mut self,
        message: Message<'_>,
        ahead: u32,
        elapsed: Duration,
        hints: impl Fn() -> RestartHints,
        report: &mut impl FnMut(Violation),
    ) -> Arrival {
        // `room` is the number of messages that the sender had time to produce.
        let room = match self.production_rate.is_zero() {
            true => f64::from(self.mask / 2),
            false => elapsed.div_duration_f64(self.production_rate),
        };
        let behind = self.mask - ahead + 1;
        let due = message.number.wrapping_sub(ahead).wrapping_add(1) & self.mask;
        let skipped = Violation::new("TE-2", message.at.packet, "skipped message numbers")
            .wanted(due, message.number)
            .resting_on(Assumption::MessageNumbers)
            .related(self.produced.packet);
        if behind <= STALE_REACH.min(self.mask / 4) && room < f64::from(ahead) / 2.0 {
            let overtaken = self.seen >> behind & 1 == 0;
            let is_close = message.at.time.since(self.produced.time) < MIRROR_DELAY;
            if !overtaken && is_close && !self.left_after_the_newest(message) {
                return Arrival::Copy;
            }
            if hints().like_startup {
                return Arrival::AfterRestart;
            }
            self.stale(message, behind, overtaken, report);
            return Arrival::Stale;
        }
        if f64::from(ahead) > 16.0 + 1.25 * room {
            let clock_is_steady = message.at.at_most_after(self.produced).is_some();
            if f64::from(ahead) > 16.0 + 8.0 * room && clock_is_steady && hints().continues_data {
                // Loss can make a number jump ahead, but not start over.
                let starts_over = message.number <= 1 && ahead > self.mask / 2;
                report(if starts_over { skipped } else { skipped.timing(Duration::ZERO) });
            }
            return Arrival::AfterRestart;
        }
        self.skipping = if room < 0.75 * f64::from(ahead) { self.skipping + 1 } else { 0 };
        if self.skipping >= SKIPPING_STREAK {
            report(skipped);
        }
        Arrival::AfterGap
    }

    /// Whether the IP identification shows that this old message was sent after the newest one. A
    /// resend that the network delayed was sent before it.
    fn left_after_the_newest(&self, message: Message<'_>) -> bool {
        let ids = &self.identifications;
        (message.ip_identification.zip(ids.of_new))
            .is_some_and(|(id, of_new)| ids.vary && (1..0x400).contains(&id.wrapping_sub(of_new)))
    }

    /// Handles an old message. One not seen before was overtaken on the way. One seen before is a
    /// late resend, which breaks TE-5 if it recurs or is proven.
    fn stale(
        &mut self,
        message: Message<'_>,
        behind: u32,
        overtaken: bool,
        report: &mut impl FnMut(Violation),
    ) {
        self.seen |= 1 << behind;
        if overtaken {
            self.missing = self.missing.saturating_sub(1);
            return;
        }
        let lateness = message.at.time.since(self.produced.time);
        if self.stale_resends.add(1) || self.left_after_the_newest(message) {
            let action = format!("resent message {} after a newer one", message.number);
            let violation = Violation::new("TE-5", message.at.packet, action)
                .wanted("resends stop at the next new message", "a resend after it");
            report(violation.related(self.produced.packet).timing(lateness));
        }
    }
}
