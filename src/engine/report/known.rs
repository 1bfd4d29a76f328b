//! Failures that a lab knows of, and does not want to be woken for.

use std::path::Path;

use serde::Deserialize;

use super::record::TestRecord;
use super::results::Results;
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::Verdict;
use crate::engine::yaml::{FileError, Source, Spanned};

#[derive(Debug, Default, Deserialize)]
pub struct KnownFailures {
    #[serde(rename = "version")]
    _version: f64,
    #[serde(default)]
    known_failures: Vec<Entry>,
}

#[derive(Debug, Deserialize)]
struct Entry {
    /// An id. Without its `@connection` it stands for every connection, and `*` for any text.
    test: Spanned<String>,
    reason: Spanned<String>,
    /// Excuses only a failure of this requirement.
    #[serde(default)]
    requirement: Option<Spanned<String>>,
}

impl KnownFailures {
    pub fn load(path: &Path, protocols: &[&ProtocolInfo]) -> Result<KnownFailures, FileError> {
        KnownFailures::from_source(&Source::read(path)?, protocols)
    }

    pub fn from_source(
        source: &Source,
        protocols: &[&ProtocolInfo],
    ) -> Result<KnownFailures, FileError> {
        source.require_version("known-failures", 1)?;
        let known: KnownFailures = source.parse()?;
        for Entry { test, reason, requirement } in &known.known_failures {
            if test.trim().is_empty() {
                return Err(source.error_at(test.at, "give the id of the test that fails"));
            }
            if reason.trim().is_empty() {
                return Err(source.error_at(reason.at, "give a reason, such as the bug's ticket"));
            }
            let is_known = |id: &str| protocols.iter().any(|it| it.requirement(id).is_some());
            if let Some(id) = requirement.as_ref().filter(|id| !is_known(id)) {
                return Err(source.error_at(id.at, format!("`{}` is no requirement", id.value)));
            }
        }
        Ok(known)
    }

    /// The reason on file, if the test failed as expected or was expected to fail and passed.
    pub fn reason_for(&self, test: &TestRecord) -> Option<String> {
        let entry = self.known_failures.iter().find(|entry| entry.concerns(test))?;
        Some(entry.reason.trim().to_owned())
    }

    /// Marks each test, and notes the entries that have nothing left to excuse.
    pub fn apply(&self, results: &mut Results) {
        for test in &mut results.tests {
            test.known_failure = self.reason_for(test);
        }
        let patterns = self.known_failures.iter().map(|entry| entry.test.value.clone());
        results.known_failures_passing =
            patterns.filter(|p| passes_now(p, &results.tests)).collect();
    }
}

/// All the tests that the pattern names and that ran have passed, and there is one.
pub fn passes_now(pattern: &str, tests: &[TestRecord]) -> bool {
    let named = tests.iter().filter(|test| names(pattern, test.id()));
    let mut ran = named.map(|t| t.result.verdict).filter(|&v| v != Verdict::Skipped).peekable();
    ran.peek().is_some() && ran.all(|verdict| verdict == Verdict::Pass)
}

fn names(pattern: &str, id: &str) -> bool {
    let without_connection = id.rsplit_once('@').map_or(id, |(test, _)| test);
    matches(pattern.trim(), id) || matches(pattern.trim(), without_connection)
}

impl Entry {
    fn concerns(&self, test: &TestRecord) -> bool {
        let broken = test.result.failure.as_ref().map_or("", |failure| &failure.requirement);
        let as_expected = match test.result.verdict {
            Verdict::Fail => self.requirement.iter().all(|id| id.eq_ignore_ascii_case(broken)),
            verdict => verdict == Verdict::Pass,
        };
        as_expected && names(&self.test, test.id())
    }
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, pattern)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let between = text.strip_prefix(head).and_then(|text| text.strip_suffix(tail));
    let found_in_order = between.and_then(|between| {
        middle.split('*').try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1))
    });
    found_in_order.is_some()
}
