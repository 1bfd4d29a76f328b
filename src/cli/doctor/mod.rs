//! `isotest doctor`: the report, and the checks that every protocol has.

pub mod files;
mod finding;
mod hooks;
mod timing;

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use self::finding::{Finding, Level};
use super::exit::Exit;
use super::signals::cancel_on_signal;
use crate::engine::bench::BenchFile;
use crate::engine::lab::Request;
use crate::engine::outcome::Cancel;
use crate::engine::text::count;
use crate::engine::yaml::FileError;
use crate::link::HostWarning;

/// Prints findings as they come, and counts them.
pub struct Doctor {
    pub cancel: Cancel,
    problems: usize,
    warnings: usize,
}

impl Doctor {
    pub fn report(&mut self, finding: Finding) {
        self.problems += usize::from(finding.level == Level::Problem);
        self.warnings += usize::from(finding.level == Level::Warning);
        // The exit code stands even if nobody reads the findings.
        writeln!(anstream::stdout(), "{finding}").ok();
    }

    pub fn report_bench_warnings(&mut self, warnings: &[FileError]) {
        for warning in warnings {
            let fix = format!("review line {} of the bench file", warning.position().line);
            self.report(Finding::warning("bench", warning.message(), fix));
        }
    }

    pub fn report_host_warnings(&mut self, warnings: Vec<HostWarning>) {
        warnings.into_iter().for_each(|it| self.report(Finding::warning("link", it.text, it.fix)));
    }

    /// Tries the `firmware` hook and these reads, and parses the hooks that would change the device.
    /// The reads are grouped by who serves them, and a failure that repeats ends its group.
    pub fn check_hooks(
        &mut self,
        bench: Arc<dyn BenchFile>,
        reads: Vec<Vec<Request>>,
    ) -> anyhow::Result<()> {
        hooks::examine(bench, reads, &self.cancel.clone(), &mut |finding| self.report(finding))
    }

    /// Holds this machine's lateness against the bench's tightest window, which `source` names.
    pub fn check_timing(&mut self, window: Duration, source: &str) {
        if !self.cancel.requested() {
            self.report(timing::examine((window, source)));
        }
    }
}

/// `out` is the folder that runs will write their reports into.
pub fn run(
    out: Option<&Path>,
    examine: impl FnOnce(&mut Doctor) -> anyhow::Result<()>,
) -> anyhow::Result<Exit> {
    let mut doctor = Doctor { cancel: cancel_on_signal()?, problems: 0, warnings: 0 };
    examine(&mut doctor)?;
    files::examine(out).into_iter().for_each(|finding| doctor.report(finding));
    let Doctor { cancel, problems, warnings } = doctor;
    let summary = match (cancel.requested(), problems) {
        (true, _) => "Stopped before the end".to_owned(),
        (false, 0) => "The lab is ready".to_owned(),
        (false, _) => count(problems, "problem"),
    };
    writeln!(anstream::stdout(), "\n{summary}; {}.", count(warnings, "warning")).ok();
    Ok(if problems == 0 && !cancel.requested() { Exit::Passed } else { Exit::Undecided })
}
