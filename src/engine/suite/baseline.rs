//! Uses an earlier run to reach a verdict sooner.

use std::collections::{HashMap, HashSet};

use super::plan::Planned;
use super::protocol::Protocol;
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
        failed.extend((result.verdict == Verdict::Fail).then(|| test.group.clone()));
    }
    // Whole groups move, so that the tests which run together stay together.
    tests.sort_by_key(|test| !failed.contains(&test.group));
}
