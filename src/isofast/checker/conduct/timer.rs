//! ActiveWDT and OpenTMO.
//!
//! A timer starts when a frame is taken: no earlier than the frame was sent, and no later than the
//! answer to it. Being early is judged from the first bound and being late from the second.

use std::time::Duration;

use super::offers::Need;
use super::party::Party;
use super::scene::{Scene, Setting};
use crate::engine::time::Human;
use crate::isofast::checker::clock::{JITTER, Stamp};
use crate::isofast::checker::finding::Violation;
use crate::isofast::checker::frames::Reading;
use crate::isofast::wire::{FrameType, Indication, Role};

/// How often a neighbour must show that a side heard a frame, before ignoring it counts.
const HEARINGS: u32 = 3;
/// How long an ignored opening, or an overdue one, must last to show that a side never closed.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Timers {
    pub active_wdt: Duration,
    pub open_tmo: Duration,
}

impl Timers {
    pub fn configured(setting: &Setting) -> Timers {
        Timers { active_wdt: setting.connection.active_wdt, open_tmo: setting.connection.open_tmo }
    }

    /// For a connection whose opening was not seen. The harness may have opened it with any.
    pub fn assumed(setting: &Setting) -> Option<Timers> {
        (!setting.first_hand).then(|| Timers::configured(setting))
    }

    /// `None` if either is outside the published range.
    pub fn indicated(indication: &Indication) -> Option<Timers> {
        let Indication { active_wdt, open_tmo, .. } = *indication;
        let wdt_range = Duration::from_millis(1)..=Duration::from_secs(500);
        (wdt_range.contains(&active_wdt) && is_valid_open_tmo(open_tmo))
            .then_some(Timers { active_wdt, open_tmo })
    }

    pub fn reopen_wait(self) -> Duration {
        Duration::from_secs(2) + self.active_wdt.max(self.open_tmo)
    }
}

pub fn is_valid_open_tmo(tmo: Duration) -> bool {
    (Duration::from_secs(2)..=Duration::from_secs(32)).contains(&tmo)
        || tmo == Duration::from_secs(512)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    ActiveWdt(Duration),
    OpenTmo(Duration),
    /// A slave's, until an OpenTMO has arrived.
    Preliminary,
}

impl Timer {
    fn shortest(self) -> Duration {
        if self == Timer::Preliminary { Duration::from_secs(2) } else { self.longest() }
    }

    fn longest(self) -> Duration {
        match self {
            Timer::ActiveWdt(time) | Timer::OpenTmo(time) => time,
            Timer::Preliminary => Duration::from_secs(32),
        }
    }

    /// Its name, and the requirements for being late and for being early.
    fn terms(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Timer::ActiveWdt(_) => ("ActiveWDT", "WDT-1", "WDT-2"),
            Timer::OpenTmo(_) | Timer::Preliminary => ("OpenTMO", "TMO-1", "TMO-2"),
        }
    }
}

#[derive(Debug, Default)]
pub struct Watch {
    /// `None` where none runs, or its length is unknown.
    pub timer: Option<Timer>,
    /// The earliest that it can have started.
    pub fed: Option<Stamp>,
    /// The latest, where that is before its frame was first seen.
    fed_by: Option<Stamp>,
    /// `fed` is only a guess, which may be a round of frames too late.
    pub loosely: bool,
    /// The first message that still held the frame when the timer must have expired.
    overdue: Option<Stamp>,
    /// How often, and last up to which frame, the side is known to have heard the due frame.
    hearings: (u32, u64),
}

impl Watch {
    #[inline]
    pub fn fed_after(&mut self, earliest: Option<Stamp>) {
        (self.fed, self.fed_by, self.loosely) = (earliest, None, false);
    }

    pub fn fed_before(&mut self, latest: Stamp) {
        self.fed_by = Some(latest);
    }

    #[inline]
    pub fn frame_changed(&mut self) {
        (self.overdue, self.hearings) = (None, (0, 0));
    }

    pub fn is_overdue(&self) -> bool {
        self.overdue.is_some()
    }

    /// By how much an expiry, counted from `fed`, may come before its time.
    pub fn early_allowance(&self, setting: &Setting) -> Duration {
        let leeway = setting.leeway;
        let guessing = if self.loosely { 2 * leeway.period } else { Duration::ZERO };
        leeway.cycle + leeway.unseen_original + guessing + JITTER
    }

    /// The least time from `fed` to the expiry.
    pub fn shortest_run(&self, setting: &Setting) -> Option<Duration> {
        Some(self.timer?.shortest().saturating_sub(self.early_allowance(setting)))
    }

    /// By how much `at` is before the earliest expiry, if it surely is.
    pub fn time_left(&self, at: Stamp, setting: &Setting) -> Option<Duration> {
        let elapsed = at.at_most_after(self.fed?)?;
        self.shortest_run(setting)?.checked_sub(elapsed).filter(|left| !left.is_zero())
    }
}

impl Party {
    /// By how much `at` is after the latest expiry and the message that shows it, if it surely is.
    #[inline]
    fn lateness(&self, at: Stamp, setting: &Setting) -> Option<Duration> {
        let (timer, leeway) = (self.watch.timer?, setting.leeway);
        let unseen_for = self.watch.fed_by.map_or(Duration::ZERO, |latest| {
            self.shown.at_least_after(latest).saturating_sub(leeway.cycle + leeway.period)
        });
        let elapsed = (at.at_least_after(self.shown) + unseen_for).checked_sub(timer.longest())?;
        let allowance = leeway.cycle + leeway.period + JITTER;
        let late = elapsed.checked_sub(allowance)?;
        if self.side == Role::Master || matches!(timer, Timer::ActiveWdt(_)) {
            return Some(late);
        }
        // A slave starts again on any OPEN_FIRST, and its frame need not change when it does.
        if self.offers.has_fresh(Need::OPENING) {
            return None;
        }
        match self.offers.all().rfind(|offer| self.offers.meets(offer, Need::OPENING)) {
            Some(offer) => {
                let limit = timer.longest() + allowance + leeway.lag;
                Some(at.at_least_after(offer.last).checked_sub(limit)?.min(late))
            }
            None => Some(late),
        }
    }

    #[inline]
    pub(super) fn note_if_overdue(&mut self, scene: &Scene<'_>) {
        // After a stall, a side may get one message out before it looks at its timers.
        if self.watch.overdue.is_none()
            && !self.paused
            && self.lateness(scene.now, scene.setting).is_some()
        {
            self.watch.overdue = Some(scene.now);
        }
    }

    /// While its frame stands still: do its other connections show that it heard the due frame?
    #[inline]
    pub(super) fn note_if_ignoring(&mut self, due: Need, scene: &Scene<'_>) {
        if let Some((sent, answered)) = scene.witness.heard
            && sent.frame > self.watch.hearings.1.max(self.shown.frame)
            && let Some(offer) = self.offers.current()
            && offer.first.frame <= sent.frame
            && self.offers.meets(offer, due)
            && self.watch.time_left(answered, scene.setting).is_some()
        {
            self.watch.hearings = (self.watch.hearings.0 + 1, answered.frame);
        }
    }

    /// The side has taken the offer at `index`. Should its timer have run out before?
    #[inline]
    pub(super) fn judge_acceptance(&mut self, index: usize, scene: &mut Scene<'_>) {
        let setting = scene.setting;
        let Some(offer) = self.offers.all().nth(index) else { return };
        if let (Some(earliest), Some(timer)) = (offer.earliest, self.watch.timer)
            && let Some(late) = self.lateness(earliest, setting)
            && let Some(late) = late.checked_sub(setting.leeway.unseen_original)
        {
            let ((name, too_late, _), waited) =
                (timer.terms(), earliest.at_least_after(self.shown));
            let deed = format!("accepted a frame after {} without a valid one", Human(waited));
            let violation = (scene.violation(too_late, deed))
                .wanted(format!("closed after {name}, {}", Human(timer.longest())), "still open")
                .also("FAULT-5")
                .also(self.was_fed_by_others(timer, earliest))
                .related(self.shown.frame)
                .related(offer.first.frame);
            scene.blame(violation.timing(late));
        }
    }

    /// WDT-3, if repeats or bad frames came late enough to explain a watchdog still running `at`.
    fn was_fed_by_others(&self, timer: Timer, at: Stamp) -> Option<&'static str> {
        let explains = self.offers.all().any(|offer| {
            offer.reading != Reading::Idle
                && offer.first.frame < at.frame
                && at.time.since(offer.last.time) < timer.longest()
        });
        (explains && matches!(timer, Timer::ActiveWdt(_))).then_some("WDT-3")
    }

    fn stayed_open(&self, setting: &Setting) -> Option<Violation> {
        let (timer, overdue) = self.watch.timer.zip(self.watch.overdue)?;
        let late = self.lateness(self.last_shown, setting)?;
        let ((name, too_late, _), open) = (
            timer.terms(),
            self.last_shown.at_least_after(self.watch.fed_by.unwrap_or(self.shown)),
        );
        let deed = format!("stayed open for {} without a valid frame", Human(open));
        let violation = Violation::new(too_late, overdue.frame, deed)
            .wanted(format!("closed after {name}, {}", Human(timer.longest())), Human(open))
            .also(self.was_fed_by_others(timer, self.last_shown))
            .related(self.shown.frame);
        Some(violation.related(self.last_shown.frame).timing(late))
    }

    /// The side sends IDLE, so its closing can be timed. It was waiting for `due`, and
    /// `may_close` says that it had a reason to which its role entitles it.
    pub(super) fn judge_closing(
        &mut self,
        due: Option<Need>,
        may_close: bool,
        scene: &mut Scene<'_>,
    ) {
        let setting = scene.setting;
        let Some(timer) = self.watch.timer.filter(|_| !self.paused) else { return };
        if let Some(violation) = self.stayed_open(setting) {
            return scene.blame(violation);
        }
        let firm = !setting.first_hand && !self.may_close_on_a_conforming_frame(due);
        let may_have_grounds = self.offers.give_grounds(due) || self.offers.is_blind() && !firm;
        if self.unseen || may_close || may_have_grounds {
            return;
        }
        let ((name, _, too_early), Some(fed)) = (timer.terms(), self.watch.fed) else { return };
        if let Some(left) = self.watch.time_left(scene.now, setting) {
            let open = Human(scene.now.time.since(fed.time));
            let violation = (scene
                .violation(too_early, format!("closed {open} after a valid frame")))
            .wanted(format!("open for {name}, {}", Human(timer.shortest())), open)
            .also(
                self.offers
                    .find(Need::any(&[FrameType::OpenResp]))
                    .filter(|it| !it.taken)
                    .and(Some("RESULT-AF")),
            )
            .related(fed.frame);
            match firm {
                true => self.suspect_firmly(violation.timing(left), scene),
                false => {
                    let yet_to_come = due.filter(|due| self.offers.find(*due).is_none());
                    self.suspect(violation.timing(left), yet_to_come, scene);
                }
            }
        } else if let Some(offer) = due.and_then(|due| self.offers.find(due))
            && self.watch.hearings.0 >= HEARINGS
        {
            let deed = "ignored a valid frame and closed, while it answered on other connections";
            let violation = (scene.violation(too_early, deed).also("SEQ-1"))
                .wanted(format!("an answer to frame {}", offer.first.frame), "IDLE")
                .related(offer.first.frame);
            scene.blame(violation.timing(Duration::ZERO));
        } else {
            scene.witness.idles_on_expiry = true;
        }
    }

    /// Whether it may have taken `due`, which ends the opening, and then expired before its next
    /// message could show that.
    pub(super) fn may_have_expired_in_data(&self, due: Need, scene: &Scene<'_>) -> bool {
        self.offers.find(due).is_some_and(|offer| {
            let allowance = self.watch.early_allowance(scene.setting);
            let elapsed = offer.earliest.and_then(|earliest| scene.now.at_most_after(earliest));
            elapsed
                .zip(self.timers)
                .is_none_or(|(time, timers)| time + allowance >= timers.active_wdt)
        })
    }

    /// A master may, on a refusal, or on a frame left over from before its OPEN_FIRST.
    fn may_close_on_a_conforming_frame(&self, due: Option<Need>) -> bool {
        let partner_idles = self.offers.current().is_some_and(|it| it.reading == Reading::Idle);
        due.is_some_and(|due| match due.kinds {
            [FrameType::OpenResp] => true,
            [FrameType::OpenAck] => due.number == Some(0) && !partner_idles,
            _ => false,
        })
    }

    /// The side leaves its frame for a new opening, without IDLE in between.
    pub(super) fn judge_hidden_closing(&mut self, scene: &mut Scene<'_>) {
        self.judge_repeating(false, scene);
    }

    fn judge_repeating(&mut self, behaves_as_open: bool, scene: &mut Scene<'_>) {
        let Some(violation) = self.stayed_open(scene.setting) else { return };
        if (behaves_as_open || scene.witness.idles_on_expiry) && !scene.setting.first_hand {
            scene.blame(violation);
        } else if self.first_unproven_expiry.is_none() {
            self.first_unproven_expiry = self.watch.overdue.map(|overdue| overdue.frame);
        }
    }

    /// The recording ends with the side still repeating an overdue frame. A closed side may do
    /// that, but a closed slave takes a new opening, and a closed master makes one.
    pub(super) fn judge_never_closing(&mut self, scene: &mut Scene<'_>) {
        let (setting, Some(overdue)) = (scene.setting, self.watch.overdue) else { return };
        let behaves_as_open = match self.side {
            Role::Slave => self.offers.all().any(|offer| {
                let from = if offer.first.frame > overdue.frame { offer.first } else { overdue };
                self.offers.meets(offer, Need::any(&[FrameType::OpenFirst]))
                    && offer.last.at_least_after(from).min(self.last_shown.at_least_after(from))
                        > PATIENCE
            }),
            Role::Master => self.timers.is_some_and(|timers| {
                let patience = setting.bench.device.reopen_patience.unwrap_or(PATIENCE);
                // One that has taken nothing may be in its next attempt, with the same OPEN_FIRST.
                self.offers.all().any(|offer| offer.taken)
                    && self.last_shown.at_least_after(overdue) > timers.reopen_wait() + patience
            }),
        };
        self.judge_repeating(behaves_as_open, scene);
    }
}
