//! Running tests against a simulated device, for their results alone.

use std::sync::Arc;
use std::sync::mpsc::channel;

use super::{Options, Runner};
use crate::engine::outcome::{Event, TestResult};
use crate::isofast::bench::Bench;
use crate::isofast::sim::{self, Device};
use crate::isofast::suite::Planned;
use crate::link::Impairments;

/// What a hook takes in virtual time.
pub const SIMULATED_HOOK: std::time::Duration = std::time::Duration::from_millis(20);

/// Runs in virtual time, up to the first failure.
pub fn rehearse(
    bench: &Arc<Bench>,
    device: Device,
    tests: &[Planned<'_>],
    seed: u64,
) -> Vec<TestResult> {
    let (link, lab) = sim::in_virtual_time(device, Impairments::default(), SIMULATED_HOOK, seed);
    let (sender, events) = channel();
    let options = Options { seed, fail_fast: true, ..Options::default() };
    Runner::new(bench.clone(), Box::new(link), lab, sender, options).run(tests);
    let results = events.into_iter().filter_map(|event| match event {
        Event::TestFinished { result, .. } => Some(*result),
        _ => None,
    });
    results.collect()
}
