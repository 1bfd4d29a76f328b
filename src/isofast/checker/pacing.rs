//! The rate rules TE-4, TE-5 and TE-6. Rates jitter, so each is judged over many messages.

use std::time::Duration;

use super::clock::{JITTER, Stamp};
use super::finding::Violation;
use crate::engine::time::{Human, nanos};
use crate::isofast::bench::Rates;

/// Fewer early messages than this can come from a sender that is catching up.
const MIN_EARLY_MESSAGES: u32 = 16;
const RESENDS_AVERAGED: u32 = 32;
const RESEND_BYTES_A_MILLISECOND: usize = 8000;

/// Tells a recurring violation from a rare one that the network can cause.
#[derive(Debug, Default)]
pub struct ViolationScore {
    score: u32,
    added: bool,
}

impl ViolationScore {
    const THRESHOLD: u32 = 12;

    /// Scores a violation. Returns true once violations far outweigh the messages without one.
    pub fn add(&mut self, weight: u32) -> bool {
        (self.score, self.added) = ((self.score + weight).min(2 * Self::THRESHOLD), true);
        self.score >= Self::THRESHOLD
    }

    pub fn new_message(&mut self) {
        if !std::mem::take(&mut self.added) {
            self.score = self.score.saturating_sub(1);
        }
    }
}

/// Checks the production rate (TE-4) with a credit of time, which late messages raise and early
/// ones use up.
#[derive(Debug)]
pub struct Production {
    rate: Duration,
    /// The rate less 2 % for the difference between clocks. This and the credits are nanoseconds.
    least_spacing: i64,
    usual_credit: i64,
    credit: i64,
    /// The early messages since the credit was last at its usual level.
    early: u32,
    produced: u32,
    since: Stamp,
}

impl Production {
    pub fn new(rate: Duration, burst_allowance: Duration) -> Production {
        let credit = nanos(burst_allowance);
        Production {
            rate,
            least_spacing: nanos(rate) / 50 * 49,
            usual_credit: credit,
            credit,
            early: 0,
            produced: 0,
            since: Stamp::default(),
        }
    }

    pub fn start_over(&mut self) {
        (self.credit, self.early, self.produced) = (self.usual_credit, 0, 0);
    }

    /// Accounts for the message at `now`, which is `count` numbers after the one at `before`.
    #[inline]
    pub fn produced(
        &mut self,
        now: Stamp,
        before: Stamp,
        count: u32,
        report: &mut impl FnMut(Violation),
    ) {
        let Some(spacing) = now.at_most_after(before) else { return self.start_over() };
        if self.produced == 0 {
            self.since = before;
        }
        // Skipped numbers may never have been sent, so a gap does not count as early messages.
        let gain = nanos(spacing).saturating_sub(self.least_spacing);
        if gain >= 0 && self.credit > self.usual_credit {
            self.credit -= (self.credit - self.usual_credit) / 8;
        }
        let for_the_missing = self.least_spacing.saturating_mul(i64::from(count - 1));
        let gain = if gain > 0 { gain.saturating_sub(for_the_missing).max(0) } else { gain };
        self.credit = self.credit.saturating_add(gain);
        self.early += u32::from(gain < 0);
        self.produced = self.produced.saturating_add(count);
        if self.credit >= self.usual_credit {
            (self.early, self.produced) = (0, 0);
        } else if self.credit < 0 && self.early >= MIN_EARLY_MESSAGES && gain < 0 {
            let (count, average) = (self.produced, now.time.since(self.since.time) / self.produced);
            let action = format!("sent {count} new messages {} apart on average", Human(average));
            let violation = Violation::new("TE-4", now.packet, action)
                .wanted(format!("at least {}", Human(self.rate)), Human(average))
                .related(self.since.packet);
            report(violation.timing(Duration::from_nanos(self.credit.unsigned_abs())));
            self.start_over();
        }
    }
}

/// TE-5: how often and how fast a message is resent.
#[derive(Debug)]
pub struct Resending {
    allowed: u32,
    rate: Duration,
    count: u32,
    count_from_sender: u32,
    excesses: ViolationScore,
    spacings: u32,
    total_spacing: Duration,
}

impl Resending {
    pub fn new(rates: Rates) -> Resending {
        Resending {
            allowed: rates.resends,
            rate: rates.rate,
            count: 0,
            count_from_sender: 0,
            excesses: ViolationScore::default(),
            spacings: 0,
            total_spacing: Duration::ZERO,
        }
    }

    pub fn new_message(&mut self) {
        (self.count, self.count_from_sender) = (0, 0);
        self.excesses.new_message();
    }

    /// Checks the count and spacing of a resend. `from_sender` means that the IP header shows that
    /// the sender made this packet, and not the network.
    #[inline]
    pub fn resend(
        &mut self,
        now: Stamp,
        before: Stamp,
        original: Stamp,
        from_sender: bool,
        report: &mut impl FnMut(Violation),
    ) {
        self.count = self.count.saturating_add(1);
        self.count_from_sender = self.count_from_sender.saturating_add(from_sender.into());
        let proven = self.count_from_sender > self.allowed;
        // A copy made by the network follows closely, and seldom at the resend rate.
        let at_resend_rate = now.time.since(before.time) >= (self.rate * 3 / 4).max(2 * JITTER);
        if self.count > self.allowed
            && (self.excesses.add(if at_resend_rate { 4 } else { 1 }) || proven)
        {
            let action = format!("resent a message {} time(s)", self.count);
            let violation = Violation::new("TE-5", now.packet, action)
                .wanted(format!("at most {}", self.allowed), self.count)
                .related(original.packet);
            report(if proven { violation } else { violation.timing(Duration::ZERO) });
        }
        let Some(spacing) = now.at_most_after(before) else { return };
        self.total_spacing += spacing.min(2 * self.rate);
        self.spacings += 1;
        if self.spacings == RESENDS_AVERAGED {
            let average =
                std::mem::take(&mut self.total_spacing) / std::mem::take(&mut self.spacings);
            if average < self.rate * 3 / 4 {
                let action = format!("resent messages after {} on average", Human(average));
                let violation = Violation::new("TE-5", now.packet, action)
                    .wanted(format!("at least {}", Human(self.rate)), Human(average));
                report(violation.related(before.packet).timing(self.rate - average));
            }
        }
    }
}

/// One millisecond of the recording.
#[derive(Clone, Copy, Debug, Default)]
struct Millisecond {
    number: i64,
    first_packet: u64,
    resent_bytes: usize,
}

/// TE-6, over all of one side's IsoTE connections.
#[derive(Debug, Default)]
pub struct ResendVolume {
    /// A ring, since some connections are read a little later than others.
    recent: Vec<Millisecond>,
    excesses: u32,
}

impl ResendVolume {
    const REMEMBERED: i64 = 512;
    /// One millisecond of the recording can overlap two of the sender's, so twice the limit is
    /// allowed.
    const LIMIT: usize = 2 * RESEND_BYTES_A_MILLISECOND;

    #[inline]
    pub fn add(&mut self, now: Stamp, bytes: usize) -> Option<Violation> {
        self.recent.resize(Self::REMEMBERED as usize, Millisecond::default());
        let number = now.time.0.div_euclid(1_000_000);
        let current = &mut self.recent[number.rem_euclid(Self::REMEMBERED) as usize];
        if current.number != number {
            *current = Millisecond { number, first_packet: now.packet, resent_bytes: 0 };
        }
        current.resent_bytes += bytes;
        if current.resent_bytes <= Self::LIMIT {
            return None;
        }
        let bytes = std::mem::take(&mut current.resent_bytes);
        self.excesses += 1;
        (self.excesses >= 3).then(|| {
            Violation::new("TE-6", now.packet, format!("resent {bytes} bytes within a millisecond"))
                .wanted(format!("at most {RESEND_BYTES_A_MILLISECOND} bytes"), bytes)
                .related(current.first_packet)
                .timing(JITTER)
        })
    }
}
