//! Whether the device is there: first contact, restarting it, and waiting for its return.

use std::collections::BTreeMap;
use std::time::Duration;

use super::conversation::{Conversation, Flow, Phase};
use super::evidence::Stamp;
use super::session::Session;
use super::world::World;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::{Event, HookCall};
use crate::engine::time::Human;
use crate::isofast::suite::tolerance::reopen_patience;
use crate::isofast::wire::{ResultCode, Role};
use crate::link::routes;

/// A slave that is there answers within this long.
const FIRST_ANSWER: Duration = Duration::from_secs(3);
/// How long a device may take to start, or a link to come back.
const RETURN: Duration = Duration::from_secs(30);

const MISFIT_ADVICE: &str = "Either the bench's ids, formats and lengths are not the device's, or the wire \
    profile is not: the built-in one is only an assumption. Run `isotest profile check` on a capture, and see \
    docs/isofast/real-hardware.md";

/// How long a connection may take to come up with a device that is sending.
fn opening_time(world: &World, conversation: &Conversation) -> Duration {
    let spec = &conversation.spec;
    let timer = spec.open_tmo.max(spec.active_wdt).max(conversation.timer());
    let patience = match world.bench.device.role {
        Role::Master => reopen_patience(&world.bench, spec),
        Role::Slave => Duration::from_secs(1),
    };
    timer + patience + 2 * conversation.tolerance.round_trip()
}

impl Session {
    /// Restarts the device, and waits until it is heard again.
    pub async fn reset(&self) -> (Reply, HookCall) {
        self.emit(Event::Activity("waiting for the hook: reset".into()));
        let (settle, baseline) = {
            let mut world = self.world.borrow_mut();
            let baseline = world.baseline.clone();
            world.evidence.stop_checker();
            world.configure(baseline.clone());
            world.channels.iter_mut().for_each(|channel| channel.may_restart = true);
            for conversation in world.conversations.values_mut() {
                conversation.hang_up();
                conversation.flow = Flow::Held;
            }
            let settle = world.conversations.values().map(Conversation::settle).max();
            (settle.unwrap_or_default(), baseline)
        };
        // The restarted device must not meet a frame that is still on its way.
        self.wait(settle, |_| false).await;
        let before = Stamp { time: self.now(), packet: self.world.borrow().evidence.last_packet() };
        let rerouted = self.with_link(|link| link.set_routes(&routes(&baseline)));
        let (completion, call) = self.ask(Request::Reset).await;
        let reply =
            rerouted.map_or_else(|cause| Reply::Failed(cause.to_string()), |()| completion.reply);
        let (done, restarted) = (self.now(), matches!(reply, Reply::Done));
        for conversation in self.world.borrow_mut().conversations.values_mut() {
            conversation.moved = None;
            conversation.release();
            conversation.parked = true;
            if restarted {
                conversation.date_opening(before, done + baseline.device.cycle_time);
            }
        }
        if restarted {
            self.wait(RETURN, |world| {
                world.last_heard().is_some_and(|last| last.time > done) || world.misfits.time > done
            })
            .await;
            // What was heard may have left before the restart.
            self.wait(settle, |_| false).await;
        }
        self.world.borrow_mut().channels.iter_mut().for_each(|it| it.may_restart = false);
        (reply, call)
    }

    /// Lets the connections come up. Returns those that cannot be tested, each with the reason.
    pub async fn first_contact(&self) -> BTreeMap<u16, String> {
        self.emit(Event::Activity("waiting for the device".into()));
        self.world.borrow_mut().release_all();
        let (silence, opening) = {
            let world = self.world.borrow();
            let all = || world.conversations.values();
            let silence = match world.bench.device.role {
                // A master may say nothing while it waits to reopen.
                Role::Master => all().map(|c| c.spec.reopen_wait() * 2).min(),
                Role::Slave => all().map(|c| FIRST_ANSWER + c.tolerance.round_trip()).min(),
            };
            (
                silence.unwrap_or_default(),
                all().map(|c| opening_time(&world, c)).max().unwrap_or_default(),
            )
        };
        if self.wait(silence, |world| world.last_heard().is_some() || world.misfits.count > 0).await
        {
            // Sending a large configuration can take minutes, so having begun with it is enough.
            let configures = |c: &Conversation| {
                c.handshake.indication.as_ref().is_some_and(|i| i.config_length > 1000)
            };
            let is_up =
                |c: &Conversation| c.phase == Phase::Data || c.refusal.is_some() || configures(c);
            let only_misfits =
                |world: &World| world.last_heard().is_none() && world.misfits.count >= 50;
            self.wait(opening, |world| {
                world.conversations.values().all(is_up) || only_misfits(world)
            })
            .await;
        }
        let ids: Vec<u16> = self.world.borrow().conversations.keys().copied().collect();
        ids.into_iter().filter_map(|id| Some((id, self.why_untestable(id, silence)?))).collect()
    }

    /// Gives the connections in the background the time to reach their data phase.
    pub async fn await_connections(&self) {
        let patience = {
            let world = self.world.borrow();
            world.conversations.values().map(|c| opening_time(&world, c)).max()
        };
        let now = self.now();
        let is_up = |c: &Conversation| c.in_data() && c.answered.time > now;
        self.wait(patience.unwrap_or_default(), |world| world.conversations.values().all(is_up))
            .await;
    }

    fn why_untestable(&self, id: u16, waited: Duration) -> Option<String> {
        let world = self.world.borrow();
        let (conversation, bench) = (&world.conversations[&id], &world.bench);
        let (device, harness) = (bench.device.address, bench.harness.address);
        let key = match conversation.refusal {
            Some(ResultCode::CONFIG_MISSMATCH) => "`slave_config_signature`",
            Some(ResultCode::CONFIG_DIFFER | ResultCode::CONFIG_NOT_SUPPORTED) => {
                "`slave_config_signature` and `slave_config`"
            }
            _ if conversation.counts.answers > 0 => return None,
            _ => "",
        };
        Some(if let Some(result) = conversation.refusal {
            format!(
                "the slave answers a plain opening of connection {id} with {result}: check {key} in the bench file"
            )
        } else if world.misfits.count > 0 && world.last_heard().is_none() {
            format!(
                "{device} sends, but its messages do not fit: {}. {MISFIT_ADVICE}",
                world.misfits.cause
            )
        } else if conversation.counts.garbled > 0 {
            format!("the frames of connection {id} do not fit the profile. {MISFIT_ADVICE}")
        } else if world.last_heard().is_some() {
            format!(
                "{device} sends, but takes no frame of connection {id}. Check that packets from {harness} reach it \
                 (address, port, VLAN, firewall, its MAC table) and that the connection is enabled. {MISFIT_ADVICE}"
            )
        } else {
            let link = world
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
    pub async fn revive(&self, id: u16, may_reset: bool) -> (bool, Option<HookCall>) {
        self.emit(Event::Activity("waiting for the device to come back".into()));
        let started = self.now();
        let patience = {
            let mut world = self.world.borrow_mut();
            world.release_all();
            opening_time(&world, &world.conversations[&id])
        };
        let answers_since =
            |time| move |world: &World| world.conversations[&id].answered.time > time;
        if self.wait(if may_reset { FIRST_ANSWER } else { patience }, answers_since(started)).await
        {
            return (true, None);
        }
        let mut call = None;
        if may_reset {
            call = Some(self.reset().await.1);
            self.world.borrow_mut().release_all();
        }
        let now = self.now();
        (self.wait(RETURN.max(patience), answers_since(now)).await, call)
    }

    /// Closes every connection, so that the device need not wait for its watchdog.
    pub async fn say_goodbye(&self) {
        let brief =
            self.world.borrow().conversations.values().map(|c| c.tolerance.round_trip()).max();
        let brief = brief.unwrap_or_default().min(Duration::from_secs(1));
        let must_close =
            |c: &Conversation| c.harness == Role::Master && c.is_live() && c.has_sent_data();
        self.world.borrow_mut().conversations.values_mut().for_each(|c| c.flow = Flow::Held);
        self.wait(brief, |world| world.conversations.values().all(|c| c.my_turn || !must_close(c)))
            .await;
        let now = self.now();
        for conversation in self.world.borrow_mut().conversations.values_mut() {
            if must_close(conversation) && conversation.my_turn {
                conversation.begin_closing(0);
                conversation.take_turn(now);
            } else {
                conversation.hang_up();
            }
        }
        self.wait(brief, |_| false).await;
    }
}
