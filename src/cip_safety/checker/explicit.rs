//! Pairs the requests and replies of one TCP connection, and judges the openings among them.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;

use super::report::{At, Party};
use super::row::Row;
use crate::cip_safety::wire::bytes::spaced_hex;
use crate::cip_safety::wire::cip::{Reply, Request, class, service};
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::cip_safety::wire::{
    CpcrcCoverage, ForwardClose, ForwardOpen, OpenReply, Role, TICK, Triad,
};
use crate::engine::finding::{Findings, Violation};
use crate::engine::time::Human;

/// More requests than this without a reply mean that the capture lacks the replies.
const MOST_PENDING: usize = 32;

/// What a message on TCP means for the I/O connections.
pub enum Event {
    Opened { open: Arc<ForwardOpen>, reply: OpenReply, request_frame: u64 },
    Refused,
    Closed(Triad),
    IdentityReset { request_frame: u64 },
}

enum Asked {
    Open(Arc<ForwardOpen>, Option<Defect>),
    Close(Triad),
    IdentityReset,
    Other,
}

struct Pending {
    frame: u64,
    context: [u8; 8],
    service: u8,
    asked: Asked,
}

pub struct Session {
    pub originator: Ipv4Addr,
    pub target: Ipv4Addr,
    handle: Option<u32>,
    pending: VecDeque<Pending>,
}

impl Session {
    pub fn new(originator: Ipv4Addr, target: Ipv4Addr) -> Session {
        Session { originator, target, handle: None, pending: VecDeque::new() }
    }

    fn party(&self, side: Role, triad: Option<Triad>) -> Party {
        let address = if side == Role::Target { self.target } else { self.originator };
        Party { side, address, connection: triad.map(|triad| triad.connection_serial) }
    }

    /// After a hole in the capture, a reply may belong to a request that was never seen.
    pub fn forget_requests(&mut self) {
        self.pending.clear();
        self.handle = None;
    }

    pub fn request(&mut self, at: At, header: Header, body: &[u8], findings: &mut Findings<Party>) {
        let Some(request) = Items::parse(body).and_then(|items| Request::parse(items.message))
        else {
            return;
        };
        if header.command != enip::SEND_RR_DATA {
            return;
        }
        if self.handle.is_some_and(|handle| handle != header.session) {
            let violation =
                Violation::new("ENIP-1", at.frame, "sent a request outside its session");
            let wanted = violation.wanted("the handle that RegisterSession gave", "another handle");
            findings.report(self.party(Role::Originator, None), wanted);
        }
        let asked = match (request.address.class, request.service) {
            (class::CONNECTION_MANAGER, service::FORWARD_CLOSE) => {
                ForwardClose::triad_in(request.data).map(Asked::Close)
            }
            (class::IDENTITY, service::RESET) => Some(Asked::IdentityReset),
            _ => forward_open(&request).map(|open| {
                let large = request.service == service::LARGE_FORWARD_OPEN;
                let defect = Defect::of(&open, request.data).filter(|_| !large);
                if let Some(defect) = defect {
                    let violation =
                        defect.violation(at.frame, "sent").wanted(defect.right, defect.wrong);
                    findings.report(self.party(Role::Originator, Some(open.triad)), violation);
                }
                Asked::Open(Arc::new(open), defect)
            }),
        };
        if self.pending.len() == MOST_PENDING {
            self.pending.pop_front();
        }
        let (context, asked) = (header.context, asked.unwrap_or(Asked::Other));
        self.pending.push_back(Pending {
            frame: at.frame,
            context,
            service: request.service,
            asked,
        });
    }

    pub fn reply(
        &mut self,
        at: At,
        header: Header,
        body: &[u8],
        findings: &mut Findings<Party>,
    ) -> Option<Event> {
        if header.command == enip::REGISTER_SESSION && header.status == 0 {
            self.handle = Some(header.session);
            if header.session == 0 {
                let violation =
                    Violation::new("ENIP-1", at.frame, "registered a session without a handle");
                findings.report(
                    self.party(Role::Target, None),
                    violation.wanted("a handle other than 0", "0"),
                );
            }
        }
        if header.command != enip::SEND_RR_DATA {
            return None;
        }
        let Some(reply) = Items::parse(body).and_then(|items| Reply::parse(items.message)) else {
            self.pending.pop_front();
            return None;
        };
        let granted = OpenReply::parse(&reply.data).filter(|_| reply.status.is_success());
        let Pending { frame: request_frame, asked, .. } =
            self.take_request(&header, reply.service, granted)?;
        match asked {
            Asked::Open(..) if !reply.status.is_success() => Some(Event::Refused),
            Asked::Open(open, defect) => {
                let target = self.party(Role::Target, Some(open.triad));
                if let Some(defect) = defect {
                    let violation = defect.violation(at.frame, "accepted").related(request_frame);
                    findings.report(target, violation.wanted("a refusal", "success"));
                }
                if granted.is_none_or(|reply| reply.triad != open.triad) {
                    let actual = if granted.is_some() {
                        "other numbers"
                    } else {
                        "a reply that is too short"
                    };
                    let violation = Violation::new(
                        "ENIP-2",
                        at.frame,
                        "accepted a Forward_Open without naming its connection",
                    );
                    let expected = "the request's connection serial, vendor and originator serial";
                    findings
                        .report(target, violation.wanted(expected, actual).related(request_frame));
                }
                Some(Event::Opened { open, reply: granted?, request_frame })
            }
            _ if !reply.status.is_success() => None,
            Asked::Close(triad) => Some(Event::Closed(triad)),
            Asked::IdentityReset => Some(Event::IdentityReset { request_frame }),
            Asked::Other => None,
        }
    }

    /// Replies may overtake each other, so the connection and the context count before the order.
    fn take_request(
        &mut self,
        header: &Header,
        service: u8,
        granted: Option<OpenReply>,
    ) -> Option<Pending> {
        let names_it = |pending: &Pending| matches!((&pending.asked, granted), (Asked::Open(open, _), Some(reply)) if open.triad == reply.triad);
        let alike =
            self.pending.iter().enumerate().filter(|(_, pending)| pending.service == service);
        let (place, _) = alike
            .min_by_key(|(_, pending)| (!names_it(pending), pending.context != header.context))?;
        self.pending.remove(place)
    }
}

fn forward_open(request: &Request<'_>) -> Option<ForwardOpen> {
    let large = request.service == service::LARGE_FORWARD_OPEN;
    let opens = request.address.class == class::CONNECTION_MANAGER
        && (large || request.service == service::FORWARD_OPEN);
    opens.then(|| ForwardOpen::parse(request.data, large))?
}

/// What makes it wrong both to send a SafetyOpen and to accept it.
#[derive(Clone, Copy)]
struct Defect {
    requirement: &'static str,
    right: &'static str,
    wrong: &'static str,
    assumption: Option<&'static str>,
}

impl Defect {
    fn of(open: &ForwardOpen, data: &[u8]) -> Option<Defect> {
        let sent = open.safety()?.cpcrc;
        let readings = [CpcrcCoverage::WithoutConfiguration, CpcrcCoverage::WithConfiguration];
        if readings.iter().all(|&coverage| open.cpcrc(data, coverage) != Some(sent)) {
            let assumption = (!open.path.route.is_empty()).then_some("routed-cpcrc");
            return Some(Defect {
                requirement: "CIPS-16",
                right: "the CRC-S4 of the parameters",
                wrong: "a wrong CPCRC",
                assumption,
            });
        }
        let wrong = "another transport class";
        (open.transport_class() != 0).then_some(Defect {
            requirement: "CIPS-1",
            right: "class 0",
            wrong,
            assumption: None,
        })
    }

    fn violation(self, frame: u64, verb: &str) -> Violation {
        let violation = Violation::new(
            self.requirement,
            frame,
            format!("{verb} a SafetyOpen with {}", self.wrong),
        );
        self.assumption.into_iter().fold(violation, Violation::assuming)
    }
}

/// Decodes a message without any memory of the ones before.
pub fn describe(header: Header, body: &[u8]) -> Row {
    let message = Items::parse(body).map_or(&[][..], |items| items.message);
    let carries_cip = matches!(header.command, enip::SEND_RR_DATA | enip::SEND_UNIT_DATA);
    match (Request::parse(message), Reply::parse(message)) {
        (Some(request), _) if carries_cip => match forward_open(&request) {
            Some(open) => describe_opening(open),
            None if request.data.is_empty() => Row::named(request),
            None => Row::named(request).with("data", hex::encode(request.data)),
        },
        (_, Some(reply)) if carries_cip => describe_reply(&reply),
        _ => {
            let name = enip::command_name(header.command)
                .map_or(format!("command {:#06X}", header.command), Into::into);
            let row = Row::named(name).with("session", format_args!("{:#010X}", header.session));
            if header.status == 0 {
                row
            } else {
                row.with("status", format_args!("{:#06X}", header.status))
            }
        }
    }
}

fn describe_opening(open: ForwardOpen) -> Row {
    let direction = |sender| {
        let it = open.sent_by(sender);
        format!(
            "{} bytes every {}{}",
            it.size,
            Human(it.rpi),
            if it.is_multicast() { ", multicast" } else { "" }
        )
    };
    let row = match open.safety() {
        None => Row::named(format_args!("Forward_Open of class {}", open.transport_class())),
        Some(segment) => {
            let kind = if open.producer() == Role::Originator { "output" } else { "input" };
            let row = Row::named(format_args!(
                "SafetyOpen of type {}, {} {kind}",
                open.safety_type(),
                segment.format
            ));
            row.with("TUNID", segment.tunid)
                .with("OUNID", segment.ounid)
                .with("SCID", format_args!("{:#010X}/{}", segment.scid.crc, segment.scid.time))
                .with("time expectation", Human(TICK * segment.time_expectation.into()))
                .with("timeout multiplier", segment.timeout_multiplier)
                .with("ping multiplier", segment.ping_multiplier)
                .with("max faults", segment.max_faults)
                .with("CPCRC", format_args!("{:#010X}", segment.cpcrc))
        }
    };
    let row = row.with("O->T", direction(Role::Originator)).with("T->O", direction(Role::Target));
    Row {
        open: Some(Arc::new(open.clone())),
        ..row.with("path", spaced_hex(&open.path.application))
    }
}

fn describe_reply(reply: &Reply) -> Row {
    let row = Row::named(format_args!("reply to {:#04X}: {}", reply.service, reply.status));
    let opens = matches!(reply.service, service::FORWARD_OPEN | service::LARGE_FORWARD_OPEN);
    match OpenReply::parse(&reply.data).filter(|_| opens && reply.status.is_success()) {
        None if reply.data.is_empty() => row,
        None => row.with("data", hex::encode(&reply.data)),
        Some(granted) => {
            let row = row.with("O->T id", format_args!("{:#010X}", granted.o_t_id));
            let row = row.with("T->O id", format_args!("{:#010X}", granted.t_o_id));
            let Some(safety) = granted.safety else { return row };
            let row =
                row.with("target", safety.target).with("consumer number", safety.consumer_number);
            safety.initial.into_iter().fold(row, |row, at| {
                row.with("initial stamp", at.stamp).with("initial rollover", at.rollover)
            })
        }
    }
}
