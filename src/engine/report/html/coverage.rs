//! Each requirement, with what this run showed of it.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::engine::outcome::{Basis, Verdict};
use crate::engine::report::causes::Cause;
use crate::engine::report::record::{Counts, TestRecord};
use crate::engine::report::results::Results;
use crate::engine::requirement::Requirement;

/// A test of a requirement, and its cause if it failed.
type Covering<'a> = (&'a TestRecord, Option<&'a Cause>);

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
    /// The worst verdict among the tests that decide it.
    verdict: Option<Verdict>,
    counts: Counts,
    /// Tests that cover it, and failed from a cause under another requirement.
    not_decided: usize,
    /// It fails only under an assumption, which its chapter does not state.
    is_assumed: bool,
    /// Why tests were skipped, and how many for each reason.
    skipped: Vec<(&'a str, usize)>,
}

impl<'a> Coverage<'a> {
    pub fn of(results: &'a Results) -> Coverage<'a> {
        let causes = results.causes_by_place();
        let mut tests: HashMap<String, Vec<Covering>> = HashMap::new();
        for (place, test) in results.tests.iter().enumerate() {
            let cause = causes.get(&place).copied();
            let mut ids: Vec<_> =
                test.result.info.requirements.iter().map(|id| id.to_uppercase()).collect();
            ids.extend(
                test.broken()
                    .into_iter()
                    .chain(cause.map(|it| &*it.requirement))
                    .map(str::to_uppercase),
            );
            ids.sort();
            ids.dedup();
            ids.into_iter().for_each(|id| tests.entry(id).or_default().push((test, cause)));
        }
        let rows: Vec<_> = (results.rules.iter().flat_map(|rules| rules.requirements))
            .map(|rule| Row::of(rule, tests.get(rule.id).map_or(&[], Vec::as_slice)))
            .collect();
        let testable = || rows.iter().filter(|row| row.offline.is_none());
        let judged = testable().filter(|row| row.counts.pass + row.counts.fail > 0).count();
        Coverage { judged, testable: testable().count(), rows }
    }
}

impl<'a> Row<'a> {
    fn of(rule: &'static Requirement, tests: &[Covering<'a>]) -> Row<'a> {
        let is_own = |cause: &Cause| cause.requirement.eq_ignore_ascii_case(rule.id);
        let deciding = tests.iter().filter(|(_, cause)| cause.is_none_or(is_own));
        let own: Vec<&TestRecord> = deciding.map(|(test, _)| *test).collect();
        let counts = Counts::of(own.iter().copied());
        let mut skipped = BTreeMap::new();
        for test in own.iter().filter(|test| test.result.verdict == Verdict::Skipped) {
            *skipped.entry(&*test.result.message).or_default() += 1;
        }
        let worst_first = [
            (counts.fail, Verdict::Fail),
            (counts.error, Verdict::Error),
            (counts.inconclusive, Verdict::Inconclusive),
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
            not_decided: tests.len() - own.len(),
            is_assumed: (tests.iter().filter_map(|(_, cause)| *cause))
                .any(|cause| is_own(cause) && cause.basis == Basis::Profile),
            skipped: skipped.into_iter().collect(),
        }
    }
}
