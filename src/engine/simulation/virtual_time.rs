//! A lab whose requests reach a simulated device, and take virtual time.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use crate::engine::lab::{Completion, Lab, Reply, Request, Ticket};
use crate::engine::time::Time;

/// What a hook takes in `run --simulated`.
pub const HOOK_TIME: Duration = Duration::from_millis(20);

/// A simulated device as a lab's hooks see it.
pub trait SimulatedDevice: 'static {
    /// Why the device can never serve this request, if so.
    fn lacks(&self, request: &Request) -> Option<String>;

    /// Does what a lab's hook would.
    fn serve(&mut self, now: Time, request: &Request) -> Reply;
}

struct Job {
    ticket: u64,
    request: Request,
    acts_at: Time,
    ends_at: Time,
}

/// A device that a simulated link and a lab share. The link calls `serve_due` as time goes on.
pub struct VirtualDevice<D> {
    pub device: D,
    hook_delay: Duration,
    waiting: VecDeque<Job>,
    /// By ticket, with the time at which each may be collected.
    replies: HashMap<u64, (Time, Reply)>,
    issued: u64,
    busy_until: Time,
}

impl<D: SimulatedDevice> VirtualDevice<D> {
    /// Each request takes `hook_delay`, and acts half-way through it.
    pub fn with_lab(device: D, hook_delay: Duration) -> (Rc<RefCell<Self>>, Box<dyn Lab>) {
        let (waiting, replies) = (VecDeque::new(), HashMap::new());
        let shared =
            VirtualDevice { device, hook_delay, waiting, replies, issued: 0, busy_until: Time(0) };
        let shared = Rc::new(RefCell::new(shared));
        (shared.clone(), Box::new(VirtualLab(shared)))
    }

    /// The time at which the next request acts.
    pub fn next_request(&self) -> Time {
        self.waiting.front().map_or(Time::NEVER, |job| job.acts_at)
    }

    pub fn serve_due(&mut self, now: Time) {
        while self.waiting.front().is_some_and(|job| job.acts_at <= now)
            && let Some(job) = self.waiting.pop_front()
        {
            let reply = self.device.serve(now, &job.request);
            self.replies.insert(job.ticket, (job.ends_at, reply));
        }
    }
}

struct VirtualLab<D>(Rc<RefCell<VirtualDevice<D>>>);

impl<D: SimulatedDevice> Lab for VirtualLab<D> {
    fn lacks(&self, request: &Request) -> Option<String> {
        self.0.borrow().device.lacks(request)
    }

    fn start(&mut self, request: Request, now: Time) -> Ticket {
        let shared = &mut *self.0.borrow_mut();
        let starts_at = shared.busy_until.max(now);
        let (acts_at, ends_at) = (starts_at + shared.hook_delay / 2, starts_at + shared.hook_delay);
        shared.busy_until = ends_at;
        shared.issued += 1;
        shared.waiting.push_back(Job { ticket: shared.issued, request, acts_at, ends_at });
        Ticket(shared.issued)
    }

    fn poll(&mut self, ticket: Ticket, now: Time) -> Option<Completion> {
        let mut shared = self.0.borrow_mut();
        shared.serve_due(now);
        shared.replies.get(&ticket.0).filter(|(ends_at, _)| *ends_at <= now)?;
        shared.replies.remove(&ticket.0).map(|(_, reply)| reply.into())
    }
}
