//! The harness's side of one IsoTE connection: when its messages are due, and what they hold.

use std::ops::Range;
use std::time::Duration;

use super::load::Load;
use super::malformed::Malformed;
use super::steadiness::Steadiness;
use crate::engine::runner::Stamp;
use crate::engine::runner::{Disturbance, DisturbanceKind};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isote, Rates};
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::{HeaderField, MessageCodec, ModuleKind};
use crate::link::Route;

/// With ProductionRate 0 the harness keeps to the manual's 1000 messages a second.
const FASTEST: Duration = Duration::from_millis(1);
/// A message at most this far behind was overtaken on its way. Further back, the device restarted.
const OVERTAKEN_BY: u32 = 16;
const LAST_COPIES: usize = 4;
/// A copy that follows this closely was made by the network.
const DOUBLED_WITHIN: Duration = Duration::from_micros(100);
const SILENCE: Duration = Duration::from_millis(500);

/// A module's place in the messages each way.
pub struct Slot {
    pub kind: ModuleKind,
    pub id: u16,
    pub sent: Range<usize>,
    pub heard: Range<usize>,
}

pub enum Arrival {
    New {
        after_silence: bool,
        disturbance: Option<Disturbance>,
        /// How far its number is from the last, unless the device may have restarted.
        step: Option<i64>,
    },
    Resend,
    Overtaken,
}

pub struct Channel {
    pub isote: Isote,
    pub tolerance: Tolerance,
    /// The harness's own rates, and the device's.
    rates: Rates,
    pub device_rates: Rates,
    pub sending: MessageCodec,
    pub receiving: MessageCodec,
    pub slots: Vec<Slot>,
    /// The harness's current message, and the device's.
    pub message: Vec<u8>,
    pub heard: Vec<u8>,
    pub last_heard: Option<Stamp>,
    pub number: u32,
    /// How far each new message's number is from the last.
    pub number_step: u32,
    pub muted: bool,
    /// The device is being reset or activated, so neither its pause nor its number says anything.
    pub may_restart: bool,
    pub copies_owed: usize,
    pub malformed: Option<Malformed>,
    pub load: Option<Load>,
    pub steadiness: Steadiness,
    pub changing_spc: Option<u16>,
    /// New frames do not wait for ProductionRate.
    pub at_once: bool,
    pub new_messages_sent: u64,
    pub messages_heard: u64,
    last_new: Option<(Time, u32)>,
    new_due: Time,
    resend_due: Time,
    resends_left: u32,
    /// The next new message is doubled at once.
    doubled: bool,
    prompt_from: Time,
}

impl Channel {
    pub fn new(bench: &Bench, isote: &Isote, now: Time) -> Channel {
        let device = bench.device.role;
        let (sending, receiving) =
            (isote.codec(&bench.profile, device.other()), isote.codec(&bench.profile, device));
        let slots = isote.modules.iter().enumerate().map(|(at, module)| Slot {
            kind: module.kind(),
            id: module.id(),
            sent: sending.frame_range(at),
            heard: receiving.frame_range(at),
        });
        Channel {
            isote: isote.clone(),
            tolerance: Tolerance::of(bench, isote),
            rates: isote.rates(device.other()),
            device_rates: isote.rates(device),
            load: None,
            steadiness: Steadiness::new(
                isote.modules.iter().filter_map(|it| Some(it.as_isofast()?.id)),
            ),
            slots: slots.collect(),
            message: sending.blank(),
            heard: receiving.blank(),
            last_heard: None,
            number: 0,
            number_step: 1,
            muted: false,
            may_restart: false,
            copies_owed: 0,
            malformed: None,
            changing_spc: None,
            at_once: false,
            new_messages_sent: 0,
            messages_heard: 0,
            last_new: None,
            new_due: now,
            resend_due: Time::NEVER,
            resends_left: 0,
            doubled: false,
            prompt_from: now,
            sending,
            receiving,
        }
    }

    /// Goes on where the same IsoTE connection stood before a reload.
    pub fn carry_over(&mut self, old: &Channel) {
        (self.number, self.new_due) =
            (old.number, old.new_due.min(self.new_due + self.tolerance.harness_period));
        self.steadiness.carry_over(&old.steadiness);
        (self.last_heard, self.last_new) = (old.last_heard, old.last_new);
        (self.new_messages_sent, self.messages_heard) = (old.new_messages_sent, old.messages_heard);
        for slot in self.slots.iter().filter(|slot| slot.kind == ModuleKind::Spc) {
            if let Some(before) =
                old.slot(slot.kind, slot.id).filter(|before| before.sent.len() == slot.sent.len())
            {
                self.message[slot.sent.clone()].copy_from_slice(&old.message[before.sent.clone()]);
            }
        }
    }

    pub fn route(&self) -> Route {
        Route { local: self.isote.harness, remote: self.isote.device }
    }

    pub fn slot(&self, kind: ModuleKind, id: u16) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.kind == kind && slot.id == id)
    }

    pub fn next_due(&self) -> Time {
        let load_due = self.load.as_ref().map_or(Time::NEVER, Load::next_due);
        if self.muted { Time::NEVER } else { self.new_due.min(self.resend_due).min(load_due) }
    }

    pub fn new_is_due(&self, now: Time) -> bool {
        !self.muted && self.new_due <= now
    }

    /// A frame is waiting. With ProductionRate 0 it need not wait for the next cycle.
    pub fn prompt(&mut self, now: Time) {
        if self.answers_at_once() {
            self.new_due = self.new_due.min(self.prompt_from.max(now));
        }
    }

    pub fn answers_at_once(&self) -> bool {
        self.at_once || self.rates.production_rate.is_zero()
    }

    /// Moves the schedule to just behind the device's. Two sides with the same period then take one
    /// period for a turn, where an unlucky phase takes two.
    pub fn follow_device(&mut self, heard: Time) {
        let just_behind = heard + self.tolerance.harness_period.min(self.tolerance.cycle) / 8;
        self.new_due = just_behind.max(self.prompt_from);
    }

    /// Sends a new message now, off the schedule, and twice so that one loss does not matter.
    pub fn hurry(&mut self, now: Time) {
        self.new_due = now;
        self.doubled = true;
    }

    /// Ends with copies of the current message, so that a loss or two do not matter.
    pub fn mute_after_copies(&mut self) {
        (self.muted, self.copies_owed) = (true, LAST_COPIES);
    }

    pub fn next_number(&mut self) -> u32 {
        self.number = self.number.wrapping_add(self.number_step) & self.sending.number_mask();
        self.number
    }

    /// Makes the current message a new one, with the frames that it has.
    pub fn renumber_message(&mut self) -> u32 {
        let number = self.next_number();
        self.sending.set(&mut self.message, HeaderField::Number, number.into());
        self.sending.mark_resend(&mut self.message, 0);
        number
    }

    /// Numbers the message once its frames are in place, and plans the next.
    pub fn finish_new_message(&mut self, now: Time) {
        let number = self.renumber_message();
        if let Some(slot) = self.changing_spc.and_then(|id| self.slot(ModuleKind::Spc, id)) {
            let range = slot.sent.clone();
            self.message[range].fill(number as u8);
        }
        let period = self.tolerance.harness_period;
        // Small delays are made up, so the rate is exact. After a long one nothing is bunched.
        self.new_due =
            if now.since(self.new_due) < period / 4 { self.new_due } else { now } + period;
        let fastest = FASTEST.min(period);
        self.prompt_from = self.prompt_from.max(now - fastest) + fastest;
        self.resends_left = self.rates.resends;
        self.plan_resend(now);
        if std::mem::take(&mut self.doubled) {
            self.resend_due = now;
        }
    }

    /// Whether a resend is due. It counts as sent.
    pub fn take_resend(&mut self, now: Time) -> bool {
        let due = !self.muted && self.resend_due <= now;
        if due {
            self.resends_left = self.resends_left.saturating_sub(1);
            let count = self.rates.resends.saturating_sub(self.resends_left);
            self.sending.mark_resend(&mut self.message, count);
            self.plan_resend(now);
        }
        due
    }

    fn plan_resend(&mut self, now: Time) {
        let rate = self.rates.rate.max(FASTEST.min(self.tolerance.cycle));
        self.resend_due = if self.resends_left > 0 { now + rate } else { Time::NEVER };
    }

    /// Sorts a well-formed message from the device by its number and time.
    pub fn arrive(&mut self, payload: &[u8], number: u32, stamp: Stamp) -> Arrival {
        let previous = self.last_heard.replace(stamp);
        let is_doubled = payload == self.heard
            && previous.is_some_and(|last| stamp.time.since(last.time) < DOUBLED_WITHIN);
        self.messages_heard += u64::from(!is_doubled);
        let (mut disturbance, mut step) = (None, None);
        let after_silence = previous
            .is_some_and(|last| stamp.time.since(last.time) > SILENCE + self.tolerance.answer());
        if let Some((time, last)) = self.last_new.filter(|_| !self.may_restart) {
            let mask = self.receiving.number_mask();
            let (ahead, gap) = (number.wrapping_sub(last) & mask, stamp.time.since(time));
            let behind = last.wrapping_sub(number) & mask;
            if ahead == 0 && self.receiving.same_message(payload, &self.heard) && !after_silence {
                return Arrival::Resend;
            }
            if (1..=OVERTAKEN_BY.min(mask / 4)).contains(&behind) && gap < self.tolerance.answer() {
                return Arrival::Overtaken;
            }
            step = Some(if ahead <= behind { ahead.into() } else { -i64::from(behind) });
            let rate = self.device_rates.production_rate;
            // Numbers that were skipped in no time at all were never sent.
            let lost = ahead > 1 && gap > rate.saturating_mul(ahead - 1) + rate / 4;
            let overdue = gap.saturating_sub(self.tolerance.device_period + self.tolerance.cycle);
            if lost {
                disturbance =
                    Some(Disturbance { time: stamp.time, kind: DisturbanceKind::Lost, size: gap });
            } else if !overdue.is_zero() {
                disturbance = Some(Disturbance {
                    time: stamp.time,
                    kind: DisturbanceKind::Gap,
                    size: overdue,
                });
            }
        }
        self.last_new = Some((stamp.time, number));
        self.heard.copy_from_slice(payload);
        Arrival::New { after_silence, disturbance, step }
    }
}
