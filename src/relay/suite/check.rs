//! Finds a test's mistakes before anything is sent, by going through its steps dry.

use super::file::{Step, Test};
use super::scope::{LIVE, Scope};
use crate::engine::suite::{Case, check_id};
use crate::engine::suite::{Expr, Val};
use crate::engine::yaml::{Position, suggest};
use crate::isofast::requirements;
use crate::isofast::suite::names;

pub type Mistake = (Position, String);

fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    suggest(word, known).map(|near| format!(": did you mean `{near}`?")).unwrap_or_default()
}

/// What does not depend on a bench.
pub fn outline(test: &Test) -> Result<(), Mistake> {
    check_id(&test.id).map_err(|cause| (test.id.at, cause))?;
    for (name, case) in &test.cases.0 {
        check_id(name).map_err(|cause| (case.at, cause))?;
    }
    let in_cases = test.cases.0.iter().flat_map(|(_, case)| &case.requirements);
    if let Some(id) = in_cases.chain(&test.requirements).find(|id| requirements::find(id).is_none())
    {
        let hint = did_you_mean(id, requirements::ALL.iter().map(|known| known.id));
        return Err((id.at, format!("unknown requirement `{}`{hint}", id.value)));
    }
    if !test.steps.iter().any(|step| step.can_fail()) {
        return Err((test.id.at, "this test expects nothing, so it could never fail".into()));
    }
    Ok(())
}

/// Gives the row's values their names. Returns the first need that the bench does not meet.
pub fn prepare<'t>(
    test: &'t Test,
    case: Option<&Case>,
    scope: &mut Scope<'_>,
) -> Result<Option<&'t Expr>, Mistake> {
    for (name, expr) in case.iter().flat_map(|case| &case.values) {
        let value = sample(expr, scope, false);
        value.and_then(|value| scope.define(name, value)).map_err(|cause| (test.id.at, cause))?;
    }
    let mut unmet = None;
    for need in &test.needs {
        let met = sample(need, scope, false).and_then(|value| value.bool());
        if !met.map_err(|cause| (need.at, cause))? {
            unmet = unmet.or(Some(&need.value));
        }
    }
    Ok(unmet)
}

pub fn steps(test: &Test, scope: &Scope<'_>) -> Result<(), Mistake> {
    let mut dry = DryRun { scope: scope.clone(), lasting_fault: false, closed: false };
    test.steps.iter().try_for_each(|step| dry.step(step).map_err(|cause| (step.at, cause)))
}

fn lookup(scope: &Scope<'_>, running: bool, name: &str) -> Option<Val> {
    let live = LIVE.into_iter().find(|(live, _)| running && *live == name);
    live.map(|(_, value)| value).or_else(|| scope.value(name))
}

fn sample(expr: &Expr, scope: &Scope<'_>, running: bool) -> Result<Val, String> {
    if let Some(unknown) =
        expr.names().into_iter().find(|name| lookup(scope, running, name).is_none())
    {
        if lookup(scope, true, unknown).is_some() {
            return Err(format!("`{unknown}` has a value only in a running step"));
        }
        let built_in = names::built_in();
        let known = built_in.iter().chain(scope.values.iter().map(|(name, _)| name));
        let known = known.map(String::as_str).chain(LIVE.map(|(name, _)| name));
        return Err(format!("unknown name `{unknown}`{}", did_you_mean(unknown, known)));
    }
    expr.eval(&|name| lookup(scope, running, name))
}

struct DryRun<'a> {
    scope: Scope<'a>,
    lasting_fault: bool,
    closed: bool,
}

impl DryRun<'_> {
    fn value(&self, expr: &Expr) -> Result<Val, String> {
        sample(expr, &self.scope, true)
    }

    fn step(&mut self, step: &Step) -> Result<(), String> {
        let in_frame = step.tampering().is_some_and(|how| how.frame);
        if self.scope.subject.is_none() && (in_frame || step.watches_frames()) {
            return Err("this step needs an ISOfast connection".into());
        }
        if let Some(how) = step.tampering() {
            let injection =
                self.scope.injection(step, how, &|name| lookup(&self.scope, true, name))?;
            self.lasting_fault |= injection.duration.is_none() && injection.count.is_none();
        }
        match step {
            Step::Restore => self.lasting_fault = false,
            Step::Wait(time) => _ = self.value(time)?.duration()?,
            Step::Require(condition) => _ = self.value(condition)?.bool()?,
            Step::Let(values) => {
                for (name, expr) in &values.0 {
                    self.scope.define(name, self.value(expr)?)?;
                }
            }
            Step::Expect(expect) => {
                self.value(&expect.that)?.bool()?;
                expect.within.iter().try_for_each(|time| self.value(time)?.duration().map(drop))?;
            }
            Step::ExpectClosed if !self.lasting_fault => {
                return Err(
                    "`expect_closed` needs a fault that still lasts: leave out `for` and `count`"
                        .into(),
                );
            }
            Step::ExpectClosed => self.closed = true,
            Step::ExpectReopening if !self.closed || self.lasting_fault => {
                return Err("`expect_reopening` comes after `expect_closed` and `restore`".into());
            }
            Step::ExpectOthersOpen if self.scope.bench.connections().count() < 2 => {
                return Err("`expect_others_open` needs a second ISOfast connection".into());
            }
            Step::Read(read) => {
                let value =
                    if read.variable.is_data() { Val::Bytes(Vec::new()) } else { Val::Int(1) };
                if let Some(allowed) = &read.equals {
                    self.value(allowed)?
                        .items()
                        .iter()
                        .try_for_each(|item| value.compare(item).map(drop))?;
                }
                read.name.iter().try_for_each(|name| self.scope.define(name, value.clone()))?;
            }
            Step::Write(write) if write.variable.is_data() => {
                _ = self.value(&write.value)?.bytes()?
            }
            Step::Write(write) => _ = self.value(&write.value)?.int()?,
            Step::Reload(reload) => {
                check_id(&reload.variant)?;
                self.scope.reloaded(reload)?;
            }
            _ => {}
        }
        Ok(())
    }
}
