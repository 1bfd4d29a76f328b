//! A simulated device on a thread of its own, and a lab that reaches it there.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::JoinHandle;

use anyhow::Context;

use crate::engine::lab::{Completion, Lab, Reply, Request, Ticket};
use crate::engine::outcome::Cancel;
use crate::engine::time::Time;

type Job = (Request, Sender<Reply>);
type Lacks = Box<dyn Fn(&Request) -> Option<String> + Send>;

/// The device thread's end of the lab. The thread must look at it every few milliseconds.
pub struct Requests {
    jobs: Receiver<Job>,
    stop: Cancel,
}

impl Requests {
    pub fn must_stop(&self) -> bool {
        self.stop.requested()
    }

    /// Answers the requests that wait.
    pub fn serve(&self, mut serve: impl FnMut(&Request) -> Reply) {
        for (request, reply_to) in self.jobs.try_iter() {
            // Whoever asked may have given up.
            reply_to.send(serve(&request)).ok();
        }
    }
}

/// A running device. Dropping it stops the device.
pub struct Background {
    stop: Cancel,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
}

impl Background {
    /// Starts `run` on a thread. `lacks` says why the device can never serve a request, if so.
    pub fn start(
        lacks: impl Fn(&Request) -> Option<String> + Send + 'static,
        run: impl FnOnce(&Requests) -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<(Background, Box<dyn Lab + Send>)> {
        let ((sender, jobs), stop) = (mpsc::channel(), Cancel::default());
        let requests = Requests { jobs, stop: stop.clone() };
        let thread = std::thread::Builder::new()
            .name("device".into())
            .spawn(move || run(&requests))
            .context("cannot start the simulated device's thread")?;
        let lab =
            RemoteLab { lacks: Box::new(lacks), jobs: sender, replies: HashMap::new(), issued: 0 };
        Ok((Background { stop, thread: Some(thread) }, Box::new(lab)))
    }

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
        // The port is free only once the thread has ended, however it ends.
        self.thread.take().map(JoinHandle::join);
    }
}

struct RemoteLab {
    lacks: Lacks,
    jobs: Sender<Job>,
    replies: HashMap<u64, Receiver<Reply>>,
    issued: u64,
}

impl Lab for RemoteLab {
    fn lacks(&self, request: &Request) -> Option<String> {
        (self.lacks)(request)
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
        Some(reply.into())
    }
}
