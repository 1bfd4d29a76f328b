//! One IsoTE connection of the simulated device, with the modules that it carries.

use std::ops::Range;
use std::time::Duration;

use super::connection::{Connection, ConnectionQuirk, QuirkState};
use super::cycle::Sampling;
use super::each_quirk::{Quirks, each_quirk};
use crate::engine::net::IpShape;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isote, Module};
use crate::isofast::protocol::{Due, Pacing, Receiver, ResendBudget, Sender, Taken};
use crate::isofast::wire::Role;
use crate::link::{Outgoing, Route};

/// Messages that can wait for the next cycle.
const MAILBOX_DEPTH: usize = 256;

/// A departure from the standard device in an IsoTE connection.
#[derive(Clone, Copy, Debug)]
pub enum StationQuirk {
    /// Runs when an IsoTE connection is set up, at the start and in each reload.
    Built(fn(&mut Station)),
    /// Sees a message before it is checked.
    Arrives(fn(&mut Station, Time, &mut Vec<u8>)),
    /// Runs after each message.
    Took(fn(&mut Station, &Arrival<'_>)),
    /// Changes a message on its way out.
    Emits(fn(&mut Station, &mut Emission)),
    /// Sends IP packets of this shape, which a UDP socket cannot.
    Shapes(IpShape),
}

/// A module, and where its frames are in the two messages.
pub struct Placed<T> {
    pub module: T,
    pub incoming: Range<usize>,
    pub outgoing: Range<usize>,
}

pub struct SpcData {
    pub id: u16,
    pub sending: Vec<u8>,
    pub received: Vec<u8>,
}

pub struct Arrival<'a> {
    pub now: Time,
    pub taken: Taken,
    pub payload: &'a [u8],
}

pub struct Emission {
    pub now: Time,
    pub due: Due,
    pub payload: Vec<u8>,
}

pub struct Station {
    pub id: u16,
    /// Where it listens, and to whom.
    pub route: Route,
    pub sending_route: Route,
    pub sender: Sender,
    pub receiver: Receiver,
    pub connections: Vec<Placed<Connection>>,
    pub spcs: Vec<Placed<SpcData>>,
    /// False for a slave that has not heard its master yet.
    pub talking: bool,
    /// Sends nothing while it has ISOfast connections and all their frames are IDLE.
    pub silent_when_idle: bool,
    /// IsoTE-Control.
    pub deactivated: bool,
    /// Set by a fault, to stop the whole device until it is reset.
    pub hung: bool,
    pub memo: QuirkState,
    quirks: Quirks<StationQuirk>,
    /// Whole messages, back to back, that wait for the next cycle.
    mailbox: Vec<u8>,
    message_copy: Vec<u8>,
    frame_copy: Vec<u8>,
}

impl Station {
    pub fn new(
        bench: &Bench,
        isote: &Isote,
        quirks: &Quirks<StationQuirk>,
        connection_quirks: &Quirks<ConnectionQuirk>,
        random: &mut fastrand::Rng,
    ) -> Self {
        let role = bench.device.role;
        let route = Route { local: isote.device, remote: isote.harness };
        let pacing = Pacing::of(isote.rates(role), bench.device.cycle_time);
        let sender = Sender::new(isote.codec(&bench.profile, role), pacing);
        let receiver = Receiver::new(isote.codec(&bench.profile, role.other()));
        let (mut connections, mut spcs) = (Vec::new(), Vec::new());
        for (index, module) in isote.modules.iter().enumerate() {
            let incoming = receiver.codec.frame_range(index);
            let outgoing = sender.codec.frame_range(index);
            match module {
                Module::Isofast(configured) => {
                    let module =
                        Connection::new(bench, configured, connection_quirks, random.u64(..));
                    connections.push(Placed { module, incoming, outgoing });
                }
                Module::Spc(spc) => {
                    let (sending, received) = (vec![0; outgoing.len()], vec![0; incoming.len()]);
                    let module = SpcData { id: spc.id, sending, received };
                    spcs.push(Placed { module, incoming, outgoing });
                }
            }
        }
        let mut station = Station {
            id: isote.id,
            route,
            sending_route: route,
            sender,
            receiver,
            connections,
            spcs,
            talking: role == Role::Master,
            silent_when_idle: false,
            deactivated: false,
            hung: false,
            memo: QuirkState::default(),
            quirks: quirks.clone(),
            mailbox: Vec::new(),
            message_copy: Vec::new(),
            frame_copy: Vec::new(),
        };
        each_quirk!(quirks, StationQuirk::Built(change) => change(&mut station));
        station
    }

    pub fn each_connection(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.connections.iter_mut().map(|placed| &mut placed.module)
    }

    pub fn receive(&mut self, now: Time, payload: &[u8], sampling: Sampling) {
        if self.quirks.is_empty() {
            self.take(now, payload, sampling);
            return;
        }
        let mut message = std::mem::take(&mut self.message_copy);
        message.clear();
        message.extend_from_slice(payload);
        each_quirk!(self.quirks, StationQuirk::Arrives(see) => see(self, now, &mut message));
        if let Some(taken) = self.take(now, &message, sampling) {
            let arrival = Arrival { now, taken, payload: &message };
            each_quirk!(self.quirks, StationQuirk::Took(act) => act(self, &arrival));
        }
        self.message_copy = message;
    }

    fn take(&mut self, now: Time, message: &[u8], sampling: Sampling) -> Option<Taken> {
        if self.deactivated {
            return None;
        }
        let taken = self.receiver.take(message);
        if taken == Taken::New {
            self.talking = true;
            match sampling {
                Sampling::OnArrival => self.deliver(now, message),
                Sampling::Queued if self.mailbox.len() >= MAILBOX_DEPTH * message.len() => {}
                Sampling::Queued => self.mailbox.extend_from_slice(message),
                Sampling::Latest => message.clone_into(&mut self.mailbox),
            }
        }
        Some(taken)
    }

    /// Hands each frame of a well-formed message to its module.
    pub fn deliver(&mut self, now: Time, message: &[u8]) {
        for Placed { module, incoming, .. } in &mut self.connections {
            module.receive(now, &message[incoming.clone()], &mut self.frame_copy);
        }
        for Placed { module, incoming, .. } in &mut self.spcs {
            module.received.copy_from_slice(&message[incoming.clone()]);
        }
    }

    /// Delivers what waited for this cycle, and acts on the timers.
    pub fn catch_up(&mut self, now: Time) {
        if !self.mailbox.is_empty() {
            let mut waiting = std::mem::take(&mut self.mailbox);
            for message in waiting.chunks_exact(self.receiver.codec.message_len()) {
                self.deliver(now, message);
            }
            waiting.clear();
            self.mailbox = waiting;
        }
        for placed in &mut self.connections {
            placed.module.catch_up(now);
        }
    }

    pub fn transmit(
        &mut self,
        now: Time,
        budget: &mut ResendBudget,
        send: &mut dyn FnMut(Outgoing<'_>),
    ) {
        while self.is_sending()
            && let Some(due) = self.sender.due(now, self.has_new_frame())
        {
            match due {
                Due::New => self.produce(now),
                Due::Resend if self.sender.resend(now, budget) => {}
                Due::Resend => return,
            }
            self.emit(now, due, send);
        }
    }

    fn produce(&mut self, now: Time) {
        for Placed { module, outgoing, .. } in &mut self.connections {
            module.dispatch(now, &mut self.sender.message[outgoing.clone()]);
        }
        for Placed { module, outgoing, .. } in &self.spcs {
            self.sender.message[outgoing.clone()].copy_from_slice(&module.sending);
        }
        self.sender.produce(now);
    }

    fn emit(&mut self, now: Time, due: Due, send: &mut dyn FnMut(Outgoing<'_>)) {
        if self.quirks.is_empty() {
            return send(Outgoing::plain(self.sending_route, &self.sender.message));
        }
        let mut payload = std::mem::take(&mut self.message_copy);
        payload.clone_from(&self.sender.message);
        let mut emission = Emission { now, due, payload };
        each_quirk!(self.quirks, StationQuirk::Emits(change) => change(self, &mut emission));
        let (payload, mut shape) = (emission.payload, IpShape::Plain);
        each_quirk!(self.quirks, StationQuirk::Shapes(wrong) => shape = wrong);
        send(Outgoing { route: self.sending_route, payload: &payload, shape });
        self.message_copy = payload;
    }

    pub fn next_deadline(&self) -> Time {
        let mut deadline = Time::NEVER;
        if self.is_sending() {
            deadline = self.sender.next_deadline(self.has_new_frame());
        }
        for placed in &self.connections {
            deadline = deadline.min(placed.module.machine.next_deadline());
        }
        deadline
    }

    /// Puts the next message off, as a task that stands still would.
    pub fn hold_messages(&mut self, length: Duration) {
        self.sender.produced_at += length;
        self.sender.resend_at = Time::NEVER;
    }

    /// Applies IsoTE-Control.
    pub fn set_deactivated(&mut self, now: Time, deactivated: bool) {
        self.deactivated = deactivated;
        for master in self.each_connection().filter_map(Connection::master) {
            master.suspended = deactivated;
        }
        if deactivated {
            self.mailbox.clear();
            self.sender.resend_at = Time::NEVER;
            self.each_connection().for_each(|connection| connection.machine.interrupt(now));
            self.spcs.iter_mut().for_each(|spc| spc.module.received.fill(0));
        }
    }

    pub fn reset_statistics(&mut self) {
        (self.sender.sent_count, self.receiver.receive_count, self.receiver.dropped) = (0, 0, 0);
        self.each_connection().for_each(|connection| connection.machine.reset_statistics());
    }

    fn is_sending(&self) -> bool {
        let is_idle = |placed: &Placed<Connection>| {
            let channel = placed.module.machine.channel();
            channel.outgoing.is_idle(&channel.frame)
        };
        let has_nothing_to_say = self.silent_when_idle
            && !self.connections.is_empty()
            && self.connections.iter().all(is_idle);
        self.talking && !self.deactivated && !has_nothing_to_say
    }

    /// Matters only where a new frame hastens the next message.
    fn has_new_frame(&self) -> bool {
        self.sender.pacing.least_gap != self.sender.pacing.longest_gap
            && self.connections.iter().any(|c| c.module.machine.channel().dispatched.is_none())
    }
}
