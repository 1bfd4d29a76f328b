//! Everything that the harness knows of its connections, without I/O.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Arrival, Channel};
use super::connection::Connection;
use super::evidence::CheckedEvidence;
use super::late_answer::LateAnswer;
use super::observation::Observation;
use super::steadiness::{Heard, Rejections, note_stale_message};
use crate::engine::net::{Datagram, IpShape};
use crate::engine::outcome::{Mark, TestInfo};
use crate::engine::runner::Health;
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::replay::LivePlayer;
use crate::isofast::suite::step::LoadKind;
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::{Assumption, ModuleKind, Role};
use crate::link::{Packet, Route};

const RESEND_BYTES_PER_MS: usize = 8000;

#[derive(Clone, Debug)]
pub enum Purpose {
    New,
    Resend,
    /// An extra message or a foreign datagram of a `load`.
    Load,
    /// An extra, wrong message from a step on this connection.
    Malformed(u16),
    /// From a replay, with what its operators did to it.
    Replayed(Option<String>),
}

/// A message that is ready to leave.
pub struct Staged {
    pub channel: usize,
    pub purpose: Purpose,
    pub route: Route,
    pub shape: IpShape,
    pub bytes: Range<usize>,
}

#[derive(Default)]
pub struct Outbox {
    pub messages: Vec<Staged>,
    pub bytes: Vec<u8>,
    /// One entry for each ARP request to send.
    pub arp_requests: Vec<Route>,
}

impl Outbox {
    fn add(
        &mut self,
        channel: usize,
        route: Route,
        purpose: Purpose,
        shape: IpShape,
        payload: &[u8],
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(payload);
        self.messages.push(Staged {
            channel,
            purpose,
            route,
            shape,
            bytes: start..self.bytes.len(),
        });
    }

    /// Adds what is due of a channel's load. `regular` messages have just been added for it.
    fn add_load(&mut self, at: usize, channel: &mut Channel, regular: usize, now: Time) {
        let Some(mut load) = channel.load.take_if(|_| !channel.muted) else { return };
        load.count_regular_messages(regular as u32);
        let route = channel.route();
        for _ in 0..load.take_due(now) {
            match load.kind {
                LoadKind::Messages => {
                    channel.renumber_message();
                    channel.new_messages_sent += 1;
                    self.add(at, route, Purpose::Load, IpShape::Plain, &channel.message);
                }
                LoadKind::Foreign => {
                    let bytes = load.foreign_datagram(&channel.sending);
                    self.add(at, route, Purpose::Load, IpShape::Plain, &bytes);
                }
                LoadKind::Arp => self.arp_requests.push(route),
            }
        }
        channel.load = Some(load);
    }
}

/// Datagrams from the device that fit no configured message, and the last of them.
#[derive(Default)]
pub struct MalformedStats {
    pub count: u64,
    pub time: Time,
    pub cause: String,
    /// The assumption that makes it malformed, if the manual alone does not.
    pub assumption: Option<Assumption>,
}

pub struct RunState {
    pub now: Time,
    /// An attempt has gone wrong, and may have left a connection out of step with the device.
    pub had_trouble: bool,
    /// The bench file, and the configuration in force, which a reload may have changed.
    pub baseline: Arc<Bench>,
    pub bench: Arc<Bench>,
    /// Sorted by IsoTE id.
    pub channels: Vec<Channel>,
    pub connections: BTreeMap<u16, Connection>,
    pub evidence: CheckedEvidence,
    pub health: Health,
    /// The IsoTE connection that a step watches.
    pub observation: Option<(u16, Observation)>,
    pub malformed: MalformedStats,
    /// The tests of the running attempt.
    pub running: Vec<TestInfo>,
    /// The connections whose last frame a step has given up on.
    pub late_answers: BTreeMap<u16, LateAnswer>,
    pub rejections: Rejections,
    pub random: fastrand::Rng,
    /// While there is one, it sends in place of the channels and connections.
    pub player: Option<LivePlayer>,
    /// The configuration that a reload is bringing in.
    pending: Option<(Arc<Bench>, Vec<Channel>)>,
    /// The channels from before the last reload, and the last message that only they explain.
    former: Vec<Channel>,
    pub last_outdated: Option<Stamp>,
    /// No channel is due before this.
    due: Time,
    resend_budget: (Time, usize),
}

impl RunState {
    pub fn new(bench: Arc<Bench>, now: Time, seed: u64) -> RunState {
        let mut state = RunState {
            now,
            baseline: bench.clone(),
            bench: bench.clone(),
            channels: Vec::new(),
            connections: BTreeMap::new(),
            evidence: CheckedEvidence::new(&bench),
            health: Health::new(bench.device.cycle_time / 8),
            observation: None,
            malformed: MalformedStats::default(),
            running: Vec::new(),
            late_answers: BTreeMap::new(),
            rejections: Rejections::default(),
            random: fastrand::Rng::with_seed(seed),
            player: None,
            had_trouble: false,
            pending: None,
            former: Vec::new(),
            last_outdated: None,
            due: now,
            resend_budget: (now, 0),
        };
        state.configure(bench);
        // A device that ran before ignores a first message with the number that it saw last.
        state.channels.iter_mut().for_each(|channel| channel.number = state.random.u32(..));
        state
    }

    /// The configuration that the device runs. A slave's does not follow the harness's reloads.
    pub fn device_bench(&self) -> Arc<Bench> {
        if self.bench.device.role == Role::Master { &self.bench } else { &self.baseline }.clone()
    }

    /// Switches to another configuration. Connections that it keeps go on where they are.
    pub fn configure(&mut self, bench: Arc<Bench>) {
        if !Arc::ptr_eq(&bench, &self.bench) {
            self.evidence.capture.note_bench(bench.clone());
            self.former = self.channels_for(&self.bench);
        }
        self.pending = None;
        self.bench = bench;
        let (bench, device_bench) = (self.bench.clone(), self.device_bench());
        let mut channels = self.channels_for(&bench);
        let mut old = std::mem::take(&mut self.connections);
        for channel in &mut channels {
            if let Ok(at) = self.find_channel(channel.isote.id) {
                channel.carry_over(&self.channels[at]);
            }
            if let Some(own) = device_bench.isote.iter().find(|isote| isote.id == channel.isote.id)
            {
                channel.device_rates = own.rates(bench.device.role);
                channel.tolerance.device_period = Tolerance::of(&bench, own).device_period;
            }
            for spec in channel.isote.modules.iter().filter_map(|module| module.as_isofast()) {
                let shape = |c: &Isofast| (c.format, c.input_bytes, c.output_bytes);
                let mut connection = old
                    .remove(&spec.id)
                    .filter(|old| shape(&old.spec) == shape(spec))
                    .unwrap_or_else(|| {
                        let harness = bench.device.role.other();
                        Connection::new(
                            spec,
                            &bench.profile,
                            harness,
                            channel.tolerance,
                            self.random.u64(..),
                        )
                    });
                connection.reconfigure(spec, channel.tolerance);
                self.connections.insert(spec.id, connection);
            }
        }
        self.channels = channels;
        self.due = self.now;
    }

    /// Switches to this configuration at the first message that only it explains.
    pub fn expect_configuration(&mut self, bench: Option<Arc<Bench>>) {
        self.pending = bench.map(|bench| (bench.clone(), self.channels_for(&bench)));
    }

    fn channels_for(&self, bench: &Bench) -> Vec<Channel> {
        let mut channels: Vec<_> =
            bench.isote.iter().map(|isote| Channel::new(bench, isote, self.now)).collect();
        channels.sort_by_key(|channel| channel.isote.id);
        channels
    }

    fn find_channel(&self, isote: u16) -> Result<usize, usize> {
        self.channels.binary_search_by_key(&isote, |channel| channel.isote.id)
    }

    /// The channel that carries a module. The caller may change when it is due.
    pub fn channel_of(&mut self, kind: ModuleKind, id: u16) -> Option<&mut Channel> {
        self.due = self.now;
        self.channels.iter_mut().find(|channel| channel.slot(kind, id).is_some())
    }

    /// A hook is about to change the device, which excuses whatever the device then does.
    pub fn note_hook(&mut self) {
        self.evidence.stop_checker();
        self.channels.iter_mut().for_each(|channel| channel.steadiness.owes_message = false);
    }

    /// Whether a reset that takes this long brings an opening well before the reopen wait does.
    pub fn reset_beats_waiting(&self, id: u16, reset_time: Duration) -> bool {
        self.bench.device.role == Role::Master
            && reset_time < self.connections[&id].spec.reopen_wait() / 2
    }

    /// Lets every connection run by itself.
    pub fn release_all(&mut self) {
        self.connections.values_mut().for_each(Connection::release);
    }

    pub fn next_due(&self) -> Time {
        self.player.as_ref().map_or(self.due, LivePlayer::next_deadline)
    }

    pub fn last_heard(&self) -> Option<Stamp> {
        self.channels.iter().filter_map(|channel| channel.last_heard).max_by_key(|stamp| stamp.time)
    }

    /// The device's latest new message that carries this connection.
    pub fn last_new_message(&self, id: u16) -> Option<Stamp> {
        self.channels.iter().find(|it| it.slot(ModuleKind::Isofast, id).is_some())?.steadiness.last
    }

    /// Puts every message that is due into the outbox.
    pub fn stage(&mut self, outbox: &mut Outbox) {
        let now = self.now;
        if let Some(player) = &mut self.player {
            while let Some(message) = player.poll_transmit(now) {
                outbox.add(
                    0,
                    message.route,
                    Purpose::Replayed(message.injected),
                    IpShape::Plain,
                    &message.payload,
                );
            }
            return;
        }
        if now < self.due {
            return;
        }
        if now.since(self.resend_budget.0) >= Duration::from_millis(1) {
            self.resend_budget = (now, 0);
        }
        self.due = Time::NEVER;
        let latest = Stamp { time: now, packet: self.evidence.capture.last_packet() };
        for (at, channel) in self.channels.iter_mut().enumerate() {
            let (route, staged_before) = (channel.route(), outbox.messages.len());
            let is_new = channel.new_is_due(now);
            if is_new {
                for slot in channel.slots.iter().filter(|slot| slot.kind == ModuleKind::Isofast) {
                    if let Some(connection) = self.connections.get_mut(&slot.id) {
                        channel.message[slot.sent.clone()]
                            .copy_from_slice(connection.produce(latest));
                    }
                }
                channel.finish_new_message(now);
                outbox.add(at, route, Purpose::New, IpShape::Plain, &channel.message);
            }
            if channel.take_resend(now)
                && self.resend_budget.1 + channel.message.len() <= RESEND_BYTES_PER_MS
            {
                self.resend_budget.1 += channel.message.len();
                outbox.add(at, route, Purpose::Resend, IpShape::Plain, &channel.message);
            }
            for _ in 0..std::mem::take(&mut channel.copies_owed) {
                outbox.add(at, route, Purpose::Resend, IpShape::Plain, &channel.message);
            }
            // It follows a regular message, so a device that reads only the latest one sees it.
            if let Some(wrong) = channel.malformed.take_if(|wrong| is_new || wrong.repeats_number) {
                let number =
                    if wrong.repeats_number { channel.number } else { channel.next_number() };
                let bytes = wrong.build(&channel.message, &channel.sending, number);
                outbox.add(at, route, Purpose::Malformed(wrong.connection), wrong.shape, &bytes);
                channel.malformed = Some(wrong).filter(|wrong| !wrong.once);
            }
            outbox.add_load(at, channel, outbox.messages.len() - staged_before, now);
            self.due = self.due.min(channel.next_due());
        }
    }

    pub fn sent(&mut self, staged: &Staged, packet: &Packet<'_>) {
        let stamp = self.evidence.record(packet, true);
        let channel = &mut self.channels[staged.channel];
        channel.steadiness.sent(stamp.time);
        match &staged.purpose {
            Purpose::Resend | Purpose::Load | Purpose::Replayed(None) => {}
            Purpose::Replayed(Some(what)) => {
                self.evidence.capture.mark(stamp.packet, Mark::Injected(what.clone()))
            }
            Purpose::New => {
                channel.new_messages_sent += 1;
                for slot in channel.slots.iter().filter(|slot| slot.kind == ModuleKind::Isofast) {
                    if let Some(what) =
                        self.connections.get_mut(&slot.id).and_then(|c| c.transmitted(stamp))
                    {
                        self.evidence.capture.mark(stamp.packet, Mark::Injected(what.to_owned()));
                        channel.steadiness.provoke(Some(slot.id), stamp.time);
                    }
                }
            }
            Purpose::Malformed(id) => {
                channel.steadiness.provoke(None, stamp.time);
                if let Some(injected) =
                    self.connections.get_mut(id).and_then(|c| c.injected.as_mut())
                {
                    injected.note_sent(stamp);
                    self.evidence.capture.mark(stamp.packet, Mark::Injected(injected.what.clone()));
                }
            }
        }
    }

    pub fn hear(&mut self, packet: &Packet<'_>) {
        let fits = |channels: &[Channel], datagram: &Datagram<'_>| {
            channels.iter().any(|channel| {
                (channel.isote.device, channel.isote.harness)
                    == (datagram.source, datagram.destination)
                    && channel.receiving.check(datagram.payload).is_ok()
            })
        };
        let only_pending_fits = |(_, channels): &mut (Arc<Bench>, Vec<Channel>)| {
            packet.datagram.is_some_and(|datagram| {
                fits(channels, &datagram) && !fits(&self.channels, &datagram)
            })
        };
        if let Some((bench, _)) = self.pending.take_if(only_pending_fits) {
            self.configure(bench);
        }
        let stamp = self.evidence.record(packet, false);
        let Some(datagram) = packet.datagram else { return };
        self.player.iter_mut().for_each(|player| player.handle_datagram(datagram));
        match self.sort(&datagram) {
            Ok((at, number)) => self.hear_message(at, number, &datagram, stamp),
            Err((cause, assumption)) => {
                self.malformed = MalformedStats {
                    count: self.malformed.count + 1,
                    time: stamp.time,
                    cause,
                    assumption,
                };
                let is_outdated = fits(&self.former, &datagram);
                if is_outdated {
                    self.last_outdated = Some(stamp);
                }
                // The device may have IsoTE connections that the bench leaves out.
                let id = self.bench.profile.peek_isote_id(datagram.payload);
                if is_outdated || id.is_none_or(|id| self.find_channel(id).is_ok()) {
                    self.observation.iter_mut().for_each(|(_, seen)| seen.malformed += 1);
                }
            }
        }
    }

    /// The channel and the number of a well-formed message.
    fn sort(&self, datagram: &Datagram<'_>) -> Result<(usize, u32), (String, Option<Assumption>)> {
        let id = self
            .bench
            .profile
            .peek_isote_id(datagram.payload)
            .ok_or(("it is shorter than a header".into(), None))?;
        let at = self
            .find_channel(id)
            .map_err(|_| (format!("the bench has no IsoTE connection {id}"), None))?;
        let channel = &self.channels[at];
        if datagram.destination != channel.isote.harness {
            return Err((format!("it went to {}", datagram.destination), None));
        }
        Ok((
            at,
            channel
                .receiving
                .check(datagram.payload)
                .map_err(|fault| (fault.to_string(), fault.assumption()))?,
        ))
    }

    fn hear_message(&mut self, at: usize, number: u32, datagram: &Datagram<'_>, stamp: Stamp) {
        let is_only_channel = self.channels.len() == 1;
        let channel = &mut self.channels[at];
        let arrival = channel.arrive(datagram.payload, number, stamp);
        if matches!(arrival, Arrival::Overtaken) {
            // The checker knows less of what came before, and could take it for a new start.
            self.evidence.withhold(stamp);
            self.health.last_reordered = Some(stamp.time);
            note_stale_message(stamp, &mut self.health);
            let watching = self.observation.iter_mut().filter(|it| it.0 == channel.isote.id);
            return watching.for_each(|(_, seen)| seen.stale += 1);
        }
        if let Some((watched, seen)) = &mut self.observation {
            let is_resend = !matches!(arrival, Arrival::New { .. });
            if is_resend {
                seen.resent_bytes(stamp.time, datagram.payload.len());
            }
            if *watched == channel.isote.id {
                seen.message(stamp.time, is_resend, channel.device_rates);
                seen.ip_extras += u64::from(datagram.ip_options || datagram.fragmented);
            }
        }
        let Arrival::New { after_silence, disturbance, step } = arrival else { return };
        disturbance.into_iter().for_each(|disturbance| self.health.note(disturbance));
        if self.player.is_some() {
            channel.steadiness.provoke(None, stamp.time);
            channel.steadiness.last = Some(stamp);
            return;
        }
        let (mut has_news, mut has_new_frame, mut begins_opening) = (false, false, false);
        for slot in channel.slots.iter().filter(|slot| slot.kind == ModuleKind::Isofast) {
            if let Some(connection) = self.connections.get_mut(&slot.id) {
                let (frame, answers) =
                    (&datagram.payload[slot.heard.clone()], connection.counts.answers);
                has_new_frame |= !connection.in_data() && frame != connection.showing;
                connection.hear(frame, stamp, after_silence);
                if let Some(late) = self.late_answers.get_mut(&slot.id) {
                    late.hear(frame, stamp, connection.counts.answers > answers);
                }
                has_news |= connection.has_news(stamp.time);
                begins_opening |= connection.counts.answers > answers
                    && connection.is_opening()
                    && connection.handshake.step == 1;
            }
        }
        let heard = Heard {
            stamp,
            step,
            has_new_frame,
            tolerance: channel.tolerance,
            connections: &self.connections,
            rejections: self.rejections,
            is_undisturbed: self.evidence.is_checking(),
            is_only_channel,
        };
        channel.steadiness.hear(&heard, &mut self.health);
        if begins_opening {
            channel.follow_device(stamp.time);
        }
        if has_news {
            channel.prompt(stamp.time);
        }
        self.due = self.due.min(channel.next_due());
    }
}
