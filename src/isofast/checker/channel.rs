//! One IsoTE connection: judges its messages, and hands their frames to the ISOfast connections.

use std::ops::Range;
use std::sync::Arc;

use super::addressing::{AddressMatch, Addressed};
use super::clock::{Clock, Stamp, Tolerances};
use super::connection::Connection;
use super::decoder::padded;
use super::finding::{Findings, RestingOn, Source, Violation};
use super::pacing::ResendVolume;
use super::rules::{ChannelContext, ConnectionConfig, NeighbourEvidence};
use super::sides::Sides;
use super::stream::{Arrival, Message, RestartHints, Stream};
use super::summary::{BySide, ConnectionSummary, IsoteSummary, Traffic};
use crate::engine::capture::Seen;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::{HEADER_LEN, HeaderField, MessageCodec, MessageFault, Role};

/// The state that all channels of a checker share.
#[derive(Debug)]
pub struct SharedState {
    pub findings: Findings,
    resend_volume: [ResendVolume; 2],
}

impl SharedState {
    pub fn new(bench: &Bench) -> SharedState {
        SharedState {
            findings: Findings::new(bench.profile.clone()),
            resend_volume: Default::default(),
        }
    }
}

/// An ISOfast connection, and where its frame lies in each side's messages.
struct Module {
    ranges: [Range<usize>; 2],
    connection: Connection,
}

pub struct Channel {
    id: u16,
    judged: Sides,
    pub codecs: [MessageCodec; 2],
    clock: Clock,
    streams: [Stream; 2],
    neighbours: [NeighbourEvidence; 2],
    traffic: [Traffic; 2],
    /// Each side's first message whose only error is its IsoTE id, with its packet number.
    wrong_id: [Option<(u64, MessageFault)>; 2],
    modules: Vec<Module>,
}

impl Channel {
    pub fn new(bench: &Arc<Bench>, isote: &Isote, judged: Sides) -> Channel {
        let tolerances = Tolerances::new(bench, isote, judged.is_own_recording());
        let codecs = Role::ALL.map(|sender| isote.codec(&bench.profile, sender));
        let modules = (isote.modules.iter().enumerate())
            .filter_map(|(index, module)| {
                let config = ConnectionConfig::new(
                    bench,
                    isote.id,
                    module.as_isofast()?,
                    tolerances,
                    judged,
                );
                let ranges = codecs.each_ref().map(|codec| codec.frame_range(index));
                Some(Module { ranges, connection: Connection::new(config, judged) })
            })
            .collect();
        let stream = |side: Role| {
            let burst_allowance = 2 * tolerances.side_periods[side as usize] + tolerances.cycle;
            Stream::new(isote.rates(side), codecs[side as usize].number_mask(), burst_allowance)
        };
        Channel {
            id: isote.id,
            judged,
            clock: Clock::new(tolerances, !judged.is_own_recording()),
            streams: Role::ALL.map(stream),
            codecs,
            neighbours: Default::default(),
            traffic: Default::default(),
            wrong_id: [None; 2],
            modules,
        }
    }

    /// Classifies a packet as foreign, a resend, malformed or a new message, and passes the frames
    /// of a new message on.
    #[inline]
    pub fn feed(
        &mut self,
        seen: &Seen<'_>,
        found: Addressed,
        id: Option<u16>,
        shared: &mut SharedState,
    ) {
        let (sender, side, payload) = (found.sender, found.sender as usize, seen.datagram.payload);
        let now = self.clock.stamp(sender, seen.frame, seen.time);
        let source = Source { side: sender, isote: self.id, connection: None };
        let judged = self.judged.includes(sender);
        let mut report = |violation| {
            if judged {
                shared.findings.report(source, violation);
            }
        };
        if found.matched != AddressMatch::Own {
            return self.foreign_message(seen, found, now, &mut report);
        }
        if seen.datagram.ip_options || seen.datagram.fragmented {
            let how = if seen.datagram.fragmented { "in IP fragments" } else { "with IP options" };
            let violation = Violation::new("TE-1", now.packet, format!("sent a message {how}"));
            report(violation.wanted("one plain IP packet", how));
        }
        if self.streams[side].is_current(payload, &self.codecs[side]) {
            let arrival = self.streams[side].repeated(now, id, &mut report);
            self.traffic[side].count(arrival);
            if arrival == Arrival::Resend
                && let Some(violation) = shared.resend_volume[side].add(now, payload.len())
            {
                report(violation);
            }
            return;
        }

        let codec = &self.codecs[side];
        let checked = match seen.cut {
            true if payload.len() < HEADER_LEN => return self.traffic[side].cut += 1,
            true => codec.check(&padded(codec, payload)),
            false => codec.check(payload),
        };
        let number = match checked {
            Ok(number) => number,
            Err(fault) => return self.malformed(sender, payload, fault, now, &mut report),
        };
        let before = self.streams[side].produced();
        let message = Message { bytes: payload, number, at: now, ip_identification: id };
        let hints = || hints(&self.modules, sender, payload);
        let arrival = match self.streams[side].next(message, hints, &mut report) {
            // The harness's own recording has no mirror port, so the harness really sent this
            // message to the device again.
            Arrival::Copy if !judged => Arrival::Stale,
            arrival => arrival,
        };
        self.traffic[side].count(arrival);
        self.traffic[side].cut += u64::from(seen.cut);
        let mut channel = ChannelContext {
            now,
            neighbours: &mut self.neighbours,
            findings: &mut shared.findings,
        };
        deliver(&mut self.modules, sender, payload, arrival, before, &mut channel);
    }

    pub fn count_copy(&mut self, sender: Role) {
        self.traffic[sender as usize].count(Arrival::Copy);
    }

    fn malformed(
        &mut self,
        sender: Role,
        payload: &[u8],
        fault: MessageFault,
        now: Stamp,
        report: &mut impl FnMut(Violation),
    ) {
        let traffic = &mut self.traffic[sender as usize];
        traffic.malformed += 1;
        traffic.first_fault.get_or_insert_with(|| format!("frame {} has {fault}", now.packet));
        let violation = Violation::new("TE-2", now.packet, format!("sent a message with {fault}"));
        report(violation.wanted("the configured structure", fault).resting_on(fault.assumption()));
        self.unusable_frame(sender, payload, now, Some(fault));
    }

    /// Handles a message from another machine, or with an IsoTE id that the bench lacks.
    #[cold]
    fn foreign_message(
        &mut self,
        seen: &Seen<'_>,
        found: Addressed,
        now: Stamp,
        report: &mut impl FnMut(Violation),
    ) {
        let (side, payload) = (found.sender as usize, seen.datagram.payload);
        let codec = &self.codecs[side];
        let fault = codec.check(payload).err();
        // An unknown id may belong to another connection. The message counts as this one's only if
        // its number continues this connection's numbers.
        let wrong_id =
            found.matched == AddressMatch::OtherId && payload.len() == codec.message_len();
        if wrong_id && self.wrong_id[side].is_none() {
            self.wrong_id[side] = fault.map(|fault| (now.packet, fault));
        }
        let in_line =
            wrong_id && self.streams[side].expects(codec.get(payload, HeaderField::Number) as u32);
        match fault.filter(|_| in_line) {
            Some(fault) => self.malformed(found.sender, payload, fault, now, report),
            None => {
                self.traffic[side].foreign += 1;
                self.unusable_frame(found.sender, payload, now, fault);
            }
        }
    }

    fn unusable_frame(
        &mut self,
        sender: Role,
        payload: &[u8],
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        for Module { ranges, connection } in &mut self.modules {
            if let Some(bytes) = payload.get(ranges[sender as usize].clone()) {
                connection.unusable_frame(sender, bytes, now, fault);
            }
        }
    }

    /// Reports a side that sent all its messages with a wrong id. Another connection's messages
    /// would go both ways, so messages in one direction only were meant for this connection.
    fn check_wrong_id(&self, side: Role, findings: &mut Findings) {
        let [own, other] = [side, side.other()].map(|it| &self.traffic[it as usize]);
        if let Some((packet, fault)) = self.wrong_id[side as usize]
            && own.messages == 0
            && other.messages > 0
            && other.foreign == 0
            && self.judged == Sides::Both
        {
            let violation =
                Violation::new("TE-2", packet, format!("sent all its messages with {fault}"));
            let source = Source { side, isote: self.id, connection: None };
            findings.report(
                source,
                violation.wanted("the configured structure", fault).resting_on(fault.assumption()),
            );
        }
    }

    pub fn finish(mut self, findings: &mut Findings) -> (IsoteSummary, Vec<ConnectionSummary>) {
        Role::ALL.into_iter().for_each(|side| self.check_wrong_id(side, findings));
        let mut channel =
            ChannelContext { now: Stamp::default(), neighbours: &mut self.neighbours, findings };
        let connections = self.modules.into_iter().map(|it| it.connection.finish(&mut channel));
        let connections = connections.collect();
        for (traffic, stream) in self.traffic.iter_mut().zip(&self.streams) {
            traffic.missing = stream.missing;
        }
        (IsoteSummary { id: self.id, traffic: BySide::from(self.traffic) }, connections)
    }
}

/// Combines the restart hints of all frames in a message.
fn hints(modules: &[Module], sender: Role, payload: &[u8]) -> RestartHints {
    let mut all = RestartHints { like_startup: true, continues_data: false };
    for Module { ranges, connection } in modules {
        if let Some(bytes) = payload.get(ranges[sender as usize].clone()) {
            let RestartHints { like_startup, continues_data } = connection.hints(sender, bytes);
            all = RestartHints {
                like_startup: all.like_startup && like_startup,
                continues_data: all.continues_data || continues_data,
            };
        }
    }
    all
}

/// Passes each frame of a message to its connection, after any gap or restart that the message
/// number shows.
#[inline]
fn deliver(
    modules: &mut [Module],
    sender: Role,
    payload: &[u8],
    arrival: Arrival,
    before: Option<Stamp>,
    channel: &mut ChannelContext<'_>,
) {
    let mut opened_without_config = false;
    for Module { ranges, connection } in modules.iter_mut() {
        let bytes = payload.get(ranges[sender as usize].clone());
        match (arrival, bytes) {
            (Arrival::Resend | Arrival::Copy, _) | (Arrival::Stale, None) => {}
            (Arrival::Stale, Some(bytes)) => {
                connection.unusable_frame(sender, bytes, channel.now, None);
                connection.missed(sender, before, channel);
            }
            (_, bytes) => {
                if arrival == Arrival::AfterRestart {
                    connection.restarted(sender, before, channel);
                } else if arrival == Arrival::AfterGap || bytes.is_none() {
                    connection.missed(sender, before, channel);
                }
                let opens = bytes.is_some_and(|bytes| connection.frame(sender, bytes, channel));
                opened_without_config |= opens && !connection.has_config();
            }
        }
    }
    if opened_without_config {
        modules.iter_mut().for_each(|module| module.connection.neighbour_opened(channel.now));
    }
}
