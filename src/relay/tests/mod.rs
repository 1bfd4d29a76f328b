//! The relay in simulated time.

mod devices;
mod files;
mod plain_flow;

use std::path::Path;
use std::sync::Arc;

use super::*;
use crate::engine::lab::Lab;
use crate::engine::outcome::{Event, Recording, TestResult, Verdict};
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::link::{Impairments, Link, Peer, SimulatedLink};

const BRIDGE: &str = "relay: { master: { interface: eth1 }, slave: { interface: eth2 } }\n";

fn bench(text: &str) -> Arc<Bench> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/benches");
    Arc::new(Bench::from_yaml("bench.yaml", text, &folder).unwrap())
}

fn suite(steps: &str) -> Result<Suite, crate::engine::yaml::FileError> {
    let text =
        format!("version: 1\ndevice: relay\ntests:\n- id: it\n  title: It\n  steps: {steps}\n");
    Suite::from_source(Source::from_bytes("suite.yaml", text.as_bytes())?)
}

#[derive(Default)]
struct Finished {
    results: Vec<TestResult>,
    last_recording: Arc<Recording>,
    warnings: Vec<String>,
    stopped: Option<String>,
}

impl Finished {
    /// A line for each test with such a verdict.
    fn lines(&self, wanted: impl Fn(Verdict) -> bool) -> Vec<String> {
        let chosen = self.results.iter().filter(|result| wanted(result.verdict));
        chosen
            .map(|result| format!("{} {}: {}", result.verdict, result.info.id, result.message))
            .collect()
    }
}

/// Runs the tests whose ids contain `filter`.
fn relay(
    bench: &Arc<Bench>,
    suites: &[Suite],
    filter: &str,
    (peer, impairments): (Box<dyn Peer>, Impairments),
    lab: &mut dyn Lab,
) -> Finished {
    let topology = Topology::of(bench).unwrap();
    let mut link = SimulatedLink::new(peer, impairments, 1);
    link.set_routes(&topology.routes()).unwrap();
    let mut tests = plan(suites, bench).unwrap();
    tests.retain(|test| test.info.id.contains(filter));
    assert!(!tests.is_empty());
    let (suites, rerun, cancel) = Default::default();
    let settings = Settings {
        bench: bench.clone(),
        topology,
        suites,
        seed: 1,
        fail_fast: false,
        rerun,
        cancel,
    };
    let mut finished = Finished::default();
    run(&settings, &tests, &mut link, lab, &mut |event| match event {
        Event::TestFinished { result, recording } => {
            finished.results.push(*result);
            finished.last_recording = recording;
        }
        Event::Warning(warning) => finished.warnings.push(warning),
        Event::RunFinished(end) => finished.stopped = end.stopped,
        _ => {}
    });
    finished
}
