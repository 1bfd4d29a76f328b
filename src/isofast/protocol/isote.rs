//! IsoTE: when messages go out, and which ones are taken.

use std::collections::VecDeque;
use std::time::Duration;

use crate::engine::time::Time;
use crate::isofast::bench::Rates;
use crate::isofast::wire::{HeaderField, MessageCodec};

const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pacing {
    /// The least time between new messages.
    pub least_gap: Duration,
    /// The time after which a new message goes out although no frame has changed.
    pub longest_gap: Duration,
    pub resends: u32,
    pub rate: Duration,
}

impl Pacing {
    /// With a ProductionRate of 0, a changed frame goes out at once and others once a cycle.
    pub fn of(rates: Rates, cycle_time: Duration) -> Pacing {
        let cycle = if cycle_time.is_zero() { MILLISECOND } else { cycle_time };
        let (least_gap, longest_gap) = match rates.production_rate {
            Duration::ZERO => (cycle.min(MILLISECOND), cycle),
            rate => (rate, rate),
        };
        Pacing { least_gap, longest_gap, resends: rates.resends, rate: rates.rate }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    New,
    Resend,
}

#[derive(Clone, Debug)]
pub struct Sender {
    pub codec: MessageCodec,
    pub pacing: Pacing,
    /// The latest message. The caller fills in the frames before each `produce`.
    pub message: Vec<u8>,
    pub number: u32,
    pub sent_count: u32,
    pub produced_at: Time,
    pub resend_at: Time,
    pub resends_left: u32,
}

impl Sender {
    pub fn new(codec: MessageCodec, pacing: Pacing) -> Sender {
        Sender {
            message: codec.blank(),
            codec,
            pacing,
            number: 0,
            sent_count: 0,
            produced_at: Time(i64::MIN),
            resend_at: Time::NEVER,
            resends_left: 0,
        }
    }

    /// `changed` says that a frame is waiting for its first message.
    pub fn next_deadline(&self, changed: bool) -> Time {
        self.next_production(changed).min(self.resend_at)
    }

    /// What goes out now. A resend that is overdue gives way to a new message.
    pub fn due(&self, now: Time, changed: bool) -> Option<Due> {
        if self.next_production(changed) <= now {
            Some(Due::New)
        } else {
            (self.resend_at <= now).then_some(Due::Resend)
        }
    }

    fn next_production(&self, changed: bool) -> Time {
        self.produced_at + if changed { self.pacing.least_gap } else { self.pacing.longest_gap }
    }

    /// Gives `message` the next number. Gaps count from now, so a late message is never made up for.
    pub fn produce(&mut self, now: Time) {
        self.number = self.number.wrapping_add(1) & self.codec.number_mask();
        self.codec.set(&mut self.message, HeaderField::Number, self.number.into());
        self.codec.mark_resend(&mut self.message, 0);
        self.produced_at = now;
        self.resends_left = self.pacing.resends;
        self.sent(now);
    }

    /// True if `message` may go out again now. Otherwise the resend waits for room in the budget.
    pub fn resend(&mut self, now: Time, budget: &mut ResendBudget) -> bool {
        match budget.spend(now, self.message.len()) {
            Ok(()) => {
                self.resends_left = self.resends_left.saturating_sub(1);
                self.codec.mark_resend(
                    &mut self.message,
                    self.pacing.resends.saturating_sub(self.resends_left),
                );
                self.sent(now);
                true
            }
            Err(room_at) => {
                self.resend_at = room_at;
                false
            }
        }
    }

    fn sent(&mut self, now: Time) {
        self.sent_count = self.sent_count.wrapping_add(1);
        self.resend_at = if self.resends_left > 0 { now + self.pacing.rate } else { Time::NEVER };
    }
}

/// The system-wide cap on resends, held over every millisecond and not only the clock's.
#[derive(Clone, Debug)]
pub struct ResendBudget {
    pub bytes_per_millisecond: usize,
    recent: VecDeque<(Time, usize)>,
    spent: usize,
}

impl Default for ResendBudget {
    fn default() -> Self {
        ResendBudget { bytes_per_millisecond: 8000, recent: VecDeque::new(), spent: 0 }
    }
}

impl ResendBudget {
    /// The manual does not say whether Ethernet, IP and UDP headers count, so they do.
    const HEADERS: usize = 42;
    /// A little over a millisecond, so that jitter on the way does not merge two bursts.
    const WINDOW: Duration = Duration::from_micros(1100);

    /// Takes room for one message, or says when to ask again.
    fn spend(&mut self, now: Time, message_len: usize) -> Result<(), Time> {
        let bytes = message_len + Self::HEADERS;
        while let Some(&(free_at, freed)) = self.recent.front() {
            if free_at <= now {
                self.spent -= freed;
                self.recent.pop_front();
            } else if self.spent + bytes > self.bytes_per_millisecond {
                return Err(free_at);
            } else {
                break;
            }
        }
        self.spent += bytes;
        self.recent.push_back((now + Self::WINDOW, bytes));
        Ok(())
    }
}

/// What a receiver made of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    New,
    Resend,
    Dropped,
}

#[derive(Clone, Debug)]
pub struct Receiver {
    pub codec: MessageCodec,
    pub last_number: Option<u32>,
    pub receive_count: u32,
    pub dropped: u32,
}

impl Receiver {
    pub fn new(codec: MessageCodec) -> Receiver {
        Receiver { codec, last_number: None, receive_count: 0, dropped: 0 }
    }

    pub fn take(&mut self, message: &[u8]) -> Taken {
        match self.codec.check(message) {
            Err(_) => {
                self.dropped = self.dropped.wrapping_add(1);
                Taken::Dropped
            }
            Ok(number) if self.last_number == Some(number) => Taken::Resend,
            Ok(number) => {
                self.last_number = Some(number);
                self.receive_count = self.receive_count.wrapping_add(1);
                Taken::New
            }
        }
    }
}
