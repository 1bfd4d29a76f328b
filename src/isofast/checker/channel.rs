//! One IsoTE connection: judges its messages, and hands their frames to the ISOfast connections.

use std::ops::Range;
use std::sync::Arc;

use super::addressing::{Addressed, Claim};
use super::checker::Sides;
use super::clock::{Clock, Leeway, Stamp};
use super::conduct::{Case, Setting, Witness};
use super::connection::Connection;
use super::decoder::padded;
use super::finding::{Culprit, Findings, Violation};
use super::pacing::ResendVolume;
use super::stream::{Arrival, Hints, Message, Stream};
use super::summary::{BySide, ConnectionSummary, IsoteSummary, Traffic};
use crate::engine::capture::Seen;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::{HEADER_LEN, HeaderField, MessageCodec, MessageFault, Role};

/// What all the channels of a checker write to.
#[derive(Debug, Default)]
pub struct Ledger {
    pub findings: Findings,
    resend_volume: [ResendVolume; 2],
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
    witnesses: [Witness; 2],
    traffic: [Traffic; 2],
    /// Each side's first message that is right but for its id.
    misnamed: [Option<(u64, MessageFault)>; 2],
    modules: Vec<Module>,
}

impl Channel {
    pub fn new(bench: &Arc<Bench>, isote: &Isote, judged: Sides) -> Channel {
        let leeway = Leeway::new(bench, isote, judged.is_first_hand());
        let codecs = Role::ALL.map(|sender| isote.codec(&bench.profile, sender));
        let modules = (isote.modules.iter().enumerate())
            .filter_map(|(index, module)| {
                let setting = Setting::new(bench, isote.id, module.as_isofast()?, leeway, judged);
                let ranges = codecs.each_ref().map(|codec| codec.frame_range(index));
                Some(Module { ranges, connection: Connection::new(setting, judged) })
            })
            .collect();
        let bunching = 2 * leeway.period + leeway.cycle;
        Channel {
            id: isote.id,
            judged,
            clock: Clock::new(leeway, !judged.is_first_hand()),
            streams: codecs.each_ref().map(|it| Stream::new(isote, it.number_mask(), bunching)),
            codecs,
            witnesses: Default::default(),
            traffic: Default::default(),
            misnamed: [None; 2],
            modules,
        }
    }

    #[inline]
    pub fn feed(
        &mut self,
        seen: &Seen<'_>,
        found: Addressed,
        id: Option<u16>,
        ledger: &mut Ledger,
    ) {
        let (sender, side, payload) = (found.sender, found.sender as usize, seen.datagram.payload);
        let now = self.clock.stamp(sender, seen.frame, seen.time);
        let culprit = Culprit { side: sender, isote: self.id, connection: None };
        let judged = self.judged.includes(sender);
        let mut blame = |violation| {
            if judged {
                ledger.findings.report(culprit, violation);
            }
        };
        if found.claim != Claim::Own {
            return self.not_its_own(seen, found, now, &mut blame);
        }
        if seen.datagram.ip_options || seen.datagram.fragmented {
            let how = if seen.datagram.fragmented { "in IP fragments" } else { "with IP options" };
            let violation = Violation::new("TE-1", now.frame, format!("sent a message {how}"));
            blame(violation.wanted("one plain IP packet", how));
        }
        if self.streams[side].is_current(payload) {
            let arrival = self.streams[side].again(now, id, &mut blame);
            self.traffic[side].count(arrival);
            if arrival == Arrival::Resend
                && let Some(violation) = ledger.resend_volume[side].add(now, payload.len())
            {
                blame(violation);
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
            Err(fault) => return self.malformed(sender, payload, fault, now, &mut blame),
        };
        let before = self.streams[side].produced();
        let message = Message { bytes: payload, number, at: now, ip_identification: id };
        let hints = || hints(&self.modules, sender, payload);
        let arrival = match self.streams[side].next(message, hints, &mut blame) {
            // The harness's own record has no mirror port, so the device was sent this again.
            Arrival::Copy if !judged => Arrival::Stale,
            arrival => arrival,
        };
        self.traffic[side].count(arrival);
        self.traffic[side].cut += u64::from(seen.cut);
        let mut case = Case { now, witnesses: &mut self.witnesses, findings: &mut ledger.findings };
        deliver(&mut self.modules, sender, payload, arrival, before, &mut case);
    }

    fn malformed(
        &mut self,
        sender: Role,
        payload: &[u8],
        fault: MessageFault,
        now: Stamp,
        blame: &mut impl FnMut(Violation),
    ) {
        let traffic = &mut self.traffic[sender as usize];
        traffic.malformed += 1;
        traffic.first_fault.get_or_insert_with(|| format!("frame {} has {fault}", now.frame));
        let violation = Violation::new("TE-2", now.frame, format!("sent a message with {fault}"));
        blame(violation.wanted("the configured structure", fault));
        self.offer_aside(sender, payload, now, Some(fault));
    }

    #[cold]
    fn not_its_own(
        &mut self,
        seen: &Seen<'_>,
        found: Addressed,
        now: Stamp,
        blame: &mut impl FnMut(Violation),
    ) {
        let (side, payload) = (found.sender as usize, seen.datagram.payload);
        let codec = &self.codecs[side];
        let fault = codec.check(payload).err();
        // An id that the bench lacks may be another connection's, unless the numbers say otherwise.
        let misnamed = found.claim == Claim::OtherId && payload.len() == codec.message_len();
        if misnamed && self.misnamed[side].is_none() {
            self.misnamed[side] = fault.map(|fault| (now.frame, fault));
        }
        let in_line =
            misnamed && self.streams[side].expects(codec.get(payload, HeaderField::Number) as u32);
        match fault.filter(|_| in_line) {
            Some(fault) => self.malformed(found.sender, payload, fault, now, blame),
            None => {
                self.traffic[side].foreign += 1;
                self.offer_aside(found.sender, payload, now, fault);
            }
        }
    }

    fn offer_aside(
        &mut self,
        sender: Role,
        payload: &[u8],
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        for Module { ranges, connection } in &mut self.modules {
            if let Some(bytes) = payload.get(ranges[sender as usize].clone()) {
                connection.offer_aside(sender, bytes, now, fault);
            }
        }
    }

    /// Another connection's messages would go both ways, so these are meant to be this one's.
    fn judge_misnaming(&self, side: Role, findings: &mut Findings) {
        let [own, other] = [side, side.other()].map(|it| &self.traffic[it as usize]);
        if let Some((frame, fault)) = self.misnamed[side as usize]
            && own.messages == 0
            && other.messages > 0
            && other.foreign == 0
            && self.judged == Sides::Both
        {
            let violation =
                Violation::new("TE-2", frame, format!("sent all its messages with {fault}"));
            let culprit = Culprit { side, isote: self.id, connection: None };
            findings.report(culprit, violation.wanted("the configured structure", fault));
        }
    }

    pub fn finish(mut self, findings: &mut Findings) -> (IsoteSummary, Vec<ConnectionSummary>) {
        Role::ALL.into_iter().for_each(|side| self.judge_misnaming(side, findings));
        let mut case = Case { now: Stamp::default(), witnesses: &mut self.witnesses, findings };
        let connections = self.modules.into_iter().map(|it| it.connection.finish(&mut case));
        let connections = connections.collect();
        for (traffic, stream) in self.traffic.iter_mut().zip(&self.streams) {
            traffic.missing = stream.missing;
        }
        (IsoteSummary { id: self.id, traffic: BySide::from(self.traffic) }, connections)
    }
}

fn hints(modules: &[Module], sender: Role, payload: &[u8]) -> Hints {
    let mut all = Hints { fresh: true, carries_on: false };
    for Module { ranges, connection } in modules {
        if let Some(bytes) = payload.get(ranges[sender as usize].clone()) {
            let Hints { fresh, carries_on } = connection.hints(sender, bytes);
            all = Hints { fresh: all.fresh && fresh, carries_on: all.carries_on || carries_on };
        }
    }
    all
}

#[inline]
fn deliver(
    modules: &mut [Module],
    sender: Role,
    payload: &[u8],
    arrival: Arrival,
    before: Option<Stamp>,
    case: &mut Case<'_>,
) {
    let mut opened_without_config = false;
    for Module { ranges, connection } in modules.iter_mut() {
        let bytes = payload.get(ranges[sender as usize].clone());
        match (arrival, bytes) {
            (Arrival::Resend | Arrival::Copy, _) | (Arrival::Stale, None) => {}
            (Arrival::Stale, Some(bytes)) => {
                connection.offer_aside(sender, bytes, case.now, None);
                connection.missed(sender, before, case);
            }
            (_, bytes) => {
                if arrival == Arrival::AfterRestart {
                    connection.restarted(sender, before, case);
                } else if arrival == Arrival::AfterGap || bytes.is_none() {
                    connection.missed(sender, before, case);
                }
                let opens = bytes.is_some_and(|bytes| connection.frame(sender, bytes, case));
                opened_without_config |= opens && !connection.has_config();
            }
        }
    }
    if opened_without_config {
        modules.iter_mut().for_each(|module| module.connection.neighbour_opened(case.now));
    }
}
