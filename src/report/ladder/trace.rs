//! One pass over a recording, which serves every test that shares it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::net::Unwrapper;
use crate::outcome::Recording;

/// A packet that brought something new.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub frame: u64,
    pub at: Duration,
    pub from_left: bool,
    pub length: usize,
}

#[derive(Debug, Default)]
pub struct Trace {
    pub steps: BTreeMap<u64, Step>,
}

impl Trace {
    pub fn of(recording: &Recording) -> Trace {
        let mut unwrapper = Unwrapper::default();
        let start = recording.packets().next().map(|packet| packet.time).unwrap_or_default();
        let steps = recording.packets().filter_map(|packet| {
            let length = unwrapper.ethernet(packet.frame)?.payload.len();
            let (frame, at, from_left) = (packet.number, packet.time.since(start), packet.outbound);
            Some((frame, Step { frame, at, from_left, length }))
        });
        Trace { steps: steps.collect() }
    }
}
