//! Compares two runs.

use std::collections::{HashMap, HashSet};

use super::causes::Cause;
use super::changes::{Change, Comparison, Drift, RunLabel};
use super::drift::timings;
use super::record::TestRecord;
use super::results::{Results, VERSION};
use crate::engine::outcome::Verdict;

impl Comparison {
    pub fn of(old: &Results, new: &Results) -> Comparison {
        let mut changes = Comparison {
            version: VERSION,
            old: RunLabel::of(old),
            new: RunLabel::of(new),
            caveats: caveats(old, new),
            ..Comparison::default()
        };
        let before: HashMap<_, _> = old.tests.iter().map(|t| (t.id(), t.result.verdict)).collect();
        for test in &new.tests {
            changes.add_test(before.get(test.id()).copied(), test);
        }
        changes.add_causes(old, new);
        let now: HashSet<_> = new.tests.iter().map(TestRecord::id).collect();
        let removed = old.tests.iter().map(TestRecord::id).filter(|id| !now.contains(id));
        changes.removed = removed.map(str::to_owned).collect();
        let old_timings = timings(old);
        for (key, new) in timings(new) {
            if let Some(old) = old_timings.get(&key).filter(|old| new.has_drifted_from(old)) {
                let (id, measurement) = key;
                changes.drift.push(Drift { id, measurement, old: old.value, new: new.value });
            }
        }
        changes
    }

    fn add_causes(&mut self, old: &Results, new: &Results) {
        let is_in = |cause: &Cause, own: &Results, other: &Results| {
            // Which tests ran can decide what a cause is filed under, so its plainest test counts too.
            let plainest = &own.tests[cause.places[0]];
            let fails_alike = |test: &TestRecord| {
                test.id() == plainest.id() && test.broken() == plainest.broken()
            };
            other.causes.iter().any(|it| it.requirement == cause.requirement)
                || other.tests.iter().any(fails_alike)
        };
        (self.remaining_causes, self.new_causes) =
            new.causes.iter().cloned().partition(|cause| is_in(cause, new, old));
        let fixed: HashSet<_> = self.fixes.iter().map(|test| &test.id).collect();
        let is_fixed = |cause: &&Cause| {
            !is_in(cause, old, new) && cause.tests.iter().any(|id| fixed.contains(id))
        };
        self.fixed_causes = old.causes.iter().filter(is_fixed).cloned().collect();
    }

    fn add_test(&mut self, old: Option<Verdict>, test: &TestRecord) {
        use Verdict::{Error, Fail, Inconclusive, Pass, Skipped};
        if old.is_none() {
            self.added.push(test.id().to_owned());
        }
        let new = test.result.verdict;
        let list = match (old, new) {
            (Some(Fail), Fail) => &mut self.still_failing,
            (_, Fail) => &mut self.new_failures,
            (Some(Fail), Pass) => &mut self.fixes,
            (Some(Pass | Fail), Error | Inconclusive | Skipped) => &mut self.no_longer_judged,
            _ => return,
        };
        let (id, message) = (test.id().to_owned(), test.result.message.clone());
        list.push(Change { id, old, new, message, known_failure: test.known_failure.clone() });
    }
}

fn caveats(old: &Results, new: &Results) -> Vec<String> {
    let suites = |results: &Results| -> HashSet<String> {
        results.parts.iter().flat_map(|part| &part.suites).map(|s| s.sha256.clone()).collect()
    };
    let benches = |results: &Results| -> HashSet<String> {
        results.parts.iter().map(|part| part.bench.sha256.clone()).collect()
    };
    let checks = [
        (!old.complete, "the old run is incomplete"),
        (!new.complete, "the new run is incomplete"),
        (old.tool_version != new.tool_version, "the versions of isotest differ"),
        (old.protocol != new.protocol, "the protocols differ"),
        (old.profile_sha256 != new.profile_sha256, "the profiles differ"),
        (suites(old) != suites(new), "the suites differ"),
        (benches(old) != benches(new), "the bench files differ"),
    ];
    checks.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_owned()).collect()
}

impl RunLabel {
    fn of(run: &Results) -> RunLabel {
        let (counts, complete) = (run.counts(), run.complete);
        let judged = counts.pass + counts.fail;
        RunLabel { started: run.started(), firmware: run.firmware(), complete, judged }
    }
}
