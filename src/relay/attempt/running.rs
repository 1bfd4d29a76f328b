//! Judging whether a connection keeps running, stops, and comes back.

use std::time::Duration;

use super::{Attempt, Outcome, Stop};
use crate::engine::outcome::Measurement;
use crate::engine::outcome::attempts::Ending;
use crate::engine::time::{Human, Window};
use crate::isofast::wire::Role;

/// More turns than closing a connection takes.
const TURNS_OF_LIFE: u64 = 4;

impl Attempt<'_, '_> {
    pub(super) fn expect_open(&mut self) -> Outcome {
        self.expect_unbroken(&Vec::from_iter(self.focus))?;
        self.shown.push(format!("connection {} kept running", self.watch().id));
        Ok(())
    }

    pub(super) fn expect_others_open(&mut self) -> Outcome {
        let all = 0..self.session.forwarder.traffic.watches.len();
        self.expect_unbroken(&all.filter(|&index| Some(index) != self.focus).collect::<Vec<_>>())?;
        self.shown.push("the other connections kept running".into());
        Ok(())
    }

    fn expect_unbroken(&mut self, indices: &[usize]) -> Outcome {
        let turns = |attempt: &Self, index: usize| {
            attempt.session.forwarder.traffic.watches[index].streak.turns
        };
        let goals: Vec<_> =
            indices.iter().map(|&index| (index, turns(self, index) + TURNS_OF_LIFE)).collect();
        let broken =
            |attempt: &Self| indices.iter().copied().find(|&index| attempt.has_stopped(index));
        // One of the two must come: a connection that makes no turns stands still.
        self.wait_for(Duration::MAX, |attempt| {
            broken(attempt).is_some()
                || goals.iter().all(|&(index, goal)| turns(attempt, index) >= goal)
        })?;
        let Some(index) = broken(self) else { return Ok(()) };
        let watch = &self.session.forwarder.traffic.watches[index];
        let expected = format!("connection {} to keep running", watch.id);
        let (actual, frames) = match watch.closed_by.filter(|(_, at)| at.time > self.baseline.time)
        {
            Some((side, at)) => (format!("the {side} closed it"), vec![at.frame]),
            None => ("its frames stopped changing".to_owned(), vec![watch.streak.latest.frame]),
        };
        Err(self.suspect(None, expected, actual, &frames))
    }

    pub(super) fn expect_interrupted(&mut self) -> Outcome {
        if !self
            .wait_for(2 * self.watch().longest_standstill(), |attempt| attempt.stopped.is_some())?
        {
            return Err(Stop::Unseen(format!(
                "the frames of connection {} never stopped changing, and a reopening without a \
                 pause looks the same",
                self.watch().id
            )));
        }
        self.shown.push(format!("connection {} was interrupted", self.watch().id));
        Ok(())
    }

    /// Waits for a streak of this many turns that goes on now.
    fn await_turns(&mut self, turns: u64) -> Outcome {
        let (started, patience) = (self.now(), self.patience(self.focus.unwrap_or_default()));
        let is_back = |attempt: &Self| {
            let watch = attempt.watch();
            let fresh = watch.sides[Role::Slave].new_since(started).count() as u64;
            watch.is_moving(attempt.now()) && watch.streak.turns >= turns && fresh >= TURNS_OF_LIFE
        };
        if self.wait_for(patience, is_back)? {
            return Ok(());
        }
        let watch = self.watch();
        let (id, last) = (watch.id, watch.streak.latest.frame);
        let tried =
            watch.sides[Role::Master].new_since(started + watch.longest_standstill()).next();
        // A master that is silent, or that gets nowhere, may only be cut off.
        if tried.is_some() || self.silence(Role::Master) > watch.round_trip() {
            let why = format!("connection {id} did not come back within {}", Human(patience));
            return Err(Ending::Outage(why).into());
        }
        let expected = format!("the master to reopen connection {id} within {}", Human(patience));
        let actual = "it went on sending the same frame".into();
        Err(Stop::Witnessed(self.failure(Some("CTRL-1"), expected, actual, &[last])))
    }

    pub(super) fn expect_running(&mut self) -> Outcome {
        self.await_turns(self.watch().opening_turns)?;
        let Some(stopped) = self.stopped else {
            self.shown.push(format!("connection {} runs", self.watch().id));
            return Ok(());
        };
        let downtime = self.watch().streak.began.time.since(stopped.time);
        self.shown.push(format!("it began to open again after {}", Human(downtime)));
        self.measurements.push(Measurement {
            name: "downtime".into(),
            value: downtime,
            uncertainty: self.watch().round_trip(),
            ..Measurement::default()
        });
        Ok(())
    }

    pub(super) fn expect_reopening(&mut self) -> Outcome {
        self.await_turns(TURNS_OF_LIFE)?;
        let watch = self.watch();
        let nominal = self.scope.subject.map(|subject| subject.connection.reopen_wait());
        let (starved, opened) = (self.master_starved, watch.streak.began);
        // A master may close on a bad frame at once, and otherwise closes when its watchdog expires.
        let closed =
            starved.time + if self.gave_bad_frames { Duration::ZERO } else { watch.active_wdt };
        let least = nominal.unwrap_or_default().saturating_sub(2 * watch.tolerance.early());
        let waited = opened.time.since(closed);
        self.measurements.push(Measurement {
            name: "reopen_wait".into(),
            value: waited,
            uncertainty: watch.tolerance.answer(),
            nominal,
            allowed: Window { min: Some(least), max: None },
            stimulus: false,
        });
        if waited < least {
            let shortfall = least - waited;
            self.session.forwarder.lateness =
                self.session.forwarder.lateness.saturating_sub(shortfall);
            let expected =
                format!("the master to wait at least {} before it reopens", Human(least));
            let actual = format!("it waited {}", Human(waited));
            return Err(self.suspect(
                Some("REOPEN-1"),
                expected,
                actual,
                &[starved.frame, opened.frame],
            ));
        }
        self.await_turns(self.watch().opening_turns)?;
        self.shown.push(format!("the master reopened after {}", Human(waited)));
        Ok(())
    }
}
