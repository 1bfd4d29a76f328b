//! One pass over a recording, which serves every test that shares it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::engine::decoder::{DecodedFrame, DecodedPacket, FrameStatus};
use crate::engine::outcome::Recording;
use crate::engine::report::record::Responses;

/// A decoded packet, with its number and its time since the first packet.
#[derive(Clone, Debug)]
pub struct TracedPacket {
    pub frame: u64,
    pub at: Duration,
    pub packet: DecodedPacket,
}

/// A frame that brought something new to a flow.
#[derive(Clone, Debug)]
pub struct NewFrame {
    pub frame: u64,
    pub at: Duration,
    pub from_left: bool,
    pub name: String,
    pub sequence: Option<u32>,
    /// Its name differs from the last one in its direction.
    pub turn: bool,
}

/// One connection's frames.
#[derive(Debug, Default)]
pub struct Flow {
    pub steps: Vec<NewFrame>,
    /// The last name in each direction, indexed by `from_left`.
    names: [String; 2],
    /// The number and time of the left side's data frame that awaits its answer.
    unanswered: Option<(u64, Duration)>,
    response_times: Vec<Duration>,
}

#[derive(Debug, Default)]
pub struct Trace {
    /// By connection; `None` has the frames that belong to none.
    pub flows: BTreeMap<Option<u16>, Flow>,
    /// All that is known of the marked and cited packets, and of those with a note.
    pub details: BTreeMap<u64, TracedPacket>,
}

impl Trace {
    /// `cited` are frames to keep the details of, though they have no mark.
    pub fn of(recording: &Recording, cited: &[u64]) -> Trace {
        let mut trace = Trace::default();
        let start = recording.packets().next().map(|packet| packet.time).unwrap_or_default();
        let (mut benches, mut decoder) = (recording.benches.iter().peekable(), None);
        let mut last_marked = 0;
        for recorded in recording.packets() {
            let frame = recorded.number;
            while let Some((_, bench)) = benches.next_if(|(first, _)| *first <= frame) {
                decoder = Some(bench.clone().decoder(recording.relayed));
            }
            if !recording.marks(frame).is_empty() {
                last_marked = frame;
            }
            let is_pointed_at = last_marked == frame || cited.contains(&frame);
            let Some(decoder) = &mut decoder else { continue };
            let packet = decoder.decode(&recorded, is_pointed_at);
            let reading = TracedPacket { frame, at: recorded.time.since(start), packet };
            let frames = reading.packet.frames.iter().filter(|_| !reading.packet.intercepted);
            let mut has_note = false;
            for decoded in frames.filter(|decoded| decoded.status != FrameStatus::Repeat) {
                let flow = trace.flows.entry(decoded.connection).or_default();
                flow.follow(&reading, decoded, last_marked);
                has_note |= decoded.note.is_some();
            }
            if is_pointed_at || has_note {
                trace.details.insert(frame, reading);
            }
        }
        trace.flows.values_mut().for_each(|flow| flow.response_times.sort_unstable());
        trace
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
    fn follow(&mut self, reading: &TracedPacket, decoded: &DecodedFrame, last_marked: u64) {
        let (&TracedPacket { frame, at, .. }, from_left) = (reading, reading.packet.from_left);
        let last_name = &mut self.names[usize::from(from_left)];
        let turn = *last_name != decoded.name;
        if !turn && matches!(decoded.status, FrameStatus::Idle | FrameStatus::Bad(_)) {
            return;
        }
        last_name.clone_from(&decoded.name);
        let (name, sequence) = (decoded.name.clone(), decoded.sequence);
        self.steps.push(NewFrame { frame, at, from_left, name, sequence, turn });
        let asked = self.unanswered.take();
        // The first frame of its kind may be a repeat of one from before the recording.
        if turn || decoded.status != FrameStatus::Data {
            return;
        }
        if from_left {
            self.unanswered = Some((frame, at));
        } else if let Some((_, asked_at)) = asked.filter(|(frame, _)| *frame > last_marked) {
            self.response_times.push(at.saturating_sub(asked_at));
        }
    }
}
