//! The simulated device on a kernel UDP socket, on a thread of its own.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::Device;
use super::quirk::Quirk;
use super::variables::lacks_variable;
use super::virtual_time::completion;
use crate::engine::lab::{Completion, Lab, Reply, Request, Ticket};
use crate::engine::outcome::Cancel;
use crate::engine::time::Time;
use crate::isofast::wire::Role;
use crate::link::{self, Link, LinkError, Outgoing, Peer, Precision, Route};

/// The longest that a request, or the order to stop, waits for the thread.
const ATTENTION: Duration = Duration::from_millis(5);
/// A send that takes longer was held up, and the next message waits so as not to crowd it.
const HELD_UP: Duration = Duration::from_millis(3);
const BATCH: usize = 32;

type Job = (Request, Sender<Reply>);

/// A running device. Dropping it stops the device.
pub struct Background {
    stop: Cancel,
    thread: Option<JoinHandle<Result<(), LinkError>>>,
}

impl Background {
    /// Why the device has stopped by itself, if it has.
    pub fn failure(&mut self) -> Option<String> {
        match self.thread.take_if(|thread| thread.is_finished())?.join() {
            Ok(ended) => ended.err().map(|error| error.to_string()),
            Err(_) => Some("the simulated device crashed".into()),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.request();
        // Waits so that the port is free afterwards. How it ended no longer matters.
        self.thread.take().map(JoinHandle::join);
    }
}

pub fn in_background(device: Device) -> anyhow::Result<(Background, Box<dyn Lab + Send>)> {
    ensure!(
        !device.quirks.iter().any(|quirk| matches!(quirk, Quirk::Shapes(_))),
        "a UDP socket cannot send IP options or fragments: see this fault with `simulate --record`"
    );
    let link = link::open_udp(&device.routes())?;
    let (jobs, requests) = mpsc::channel();
    let lab =
        RemoteLab { role: device.bench.device.role, jobs, replies: HashMap::new(), issued: 0 };
    let stop = Cancel::default();
    let stopped = stop.clone();
    let mut server = Server { device, link, payloads: Vec::new(), queued: Vec::new() };
    let thread = std::thread::Builder::new()
        .name("device".into())
        .spawn(move || server.run(&requests, &stopped))
        .context("cannot start the simulated device's thread")?;
    Ok((Background { stop, thread: Some(thread) }, Box::new(lab)))
}

struct Server {
    device: Device,
    link: Box<dyn Link + Send>,
    /// What one `advance` sends, back to back, and where each payload is.
    payloads: Vec<u8>,
    queued: Vec<(Route, Range<usize>)>,
}

impl Server {
    fn run(&mut self, requests: &Receiver<Job>, stop: &Cancel) -> Result<(), LinkError> {
        while !stop.requested() {
            self.listen(self.device.next_deadline().min(self.link.now() + ATTENTION))?;
            let now = self.link.now();
            if self.device.next_deadline() <= now {
                // After a late wake-up, what came in time must count before any timer does.
                self.listen(now)?;
                self.transmit(now)?;
            }
            for (request, reply_to) in requests.try_iter() {
                // Whoever asked may have given up.
                reply_to.send(self.serve(now, &request)).ok();
            }
        }
        Ok(())
    }

    fn listen(&mut self, deadline: Time) -> Result<(), LinkError> {
        let device = &mut self.device;
        ride_out(self.link.receive(deadline, Precision::Relaxed, &mut |packet| {
            if let Some(datagram) = packet.datagram {
                device.handle(packet.time, datagram);
            }
        }))
    }

    fn transmit(&mut self, now: Time) -> Result<(), LinkError> {
        let Server { device, link, payloads, queued } = self;
        payloads.clear();
        queued.clear();
        device.advance(now, &mut |outgoing| {
            queued.push((outgoing.route, payloads.len()..payloads.len() + outgoing.payload.len()));
            payloads.extend_from_slice(outgoing.payload);
        });
        for chunk in queued.chunks(BATCH) {
            let mut batch = [Outgoing::plain(chunk[0].0, &[]); BATCH];
            for (slot, (route, range)) in batch.iter_mut().zip(chunk) {
                *slot = Outgoing::plain(*route, &payloads[range.clone()]);
            }
            ride_out(link.send(&batch[..chunk.len()], &mut |_, _| {}))?;
        }
        let took = link.now().since(now);
        if took > HELD_UP {
            device.left_late(took - HELD_UP);
        }
        Ok(())
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        let reply = self.device.serve(now, request);
        let may_move = matches!(request, Request::Reset | Request::Reload { .. });
        if may_move && let Err(error) = self.link.set_routes(&self.device.routes()) {
            // Back to addresses that are known to work.
            self.device.serve(now, &Request::Reset);
            self.link.set_routes(&self.device.routes()).ok();
            return Reply::Failed(format!("{error}; the simulated device has reset itself"));
        }
        reply
    }
}

/// A device carries on while its partner or the link is away.
fn ride_out(result: Result<(), LinkError>) -> Result<(), LinkError> {
    match result {
        Err(LinkError::Down(_)) => Ok(()),
        other => other,
    }
}

struct RemoteLab {
    role: Role,
    jobs: Sender<Job>,
    replies: HashMap<u64, Receiver<Reply>>,
    issued: u64,
}

impl Lab for RemoteLab {
    fn lacks(&self, request: &Request) -> Option<String> {
        lacks_variable(self.role, request)
    }

    fn start(&mut self, request: Request, _: Time) -> Ticket {
        let (reply_to, reply) = mpsc::channel();
        // If the device is gone, `poll` finds the channel closed.
        self.jobs.send((request, reply_to)).ok();
        self.issued += 1;
        self.replies.insert(self.issued, reply);
        Ticket(self.issued)
    }

    fn poll(&mut self, ticket: Ticket, _: Time) -> Option<Completion> {
        let reply = match self.replies.get(&ticket.0)?.try_recv() {
            Ok(reply) => reply,
            Err(TryRecvError::Empty) => return None,
            Err(TryRecvError::Disconnected) => {
                Reply::Failed("the simulated device has stopped".into())
            }
        };
        self.replies.remove(&ticket.0);
        Some(completion(reply))
    }
}
