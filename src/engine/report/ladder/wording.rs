//! What the rows of a ladder say.

use super::Row;
use super::reading::Reading;
use super::trace::{Shape, Step};
use crate::engine::report::text;
use crate::engine::time::Human;
use crate::isofast::checker::{DecodedFrame, DecodedModule, FrameStatus};

const DATA_BYTES_SHOWN: usize = 16;
const SHAPES_NAMED: usize = 3;

pub fn label(shape: Shape, sequence: Option<u32>) -> String {
    match (shape, sequence) {
        (Shape::Frame(kind), Some(sequence)) => format!("{kind} #{sequence}"),
        (Shape::Frame(kind), None) => kind.to_string(),
        (Shape::Bad(Some(kind)), _) => format!("bad {kind}"),
        (Shape::Bad(None), _) => "bad frame".into(),
        (Shape::Idle, _) => "IDLE".into(),
        (Shape::Datagram(length), _) => format!("{length}-byte datagram"),
    }
}

pub fn fold_label(hidden: &[Step], marked: usize) -> String {
    if hidden.is_empty() {
        return "nothing new".into();
    }
    let mut counts: Vec<(Shape, usize)> = Vec::new();
    let mut others = 0;
    for step in hidden {
        match counts.iter().position(|(shape, _)| *shape == step.shape) {
            Some(place) => counts[place].1 += 1,
            None if counts.len() < SHAPES_NAMED => counts.push((step.shape, 1)),
            None => others += 1,
        }
    }
    let named =
        counts.iter().map(|(shape, count)| format!("{count} \u{d7} {}", label(*shape, None)));
    let rest = [(others, "more"), (marked, "of them marked")].into_iter();
    text::list(named.chain(rest.filter(|(n, _)| *n > 0).map(|(n, what)| format!("{n} {what}"))))
}

fn flaw(module: &DecodedModule) -> Option<&str> {
    match &module.frame.as_ref()?.status {
        FrameStatus::Bad(why) => Some(why),
        _ => None,
    }
}

/// The connection's frame in a packet, or failing that the one most worth seeing.
pub fn module_of(packet: &Reading, connection: Option<u16>) -> Option<&DecodedModule> {
    let modules = packet.message.iter().flat_map(|message| &message.modules);
    (modules.filter(|module| module.frame.is_some()))
        .min_by_key(|module| (Some(module.id) != connection, flaw(module).is_none()))
}

/// Adds what an opening carried and, to a marked row, every decoded field.
pub fn add_details(row: &mut Row, packet: &Reading, connection: Option<u16>) {
    let module = module_of(packet, connection);
    match module.and_then(|module| module.frame.as_ref()) {
        Some(frame) if row.mark.is_some() || module.map(|m| m.id) == connection => {
            row.label = label(Shape::of(frame), frame.sequence);
            if frame.status == FrameStatus::Repeat {
                row.label += " again";
            }
            row.notes.extend(opening(frame));
        }
        None if packet.length.is_none() => row.label = "IP fragment".into(),
        _ => {}
    }
    if packet.intercepted {
        row.label += ", into the relay";
    }
    if row.mark.is_some() {
        row.fields = fields(packet, module).into_iter().map(|(k, v)| (k.to_owned(), v)).collect();
    }
}

fn opening(frame: &DecodedFrame) -> Option<String> {
    let indication = frame.indication.as_ref().map(|sent| {
        let configuration = match sent.config_length {
            0 => String::new(),
            length => format!(", a configuration of {}", text::count(length, "byte")),
        };
        let (active_wdt, open_tmo) = (Human(sent.active_wdt), Human(sent.open_tmo));
        format!("indication: ActiveWDT {active_wdt}, OpenTMO {open_tmo}{configuration}")
    });
    indication.or(frame.response.as_ref().map(|response| format!("result: {}", response.result)))
}

fn fields(packet: &Reading, shown: Option<&DecodedModule>) -> Vec<(&'static str, String)> {
    let Some(message) = &packet.message else { return Vec::new() };
    let mut fields = vec![("isote", message.isote.to_string())];
    let resend = if message.resend { " (resend)" } else { "" };
    fields.extend(message.number.map(|number| ("message", format!("{number}{resend}"))));
    fields.extend(message.fault.map(|fault| ("malformed", fault.to_string())));
    if let Some(DecodedModule { id, data, frame: Some(frame) }) = shown {
        fields.push(("connection", id.to_string()));
        fields.extend(frame.kind.map(|kind| ("type", kind.to_string())));
        // Where the number is not sent, even a damaged frame has one that fits its CRC.
        let sequence = frame.sequence.filter(|_| !matches!(frame.status, FrameStatus::Bad(_)));
        fields.extend(sequence.map(|sequence| ("sequence", sequence.to_string())));
        let more = if data.len() > DATA_BYTES_SHOWN { "\u{2026}" } else { "" };
        let data = hex::encode(&data[..data.len().min(DATA_BYTES_SHOWN)]);
        fields.extend([("ok", u8::from(frame.ok).to_string()), ("data", data + more)]);
    }
    let flaws = message.modules.iter().filter_map(|module| Some((module.id, flaw(module)?)));
    fields.extend(flaws.take(SHAPES_NAMED).map(|(id, why)| match shown {
        Some(shown) if shown.id == id => ("bad", why.to_owned()),
        _ => ("bad", format!("{why}, in connection {id}")),
    }));
    fields
}
