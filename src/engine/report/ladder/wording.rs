//! What the rows of a ladder say.

use super::diagram::Row;
use super::trace::NewFrame;
use crate::engine::decoder::{DecodedFrame, DecodedPacket, FrameStatus};
use crate::engine::text;

const KINDS_NAMED: usize = 3;

pub fn label(name: &str, sequence: Option<u32>) -> String {
    sequence.map_or(name.to_owned(), |sequence| format!("{name} #{sequence}"))
}

pub fn fold_label(hidden: &[NewFrame], marked: usize) -> String {
    if hidden.is_empty() {
        return "nothing new".into();
    }
    let mut counts: Vec<(&str, usize)> = Vec::new();
    let mut others = 0;
    for step in hidden {
        match counts.iter().position(|(name, _)| *name == step.name) {
            Some(place) => counts[place].1 += 1,
            None if counts.len() < KINDS_NAMED => counts.push((&step.name, 1)),
            None => others += 1,
        }
    }
    let named = counts.iter().map(|(name, count)| format!("{count} \u{d7} {name}"));
    let rest = [(others, "more"), (marked, "of them marked")].into_iter();
    text::list(named.chain(rest.filter(|(n, _)| *n > 0).map(|(n, what)| format!("{n} {what}"))))
}

fn flaw(frame: &DecodedFrame) -> Option<&str> {
    if let FrameStatus::Bad(why) = &frame.status { Some(why) } else { None }
}

/// The connection's frame in a packet, or failing that the one most worth seeing.
pub fn frame_of(packet: &DecodedPacket, connection: Option<u16>) -> Option<&DecodedFrame> {
    packet.frames.iter().min_by_key(|frame| (frame.connection != connection, flaw(frame).is_none()))
}

/// Adds the frame's note and, to a marked row, every decoded field.
pub fn add_details(row: &mut Row, packet: &DecodedPacket, connection: Option<u16>) {
    let shown = frame_of(packet, connection);
    if let Some(frame) = shown.filter(|frame| row.mark.is_some() || frame.connection == connection)
    {
        row.label = label(&frame.name, frame.sequence);
        if frame.status == FrameStatus::Repeat {
            row.label += " again";
        }
        row.notes.extend(frame.note.clone());
    }
    if packet.intercepted {
        row.label += ", into the relay";
    }
    if row.mark.is_none() {
        return;
    }
    let fields = packet.fields.iter().chain(shown.iter().flat_map(|frame| &frame.fields));
    row.fields = fields.map(|(name, value)| ((*name).to_owned(), value.clone())).collect();
    let flaws = packet.frames.iter().filter_map(|frame| Some((frame.connection, flaw(frame)?)));
    row.fields.extend(flaws.take(KINDS_NAMED).map(|(id, why)| {
        let other = id.filter(|_| shown.is_none_or(|shown| shown.connection != id));
        ("bad".into(), other.map_or(why.to_owned(), |id| format!("{why}, in connection {id}")))
    }));
}
