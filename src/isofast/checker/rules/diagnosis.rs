//! Names what is wrong with a frame that a side sent or accepted.

use super::context::Context;
use super::inbound::{ExpectedFrame, InboundFrame, InboundLog};
use super::side_state::{SentFrame, SideState};
use crate::isofast::checker::finding::Violation;
use crate::isofast::checker::frames::{FrameError, FrameReader, ParsedFrame};
use crate::isofast::wire::{FrameType, Role};

/// A number this near to the due one is a counting error, and not corruption.
const NEAR: i64 = 1000;

pub fn invalid_frame(error: FrameError, context: &Context<'_>) -> Violation {
    context
        .violation(error.requirement(), format!("sent a frame with {error}"))
        .wanted("a valid frame", error)
}

/// The violation for a frame of a type that only the other side sends.
#[inline]
pub fn foreign_type(
    state: &SideState,
    sent: SentFrame<'_>,
    context: &Context<'_>,
) -> Option<Violation> {
    let SentFrame { kind, .. } = sent;
    if kind.sender() == state.side {
        return None;
    }
    let violation = match state.inbound.all().find(|entry| entry.bytes == sent.bytes) {
        Some(entry) => {
            context.violation("FAULT-8", format!("echoed {kind}")).related(entry.first.packet)
        }
        None if kind == FrameType::OpenFirst => context.violation("OPEN-1", "began an opening"),
        None => context.violation("FAULT-7", format!("sent {kind}")),
    };
    Some(violation.wanted(format!("a type that a {} sends", state.side), kind))
}

/// The violation for an ok bit or data in a type of frame that carries neither.
pub fn nonzero_unused_field(
    state: &SideState,
    sent: SentFrame<'_>,
    context: &Context<'_>,
) -> Option<Violation> {
    let SentFrame { kind, bytes, .. } = sent;
    if state.own.ok_bit(bytes) {
        return Some(context.violation("DATA-2", format!("set the ok bit in {kind}")).wanted(0, 1));
    }
    state.own.has_unused_data(kind, bytes).then(|| {
        let closes = matches!(kind, FrameType::Close | FrameType::CloseAck);
        (context
            .violation(if closes { "CTRL-3" } else { "OPEN-2" }, format!("sent data in {kind}")))
        .wanted("zeros", hex::encode(state.own.codec.data(bytes)))
    })
}

/// The IEC 61784-3 error that a wrong number amounts to, and a description of the frame.
fn number_error(
    reader: &FrameReader,
    kind: FrameType,
    number: u32,
    due: u32,
) -> (&'static str, String) {
    let numbered = format!("{kind} number {number} where {due} was due");
    match reader.distance(number, due) {
        distance if (-NEAR..0).contains(&distance) => ("FAULT-2", numbered),
        1 => ("FAULT-4", numbered),
        0..=NEAR => ("FAULT-3", numbered),
        _ if reader.crc_proves => ("FAULT-6", numbered),
        _ => ("FAULT-1", format!("{kind} with a CRC that is wrong for the due number {due}")),
    }
}

pub fn misnumbered(
    state: &SideState,
    sent: SentFrame<'_>,
    due: u32,
    context: &Context<'_>,
) -> Violation {
    let (error, frame) = number_error(&state.own, sent.kind, sent.number, due);
    (context.violation("SEQ-1", format!("sent {frame}")))
        .also((error == "FAULT-1").then_some(error))
        .wanted(due, sent.number)
        .related(state.first_sent.packet)
}

/// The violation for a new frame that was sent although `expected` never arrived.
pub fn unexplained(
    inbound: &InboundLog,
    expected: ExpectedFrame,
    sent: SentFrame<'_>,
    context: &Context<'_>,
) -> Violation {
    let kinds: Vec<&str> = expected.kinds.iter().map(|kind| kind.name()).collect();
    let number = expected.number.map(|number| format!(" number {number}")).unwrap_or_default();
    let due = format!("{}{number}", kinds.join(" or "));
    let answer = sent.kind;
    if let Some(entry) = inbound.last_new() {
        let (requirement, also, what) =
            what_is_wrong(&inbound.reader, entry, expected, context.side);
        return (context.violation(requirement, format!("accepted {what}, and sent {answer}")))
            .also(also)
            .wanted(format!("no new frame before a valid {due}"), answer)
            .related(entry.first.packet);
    }
    let opens = expected.kinds == ExpectedFrame::OPENING.kinds;
    let repeat = inbound.current().filter(|entry| entry.accepted && !opens);
    let requirement = if opens { "OPEN-1" } else { "SEQ-1" };
    let violation = (context
        .violation(requirement, format!("sent {answer} without having got {due}")))
    .wanted(format!("no new frame before a valid {due}"), answer);
    match repeat {
        Some(entry) => violation.also("FAULT-2").related(entry.last.packet),
        None => violation,
    }
}

/// Says why `entry` is not the expected frame: the requirement, a second one if any, and a
/// description.
fn what_is_wrong(
    reader: &FrameReader,
    entry: &InboundFrame,
    expected: ExpectedFrame,
    receiver: Role,
) -> (&'static str, Option<&'static str>, String) {
    if let Some(fault) = entry.message_fault {
        return ("TE-3", None, format!("a frame from a message with {fault}"));
    }
    let (kind, number) = match entry.parsed {
        ParsedFrame::Valid { kind, number } => (kind, number),
        ParsedFrame::Invalid(error) => {
            return (error.requirement(), None, format!("a frame with {error}"));
        }
        ParsedFrame::Idle => return ("FAULT-6", None, "IDLE".into()),
    };
    let misnumbered = expected.number.filter(|&due| !reader.is_numbered(&entry.bytes, number, due));
    match misnumbered.map(|due| number_error(reader, kind, number, due)) {
        Some(_) if kind.sender() == receiver => ("FAULT-8", None, format!("an echoed {kind}")),
        Some(("FAULT-1", frame)) => ("FAULT-1", Some("SEQ-1"), frame),
        Some((error, frame)) if expected.kinds.contains(&kind) => ("SEQ-1", Some(error), frame),
        _ => {
            let reflected = (kind.sender() == receiver).then_some("FAULT-8");
            ("FAULT-7", reflected, format!("{kind}, which its state does not allow"))
        }
    }
}
