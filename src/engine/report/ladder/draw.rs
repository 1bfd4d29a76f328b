//! One test's rows, from the trace of its recording.

use std::collections::HashSet;

use super::diagram::{Emphasis, Ladder, Row};
use super::fold::{Candidate, Piece, fold};
use super::trace::{NewFrame, Trace, TracedPacket};
use super::wording::{self, label};
use crate::engine::outcome::{Mark, Recording, TestResult};
use crate::engine::time::nanos;

const MOST_PACKETS: usize = 28;

struct Drawing<'a> {
    trace: &'a Trace,
    recording: &'a Recording,
    test: &'a TestResult,
    planned: &'a HashSet<String>,
    connection: Option<u16>,
}

/// `planned` holds the run's test ids, which tell the marks of other tests from this one's.
pub fn draw(
    trace: &Trace,
    recording: &Recording,
    test: &TestResult,
    planned: &HashSet<String>,
) -> Ladder {
    let own = Some(test.info.connection).filter(|id| trace.flows.contains_key(id));
    let connection = own.or(trace.flows.keys().next().copied()).flatten();
    let drawing = Drawing { trace, recording, test, planned, connection };
    let steps = drawing.steps();
    let candidates: Vec<_> = (steps.iter())
        .map(|step| Candidate { at: step.at, turn: step.turn, mark: drawing.emphasis(step.frame) })
        .collect();
    let rows = fold(&candidates, MOST_PACKETS).into_iter().map(|piece| match piece {
        Piece::Packet(index) => drawing.packet_row(&steps[index]),
        Piece::Fold { after, before } => {
            let marked = candidates[after + 1..before].iter().filter(|c| c.mark.is_some()).count();
            folded_row(&steps[after..=before], marked)
        }
    });
    let (left, right) = match recording.benches.first().map(|(_, bench)| bench.summary()) {
        Some(bench) if recording.relayed => (bench.harness_role, bench.role),
        Some(bench) => {
            (format!("harness ({})", bench.harness_role), format!("device ({})", bench.role))
        }
        None => ("harness".into(), "device".into()),
    };
    Ladder { left, right, connection, rows: rows.collect() }
}

impl Drawing<'_> {
    /// The connection's own steps, and the packets that this test marks or cites.
    fn steps(&self) -> Vec<NewFrame> {
        let flow = self.trace.flows.get(&self.connection);
        let mut steps = flow.map_or_else(Vec::new, |flow| flow.steps.clone());
        let pointed_at = self.trace.details.values().filter(|p| self.emphasis(p.frame).is_some());
        steps.extend(pointed_at.map(|&TracedPacket { frame, at, ref packet }| {
            let (name, from_left) = (packet.label.clone(), packet.from_left);
            NewFrame { frame, at, from_left, name, sequence: None, turn: false }
        }));
        steps.sort_by_key(|step| step.frame);
        steps.dedup_by_key(|step| step.frame);
        for step in &mut steps {
            let reading = self.trace.details.get(&step.frame);
            let frame = reading.and_then(|it| wording::frame_of(&it.packet, self.connection));
            step.turn |= frame.is_some_and(|frame| frame.note.is_some());
        }
        steps
    }

    fn marks(&self, frame: u64) -> impl Iterator<Item = (Emphasis, &str)> {
        self.recording.marks(frame).iter().filter_map(|mark| {
            let (emphasis, text) = match mark {
                Mark::Injected(text) => (Emphasis::Injected, text),
                Mark::Offending(text) => (Emphasis::Offending, text),
                Mark::Note(text) => (Emphasis::Noted, text),
            };
            match text.split_once(": ") {
                Some((owner, rest)) if owner == self.test.info.id => Some((emphasis, rest)),
                Some((owner, _)) if self.planned.contains(owner) => None,
                _ => Some((emphasis, text.as_str())),
            }
        })
    }

    fn is_cited(&self, frame: u64) -> bool {
        self.test.failure.as_ref().is_some_and(|failure| failure.frames.contains(&frame))
    }

    fn emphasis(&self, frame: u64) -> Option<Emphasis> {
        let cited = self.is_cited(frame).then_some(Emphasis::Noted);
        self.marks(frame).map(|(emphasis, _)| emphasis).chain(cited).max()
    }

    fn packet_row(&self, step: &NewFrame) -> Row {
        let mut row = Row {
            frame: step.frame,
            at_ns: nanos(step.at) as u64,
            label: label(&step.name, step.sequence),
            from_left: step.from_left,
            mark: self.emphasis(step.frame),
            notes: self.marks(step.frame).map(|(_, text)| text.to_owned()).collect(),
            ..Row::default()
        };
        if row.notes.is_empty() && self.is_cited(step.frame) {
            row.notes.push("the failure refers to this frame".into());
        }
        if let Some(TracedPacket { packet, .. }) = self.trace.details.get(&step.frame) {
            wording::add_details(&mut row, packet, self.connection);
        }
        row
    }
}

/// `steps` starts and ends with the packets that are shown on either side.
fn folded_row(steps: &[NewFrame], marked: usize) -> Row {
    let (after, before) = (&steps[0], &steps[steps.len() - 1]);
    Row {
        frame: after.frame + 1,
        at_ns: nanos(after.at) as u64,
        label: wording::fold_label(&steps[1..steps.len() - 1], marked),
        folded_ns: Some(nanos(before.at.saturating_sub(after.at)) as u64),
        packets: before.frame - after.frame - 1,
        ..Row::default()
    }
}
