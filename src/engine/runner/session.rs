//! The loop that moves packets, and wakes the scripts that wait for them.
//!
//! Scripts are futures, so that several can wait on one thread. Every turn polls them all.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::evidence::Evidence;
use super::health::Health;
use crate::engine::lab::{Completion, Lab, Request};
use crate::engine::outcome::{Cancel, Event, HookCall};
use crate::engine::time::{Precision, Time};

/// The longest that a cancellation goes unnoticed.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const HOOK_POLL: Duration = Duration::from_millis(2);

pub type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// What a link has reported since it opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkStatus {
    /// Packets that this machine lost.
    pub dropped: u64,
    pub carrier_losses: u64,
    pub is_down: bool,
}

/// The harness's side of a bus, which goes on by itself between the steps of a test.
pub trait Traffic: Sized + 'static {
    /// The real or simulated link, which is also the only clock.
    type Transport;

    fn clock(transport: &Self::Transport) -> Time;

    fn link_status(transport: &mut Self::Transport) -> LinkStatus;

    /// Tells the time, which then stands still while the scripts run.
    fn set_time(&mut self, now: Time);

    /// The time at which something must next be sent.
    fn next_due(&self) -> Time;

    /// Sends and records whatever is due.
    fn send_due(&mut self, transport: &mut Self::Transport);

    /// Takes in and records what comes. Returns after the first packets, or at the deadline.
    fn receive(&mut self, transport: &mut Self::Transport, deadline: Time, precision: Precision);

    /// Does the work that can wait until the answers have left, such as passive checking.
    fn end_turn(&mut self) {}

    fn evidence(&mut self) -> &mut Evidence;

    fn health(&mut self) -> &mut Health;
}

pub struct Session<T: Traffic> {
    pub state: RefCell<T>,
    pub transport: RefCell<T::Transport>,
    pub lab: RefCell<Box<dyn Lab>>,
    /// What a reset takes. `None` where the lab has none that works.
    pub reset_time: Cell<Option<Duration>>,
    events: Sender<Event>,
    /// The test that the parts of a long capture are filed under.
    pub(super) recording_for: RefCell<String>,
    now: Cell<Time>,
    /// The earliest time that a script waits for.
    wake: Cell<(Time, Precision)>,
    quickest_read: Cell<Option<Duration>>,
}

impl<T: Traffic> Session<T> {
    pub fn new(
        mut state: T,
        transport: T::Transport,
        lab: Box<dyn Lab>,
        events: Sender<Event>,
    ) -> Self {
        let now = T::clock(&transport);
        state.set_time(now);
        Session {
            reset_time: Cell::new(lab.lacks(&Request::Reset).is_none().then_some(Duration::ZERO)),
            state: RefCell::new(state),
            transport: RefCell::new(transport),
            lab: RefCell::new(lab),
            events,
            recording_for: RefCell::default(),
            now: Cell::new(now),
            wake: Cell::new((Time::NEVER, Precision::Relaxed)),
            quickest_read: Cell::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.now.get()
    }

    pub fn link_status(&self) -> LinkStatus {
        T::link_status(&mut self.transport.borrow_mut())
    }

    /// A reporter that has gone cancels the run itself, so a lost event needs no handling.
    pub fn emit(&self, event: Event) {
        let _ = self.events.send(event);
    }

    /// Runs the tasks to their ends. False if they were cancelled first.
    pub fn drive(&self, mut tasks: Vec<Task<'_>>, cancel: &Cancel) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        loop {
            self.wake.set((Time::NEVER, Precision::Relaxed));
            tasks.retain_mut(|task| task.as_mut().poll(&mut context).is_pending());
            if tasks.is_empty() || cancel.requested() {
                return tasks.is_empty();
            }
            self.turn();
        }
    }

    /// Runs one future to its end, unless it is cancelled.
    pub fn block_on<R>(&self, future: impl Future<Output = R>, cancel: &Cancel) -> Option<R> {
        let mut result = None;
        self.drive(vec![Box::pin(async { result = Some(future.await) })], cancel);
        result
    }

    /// True once `done` holds, false if the deadline comes first.
    pub async fn wait_for(
        &self,
        deadline: Time,
        precision: Precision,
        done: impl Fn(&T) -> bool,
    ) -> bool {
        poll_fn(|_| {
            let is_done = done(&self.state.borrow());
            if is_done || self.now() >= deadline {
                return Poll::Ready(is_done);
            }
            if deadline < self.wake.get().0 {
                self.wake.set((deadline, precision));
            }
            Poll::Pending
        })
        .await
    }

    pub async fn wait(&self, duration: Duration, done: impl Fn(&T) -> bool) -> bool {
        self.wait_for(self.now() + duration, Precision::Relaxed, done).await
    }

    /// Waits for the next packets, or at most until the deadline.
    pub async fn next_turn(&self, deadline: Time) {
        let has_waited = Cell::new(false);
        self.wait_for(deadline, Precision::Relaxed, |_| has_waited.replace(true)).await;
    }

    /// The least time that reading a variable has taken in this run.
    pub(super) fn quickest_read(&self) -> Option<Duration> {
        self.quickest_read.get()
    }

    pub(super) fn note_read(&self, took: Duration) {
        self.quickest_read.set(Some(self.quickest_read().map_or(took, |least| least.min(took))));
    }

    /// Asks the lab for something, while the traffic goes on.
    pub async fn ask(&self, request: Request) -> (Completion, HookCall) {
        let (started, description) = (self.now(), request.to_string());
        let ticket = self.lab.borrow_mut().start(request, started);
        loop {
            let polled = self.lab.borrow_mut().poll(ticket, self.now());
            if let Some(completion) = polled {
                let call = HookCall {
                    request: description,
                    started,
                    duration: self.now().since(started),
                    outcome: completion.reply.to_string(),
                    stdout: completion.stdout.clone(),
                    stderr: completion.stderr.clone(),
                };
                return (completion, call);
            }
            self.wait(HOOK_POLL, |_| false).await;
        }
    }

    fn turn(&self) {
        let (state, transport) = (&mut *self.state.borrow_mut(), &mut *self.transport.borrow_mut());
        state.send_due(transport);
        let (wake, precision) = self.wake.get();
        let deadline = wake.min(state.next_due()).min(self.now() + LONGEST_SLEEP);
        // An exact deadline just behind another must not be overslept for it.
        let is_close = wake.since(deadline) < Duration::from_micros(200);
        state.receive(transport, deadline, if is_close { precision } else { Precision::Relaxed });
        let woke = T::clock(transport);
        if woke >= deadline {
            state.health().note_lateness(woke, woke.since(deadline.max(self.now())));
        }
        if woke >= wake {
            // A script that times out must have seen every packet that came before.
            state.receive(transport, woke, Precision::Relaxed);
        }
        self.now.set(woke);
        state.set_time(woke);
        if woke < wake {
            state.send_due(transport);
        }
        state.end_turn();
        if state.evidence().is_full() {
            let recording = Arc::new(state.evidence().take_recording());
            self.emit(Event::Segment { test: self.recording_for.borrow().clone(), recording });
        }
    }
}
