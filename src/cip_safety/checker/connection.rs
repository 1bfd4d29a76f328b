//! The transport of one I/O connection: sequence numbers, gaps, its timeout and its end.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::report::{At, ConnectionSummary, Flow, Party};
use super::row::Row;
use super::safety::{Message, SafetyChecker};
use crate::cip_safety::wire::{
    Coordination, Correction, DataMessage, Flaws, ForwardOpen, IoPacket, OpenReply, Role,
    SafetyParameters, is_newer,
};
use crate::engine::decoder::FrameStatus;
use crate::engine::finding::{Findings, Violation};
use crate::engine::time::{Human, Time};

/// How late any timer may seem in a capture, where no bench gives a cycle time.
const LEAST_TOLERANCE: Duration = Duration::from_millis(20);
/// Packets that were under way at a Forward_Close have arrived by then.
const AFTER_CLOSE: Duration = Duration::from_secs(1);

pub struct Arrival<'a> {
    pub at: At,
    pub sender: Role,
    pub packet: IoPacket<'a>,
    pub dscp: u8,
    /// The end of the latest stretch in which the whole capture seems to have lost packets.
    pub last_hole: Time,
}

#[derive(Clone, Copy)]
pub enum Status {
    Valid,
    /// Its sequence number is not newer than the last.
    Old,
    WrongSize,
    Flawed(Flaws),
}

#[derive(Default)]
struct Direction {
    figures: Flow,
    /// The newest packet and its sequence number.
    newest: Option<(At, u32)>,
    /// It was already found to go on for too long.
    overran: bool,
}

pub struct Connection {
    pub open: Arc<ForwardOpen>,
    reply: OpenReply,
    originator: Ipv4Addr,
    pub target: Ipv4Addr,
    opened: At,
    pub closed: Option<At>,
    tolerance: Option<Duration>,
    /// By the sender's role.
    directions: [Direction; 2],
    safety: Option<SafetyChecker>,
}

impl Connection {
    pub fn new(
        opened: At,
        open: Arc<ForwardOpen>,
        reply: OpenReply,
        (originator, target): (Ipv4Addr, Ipv4Addr),
    ) -> Connection {
        let (closed, tolerance, directions, safety) = Default::default();
        Connection {
            open,
            reply,
            originator,
            target,
            opened,
            closed,
            tolerance,
            directions,
            safety,
        }
    }

    fn party(&self, side: Role) -> Party {
        let address = if side == Role::Target { self.target } else { self.originator };
        Party { side, address, connection: Some(self.open.triad.connection_serial) }
    }

    fn allowance(&self, interval: Duration, timeout: Duration) -> Duration {
        self.tolerance.unwrap_or(interval.max(LEAST_TOLERANCE) + timeout / 10)
    }

    pub fn start_safety(
        &mut self,
        request_frame: u64,
        tolerance: Option<Duration>,
        findings: &mut Findings<Party>,
    ) {
        self.tolerance = tolerance;
        match SafetyParameters::new(&self.open, &self.reply) {
            Ok(parameters) => {
                let parties =
                    [parameters.producer, parameters.producer.other()].map(|side| self.party(side));
                let allowance = self.allowance(parameters.epi, parameters.time_expectation());
                self.safety = Some(SafetyChecker::new(parameters, parties, allowance, self.opened));
            }
            Err((side, missing)) if self.open.safety().is_some() => {
                let (requirement, frame) = if side == Role::Target {
                    ("ENIP-2", self.opened.frame)
                } else {
                    ("CIPS-21", request_frame)
                };
                let violation = Violation::new(
                    requirement,
                    frame,
                    format!("opened a safety connection without {missing}"),
                );
                findings.report(self.party(side), violation.wanted(missing, "none"));
            }
            Err(_) => {}
        }
    }

    /// Whether packets are missing before this one, from a time in which the capture has nothing.
    pub fn shows_hole(
        &self,
        sender: Role,
        packet: &IoPacket<'_>,
        now: Time,
        last_packet: Time,
    ) -> bool {
        self.directions[sender as usize].newest.is_some_and(|(at, sequence)| {
            is_newer(packet.sequence, sequence.wrapping_add(1))
                && now.since(last_packet) * 2 > now.since(at.time)
        })
    }

    pub fn packet(&mut self, arrival: &Arrival<'_>, findings: &mut Findings<Party>) -> Status {
        let &Arrival { at, sender, packet, dscp, last_hole } = arrival;
        let direction = &mut self.directions[sender as usize];
        direction.figures.packets += 1;
        direction.figures.dscp = dscp;
        let (mut skipped, mut in_hole) = (0, false);
        if let Some((before, sequence)) = direction.newest {
            if !is_newer(packet.sequence, sequence) {
                return Status::Old;
            }
            skipped = packet.sequence.wrapping_sub(sequence) - 1;
            in_hole = skipped > 0 && last_hole > before.time;
            direction.figures.missing += u64::from(skipped);
            direction.figures.longest_gap =
                direction.figures.longest_gap.max(at.time.since(before.time));
        }
        direction.newest = Some((at, packet.sequence));
        if let Some(violation) = self.overrun(arrival) {
            self.directions[sender as usize].overran = true;
            findings.report(self.party(sender), violation);
        }
        let wanted = self.open.sent_by(sender);
        let fits =
            packet.data.len() == wanted.size || wanted.variable && packet.data.len() < wanted.size;
        let status = match &mut self.safety {
            Some(safety) => {
                let message =
                    Message { at, bytes: packet.data, sequence: packet.sequence, skipped, in_hole };
                safety.message(sender, &message, findings).map_or(Status::WrongSize, |flaws| {
                    if flaws.is_empty() { Status::Valid } else { Status::Flawed(flaws) }
                })
            }
            None if fits => Status::Valid,
            None => Status::WrongSize,
        };
        self.directions[sender as usize].figures.invalid +=
            u64::from(!matches!(status, Status::Valid));
        status
    }

    /// A sender must stop after a Forward_Close, and in class 1 after the transport timeout.
    fn overrun(&self, &Arrival { at, sender, last_hole, .. }: &Arrival<'_>) -> Option<Violation> {
        if self.directions[sender as usize].overran || self.open.sent_by(sender).is_multicast() {
            return None;
        }
        if let Some(closed) = self.closed {
            let late = at.time.since(closed.time);
            return (sender == Role::Target && late > AFTER_CLOSE).then(|| {
                let violation = Violation::new(
                    "CIPS-8",
                    at.frame,
                    "went on sending after it had accepted a Forward_Close",
                );
                violation
                    .wanted("no more packets", format_args!("one after {}", Human(late)))
                    .related(closed.frame)
                    .timing(late)
            });
        }
        let (heard, _) = self.directions[sender.other() as usize]
            .newest
            .filter(|_| self.open.path.safety.is_none())?;
        let (_, interval) = self.reply.sent_by(sender.other());
        let (_, timeout) = self.open.transport_timeout(interval);
        let silence = at.time.since(heard.time.max(last_hole));
        (silence > timeout + self.allowance(interval, timeout) && !interval.is_zero()).then(|| {
            let violation = Violation::new(
                "ENIP-4",
                at.frame,
                "went on producing after the connection had timed out",
            );
            let actual = format!("a packet after {} of silence", Human(silence));
            violation
                .wanted(format_args!("no packet after {}", Human(timeout)), actual)
                .related(heard.frame)
                .timing(silence - timeout)
        })
    }

    pub fn finish(&mut self, findings: &mut Findings<Party>) {
        self.safety.iter_mut().for_each(|safety| safety.finish(findings));
    }

    pub fn summary(&self) -> ConnectionSummary {
        let parameters = self.safety.as_ref().map(|safety| safety.parameters);
        let kind = match parameters {
            Some(it) if it.multicast => "multicast safety input".into(),
            Some(it) if it.producer == Role::Target => "safety input".into(),
            Some(_) => "safety output".into(),
            None => format!("class {}", self.open.transport_class()),
        };
        ConnectionSummary {
            connection: self.open.triad.connection_serial,
            originator: self.originator,
            target: self.target,
            kind,
            format: parameters.map(|it| it.segment.format),
            opened_in_frame: self.opened.frame,
            closed_in_frame: self.closed.map(|at| at.frame),
            from_originator: self.directions[Role::Originator as usize].figures,
            from_target: self.directions[Role::Target as usize].figures,
            greatest_age: self.safety.as_ref().and_then(|safety| safety.greatest_age),
        }
    }

    pub fn describe(&self, &Arrival { sender, packet, .. }: &Arrival<'_>, status: Status) -> Row {
        let parameters = self.safety.as_ref().map(|safety| safety.parameters);
        let row = match (parameters, Coordination::parse(packet.data)) {
            (Some(it), _) if it.producer == sender && packet.data.len() >= it.message_len => {
                describe_data(packet.data, &it)
            }
            (Some(it), Some(Coordination { ping, time })) if it.producer != sender => {
                Row::named("time coordination").with("ping", ping).with("time", time)
            }
            _ => Row::named("I/O").with("data", hex::encode(packet.data)),
        };
        let status = match status {
            Status::Valid if parameters.is_some_and(|it| it.producer != sender) => {
                FrameStatus::Other
            }
            Status::Valid => FrameStatus::Data,
            Status::Old => FrameStatus::Repeat,
            Status::WrongSize => FrameStatus::Bad(format!(
                "{} bytes, not {}",
                packet.data.len(),
                self.open.sent_by(sender).size
            )),
            Status::Flawed(flaws) => FrameStatus::Bad(flaws.to_string()),
        };
        Row { open: Some(self.open.clone()), sequence: Some(packet.sequence), status, ..row }
    }
}

fn describe_data(bytes: &[u8], parameters: &SafetyParameters) -> Row {
    let (message, rest) = bytes.split_at(parameters.message_len);
    let Some(DataMessage { data, run, ping, stamp }) = DataMessage::parse(message) else {
        return Row::default();
    };
    let row = Row::named(if run { "run" } else { "idle" })
        .with("ping", ping)
        .with("stamp", stamp)
        .with("data", hex::encode(data));
    match Correction::parse(rest).filter(|_| parameters.multicast) {
        Some(Correction { consumer, active, value }) => row.with(
            "time correction",
            format_args!(
                "{value} for consumer {consumer}, {}",
                if active { "active" } else { "idle" }
            ),
        ),
        None => row,
    }
}
