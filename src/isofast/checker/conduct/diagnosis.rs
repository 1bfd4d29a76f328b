//! Names what is wrong with a frame that a side sent or accepted.

use super::offers::{Need, Offer, Offers};
use super::party::{Party, Sent};
use super::scene::Scene;
use crate::isofast::checker::finding::Violation;
use crate::isofast::checker::frames::{Flaw, FrameReader, Reading};
use crate::isofast::wire::{FrameType, Role};

/// A number this near to the due one is a slip of the count, and no accident.
const NEAR: i64 = 1000;

pub fn flawed(flaw: Flaw, scene: &Scene<'_>) -> Violation {
    scene
        .violation(flaw.requirement(), format!("sent a frame with {flaw}"))
        .wanted("a valid frame", flaw)
}

/// A type that only the other side sends.
#[inline]
pub fn foreign_type(party: &Party, sent: Sent<'_>, scene: &Scene<'_>) -> Option<Violation> {
    let Sent { kind, .. } = sent;
    if kind.sender() == party.side {
        return None;
    }
    let violation = match party.offers.all().find(|offer| offer.bytes == sent.bytes) {
        Some(offer) => {
            scene.violation("FAULT-8", format!("echoed {kind}")).related(offer.first.frame)
        }
        None if kind == FrameType::OpenFirst => scene.violation("OPEN-1", "began an opening"),
        None => scene.violation("FAULT-7", format!("sent {kind}")),
    };
    Some(violation.wanted(format!("a type that a {} sends", party.side), kind))
}

/// The ok bit or data in a frame that has neither.
pub fn untidy(party: &Party, sent: Sent<'_>, scene: &Scene<'_>) -> Option<Violation> {
    let Sent { kind, bytes, .. } = sent;
    if party.own.ok_bit(bytes) {
        return Some(scene.violation("DATA-2", format!("set the ok bit in {kind}")).wanted(0, 1));
    }
    party.own.has_stray_data(kind, bytes).then(|| {
        let closes = matches!(kind, FrameType::Close | FrameType::CloseAck);
        (scene.violation(if closes { "CTRL-3" } else { "OPEN-2" }, format!("sent data in {kind}")))
            .wanted("zeros", hex::encode(party.own.codec.data(bytes)))
    })
}

/// The IEC 61784-3 error that a wrong number amounts to, and the words for the frame.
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

pub fn misnumbered(party: &Party, sent: Sent<'_>, due: u32, scene: &Scene<'_>) -> Violation {
    let (error, frame) = number_error(&party.own, sent.kind, sent.number, due);
    (scene.violation("SEQ-1", format!("sent {frame}")))
        .also((error == "FAULT-1").then_some(error))
        .wanted(due, sent.number)
        .related(party.shown.frame)
}

/// A step for which the frame that `need` describes was never sent.
pub fn unexplained(offers: &Offers, need: Need, sent: Sent<'_>, scene: &Scene<'_>) -> Violation {
    let kinds: Vec<&str> = need.kinds.iter().map(|kind| kind.name()).collect();
    let number = need.number.map(|number| format!(" number {number}")).unwrap_or_default();
    let due = format!("{}{number}", kinds.join(" or "));
    let answer = sent.kind;
    if let Some(offer) = offers.last_fresh() {
        let (requirement, also, what) = what_is_wrong(&offers.reader, offer, need, scene.side);
        return (scene.violation(requirement, format!("accepted {what}, and sent {answer}")))
            .also(also)
            .wanted(format!("no new frame before a valid {due}"), answer)
            .related(offer.first.frame);
    }
    let opens = need.kinds == Need::OPENING.kinds;
    let repeat = offers.current().filter(|offer| offer.taken && !opens);
    let requirement = if opens { "OPEN-1" } else { "SEQ-1" };
    let violation = (scene
        .violation(requirement, format!("sent {answer} without having got {due}")))
    .wanted(format!("no new frame before a valid {due}"), answer);
    match repeat {
        Some(offer) => violation.also("FAULT-2").related(offer.last.frame),
        None => violation,
    }
}

fn what_is_wrong(
    reader: &FrameReader,
    offer: &Offer,
    need: Need,
    receiver: Role,
) -> (&'static str, Option<&'static str>, String) {
    if let Some(fault) = offer.message_fault {
        return ("TE-3", None, format!("a frame from a message with {fault}"));
    }
    let (kind, number) = match offer.reading {
        Reading::Sound { kind, number } => (kind, number),
        Reading::Flawed(flaw) => return (flaw.requirement(), None, format!("a frame with {flaw}")),
        Reading::Idle => return ("FAULT-6", None, "IDLE".into()),
    };
    let misnumbered = need.number.filter(|&due| !reader.is_numbered(&offer.bytes, number, due));
    match misnumbered.map(|due| number_error(reader, kind, number, due)) {
        Some(_) if kind.sender() == receiver => ("FAULT-8", None, format!("an echoed {kind}")),
        Some(("FAULT-1", frame)) => ("FAULT-1", Some("SEQ-1"), frame),
        Some((error, frame)) if need.kinds.contains(&kind) => ("SEQ-1", Some(error), frame),
        _ => {
            let reflected = (kind.sender() == receiver).then_some("FAULT-8");
            ("FAULT-7", reflected, format!("{kind}, which its state does not allow"))
        }
    }
}
