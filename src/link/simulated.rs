//! A link with a virtual clock, which jumps from one event to the next.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::route::RouteTable;
use super::synthetic::Framer;
use super::{Link, LinkError, Outgoing, Packet, Precision, Route};
use crate::engine::net::{Datagram, IpShape};
use crate::engine::time::Time;

/// What sits at the far end of a simulated link.
pub trait Peer {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>);

    fn handle_arp_request(&mut self, _now: Time) {}

    /// Does what is due. In what it sends, `route.local` is the peer's own address.
    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>));

    fn next_deadline(&self) -> Time;
}

impl<P: Peer> Peer for Rc<RefCell<P>> {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        self.borrow_mut().handle(now, datagram);
    }

    fn handle_arp_request(&mut self, now: Time) {
        self.borrow_mut().handle_arp_request(now);
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.borrow_mut().advance(now, send);
    }

    fn next_deadline(&self) -> Time {
        self.borrow().next_deadline()
    }
}

/// What is wrong with a simulated lab.
#[derive(Clone, Debug)]
pub struct Impairments {
    pub latency: Duration,
    /// Up to this much more latency. Packets keep their order, as on a cable.
    pub jitter: Duration,
    pub loss_to_peer: f64,
    pub loss_from_peer: f64,
    pub duplicates: f64,
    /// Start and length of times when nothing passes, though the carrier stays up.
    pub outages: Vec<(Duration, Duration)>,
    /// The same, but only towards the peer.
    pub one_way_outages: Vec<(Duration, Duration)>,
    /// Start and length of times whose packets all arrive at the end, in a burst.
    pub hold_ups: Vec<(Duration, Duration)>,
    /// Start and length of times when the peer stands still.
    pub freezes: Vec<(Duration, Duration)>,
    pub stragglers: Stragglers,
    /// The chance that a receive returns late, and by how much at most.
    pub oversleep: Option<(f64, Duration)>,
}

/// Packets that are held back, so that later ones overtake them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stragglers {
    pub to_peer: f64,
    pub from_peer: f64,
    pub by: Duration,
    /// The packet arrives on time as well.
    pub are_copies: bool,
}

/// When the one of these times that holds `now` ends.
pub(super) fn end_of(times: &[(Duration, Duration)], now: Time) -> Option<Time> {
    let elapsed = now.since(SimulatedLink::START);
    let holding =
        times.iter().find(|&&(start, length)| elapsed >= start && elapsed - start < length);
    holding.map(|&(start, length)| SimulatedLink::START + start + length)
}

impl Default for Impairments {
    fn default() -> Impairments {
        Impairments {
            latency: Duration::from_micros(20),
            jitter: Duration::ZERO,
            loss_to_peer: 0.0,
            loss_from_peer: 0.0,
            duplicates: 0.0,
            outages: Vec::new(),
            one_way_outages: Vec::new(),
            hold_ups: Vec::new(),
            freezes: Vec::new(),
            stragglers: Stragglers::default(),
            oversleep: None,
        }
    }
}

struct InFlight {
    arrival: Time,
    route: Route,
    shape: IpShape,
    payload: Vec<u8>,
}

impl InFlight {
    fn outgoing(&self) -> Outgoing<'_> {
        Outgoing { route: self.route, payload: &self.payload, shape: self.shape }
    }
}

#[derive(Clone, Copy)]
enum Towards {
    Peer,
    Harness,
}

/// The packets under way in both directions.
struct Cable {
    impairments: Impairments,
    random: fastrand::Rng,
    lanes: [VecDeque<InFlight>; 2],
    last_in_order: [Time; 2],
    spare_buffers: Vec<Vec<u8>>,
}

impl Cable {
    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }

    fn up_to(&mut self, longest: Duration) -> Duration {
        if longest.is_zero() { longest } else { longest.mul_f64(self.random.f64()) }
    }

    fn carry(&mut self, now: Time, towards: Towards, outgoing: Outgoing<'_>) {
        let Impairments { outages, one_way_outages, stragglers, .. } = &self.impairments;
        let (stragglers, mut cut) = (*stragglers, end_of(outages, now).is_some());
        let (loss, straggling) = match towards {
            Towards::Peer => {
                cut |= end_of(one_way_outages, now).is_some();
                (self.impairments.loss_to_peer, stragglers.to_peer)
            }
            Towards::Harness => (self.impairments.loss_from_peer, stragglers.from_peer),
        };
        if cut || self.happens(loss) {
            return;
        }
        if self.happens(straggling) {
            self.put(now + self.impairments.latency + stragglers.by, towards, outgoing);
            if !stragglers.are_copies {
                return;
            }
        }
        for _ in 0..=u8::from(self.happens(self.impairments.duplicates)) {
            let released = end_of(&self.impairments.hold_ups, now).unwrap_or(now);
            let earliest =
                released + self.impairments.latency + self.up_to(self.impairments.jitter);
            let arrival = earliest.max(self.last_in_order[towards as usize]);
            self.last_in_order[towards as usize] = arrival;
            self.put(arrival, towards, outgoing);
        }
    }

    fn put(&mut self, arrival: Time, towards: Towards, outgoing: Outgoing<'_>) {
        let mut payload = self.spare_buffers.pop().unwrap_or_default();
        payload.clear();
        payload.extend_from_slice(outgoing.payload);
        let (lane, Outgoing { route, shape, .. }) = (&mut self.lanes[towards as usize], outgoing);
        let place = lane.partition_point(|ahead| ahead.arrival <= arrival);
        lane.insert(place, InFlight { arrival, route, shape, payload });
    }

    fn next_arrival(&self, towards: Towards) -> Time {
        self.lanes[towards as usize].front().map_or(Time::NEVER, |packet| packet.arrival)
    }

    fn deliver(&mut self, now: Time, towards: Towards, mut each: impl FnMut(Outgoing<'_>)) {
        while self.next_arrival(towards) <= now
            && let Some(packet) = self.lanes[towards as usize].pop_front()
        {
            each(packet.outgoing());
            self.spare_buffers.push(packet.payload);
        }
    }
}

pub struct SimulatedLink {
    now: Time,
    peer: Box<dyn Peer>,
    cable: Cable,
    framer: Framer,
    /// Until routes are set, everything passes.
    routes: Option<RouteTable>,
}

impl SimulatedLink {
    /// Where the virtual clock starts: 2026-01-01, 00:00 UTC.
    pub const START: Time = Time(1_767_225_600_000_000_000);

    pub fn new(peer: Box<dyn Peer>, impairments: Impairments, seed: u64) -> SimulatedLink {
        let cable = Cable {
            impairments,
            random: fastrand::Rng::with_seed(seed),
            lanes: Default::default(),
            last_in_order: [Self::START; 2],
            spare_buffers: Vec::new(),
        };
        SimulatedLink { now: Self::START, peer, cable, framer: Framer::default(), routes: None }
    }

    /// Runs the peer and the cable until `until`, or if `wakes`, until the harness hears something.
    fn run(&mut self, until: Time, wakes: bool, heard: &mut dyn FnMut(Packet<'_>)) {
        let SimulatedLink { now, peer, cable, framer, routes } = self;
        loop {
            let peer_due = peer.next_deadline().min(cable.next_arrival(Towards::Peer));
            let peer_due = end_of(&cable.impairments.freezes, peer_due).unwrap_or(peer_due);
            let next = peer_due.min(cable.next_arrival(Towards::Harness)).max(*now);
            if next == Time::NEVER && until == Time::NEVER {
                return;
            }
            if next > until {
                *now = until;
                return;
            }
            *now = next;
            if peer_due <= next {
                cable.deliver(next, Towards::Peer, |packet| peer.handle(next, packet.datagram()));
                peer.advance(next, &mut |packet| cable.carry(next, Towards::Harness, packet));
            }
            let mut woken = false;
            cable.deliver(next, Towards::Harness, |packet| {
                let Route { local: source, remote: destination } = packet.route;
                if routes.as_ref().is_none_or(|routes| routes.hears(*source.ip(), destination)) {
                    framer.report(next, packet, &mut *heard);
                    woken = wakes;
                }
            });
            if woken {
                return;
            }
        }
    }
}

impl Link for SimulatedLink {
    fn now(&self) -> Time {
        self.now
    }

    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError> {
        if let Some(routes) = &self.routes {
            routes.permit(batch)?;
        }
        for (index, &outgoing) in batch.iter().enumerate() {
            self.framer.report(self.now, outgoing, |packet| sent(index, packet));
            self.cable.carry(self.now, Towards::Peer, outgoing);
        }
        Ok(())
    }

    fn receive(
        &mut self,
        deadline: Time,
        _: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError> {
        self.run(deadline.max(self.now), true, heard);
        if let Some((chance, longest)) = self.cable.impairments.oversleep
            && self.cable.happens(chance)
        {
            let late = self.now + self.cable.up_to(longest);
            self.run(late, false, heard);
        }
        Ok(())
    }

    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        self.routes = Some(RouteTable::new(routes));
        Ok(())
    }

    fn dropped(&mut self) -> u64 {
        0
    }

    fn carrier_losses(&mut self) -> u64 {
        0
    }

    fn is_down(&mut self) -> bool {
        false
    }

    fn send_arp_request(&mut self, _: Route) {
        self.peer.handle_arp_request(self.now);
    }

    fn shapes_ip(&self) -> bool {
        true
    }

    fn describe(&self) -> (String, String) {
        ("simulated".into(), "virtual clock".into())
    }
}
