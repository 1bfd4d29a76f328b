//! `expect` and `record`.

use crate::engine::runner::script::{Script, StepDriver};
use crate::engine::runner::stop::{Outcome, Stop};
use crate::engine::suite::step::{Expect, Record};
use crate::engine::suite::{Val, assumption_names, unmet_assumption};
use crate::engine::time::{Human, Window};
use crate::engine::yaml::Spanned;

impl<D: StepDriver> Script<'_, D> {
    /// The step's assumptions, or `None` with a note if one of them does not hold.
    pub fn assumptions_of_step(&mut self, written: &[Spanned<String>]) -> Option<Vec<String>> {
        let names = assumption_names::<D::Protocol>(written.iter().map(|name| name.as_str()));
        let bench = self.session.state.borrow().bench();
        let Some(why) = unmet_assumption::<D::Protocol>(&bench, &names) else { return Some(names) };
        self.note(format!("line {} is left out, since {why}", self.line));
        None
    }

    pub(super) async fn expect(&mut self, expect: &Expect) -> Outcome {
        let Some(assumes) = self.assumptions_of_step(&expect.assumes) else { return Ok(()) };
        let patience = self.maybe(&expect.within, Val::duration)?.unwrap_or_default();
        let (deadline, was_exchanging) = (self.now() + patience, D::is_exchanging(self));
        let look_again = self.timing().period;
        while !self.eval(&expect.that, Val::bool)? {
            if self.now() < deadline {
                self.sleep(look_again.min(deadline.since(self.now()))).await;
                continue;
            }
            let expected = expect.says.clone().unwrap_or_else(|| format!("`{}`", expect.that));
            if was_exchanging {
                D::ensure_connected(self, &expected)?;
            }
            let waited = if patience.is_zero() {
                String::new()
            } else {
                format!("after {}, ", Human(patience))
            };
            let actual = format!("{waited}{}", expect.that.explain(&|name| self.lookup(name)));
            if expect.unsure {
                return Err(Stop::Unsure(format!("expected {expected}, but {actual}")));
            }
            let mut suspicion = self.suspect(expected, actual, &[self.latest()]);
            suspicion.during.0 = self.started;
            suspicion.margin = suspicion.margin.max(patience);
            return Err(suspicion
                .assuming(assumes)
                .citing(expect.requirement.as_deref().map(String::as_str))
                .into());
        }
        Ok(())
    }

    pub(super) fn record(&mut self, record: &Record) -> Outcome {
        let value = self.eval(&record.value, Val::duration)?;
        let allowed = Window {
            min: self.maybe(&record.min, Val::duration)?,
            max: self.maybe(&record.max, Val::duration)?,
        };
        self.measured(&record.name, value, None, allowed);
        if allowed.contains(value) {
            return Ok(());
        }
        let expected = format!("{} to be {allowed}", record.name);
        let mut suspicion =
            self.suspect(expected, format!("it was {}", Human(value)), &[self.latest()]);
        suspicion.during.0 = self.started;
        Err(suspicion.into())
    }
}
