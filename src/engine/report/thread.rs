//! The reporting thread, which keeps files and the console away from the timing thread.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::recorder::{Ending, Recorder};
use crate::engine::outcome::{Cancel, Event};

/// How often the progress bar moves when nothing happens.
const TICK: Duration = Duration::from_millis(250);
/// Well behind the timing thread, yet not starved while other work fills the cores.
const NICENESS: i32 = 10;

pub struct Reporter {
    events: Sender<Event>,
    hand_over: Cancel,
    thread: JoinHandle<(Recorder, Receiver<Event>)>,
}

impl Reporter {
    pub fn start(mut recorder: Recorder) -> io::Result<Reporter> {
        let (events, queue) = mpsc::channel();
        let hand_over = Cancel::default();
        let asked = hand_over.clone();
        let thread = thread::Builder::new().name("report".into()).spawn(move || {
            // On Linux this lowers the calling thread alone.
            let _ = rustix::process::nice(NICENESS);
            while !asked.requested() {
                match queue.recv_timeout(recorder.save_if_due().min(TICK)) {
                    Ok(event) => {
                        let last = matches!(event, Event::RunFinished(_));
                        recorder.handle(event);
                        if last {
                            break;
                        }
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            recorder.save();
            (recorder, queue)
        })?;
        Ok(Reporter { events, hand_over, thread })
    }

    pub fn events(&self) -> Sender<Event> {
        self.events.clone()
    }

    /// Nothing is timed any more, so the caller does the rest at its own, normal priority.
    pub fn finish(self) -> Ending {
        self.hand_over.request();
        drop(self.events);
        let (mut recorder, queue) =
            self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        for event in queue.try_iter() {
            recorder.handle(event);
            recorder.save_if_due();
        }
        recorder.finish()
    }
}
