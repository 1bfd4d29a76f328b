//! Sets up a runner, on any link or against a simulated device in virtual time.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use super::state::RunState;
use super::traffic::Transport;
use crate::engine::lab::Lab;
use crate::engine::outcome::{Event, TestResult};
use crate::engine::runner::{self, Options, Traffic};
use crate::engine::simulation::HOOK_TIME;
use crate::isofast::bench::Bench;
use crate::isofast::sim::{self, Device};
use crate::isofast::suite::Planned;
use crate::link::Impairments;

pub type Runner = runner::Runner<RunState>;

pub fn runner(
    bench: Arc<Bench>,
    transport: Transport,
    lab: Box<dyn Lab>,
    events: Sender<Event>,
    options: Options,
) -> Runner {
    let state = RunState::new(bench, RunState::clock(&transport), options.seed);
    Runner::new(state, transport, lab, events, options)
}

/// Runs in virtual time, up to the first failure.
pub fn rehearse(
    bench: &Arc<Bench>,
    device: Device,
    tests: &[Planned<'_>],
    seed: u64,
) -> Vec<TestResult> {
    let (link, lab) = sim::in_virtual_time(device, Impairments::default(), HOOK_TIME, seed);
    let (sender, events) = channel();
    let options = Options { seed, fail_fast: true, ..Options::default() };
    runner(bench.clone(), Transport::new(Box::new(link)), lab, sender, options).run(tests);
    let results = events.into_iter().filter_map(|event| match event {
        Event::TestFinished { result, .. } => Some(*result),
        _ => None,
    });
    results.collect()
}
