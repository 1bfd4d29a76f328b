//! Weighing an attempt against the state of the lab.

use std::time::Duration;

use super::account::{Blame, Incident};
use super::attempt::{Attempted, attempt};
use super::driver::Driver;
use super::script::VariableOf;
use super::state::Runner;
use super::stop::{Circumstances, Proof, Stop};
use super::test_run::TestRun;
use crate::engine::outcome::attempts::{Conclusion, Ending, REQUIRED_REPEATS};
use crate::engine::outcome::{Event, Verdict};
use crate::engine::suite::step::IncidentKind;

/// A device that is back this soon after the hook was brought back by it.
const BACK_AFTER_RESET: Duration = Duration::from_secs(5);

/// What the link reported during an attempt.
#[derive(Clone, Copy)]
struct LinkTrouble {
    dropped: u64,
    went_down: bool,
}

impl<D: Driver> Runner<D> {
    pub(super) fn attempt_undecided(
        &mut self,
        runs: &mut [TestRun<'_, D::Protocol>],
        shared: bool,
    ) {
        let mut undecided: Vec<_> =
            runs.iter_mut().filter(|run| run.conclusion.is_none()).collect();
        let tests: Vec<_> = undecided.iter().map(|run| run.test).collect();
        let before = self.session.link_status();
        let attempted = attempt(&self.session, &tests, shared, &self.options.cancel);
        let after = self.session.link_status();
        let link = LinkTrouble {
            dropped: after.dropped - before.dropped,
            went_down: after.carrier_losses > before.carrier_losses,
        };
        if link.went_down {
            let test = tests.first().map_or("", |test| &test.info.id);
            self.session.emit(Event::Warning(format!("the link went down during {test}")));
        }
        // Once waiting has not brought the device back, the other tests need not wait again.
        let mut device_gone = false;
        for (run, attempted) in undecided.iter_mut().zip(attempted) {
            self.weigh(run, attempted, link, &mut device_gone);
        }
    }

    /// Turns how an attempt ended into a verdict, or leaves the test for another attempt.
    fn weigh(
        &mut self,
        run: &mut TestRun<'_, D::Protocol>,
        attempted: Attempted<VariableOf<D>>,
        link: LinkTrouble,
        device_gone: &mut bool,
    ) {
        let Attempted { outcome, log, cleanup_error, cleanup, silent, proven } = attempted;
        self.cleanup.absorb(cleanup);
        run.absorb(log);
        run.proven = run.proven.take().or(proven);
        let id = run.test.target.connection;
        let hung = matches!(&outcome, Err(Stop::Failed(suspicion)) if suspicion.proof == Proof::RepeatOrHang);
        let needs_recovery = match &outcome {
            Err(Stop::Absent(_)) => true,
            Err(Stop::Failed(_) | Stop::Unsure(_)) => hung || silent,
            _ => false,
        };
        // This comes first, because only the device's next message can show that some were lost.
        let is_gone = needs_recovery && (*device_gone || !self.recover(run, hung));
        *device_gone |= is_gone;
        let ending = match (outcome, cleanup_error) {
            (Err(Stop::Failed(suspicion)), cleanup_error) => {
                cleanup_error.into_iter().for_each(|why| self.session.emit(Event::Warning(why)));
                let mut state = self.session.state.borrow_mut();
                let timing = state.timing(id);
                run.proof = suspicion.proof;
                let away = silent || link.went_down;
                suspicion.weigh(&Circumstances {
                    health: state.health(),
                    dropped: link.dropped,
                    away,
                    outage: timing.outage,
                    slow_answers: timing.slow_answers,
                })
            }
            (Err(Stop::Broken(why)), _) | (_, Some(why)) => Ending::Broken(why),
            (Ok(()), _) => Ending::Passed(run.summary()),
            (Err(Stop::Unsure(why)), _) => Ending::Disturbed(why),
            (Err(Stop::Skipped(why)), _) => Ending::Skipped(why),
            (Err(Stop::Absent(why)), _) => {
                Ending::Outage(format!("{why}: the device or its link was away"))
            }
        };
        run.is_suspected |= matches!(ending, Ending::Suspected { silent: false, .. });
        run.conclusion =
            run.attempts.conclude(ending.clone(), self.required_repeats(&ending, is_gone));
        if is_gone && !self.options.cancel.requested() {
            self.conclude_without_device(run, ending, hung);
        }
        if run.failing().is_some() {
            self.session.state.borrow_mut().health().account.forget_test(&run.test.info.id);
        }
    }

    /// Gets the device back. A reset that this takes goes into the account, unless the test has
    /// made the device hang.
    fn recover(&self, run: &mut TestRun<'_, D::Protocol>, hung: bool) -> bool {
        let (id, session) = (run.test.target.connection, &self.session);
        let recover = |may_reset| {
            let recovery = D::recover(session, id, may_reset);
            session.block_on(recovery, &self.options.cancel).unwrap_or_default()
        };
        let start = session.state.borrow().last_received(id);
        // An outage may happen to end at a reset. A long wait first shows that the reset was needed.
        let waits_first =
            !hung && session.state.borrow_mut().health().account.has(IncidentKind::Reset);
        if waits_first && recover(false).0 {
            return true;
        }
        let (is_back, call) = recover(self.session.reset_time.get().is_some());
        if let Some(call) = call.as_ref().filter(|_| is_back && !hung) {
            let is_prompt = self.now().since(call.started + call.duration) < BACK_AFTER_RESET;
            let blame = if waits_first && is_prompt { Blame::Device } else { Blame::Unknown };
            let incident =
                Incident { kind: IncidentKind::Reset, start, length: Duration::ZERO, blame };
            session.state.borrow_mut().health().account.note(incident);
        }
        run.log.hooks.extend(call);
        is_back
    }

    /// How often this suspicion must be seen.
    fn required_repeats(&self, ending: &Ending, is_gone: bool) -> usize {
        match ending {
            _ if is_gone => usize::MAX,
            Ending::Suspected { failure, silent: false }
                if self.broken.contains(&failure.requirement) =>
            {
                1
            }
            _ => REQUIRED_REPEATS + usize::from(self.session.state.borrow_mut().health().lossy),
        }
    }

    /// Ends a test whose device has not come back, and gives up on its connection.
    fn conclude_without_device(
        &mut self,
        run: &mut TestRun<'_, D::Protocol>,
        ending: Ending,
        hung: bool,
    ) {
        let (id, test) = (run.test.target.connection, &run.test.info.id);
        let link_is_down = self.session.link_status().is_down;
        let advice = match (link_is_down, self.session.reset_time.get()) {
            (true, _) => {
                "The link is down, or the device is not found on it: check its power and cable"
            }
            (false, Some(_)) => {
                "The reset hook did not bring it back: check the device and the network"
            }
            (false, None) => {
                "Check the device and the network. With a `reset` hook the run can go on by itself"
            }
        };
        let why = format!(
            "connection {id} stopped working during {test} and has not come back. {advice}"
        );
        // With a reset that did not help either, the lab is the likelier cause.
        let blames_device = hung && !link_is_down && self.session.reset_time.get().is_none();
        match ending {
            Ending::Proven(_) => {}
            Ending::Suspected { failure, .. } if blames_device => {
                run.log
                    .notes
                    .push("the device never recovered, so the test could not be repeated".into());
                run.conclusion = Some(Conclusion::fail(&failure));
            }
            _ => run.conclusion = Some(Conclusion::new(Verdict::Error, &why)),
        }
        self.give_up_on(id, why);
    }
}
