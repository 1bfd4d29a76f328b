//! The capture of the running tests.

use std::sync::Arc;

use crate::engine::bench::BenchFile;
use crate::engine::outcome::{Mark, Recording};
use crate::engine::time::Time;

/// A recording is handed on in parts of this size, which keeps memory flat in a soak.
const SEGMENT_BYTES: usize = 16 << 20;

/// A packet's time, and its number counted over the whole run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    pub time: Time,
    pub packet: u64,
}

pub struct Evidence {
    recording: Recording,
    /// The number of packets before the current recording.
    before: u64,
}

impl Evidence {
    pub fn new(bench: Arc<dyn BenchFile>) -> Evidence {
        Evidence::of(Recording::new(bench))
    }

    pub fn of(recording: Recording) -> Evidence {
        Evidence { recording, before: 0 }
    }

    /// Adds a whole frame of the bench's link type. `outbound` means sent by the harness.
    pub fn push(&mut self, time: Time, outbound: bool, frame: &[u8]) -> Stamp {
        Stamp { time, packet: self.before + self.recording.push(time, outbound, frame) }
    }

    pub fn recording(&self) -> &Recording {
        &self.recording
    }

    pub fn last_packet(&self) -> u64 {
        self.before + self.recording.packet_count()
    }

    /// The number that Wireshark shows, if the packet is in the current recording.
    pub fn frame_number(&self, packet: u64) -> Option<u64> {
        packet.checked_sub(self.before).filter(|number| *number > 0)
    }

    pub fn mark(&mut self, packet: u64, mark: Mark) {
        if let Some(number) = self.frame_number(packet) {
            self.recording.mark(number, mark);
        }
    }

    /// Later packets are decoded with this bench, as after a reload.
    pub fn note_bench(&mut self, bench: Arc<dyn BenchFile>) {
        self.recording.benches.push((self.recording.packet_count() + 1, bench));
    }

    /// Whether the recording is due to be handed on as an earlier part of a long capture.
    pub fn is_full(&self) -> bool {
        self.recording.byte_count() >= SEGMENT_BYTES
    }

    pub fn take_recording(&mut self) -> Recording {
        self.before = self.last_packet();
        let mut next = Recording::default();
        next.relayed = self.recording.relayed;
        next.benches.extend(self.recording.benches.last().map(|(_, bench)| (1, bench.clone())));
        std::mem::replace(&mut self.recording, next)
    }
}
