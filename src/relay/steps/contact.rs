//! Whether the two devices are there and connected, between tests.

use std::collections::BTreeMap;
use std::time::Duration;

use super::script::Attempt;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::HookCall;
use crate::engine::runner::{Flaw, Session};
use crate::engine::time::{Human, Time};
use crate::relay::sides::Role;
use crate::relay::traffic::Relay;

/// How long a pair of ports may take to show itself, if the bench gives no times.
const UNTIMED_PATIENCE: Duration = Duration::from_secs(5);

impl Attempt {
    pub fn senders(&self, relay: &Relay) -> Vec<Role> {
        self.flow.map_or(Role::ALL.to_vec(), |flow| relay.bench.flows[flow].senders().collect())
    }

    /// The longest that a conforming pair takes to connect.
    pub fn patience(&self, relay: &Relay) -> Duration {
        let of_isofast = self.connection.map(|at| relay.observed.connections[at].patience());
        let of_flow = self.flow.map(|at| relay.bench.reconnect_patience(at));
        of_isofast.or(of_flow).unwrap_or(UNTIMED_PATIENCE)
    }

    /// A pause this long in a side's datagrams is an outage, and not jitter.
    pub fn outage(&self, relay: &Relay) -> Duration {
        let of_isofast = self.connection.map(|at| {
            let connection = &relay.observed.connections[at];
            (connection.active_wdt / 2).max(connection.round_trip())
        });
        let of_flow = self.flow.and_then(|at| {
            let limits = Role::ALL.map(|side| relay.bench.limits(at, side));
            limits.into_iter().map(|it| (it.timeout / 2).max(it.silence())).max()
        });
        of_isofast.or(of_flow).unwrap_or(UNTIMED_PATIENCE)
    }

    fn silent_side(&self, relay: &Relay, since: Time) -> Option<Role> {
        let streams = &relay.observed.channels[self.channel];
        self.senders(relay).into_iter().find(|&side| streams[side].last_heard.time <= since)
    }

    /// Whether both sides have been heard since that time, and any ISOfast connection runs.
    pub fn is_up(&self, relay: &Relay, since: Time) -> bool {
        let runs = |at: usize| {
            let connection = &relay.observed.connections[at];
            connection.is_running(relay.now) && connection.exchange.latest.time > since
        };
        self.connection.map_or_else(|| self.silent_side(relay, since).is_none(), runs)
    }

    /// Says what to check, when the connection has not come up since that time.
    pub fn why_down(&self, relay: &Relay, since: Time) -> String {
        let waited = Human(relay.now.since(since));
        if let Some(error) = &relay.link_error {
            return error.to_string();
        }
        if let Some(side) = self.silent_side(relay, since) {
            let route = relay.topology.channels[self.channel].from[side];
            let has_marker = |at: usize| !relay.bench.flows[at].sides[side].marker.bytes.is_empty();
            let what =
                if self.flow.is_some_and(has_marker) { " with the flow's `match`" } else { "" };
            return format!(
                "the {side} at {} sent nothing{what} to {} for {waited}: check its power and cable, \
                 the addresses in the bench, and that its traffic passes through the relay",
                route.remote.ip(),
                route.local,
            );
        }
        let Some(connection) = self.connection.map(|at| &relay.observed.connections[at]) else {
            return format!(
                "the flow did not run steadily within {waited}: check its `period`, and add a \
                 `reset` hook if the pair does not connect again by itself"
            );
        };
        let isote = &relay.observed.isotes[connection.isote];
        let wrong_length = |side: Role| {
            let seen = relay.observed.classifiers[isote.channel][side].unknown_length?;
            Some(format!(
                "the {side} sends messages of {seen} bytes where the bench makes it {}: check \
                 each module's format and lengths",
                isote.codecs[side].message_len()
            ))
        };
        let mut unheard = Role::ALL.into_iter().filter(|&it| isote.streams[it].datagrams == 0);
        unheard.find_map(wrong_length).unwrap_or_else(|| {
            format!(
                "connection {} did not run steadily within {waited}: check that the two devices \
                 open it without the relay, and the order of the modules in the bench",
                connection.id
            )
        })
    }
}

fn places(relay: &Relay) -> Vec<(u16, Attempt)> {
    relay.bench.connection_ids().into_iter().map(|id| (id, Attempt::on(relay, id))).collect()
}

/// Waits for these connections to come up, and returns those that did not, with what to check.
async fn await_up(session: &Session<Relay>, places: &[(u16, Attempt)]) -> BTreeMap<u16, String> {
    let (since, mut down) = (session.now(), BTreeMap::new());
    for (id, place) in places {
        let left =
            place.patience(&session.state.borrow()).saturating_sub(session.now().since(since));
        if !session.wait(left, |relay| place.is_up(relay, since)).await {
            down.insert(*id, place.why_down(&session.state.borrow(), since));
        }
    }
    down
}

pub async fn first_contact(session: &Session<Relay>) -> BTreeMap<u16, String> {
    let places = places(&session.state.borrow());
    await_up(session, &places).await
}

pub async fn recover(
    session: &Session<Relay>,
    id: u16,
    may_reset: bool,
) -> (bool, Option<HookCall>) {
    let place = [(id, Attempt::on(&session.state.borrow(), id))];
    let is_back = await_up(session, &place).await.is_empty();
    if is_back || !may_reset {
        return (is_back, None);
    }
    let (reply, call) = reset(session).await;
    (reply == Reply::Done && await_up(session, &place).await.is_empty(), Some(call))
}

pub async fn reset(session: &Session<Relay>) -> (Reply, HookCall) {
    session.state.borrow_mut().recorder.stop_checking();
    let (completion, call) = session.ask(Request::Reset).await;
    let relay = &mut *session.state.borrow_mut();
    if completion.reply == Reply::Done {
        relay.observed.retime(&relay.bench.base);
    }
    (completion.reply, call)
}

/// Forwards untouched traffic, and looks for pauses in the datagrams of connections that run.
pub async fn check_lab(session: &Session<Relay>, length: Duration) -> Option<Flaw> {
    let mut places = places(&session.state.borrow());
    let down = await_up(session, &places).await;
    places.retain(|(id, _)| !down.contains_key(id));
    // A flow that has just been heard may still be opening, with pauses of its own.
    let has_run = |relay: &Relay, place: &Attempt| {
        place.flow.is_none_or(|flow| relay.flow_is_running(flow, Time::default()))
    };
    let patience = places.iter().map(|(_, it)| it.patience(&session.state.borrow())).max()?;
    session.wait(patience, |relay| places.iter().all(|(_, place)| has_run(relay, place))).await;
    places.retain(|(_, place)| has_run(&session.state.borrow(), place));
    let paused = |relay: &Relay| {
        places.iter().find_map(|(_, place)| {
            let (streams, outage) = (&relay.observed.channels[place.channel], place.outage(relay));
            let mut senders = place.senders(relay).into_iter();
            Some((senders.find(|&side| streams[side].silence(relay.now) > outage)?, outage))
        })
    };
    session.wait(length, |relay| paused(relay).is_some()).await;
    let (side, outage) = paused(&session.state.borrow())?;
    Some(Flaw::Outages(format!(
        "with no fault injected, the {side}'s datagrams stopped for over {}",
        Human(outage)
    )))
}
