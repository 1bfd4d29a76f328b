//! One ISOfast connection of the simulated device: its state machine, and the quirks around it.

use std::time::Duration;

use super::bad_frame::BadFrame;
use super::each_quirk::{Quirks, each_quirk};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::protocol::{
    Channel, Host, Machine, Master, Opening, Phase, Slave, Sorted, State, Timer,
};
use crate::isofast::wire::{FrameType, Indication, Purpose, Response, Role};

/// A departure from the standard device in an ISOfast connection.
#[derive(Clone, Copy, Debug)]
pub enum ConnectionQuirk {
    /// Sees a frame before its machine does. Zeroing it hides it.
    Receives(fn(&mut Connection, Time, &mut [u8])),
    /// Says whether a bad frame passes as valid.
    Accepts(fn(&BadFrame<'_>) -> bool),
    /// The same, by what the connection's other quirks have noted.
    AcceptsWith(fn(&BadFrame<'_>, &QuirkState) -> bool),
    /// Runs after each frame, expiry and opening.
    After(fn(&mut Connection, &Transition<'_>)),
    /// Changes the length of the timer that runs in a phase.
    Timer(Phase, fn(&mut Connection, Duration) -> Duration),
    /// Changes a frame as it goes into a message.
    Sends(fn(&mut Connection, &mut [u8])),
    /// Turns a random number into the `first_sequence_no` of an opening, counted from 0.
    Picks(fn(u32, u32) -> u32),
    /// Changes a master's indication.
    Indicates(fn(&Isofast, &mut Indication)),
    /// Changes a slave's response.
    Responds(fn(&Opening<'_>, &mut Response)),
    /// Changes what a master takes the response to be.
    Hears(fn(&Indication, &mut Response)),
}

/// What a state machine sees of the device.
pub struct DeviceHost {
    quirks: Quirks<ConnectionQuirk>,
    pub random: fastrand::Rng,
    openings: u32,
}

impl Host for DeviceHost {
    fn fresh_number(&mut self) -> u32 {
        let mut number = self.random.u32(..);
        each_quirk!(self.quirks, ConnectionQuirk::Picks(pick) => number = pick(number, self.openings));
        self.openings = self.openings.wrapping_add(1);
        number
    }

    fn sending_indication(&mut self, connection: &Isofast, indication: &mut Indication) {
        each_quirk!(self.quirks, ConnectionQuirk::Indicates(change) => change(connection, indication));
    }

    fn sending_response(&mut self, opening: &Opening<'_>, response: &mut Response) {
        each_quirk!(self.quirks, ConnectionQuirk::Responds(change) => change(opening, response));
    }

    fn received_response(&mut self, indication: &Indication, response: &mut Response) {
        each_quirk!(self.quirks, ConnectionQuirk::Hears(change) => change(indication, response));
    }
}

/// What the quirks of a device remember from one call to the next.
#[derive(Default)]
pub struct QuirkState {
    pub flag: bool,
    pub number: u32,
    pub count: u32,
    pub duration: Option<Duration>,
    pub bytes: Vec<u8>,
    /// These are copied back into place, so they keep their length whichever quirks share them.
    pub process_data: Vec<u8>,
    pub sent_frame: Vec<u8>,
    pub accepted_frame: Vec<u8>,
}

/// One step of a state machine, and how things stood before it.
pub struct Transition<'a> {
    pub now: Time,
    pub from: State,
    pub to: State,
    pub timer: Timer,
    pub expected: u32,
    /// None if no frame caused the step.
    pub sorted: Option<Sorted>,
    pub frame: &'a [u8],
    pub kind: Option<FrameType>,
}

impl Transition<'_> {
    pub fn is(&self, sorted: Sorted) -> bool {
        self.sorted == Some(sorted)
    }

    pub fn took(&self, kind: FrameType) -> bool {
        self.is(Sorted::Valid) && self.kind == Some(kind)
    }

    /// A master accepted a piece of the response.
    pub fn took_response(&self) -> bool {
        self.took(FrameType::of(Role::Slave, Purpose::Piece))
    }

    pub fn entered(&self, state: impl Into<State>) -> bool {
        self.to == state.into() && self.from != self.to
    }

    pub fn stayed_in(&self, phase: Phase) -> bool {
        self.from.phase() == phase && self.to.phase() == phase
    }

    pub fn expired_in(&self, phase: Phase) -> bool {
        self.sorted.is_none() && self.from.phase() == phase
    }
}

pub struct Connection {
    pub machine: Machine,
    pub host: DeviceHost,
    pub memo: QuirkState,
    pub configured: Isofast,
    pub cycle_time: Duration,
}

impl Connection {
    pub fn new(
        bench: &Bench,
        configured: &Isofast,
        quirks: &Quirks<ConnectionQuirk>,
        seed: u64,
    ) -> Connection {
        let random = fastrand::Rng::with_seed(seed);
        Connection {
            machine: Machine::new(bench.profile.clone(), configured, bench.device.role),
            host: DeviceHost { quirks: quirks.clone(), random, openings: 0 },
            memo: QuirkState::default(),
            configured: configured.clone(),
            cycle_time: bench.device.cycle_time,
        }
    }

    pub fn channel(&mut self) -> &mut Channel {
        self.machine.channel_mut()
    }

    pub fn phase(&self) -> Phase {
        self.machine.state().phase()
    }

    pub fn master(&mut self) -> Option<&mut Master> {
        match &mut self.machine {
            Machine::Master(master) => Some(master),
            Machine::Slave(_) => None,
        }
    }

    pub fn slave(&mut self) -> Option<&mut Slave> {
        match &mut self.machine {
            Machine::Slave(slave) => Some(slave),
            Machine::Master(_) => None,
        }
    }

    /// Acts on every timer that has run out by `now`.
    pub fn catch_up(&mut self, now: Time) {
        while self.machine.next_deadline() <= now {
            let step = self.begin(now, &[]);
            self.machine.wake(now, &mut self.host);
            self.finish(step);
        }
    }

    pub fn receive(&mut self, now: Time, frame: &[u8], scratch: &mut Vec<u8>) {
        self.catch_up(now);
        if self.host.quirks.is_empty() {
            self.machine.receive(now, frame, &mut self.host);
            return;
        }
        scratch.clear();
        scratch.extend_from_slice(frame);
        each_quirk!(self.host.quirks, ConnectionQuirk::Receives(see) => see(self, now, scratch));
        let mut step = self.begin(now, scratch);
        step.kind = self.machine.channel().incoming.kind(scratch);
        let mut sorted = self.machine.receive(now, scratch, &mut self.host);
        each_quirk!(self.host.quirks, quirk @ (ConnectionQuirk::Accepts(_) | ConnectionQuirk::AcceptsWith(_)) if sorted == Sorted::Bad => {
            let is_lax = |frame: &BadFrame<'_>| match quirk {
                ConnectionQuirk::AcceptsWith(lax) => lax(frame, &self.memo),
                other => matches!(other, ConnectionQuirk::Accepts(lax) if lax(frame)),
            };
            if let Some(repaired) = BadFrame::new(&self.machine, scratch).repair_if(is_lax) {
                sorted = repaired.force(now, &mut self.machine, &mut self.host, scratch);
            }
        });
        step.sorted = Some(sorted);
        self.finish(step);
    }

    /// Puts the current frame in its place in a new message.
    pub fn dispatch(&mut self, now: Time, place: &mut [u8]) {
        let channel = self.machine.channel_mut();
        channel.dispatched.get_or_insert(now);
        place.copy_from_slice(&channel.frame);
        each_quirk!(self.host.quirks, ConnectionQuirk::Sends(change) => change(self, place));
    }

    fn begin<'a>(&self, now: Time, frame: &'a [u8]) -> Transition<'a> {
        let Channel { timer, expected, .. } = *self.machine.channel();
        let from = self.machine.state();
        Transition { now, from, to: from, timer, expected, sorted: None, frame, kind: None }
    }

    fn finish(&mut self, mut step: Transition<'_>) {
        step.to = self.machine.state();
        if self.machine.channel().timer != step.timer {
            each_quirk!(self.host.quirks, ConnectionQuirk::Timer(phase, change) if phase == step.to.phase() => {
                let length = self.channel().timer.length;
                // A timer of no length would expire for ever at one instant.
                self.channel().timer.length = change(self, length).max(Duration::from_micros(1));
            });
        }
        each_quirk!(self.host.quirks, ConnectionQuirk::After(act) => act(self, &step));
    }
}
