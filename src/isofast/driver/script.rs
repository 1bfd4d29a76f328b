//! One attempt at one test: its state, and the means that every step uses.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::channel::Channel;
use super::cleanup::PendingCleanup;
use super::connection::{Connection, Counts, Loss, LossCause};
use super::evidence::Stamp;
use super::observation::Observation;
use super::session::Session;
use super::stop::{Outcome, Proof, Stop, Suspicion};
use crate::engine::outcome::{Event, Failure, HookCall, Measurement};
use crate::engine::time::{Human, Time, Window};
use crate::isofast::suite::Planned;
use crate::isofast::suite::expr::{Expr, Val};
use crate::isofast::wire::{ModuleKind, Role};
use crate::link::Precision;

/// What an attempt leaves for the report.
#[derive(Default)]
pub struct Log {
    pub measurements: Vec<Measurement>,
    pub hooks: Vec<HookCall>,
    pub notes: Vec<String>,
}

pub struct Script<'a> {
    pub session: &'a Session,
    pub test: &'a Planned<'a>,
    /// The connection and the SPC that the steps act on.
    pub id: u16,
    pub spc: Option<u16>,
    pub names: Vec<(String, Val)>,
    pub log: Log,
    pub cleanup: PendingCleanup,
    pub started: Time,
    /// The line of the running step.
    pub line: usize,
    /// The connection has been brought to a known state.
    pub prepared: bool,
    /// The last `stall` outlasted the connection, as the test meant it to.
    pub starved: bool,
    /// Its counts when the attempt began.
    pub counts_at_start: Counts,
    /// Each connection's interruptions at the first `connect_all`.
    pub interruptions_before: Option<BTreeMap<u16, u64>>,
    /// The count of openings at the one that the steps act on. A master may begin another.
    pub openings_seen: Cell<u64>,
    /// How many wrong frames went out, and why the last that did not was held back.
    pub injections: (u64, Option<String>),
    pub observed: Option<Observation>,
    /// In front of each capture comment, where tests share a capture.
    pub label: String,
}

impl<'a> Script<'a> {
    pub fn new(session: &'a Session, test: &'a Planned<'a>, shares_capture: bool) -> Script<'a> {
        let counts = session.state.borrow().connections[&test.connection].counts;
        Script {
            session,
            test,
            id: test.connection,
            spc: test.spc,
            names: test.values.clone(),
            log: Log::default(),
            cleanup: PendingCleanup::default(),
            started: session.now(),
            line: 0,
            prepared: false,
            starved: false,
            counts_at_start: counts,
            interruptions_before: None,
            openings_seen: Cell::new(counts.openings),
            injections: (0, None),
            observed: None,
            label: if shares_capture { format!("{}: ", test.info.id) } else { String::new() },
        }
    }

    pub fn now(&self) -> Time {
        self.session.now()
    }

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
        let done =
            |state: &super::state::RunState| state.connections.get(&self.id).is_some_and(&done);
        self.session.wait_for(deadline, Precision::Relaxed, done).await
    }

    pub async fn sleep(&self, duration: Duration) {
        self.session.wait(duration, |_| false).await;
    }

    pub fn announce(&self, activity: &str) {
        self.session.emit(Event::Activity(activity.to_owned()));
    }

    pub fn note(&mut self, note: String) {
        if !self.log.notes.contains(&note) {
            self.log.notes.push(note);
        }
    }

    pub fn measured(
        &mut self,
        name: &str,
        value: Duration,
        nominal: Option<Duration>,
        allowed: Window,
    ) -> &mut Measurement {
        // A step in a loop leaves its last measurement.
        self.log.measurements.retain(|earlier| earlier.name != name);
        let at = self.log.measurements.len();
        self.log.measurements.push(Measurement {
            name: name.into(),
            value,
            nominal,
            allowed,
            ..Measurement::default()
        });
        &mut self.log.measurements[at]
    }

    fn place(&self) -> String {
        format!("{}:{}", self.test.info.suite, self.line)
    }

    /// A mistake in the suite that only showed on this bench.
    pub fn mistake(&self, cause: String) -> Stop {
        Stop::Broken(format!("{}: {cause}", self.place()))
    }

    pub fn eval<T>(&self, expr: &Expr, kind: impl Fn(&Val) -> Result<T, String>) -> Outcome<T> {
        expr.eval(&|name| self.lookup(name))
            .and_then(|value| kind(&value))
            .map_err(|cause| self.mistake(cause))
    }

    pub fn maybe<T>(
        &self,
        expr: &Option<Expr>,
        kind: impl Fn(&Val) -> Result<T, String>,
    ) -> Outcome<Option<T>> {
        expr.as_ref().map(|expr| self.eval(expr, kind)).transpose()
    }

    /// A failure of the test's first requirement, which must repeat. The last packet offends.
    pub fn suspect(
        &self,
        expected: impl Into<String>,
        actual: impl Into<String>,
        packets: &[Stamp],
    ) -> Suspicion {
        let mut frames: Vec<u64> = packets.iter().map(|stamp| stamp.packet).collect();
        frames.dedup();
        let failure = Failure {
            requirement: self.test.info.requirements.first().cloned().unwrap_or_default(),
            expected: expected.into(),
            actual: actual.into(),
            frames,
            step: Some(self.place()),
        };
        let margin = self.with_connection(|c| c.settle());
        let since = packets.first().map_or(self.started, |stamp| stamp.time.max(self.started));
        Suspicion {
            failure,
            proof: Proof::Repetition,
            during: (since - margin, self.now()),
            margin,
            delays_from: Time::default(),
        }
    }

    /// Makes the current opening the one that the steps act on.
    pub fn adopt_opening(&self) {
        self.openings_seen.set(self.with_connection(|c| c.counts.openings));
    }

    pub fn has_reopened(&self, connection: &Connection) -> bool {
        connection.counts.openings != self.openings_seen.get()
    }

    /// How the connection that the steps act on ended, if it has.
    pub fn loss(&self) -> Option<Loss> {
        self.with_connection(|c| if self.has_reopened(c) { c.lost_before } else { c.lost })
    }

    pub fn ensure_connected(&self, expected: &str) -> Outcome {
        self.loss().map_or(Ok(()), |loss| Err(self.report_loss(loss, expected, None)))
    }

    /// The device's latest message, which shows its state.
    pub fn latest(&self) -> Stamp {
        self.with_channel(|channel| channel.last_heard).unwrap_or_default()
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
        let mut suspicion = self.suspect(expected, actual, &[loss.fed, loss.stamp]);
        suspicion.margin = loss.timer - loss.starved;
        suspicion.during.0 = loss.fed.time - loss.starved - tolerance.round_trip();
        if self.died_of_injection() {
            suspicion.proof = Proof::RepeatOrHang;
            suspicion.failure.actual.push_str(", and it has sent nothing since the wrong message");
        }
        suspicion.citing(requirement).into()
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
        let sent = injected
            .and_then(|i| Some((i.first_sent.filter(|sent| sent.time >= fed.time)?, i.what)));
        let mut suspicion = match &sent {
            Some((sent, what)) => {
                let what = what.strip_prefix(&self.label).unwrap_or(what);
                let actual = format!("the device answered it with {}", moved.kind);
                self.suspect(format!("no answer to {what}"), actual, &[*sent, moved.stamp])
            }
            None => self.suspect(
                "no new frame",
                format!("the device sent {}", moved.kind),
                &[fed, moved.stamp],
            ),
        };
        if moved.is_answer && !needs_previous {
            suspicion.proof = if sent.is_some() { Proof::Given } else { Proof::SoundLab };
        }
        Err(suspicion.into())
    }
}

impl Suspicion {
    /// Names another requirement than the test's first.
    pub fn citing(mut self, requirement: Option<&str>) -> Suspicion {
        if let Some(known) = requirement.and_then(crate::engine::requirement::find) {
            self.failure.requirement = known.id.to_owned();
        }
        self
    }
}

impl From<Suspicion> for Stop {
    fn from(suspicion: Suspicion) -> Stop {
        Stop::Failed(Box::new(suspicion))
    }
}
