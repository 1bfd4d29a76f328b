//! Weighing an attempt against the state of the lab.

use super::Runner;
use super::attempt::{Attempted, attempt};
use super::stop::{Circumstances, Proof, Stop};
use super::test_run::TestRun;
use crate::engine::outcome::attempts::{Conclusion, Ending, REQUIRED_REPEATS};
use crate::engine::outcome::{Event, Verdict};

/// What the link reported during an attempt.
#[derive(Clone, Copy)]
struct LinkTrouble {
    dropped: u64,
    went_down: bool,
}

impl Runner {
    pub(super) fn attempt_undecided(&mut self, trials: &mut [TestRun<'_>], shared: bool) {
        let mut undecided: Vec<_> =
            trials.iter_mut().filter(|trial| trial.conclusion.is_none()).collect();
        let tests: Vec<_> = undecided.iter().map(|trial| trial.test).collect();
        let counters = |runner: &Runner| {
            runner.session.with_link(|link| (link.dropped(), link.carrier_losses()))
        };
        let before = counters(self);
        let attempted = attempt(&self.session, &tests, shared, &self.options.cancel);
        let after = counters(self);
        let link = LinkTrouble { dropped: after.0 - before.0, went_down: after.1 > before.1 };
        if link.went_down {
            let test = tests.first().map_or("", |test| &test.info.id);
            self.session.emit(Event::Warning(format!("the link went down during {test}")));
        }
        // Once waiting has not brought the device back, the other tests need not wait again.
        let mut device_gone = false;
        for (trial, attempted) in undecided.iter_mut().zip(attempted) {
            self.weigh(trial, attempted, link, &mut device_gone);
        }
    }

    fn weigh(
        &mut self,
        trial: &mut TestRun<'_>,
        attempted: Attempted,
        link: LinkTrouble,
        device_gone: &mut bool,
    ) {
        let Attempted { outcome, log, untidy, cleanup, silent, proven } = attempted;
        self.cleanup.absorb(cleanup);
        trial.absorb(log);
        trial.proven = trial.proven.take().or(proven);
        let id = trial.test.connection;
        let ruin = matches!(&outcome, Err(Stop::Failed(suspicion)) if suspicion.proof == Proof::RepeatOrHang);
        let needs_reviving = match &outcome {
            Err(Stop::Absent(_)) => true,
            Err(Stop::Failed(_) | Stop::Unsure(_)) => ruin || silent,
            _ => false,
        };
        // This comes first, because only the device's next message can show that some were lost.
        let is_gone = needs_reviving && (*device_gone || !self.revive(trial));
        *device_gone |= is_gone;
        let ending = match (outcome, untidy) {
            (Err(Stop::Failed(suspicion)), untidy) => {
                untidy.into_iter().for_each(|why| self.session.emit(Event::Warning(why)));
                let state = self.session.state.borrow();
                let own = &state.connections[&id];
                trial.proof = suspicion.proof;
                let away = silent || link.went_down;
                suspicion.weigh(&Circumstances {
                    health: &state.health,
                    dropped: link.dropped,
                    away,
                    outage: own.outage(),
                    slow_answers: own.pace.usual_worst().filter(|it| *it > own.tolerance.answer()),
                })
            }
            (Err(Stop::Broken(why)), _) | (_, Some(why)) => Ending::Broken(why),
            (Ok(()), _) => Ending::Passed(trial.summary()),
            (Err(Stop::Unsure(why)), _) => Ending::Disturbed(why),
            (Err(Stop::Skipped(why)), _) => Ending::Skipped(why),
            (Err(Stop::Absent(why)), _) => {
                Ending::Outage(format!("{why}: the device or its link was away"))
            }
        };
        trial.is_suspected |= matches!(ending, Ending::Suspected { silent: false, .. });
        trial.conclusion =
            trial.attempts.conclude(ending.clone(), self.required_repeats(&ending, is_gone));
        if is_gone && !self.options.cancel.requested() {
            self.conclude_without_device(trial, ending, ruin);
        }
    }

    fn revive(&self, trial: &mut TestRun<'_>) -> bool {
        let revival = self.session.revive(trial.test.connection, self.reset_time.is_some());
        let (revived, call) =
            self.session.block_on(revival, &self.options.cancel).unwrap_or_default();
        trial.log.hooks.extend(call);
        revived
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
            _ => REQUIRED_REPEATS + usize::from(self.session.state.borrow().health.lossy),
        }
    }

    fn conclude_without_device(&mut self, trial: &mut TestRun<'_>, ending: Ending, ruin: bool) {
        let (id, test) = (trial.test.connection, &trial.test.info.id);
        let link_is_down = self.session.with_link(|link| link.is_down());
        let advice = match (link_is_down, self.reset_time) {
            (true, _) => {
                "The link is down, or the device does not answer ARP: check its power and cable"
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
        let blames_device = ruin && !link_is_down && self.reset_time.is_none();
        match ending {
            Ending::Proven(_) => {}
            Ending::Suspected { failure, .. } if blames_device => {
                trial
                    .log
                    .notes
                    .push("the device never recovered, so the test could not be repeated".into());
                trial.conclusion = Some(Conclusion::fail(&failure));
            }
            _ => trial.conclusion = Some(Conclusion::new(Verdict::Error, &why)),
        }
        self.give_up_on(id, why);
    }
}
