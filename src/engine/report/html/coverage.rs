//! Each requirement, with what this run showed of it.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::engine::outcome::Verdict;
use crate::engine::report::record::{Counts, TestRecord};
use crate::engine::report::results::Results;
use crate::engine::requirement::Requirement;

#[derive(Serialize)]
pub struct Coverage<'a> {
    rows: Vec<Row<'a>>,
    /// Requirements with a test that passed or failed.
    judged: usize,
    /// Requirements that a device can be tested for.
    testable: usize,
}

#[derive(Serialize)]
struct Row<'a> {
    id: &'static str,
    chapter: &'static str,
    text: &'static str,
    offline: Option<&'static str>,
    verdict: Option<Verdict>,
    counts: Counts,
    /// Tests that cover it, and failed over another requirement.
    failed_elsewhere: usize,
    /// Why tests were skipped, and how many for each reason.
    skipped: Vec<(&'a str, usize)>,
}

impl<'a> Coverage<'a> {
    pub fn of(results: &'a Results) -> Coverage<'a> {
        let mut tests: HashMap<String, Vec<&TestRecord>> = HashMap::new();
        for test in &results.tests {
            // The passive checker can fail a test over a requirement that the test does not name.
            let named = &test.result.info.requirements;
            let unnamed =
                broken(test).filter(|id| !named.iter().any(|n| n.eq_ignore_ascii_case(id)));
            for id in named.iter().map(String::as_str).chain(unnamed) {
                tests.entry(id.to_uppercase()).or_default().push(test);
            }
        }
        let rows: Vec<_> = (results.rules.iter().flat_map(|rules| rules.requirements))
            .map(|rule| Row::of(rule, tests.get(rule.id).map_or(&[], Vec::as_slice)))
            .collect();
        let testable = || rows.iter().filter(|row| row.offline.is_none());
        let judged = testable().filter(|row| row.counts.pass + row.counts.fail > 0).count();
        Coverage { judged, testable: testable().count(), rows }
    }
}

fn broken(test: &TestRecord) -> Option<&str> {
    test.result.failure.as_ref().map(|failure| &*failure.requirement)
}

impl<'a> Row<'a> {
    fn of(rule: &'static Requirement, tests: &[&'a TestRecord]) -> Row<'a> {
        let (elsewhere, own): (Vec<&TestRecord>, Vec<_>) = tests.iter().partition(|test| {
            let named = |id: &str| test.result.info.requirements.iter().any(|n| n == id);
            broken(test).is_some_and(|id| id != rule.id && !named(id))
        });
        let counts = Counts::of(own.iter().copied());
        let mut skipped = BTreeMap::new();
        for test in own.iter().filter(|test| test.result.verdict == Verdict::Skipped) {
            *skipped.entry(&*test.result.message).or_default() += 1;
        }
        let worst_first = [
            (counts.fail, Verdict::Fail),
            (counts.error, Verdict::Error),
            (counts.inconclusive + elsewhere.len(), Verdict::Inconclusive),
            (counts.pass, Verdict::Pass),
            (counts.skipped, Verdict::Skipped),
        ];
        Row {
            id: rule.id,
            chapter: rule.chapter,
            text: rule.text,
            offline: rule.checked_offline_by,
            verdict: worst_first.into_iter().find(|(count, _)| *count > 0).map(|(_, v)| v),
            counts,
            failed_elsewhere: elsewhere.len(),
            skipped: skipped.into_iter().collect(),
        }
    }
}
