//! Whether an ISOfast connection keeps running, stops, and comes back.

use std::cell::Ref;
use std::time::Duration;

use crate::engine::outcome::Event;
use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::suite::step::{ProtocolStep, Step};
use crate::engine::time::{Human, Time, Window};
use crate::relay::requirements::NEW_FRAME_IS_ANSWER;
use crate::relay::sides::Role;
use crate::relay::steps::script::{Attempt, Script, whatever_the_delays};
use crate::relay::traffic::{ConnectionMonitor, Relay};

/// More turns than closing a connection takes.
const TURNS_OF_LIFE: u64 = 4;

impl Script<'_> {
    pub(super) fn index(&self) -> usize {
        self.own.connection.expect("planning gives this step an ISOfast connection")
    }

    pub(super) fn connection(&self) -> Ref<'_, ConnectionMonitor> {
        Ref::map(self.relay(), |relay| &relay.observed.connections[self.index()])
    }

    /// The assumption that a judgement by new frames needs, unless a profile reads them.
    pub(super) fn assumptions(&self) -> Option<&'static str> {
        (!self.relay().observed.trusts_profile).then_some(NEW_FRAME_IS_ANSWER)
    }

    /// Waits until the connections that the test needs are running, and starts the passive checker.
    pub async fn start_isofast(&mut self) -> Outcome {
        let needs_all =
            self.test.all_steps().filter_map(Step::own).any(|it| it.needs_every_connection());
        let ids = if needs_all { self.relay().bench.connection_ids() } else { vec![self.id] };
        let places: Vec<_> = ids.into_iter().map(|id| Attempt::on(&self.relay(), id)).collect();
        // Some fresh turns keep two attempts from starting at the same point of a cycle or a count.
        let (since, fresh) = (self.now(), self.relay_mut().random.usize(3..10));
        let is_ready = |relay: &Relay, place: &Attempt| {
            let turns = |at: usize| {
                relay.observed.connections[at].sides[Role::Slave].new_since(since).count()
            };
            place.is_up(relay, since) && place.connection.is_some_and(|at| turns(at) >= fresh)
        };
        let patience = places.iter().map(|it| it.patience(&self.relay())).max().unwrap_or_default();
        self.session.wait(patience, |relay| places.iter().all(|it| is_ready(relay, it))).await;
        if let Some(place) = places.iter().find(|place| !is_ready(&self.relay(), place)) {
            return Err(Stop::Absent(place.why_down(&self.relay(), since)));
        }
        self.start_checking();
        Ok(())
    }

    fn start_checking(&self) {
        let relay = &mut *self.relay_mut();
        let (bench, observed) = (&relay.bench.base, &mut relay.observed);
        if bench.opaque {
            return;
        }
        let fits = |connection: &ConnectionMonitor| {
            let isote = &observed.isotes[connection.isote];
            let is_sound = |side: Role| {
                let latest = isote.streams[side].recent.back();
                latest.is_some_and(|message| isote.codecs[side].check(message).is_ok())
            };
            connection.fits_profile() && Role::ALL.into_iter().all(is_sound)
        };
        let all_fit = observed.connections.iter().filter(|it| it.is_running(relay.now)).all(fits);
        observed.trusts_profile = all_fit;
        if all_fit {
            relay.recorder.start_checking(bench);
        } else if !std::mem::replace(&mut relay.has_warned_of_profile, true) {
            self.session.emit(Event::Warning(format!(
                "the traffic does not fit the profile `{}`, so the passive checker is off: run \
                 `isotest profile check` on a capture, or write `profile: opaque`",
                bench.profile.name()
            )));
        }
    }

    /// Expects that these connections have not stopped since the steps began, and go on.
    pub async fn expect_unbroken(&mut self, indices: &[usize]) -> Outcome {
        let turns = |relay: &Relay, at: usize| relay.observed.connections[at].exchange.turns;
        let goals: Vec<_> =
            indices.iter().map(|&at| (at, turns(&self.relay(), at) + TURNS_OF_LIFE)).collect();
        let stopped = |relay: &Relay| {
            let all = &relay.observed.connections;
            indices.iter().find_map(|&at| Some((at, all[at].stopped(relay.now)?)))
        };
        // One of the two must come, because a connection that makes no turns stands still.
        let is_decided = |relay: &Relay| {
            stopped(relay).is_some() || goals.iter().all(|&(at, goal)| turns(relay, at) >= goal)
        };
        self.wait_until(Time::NEVER, is_decided).await;
        let stopped = stopped(&self.relay());
        let Some((index, last_turn)) = stopped else {
            self.note(match indices == [self.index()] {
                true => format!("connection {} kept running", self.id),
                false => "the other connections kept running".into(),
            });
            return Ok(());
        };
        let connection = &self.relay().observed.connections[index];
        let (actual, packet) = match connection.closed_by {
            Some((side, at)) => (format!("the {side} closed it"), at),
            None => ("its frames stopped changing".to_owned(), last_turn),
        };
        let expected = format!("connection {} to keep running", connection.id);
        let mut suspicion = self.suspect(expected, actual, &[packet]);
        suspicion.during.0 = self.started;
        Err(suspicion.into())
    }

    pub async fn expect_connection_interrupted(&mut self) -> Outcome {
        let (index, patience) = (self.index(), 2 * self.connection().longest_standstill());
        let has_stopped =
            |relay: &Relay| relay.observed.connections[index].stopped(relay.now).is_some();
        if !self.session.wait(patience, has_stopped).await {
            return Err(Stop::Unsure(format!(
                "the frames of connection {} never stopped changing, and a reopening without a \
                 pause looks the same",
                self.id
            )));
        }
        self.note(format!("connection {} was interrupted", self.id));
        Ok(())
    }

    /// Waits for an exchange of this many turns that goes on now.
    pub(super) async fn await_turns(&mut self, turns: u64) -> Outcome {
        let (since, index, patience) = (self.now(), self.index(), self.connection().patience());
        let is_back = |relay: &Relay| {
            let connection = &relay.observed.connections[index];
            let fresh = connection.sides[Role::Slave].new_since(since).count() as u64;
            connection.is_moving(relay.now)
                && connection.exchange.turns >= turns
                && fresh >= TURNS_OF_LIFE
        };
        if self.session.wait(patience, is_back).await {
            return Ok(());
        }
        let (id, patience, connection) = (self.id, Human(patience), self.connection());
        let mut tries =
            connection.sides[Role::Master].new_since(since + connection.longest_standstill());
        // A master that is silent, or that gets nowhere, may only be cut off.
        if tries.next().is_some() || self.silence(Role::Master) > connection.round_trip() {
            return Err(Stop::Absent(format!(
                "connection {id} did not come back within {patience}"
            )));
        }
        let expected = format!("the master to reopen connection {id} within {patience}");
        let packets = [connection.exchange.latest];
        let suspicion = self.suspect(expected, "it went on sending the same frame", &packets);
        Err(whatever_the_delays(suspicion.citing(Some("CTRL-1")), Proof::RepeatOrHang))
    }

    pub async fn expect_connection_running(&mut self) -> Outcome {
        let turns = self.connection().opening_turns;
        self.await_turns(turns).await?;
        let stopped = self.connection().stopped(self.now());
        let Some(stopped) = stopped else {
            self.note(format!("connection {} runs", self.id));
            return Ok(());
        };
        let (began, round_trip) =
            (self.connection().exchange.began, self.connection().round_trip());
        let downtime = began.time.since(stopped.time);
        self.measured("downtime", downtime, None, Window::default()).uncertainty = round_trip;
        Ok(())
    }

    pub async fn expect_reopening(&mut self) -> Outcome {
        self.await_turns(TURNS_OF_LIFE).await?;
        let ConnectionMonitor {
            active_wdt, reopen_wait, tolerance, exchange, opening_turns, ..
        } = *self.connection();
        // A master may close on a bad frame at once, and otherwise closes when its watchdog expires.
        let last_valid = self.own.master_last_valid;
        let closed =
            last_valid.time + if self.own.gave_false_frames { Duration::ZERO } else { active_wdt };
        let least = reopen_wait.saturating_sub(2 * tolerance.early());
        let (waited, allowed) =
            (exchange.began.time.since(closed), Window { min: Some(least), max: None });
        self.measured("reopen_wait", waited, Some(reopen_wait), allowed).uncertainty =
            tolerance.answer();
        if waited >= least {
            return self.await_turns(opening_turns).await;
        }
        let expected = format!("the master to wait at least {} before it reopens", Human(least));
        let actual = format!("it waited {}", Human(waited));
        let mut suspicion = self.suspect(expected, actual, &[last_valid, exchange.began]);
        suspicion.margin += 2 * (least - waited);
        Err(suspicion.citing(Some("REOPEN-1")).assuming(self.assumptions()).into())
    }
}
