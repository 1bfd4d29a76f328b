//! The relay in simulated time.

mod black_channel;
mod datagram_steps;
mod files;
mod flow_pair;
mod isofast_pair;

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use super::bench::{RelayBench, Topology};
use super::sides::{Pair, Role};
use super::suite::RelayProtocol;
use super::traffic::{Relay, Transport};
use crate::engine::lab::Lab;
use crate::engine::outcome::{Event, Recording, TestResult, Verdict};
use crate::engine::runner::{Options, Runner};
use crate::engine::suite::plan;
use crate::engine::yaml::{FileError, Source};
use crate::link::{Impairments, Link, Peer, SimulatedLink};

type Suite = crate::engine::suite::Suite<RelayProtocol>;

const BRIDGE: &str = "relay: { master: { interface: eth1 }, slave: { interface: eth2 } }\n";
const NONE: [String; 0] = [];

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn read_bench(text: &str) -> Result<RelayBench, FileError> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/benches/bench.yaml");
    let source = Source::from_bytes("bench.yaml", text.as_bytes())?;
    Ok(RelayBench::from_source(&source, path.as_ref())?.0)
}

fn bench(text: &str) -> Arc<RelayBench> {
    Arc::new(read_bench(text).unwrap())
}

fn suite(steps: &str) -> Result<Suite, FileError> {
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
            .map(|it| format!("{} {}: {} {:?}", it.verdict, it.info.id, it.message, it.notes))
            .collect()
    }

    #[track_caller]
    fn assert_all(&self, verdict: Verdict) {
        assert_eq!(self.lines(|it| it != verdict), NONE);
    }

    #[track_caller]
    fn assert_some(&self, verdict: Verdict) {
        assert_ne!(self.lines(|it| it == verdict), NONE, "{:#?}", self.lines(|_| true));
    }

    #[track_caller]
    fn assert_none(&self, verdict: Verdict) {
        assert_eq!(self.lines(|it| it == verdict), NONE);
    }
}

/// Runs the tests whose ids contain `filter`. Without suites of its own it takes the bundled ones.
fn relay(
    bench: &Arc<RelayBench>,
    suites: Option<Suite>,
    filter: &str,
    (peer, impairments): (Box<dyn Peer>, Impairments),
    lab: Box<dyn Lab>,
) -> Finished {
    let seed = std::env::var("ISOTEST_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let topology = Topology::of(bench).unwrap();
    let mut link = SimulatedLink::new(peer, impairments, seed);
    link.set_routes(&topology.routes()).unwrap();
    let suites = suites.map_or_else(|| Suite::bundled(bench).unwrap(), |suite| vec![suite]);
    let mut tests = plan(&suites, &**bench, false, &[]).unwrap();
    tests.retain(|test| test.info.id.contains(filter));
    assert!(!tests.is_empty(), "{filter}");
    let (sender, events) = channel();
    let (driver, transport) =
        (Relay::new(bench.clone(), topology, seed), Transport::new(Box::new(link)));
    let mut runner = Runner::new(driver, transport, lab, sender, Options::default());
    runner.run(&tests);
    let mut finished = Finished { stopped: runner.finish().stopped, ..Finished::default() };
    for event in events.try_iter() {
        match event {
            Event::TestFinished { result, recording } => {
                finished.results.push(*result);
                finished.last_recording = recording;
            }
            Event::Warning(warning) => finished.warnings.push(warning),
            _ => {}
        }
    }
    finished
}
