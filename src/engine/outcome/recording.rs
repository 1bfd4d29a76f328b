//! The packets of a test, held in memory until a reporter writes them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::engine::bench::BenchFile;
use crate::engine::decoder::RecordedPacket;
use crate::engine::time::Time;

/// Why a packet matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mark {
    /// The harness sent something wrong on purpose.
    Injected(String),
    /// The device broke a requirement here.
    Offending(String),
    Note(String),
}

#[derive(Clone, Debug)]
struct Entry {
    time: Time,
    outbound: bool,
    bytes: Range<usize>,
}

/// Frames share one buffer, so that recording a packet does not allocate.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    marks: BTreeMap<u64, Vec<Mark>>,
    /// Each configuration in force, with the first frame that it applies to. A reload adds one.
    pub benches: Vec<(u64, Arc<dyn BenchFile>)>,
    /// A relay made it, so it holds each packet as it came and as it left.
    pub relayed: bool,
}

impl Recording {
    pub fn new(bench: Arc<dyn BenchFile>) -> Recording {
        Recording { benches: vec![(1, bench)], ..Recording::default() }
    }

    /// Adds a frame and returns its number.
    pub fn push(&mut self, time: Time, outbound: bool, frame: &[u8]) -> u64 {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame);
        self.entries.push(Entry { time, outbound, bytes: start..self.bytes.len() });
        self.packet_count()
    }

    pub fn mark(&mut self, number: u64, mark: Mark) {
        let marks = self.marks.entry(number).or_default();
        if !marks.contains(&mark) {
            marks.push(mark);
        }
    }

    pub fn marks(&self, number: u64) -> &[Mark] {
        self.marks.get(&number).map_or(&[], Vec::as_slice)
    }

    pub fn has_offending_packet(&self) -> bool {
        self.marks.values().flatten().any(|mark| matches!(mark, Mark::Offending(_)))
    }

    pub fn packet_count(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn byte_count(&self) -> usize {
        self.bytes.len()
    }

    pub fn packets(&self) -> impl Iterator<Item = RecordedPacket<'_>> {
        self.entries.iter().zip(1..).map(|(entry, number)| RecordedPacket {
            number,
            time: entry.time,
            outbound: entry.outbound,
            frame: &self.bytes[entry.bytes.clone()],
        })
    }
}
