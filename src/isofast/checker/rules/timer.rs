//! The timers ActiveWDT and OpenTMO, and what a recording shows about when one started.
//!
//! A timer starts when a frame is accepted: no earlier than the frame was sent, and no later than
//! the answer to it. An early expiry is measured from the first bound, and a late one from the
//! second.

use std::time::Duration;

use super::context::ConnectionConfig;
use crate::isofast::checker::clock::{JITTER, Stamp};
use crate::isofast::wire::{Assumption, Indication};

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    pub active_wdt: Duration,
    pub open_tmo: Duration,
}

impl Timeouts {
    pub fn configured(config: &ConnectionConfig) -> Timeouts {
        Timeouts { active_wdt: config.connection.active_wdt, open_tmo: config.connection.open_tmo }
    }

    /// The timeouts of a connection whose opening was not recorded. `None` in the harness's own
    /// recording, since the harness may have opened with any.
    pub fn assumed(config: &ConnectionConfig) -> Option<Timeouts> {
        (!config.own_recording).then(|| Timeouts::configured(config))
    }

    /// `None` if either is outside the published range.
    pub fn indicated(indication: &Indication) -> Option<Timeouts> {
        let Indication { active_wdt, open_tmo, .. } = *indication;
        let wdt_range = Duration::from_millis(1)..=Duration::from_secs(500);
        (wdt_range.contains(&active_wdt) && is_valid_open_tmo(open_tmo))
            .then_some(Timeouts { active_wdt, open_tmo })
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
    /// The timer that a slave runs until an OpenTMO has arrived.
    Preliminary,
}

impl Timer {
    pub fn shortest(self) -> Duration {
        if self == Timer::Preliminary { Duration::from_secs(2) } else { self.longest() }
    }

    pub fn longest(self) -> Duration {
        match self {
            Timer::ActiveWdt(time) | Timer::OpenTmo(time) => time,
            Timer::Preliminary => Duration::from_secs(32),
        }
    }

    /// The timer's name, and the requirements that a late and an early expiry break.
    pub fn requirements(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Timer::ActiveWdt(_) => ("ActiveWDT", "WDT-1", "WDT-2"),
            Timer::OpenTmo(_) | Timer::Preliminary => ("OpenTMO", "TMO-1", "TMO-2"),
        }
    }
}

#[derive(Debug, Default)]
pub struct TimerState {
    /// `None` if no timer runs, or its length is unknown.
    pub running: Option<Timer>,
    /// True between a whole response and the first data frame that the side accepts.
    pub awaits_first_data: bool,
    /// The earliest that the timer can have started.
    pub earliest_start: Option<Stamp>,
    /// The latest that it can have started, if that is before the side's current frame was first
    /// seen.
    pub latest_start: Option<Stamp>,
    /// True if `earliest_start` is a guess, which may be one exchange of frames too late.
    pub start_is_guessed: bool,
    /// The first message that still repeated the frame when the timer must have expired.
    pub overdue: Option<Stamp>,
    /// How often the side is known to have received the due frame without answering, and the last
    /// `order` that showed it.
    pub times_ignored: (u32, u64),
}

impl TimerState {
    #[inline]
    pub fn started_after(&mut self, earliest: Option<Stamp>) {
        (self.earliest_start, self.latest_start, self.start_is_guessed) = (earliest, None, false);
    }

    pub fn started_before(&mut self, latest: Stamp) {
        self.latest_start = Some(latest);
    }

    #[inline]
    pub fn frame_changed(&mut self) {
        (self.overdue, self.times_ignored) = (None, (0, 0));
    }

    /// The assumption that says which timer runs now, where the manual does not.
    pub fn assumption(&self) -> Option<Assumption> {
        match self.running? {
            Timer::Preliminary => Some(Assumption::PreliminaryTimeout),
            _ => self.awaits_first_data.then_some(Assumption::FirstDataTimer),
        }
    }

    pub fn is_overdue(&self) -> bool {
        self.overdue.is_some()
    }

    /// By how much an expiry, counted from `earliest_start`, may come before its time.
    pub fn early_allowance(&self, config: &ConnectionConfig) -> Duration {
        let tolerances = config.tolerances;
        let guessing = if self.start_is_guessed { 2 * tolerances.period } else { Duration::ZERO };
        tolerances.cycle + tolerances.unseen_original + guessing + JITTER
    }

    /// The least time from `earliest_start` to the expiry.
    pub fn shortest_run(&self, config: &ConnectionConfig) -> Option<Duration> {
        Some(self.running?.shortest().saturating_sub(self.early_allowance(config)))
    }

    /// By how much `at` is before the earliest expiry, if it surely is.
    pub fn time_left(&self, at: Stamp, config: &ConnectionConfig) -> Option<Duration> {
        let elapsed = at.at_most_after(self.earliest_start?)?;
        self.shortest_run(config)?.checked_sub(elapsed).filter(|left| !left.is_zero())
    }
}
