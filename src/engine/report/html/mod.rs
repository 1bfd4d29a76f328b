//! `index.html`: one page that needs no network, and reads without scripts too.

mod coverage;
mod plots;
mod timeline;

use std::collections::{BTreeMap, HashMap};
use std::io;

use serde::Serialize;

use super::causes::Cause;
use super::evidence::{basis_in_words, rule_in_words};
use super::file_names::is_capture_name;
use super::ladder::{Ladder, Ladders};
use super::record::{Conclusion, Counts, Segment};
use super::results::Results;
use super::template;
use crate::engine::outcome::{Basis, Verdict};
use crate::engine::text;
use crate::engine::time::nanos;
use timeline::Timeline;

/// This many of the plainest tests, errors and inconclusive tests start unfolded.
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
    protocol: &'a str,
    /// The document that the requirements' chapters belong to, unless each names its own.
    document: &'static str,
    causes: Vec<CauseView<'a>>,
    groups: Vec<Group<'a>>,
    coverage: coverage::Coverage<'a>,
    plots: plots::Plots<'a>,
}

#[derive(Serialize)]
struct CauseView<'a> {
    cause: &'a Cause,
    is_new: bool,
    /// The requirement's text and source, or the assumption.
    rule: String,
    link: Option<String>,
}

#[derive(Serialize)]
struct Group<'a> {
    title: String,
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
    /// The requirement of the cause that it is filed under.
    cause: Option<&'a str>,
    rule: String,
    basis: String,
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
        protocol: results.protocol_title(),
        causes: results.causes.iter().map(|cause| CauseView::of(cause, results)).collect(),
        document: results.rules.map_or("", |rules| rules.document),
        groups: groups(results, ladders),
        coverage: coverage::Coverage::of(results),
        plots: plots::Plots::of(results),
    };
    template::render("index.html", &page, to)
}

fn headline(results: &Results) -> String {
    let counts = results.counts();
    match results.conclusion() {
        Conclusion::Failed => {
            let causes = results.causes.iter().filter(|cause| cause.known_failure.is_none());
            let tests = text::count(counts.fail - counts.known, "test");
            format!("{}, {tests} failed", text::count(causes.count(), "cause"))
        }
        Conclusion::Passed if counts.known > 0 => "Only known failures".into(),
        Conclusion::Passed => "All that ran passed".into(),
        Conclusion::Empty => "No tests".into(),
        Conclusion::Undecided if !results.complete => "Incomplete".into(),
        Conclusion::Undecided if counts.skipped == counts.total() => "All skipped".into(),
        Conclusion::Undecided => "Undecided".into(),
    }
}

impl<'a> CauseView<'a> {
    fn of(cause: &'a Cause, results: &Results) -> CauseView<'a> {
        let mut new = results.changes.iter().flat_map(|changes| &changes.new_causes);
        CauseView {
            cause,
            is_new: new.any(|it| it.requirement == cause.requirement),
            rule: match cause.basis {
                Basis::Manual => rule_in_words(&cause.requirement, cause.basis, results.rules),
                Basis::Profile => basis_in_words(cause.basis, &cause.assumes),
            },
            link: cause.capture.as_deref().and_then(link),
        }
    }
}

/// The sections of the list of tests, in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section<'a> {
    /// The cause at this place in the run's `causes`.
    Cause(usize),
    Errors,
    Inconclusive,
    KnownCause(usize),
    Skipped,
    /// The passed tests of a suite.
    Passed(&'a str),
}

impl Section<'_> {
    fn title(self, results: &Results) -> String {
        let cause = |kind: &str, place: usize| {
            let Cause { requirement, message, .. } = &results.causes[place];
            format!("{kind} {requirement}: {message}")
        };
        match self {
            Section::Cause(place) => cause("Failures from", place),
            Section::Errors => "Errors: the lab is broken".into(),
            Section::Inconclusive => "Inconclusive: the harness cannot tell".into(),
            Section::KnownCause(place) => cause("Known failures from", place),
            Section::Skipped => "Skipped".into(),
            Section::Passed("") => "Passed".into(),
            Section::Passed(suite) => suite.into(),
        }
    }
}

/// The places of the tests in each section. A cause's section starts with its plainest test.
fn sections(results: &Results) -> BTreeMap<Section<'_>, Vec<usize>> {
    let mut sections: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (place, cause) in results.causes.iter().enumerate() {
        let section =
            if cause.known_failure.is_some() { Section::KnownCause } else { Section::Cause };
        sections.insert(section(place), cause.places.clone());
    }
    for (place, test) in results.tests.iter().enumerate() {
        let section = match test.result.verdict {
            Verdict::Fail => continue,
            Verdict::Error => Section::Errors,
            Verdict::Inconclusive => Section::Inconclusive,
            Verdict::Skipped => Section::Skipped,
            Verdict::Pass => Section::Passed(&test.result.info.suite),
        };
        sections.entry(section).or_default().push(place);
    }
    sections
}

fn groups<'a>(results: &'a Results, ladders: &'a Ladders) -> Vec<Group<'a>> {
    let mut changes = HashMap::new();
    if let Some(since) = &results.changes {
        changes.extend(since.new_failures.iter().map(|test| (&*test.id, "new")));
        changes.extend(since.fixes.iter().map(|test| (&*test.id, "fixed")));
    }
    let causes = results.causes_by_place();
    let mut unfolded = 0;
    let mut view = |section: Section<'_>, index: usize| {
        let (test, cause) = (&results.tests[index], causes.get(&index).copied());
        let open = section <= Section::Inconclusive
            && cause.is_none_or(|cause| cause.places[0] == index)
            && unfolded < UNFOLDED;
        unfolded += usize::from(open);
        let info = &test.result.info;
        let (basis, assumes) = (test.result.failure.as_ref())
            .map_or((info.basis, &info.assumes), |failure| (failure.basis, &failure.assumes));
        let rule = cause.map(|cause| rule_in_words(&cause.requirement, basis, results.rules));
        let segments = results.segments.iter().filter(|segment| segment.test == test.id());
        TestView {
            index,
            open,
            change: changes.get(test.id()).copied(),
            cause: cause.map(|cause| &*cause.requirement),
            rule: rule.unwrap_or_default(),
            basis: basis_in_words(basis, assumes),
            link: test.capture.as_deref().and_then(link),
            segments: segments.map(|segment| (segment, link(&segment.capture))).collect(),
            rerun: results.rerun_command(test),
            timelines: Timeline::of_test(&test.result.measurements),
            ladder: test.capture.as_ref().and_then(|capture| ladders.0.get(capture)),
        }
    };
    let group = |(section, places): (Section<'_>, Vec<usize>)| Group {
        title: section.title(results),
        urgent: section < Section::Skipped,
        tests: places.into_iter().map(|place| view(section, place)).collect(),
    };
    sections(results).into_iter().map(group).collect()
}

/// Stored results may come from anywhere, so only a path into `captures/` becomes a link.
fn link(capture: &str) -> Option<String> {
    is_capture_name(capture).then(|| capture.to_owned())
}
