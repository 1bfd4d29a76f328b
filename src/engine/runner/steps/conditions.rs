//! `expect` and `record`.

use std::time::Duration;

use super::read::Deadline;
use crate::engine::runner::script::{Script, StepDriver};
use crate::engine::runner::stop::{Outcome, Proof, Stop};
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
        let time = |expr| self.maybe(expr, Val::duration);
        let deadline = self.deadline(time(&expect.by)?, time(&expect.within)?);
        let (began, was_exchanging, lasting) =
            (self.now(), D::is_exchanging(self), time(&expect.duration)?);
        let when = match (self.comes_true(expect, deadline).await?, lasting) {
            (false, _) => deadline.map(|it| Human(self.now().since(it.origin))),
            (true, Some(lasting)) if !self.stays_true(expect, lasting).await? => {
                Some(Human(self.now().since(began)))
            }
            (true, _) => return Ok(()),
        };
        let expected = expect.says.clone().unwrap_or_else(|| format!("`{}`", expect.that));
        if was_exchanging {
            D::ensure_connected(self, &expected)?;
        }
        let when = when.map(|time| format!("after {time}, ")).unwrap_or_default();
        let actual = format!("{when}{}", expect.that.explain(&|name| self.lookup(name)));
        if expect.unsure {
            return Err(Stop::Unsure(format!("expected {expected}, but {actual}")));
        }
        let mut suspicion = self.suspect(expected, actual, &[self.latest()]);
        suspicion.during.0 = self.started;
        if expect.by.is_none() {
            suspicion.margin =
                suspicion.margin.max(deadline.map_or(began, |it| it.time).since(began));
        }
        if expect.certain {
            suspicion.proof = Proof::Given;
        }
        let requirement = expect.requirement.as_deref().map(String::as_str);
        Err(suspicion.assuming(assumes).citing(requirement).into())
    }

    /// Whether the condition holds now, or comes to hold by the deadline.
    async fn comes_true(&mut self, expect: &Expect, deadline: Option<Deadline>) -> Outcome<bool> {
        let (timing, end) = (self.timing(), deadline.map_or(self.now(), |it| it.time));
        while !self.eval(&expect.that, Val::bool)? {
            if self.now() >= end {
                return Ok(false);
            }
            self.sleep(timing.period.min(end.since(self.now()))).await;
        }
        let Some(deadline) = deadline else { return Ok(true) };
        if let Some(name) = &expect.record {
            let (seen, most) = (self.now().since(deadline.origin), end.since(deadline.origin));
            self.measured(name, seen, None, Window { min: None, max: Some(most) }).stimulus = true;
        }
        if self.now() > end + timing.settle {
            let (looked, due) = (deadline.describe(self.now()), Human(end.since(deadline.origin)));
            self.cannot_pass(Stop::Unsure(format!(
                "the harness looked {looked}, and not by {due}"
            )));
        }
        Ok(true)
    }

    /// Whether the condition holds after every packet for this long.
    async fn stays_true(&mut self, expect: &Expect, lasting: Duration) -> Outcome<bool> {
        let (from, end) = (self.now(), self.now() + lasting);
        while self.now() < end {
            self.session.next_turn(end).await;
            if !self.eval(&expect.that, Val::bool)? {
                return Ok(false);
            }
        }
        self.relies_on_hearing(from.max(end - self.timing().settle), end);
        Ok(true)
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
