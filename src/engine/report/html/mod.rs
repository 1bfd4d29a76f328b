//! `index.html`: one page that needs no network, and reads without scripts too.

mod coverage;
mod plots;
mod timeline;

use std::collections::{BTreeMap, HashMap};
use std::io;

use serde::Serialize;

use super::file_names::is_capture_name;
use super::ladder::{Ladder, Ladders};
use super::record::{Conclusion, Counts, Segment, TestRecord};
use super::results::Results;
use super::template;
use crate::engine::outcome::Verdict;
use crate::engine::text;
use crate::engine::time::nanos;
use timeline::Timeline;

/// This many of the tests that need attention start unfolded.
const UNFOLDED: usize = 5;

#[derive(Serialize)]
struct Page<'a> {
    run: &'a Results,
    headline: String,
    conclusion: Conclusion,
    counts: Counts,
    name: String,
    firmware: Option<String>,
    simulated: Option<String>,
    started_ns: i64,
    duration_ns: i64,
    manual: &'static str,
    groups: Vec<Group<'a>>,
    coverage: coverage::Coverage<'a>,
    plots: plots::Plots<'a>,
}

#[derive(Serialize)]
struct Group<'a> {
    title: &'a str,
    urgent: bool,
    tests: Vec<TestView<'a>>,
}

#[derive(Serialize)]
struct TestView<'a> {
    /// Its place in the run's `tests`.
    index: usize,
    open: bool,
    /// `new` or `fixed` since the baseline.
    change: Option<&'static str>,
    rule: Option<(&'static str, &'static str)>,
    link: Option<String>,
    segments: Vec<(&'a Segment, Option<String>)>,
    rerun: Option<String>,
    timelines: Vec<Timeline<'a>>,
    ladder: Option<&'a Ladder>,
}

pub fn write(results: &Results, ladders: &Ladders, to: &mut dyn io::Write) -> io::Result<()> {
    let ends = results.tests.iter().map(|test| test.result.started + test.result.duration);
    let page = Page {
        run: results,
        headline: headline(results),
        conclusion: results.conclusion(),
        counts: results.counts(),
        name: results.across_parts(|part| Some(&part.bench.name)).unwrap_or("isotest".into()),
        firmware: results.firmware(),
        simulated: results.across_parts(|part| part.simulated.as_deref()),
        started_ns: results.started().0,
        duration_ns: nanos(ends.max().unwrap_or_default().since(results.started())),
        manual: results.rules.map_or("", |rules| rules.document),
        groups: groups(results, ladders),
        coverage: coverage::Coverage::of(results),
        plots: plots::Plots::of(results),
    };
    template::render("index.html", &page, to)
}

fn headline(results: &Results) -> String {
    let counts = results.counts();
    match results.conclusion() {
        Conclusion::Failed => format!("{} failed", text::count(counts.fail - counts.known, "test")),
        Conclusion::Passed if counts.known > 0 => "Only known failures".into(),
        Conclusion::Passed => "All that ran passed".into(),
        Conclusion::Empty => "No tests".into(),
        Conclusion::Undecided if !results.complete => "Incomplete".into(),
        Conclusion::Undecided if counts.skipped == counts.total() => "All skipped".into(),
        Conclusion::Undecided => "Undecided".into(),
    }
}

/// Failures first, the new ones at their head; then the rest, suite by suite.
fn groups<'a>(results: &'a Results, ladders: &'a Ladders) -> Vec<Group<'a>> {
    let mut changes = HashMap::new();
    if let Some(since) = &results.changes {
        changes.extend(since.new_failures.iter().map(|test| (&*test.id, "new")));
        changes.extend(since.fixes.iter().map(|test| (&*test.id, "fixed")));
    }
    let mut order: Vec<_> = results.tests.iter().enumerate().collect();
    order.sort_by_key(|(_, test)| (test.result.verdict, !changes.contains_key(test.id())));
    let mut groups: BTreeMap<(u8, &str), Vec<TestView>> = BTreeMap::new();
    let mut unfolded = 0;
    for (index, test) in order {
        let (rank, title) = heading(test);
        let open = rank < 3 && unfolded < UNFOLDED;
        unfolded += usize::from(open);
        let broken =
            test.result.failure.as_ref().and_then(|f| results.rules?.requirement(&f.requirement));
        let segments = results.segments.iter().filter(|segment| segment.test == test.id());
        groups.entry((rank, title)).or_default().push(TestView {
            index,
            open,
            change: changes.get(test.id()).copied(),
            rule: broken.map(|rule| (rule.text, rule.chapter)),
            link: test.capture.as_deref().and_then(link),
            segments: segments.map(|segment| (segment, link(&segment.capture))).collect(),
            rerun: results.rerun_command(test),
            timelines: Timeline::of_test(&test.result.measurements),
            ladder: test.capture.as_ref().and_then(|capture| ladders.0.get(capture)),
        });
    }
    groups
        .into_iter()
        .map(|((rank, title), tests)| Group { title, urgent: rank < 4, tests })
        .collect()
}

fn heading(test: &TestRecord) -> (u8, &str) {
    match test.result.verdict {
        Verdict::Fail if test.is_known_failure() => (3, "Known failures"),
        Verdict::Fail => (0, "Failures: the device broke a requirement"),
        Verdict::Error => (1, "Errors: the lab is broken"),
        Verdict::Inconclusive => (2, "Inconclusive: the harness cannot tell"),
        Verdict::Skipped => (4, "Skipped"),
        Verdict::Pass if test.result.info.suite.is_empty() => (5, "Passed"),
        Verdict::Pass => (5, &test.result.info.suite),
    }
}

/// Stored results may come from anywhere, so only a path into `captures/` becomes a link.
fn link(capture: &str) -> Option<String> {
    is_capture_name(capture).then(|| capture.to_owned())
}
