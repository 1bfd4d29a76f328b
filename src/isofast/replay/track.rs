//! A recording, prepared for live replay.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::ensure;

use super::cast::Recorded;
use super::script::{Script, ScriptWriter};
use super::{Part, Recording};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::Layout;
use crate::isofast::wire::Role;

/// A track is held in memory.
const MOST_MESSAGES: usize = 2_000_000;
const MOST_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A new message, whose frames follow the device.
    New,
    /// It has the number of the message before.
    Resend,
    Malformed,
}

/// One message from the harness's side.
#[derive(Clone, Debug)]
pub struct Entry {
    pub frame: u64,
    /// Its time into the recording, and into the replay.
    pub offset: Duration,
    pub due: Duration,
    pub shape: Shape,
    pub payload: Vec<u8>,
}

/// The traffic of one IsoTE connection.
#[derive(Clone, Debug, Default)]
pub struct Reel {
    pub entries: Vec<Entry>,
    /// For each ISOfast connection, in Index order.
    pub scripts: Vec<Script>,
    /// The recorded device sent malformed messages.
    pub device_erred: bool,
    /// For each side, whether its message numbers have gaps.
    lacks_messages: [bool; 2],
}

#[derive(Clone, Debug)]
pub struct Track {
    /// For each of the bench's IsoTE connections.
    pub(super) reels: Vec<Reel>,
}

impl Track {
    pub fn load(recording: &Recording<'_>, bench: &Bench, part: &Part) -> anyhow::Result<Track> {
        let (mut cutter, mut messages, mut bytes) = (Cutter::new(bench), 0, 0);
        let fits = |messages, bytes| messages <= MOST_MESSAGES && bytes <= MOST_BYTES;
        recording.for_each(part, |message| {
            cutter.add(&message);
            (messages, bytes) = (messages + 1, bytes + message.payload.len());
            if fits(messages, bytes) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        let (name, harness) = (&recording.name, bench.device.role.other());
        ensure!(
            fits(messages, bytes),
            "{name} has more than {MOST_MESSAGES} messages or {} MiB of them: choose a part with \
             --from and --to, or use --verbatim, which has no limit",
            MOST_BYTES >> 20
        );
        let track = cutter.finish();
        ensure!(!track.is_empty(), "{name} has no message from the {harness} in the part to play");
        Ok(track)
    }

    /// From both sides' messages in order. They count as frames 1, 2, 3 and so on.
    pub fn from_messages<'a>(
        bench: &Bench,
        messages: impl IntoIterator<Item = (Time, Role, &'a [u8])>,
    ) -> Track {
        let (mut cutter, mut start) = (Cutter::new(bench), None);
        for (frame, (time, sender, payload)) in (1..).zip(messages) {
            let id = bench.profile.peek_isote_id(payload);
            let isote = bench.isote.iter().position(|isote| Some(isote.id) == id).unwrap_or(0);
            let offset = time.since(*start.get_or_insert(time));
            cutter.add(&Recorded { frame, offset, isote, sender, payload });
        }
        cutter.finish()
    }

    /// Makes it play `speed` times as fast.
    pub fn at_speed(mut self, speed: f64) -> Track {
        for entry in self.reels.iter_mut().flat_map(|reel| &mut reel.entries) {
            entry.due = entry.offset.div_f64(speed);
        }
        self
    }

    /// Messages that are missing both ways were more likely lost by the capture than on the wire.
    pub fn has_holes(&self) -> bool {
        self.reels.iter().any(|reel| reel.lacks_messages == [true; 2])
    }

    pub fn is_empty(&self) -> bool {
        self.reels.iter().all(|reel| reel.entries.is_empty())
    }
}

struct Cutter {
    harness: Role,
    reels: Vec<ReelCutter>,
}

struct ReelCutter {
    reel: Reel,
    layouts: [Layout; 2],
    writers: Vec<ScriptWriter>,
    last_numbers: [Option<u32>; 2],
    slots: usize,
    last_frame: u64,
}

impl Cutter {
    fn new(bench: &Bench) -> Cutter {
        let reels = bench.isote.iter().map(|isote| {
            let connections = isote.modules.iter().filter_map(|module| module.as_isofast());
            ReelCutter {
                reel: Reel::default(),
                layouts: Layout::both(bench, isote),
                writers: connections.map(|it| ScriptWriter::new(bench, isote, it)).collect(),
                last_numbers: [None; 2],
                slots: 0,
                last_frame: 0,
            }
        });
        Cutter { harness: bench.device.role.other(), reels: reels.collect() }
    }

    fn add(&mut self, message: &Recorded<'_>) {
        let Recorded { frame, offset, isote, sender, payload } = *message;
        let cutter = &mut self.reels[isote];
        let layout = &cutter.layouts[sender as usize];
        let number = layout.message.check(payload);
        if let (Ok(number), Some(last)) = (&number, cutter.last_numbers[sender as usize]) {
            let mask = layout.message.number_mask();
            cutter.reel.lacks_messages[sender as usize] |=
                (2..mask / 2).contains(&(number.wrapping_sub(last) & mask));
        }
        let shape = match number {
            Err(_) => Shape::Malformed,
            Ok(new) if cutter.last_numbers[sender as usize].replace(new) == Some(new) => {
                Shape::Resend
            }
            Ok(_) => Shape::New,
        };
        if shape == Shape::New {
            for (writer, (place, _)) in cutter.writers.iter_mut().zip(layout.connections()) {
                writer.add(message, cutter.slots, &payload[place.range.clone()]);
            }
        }
        cutter.last_frame = frame;
        if sender == self.harness {
            cutter.slots += usize::from(shape == Shape::New);
            cutter.reel.entries.push(Entry {
                frame,
                offset,
                due: offset,
                shape,
                payload: payload.to_vec(),
            });
        } else {
            cutter.reel.device_erred |= shape == Shape::Malformed;
        }
    }

    fn finish(self) -> Track {
        let reels = self.reels.into_iter().map(|cutter| {
            let ReelCutter { reel, writers, slots, last_frame, .. } = cutter;
            let scripts = writers.into_iter().map(|writer| writer.finish(last_frame, slots));
            Reel { scripts: scripts.collect(), ..reel }
        });
        Track { reels: reels.collect() }
    }
}
