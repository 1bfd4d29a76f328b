//! What one attempt remembers, and the means that all of the relay's steps use.

use std::cell::{Ref, RefMut};
use std::time::Duration;

use crate::engine::runner::{self, Outcome, Proof, Stamp, Stop, Suspicion};
use crate::engine::suite::Val;
use crate::engine::time::{Precision, Time};
use crate::relay::sides::{Pair, Role};
use crate::relay::traffic::Relay;

pub type Script<'a> = runner::Script<'a, Relay>;

pub const NEEDS_OUTPUTS: &str = "this could drive the slave's outputs: set \
    `device.allow_outputs: true` if nothing is wired to it";

#[derive(Default)]
pub struct Attempt {
    /// The index of the ISOfast connection or of the flow under test, and of its channel.
    pub connection: Option<usize>,
    pub flow: Option<usize>,
    pub channel: usize,
    /// Each side's datagrams and changes when the steps began.
    pub counts_at_start: Pair<(u64, u64)>,
    /// The sides that the latest fault aims at.
    pub targets: Vec<Role>,
    /// What the faults that have ended tampered with.
    pub injected: u64,
    /// A device was given something that it may close on at once.
    pub gave_false_frames: bool,
    /// The master's last valid frame before `expect_closed`.
    pub master_last_valid: Stamp,
}

impl Attempt {
    pub fn on(relay: &Relay, id: u16) -> Attempt {
        let observed = &relay.observed;
        let connection = observed.connections.iter().position(|connection| connection.id == id);
        let of_isofast =
            connection.map(|at| observed.isotes[observed.connections[at].isote].channel);
        let flow = relay.bench.flow_index(id);
        let channel = of_isofast.or(flow).unwrap_or_default();
        Attempt { connection, flow, channel, ..Attempt::default() }
    }

    /// When the side was last given something that restarted its timer.
    pub fn last_valid(&self, relay: &Relay, side: Role) -> Option<Stamp> {
        let of_isofast =
            self.connection.map(|at| relay.observed.connections[at].sides[side].last_valid);
        of_isofast.or(self.flow.map(|at| relay.observed.flows[at][side].last_valid))
    }
}

/// The suspicion rests on what the packets' own times show, so no delay in the lab excuses it.
pub fn whatever_the_delays(suspicion: Suspicion, proof: Proof) -> Stop {
    Suspicion { proof, during: (Time::NEVER, Time::NEVER), ..suspicion }.into()
}

impl Script<'_> {
    pub fn relay(&self) -> Ref<'_, Relay> {
        self.session.state.borrow()
    }

    pub fn relay_mut(&self) -> RefMut<'_, Relay> {
        self.session.state.borrow_mut()
    }

    /// Forwards until `done` or the deadline, and says whether it was done.
    pub async fn wait_until(&self, deadline: Time, done: impl Fn(&Relay) -> bool) -> bool {
        self.session.wait_for(deadline, Precision::Relaxed, done).await
    }

    pub async fn sleep_until(&self, time: Time) {
        self.wait_until(time, |_| false).await;
    }

    /// Whether the side may be given a false or late frame.
    pub fn may_mislead(&self, side: Role) -> bool {
        side == Role::Master || self.relay().bench.base.device.allow_outputs
    }

    /// The one side that the latest fault aims at.
    pub fn target(&self) -> Outcome<Role> {
        match self.own.targets[..] {
            [side] => Ok(side),
            _ => Err(self.mistake("this step needs a fault towards one side".into())),
        }
    }

    pub fn injected(&self) -> u64 {
        self.own.injected + self.relay().faults.iter().map(|fault| fault.applied).sum::<u64>()
    }

    pub fn ensure_injected(&self) -> Outcome {
        match self.injected() {
            0 => Err(Stop::Unsure("nothing to tamper with came".into())),
            _ => Ok(()),
        }
    }

    pub fn lets_valid_frames_through(&self, side: Role) -> Stop {
        self.mistake(format!("the fault lets valid frames through to the {side}"))
    }

    pub fn silence(&self, side: Role) -> Duration {
        self.relay().observed.channels[self.own.channel][side].silence(self.now())
    }

    fn last_valid(&self, side: Role) -> Option<Stamp> {
        self.own.last_valid(&self.relay(), side)
    }

    /// Makes the steps' time, counts and stops start now.
    pub fn start_counting(&mut self) {
        let relay = &mut *self.session.state.borrow_mut();
        let streams = &relay.observed.channels[self.own.channel];
        self.own.counts_at_start =
            Pair::of(|side| (streams[side].datagrams, streams[side].changes));
        self.started = relay.now;
        let observed = &mut relay.observed;
        observed.connections.iter_mut().for_each(|connection| connection.forget_stops());
        observed.flows.iter_mut().flat_map(|it| &mut it.0).for_each(|it| it.seen_closed = None);
        let streams = observed.channels.iter_mut().flat_map(|streams| &mut streams.0);
        streams.for_each(|stream| stream.longest_gap = Duration::ZERO);
    }

    pub fn live(&self, name: &str) -> Option<Val> {
        let counted = |side: Role, what: &str| {
            let stream = &self.relay().observed.channels[self.own.channel][side];
            let (datagrams, changes) = self.own.counts_at_start[side];
            match what {
                "datagrams" => Some((stream.datagrams - datagrams).into()),
                "changes" => Some((stream.changes - changes).into()),
                "silence" => Some(self.silence(side).into()),
                _ => None,
            }
        };
        match (name, name.split_once('_')) {
            ("injected", _) => Some(self.injected().into()),
            ("gap", _) => {
                self.last_valid(Role::Master)?;
                let times =
                    self.own.targets.iter().filter_map(|&it| Some(self.last_valid(it)?.time));
                Some(self.now().since(times.min().unwrap_or(Time::NEVER)).into())
            }
            (_, Some(("master", what))) => counted(Role::Master, what),
            (_, Some(("slave", what))) => counted(Role::Slave, what),
            _ => None,
        }
    }
}
