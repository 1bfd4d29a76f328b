//! The data phase, which is the same for both sides: one new frame for each one taken.

use super::diagnosis;
use super::offers::Need;
use super::party::{Party, Sent};
use super::scene::Scene;
use super::timer::Timer;
use crate::isofast::checker::frames::Reading;
use crate::isofast::wire::{FrameType, Role};

/// A guessed number is relied on once it has explained this many steps in a row.
const CONFIRMATIONS: u32 = 3;
/// This many frames in a row that follow no other are corrupt, wherever the recording began.
const UNRELATED_FRAMES: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    /// The number of its current frame.
    pub own: u32,
    /// That number is not merely what a possibly corrupt frame reads as.
    own_is_sure: bool,
    unrelated: u32,
    /// The number of the last frame that it took.
    pub taken: Option<u32>,
    /// `taken` was counted from the opening, and not guessed from the offers.
    pub counted: bool,
    confirmations: u32,
    took_nothing_before: bool,
}

impl Exchange {
    /// After an opening. `next_taken` is the number that the side chose for its partner.
    pub fn opened(own: u32, own_is_sure: bool, next_taken: Option<u32>) -> Exchange {
        Exchange {
            own,
            own_is_sure,
            unrelated: 0,
            taken: next_taken.map(|number| number.wrapping_sub(1)),
            counted: next_taken.is_some(),
            confirmations: 0,
            took_nothing_before: false,
        }
    }

    /// In the middle of a connection.
    pub fn joined(sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) -> Exchange {
        party.lose_track(scene.setting);
        start_watchdog(party);
        let mut exchange =
            Exchange::opened(sent.number, party.own.crc_proves && party.own.exact, None);
        exchange.guess(party);
        exchange
    }

    pub fn data_kinds(receiver: Role) -> &'static [FrameType] {
        if receiver == Role::Master { &[FrameType::DataIn] } else { &[FrameType::DataOut] }
    }

    #[inline]
    pub fn due(&self, party: &Party) -> Option<Need> {
        Some(Need::numbered(Exchange::data_kinds(party.side), self.taken?.wrapping_add(1)))
    }

    fn is_reliable(&self) -> bool {
        self.counted || self.confirmations >= CONFIRMATIONS
    }

    #[inline]
    pub fn stands_still(&self, party: &mut Party, scene: &Scene<'_>) {
        party.is_seen_again();
        if let Some(due) = self.due(party).filter(|_| self.is_reliable()) {
            party.note_if_ignoring(due, scene);
        }
    }

    /// The side sends a new DATA frame.
    #[inline]
    pub fn advance(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let next = self.own.wrapping_add(1);
        if !party.is_numbered(sent, next) {
            return self.jump(sent, party, scene);
        }
        (self.own, self.unrelated) = (next, 0);
        self.own_is_sure |= party.own.exact;
        let due = self.due(party);
        self.taken = self.taken.map(|number| number.wrapping_add(1));
        let may_explain = |due| self.is_reliable() || party.offers.position(due).is_some();
        if due.is_some_and(may_explain) && due.is_some_and(|due| party.explain(due, scene)) {
            self.confirmations = self.confirmations.saturating_add(1);
            self.took_nothing_before = false;
            if !self.counted {
                party.watch.loosely = true;
                party.watch.fed = party.watch.fed.filter(|_| self.is_reliable());
            }
        } else {
            self.unexplained(due, sent, party, scene);
        }
        start_watchdog(party);
    }

    #[cold]
    fn unexplained(
        &mut self,
        due: Option<Need>,
        sent: Sent<'_>,
        party: &mut Party,
        scene: &mut Scene<'_>,
    ) {
        let took_nothing = party.offers.last_fresh().is_none() && !party.offers.is_blind();
        // A guess can be one ahead, so one step without any frame proves nothing.
        let certain = match took_nothing {
            true => self.counted || self.took_nothing_before,
            false => self.is_reliable() && (self.counted || party.offers.reader.exact),
        };
        if certain {
            let due = due.unwrap_or(Need::any(Exchange::data_kinds(party.side)));
            party.suspect_acceptance(due, sent, scene);
        }
        self.took_nothing_before = took_nothing;
        self.guess(party);
    }

    /// Supposes that the side took the newest frame on offer.
    fn guess(&mut self, party: &mut Party) {
        (self.counted, self.confirmations) = (false, 0);
        let newest = (party.offers.all().rposition(|offer| offer.is_fresh() && !offer.aside))
            .or_else(|| party.offers.all().rposition(|offer| offer.is_fresh()));
        if let Some(Reading::Sound { kind, number }) =
            newest.map(|index| party.offers.take(index).reading)
            && Exchange::data_kinds(party.side).contains(&kind)
        {
            self.taken = Some(number);
        }
        party.watch.fed_after(None);
    }

    #[cold]
    fn jump(&mut self, sent: Sent<'_>, party: &mut Party, scene: &mut Scene<'_>) {
        let next = self.own.wrapping_add(1);
        let kinds = Exchange::data_kinds(party.side);
        if let Some(extra) = party.steps_beyond(sent, next) {
            // It took several frames between two of its messages that we see.
            let run = (self.taken.map(|taken| taken.wrapping_add(1)))
                .and_then(|first| party.offers.run(kinds, first, extra + 1));
            if let Some(index) = run {
                party.take(index, scene);
                party.watch.loosely = !self.counted;
                self.own = next.wrapping_add(extra);
                self.taken = self.taken.map(|taken| taken.wrapping_add(extra + 1));
                return start_watchdog(party);
            }
            let offered = party.offers.all().filter(|offer| offer.is_fresh()).count();
            if party.offers.is_blind() || !self.counted && offered > extra as usize {
                *self = Exchange::joined(sent, party, scene);
                return;
            }
            if party.unseen && self.counted && self.own_is_sure && offered <= extra as usize {
                let deed =
                    format!("moved on by {} frames, when it had been sent {offered}", extra + 1);
                let violation = scene
                    .violation("SEQ-1", deed)
                    .wanted("one new frame for each one taken", extra + 1)
                    .related(party.shown.frame);
                let repeated = party.offers.current().filter(|it| it.last.frame > it.first.frame);
                let last_due =
                    self.taken.map(|it| Need::numbered(kinds, it.wrapping_add(extra + 1)));
                party.suspect(violation.also(repeated.map(|_| "FAULT-2")), last_due, scene);
            }
        }
        let unrelated = self.unrelated + u32::from(!party.unseen && party.own.exact);
        if self.own_is_sure && !party.unseen || unrelated >= UNRELATED_FRAMES {
            let violation = diagnosis::misnumbered(party, sent, next, scene);
            party.strays(violation, scene);
        } else {
            *self = Exchange { unrelated, ..Exchange::joined(sent, party, scene) };
        }
    }

    /// Whether a CLOSE or CLOSE_ACK can have this number, and after how many unseen frames.
    pub fn closes_after(
        &self,
        sent: Sent<'_>,
        party: &mut Party,
        scene: &mut Scene<'_>,
    ) -> Option<u32> {
        let next = self.own.wrapping_add(1);
        let offered = party.offers.all().filter(|offer| offer.is_fresh()).count() as u32;
        let extra = party.steps_beyond(sent, next);
        let extra = extra.filter(|&extra| {
            extra < offered.max(1) + u32::from(!self.counted) || party.offers.is_blind()
        });
        if extra.is_none() && self.own_is_sure && !party.unseen {
            scene.blame(diagnosis::misnumbered(party, sent, next, scene));
        }
        extra
    }
}

#[inline]
pub fn start_watchdog(party: &mut Party) {
    party.watch.timer = party.timers.map(|timers| Timer::ActiveWdt(timers.active_wdt));
}
