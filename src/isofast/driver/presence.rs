//! Whether the device is there: first contact, restarting it, and waiting for its return.

use std::collections::BTreeMap;
use std::time::Duration;

use super::connection::{Connection, Flow, Phase};
use super::contradiction;
use super::state::RunState;
use super::traffic::Session;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{Event, HookCall};
use crate::engine::runner::Stamp;
use crate::engine::time::Human;
use crate::isofast::links::routes;
use crate::isofast::suite::tolerance::reopen_patience;
use crate::isofast::wire::{Assumption, ResultCode, Role};

/// A slave that is there answers within this long.
const FIRST_ANSWER: Duration = Duration::from_secs(3);
/// How long a device may take to start, or a link to come back.
const RETURN: Duration = Duration::from_secs(30);

const PROFILE_ADVICE: &str = "Either the bench's ids, formats and lengths are not the device's, or the wire \
    profile is not: the built-in one is only an assumption. Run `isotest profile check` on a capture, and see \
    docs/isofast/real-hardware.md";

/// How long a connection may take to come up with a device that is sending.
fn opening_time(state: &RunState, connection: &Connection) -> Duration {
    let spec = &connection.spec;
    let timer = spec.open_tmo.max(spec.active_wdt).max(connection.timer());
    let patience = match state.bench.device.role {
        Role::Master => reopen_patience(&state.bench, spec),
        Role::Slave => Duration::from_secs(1),
    };
    timer + patience + 2 * connection.tolerance.round_trip()
}

impl Session {
    /// Restarts the device, and waits until it is heard again.
    pub async fn reset(&self) -> (Reply, HookCall) {
        self.emit(Event::Activity("waiting for the hook: reset".into()));
        let (settle, baseline) = {
            let mut state = self.state.borrow_mut();
            let baseline = state.baseline.clone();
            state.note_hook();
            state.configure(baseline.clone());
            state.channels.iter_mut().for_each(|channel| channel.may_restart = true);
            for connection in state.connections.values_mut() {
                connection.hang_up();
                connection.flow = Flow::Held;
            }
            let settle = state.connections.values().map(Connection::settle).max();
            (settle.unwrap_or_default(), baseline)
        };
        // The restarted device must not meet a frame that is still on its way.
        self.wait(settle, |_| false).await;
        let before =
            Stamp { time: self.now(), packet: self.state.borrow().evidence.capture.last_packet() };
        let rerouted = self.with_link(|link| link.set_routes(&routes(&baseline)));
        let (completion, call) = self.ask(Request::Reset).await;
        let reply =
            rerouted.map_or_else(|cause| Reply::Failed(cause.to_string()), |()| completion.reply);
        let (done, restarted) = (self.now(), matches!(reply, Reply::Done));
        for connection in self.state.borrow_mut().connections.values_mut() {
            connection.moved = None;
            connection.release();
            connection.in_background = true;
            if restarted {
                connection.date_opening(before, done + baseline.device.cycle_time);
            }
        }
        if restarted {
            self.wait(RETURN, |state| {
                state.last_heard().is_some_and(|last| last.time > done)
                    || state.malformed.time > done
            })
            .await;
            // What was heard may have left before the restart.
            self.wait(settle, |_| false).await;
        }
        self.state.borrow_mut().channels.iter_mut().for_each(|it| it.may_restart = false);
        (reply, call)
    }

    /// Lets the connections come up. Returns those that cannot be tested, each with the reason.
    pub async fn first_contact(&self) -> BTreeMap<u16, String> {
        self.emit(Event::Activity("waiting for the device".into()));
        self.state.borrow_mut().release_all();
        let (silence, opening) = {
            let mut state = self.state.borrow_mut();
            let bench = state.bench.clone();
            state.evidence.start_checker(&bench);
            let all = || state.connections.values();
            let silence = match state.bench.device.role {
                // A master may say nothing while it waits to reopen.
                Role::Master => all().map(|c| c.spec.reopen_wait() * 2).min(),
                Role::Slave => all().map(|c| FIRST_ANSWER + c.tolerance.round_trip()).min(),
            };
            (
                silence.unwrap_or_default(),
                all().map(|c| opening_time(&state, c)).max().unwrap_or_default(),
            )
        };
        if self
            .wait(silence, |state| state.last_heard().is_some() || state.malformed.count > 0)
            .await
        {
            // Sending a large configuration can take minutes, so having begun with it is enough.
            let configures = |c: &Connection| {
                c.handshake.indication.as_ref().is_some_and(|i| i.config_length > 1000)
            };
            let is_up =
                |c: &Connection| c.phase == Phase::Data || c.refusal.is_some() || configures(c);
            let only_malformed =
                |state: &RunState| state.last_heard().is_none() && state.malformed.count >= 50;
            self.wait(opening, |state| {
                state.connections.values().all(is_up) || only_malformed(state)
            })
            .await;
        }
        let ids: Vec<u16> = self.state.borrow().connections.keys().copied().collect();
        let untestable = |id: &u16| Some((*id, self.why_untestable(*id, silence)?));
        let untestable = ids.iter().filter_map(untestable).collect();
        self.provoke_idle_frame().await;
        let mut state = self.state.borrow_mut();
        let findings = state.evidence.take_findings();
        let Some(advice) = contradiction::advice(&state, &findings) else { return untestable };
        for connection in state.connections.values_mut() {
            connection.hang_up();
            connection.flow = Flow::Held;
        }
        ids.into_iter().map(|id| (id, advice.clone())).collect()
    }

    /// Gives the connections in the background the time to reach their data phase.
    pub async fn await_connections(&self) {
        let patience = {
            let state = self.state.borrow();
            state.connections.values().map(|c| opening_time(&state, c)).max()
        };
        let now = self.now();
        let is_up = |c: &Connection| c.in_data() && c.answered.time > now;
        self.wait(patience.unwrap_or_default(), |state| state.connections.values().all(is_up))
            .await;
    }

    fn why_untestable(&self, id: u16, waited: Duration) -> Option<String> {
        let state = self.state.borrow();
        let (connection, bench) = (&state.connections[&id], &state.bench);
        let (device, harness) = (bench.device.address, bench.harness.address);
        let key = match connection.refusal {
            Some(ResultCode::CONFIG_MISSMATCH) => "`slave_config_signature`",
            Some(ResultCode::CONFIG_DIFFER | ResultCode::CONFIG_NOT_SUPPORTED) => {
                "`slave_config_signature` and `slave_config`"
            }
            _ if connection.counts.answers > 0 && !connection.is_stuck() => return None,
            _ => "",
        };
        Some(if let Some(result) = connection.refusal {
            format!(
                "the slave answers a plain opening of connection {id} with {result}: check {key} in the bench file"
            )
        } else if state.malformed.count > 0 && state.last_heard().is_none() {
            format!(
                "{device} sends, but its messages do not fit: {}. {PROFILE_ADVICE}",
                state.malformed.cause
            )
        } else if connection.counts.garbled > 0 {
            format!("the frames of connection {id} do not fit the profile. {PROFILE_ADVICE}")
        } else if state.last_heard().is_some() {
            format!(
                "{device} sends, but takes no frame of connection {id}. Check that packets from {harness} reach it \
                 (address, port, VLAN, firewall, its MAC table) and that the connection is enabled. {PROFILE_ADVICE}"
            )
        } else {
            let link = state
                .health
                .link_trouble
                .as_ref()
                .map(|(_, cause)| format!(" The link says: {cause}."))
                .unwrap_or_default();
            format!(
                "nothing came from the device at {device} in {}.{link} Check that it is powered and running as {}, \
                 the cable and VLAN, both addresses and ports, and that it sends to {harness}. A slave also stays \
                 silent if the wire profile is not its own. `isotest doctor` checks most of this",
                Human(waited),
                bench.device.role
            )
        })
    }

    /// Waits for a connection to answer again, restarting the device if the lab can.
    /// Returns whether it did, and the hook call if there was one.
    pub async fn recover(&self, id: u16, may_reset: bool) -> (bool, Option<HookCall>) {
        self.emit(Event::Activity("waiting for the device to come back".into()));
        let started = self.now();
        let patience = {
            let mut state = self.state.borrow_mut();
            state.release_all();
            opening_time(&state, &state.connections[&id])
        };
        let answers_since =
            |time| move |state: &RunState| state.connections[&id].answered.time > time;
        if self.wait(if may_reset { FIRST_ANSWER } else { patience }, answers_since(started)).await
        {
            return (true, None);
        }
        let mut call = None;
        if may_reset {
            call = Some(self.reset().await.1);
            self.state.borrow_mut().release_all();
        }
        let now = self.now();
        (self.wait(RETURN.max(patience), answers_since(now)).await, call)
    }

    /// Closes every connection, so that the device need not wait for its watchdog.
    pub async fn close_connections(&self) {
        let brief =
            self.state.borrow().connections.values().map(|c| c.tolerance.round_trip()).max();
        let brief = brief.unwrap_or_default().min(Duration::from_secs(1));
        let must_close = |c: &Connection| {
            c.harness == Role::Master
                && c.is_live()
                && c.has_sent_data()
                && c.assumes(Assumption::CloseFrame)
        };
        self.state.borrow_mut().connections.values_mut().for_each(|c| c.flow = Flow::Held);
        self.wait(brief, |state| state.connections.values().all(|c| c.my_turn || !must_close(c)))
            .await;
        let now = self.now();
        for connection in self.state.borrow_mut().connections.values_mut() {
            if must_close(connection) && connection.my_turn {
                connection.begin_closing(0);
                connection.take_turn(now);
            } else {
                connection.hang_up();
            }
        }
        self.wait(brief, |_| false).await;
    }
}
