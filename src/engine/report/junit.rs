//! `junit.xml`, kept to what the common schemas of Jenkins and xUnit both allow.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io;
use std::time::Duration;

use serde::Serialize;

use super::console::evidence;
use super::record::TestRecord;
use super::results::Results;
use super::template;
use crate::engine::outcome::Verdict;
use crate::engine::text;
use crate::engine::time::Human;

/// XML parsers refuse very long text nodes.
const LONGEST_TEXT: usize = 100_000;

#[derive(Serialize)]
struct Report<'a> {
    totals: Totals,
    timestamp: String,
    properties: Vec<(&'static str, String)>,
    suites: Vec<Suite<'a>>,
}

#[derive(Serialize)]
struct Suite<'a> {
    name: &'a str,
    totals: Totals,
    cases: Vec<Case<'a>>,
}

#[derive(Serialize)]
struct Totals {
    tests: usize,
    failures: usize,
    errors: usize,
    skipped: usize,
    time: String,
}

#[derive(Default, Serialize)]
struct Case<'a> {
    name: &'a str,
    #[serde(skip)]
    duration: Duration,
    time: String,
    /// `failure`, `error` or `skipped`, and empty for a pass.
    element: &'static str,
    kind: String,
    message: String,
    details: String,
    output: String,
}

pub fn write(results: &Results, to: &mut dyn io::Write) -> io::Result<()> {
    let mut by_suite: BTreeMap<&str, Vec<Case>> = BTreeMap::new();
    for test in &results.tests {
        let suite = Some(&*test.result.info.suite).filter(|name| !name.is_empty());
        by_suite.entry(suite.unwrap_or("isotest")).or_default().push(Case::of(results, test));
    }
    if !results.complete {
        by_suite.entry("isotest").or_default().push(Case::incomplete(results));
    }
    let mut properties = vec![
        ("isotest", results.tool_version.clone()),
        ("profile", results.profile.clone()),
        ("profile_standing", results.profile_standing.clone()),
        ("seed", results.seed.to_string()),
    ];
    properties.extend(results.firmware().map(|firmware| ("firmware", cut(firmware))));
    let report = Report {
        totals: Totals::of(by_suite.values().flatten()),
        timestamp: text::rfc3339(results.started()).replace('Z', ""),
        properties,
        suites: (by_suite.into_iter())
            .map(|(name, cases)| Suite { name, totals: Totals::of(cases.iter()), cases })
            .collect(),
    };
    template::render("junit.xml", &report, to)
}

impl Totals {
    fn of<'a>(cases: impl Iterator<Item = &'a Case<'a>> + Clone) -> Totals {
        let with = |element| cases.clone().filter(|case| case.element == element).count();
        Totals {
            tests: cases.clone().count(),
            failures: with("failure"),
            errors: with("error"),
            skipped: with("skipped"),
            time: seconds(cases.clone().map(|case| case.duration).sum()),
        }
    }
}

impl<'a> Case<'a> {
    fn of(results: &Results, test: &'a TestRecord) -> Case<'a> {
        let result = &test.result;
        let lines = evidence(test, results.rules)
            .into_iter()
            .map(|(name, value)| format!("{name}: {value}\n"));
        let (element, details) = match (result.verdict, &test.known_failure) {
            (Verdict::Pass, _) => ("", String::new()),
            (Verdict::Skipped, _) => ("skipped", result.message.clone()),
            // A CI server would turn the night red for a `failure`.
            (Verdict::Fail, Some(reason)) => {
                ("skipped", format!("known failure: {reason}\n{}", result.message))
            }
            (Verdict::Fail, None) => ("failure", lines.collect()),
            (Verdict::Error | Verdict::Inconclusive, _) => ("error", lines.collect()),
        };
        let broken = result.failure.as_ref().map(|failure| failure.requirement.clone());
        Case {
            name: test.id(),
            duration: result.duration,
            time: seconds(result.duration),
            element,
            kind: broken.unwrap_or_else(|| result.verdict.to_string()),
            message: cut(result.message.clone()),
            details: cut(details),
            output: cut(output(results, test)),
        }
    }

    /// Without it, a run that stopped early would look green.
    fn incomplete(results: &Results) -> Case<'a> {
        Case {
            name: "the run is complete",
            time: seconds(Duration::ZERO),
            element: "error",
            kind: "incomplete".into(),
            message: results.stopped.clone().unwrap_or_default(),
            details: cut(format!("not run: {}", text::list(&results.not_run))),
            ..Case::default()
        }
    }
}

fn output(results: &Results, test: &TestRecord) -> String {
    let (result, info) = (&test.result, &test.result.info);
    let mut out = format!("{}\nrequirements: {}\n", info.title, text::list(&info.requirements));
    let mut line = |name: &str, value: &str| {
        let _ = writeln!(out, "{name}: {value}");
    };
    test.capture.iter().for_each(|capture| line("capture", capture));
    results.rerun_command(test).iter().for_each(|command| line("rerun", command));
    result.notes.iter().for_each(|note| line("note", note));
    for measured in &result.measurements {
        line(&measured.name, &format!("{} (allowed: {})", Human(measured.value), measured.allowed));
    }
    for call in &result.hooks {
        line(&call.request, format!("{}\n{}{}", call.outcome, call.stdout, call.stderr).trim_end());
    }
    out
}

fn seconds(duration: Duration) -> String {
    format!("{:.3}", duration.as_secs_f64())
}

fn cut(mut text: String) -> String {
    if let Some((end, _)) = text.char_indices().nth(LONGEST_TEXT) {
        text.replace_range(end.., "\n[cut here; results.json has the rest]");
    }
    text
}
