//! Streams and datagrams with a virtual clock, which jumps from one event to the next.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Content, Packet, Sockets};
use crate::engine::time::Time;
use crate::link::simulated::end_of;
use crate::link::{Impairments, LinkError, Precision, SimulatedLink};

/// TCP hides a lost segment behind a delay.
const RETRANSMISSION: Duration = Duration::from_millis(200);

/// What sits at the far end.
pub trait Host {
    fn handle(&mut self, now: Time, packet: Packet);

    /// Does what is due, and says what it sends.
    fn advance(&mut self, now: Time) -> Vec<Packet>;

    fn next_deadline(&self) -> Time;
}

/// The packets under way in one direction.
#[derive(Default)]
struct Lane {
    packets: VecDeque<(Time, Packet)>,
    /// The last arrival of a datagram and of a segment, since each kind keeps its order.
    last_datagram: Time,
    last_segment: Time,
}

impl Lane {
    fn put(&mut self, arrival: Time, packet: Packet) {
        let place = self.packets.partition_point(|(ahead, _)| *ahead <= arrival);
        self.packets.insert(place, (arrival, packet));
    }

    fn next_arrival(&self) -> Time {
        self.packets.front().map_or(Time::NEVER, |(arrival, _)| *arrival)
    }

    fn arrived(&mut self, now: Time) -> Vec<(Time, Packet)> {
        let count = self.packets.partition_point(|(arrival, _)| *arrival <= now);
        self.packets.drain(..count).collect()
    }
}

pub struct SimulatedSockets {
    now: Time,
    host: Box<dyn Host>,
    impairments: Impairments,
    random: fastrand::Rng,
    to_host: Lane,
    from_host: Lane,
}

impl SimulatedSockets {
    pub fn new(host: Box<dyn Host>, impairments: Impairments, seed: u64) -> SimulatedSockets {
        let (now, random) = (SimulatedLink::START, fastrand::Rng::with_seed(seed));
        let (to_host, from_host) = Default::default();
        SimulatedSockets { now, host, impairments, random, to_host, from_host }
    }

    fn carry(&mut self, to_host: bool, packet: Packet) {
        let (now, lab, random) = (self.now, &self.impairments, &mut self.random);
        let (lane, loss, straggling) = match to_host {
            true => (&mut self.to_host, lab.loss_to_peer, lab.stragglers.to_peer),
            false => (&mut self.from_host, lab.loss_from_peer, lab.stragglers.from_peer),
        };
        let outage =
            end_of(&lab.outages, now).max(end_of(&lab.one_way_outages, now).filter(|_| to_host));
        let lost = random.f64() < loss;
        let delay = lab.latency + lab.jitter.mul_f64(random.f64());
        if !matches!(
            packet.content,
            Content::Datagram { .. } | Content::ArpRequest | Content::ArpReply
        ) {
            let sent = outage.unwrap_or(if lost { now + RETRANSMISSION } else { now });
            lane.last_segment = lane.last_segment.max(sent + delay);
            return lane.put(lane.last_segment, packet);
        }
        if lost || outage.is_some() {
            return;
        }
        if random.f64() < straggling {
            lane.put(now + delay + lab.stragglers.by, packet.clone());
            if !lab.stragglers.are_copies {
                return;
            }
        }
        lane.last_datagram = lane.last_datagram.max(now + delay);
        if random.f64() < lab.duplicates {
            lane.put(lane.last_datagram, packet.clone());
        }
        lane.put(lane.last_datagram, packet);
    }

    /// Runs the host until `until`, or if `wakes`, until something arrives from it.
    fn run(&mut self, until: Time, wakes: bool) {
        loop {
            let due = self.host.next_deadline().min(self.to_host.next_arrival()).max(self.now);
            let due = end_of(&self.impairments.freezes, due).unwrap_or(due);
            let end = if wakes { until.min(self.from_host.next_arrival()) } else { until };
            if due > end || due == Time::NEVER {
                self.now = if end == Time::NEVER { self.now } else { self.now.max(end) };
                return;
            }
            self.now = due;
            for (_, packet) in self.to_host.arrived(due) {
                self.host.handle(due, packet);
            }
            for packet in self.host.advance(due) {
                self.carry(false, packet);
            }
        }
    }
}

impl Sockets for SimulatedSockets {
    fn now(&self) -> Time {
        self.now
    }

    fn send(&mut self, packet: &Packet) -> Result<Time, LinkError> {
        self.carry(true, packet.clone());
        Ok(self.now)
    }

    fn receive(&mut self, deadline: Time, _: Precision) -> Result<Vec<(Time, Packet)>, LinkError> {
        self.run(deadline.max(self.now), true);
        if let Some((chance, longest)) = self.impairments.oversleep
            && self.random.f64() < chance
        {
            let late = self.now + longest.mul_f64(self.random.f64());
            self.run(late, false);
        }
        Ok(self.from_host.arrived(self.now))
    }

    fn dropped(&mut self) -> u64 {
        0
    }

    fn lacks_arp(&self) -> Option<String> {
        None
    }

    fn describe(&self) -> (String, String) {
        ("simulated".into(), "virtual clock".into())
    }
}
