//! The run as it happens: lines on standard output, and a progress bar on a terminal.

use std::fmt::Write as _;
use std::io::Write;
use std::path::{Path, PathBuf};

use anstyle::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::causes::Cause;
use super::evidence::{Lines, evidence};
use super::file_names::PAGE;
use super::record::{Counts, TestRecord};
use super::results::Results;
use crate::engine::outcome::Verdict;
use crate::engine::text::{self, one_line};

const BOLD: Style = Style::new().bold();
const DIM: Style = Style::new().dimmed();
const WARNING: Style = AnsiColor::Yellow.on_default().bold();
/// The closing summary names this many causes, and this many undecided tests.
const RECAP: usize = 20;

pub struct Console {
    out: Box<dyn Write + Send>,
    bar: ProgressBar,
    folder: PathBuf,
    running: String,
    shown: Counts,
    planned: usize,
    /// The places of the failed tests whose evidence has been printed.
    explained: Vec<usize>,
}

impl Console {
    /// The bar shows only where standard error is a terminal.
    pub fn standard(folder: &Path) -> Console {
        let template = "{elapsed:>4} [{bar:24}] {pos}/{len}{prefix:.red} {wide_msg}";
        let style = ProgressStyle::with_template(template).expect("a valid template");
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr_with_hz(5));
        let bar = bar.with_style(style.progress_chars("=> "));
        Console { bar, ..Console::plain(folder, Box::new(anstream::stdout())) }
    }

    pub fn plain(folder: &Path, out: Box<dyn Write + Send>) -> Console {
        let (bar, folder) = (ProgressBar::hidden(), folder.to_owned());
        let (running, shown, explained) = Default::default();
        Console { out, bar, folder, running, shown, planned: 0, explained }
    }

    /// A reader that has left does not stop the run, so errors are ignored.
    fn print(&mut self, lines: &str) {
        let _ = self.bar.suspend(|| self.out.write_all(lines.as_bytes()));
    }

    /// Introduces the latest part.
    pub fn run_started(&mut self, results: &Results, planned: usize) {
        let Some(part) = results.parts.last() else { return };
        self.planned += planned;
        self.bar.set_length(self.planned as u64);
        let bench = &part.bench;
        let shard = part.shard.map(|s| format!(", shard {}/{}", s.index, s.count));
        let mut lines = format!(
            "{BOLD}{}{BOLD:#}: {} of the {} at {}, seed {}{}\n",
            one_line(&bench.name),
            text::count(planned, "test"),
            bench.role,
            bench.device,
            part.seed,
            shard.unwrap_or_default(),
        );
        let mut fact = |name: &str, value: &str| {
            let _ = writeln!(lines, "  {DIM}{name:<9}{DIM:#} {}", one_line(value));
        };
        part.simulated.iter().for_each(|device| fact("simulated", device));
        fact("protocol", results.protocol_title());
        fact("link", &part.link.kind);
        if results.parts.len() == 1 {
            fact("profile", &format!("{}. {}", results.profile, results.profile_standing));
        }
        self.print(&lines);
    }

    pub fn firmware(&mut self, version: &str) {
        self.print(&format!("  {DIM}firmware {DIM:#} {}\n", one_line(version)));
    }

    pub fn tests_started(&mut self, ids: &[String]) {
        self.running = one_line(ids.first().map_or("", String::as_str)).into_owned();
        if ids.len() > 1 {
            let _ = write!(self.running, " and {} more", ids.len() - 1);
        }
        self.bar.set_message(self.running.clone());
    }

    pub fn activity(&mut self, what: &str) {
        self.bar.set_message(format!("{}: {}", self.running, one_line(what)));
    }

    pub fn tick(&self) {
        if self.planned > 0 {
            self.bar.tick();
        }
    }

    pub fn warning(&mut self, message: &str) {
        self.print(&format!("{WARNING}warning:{WARNING:#} {}\n", one_line(message)));
    }

    /// Prints the tests that have not been printed yet.
    pub fn catch_up(&mut self, results: &Results) {
        let mut lines = String::new();
        let causes = results.causes_by_place();
        for (place, test) in results.tests.iter().enumerate().skip(self.shown.total()) {
            self.shown.add(test);
            let total = self.planned.max(self.shown.total()).to_string();
            let count = format!("{:>width$}/{total}", self.shown.total(), width = total.len());
            let _ = write!(lines, "{DIM}[{count}]{DIM:#} {}", headline(test));
            if test.result.verdict != Verdict::Skipped {
                let _ = write!(lines, " {DIM}({}){DIM:#}", text::elapsed(test.result.duration));
            }
            let cause = causes.get(&place).copied();
            let has_this_cause = |other: &&usize| {
                causes.get(other).zip(cause).is_some_and(|(a, b)| a.requirement == b.requirement)
            };
            if let Some(first) = self.explained.iter().find(has_this_cause) {
                let first = one_line(results.tests[*first].id());
                let _ = writeln!(lines, ": the same cause as {first}");
                continue;
            }
            lines.push('\n');
            self.explained.extend(cause.map(|_| place));
            write_details(&mut lines, self.details(results, test, cause));
        }
        if self.shown.fail > 0 {
            let causes = text::count(results.causes.len(), "cause");
            self.bar.set_prefix(format!(" {} failed, {causes}", self.shown.fail));
        }
        self.bar.set_position(self.shown.total() as u64);
        self.print(&lines);
    }

    fn details(&self, results: &Results, test: &TestRecord, cause: Option<&Cause>) -> Lines {
        let result = &test.result;
        match result.verdict {
            Verdict::Pass => return Vec::new(),
            Verdict::Skipped => return vec![("why", result.message.clone())],
            _ => {}
        }
        let mut details = vec![("test", result.info.title.clone())];
        details.extend(evidence(test, cause, results.rules));
        let capture = test.capture.iter().map(|name| self.folder.join(name));
        details.extend(capture.map(|path| ("capture", path.display().to_string())));
        if result.verdict == Verdict::Fail {
            details.extend(results.rerun_command(test).map(|command| ("rerun", command)));
        }
        details.retain(|(_, value)| !value.is_empty());
        details
    }

    fn write_causes(&self, lines: &mut String, results: &Results) {
        let count = results.causes.len();
        for (cause, number) in results.causes.iter().zip(1..).take(RECAP) {
            let (colour, known) = match cause.known_failure {
                Some(_) => (AnsiColor::Yellow, " (known)"),
                None => (AnsiColor::Red, ""),
            };
            let style = colour.on_default().bold();
            let label = match count {
                1 => "1 cause".to_owned(),
                _ => format!("cause {number} of {count}"),
            };
            let _ =
                writeln!(lines, "{style}{label}{known}:{style:#} {}", one_line(&cause.to_string()));
            let plainest = &results.tests[cause.places[0]];
            let mut details = vec![("plainest", plainest.id().to_owned())];
            details.extend(self.details(results, plainest, Some(cause)));
            let shorter = cause.capture.iter().filter(|_| cause.capture != plainest.capture);
            let shorter = shorter.map(|name| self.folder.join(name).display().to_string());
            details.extend(shorter.map(|path| ("shortest", path)));
            write_details(lines, details);
        }
        if count > RECAP {
            let _ = writeln!(lines, "and {} more", count - RECAP);
        }
    }

    pub fn summary(&mut self, results: &Results) {
        self.bar.finish_and_clear();
        let mut lines = String::from("\n");
        self.write_causes(&mut lines, results);
        let mut undecided: Vec<_> = (results.tests.iter())
            .filter(|test| matches!(test.result.verdict, Verdict::Error | Verdict::Inconclusive))
            .collect();
        undecided.sort_by_key(|test| test.result.verdict);
        for test in undecided.iter().take(RECAP) {
            let _ = writeln!(lines, "{}: {}", headline(test), one_line(&test.result.message));
        }
        if undecided.len() > RECAP {
            let _ = writeln!(lines, "and {} more", undecided.len() - RECAP);
        }
        for entry in &results.known_failures_passing {
            let _ = writeln!(
                lines,
                "{WARNING}known failure now passes:{WARNING:#} {}; take it off the list",
                one_line(entry)
            );
        }
        if let Some(changes) = &results.changes {
            let _ = write!(lines, "{changes:.RECAP$}");
        }
        if !results.complete {
            let why = one_line(results.stopped.as_deref().unwrap_or("no cause is recorded"));
            let _ = write!(lines, "{WARNING}incomplete:{WARNING:#} {why}");
            if !results.not_run.is_empty() {
                let _ = write!(lines, " ({} not run)", text::count(results.not_run.len(), "test"));
            }
            lines.push('\n');
        }
        let _ = writeln!(lines, "{BOLD}{}{BOLD:#}", results.counts());
        let page = self.folder.join(PAGE);
        if page.is_file() {
            let _ = writeln!(lines, "report: {}", one_line(&page.to_string_lossy()));
        }
        self.print(&lines);
    }
}

fn write_details(lines: &mut String, details: Lines) {
    for (name, value) in details {
        let _ = writeln!(lines, "    {DIM}{name:<11}{DIM:#} {}", one_line(&value));
    }
}

fn headline(test: &TestRecord) -> String {
    let (colour, word) = match test.result.verdict {
        Verdict::Fail if test.is_known_failure() => (AnsiColor::Yellow, "FAIL (known)"),
        Verdict::Fail => (AnsiColor::Red, "FAIL"),
        Verdict::Error => (AnsiColor::Magenta, "ERROR"),
        Verdict::Inconclusive => (AnsiColor::Yellow, "INCONCLUSIVE"),
        Verdict::Skipped => (AnsiColor::Cyan, "skip"),
        Verdict::Pass => (AnsiColor::Green, "pass"),
    };
    let style = colour.on_default().bold();
    format!("{style}{word}{style:#} {}", one_line(test.id()))
}
