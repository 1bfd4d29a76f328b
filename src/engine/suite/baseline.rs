//! Uses an earlier run to reach a verdict sooner.

use std::collections::{HashMap, HashSet};

use super::plan::Planned;
use super::protocol::Protocol;
use super::step::{CommonStep, Step};
use crate::engine::outcome::{TestResult, Verdict};

/// Puts the tests that failed in the earlier run first, and hands each test its earlier measurements.
pub fn use_baseline<'r, P: Protocol>(
    tests: &mut [Planned<'_, P>],
    earlier: impl Iterator<Item = &'r TestResult>,
) {
    let earlier: HashMap<_, _> = earlier.map(|result| (result.info.id.as_str(), result)).collect();
    let mut failed = HashSet::new();
    for test in tests.iter_mut() {
        let Some(result) = earlier.get(test.info.id.as_str()) else { continue };
        test.measured_before.clone_from(&result.measurements);
        // A test of the whole run's incidents needs the other tests before it.
        let is_last = test
            .all_steps()
            .any(|step| matches!(step, Step::Common(CommonStep::ExpectNoIncidents(_))));
        if result.verdict == Verdict::Fail && !is_last {
            failed.insert(test.group.clone());
        }
    }
    // Whole groups move, so that the tests which run together stay together.
    tests.sort_by_key(|test| !failed.contains(&test.group));
}
