//! One pass over a recording, which serves every test that shares it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reading::{self, Reading};
use crate::engine::outcome::Recording;
use crate::engine::report::results::Responses;
use crate::isofast::checker::{DecodedFrame, FrameStatus};
use crate::isofast::wire::FrameType;

/// A packet that brought something new to a flow.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub frame: u64,
    pub at: Duration,
    pub from_left: bool,
    pub shape: Shape,
    pub sequence: Option<u32>,
    /// Its shape differs from the last one in its direction.
    pub turn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Frame(FrameType),
    Bad(Option<FrameType>),
    Idle,
    /// A datagram of this length, where there are no frames to follow.
    Datagram(usize),
}

impl Shape {
    pub fn of(frame: &DecodedFrame) -> Shape {
        match (&frame.status, frame.kind) {
            (FrameStatus::Idle, _) => Shape::Idle,
            (FrameStatus::Valid | FrameStatus::Repeat, Some(kind)) => Shape::Frame(kind),
            (_, kind) => Shape::Bad(kind),
        }
    }
}

pub fn ends_opening_part(frame: &DecodedFrame) -> bool {
    frame.indication.is_some() || frame.response.is_some()
}

/// One connection's frames, or the bare datagrams.
#[derive(Debug, Default)]
pub struct Flow {
    pub steps: Vec<Step>,
    /// By `from_left`.
    shapes: [Option<Shape>; 2],
    /// The left side's data frame that awaits its answer.
    unanswered: Option<Step>,
    response_times: Vec<Duration>,
}

#[derive(Debug, Default)]
pub struct Trace {
    pub relayed: bool,
    /// By ConnectionId; `None` has the bare datagrams.
    pub flows: BTreeMap<Option<u16>, Flow>,
    /// All that is known of the marked and cited packets, and of those that end an opening's part.
    pub details: BTreeMap<u64, Reading>,
}

impl Trace {
    /// `cited` are frames to keep the details of, though they have no mark.
    pub fn of(recording: &Recording, cited: &[u64]) -> Trace {
        let mut trace = Trace { relayed: reading::is_relayed(recording), ..Trace::default() };
        let has_frames =
            (recording.benches.iter()).any(|(_, b)| !b.opaque && b.connections().next().is_some());
        let mut last_marked = 0;
        for packet in reading::read(recording, trace.relayed) {
            let mut keep = cited.contains(&packet.frame);
            if !recording.marks(packet.frame).is_empty() {
                (keep, last_marked) = (true, packet.frame);
            }
            if !packet.intercepted {
                keep |= trace.follow_frames(&packet, last_marked);
                if let Some(length) = packet.length.filter(|_| !has_frames) {
                    trace.flows.entry(None).or_default().push(
                        &packet,
                        Shape::Datagram(length),
                        None,
                    );
                }
            }
            if keep {
                trace.details.insert(packet.frame, packet);
            }
        }
        trace.flows.values_mut().for_each(|flow| flow.response_times.sort_unstable());
        trace
    }

    /// True if the packet completes an indication or a response.
    fn follow_frames(&mut self, packet: &Reading, last_marked: u64) -> bool {
        let mut completes = false;
        for module in packet.message.iter().flat_map(|message| &message.modules) {
            let Some(frame) = module.frame.as_ref().filter(|f| f.status != FrameStatus::Repeat)
            else {
                continue;
            };
            let (flow, shape) = (self.flows.entry(Some(module.id)).or_default(), Shape::of(frame));
            let is_new = flow.shapes[usize::from(packet.from_left)] != Some(shape);
            if is_new || frame.status == FrameStatus::Valid {
                let step = flow.push(packet, shape, frame.sequence);
                flow.time_response(step, last_marked);
            }
            completes |= ends_opening_part(frame);
        }
        completes
    }

    /// Those of one connection, or of all.
    pub fn responses(&self, only: Option<u16>) -> Vec<Responses> {
        let flows = self.flows.iter().filter(|(id, _)| only.is_none() || **id == only);
        let sum_up = |(id, flow): (&Option<u16>, &Flow)| {
            let times = &flow.response_times;
            let (&min, &max, count) = (times.first()?, times.last()?, times.len());
            Some(Responses { connection: (*id)?, count, min, median: times[count / 2], max })
        };
        flows.filter_map(sum_up).collect()
    }
}

impl Flow {
    fn push(&mut self, packet: &Reading, shape: Shape, sequence: Option<u32>) -> Step {
        let &Reading { frame, at, from_left, .. } = packet;
        let turn = self.shapes[usize::from(from_left)].replace(shape) != Some(shape);
        let step = Step { frame, at, from_left, shape, sequence, turn };
        self.steps.push(step);
        step
    }

    fn time_response(&mut self, step: Step, last_marked: u64) {
        let asked = self.unanswered.take();
        // The first of its kind may be a repeat of a frame from before the recording.
        if step.turn || !matches!(step.shape, Shape::Frame(kind) if kind.is_data()) {
            return;
        }
        if step.from_left {
            self.unanswered = Some(step);
        } else if let Some(asked) = asked.filter(|asked| asked.frame > last_marked) {
            self.response_times.push(step.at.saturating_sub(asked.at));
        }
    }
}
