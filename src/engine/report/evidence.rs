//! What a reader needs to believe a verdict, as named lines. Every reporter shows the same ones.

use super::causes::Cause;
use super::record::TestRecord;
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::Basis;
use crate::engine::text;

pub type Lines = Vec<(&'static str, String)>;

/// `cause` is the one that the test is filed under, if it failed.
pub fn evidence(test: &TestRecord, cause: Option<&Cause>, rules: Option<&ProtocolInfo>) -> Lines {
    let message = &test.result.message;
    let mut lines = vec![("why", message.clone())];
    if let Some(failure) = &test.result.failure {
        if !failure.actual.is_empty() && message.ends_with(&failure.actual) {
            lines.clear();
        }
        let id = cause.map_or(&failure.requirement, |cause| &cause.requirement);
        let rule = rule_in_words(id, failure.basis, rules);
        lines.extend([
            ("requirement", if rule.is_empty() { id.clone() } else { format!("{id}: {rule}") }),
            ("not decided", text::list(Some(&failure.requirement).filter(|own| *own != id))),
            ("basis", basis_in_words(failure.basis, &failure.assumes)),
            ("expected", failure.expected.clone()),
            ("actual", failure.actual.clone()),
            ("frames", text::list(&failure.frames)),
            ("step", failure.step.clone().unwrap_or_default()),
        ]);
    }
    lines.extend(test.known_failure.clone().map(|reason| ("known", reason)));
    lines.retain(|(_, value)| !value.is_empty());
    lines
}

/// A requirement's text and source. It is empty under an assumption, which no document states.
pub fn rule_in_words(id: &str, basis: Basis, rules: Option<&ProtocolInfo>) -> String {
    let quote = |rules: &ProtocolInfo| {
        let rule = rules.requirement(id)?;
        Some(format!("{} ({})", rule.text, rules.source_of(rule)))
    };
    rules.filter(|_| basis == Basis::Manual).and_then(quote).unwrap_or_default()
}

pub fn basis_in_words(basis: Basis, assumes: &[String]) -> String {
    let names = text::list(assumes.iter().map(|name| format!("`{name}`")));
    match (basis, assumes.len()) {
        (Basis::Manual, _) => "manual: a published rule".into(),
        (Basis::Profile, 0) => "profile: an assumption, not a published rule".into(),
        (Basis::Profile, 1) => format!("profile: the assumption {names}, not a published rule"),
        (Basis::Profile, _) => format!("profile: the assumptions {names}, not a published rule"),
    }
}
