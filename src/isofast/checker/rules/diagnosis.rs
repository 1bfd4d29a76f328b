//! Names what is wrong with a frame that a side sent or accepted.

use super::context::Context;
use super::inbound::{ExpectedFrame, InboundFrame, InboundLog, PIECE};
use super::side_state::{SentFrame, SideState};
use crate::isofast::checker::finding::{RestingOn, Violation};
use crate::isofast::checker::frames::{FrameError, FrameReader, ParsedFrame};
use crate::isofast::wire::{Assumption, Filler, FrameType, Purpose, Role};

/// A number this near to the due one is a counting error, and not corruption.
const NEAR: i64 = 1000;

/// The requirement that `error` breaks, and the assumption that makes it an error.
fn rule_for(error: FrameError) -> (&'static str, Option<Assumption>) {
    match error {
        FrameError::Crc => ("FAULT-1", None),
        FrameError::ConnectionId(_) => ("FAULT-8", None),
        FrameError::Type(_) => ("FAULT-7", Some(Assumption::TypesChecked)),
        FrameError::Reserved => ("FAULT-7", Some(Assumption::ConstantsChecked)),
    }
}

pub fn invalid_frame(error: FrameError, context: &Context<'_>) -> Violation {
    let (requirement, assumption) = rule_for(error);
    (context.violation(requirement, format!("sent a frame with {error}")))
        .wanted("a valid frame", error)
        .resting_on(assumption)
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
        None if kind.starts_opening() => context.violation("OPEN-1", "began an opening"),
        None => context
            .violation("FAULT-7", format!("sent {kind}"))
            .resting_on(Assumption::TypesChecked),
    };
    Some(violation.wanted(format!("a type that a {} sends", state.side), kind))
}

/// The violation for an ok bit, or for data, that a frame outside the data phase should not have.
pub fn unexpected_content(
    state: &SideState,
    sent: SentFrame<'_>,
    context: &Context<'_>,
) -> Option<Violation> {
    let (SentFrame { kind, bytes, .. }, codec) = (sent, &state.own.codec);
    if codec.ok(bytes) {
        let violation =
            Violation::new("DATA-2", context.now.packet, format!("set the ok bit in {kind}"));
        return Some(violation.wanted(0, 1).resting_on(Assumption::UnusedZero));
    }
    let (requirement, assumption) = match kind.purpose() {
        Purpose::Acknowledgement => ("OPEN-2", Assumption::AcknowledgementContent),
        _ => ("CTRL-3", Assumption::UnusedZero),
    };
    let (data, echo) = (codec.data(bytes), echo_due(state, sent));
    let (action, due) = match echo {
        _ if state.own.has_unused_data(kind, bytes) => ("data", "zeros".to_owned()),
        Some(echo) if !echo.starts_with(&data) => ("no echo of the last piece", hex::encode(echo)),
        _ => return None,
    };
    let violation =
        Violation::new(requirement, context.now.packet, format!("sent {action} in {kind}"));
    Some(violation.wanted(due, hex::encode(data)).resting_on(assumption))
}

/// The data of an acknowledgement that echoes a piece, if it is known which piece.
fn echo_due(state: &SideState, sent: SentFrame<'_>) -> Option<Vec<u8>> {
    let echoes =
        sent.kind.purpose() == Purpose::Acknowledgement && state.own.filler == Filler::Echo;
    let answered =
        sent.number.checked_sub(u32::from(state.side == Role::Master)).filter(|_| echoes)?;
    let piece = state.inbound.only_data(ExpectedFrame::numbered(PIECE, answered));
    let mut echo = piece.filter(|_| !state.inbound.has_gap())?.into_owned();
    echo.resize(state.own.codec.piece_len(), 0);
    Some(echo)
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
    let kinds: Vec<&str> = expected.kinds(inbound.reader.sender).map(FrameType::name).collect();
    let number = expected.number.map(|number| format!(" number {number}")).unwrap_or_default();
    let due = format!("{}{number}", kinds.join(" or "));
    let answer = sent.kind;
    if let Some(entry) = inbound.last_new() {
        let Wrong { requirement, also, assumption, what } =
            what_is_wrong(&inbound.reader, entry, expected);
        return (context.violation(requirement, format!("accepted {what}, and sent {answer}")))
            .also(also)
            .resting_on(assumption)
            .wanted(format!("no new frame before a valid {due}"), answer)
            .related(entry.first.packet);
    }
    let opens = expected.kinds(inbound.reader.sender).eq([FrameType::OPENING]);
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

/// Why a frame should not have been accepted.
struct Wrong {
    requirement: &'static str,
    also: Option<&'static str>,
    assumption: Option<Assumption>,
    what: String,
}

/// Says why `entry` is not the expected frame.
fn what_is_wrong(reader: &FrameReader, entry: &InboundFrame, expected: ExpectedFrame) -> Wrong {
    let wrong = |requirement, also, assumption, what| Wrong { requirement, also, assumption, what };
    if let Some(fault) = entry.message_fault {
        return wrong(
            "TE-3",
            None,
            fault.assumption(),
            format!("a frame from a message with {fault}"),
        );
    }
    let (kind, number) = match entry.parsed {
        ParsedFrame::Valid { kind, number } => (kind, number),
        ParsedFrame::Invalid(error) => {
            let (requirement, assumption) = rule_for(error);
            return wrong(requirement, None, assumption, format!("a frame with {error}"));
        }
        ParsedFrame::Idle => return wrong("FAULT-6", None, None, "IDLE".into()),
        ParsedFrame::Unknown => {
            return wrong("FAULT-6", None, None, "a frame that is not due".into());
        }
    };
    let is_reflected = kind.sender() != reader.sender;
    let is_expected = expected.kinds(reader.sender).any(|it| it == kind);
    let misnumbered = expected.number.filter(|&due| !reader.is_numbered(&entry.bytes, number, due));
    match misnumbered.map(|due| number_error(reader, kind, number, due)) {
        Some(_) if is_reflected => wrong("FAULT-8", None, None, format!("an echoed {kind}")),
        Some(("FAULT-1", frame)) => wrong("FAULT-1", Some("SEQ-1"), None, frame),
        Some((error, frame)) if is_expected => wrong("SEQ-1", Some(error), None, frame),
        _ => {
            let what = format!("{kind}, which its state does not allow");
            wrong(
                "FAULT-7",
                is_reflected.then_some("FAULT-8"),
                Some(Assumption::TypesChecked),
                what,
            )
        }
    }
}
