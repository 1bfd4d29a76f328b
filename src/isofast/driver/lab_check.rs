//! Taking back a failure that the lab is shown to be able to cause.

use std::time::Duration;

use super::Runner;
use super::control_run::{ControlRun, Flaw};
use super::stop::Proof;
use super::test_run::TestRun;
use crate::engine::outcome::attempts::Conclusion;
use crate::engine::outcome::{Event, Mark, Verdict};
use crate::engine::time::Time;

const SHORTEST_CONTROL: Duration = Duration::from_millis(1500);
const LONGEST_CONTROL: Duration = Duration::from_secs(20);
/// A flaw is looked for again after this long, because labs recover.
const FLAW_LASTS: Duration = Duration::from_secs(60);

/// What the control runs have shown.
pub enum LabStatus {
    /// Plain traffic has been sound for this long.
    Sound(Duration),
    Flawed(Flaw, Time),
}

impl Runner {
    /// `tried` is how long the trials' attempts took.
    pub(super) fn acquit_where_the_lab_is_flawed(
        &mut self,
        trials: &mut [TestRun<'_>],
        tried: Duration,
    ) {
        for trial in trials {
            let Some(failed) = trial.failing().cloned() else { continue };
            let is_testable = !self.untestable.contains_key(&trial.test.connection);
            let is_under_suspicion = matches!(self.standing, LabStatus::Flawed(..))
                || self.session.state.borrow().health.has_reordered;
            let is_in_doubt = trial.proof != Proof::Given || is_under_suspicion;
            let mut unchecked = None;
            if is_in_doubt && is_testable && trial.inherited.is_none() {
                let least = if is_under_suspicion { LONGEST_CONTROL } else { SHORTEST_CONTROL };
                self.control(trial, (2 * tried).clamp(least, LONGEST_CONTROL));
                let is_cut_short =
                    self.options.cancel.requested() && !trial.proof.withstands_loss();
                unchecked = is_cut_short.then(|| "the run ended before the lab was checked".into());
            }
            let (verdict, why) = match (&self.standing, &trial.inherited, &unchecked) {
                (LabStatus::Flawed(Flaw::Disorder(why), _), ..) | (.., Some(why)) => {
                    (Verdict::Inconclusive, why)
                }
                (LabStatus::Flawed(Flaw::Outages(why), _), ..) | (_, Some(why), _)
                    if !trial.proof.withstands_loss() =>
                {
                    (Verdict::Error, why)
                }
                _ => continue,
            };
            let message = format!("{why}, which could explain this: {}", failed.actual);
            (trial.conclusion, trial.proven) = (Some(Conclusion::new(verdict, message)), None);
        }
    }

    fn control(&mut self, trial: &mut TestRun<'_>, length: Duration) {
        let sound = match self.standing {
            LabStatus::Sound(sound) if sound >= length => return,
            LabStatus::Flawed(_, found) if self.now().since(found) < FLAW_LASTS => return,
            LabStatus::Sound(sound) => sound,
            LabStatus::Flawed(..) => Duration::ZERO,
        };
        let length = (length - sound).max(SHORTEST_CONTROL);
        let first = self.session.state.borrow().evidence.last_packet() + 1;
        let mut run = ControlRun::new(&self.session);
        let flaw = self.session.block_on(run.find_flaw(length), &self.options.cancel);
        trial.log.hooks.append(&mut run.hooks);
        let mut state = self.session.state.borrow_mut();
        state.evidence.mark(first, Mark::Note("plain traffic from here checks the lab".into()));
        self.standing = match flaw {
            Some(Some(flaw)) => {
                let (Flaw::Outages(why) | Flaw::Disorder(why)) = &flaw;
                self.session.emit(Event::Warning(why.clone()));
                LabStatus::Flawed(flaw, state.now)
            }
            Some(None) => LabStatus::Sound(sound + length),
            None => LabStatus::Sound(sound),
        };
    }
}
