//! Serves requests on a thread of its own, so that traffic goes on meanwhile.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::Context;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use super::request::{Completion, Lab, Reply, Request, Ticket};
use super::service::{self, Service};
use crate::engine::bench::BenchFile;
use crate::engine::time::Time;

/// The bench's hooks, Modbus server and operator. Dropping it kills a running hook.
pub fn open(bench: Arc<dyn BenchFile>) -> anyhow::Result<Box<dyn Lab + Send>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (requests, mut queue) = unbounded_channel();
    let (finish, finished) = mpsc::channel();
    let (stop, stopped) = oneshot::channel();
    let mut service = Service::new(bench.clone());
    let serve = async move {
        while let Some((ticket, request)) = queue.recv().await {
            if finish.send((ticket, service.serve(&request).await)).is_err() {
                break;
            }
        }
    };
    let until_stopped = async move {
        tokio::select! {
            biased;
            _ = stopped => {}
            () = serve => {}
        }
    };
    let thread = std::thread::Builder::new()
        .name("lab".into())
        .spawn(move || runtime.block_on(until_stopped))
        .context("cannot start the lab's thread")?;
    let worker = Some((stop, thread));
    Ok(Box::new(Background { bench, requests, finished, done: HashMap::new(), issued: 0, worker }))
}

struct Background {
    bench: Arc<dyn BenchFile>,
    requests: UnboundedSender<(Ticket, Request)>,
    finished: mpsc::Receiver<(Ticket, Completion)>,
    done: HashMap<Ticket, Completion>,
    issued: u64,
    worker: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Lab for Background {
    fn lacks(&self, request: &Request) -> Option<String> {
        service::route(&*self.bench, request).err()
    }

    fn start(&mut self, request: Request, _: Time) -> Ticket {
        self.issued += 1;
        let ticket = Ticket(self.issued);
        // If the thread is gone, `poll` says so.
        self.requests.send((ticket, request)).ok();
        ticket
    }

    fn poll(&mut self, ticket: Ticket, _: Time) -> Option<Completion> {
        let gone = self.requests.is_closed();
        self.done.extend(self.finished.try_iter());
        let broken = || Reply::Failed("the lab's thread has stopped".to_owned()).into();
        self.done.remove(&ticket).or_else(|| gone.then(broken))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.worker.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}
