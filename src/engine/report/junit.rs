//! `junit.xml`, kept to what the common schemas of Jenkins and xUnit both allow.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io;
use std::time::Duration;

use serde::Serialize;

use super::causes::Cause;
use super::evidence::evidence;
use super::record::TestRecord;
use super::results::Results;
use super::template;
use crate::engine::outcome::Verdict;
use crate::engine::text;
use crate::engine::time::Human;

/// GitLab refuses a file of 30 MB.
const LARGEST_FILE: usize = 28_000_000;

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
    class: String,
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

/// How much text each test case gets.
#[derive(Clone, Copy)]
struct Detail {
    /// The length at which a text is cut.
    longest: usize,
    /// Tests up to this verdict, in its order from `fail` to `pass`, have their output.
    output_up_to: Option<Verdict>,
}

/// The first of these at which the file stays within `LARGEST_FILE` is used.
const DETAILS: [Detail; 4] = [
    FULL_DETAIL,
    Detail { longest: 2000, output_up_to: Some(Verdict::Inconclusive) },
    Detail { longest: 400, output_up_to: None },
    Detail { longest: 40, output_up_to: None },
];
/// XML parsers refuse longer text nodes.
const FULL_DETAIL: Detail = Detail { longest: 100_000, output_up_to: Some(Verdict::Pass) };

pub fn write(results: &Results, to: &mut dyn io::Write) -> io::Result<()> {
    write_within(results, LARGEST_FILE, to)
}

pub fn write_within(results: &Results, size: usize, to: &mut dyn io::Write) -> io::Result<()> {
    let mut xml = Vec::new();
    for detail in DETAILS {
        xml.clear();
        template::render("junit.xml", &Report::of(results, detail), &mut xml)?;
        if xml.len() <= size {
            break;
        }
    }
    to.write_all(&xml)
}

impl<'a> Report<'a> {
    fn of(results: &'a Results, detail: Detail) -> Report<'a> {
        let causes = results.causes_by_place();
        let mut by_suite: BTreeMap<&str, Vec<Case>> = BTreeMap::new();
        for (place, test) in results.tests.iter().enumerate() {
            let cause = causes.get(&place).copied();
            let is_plainest = cause.is_some_and(|cause| cause.places[0] == place);
            let case =
                Case::of(results, test, cause, if is_plainest { FULL_DETAIL } else { detail });
            let suite = Some(&*test.result.info.suite).filter(|name| !name.is_empty());
            by_suite.entry(suite.unwrap_or("isotest")).or_default().push(case);
        }
        if !results.complete {
            by_suite.entry("isotest").or_default().push(Case::incomplete(results));
        }
        let mut properties = vec![
            ("isotest", results.tool_version.clone()),
            ("protocol", results.protocol.clone()),
            ("profile", results.profile.clone()),
            ("profile_standing", results.profile_standing.clone()),
            ("seed", results.seed.to_string()),
        ];
        properties.extend(results.firmware().map(|it| ("firmware", FULL_DETAIL.cut(it))));
        let suite = |(name, cases): (&'a str, Vec<Case<'a>>)| Suite {
            name,
            class: class_name(name),
            totals: Totals::of(cases.iter()),
            cases,
        };
        Report {
            totals: Totals::of(by_suite.values().flatten()),
            timestamp: text::rfc3339(results.started()).replace('Z', ""),
            properties,
            suites: by_suite.into_iter().map(suite).collect(),
        }
    }
}

/// A suite's path with dots for slashes. Jenkins takes what follows the last dot for the class.
fn class_name(suite: &str) -> String {
    let is_yaml = |end: &str| ["yaml", "yml"].contains(&&*end.to_ascii_lowercase());
    let stem = suite.rsplit_once('.').filter(|(_, end)| is_yaml(end)).map_or(suite, |it| it.0);
    let parts = stem.split('/').filter(|part| !["", ".", ".."].contains(part));
    parts.map(|part| part.replace('.', "_")).collect::<Vec<_>>().join(".")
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
    fn of(
        results: &Results,
        test: &'a TestRecord,
        cause: Option<&Cause>,
        detail: Detail,
    ) -> Case<'a> {
        let result = &test.result;
        let lines = (cause.map(|cause| ("cause", cause.to_string())).into_iter())
            .chain(evidence(test, cause, results.rules))
            .map(|(name, value)| format!("{name}: {value}\n"));
        let (element, details) = match (result.verdict, &test.known_failure) {
            (Verdict::Pass, _) => ("", String::new()),
            (Verdict::Skipped, _) => ("skipped", result.message.clone()),
            // A CI server would turn the night red for a `failure`.
            (Verdict::Fail, Some(reason)) => (
                "skipped",
                format!(
                    "known failure: {reason}\n{}\n{}",
                    result.message,
                    lines.collect::<String>()
                ),
            ),
            (Verdict::Fail, None) => ("failure", lines.collect()),
            (Verdict::Error | Verdict::Inconclusive, _) => ("error", lines.collect()),
        };
        let has_output = Some(result.verdict) <= detail.output_up_to;
        Case {
            name: test.id(),
            duration: result.duration,
            time: seconds(result.duration),
            element,
            kind: test.broken().map_or_else(|| result.verdict.to_string(), str::to_owned),
            message: detail.cut(result.message.clone()),
            details: detail.cut(details),
            output: if has_output { detail.cut(output(results, test)) } else { String::new() },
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
            details: FULL_DETAIL.cut(format!("not run: {}", text::list(&results.not_run))),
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

impl Detail {
    fn cut(self, mut text: String) -> String {
        if let Some((end, _)) = text.char_indices().nth(self.longest) {
            text.replace_range(end.., " [cut; see results.json]");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    #[rstest]
    #[case("suites/common/30-watchdog.yaml", "suites.common.30-watchdog")]
    #[case("../lab/v1.2/own.tests.YML", "lab.v1_2.own_tests")]
    #[case("/srv/own", "srv.own")]
    fn the_class_is_the_suites_name(#[case] suite: &str, #[case] class: &str) {
        assert_eq!(super::class_name(suite), class);
    }
}
