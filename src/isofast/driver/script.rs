//! What ISOfast's steps share: access to the connection under test, and its failures in words.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::channel::Channel;
use super::connection::{Connection, Counts, Loss, LossCause};
use super::observation::Observation;
use super::state::RunState;
use crate::engine::runner::{self, Outcome, Proof, Stamp, Stop};
use crate::engine::time::{Human, Precision, Time};
use crate::isofast::wire::{Assumption, ModuleKind, Role};

/// A network that has reordered a message is taken to go on doing so for this long.
const REORDERING_LASTS: Duration = Duration::from_secs(10);
const REORDERS: &str = "the network reorders packets, or repeats them late";

pub type Script<'a> = runner::Script<'a, RunState>;

/// What the steps of one attempt remember.
#[derive(Default)]
pub struct AttemptState {
    /// The connection has been brought to a known state.
    pub prepared: bool,
    /// The last `stall` outlasted the connection, as the test meant it to.
    pub starved: bool,
    /// The connection's counts when the attempt began.
    pub counts_at_start: Counts,
    /// Each connection's interruptions at the first `connect_all`.
    pub interruptions_before: Option<BTreeMap<u16, u64>>,
    /// The count of openings at the one that the steps act on. A master may begin another.
    pub openings_seen: Cell<u64>,
    /// How many wrong frames went out, and why the last that did not was held back.
    pub injections: (u64, Option<String>),
    pub observed: Option<Observation>,
    /// The number of the last message before the steps began to number them otherwise.
    pub number_before_jump: Option<u32>,
}

impl Script<'_> {
    pub fn device(&self) -> Role {
        self.session.state.borrow().bench.device.role
    }

    /// Looks at, or changes, the connection under test.
    pub fn with_connection<R>(&self, act: impl FnOnce(&mut Connection) -> R) -> R {
        let mut state = self.session.state.borrow_mut();
        act(state
            .connections
            .get_mut(&self.id)
            .expect("steps move on when a reload deletes their connection"))
    }

    /// Looks at, or changes, the IsoTE connection that carries it.
    pub fn with_channel<R>(&self, act: impl FnOnce(&mut Channel) -> R) -> R {
        let mut state = self.session.state.borrow_mut();
        act(state.channel_of(ModuleKind::Isofast, self.id).expect("every connection has a channel"))
    }

    /// True once `done` holds, false if the deadline comes first.
    pub async fn wait_for(&self, deadline: Time, done: impl Fn(&Connection) -> bool) -> bool {
        let done = |state: &RunState| state.connections.get(&self.id).is_some_and(&done);
        self.session.wait_for(deadline, Precision::Relaxed, done).await
    }

    pub fn note_number_jump(&mut self) {
        let number = self.with_channel(|channel| channel.number);
        self.own.number_before_jump.get_or_insert(number);
    }

    /// Makes the current opening the one that the steps act on.
    pub fn adopt_opening(&self) {
        self.own.openings_seen.set(self.with_connection(|c| c.counts.openings));
    }

    pub fn has_reopened(&self, connection: &Connection) -> bool {
        connection.counts.openings != self.own.openings_seen.get()
    }

    /// How the connection that the steps act on ended, if it has.
    pub fn loss(&self) -> Option<Loss> {
        self.with_connection(|c| if self.has_reopened(c) { c.lost_before } else { c.lost })
    }

    pub fn ensure_connected(&self, expected: &str) -> Outcome {
        self.loss().map_or(Ok(()), |loss| Err(self.report_loss(loss, expected, None)))
    }

    /// The device ended, or stopped answering on, a connection that should have stood.
    pub fn report_loss(&self, loss: Loss, expected: &str, requirement: Option<&str>) -> Stop {
        let tolerance = self.with_connection(|c| c.tolerance);
        if loss.starved + tolerance.early() + tolerance.standoff() / 2 > loss.timer {
            let (starved, timer) = (Human(loss.starved), Human(loss.timer));
            return Stop::Unsure(format!(
                "{starved} passed between two of the harness's frames, so the device's timer of {timer} may rightly have expired"
            ));
        }
        let after = Human(loss.stamp.time.since(loss.fed.time));
        let actual = match loss.cause {
            LossCause::Idle => format!("the device sent IDLE {after} after the last valid frame"),
            LossCause::Close => format!("the device closed {after} after the last valid frame"),
            LossCause::Reopened => {
                format!("the master began a new opening {after} after the last valid frame")
            }
            LossCause::Unanswered => format!("a valid frame had no answer in {after}"),
        };
        // A first piece that comes again late restarts the opening that it belongs to.
        if self.with_connection(|c| c.is_opening()) && self.network_reorders() {
            return Stop::Unsure(format!("{REORDERS}, which could explain this: {actual}"));
        }
        let mut suspicion = self.suspect(expected, actual, &[loss.fed, loss.stamp]);
        suspicion.margin = loss.timer - loss.starved;
        suspicion.during.0 = loss.fed.time - loss.starved - tolerance.round_trip();
        if self.died_of_injection() {
            suspicion = suspicion.showing("the device stops at a wrong message");
            suspicion.proof = Proof::RepeatOrHang;
            suspicion.failure.actual.push_str(", and it has sent nothing since the wrong message");
        }
        // A connection that ends shows no late watchdog, even in a test that looks for one first.
        let covered = &self.test.info.requirements;
        let is_early =
            suspicion.failure.requirement == "WDT-1" && covered.iter().any(|it| it == "WDT-2");
        suspicion
            .citing(requirement.or(is_early.then_some("WDT-2")))
            .assuming(loss.after_idle.then_some(Assumption::IdleIgnored.name()))
            .into()
    }

    fn network_reorders(&self) -> bool {
        let last = self.session.state.borrow().health.last_reordered;
        last.is_some_and(|time| time + REORDERING_LASTS >= self.started)
    }

    /// The device's last message came within an answer's time of the first wrong one.
    fn died_of_injection(&self) -> bool {
        let (sent, settle) =
            self.with_connection(|c| (c.injected.as_ref().and_then(|i| i.first_sent), c.settle()));
        let last = self.session.state.borrow().last_heard().unwrap_or_default().time;
        let is_close = |sent: Stamp| {
            sent.time >= self.started && last.since(sent.time).max(sent.time.since(last)) <= settle
        };
        sent.is_some_and(is_close) && self.now().since(last) > 2 * settle
    }

    /// Fails if the device has answered something that it must not accept.
    pub fn ensure_nothing_was_accepted(&self) -> Outcome {
        let Some((moved, injected, fed)) =
            self.with_connection(|c| Some((c.moved?, c.injected.clone(), c.fed.stamp)))
        else {
            return Ok(());
        };
        let needs_previous = injected.as_ref().is_some_and(|it| it.needs_previous);
        if needs_previous && self.network_reorders() {
            return Err(Stop::Unsure(format!(
                "{REORDERS}, so a repeated number may have been new"
            )));
        }
        // A repeated message number and a first piece are valid after a loss that no capture shows.
        let must_repeat = needs_previous || injected.as_ref().is_some_and(|it| it.starts_opening);
        let assumption = injected.as_ref().and_then(|it| it.assumption).map(Assumption::name);
        let sent = injected
            .and_then(|i| Some((i.first_sent.filter(|sent| sent.time >= fed.time)?, i.what)));
        let mut suspicion = match &sent {
            Some((sent, what)) => {
                let what = what.strip_prefix(&self.label).unwrap_or(what);
                let actual = format!("the device answered it with {}", moved.kind);
                self.suspect(format!("no answer to {what}"), actual, &[*sent, moved.stamp])
                    .assuming(assumption)
            }
            None => self.suspect(
                "no new frame",
                format!("the device sent {}", moved.kind),
                &[fed, moved.stamp],
            ),
        };
        if moved.is_answer && !must_repeat {
            suspicion.proof = if sent.is_some() { Proof::Given } else { Proof::SoundLab };
        }
        Err(suspicion.into())
    }
}
