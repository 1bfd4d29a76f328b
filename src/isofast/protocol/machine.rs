//! A master or a slave, for code that serves both.

use std::sync::Arc;

use super::{Channel, Host, Master, MasterState, Slave, SlaveState, Sorted};
use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{FrameType, Profile, Role};

#[derive(Clone, Debug)]
pub enum Machine {
    Master(Box<Master>),
    Slave(Box<Slave>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Master(MasterState),
    Slave(SlaveState),
}

/// The states, grouped by the timer that runs in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Closed,
    /// OpenTMO.
    Opening,
    /// ActiveWDT.
    Data,
    /// The master's wait before it reopens.
    Waiting,
}

impl State {
    pub fn phase(self) -> Phase {
        use MasterState::*;
        match self {
            State::Master(Idle) | State::Slave(SlaveState::Closed) => Phase::Closed,
            State::Master(WaitForReopen) => Phase::Waiting,
            State::Master(ClosingData | SafeData | ValidData) | State::Slave(SlaveState::Data) => {
                Phase::Data
            }
            _ => Phase::Opening,
        }
    }
}

impl From<MasterState> for State {
    fn from(state: MasterState) -> State {
        State::Master(state)
    }
}

impl From<SlaveState> for State {
    fn from(state: SlaveState) -> State {
        State::Slave(state)
    }
}

impl Machine {
    pub fn new(profile: Arc<Profile>, connection: &Isofast, role: Role) -> Machine {
        match role {
            Role::Master => Machine::Master(Box::new(Master::new(profile, connection))),
            Role::Slave => Machine::Slave(Box::new(Slave::new(profile, connection))),
        }
    }

    pub fn state(&self) -> State {
        match self {
            Machine::Master(master) => master.state.into(),
            Machine::Slave(slave) => slave.state.into(),
        }
    }

    pub fn channel(&self) -> &Channel {
        match self {
            Machine::Master(master) => &master.channel,
            Machine::Slave(slave) => &slave.channel,
        }
    }

    pub fn channel_mut(&mut self) -> &mut Channel {
        match self {
            Machine::Master(master) => &mut master.channel,
            Machine::Slave(slave) => &mut slave.channel,
        }
    }

    /// The number that a frame of this type must have, if the state takes it.
    pub fn expects(&self, kind: FrameType) -> Option<u32> {
        let expected = self.channel().expected;
        match self {
            Machine::Master(master) => (master.awaited == Some(kind)).then_some(expected),
            Machine::Slave(slave) => slave.state.expects(kind, expected, slave.profile.dialect()),
        }
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], host: &mut impl Host) -> Sorted {
        match self {
            Machine::Master(master) => master.receive(now, bytes, host),
            Machine::Slave(slave) => slave.receive(now, bytes, host),
        }
    }

    /// When `wake` next has something to do.
    pub fn next_deadline(&self) -> Time {
        match self {
            Machine::Master(master) if master.is_ready() => Time(0),
            _ => self.channel().timer.deadline(),
        }
    }

    /// Takes the one step that is due at `next_deadline`.
    pub fn wake(&mut self, now: Time, host: &mut impl Host) {
        match self {
            Machine::Master(master) if master.is_ready() => master.open(now, false, host),
            Machine::Master(master) => master.expire(master.channel.timer.deadline()),
            Machine::Slave(slave) => slave.close(),
        }
    }

    /// Ends the connection, if there is one, as an error would.
    pub fn interrupt(&mut self, now: Time) {
        match self {
            Machine::Master(master) => master.interrupt(now),
            Machine::Slave(slave) => slave.close(),
        }
    }

    pub fn reset_statistics(&mut self) {
        let channel = self.channel_mut();
        (channel.bad_receive_count, channel.connected_count) = (0, 0);
        if let Machine::Master(master) = self {
            master.response_times.reset();
        }
    }
}
