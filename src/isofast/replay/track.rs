//! A recording, prepared for live replay.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::ensure;

use super::recording::{Part, Recorded, Recording};
use super::schedule::Schedule;
use super::schedule_builder::ScheduleBuilder;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::mutate::Layout;
use crate::isofast::wire::Role;

/// These limits bound the memory, since a track is held whole.
const MAX_MESSAGES: usize = 2_000_000;
const MAX_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// A new message, whose frames are made afresh for the live device.
    New,
    /// A message with the number of the one before.
    Resend,
    Malformed,
}

/// One message from the harness's side.
#[derive(Clone, Debug)]
pub struct Entry {
    pub frame: u64,
    /// The message's time into the recording. `due` is its time into the replay.
    pub offset: Duration,
    pub due: Duration,
    pub kind: MessageKind,
    pub payload: Vec<u8>,
}

/// The traffic of one IsoTE connection.
#[derive(Clone, Debug, Default)]
pub struct ChannelRecording {
    pub entries: Vec<Entry>,
    /// One for each ISOfast connection, in Index order.
    pub schedules: Vec<Schedule>,
    /// True if the recorded device sent malformed messages.
    pub device_sent_invalid: bool,
    /// For each side, whether its message numbers have gaps.
    lacks_messages: [bool; 2],
}

#[derive(Clone, Debug)]
pub struct Track {
    /// One for each of the bench's IsoTE connections.
    pub(super) channels: Vec<ChannelRecording>,
}

impl Track {
    pub fn load(recording: &Recording<'_>, bench: &Bench, part: &Part) -> anyhow::Result<Track> {
        let (mut builder, mut messages, mut bytes) = (TrackBuilder::new(bench), 0, 0);
        let fits = |messages, bytes| messages <= MAX_MESSAGES && bytes <= MAX_BYTES;
        recording.for_each(part, |message| {
            builder.add(&message);
            (messages, bytes) = (messages + 1, bytes + message.payload.len());
            if fits(messages, bytes) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        let (name, harness) = (&recording.name, bench.device.role.other());
        ensure!(
            fits(messages, bytes),
            "{name} has more than {MAX_MESSAGES} messages or {} MiB of them: choose a part with \
             --from and --to, or use --verbatim, which has no limit",
            MAX_BYTES >> 20
        );
        let track = builder.finish();
        ensure!(!track.is_empty(), "{name} has no message from the {harness} in the part to play");
        Ok(track)
    }

    /// Makes a track from both sides' messages in order, which count as frames 1, 2, 3 and so on.
    pub fn from_messages<'a>(
        bench: &Bench,
        messages: impl IntoIterator<Item = (Time, Role, &'a [u8])>,
    ) -> Track {
        let (mut builder, mut start) = (TrackBuilder::new(bench), None);
        for (frame, (time, sender, payload)) in (1..).zip(messages) {
            let id = bench.profile.peek_isote_id(payload);
            let isote = bench.isote.iter().position(|isote| Some(isote.id) == id).unwrap_or(0);
            let offset = time.since(*start.get_or_insert(time));
            builder.add(&Recorded { frame, offset, isote, sender, payload });
        }
        builder.finish()
    }

    /// Makes the track play `speed` times as fast.
    pub fn at_speed(mut self, speed: f64) -> Track {
        for entry in self.channels.iter_mut().flat_map(|recorded| &mut recorded.entries) {
            entry.due = entry.offset.div_f64(speed);
        }
        self
    }

    /// Whether messages of both sides are missing. The capture then lost them, more likely than the
    /// network.
    pub fn has_capture_gaps(&self) -> bool {
        self.channels.iter().any(|recorded| recorded.lacks_messages == [true; 2])
    }

    pub fn is_empty(&self) -> bool {
        self.channels.iter().all(|recorded| recorded.entries.is_empty())
    }
}

struct TrackBuilder {
    harness: Role,
    channels: Vec<ChannelBuilder>,
}

struct ChannelBuilder {
    recorded: ChannelRecording,
    layouts: [Layout; 2],
    connections: Vec<ScheduleBuilder>,
    last_numbers: [Option<u32>; 2],
    slots: usize,
    last_frame: u64,
}

impl TrackBuilder {
    fn new(bench: &Bench) -> TrackBuilder {
        let channels = bench.isote.iter().map(|isote| {
            let modules = isote.modules.iter().filter_map(|module| module.as_isofast());
            ChannelBuilder {
                recorded: ChannelRecording::default(),
                layouts: Layout::both(bench, isote),
                connections: modules.map(|it| ScheduleBuilder::new(bench, isote, it)).collect(),
                last_numbers: [None; 2],
                slots: 0,
                last_frame: 0,
            }
        });
        TrackBuilder { harness: bench.device.role.other(), channels: channels.collect() }
    }

    fn add(&mut self, message: &Recorded<'_>) {
        let Recorded { frame, offset, isote, sender, payload } = *message;
        let builder = &mut self.channels[isote];
        let layout = &builder.layouts[sender as usize];
        let number = layout.message.check(payload);
        if let (Ok(number), Some(last)) = (&number, builder.last_numbers[sender as usize]) {
            let mask = layout.message.number_mask();
            let step = number.wrapping_sub(last) & mask;
            builder.recorded.lacks_messages[sender as usize] |= (2..mask / 2).contains(&step);
            builder.connections.iter_mut().filter(|_| step > 1).for_each(|it| it.missed(sender));
        }
        let kind = match number {
            Err(_) => MessageKind::Malformed,
            Ok(new) if builder.last_numbers[sender as usize].replace(new) == Some(new) => {
                MessageKind::Resend
            }
            Ok(_) => MessageKind::New,
        };
        if kind == MessageKind::New {
            for (connection, (place, _)) in builder.connections.iter_mut().zip(layout.connections())
            {
                connection.add(message, builder.slots, &payload[place.range.clone()]);
            }
        }
        builder.last_frame = frame;
        if sender == self.harness {
            builder.slots += usize::from(kind == MessageKind::New);
            builder.recorded.entries.push(Entry {
                frame,
                offset,
                due: offset,
                kind,
                payload: payload.to_vec(),
            });
        } else {
            builder.recorded.device_sent_invalid |= kind == MessageKind::Malformed;
        }
    }

    fn finish(self) -> Track {
        let channels = self.channels.into_iter().map(|builder| {
            let ChannelBuilder { recorded, connections, slots, last_frame, .. } = builder;
            let schedules =
                connections.into_iter().map(|connection| connection.finish(last_frame, slots));
            ChannelRecording { schedules: schedules.collect(), ..recorded }
        });
        Track { channels: channels.collect() }
    }
}
