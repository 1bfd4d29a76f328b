//! Takes a plan test by test, and each test attempt by attempt.

use std::sync::Arc;

use super::driver::Driver;
use super::script::Script;
use super::state::Runner;
use super::stop::Stop;
use super::test_run::TestRun;
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Cancel, Event, RunEnd, Verdict};
use crate::engine::suite::step::{CommonStep, Step};
use crate::engine::suite::{Planned, Protocol};

/// The most tests that run together.
const GROUP: usize = 16;

/// A `write` makes the passive checker look away, which must not cost another test its findings.
fn tolerates_other_tests<P: Protocol>(test: &Planned<'_, P>) -> bool {
    let writes = test.all_steps().any(|step| matches!(step, Step::Common(CommonStep::Write(_))));
    test.skip.is_none() && test.shares_the_link() && !writes
}

/// Cuts the plan into the runs of tests that go together: one test on each of its connections, and
/// with it the next tests if they need none of those connections.
fn groups<'t, 'a, P: Protocol>(tests: &'t [Planned<'a, P>]) -> Vec<&'t [Planned<'a, P>]> {
    let is_same_test = |a: &Planned<'_, P>, b: &Planned<'_, P>| {
        a.group == b.group && a.target.connection != b.target.connection && a.shares_the_link()
    };
    let (mut groups, mut end) = (Vec::<&[Planned<'a, P>]>::new(), 0);
    for next in tests.chunk_by(is_same_test).flat_map(|same| same.chunks(GROUP)) {
        let can_join = |last: &mut &[Planned<'a, P>]| {
            let is_free = |id| last.iter().all(|test| test.target.connection != id);
            last.len() + next.len() <= GROUP
                && next.iter().all(|test| is_free(test.target.connection))
                && last.iter().chain(next).all(tolerates_other_tests)
        };
        let start = end - groups.pop_if(can_join).map_or(0, <[_]>::len);
        end += next.len();
        groups.push(&tests[start..end]);
    }
    groups
}

impl<D: Driver> Runner<D> {
    /// Runs tests and sends their events. It may be called again with more.
    pub fn run(&mut self, tests: &[Planned<'_, D::Protocol>]) {
        for group in groups(tests) {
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
