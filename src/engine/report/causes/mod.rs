//! Groups a run's failures by cause, from nothing but the stored results of its tests.

mod cause;
mod grouping;
mod symptom;

use std::time::Duration;

pub use cause::Cause;
use grouping::{Failed, Group};

use super::record::TestRecord;
use crate::engine::outcome::{Basis, Measurement};
use crate::engine::time::Human;

/// The causes, those with the most tests first and the known ones last. `rerun` is left empty.
pub fn causes_of(tests: &[TestRecord]) -> Vec<Cause> {
    let mut causes: Vec<Cause> = grouping::group(tests).into_iter().map(describe).collect();
    causes.sort_by_key(|it| (it.known_failure.is_some(), std::cmp::Reverse(it.tests.len())));
    causes
}

fn describe(group: Group<'_>) -> Cause {
    let Group { requirement, own, mut consequences, .. } = group;
    // A step states the fault more plainly than the passive checker. Suites put plain tests first.
    let indirectness = |it: &Failed| {
        let is_assumed = it.failure.basis == Basis::Profile;
        let is_other = it.failure.requirement != requirement;
        let is_side_issue =
            it.test.result.info.requirements.first() != Some(&it.failure.requirement);
        (is_assumed, is_other, it.failure.step.is_none(), is_side_issue)
    };
    let plainest =
        own.iter().min_by_key(|it| (indirectness(it), &it.test.result.info.suite, it.place));
    let plainest = plainest.expect("a group has a failure").clone();
    let shortest = (own.iter().filter(|it| it.test.capture.is_some()))
        .min_by_key(|it| (indirectness(it), it.test.packets));
    let capture = shortest.and_then(|it| it.test.capture.clone());
    let measured = measured_time(&own, &plainest);
    consequences.extend(own);
    consequences.sort_by_key(|it| (it.place != plainest.place, it.place));
    let is_known = consequences.iter().all(|it| it.test.is_known_failure());
    Cause {
        requirement: requirement.to_owned(),
        message: message(&plainest, measured),
        basis: plainest.failure.basis,
        assumes: plainest.failure.assumes.clone(),
        measured: measured.cloned(),
        capture,
        rerun: None,
        known_failure: plainest.test.known_failure.clone().filter(|_| is_known),
        tests: consequences.iter().map(|it| it.test.id().to_owned()).collect(),
        places: consequences.iter().map(|it| it.place).collect(),
    }
}

/// A time of the device's that missed its window, from a test with the plainest test's symptom.
fn measured_time<'a>(failures: &[Failed<'a>], plainest: &Failed<'a>) -> Option<&'a Measurement> {
    let mut alike: Vec<_> = failures.iter().filter(|it| it.symptom == plainest.symptom).collect();
    let connection = plainest.test.result.info.connection;
    alike.sort_by_key(|it| {
        (it.place != plainest.place, it.test.result.info.connection != connection)
    });
    (alike.into_iter().flat_map(|it| &it.test.result.measurements))
        .find(|measured| !measured.stimulus && !measured.allowed.contains(measured.value))
}

fn message(plainest: &Failed<'_>, measured: Option<&Measurement>) -> String {
    let failure = plainest.failure;
    let evidence = match measured.and_then(|it| Some((it, it.nominal?))) {
        Some((measured, nominal)) => {
            let subject = if failure.symptom.is_some() { "at" } else { &measured.name };
            let (value, nominal) = (Human(measured.value), Human(nominal));
            match measured.uncertainty {
                Duration::ZERO => format!("{subject} {value}, not {nominal}"),
                spread => format!("{subject} {value} \u{b1} {}, not {nominal}", Human(spread)),
            }
        }
        None if failure.expected.is_empty() => plainest.test.result.message.clone(),
        None => format!("expected {}, but {}", failure.expected, failure.actual),
    };
    match &failure.symptom {
        Some(symptom) => format!("{symptom}: {evidence}"),
        None => evidence,
    }
}
