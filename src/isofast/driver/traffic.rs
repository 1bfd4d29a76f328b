//! Moves the connections' messages over a link.

use std::time::Duration;

use super::state::{Outbox, RunState};
use crate::engine::runner::{self, Evidence, Health, LinkStatus, Traffic};
use crate::engine::time::{Precision, Time};
use crate::link::{Link, LinkError, Outgoing};

const BATCH: usize = 32;
/// How long before and after its time the harness spins for the device's next message.
const AWAKE_AROUND: Duration = Duration::from_micros(200);

pub type Session = runner::Session<RunState>;

pub struct Transport {
    link: Box<dyn Link>,
    outbox: Outbox,
}

impl Transport {
    pub fn new(link: Box<dyn Link>) -> Transport {
        Transport { link, outbox: Outbox::default() }
    }
}

impl Session {
    pub fn with_link<R>(&self, use_link: impl FnOnce(&mut dyn Link) -> R) -> R {
        use_link(&mut *self.transport.borrow_mut().link)
    }
}

impl Traffic for RunState {
    type Transport = Transport;

    fn clock(transport: &Transport) -> Time {
        transport.link.now()
    }

    fn link_status(Transport { link, .. }: &mut Transport) -> LinkStatus {
        LinkStatus {
            dropped: link.dropped(),
            carrier_losses: link.carrier_losses(),
            is_down: link.is_down(),
        }
    }

    fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    fn next_due(&self) -> Time {
        RunState::next_due(self)
    }

    fn send_due(&mut self, Transport { link, outbox }: &mut Transport) {
        self.stage(outbox);
        let Outbox { messages, bytes, arp_requests } = outbox;
        for chunk in messages.chunks(BATCH) {
            let batch: [Outgoing<'_>; BATCH] = std::array::from_fn(|at| {
                let staged = &chunk[at.min(chunk.len() - 1)];
                Outgoing {
                    route: staged.route,
                    payload: &bytes[staged.bytes.clone()],
                    shape: staged.shape,
                }
            });
            let result =
                link.send(&batch[..chunk.len()], &mut |at, packet| self.sent(&chunk[at], &packet));
            note_trouble(self, result);
        }
        arp_requests.drain(..).for_each(|route| link.send_arp_request(route));
        messages.clear();
        bytes.clear();
    }

    fn receive(&mut self, transport: &mut Transport, deadline: Time, precision: Precision) {
        let (deadline, precision) = match precision {
            Precision::Relaxed => wait_for_message(self, transport.link.now(), deadline),
            _ => (deadline, precision),
        };
        let result = transport.link.receive(deadline, precision, &mut |packet| self.hear(&packet));
        note_trouble(self, result);
    }

    fn end_turn(&mut self) {
        self.evidence.feed_checker(self.now);
        if self.evidence.capture.is_full() {
            self.evidence.mark_findings();
        }
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence.capture
    }

    fn health(&mut self) -> &mut Health {
        &mut self.health
    }
}

/// A core is slow to wake, so a harness that must answer at once is awake when a message is due.
fn wait_for_message(state: &RunState, now: Time, deadline: Time) -> (Time, Precision) {
    let expected = match &state.channels[..] {
        [only] if only.answers_at_once() => only.steadiness.next_expected(10 * AWAKE_AROUND),
        _ => None,
    };
    match expected {
        Some(due) if now < due - AWAKE_AROUND => {
            (deadline.min(due - AWAKE_AROUND), Precision::Relaxed)
        }
        Some(due) if now < due + AWAKE_AROUND => {
            (deadline.min(due + AWAKE_AROUND), Precision::Spinning)
        }
        _ => (deadline, Precision::Relaxed),
    }
}

fn note_trouble(state: &mut RunState, result: Result<(), LinkError>) {
    if let Err(trouble) = result {
        state.health.link_trouble = Some((state.now, trouble.to_string()));
    }
}
