//! The simulated device at the far end of a simulated link, with a lab that takes virtual time.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use super::Device;
use crate::engine::lab::{Completion, Lab, Reply, Request, Ticket};
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::link::{Impairments, Outgoing, Peer, SimulatedLink};

/// Each request takes `hook_delay`, and acts half-way through it.
pub fn in_virtual_time(
    device: Device,
    impairments: Impairments,
    hook_delay: Duration,
    seed: u64,
) -> (SimulatedLink, Box<dyn Lab>) {
    let rig = Rc::new(RefCell::new(Rig {
        device,
        hook_delay,
        waiting: VecDeque::new(),
        replies: HashMap::new(),
        issued: 0,
        busy_until: Time(0),
    }));
    (SimulatedLink::new(Box::new(rig.clone()), impairments, seed), Box::new(VirtualLab(rig)))
}

pub(super) fn completion(reply: Reply) -> Completion {
    Completion { reply, stdout: String::new(), stderr: String::new() }
}

struct Job {
    ticket: u64,
    request: Request,
    acts_at: Time,
    ends_at: Time,
}

struct Rig {
    device: Device,
    hook_delay: Duration,
    waiting: VecDeque<Job>,
    /// By ticket, with the time at which each may be collected.
    replies: HashMap<u64, (Time, Reply)>,
    issued: u64,
    busy_until: Time,
}

impl Rig {
    fn serve(&mut self, now: Time) {
        while self.waiting.front().is_some_and(|job| job.acts_at <= now)
            && let Some(job) = self.waiting.pop_front()
        {
            let reply = self.device.serve(now, &job.request);
            self.replies.insert(job.ticket, (job.ends_at, reply));
        }
    }
}

impl Peer for Rig {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        self.device.handle(now, datagram);
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.device.advance(now, send);
        self.serve(now);
    }

    fn next_deadline(&self) -> Time {
        let device = self.device.next_deadline();
        self.waiting.front().map_or(device, |job| job.acts_at.min(device))
    }
}

struct VirtualLab(Rc<RefCell<Rig>>);

impl Lab for VirtualLab {
    fn lacks(&self, request: &Request) -> Option<String> {
        self.0.borrow().device.lacks(request)
    }

    fn start(&mut self, request: Request, now: Time) -> Ticket {
        let rig = &mut *self.0.borrow_mut();
        let starts_at = rig.busy_until.max(now);
        let (acts_at, ends_at) = (starts_at + rig.hook_delay / 2, starts_at + rig.hook_delay);
        rig.busy_until = ends_at;
        rig.issued += 1;
        rig.waiting.push_back(Job { ticket: rig.issued, request, acts_at, ends_at });
        Ticket(rig.issued)
    }

    fn poll(&mut self, ticket: Ticket, now: Time) -> Option<Completion> {
        let mut rig = self.0.borrow_mut();
        rig.serve(now);
        rig.replies.get(&ticket.0).filter(|(ends_at, _)| *ends_at <= now)?;
        rig.replies.remove(&ticket.0).map(|(_, reply)| completion(reply))
    }
}
