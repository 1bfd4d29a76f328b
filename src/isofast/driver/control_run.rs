//! Plain traffic with nothing injected, which shows whether the lab could have caused a failure.
//!
//! What happens to packets on their way to the device is in no capture. A message that arrives
//! behind a newer one holds a bad frame, and a device may rightly count that or close on it.

use std::time::Duration;

use super::connection::{Connection, Phase, SendOptions};
use super::state::RunState;
use super::traffic::Session;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::HookCall;
use crate::engine::runner::DisturbanceKind;
use crate::engine::runner::Flaw;
use crate::engine::time::{Human, Time};
use crate::isofast::bench::{Value, Variable};
use crate::isofast::wire::Role;

/// One accident does not make a lab unsound.
const HABIT: u64 = 2;
/// Spaced traffic must last this many times what it took close traffic to go wrong once.
const SPACED_LONGER: u32 = 4;
const COUNT_EVERY: Duration = Duration::from_secs(2);
const FAR_RARER: u64 = 10;
const LONGEST_STRETCH: Duration = Duration::from_secs(45);
const LONGEST_PAUSE: Duration = Duration::from_millis(150);
/// A control run opens far more often than a test does, so less time will do, except after
/// the long tests that open hundreds of times.
const LONGEST_REOPENING: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Traffic {
    Steady,
    /// Each connection is closed as soon as it is open. Only a slave reopens quickly enough.
    Reopening,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    /// While every connection was being answered.
    time: Duration,
    answers: u64,
    /// Connections that ended, frames that answer nothing, and frames that were counted as bad.
    upsets: u64,
    outages: u64,
}

/// When a stretch of traffic may end.
#[derive(Clone, Copy)]
struct Enough {
    time: Duration,
    answers: u64,
    upsets: u64,
}

impl Enough {
    fn is_reached_by(self, tally: Tally) -> bool {
        // After one accident it takes longer to tell whether that was a habit.
        let time = self.time * if tally.upsets + tally.outages > 0 { 3 } else { 1 };
        tally.upsets >= self.upsets
            || tally.outages >= HABIT
            || tally.time >= time && tally.answers >= self.answers
    }
}

pub struct ControlRun<'a> {
    session: &'a Session,
    hooks: &'a mut Vec<HookCall>,
}

impl<'a> ControlRun<'a> {
    pub fn new(session: &'a Session, hooks: &'a mut Vec<HookCall>) -> ControlRun<'a> {
        ControlRun { session, hooks }
    }

    pub async fn find_flaw(&mut self, length: Duration) -> Option<Flaw> {
        let mut flaw = self.examine(Traffic::Steady, length).await;
        if flaw.is_none() && self.session.state.borrow().bench.device.role == Role::Slave {
            let reopening = LONGEST_REOPENING.max(length.saturating_sub(3 * LONGEST_REOPENING));
            flaw = self.examine(Traffic::Reopening, length.min(reopening)).await;
        }
        for connection in self.session.state.borrow_mut().connections.values_mut() {
            connection.offer = SendOptions::default();
        }
        self.session.await_connections().await;
        flaw
    }

    async fn examine(&mut self, traffic: Traffic, length: Duration) -> Option<Flaw> {
        let enough = Enough { time: length, answers: 0, upsets: 4 * HABIT };
        let mut close = self.carry(traffic, false, enough).await;
        if (1..HABIT).contains(&close.outages) && close.upsets >= enough.upsets {
            // One outage can bring all the upsets that end a stretch, before the next one comes.
            let more = self.carry(traffic, false, Enough { upsets: u64::MAX, ..enough }).await;
            close = Tally { outages: close.outages + more.outages, ..more };
        }
        let time = Human(close.time);
        if close.outages >= HABIT {
            return Some(Flaw::Outages(format!(
                "the device or its link was away {} times in {time} of plain traffic",
                close.outages
            )));
        }
        if close.upsets < HABIT {
            return None;
        }
        if self.session.state.borrow().health.has_reordered() {
            return Some(Flaw::Disorder(format!(
                "the network reorders packets, or repeats them late: the device's came out of \
                 order, and plain traffic went wrong {} times in {time}",
                close.upsets
            )));
        }
        let share = f64::from(SPACED_LONGER) / close.upsets as f64;
        let answers = (close.answers as f64 * share) as u64;
        let enough = Enough { time: close.time.mul_f64(share.max(0.5)), answers, upsets: 1 };
        let spaced = self.carry(traffic, true, enough).await;
        let is_far_rarer =
            FAR_RARER * spaced.upsets * close.answers <= close.upsets * spaced.answers;
        if !is_far_rarer || spaced.answers < answers.max(1) {
            return None;
        }
        // What a test left behind in a faulty device does not come back.
        let enough = Enough { time: 2 * close.time, answers: 2 * close.answers, upsets: 1 };
        (self.carry(traffic, false, enough).await.upsets > 0).then(|| {
            Flaw::Disorder(format!(
                "the network seems to reorder packets, or to repeat them late: plain traffic went \
                 wrong {} times in {time}, and hardly ever in {} with pauses between its frames",
                close.upsets,
                Human(spaced.time)
            ))
        })
    }

    async fn carry(&mut self, traffic: Traffic, spaced: bool, enough: Enough) -> Tally {
        let session = self.session;
        session.state.borrow_mut().release_all();
        let (period, outage, settle) =
            set_pace(&mut session.state.borrow_mut(), Traffic::Steady, spaced);
        session.await_connections().await;
        session.wait(settle, |_| false).await;
        let bad_before = self.count_bad_frames().await;
        let (started, before) = (session.now(), totals(&session.state.borrow()));
        let (mut tally, mut was_deaf, mut counted) = (Tally::default(), false, started);
        let reads_quickly = self.hooks.last().is_some_and(|call| call.duration < outage);
        while !enough.is_reached_by(tally) && session.now().since(started) < LONGEST_STRETCH {
            let since = session.now();
            set_pace(&mut session.state.borrow_mut(), traffic, spaced);
            session.wait(period, |_| false).await;
            if reads_quickly && since.since(counted) >= COUNT_EVERY {
                counted = since;
                tally.upsets = tally.upsets.max(self.bad_frames_since(bad_before).await);
            }
            let state = session.state.borrow();
            let ((answers, upsets), deaf) = (totals(&state), is_deaf(&state, outage));
            tally.outages += u64::from(deaf && !was_deaf);
            was_deaf = deaf;
            (tally.answers, tally.upsets) =
                (answers - before.0, tally.upsets.max(upsets - before.1));
            let flows = |c: &Connection| state.now.since(c.answered.time) <= settle;
            if state.connections.values().all(flows) {
                tally.time += state.now.since(since);
            }
        }
        let ended = session.now();
        tally.upsets = tally.upsets.max(self.bad_frames_since(bad_before).await);
        discount_stalls(tally, &session.state.borrow(), (started, ended), outage)
    }

    async fn bad_frames_since(&mut self, before: Option<u64>) -> u64 {
        let Some(before) = before else { return 0 };
        let after = self.count_bad_frames().await.unwrap_or(before);
        // A count that goes back has been cleared.
        u64::try_from((after as u32).wrapping_sub(before as u32) as i32).unwrap_or(0)
    }

    async fn count_bad_frames(&mut self) -> Option<u64> {
        let id = *self.session.state.borrow().connections.keys().next()?;
        let request = Request::read(Variable::BadReceiveCount, id);
        if self.session.lab.borrow().lacks(&request).is_some() {
            return None;
        }
        let (completion, call) = self.session.ask(request).await;
        self.hooks.push(call);
        match completion.reply {
            Reply::Value(Value::Number(count)) => Some(count),
            _ => None,
        }
    }
}

/// Returns how often to look, the pause that is an outage, and the time until the pace holds.
fn set_pace(
    state: &mut RunState,
    traffic: Traffic,
    spaced: bool,
) -> (Duration, Duration, Duration) {
    let some_wait = state.connections.values().any(|c| c.harness == Role::Slave && !c.is_live());
    let (mut period, mut outage, mut settle) = (Duration::MAX, Duration::MAX, Duration::ZERO);
    for (index, connection) in state.connections.values_mut().enumerate() {
        let tolerance = connection.tolerance;
        let spare = tolerance.round_trip() + tolerance.early();
        let room = connection.spec.active_wdt.saturating_sub(spare) * 2 / 3;
        let repeating = tolerance.round_trip().min(room / 3);
        connection.offer = match spaced {
            // Whatever is overtaken in the pause is IDLE, which does no harm when it arrives.
            true => SendOptions {
                delay: room.min(repeating + LONGEST_PAUSE),
                idles_after: Some(repeating),
                ..SendOptions::default()
            },
            // At different paces, a fault that counts frames does not strike all at one moment.
            false => {
                SendOptions { delay: repeating * (index as u32 % 2), ..SendOptions::default() }
            }
        };
        period = period.min(tolerance.harness_period);
        outage = outage.min(connection.outage());
        settle = settle.max(connection.offer.delay + tolerance.round_trip());
        connection.offer.closes = traffic == Traffic::Reopening;
        // A master's connections must come up together, to show whether they stop together.
        if some_wait && matches!(connection.phase, Phase::Indication | Phase::Response) {
            connection.offer.delay = connection.spec.open_tmo / 2;
        }
    }
    (period, outage, settle)
}

/// Answers and upsets so far.
fn totals(state: &RunState) -> (u64, u64) {
    let counts = || state.connections.values().map(|connection| connection.counts);
    (counts().map(|it| it.answers).sum(), counts().map(|it| it.losses + it.unasked).sum())
}

/// The device keeps sending, and stopped answering on all of its connections at one moment.
fn is_deaf(state: &RunState, outage: Duration) -> bool {
    let Some(heard) = state.last_heard().map(|stamp| stamp.time) else { return false };
    let all = || state.connections.values();
    let latest = all().map(|c| c.answered.time).max().unwrap_or_default();
    let stopped_then = |c: &Connection| {
        c.is_live() && latest.since(c.answered.time) <= c.offer.delay + c.tolerance.round_trip()
    };
    let waits = |c: &Connection| !c.my_turn && heard.since(c.fed.stamp.time) >= outage;
    all().len() > 1 && all().any(|c| c.in_data()) && all().all(|c| stopped_then(c) && waits(c))
}

/// Adds the device's silences, and takes off what the harness's own stalls explain.
fn discount_stalls(
    tally: Tally,
    state: &RunState,
    during: (Time, Time),
    outage: Duration,
) -> Tally {
    let count = |wanted: &dyn Fn(DisturbanceKind, Duration) -> bool| {
        state.health.between(during.0, during.1).filter(|it| wanted(it.kind, it.size)).count()
            as u64
    };
    let stalls = count(&|kind, size| kind == DisturbanceKind::Late && size >= outage / 2);
    let silences = count(&|kind, size| kind != DisturbanceKind::Late && size >= outage);
    Tally {
        outages: (tally.outages + silences).saturating_sub(stalls),
        upsets: tally.upsets.saturating_sub(stalls * state.connections.len() as u64),
        ..tally
    }
}
