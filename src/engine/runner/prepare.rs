//! Gets the device ready for an attempt: first contact, a reset, and what earlier tests left undone.

use super::cleanup::PendingCleanup;
use super::driver::Driver;
use super::script::Script;
use super::state::Runner;
use super::test_run::TestRun;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Cancel, Event, Verdict};
use crate::engine::suite::step::{ProtocolStep, Step};

/// A hook that hangs takes its whole time limit at each try, so a clean-up is not tried for ever.
const CLEANUP_RETRIES: u32 = 3;

impl<D: Driver> Runner<D> {
    /// Gets the device ready, and concludes the tests for which that cannot be done.
    pub(super) fn prepare(&mut self, runs: &mut [TestRun<'_, D::Protocol>]) {
        let first = !std::mem::replace(&mut self.contacted, true);
        let mut undecided: Vec<_> =
            runs.iter_mut().filter(|run| run.conclusion.is_none()).collect();
        if first {
            self.make_first_contact(&mut undecided);
        }
        let is_quicker = |test| {
            let time = self.session.reset_time.get();
            time.is_some_and(|time| self.session.state.borrow().reset_is_quicker(test, time))
        };
        let saves_time = undecided.iter().any(|run| is_quicker(run.test))
            && !undecided.iter().any(|run| run.must_not_reset());
        // A device that first contact has turned down is left alone.
        if saves_time && (!first || self.untestable.is_empty()) {
            self.reset(&mut undecided);
        }
        if let Some(run) = undecided.first_mut() {
            self.retry_clean_up(run);
        }
        undecided.iter_mut().for_each(|run| run.inherited = self.cleanup.describe());
        let state = self.session.state.borrow();
        self.untestable.retain(|id, (_, connects)| state.times_connected(*id) == *connects);
        for run in undecided {
            let needs_all = run
                .test
                .all_steps()
                .filter_map(Step::own)
                .any(ProtocolStep::needs_every_connection);
            let own = self.untestable.get(&run.test.target.connection);
            if let Some((why, _)) = own.or(self.untestable.values().next().filter(|_| needs_all)) {
                run.conclusion.get_or_insert(Conclusion::new(Verdict::Error, why));
            }
        }
    }

    fn make_first_contact(&mut self, runs: &mut [&mut TestRun<'_, D::Protocol>]) {
        if D::STARTS_WITH_RESET && self.session.reset_time.get().is_some() {
            self.reset(runs);
        }
        self.ask_firmware();
        let untestable =
            self.session.block_on(D::first_contact(&self.session), &self.options.cancel);
        untestable.into_iter().flatten().for_each(|(id, why)| self.give_up_on(id, why));
    }

    fn retry_clean_up(&mut self, run: &mut TestRun<'_, D::Protocol>) {
        if self.cleanup.describe().is_none() {
            self.cleanup_retries = 0;
        } else if self.cleanup_retries < CLEANUP_RETRIES {
            self.cleanup_retries += 1;
            let mut script = Script::new(&self.session, run.test, false);
            script.cleanup = std::mem::take(&mut self.cleanup);
            self.session.block_on(script.clean_up(), &Cancel::default());
            self.cleanup = script.cleanup;
            run.log.hooks.append(&mut script.log.hooks);
        }
    }

    fn reset(&mut self, runs: &mut [&mut TestRun<'_, D::Protocol>]) {
        let started = self.session.now();
        let Some((reply, call)) =
            self.session.block_on(D::reset(&self.session), &self.options.cancel)
        else {
            return;
        };
        let took = self.session.now().since(started);
        self.session.reset_time.set(matches!(reply, Reply::Done).then_some(took));
        if matches!(reply, Reply::Done) {
            (self.cleanup, self.cleanup_retries) = (PendingCleanup::default(), 0);
        }
        for run in runs {
            run.log.hooks.push(call.clone());
            run.was_reset = true;
            if !matches!(reply, Reply::Done | Reply::Unsupported(_)) {
                run.conclusion = Some(Conclusion::new(Verdict::Error, format!("reset: {reply}")));
            }
        }
    }

    fn ask_firmware(&self) {
        if self.session.lab.borrow().lacks(&Request::Firmware).is_some() {
            return;
        }
        match self
            .session
            .block_on(self.session.ask(Request::Firmware), &self.options.cancel)
            .map(|(done, _)| done.reply)
        {
            Some(Reply::Text(version)) => self.session.emit(Event::Firmware(version)),
            None | Some(Reply::Unsupported(_)) => {}
            Some(other) => self
                .session
                .emit(Event::Warning(format!("the firmware hook gave no version: {other}"))),
        }
    }
}
