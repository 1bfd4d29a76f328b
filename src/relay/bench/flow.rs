//! A cyclic UDP flow, of which the bench gives little more than the period and the timeout.

use std::net::SocketAddrV4;
use std::ops::Range;
use std::time::Duration;

use crate::relay::sides::{Pair, Role};

#[derive(Clone, Debug)]
pub struct Flow {
    pub id: u16,
    pub sides: Pair<FlowSide>,
    /// Only the master sends.
    pub one_way: bool,
    /// The lab knows the state of both devices. A hook that does not would give one's for the other's.
    pub partner_variable: bool,
}

#[derive(Clone, Debug)]
pub struct FlowSide {
    pub address: SocketAddrV4,
    /// Where its datagrams go: to its partner, or to a multicast group.
    pub destination: SocketAddrV4,
    pub marker: Marker,
    /// The longest time between the datagrams that it sends.
    pub period: Duration,
    /// How long it waits for a valid datagram.
    pub timeout: Duration,
    /// The bench says that its datagrams change or stop when that time is up.
    pub shows_timeout: bool,
    /// The bytes of its datagrams that the receiver must check, if the bench says so.
    pub protected: Option<Range<usize>>,
}

/// The bytes that tell a flow's datagrams from others on its port. Without bytes it matches all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Marker {
    pub offset: usize,
    pub bytes: Vec<u8>,
}

impl Marker {
    pub fn matches(&self, payload: &[u8]) -> bool {
        payload.get(self.offset..).is_some_and(|rest| rest.starts_with(&self.bytes))
    }

    /// Whether no datagram can match both.
    pub fn excludes(&self, other: &Marker) -> bool {
        let differs = |(at, byte): (usize, &u8)| {
            let theirs = at.checked_sub(other.offset).and_then(|at| other.bytes.get(at));
            theirs.is_some_and(|theirs| theirs != byte)
        };
        (self.offset..).zip(&self.bytes).any(differs)
    }
}

/// The times by which one side of a flow is judged.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub timeout: Duration,
    pub cycle: Duration,
    pub period: Duration,
    /// Counted from its last valid datagram, it may close after `earliest` and must by `latest`.
    pub earliest: Duration,
    pub latest: Duration,
    /// The longest time between two of its datagrams, and from a datagram to its answer.
    pub interval: Duration,
}

impl Limits {
    /// A side that sends nothing for this long has stopped.
    pub fn silence(&self) -> Duration {
        2 * self.interval
    }

    /// How long a side that seems to have stopped is listened to, in case it has only paused.
    pub fn listening(&self) -> Duration {
        self.timeout.max(Duration::from_millis(500)) + self.silence()
    }
}

impl Flow {
    pub fn senders(&self) -> impl Iterator<Item = Role> + use<> {
        let one_way = self.one_way;
        Role::ALL.into_iter().filter(move |side| !one_way || *side == Role::Master)
    }

    pub fn sends(&self, side: Role) -> bool {
        self.senders().any(|sender| sender == side)
    }

    pub fn limits(&self, side: Role, cycle: Duration) -> Limits {
        let FlowSide { period, timeout, .. } = self.sides[side];
        // A cyclic device takes a cycle each to start its timer, to check it, and to send the result.
        let late = cycle + (2 * cycle).max(period);
        Limits {
            timeout,
            cycle,
            period,
            earliest: timeout.saturating_sub(cycle),
            latest: timeout + late,
            interval: period + 2 * cycle,
        }
    }
}
