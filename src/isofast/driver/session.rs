//! The loop that moves packets, and wakes the scripts that wait for them.
//!
//! Scripts are futures, so that several can wait on one thread. Every turn polls them all.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::state::{Outbox, RunState};
use crate::engine::lab::{Completion, Lab, Request};
use crate::engine::outcome::{Cancel, Event, HookCall};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::link::{Link, LinkError, Outgoing, Precision};

const BATCH: usize = 32;
/// The longest that a cancellation goes unnoticed.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const HOOK_POLL: Duration = Duration::from_millis(2);

pub type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

struct Wiring {
    link: Box<dyn Link>,
    outbox: Outbox,
    /// The earliest time that a script waits for.
    wake: (Time, Precision),
}

pub struct Session {
    pub state: RefCell<RunState>,
    pub lab: RefCell<Box<dyn Lab>>,
    pub events: Sender<Event>,
    /// The test that the parts of a long capture are filed under.
    pub recording_for: RefCell<String>,
    wiring: RefCell<Wiring>,
}

impl Session {
    pub fn new(
        bench: Arc<Bench>,
        link: Box<dyn Link>,
        lab: Box<dyn Lab>,
        events: Sender<Event>,
        seed: u64,
    ) -> Self {
        Session {
            state: RefCell::new(RunState::new(bench, link.now(), seed)),
            lab: RefCell::new(lab),
            events,
            recording_for: RefCell::default(),
            wiring: RefCell::new(Wiring {
                link,
                outbox: Outbox::default(),
                wake: (Time::NEVER, Precision::Relaxed),
            }),
        }
    }

    pub fn now(&self) -> Time {
        self.state.borrow().now
    }

    pub fn with_link<R>(&self, use_link: impl FnOnce(&mut dyn Link) -> R) -> R {
        use_link(&mut *self.wiring.borrow_mut().link)
    }

    /// A reporter that has gone cancels the run itself, so a lost event needs no handling.
    pub fn emit(&self, event: Event) {
        let _ = self.events.send(event);
    }

    /// Runs the tasks to their ends. False if they were cancelled first.
    pub fn drive(&self, mut tasks: Vec<Task<'_>>, cancel: &Cancel) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        loop {
            self.wiring.borrow_mut().wake = (Time::NEVER, Precision::Relaxed);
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
        done: impl Fn(&RunState) -> bool,
    ) -> bool {
        poll_fn(|_| {
            let state = self.state.borrow();
            let is_done = done(&state);
            if is_done || state.now >= deadline {
                return Poll::Ready(is_done);
            }
            let wake = &mut self.wiring.borrow_mut().wake;
            if deadline < wake.0 {
                *wake = (deadline, precision);
            }
            Poll::Pending
        })
        .await
    }

    pub async fn wait(&self, duration: Duration, done: impl Fn(&RunState) -> bool) -> bool {
        self.wait_for(self.now() + duration, Precision::Relaxed, done).await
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
        let (state, wiring) = (&mut *self.state.borrow_mut(), &mut *self.wiring.borrow_mut());
        wiring.flush(state);
        let (wake, precision) = wiring.wake;
        let deadline = wake.min(state.next_due()).min(state.now + LONGEST_SLEEP);
        // An exact deadline just behind another must not be overslept for it.
        let is_close = wake.since(deadline) < Duration::from_micros(200);
        wiring.receive(state, deadline, if is_close { precision } else { Precision::Relaxed });
        let woke = wiring.link.now();
        if woke >= deadline {
            state.health.note_lateness(woke, woke.since(deadline.max(state.now)));
        }
        if woke >= wake {
            // A script that times out must have seen every packet that came before.
            wiring.receive(state, woke, Precision::Relaxed);
        }
        state.now = woke;
        if woke < wake {
            wiring.flush(state);
        }
        state.evidence.check_up();
        if let Some(recording) = state.evidence.take_full_segment() {
            self.emit(Event::Segment {
                test: self.recording_for.borrow().clone(),
                recording: Arc::new(recording),
            });
        }
    }
}

impl Wiring {
    fn receive(&mut self, state: &mut RunState, deadline: Time, precision: Precision) {
        let result = self.link.receive(deadline, precision, &mut |packet| state.hear(&packet));
        note_trouble(state, result);
    }

    fn flush(&mut self, state: &mut RunState) {
        state.stage(&mut self.outbox);
        let Outbox { messages, bytes } = &mut self.outbox;
        for chunk in messages.chunks(BATCH) {
            let batch: [Outgoing<'_>; BATCH] = std::array::from_fn(|at| {
                let staged = &chunk[at.min(chunk.len() - 1)];
                Outgoing {
                    route: staged.route,
                    payload: &bytes[staged.bytes.clone()],
                    shape: staged.shape,
                }
            });
            let result = self
                .link
                .send(&batch[..chunk.len()], &mut |at, packet| state.sent(&chunk[at], &packet));
            note_trouble(state, result);
        }
        messages.clear();
        bytes.clear();
    }
}

fn note_trouble(state: &mut RunState, result: Result<(), LinkError>) {
    if let Err(trouble) = result {
        state.health.link_trouble = Some((state.now, trouble.to_string()));
    }
}
