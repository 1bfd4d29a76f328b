//! The loop that takes datagrams in, lets the faults at them, and sends them on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::Topology;
use super::evidence::{Evidence, Leg};
use super::fault::{Fault, Kind, Passing};
use super::traffic::Traffic;
use super::watch::Moment;
use crate::engine::histogram::Histogram;
use crate::engine::net::IpShape;
use crate::engine::outcome::Mark;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::link::{Link, LinkError, Outgoing, Precision};

/// Beyond this many delayed datagrams, new ones are lost.
const MOST_WAITING: usize = 200_000;

pub struct Forwarder<'a> {
    pub link: &'a mut dyn Link,
    pub topology: &'a Topology,
    pub traffic: Traffic,
    pub evidence: Evidence,
    pub random: fastrand::Rng,
    pub faults: Vec<Fault>,
    /// What the relay itself added to each datagram's way, in this test and in the whole run.
    pub test_delays: Histogram,
    pub run_delays: Histogram,
    /// The most that a datagram or a wake-up was late, since the caller last reset it.
    pub lateness: Duration,
    /// Why the latest send failed, if it did.
    pub down: Option<String>,
    /// Datagrams that could not be queued or sent.
    lost: u64,
    /// In order of departure.
    waiting: VecDeque<Passing>,
    arrived: Vec<Passing>,
    spare_buffers: Vec<Vec<u8>>,
}

impl<'a> Forwarder<'a> {
    pub fn new(
        link: &'a mut dyn Link,
        topology: &'a Topology,
        bench: &Arc<Bench>,
        seed: u64,
    ) -> Self {
        Forwarder {
            link,
            topology,
            traffic: Traffic::new(bench, topology),
            evidence: Evidence::new(bench, topology.interfaces.is_none()),
            random: fastrand::Rng::with_seed(seed),
            faults: Vec::new(),
            test_delays: Histogram::default(),
            run_delays: Histogram::default(),
            lateness: Duration::ZERO,
            down: None,
            lost: 0,
            waiting: VecDeque::new(),
            arrived: Vec::new(),
            spare_buffers: Vec::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.link.now()
    }

    /// Packets that the relay lost without meaning to.
    pub fn dropped(&mut self) -> u64 {
        self.link.dropped() + self.lost
    }

    /// Forwards what comes next, or waits until the deadline. An error is final.
    pub fn turn(&mut self, deadline: Time) -> Result<(), LinkError> {
        let wake = deadline.min(self.waiting.front().map_or(Time::NEVER, |next| next.due));
        let expected = wake.max(self.now());
        let Forwarder { link, topology, traffic, evidence, arrived, spare_buffers, .. } = self;
        link.receive(wake, Precision::Relaxed, &mut |packet| {
            let origin = packet.datagram.and_then(|whole| Some((whole, topology.origin(&whole)?)));
            let Some((datagram, (lane, from))) = origin else {
                return evidence.record_piece(&packet, false);
            };
            let frame = evidence.record(&packet, datagram, &topology.lanes[lane], Leg::From(from));
            let message =
                traffic.heard(lane, from, Moment { time: packet.time, frame }, datagram.payload);
            let mut payload = spare_buffers.pop().unwrap_or_default();
            datagram.payload.clone_into(&mut payload);
            arrived.push(Passing {
                lane,
                to: from.other(),
                payload,
                shape: match (datagram.fragmented, datagram.ip_options) {
                    (true, _) => IpShape::Fragmented,
                    (false, true) => IpShape::WithOptions,
                    (false, false) => IpShape::Plain,
                },
                came_in: Some(frame),
                serial: traffic.lanes[lane][from].changes,
                message,
                due: packet.time,
                damaged: false,
                note: None,
            });
        })?;
        self.lateness = self.lateness.max(self.now().since(expected));
        let mut arrived = std::mem::take(&mut self.arrived);
        arrived.drain(..).for_each(|passing| self.admit(passing));
        self.arrived = arrived;
        self.send_what_is_due()
    }

    /// Lets the faults at a datagram, and queues what they leave.
    pub fn admit(&mut self, passing: Passing) {
        let Forwarder { faults, traffic, random, .. } = self;
        let offer = faults.iter().position(|fault| {
            matches!(fault.kind, Kind::Offer(..)) && fault.concerns(&passing, traffic)
        });
        let acting = offer.map_or(0..faults.len(), |only| only..only + 1);
        if acting.is_empty() {
            return self.enqueue(passing);
        }
        let (came_in, mut survivors) = (passing.came_in, vec![passing]);
        for fault in &mut faults[acting] {
            for passing in std::mem::take(&mut survivors) {
                match fault.concerns(&passing, traffic) {
                    true => fault.apply(passing, traffic, random, &mut survivors),
                    false => survivors.push(passing),
                }
            }
        }
        if let Some(frame) = came_in.filter(|_| survivors.is_empty()) {
            self.evidence.mark(frame, Mark::Injected("not forwarded here".into()));
        }
        survivors.into_iter().for_each(|passing| self.enqueue(passing));
    }

    fn enqueue(&mut self, passing: Passing) {
        if self.waiting.len() >= MOST_WAITING {
            self.lost += 1;
            return;
        }
        let position = self.waiting.partition_point(|other| other.due <= passing.due);
        self.waiting.insert(position, passing);
    }

    /// Ends the faults from this index on. What they delayed leaves now, in its order, so that the
    /// datagrams that follow do not overtake it.
    pub fn end_faults(&mut self, from: usize) -> Result<(), LinkError> {
        let now = self.now();
        for fault in self.faults.split_off(from) {
            if matches!(fault.kind, Kind::Delay(_)) {
                let own =
                    |waiting: &&mut Passing| (waiting.lane, waiting.to) == (fault.lane, fault.to);
                self.waiting.iter_mut().filter(own).for_each(|waiting| waiting.due = now);
                self.waiting.make_contiguous().sort_by_key(|waiting| waiting.due);
            }
            for held in fault.release() {
                self.enqueue(Passing { due: now, ..held });
            }
        }
        self.send_what_is_due()
    }

    pub fn send_what_is_due(&mut self) -> Result<(), LinkError> {
        let now = self.now();
        while let Some(passing) = self.waiting.front().filter(|next| next.due <= now) {
            let Forwarder {
                link,
                topology,
                traffic,
                evidence,
                test_delays,
                run_delays,
                lateness,
                ..
            } = self;
            let lane = &topology.lanes[passing.lane];
            let outgoing = Outgoing {
                route: lane.facing[passing.to],
                payload: &passing.payload,
                shape: passing.shape,
            };
            let result = link.send(&[outgoing], &mut |_, packet| {
                let Some(datagram) = packet.datagram else {
                    return evidence.record_piece(&packet, true);
                };
                let frame =
                    evidence.record(&packet, datagram, lane, Leg::To(passing.to, passing.came_in));
                if let Some(note) = &passing.note {
                    evidence.mark(frame, Mark::Injected(note.clone()));
                }
                if let Some(id) = passing.message {
                    let at = Moment { time: packet.time, frame };
                    traffic.delivered(passing.to, at, id, &passing.payload, passing.damaged);
                }
                let delay = packet.time.since(passing.due);
                test_delays.add(delay);
                run_delays.add(delay);
                *lateness = delay.max(*lateness);
            });
            self.down = match result {
                Ok(()) => None,
                Err(LinkError::Down(why)) => Some(why),
                Err(refused) => return Err(refused),
            };
            self.lost += u64::from(self.down.is_some());
            self.spare_buffers.extend(self.waiting.pop_front().map(|sent| sent.payload));
            self.spare_buffers.truncate(256);
        }
        Ok(())
    }
}
