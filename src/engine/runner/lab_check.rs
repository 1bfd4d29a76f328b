//! Taking back a failure that the lab is shown to be able to cause.

use std::time::Duration;

use super::driver::Driver;
use super::driver::Flaw;
use super::state::LabStatus;
use super::state::Runner;
use super::stop::Proof;
use super::test_run::TestRun;
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Event, Mark, Verdict};

const SHORTEST_CHECK: Duration = Duration::from_millis(1500);
const CHECK_UNDER_SUSPICION: Duration = Duration::from_secs(20);
const LONGEST_CHECK: Duration = Duration::from_secs(60);
/// A flaw is looked for again after this long, because labs recover.
const FLAW_LASTS: Duration = Duration::from_secs(60);

impl<D: Driver> Runner<D> {
    /// Turns a failure into `inconclusive` or `error` if plain traffic shows that the lab can cause
    /// it. `tried` is how long the attempts took.
    pub(super) fn check_lab_before_failing(
        &mut self,
        runs: &mut [TestRun<'_, D::Protocol>],
        tried: Duration,
    ) {
        for run in runs {
            let Some(failed) = run.failing().cloned() else { continue };
            let is_testable = !self.untestable.contains_key(&run.test.target.connection);
            let is_under_suspicion = matches!(self.lab_status, LabStatus::Flawed(..))
                || self.session.state.borrow_mut().health().has_reordered();
            let is_in_doubt = run.proof != Proof::Given || is_under_suspicion;
            let mut unchecked = None;
            if is_in_doubt && is_testable && run.inherited.is_none() {
                let least = if is_under_suspicion { CHECK_UNDER_SUSPICION } else { SHORTEST_CHECK };
                self.run_plain_traffic(run, (2 * tried).clamp(least, LONGEST_CHECK));
                let is_cut_short = self.options.cancel.requested() && !run.proof.withstands_loss();
                unchecked = is_cut_short.then(|| "the run ended before the lab was checked".into());
            }
            let (verdict, why) = match (&self.lab_status, &run.inherited, &unchecked) {
                (LabStatus::Flawed(Flaw::Disorder(why), _), ..) | (.., Some(why)) => {
                    (Verdict::Inconclusive, why)
                }
                (LabStatus::Flawed(Flaw::Outages(why), _), ..) | (_, Some(why), _)
                    if !run.proof.withstands_loss() =>
                {
                    (Verdict::Error, why)
                }
                _ => continue,
            };
            let message = format!("{why}, which could explain this: {}", failed.actual);
            (run.conclusion, run.proven) = (Some(Conclusion::new(verdict, message)), None);
        }
    }

    /// Checks the lab until it has been sound for `length` at a stretch, or shows a flaw.
    fn run_plain_traffic(&mut self, run: &mut TestRun<'_, D::Protocol>, length: Duration) {
        let sound = match self.lab_status {
            LabStatus::Sound(sound) if sound >= length => return,
            LabStatus::Flawed(_, found) if self.now().since(found) < FLAW_LASTS => return,
            LabStatus::Sound(sound) => sound,
            LabStatus::Flawed(..) => Duration::ZERO,
        };
        // Short checks do not add up, since each could fall between two outages.
        let length = length.max(2 * sound).min(LONGEST_CHECK);
        let first = self.session.state.borrow_mut().evidence().last_packet() + 1;
        self.session.emit(Event::Activity("checking the lab with plain traffic".into()));
        let check = D::check_lab(&self.session, length, &mut run.log.hooks);
        let flaw = self.session.block_on(check, &self.options.cancel);
        let mut state = self.session.state.borrow_mut();
        state.evidence().mark(first, Mark::Note("plain traffic from here checks the lab".into()));
        self.lab_status = match flaw {
            Some(Some(flaw)) => {
                let (Flaw::Outages(why) | Flaw::Disorder(why)) = &flaw;
                self.session.emit(Event::Warning(why.clone()));
                LabStatus::Flawed(flaw, self.session.now())
            }
            Some(None) => LabStatus::Sound(length),
            None => LabStatus::Sound(sound),
        };
    }
}
