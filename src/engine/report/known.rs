//! Failures that a lab knows of, and does not want to be woken for.

use std::path::Path;

use serde::Deserialize;

use super::causes::Cause;
use super::record::TestRecord;
use super::results::Results;
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::Verdict;
use crate::engine::text;
use crate::engine::yaml::{FileError, Source, Spanned};

/// The start of the name under which reports list an entry for a cause.
const CAUSE: &str = "cause ";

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
    #[serde(default)]
    test: Option<Spanned<String>>,
    /// Excuses only a failure of this requirement.
    #[serde(default)]
    requirement: Option<Spanned<String>>,
    /// In place of `test`: the requirement of a cause, all of whose tests are excused.
    #[serde(default)]
    cause: Option<Spanned<String>>,
    /// How many tests fail from that cause. More would be the sign of a second bug.
    #[serde(default)]
    tests: Option<usize>,
    reason: Spanned<String>,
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
        for entry in &known.known_failures {
            if let Some((value, mistake)) = entry.mistake() {
                return Err(source.error_at(value.at, mistake));
            }
            let exists = |id: &str| protocols.iter().any(|it| it.requirement(id).is_some());
            if let Some(id) = entry.requirement.iter().chain(&entry.cause).find(|id| !exists(id)) {
                return Err(source.error_at(id.at, format!("`{}` is no requirement", id.value)));
            }
        }
        Ok(known)
    }

    /// Gives each test the reason on file, if it failed as listed or is listed and passed.
    pub fn mark(&self, results: &mut Results) {
        for test in &mut results.tests {
            let entry = self.known_failures.iter().find(|entry| entry.concerns(test));
            test.known_failure = entry.map(|entry| entry.reason.trim().to_owned());
            test.known_cause_size = None;
        }
        results.find_causes();
        for cause in &results.causes {
            let Some(entry) = self.entry_for(cause) else { continue };
            for place in &cause.places {
                let test = &mut results.tests[*place];
                if test.known_failure.is_none() && Some(cause.tests.len()) <= entry.tests {
                    test.known_failure = Some(entry.reason.trim().to_owned());
                    test.known_cause_size = entry.tests;
                }
            }
        }
        results.find_causes();
    }

    /// Marks the tests of a finished run, and returns warnings about entries that may hide a bug.
    pub fn apply(&self, results: &mut Results) -> Vec<String> {
        self.mark(results);
        let names = self.known_failures.iter().map(Entry::name);
        results.known_failures_passing = names.filter(|name| passes_now(name, results)).collect();
        let grown = results.causes.iter().filter(|cause| cause.known_failure.is_none());
        let grown = grown.filter_map(|cause| Some(has_grown(cause, self.entry_for(cause)?.tests?)));
        let too_wide = self.known_failures.iter().filter_map(|entry| entry.too_wide(results));
        grown.chain(too_wide).collect()
    }

    fn entry_for(&self, cause: &Cause) -> Option<&Entry> {
        let names_it = |id: &Spanned<String>| id.eq_ignore_ascii_case(&cause.requirement);
        self.known_failures.iter().find(|entry| entry.cause.as_ref().is_some_and(names_it))
    }
}

/// Withdraws the excuse from a cause that stayed within its size in each shard, but not in all.
pub fn check_size_of_causes(merged: &mut Results) {
    for cause in &merged.causes {
        let size = cause.places.iter().filter_map(|at| merged.tests[*at].known_cause_size).min();
        let Some(size) = size.filter(|size| cause.tests.len() > *size) else { continue };
        merged.warnings.push(has_grown(cause, size));
        for place in &cause.places {
            let test = &mut merged.tests[*place];
            if test.known_cause_size.take().is_some() {
                test.known_failure = None;
            }
        }
    }
    merged.find_causes();
}

fn has_grown(cause: &Cause, size: usize) -> String {
    format!(
        "the known cause {} is not excused: {} tests fail from it and the file says {size}, so a \
         second bug may look like it",
        cause.requirement,
        cause.tests.len()
    )
}

/// Whether the tests of the entry with this name passed, as far as they ran, and one of them ran.
pub fn passes_now(name: &str, results: &Results) -> bool {
    let belongs = |test: &&TestRecord| match name.strip_prefix(CAUSE) {
        Some(id) => test.result.info.requirements.first().is_some_and(|own| own == id),
        None => names(name, test.id()),
    };
    let verdicts = results.tests.iter().filter(belongs).map(|test| test.result.verdict);
    let mut ran = verdicts.filter(|verdict| *verdict != Verdict::Skipped).peekable();
    let is_cause = |cause: &Cause| name.strip_prefix(CAUSE) == Some(&cause.requirement);
    ran.peek().is_some()
        && ran.all(|verdict| verdict == Verdict::Pass)
        && !results.causes.iter().any(is_cause)
}

fn names(pattern: &str, id: &str) -> bool {
    let without_connection = id.rsplit_once('@').map_or(id, |(test, _)| test);
    matches(pattern.trim(), id) || matches(pattern.trim(), without_connection)
}

impl Entry {
    /// What is wrong with the entry, and the value to point at.
    fn mistake(&self) -> Option<(&Spanned<String>, &'static str)> {
        Some(match (&self.test, &self.cause) {
            (None, None) => (&self.reason, "give the `test` that fails, or its `cause`"),
            (Some(_), Some(cause)) => (cause, "give `test` or `cause`, and not both"),
            (Some(test), _) if test.trim().is_empty() => {
                (test, "give the id of the test that fails")
            }
            (Some(test), _) if self.tests.is_some() => (test, "`tests` goes with `cause`"),
            (_, Some(cause)) if self.requirement.is_some() => {
                (cause, "`requirement` goes with `test`")
            }
            (_, Some(cause)) if self.tests.is_none() => {
                (cause, "add `tests`, the number of tests that fail from this cause")
            }
            _ if self.reason.trim().is_empty() => {
                (&self.reason, "give a reason, such as the bug's ticket")
            }
            _ => return None,
        })
    }

    fn name(&self) -> String {
        match &self.cause {
            Some(id) => format!("{CAUSE}{}", id.to_uppercase()),
            None => self.test.as_ref().map(|test| test.value.clone()).unwrap_or_default(),
        }
    }

    fn concerns(&self, test: &TestRecord) -> bool {
        let broken = test.broken().unwrap_or_default();
        let as_expected = match test.result.verdict {
            Verdict::Fail => self.requirement.iter().all(|id| id.eq_ignore_ascii_case(broken)),
            verdict => verdict == Verdict::Pass,
        };
        as_expected && self.test.as_ref().is_some_and(|pattern| names(pattern, test.id()))
    }

    /// A warning if this entry's tests fail from several causes.
    fn too_wide(&self, results: &Results) -> Option<String> {
        let is_covered =
            |cause: &&Cause| cause.places.iter().any(|place| self.concerns(&results.tests[*place]));
        let covered: Vec<_> = results.causes.iter().filter(is_covered).collect();
        (covered.len() > 1).then(|| {
            format!(
                "the known failure {} excuses tests of {} causes ({}): list each under `cause`",
                self.name(),
                covered.len(),
                text::list(covered.iter().map(|cause| &cause.requirement))
            )
        })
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
