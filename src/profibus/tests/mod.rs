//! The catalogue against simulated devices, in virtual time.

mod labs;
mod matrix;

use std::sync::Arc;
use std::sync::mpsc::channel;

use super::bench::{BUNDLED, Bench};
use super::commands::rig::{SimulatedLab, in_virtual_time};
use super::suite::ProfibusDp;
use crate::engine::outcome::{Event, TestResult, Verdict};
use crate::engine::runner::Options;
use crate::engine::suite::{Planned, Suite, plan};

/// A bench with its bundled suites.
struct Catalogue {
    bench: Arc<Bench>,
    suites: Vec<Suite<ProfibusDp>>,
}

impl Catalogue {
    /// A bundled bench with outputs allowed, and with some of its text replaced.
    fn new(name: &str, changes: &[(&str, &str)]) -> Catalogue {
        let text = BUNDLED.iter().find(|(known, _)| *known == name).unwrap().1;
        let text = text.replace("allow_outputs: false", "allow_outputs: true");
        let text = changes.iter().fold(text, |text, (from, to)| {
            assert!(text.contains(from), "{from}");
            text.replace(from, to)
        });
        let bench = Bench::parse(name, &text).unwrap();
        Catalogue { suites: Suite::bundled(&bench).unwrap(), bench: Arc::new(bench) }
    }

    fn tests(&self) -> Vec<Planned<'_, ProfibusDp>> {
        let mut tests = plan(&self.suites, &*self.bench, true, &[]).unwrap();
        tests.retain(|test| !test.info.tags.contains(&"soak".into()));
        tests
    }

    fn run(
        &self,
        tests: &[Planned<'_, ProfibusDp>],
        personality: &str,
        faults: &[&'static str],
        lab: &SimulatedLab,
    ) -> Vec<TestResult> {
        let (sender, events) = channel();
        in_virtual_time(&self.bench, personality, faults, lab).run(
            tests,
            sender,
            Options::default(),
        );
        let results = events.try_iter().filter_map(|event| match event {
            Event::TestFinished { result, .. } => Some(*result),
            _ => None,
        });
        results.collect()
    }
}

/// One line for each result that has one of these verdicts.
fn with_verdict(results: &[TestResult], verdicts: &[Verdict]) -> Vec<String> {
    let chosen = results.iter().filter(|result| verdicts.contains(&result.verdict));
    chosen.map(|it| format!("{} {}: {}", it.verdict, it.info.id, it.message)).collect()
}
