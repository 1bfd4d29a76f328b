//! Takes a plan test by test, and each test attempt by attempt.

use std::sync::Arc;

use super::driver::Driver;
use super::script::Script;
use super::state::Runner;
use super::stop::Stop;
use super::test_run::TestRun;
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Cancel, Event, RunEnd, Verdict};
use crate::engine::suite::Planned;

/// The most tests that run together.
const GROUP: usize = 16;

impl<D: Driver> Runner<D> {
    /// Runs tests and sends their events. It may be called again with more.
    pub fn run(&mut self, tests: &[Planned<'_, D::Protocol>]) {
        let together = |a: &Planned<'_, D::Protocol>, b: &Planned<'_, D::Protocol>| {
            a.group == b.group && a.target.connection != b.target.connection && a.shares_the_link()
        };
        for group in tests.chunk_by(together).flat_map(|group| group.chunks(GROUP)) {
            if self.options.cancel.requested() {
                self.stopped.get_or_insert("interrupted".into());
            }
            if self.options.fail_fast && !self.broken.is_empty() {
                self.stopped.get_or_insert("--fail-fast".into());
            }
            if self.stopped.is_some() {
                return;
            }
            self.run_group(group);
        }
    }

    /// Closes the connections.
    pub fn finish(self) -> RunEnd {
        if self.contacted {
            self.session.block_on(D::disconnect(&self.session), &Cancel::default());
        }
        let dropped_packets = self.session.link_status().dropped;
        let stopped =
            self.stopped.or(self.options.cancel.requested().then(|| "interrupted".into()));
        let mut end = RunEnd { stopped, dropped_packets, ..RunEnd::default() };
        self.session.state.borrow_mut().health().fill_in(&mut end);
        let warnings = self.session.state.borrow_mut().health().account.warnings();
        warnings.into_iter().for_each(|warning| self.session.emit(Event::Warning(warning)));
        end
    }

    fn run_group(&mut self, group: &[Planned<'_, D::Protocol>]) {
        let (started, shared) = (self.session.now(), group.len() > 1);
        self.session
            .emit(Event::TestsStarted(group.iter().map(|test| test.info.id.clone()).collect()));
        self.session.recording_for.replace(group[0].info.id.clone());
        let mut runs: Vec<TestRun<'_, D::Protocol>> = group.iter().map(TestRun::new).collect();
        for run in &mut runs {
            run.conclusion =
                self.reason_to_skip(run.test).map(|why| Conclusion::new(Verdict::Skipped, why));
        }
        while runs.iter().any(|run| run.conclusion.is_none()) && !self.options.cancel.requested() {
            self.prepare(&mut runs);
            self.attempt_undecided(&mut runs, shared);
        }
        self.check_lab_before_failing(&mut runs, self.session.now().since(started));
        if self.contacted
            && self.untestable.len() == self.session.state.borrow().connections().len()
        {
            self.stopped = Some("no connection to the device works".into());
        }
        let mut state = self.session.state.borrow_mut();
        let (during, lateness) =
            ((started, self.now()), std::mem::take(&mut state.health().recent_worst));
        let results: Vec<_> =
            runs.into_iter().map(|run| run.into_result(state.evidence(), during, shared)).collect();
        let recording = Arc::new(state.evidence().take_recording());
        for mut result in results {
            result.lateness = lateness;
            self.broken.extend(result.failure.as_ref().map(|failure| failure.requirement.clone()));
            self.session.emit(Event::TestFinished {
                result: Box::new(result),
                recording: recording.clone(),
            });
        }
    }

    fn reason_to_skip(&self, test: &Planned<'_, D::Protocol>) -> Option<String> {
        test.skip.clone().or_else(|| {
            match Script::new(&self.session, test, false).ensure_lab_offers_enough() {
                Err(Stop::Skipped(why)) => Some(why),
                _ => None,
            }
        })
    }
}
