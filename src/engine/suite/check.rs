//! Finds a suite's mistakes before anything is sent, by evaluating it on the sample bench.

use std::collections::HashSet;

use super::expr::{Expr, Lookup, Val};
use super::file::{Case, SuiteFile, Test};
use super::names::{DryRun, Names, did_you_mean};
use super::protocol::{Protocol, Target};
use super::step::{Call, CommonStep, ProtocolStep, Step, Steps};
use crate::engine::bench::VariableInfo;
use crate::engine::yaml::{FileError, Position, Source, Spanned, find_name, unknown};

/// Groups that call groups multiply, so the steps of one test are counted.
const MOST_STEPS: usize = 100_000;
const DEEPEST_CALL: usize = 8;

type Checked = Result<(), String>;

/// Checks the file for each role that it is for, and returns those roles.
pub fn check<P: Protocol>(
    file: &SuiteFile<P::Step>,
    source: &Source,
) -> Result<Vec<&'static str>, FileError> {
    let words = [P::ROLES, &["both"]].concat();
    let roles = match find_name(&file.device, &words) {
        Some("both") => P::ROLES.to_vec(),
        Some(role) => vec![role],
        None => return Err(source.error_at(file.device.at, unknown("word", &file.device, &words))),
    };
    let mut ids = HashSet::new();
    for test in &file.tests {
        let fault = |message: String| source.error_at(test.id.at, message);
        check_id(&test.id).map_err(fault)?;
        if !ids.insert(test.id.as_str()) {
            return Err(fault(format!("the id `{}` is used twice", test.id.value)));
        }
    }
    for role in &roles {
        let bench = P::sample_bench(role);
        let target = P::targets(&bench, None, true).pop().unwrap_or_default();
        let from_bench = |name: &str| P::bench_value(&bench, &target, name);
        let names = parameters::<P>(file, source, role, &from_bench)?;
        for test in &file.tests {
            let (bench, target, calls) = (&bench, &target, Vec::new());
            let checker = Checker::<P> { source, file, bench, target, calls, steps: 0 };
            checker.test(test, test.rows(), &names)?;
        }
    }
    Ok(roles)
}

/// Checks one row of a sound test on a target of a real bench. A mistake is then that bench's lack.
pub fn lack_of_target<'a, P: Protocol>(
    (file, source): (&'a SuiteFile<P::Step>, &'a Source),
    (test, case): (&'a Test<P::Step>, Option<&str>),
    (bench, target): (&'a P::Bench, &'a Target<P::Detail>),
) -> Option<String> {
    let from_bench = |name: &str| P::bench_value(bench, target, name);
    let row = test.rows().filter(|row| row.map(|(name, _)| name) == case);
    let checker = Checker::<P> { source, file, bench, target, calls: Vec::new(), steps: 0 };
    let checked = parameters::<P>(file, source, P::ROLES[0], &from_bench)
        .and_then(|names| checker.test(test, row, &names));
    checked.err().map(|lack| lack.message().to_owned())
}

/// The names that every test of the file starts with.
fn parameters<'a, P: Protocol>(
    file: &SuiteFile<P::Step>,
    source: &'a Source,
    role: &'static str,
    from_bench: Lookup<'a>,
) -> Result<DryRun<'a>, FileError> {
    let mut names = DryRun {
        suite: source.name(),
        role,
        from_bench,
        built_in: P::bench_names,
        live: P::LIVE_NAMES,
        missing_name: P::missing_name,
        own: Names::default(),
        earlier: Vec::new(),
        running: false,
    };
    for (name, value) in &file.parameters.0 {
        names.bind(name, value).map_err(|cause| source.error_at(value.at, cause))?;
    }
    Ok(names)
}

pub fn check_id(id: &str) -> Checked {
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if id.is_empty() || id.len() > 120 || !id.chars().all(plain) {
        return Err(format!("`{id}` is no id: use up to 120 letters, digits, `.`, `-` and `_`"));
    }
    Ok(())
}

struct Checker<'a, P: Protocol> {
    source: &'a Source,
    file: &'a SuiteFile<P::Step>,
    bench: &'a P::Bench,
    target: &'a Target<P::Detail>,
    /// The groups that are being checked, the outermost first.
    calls: Vec<&'a str>,
    steps: usize,
}

impl<'a, P: Protocol> Checker<'a, P> {
    fn test(
        mut self,
        test: &'a Test<P::Step>,
        rows: impl Iterator<Item = Option<(&'a str, &'a Spanned<Case>)>>,
        parameters: &DryRun<'_>,
    ) -> Result<(), FileError> {
        self.citations(&test.requirements, &test.assumes)?;
        if let Some(word) = test.for_each.as_ref().filter(|it| find_name(it, P::FOR_EACH).is_none())
        {
            return self.at(word.at, Err(unknown("word", word, P::FOR_EACH)));
        }
        for row in rows {
            let mut names = parameters.clone();
            if let Some((name, case)) = row {
                self.at(case.at, check_id(name))?;
                self.citations(&case.requirements, &case.assumes)?;
                for (name, value) in &case.values {
                    self.at(case.at, names.bind(name, value))?;
                }
            }
            if P::TESTS_CITE_REQUIREMENTS
                && test.requirements.is_empty()
                && row.is_none_or(|(_, it)| it.requirements.is_empty())
            {
                return self
                    .at(test.id.at, Err("name the `requirements` that this test checks".into()));
            }
            test.needs.iter().try_for_each(|need| self.at(need.at, names.is(need, Val::bool)))?;
            (names.running, self.steps) = (true, 0);
            self.steps(&test.steps, &mut names)?;
        }
        if !self.file.flatten(&test.steps).iter().any(|step| step.can_fail()) {
            let cause = "this test expects nothing of the device, so it could never fail";
            return self.at(test.id.at, Err(cause.into()));
        }
        Ok(())
    }

    fn at(&self, position: Position, checked: Checked) -> Result<(), FileError> {
        checked.map_err(|cause| self.source.error_at(position, cause))
    }

    fn citations(
        &self,
        requirements: &[Spanned<String>],
        assumptions: &[Spanned<String>],
    ) -> Result<(), FileError> {
        let ids = || P::RULE_SETS.iter().flat_map(|rules| rules.requirements).map(|known| known.id);
        if let Some(id) =
            requirements.iter().find(|id| !ids().any(|it| it.eq_ignore_ascii_case(id)))
        {
            let hint = did_you_mean(id, ids());
            return self.at(id.at, Err(format!("unknown requirement `{}`{hint}", id.value)));
        }
        let known = P::assumptions();
        match assumptions.iter().find(|name| find_name(name, &known).is_none()) {
            Some(name) => self.at(name.at, Err(unknown("assumption", name, &known))),
            None => Ok(()),
        }
    }

    fn steps(
        &mut self,
        steps: &'a Steps<P::Step>,
        names: &mut DryRun<'_>,
    ) -> Result<(), FileError> {
        for step in steps {
            self.steps += 1;
            let checked = match &step.value {
                _ if self.steps > MOST_STEPS => {
                    Err(format!("this test has over {MOST_STEPS} steps"))
                }
                Step::Common(common) => check_common(common, names),
                Step::Protocol(own) => P::check_step(own, names, self.bench, self.target),
            };
            self.at(step.at, checked)?;
            match &step.value {
                Step::Common(CommonStep::Expect(it)) => {
                    self.citations(it.requirement.as_slice(), &it.assumes)?
                }
                Step::Common(CommonStep::Read(it)) => {
                    self.citations(it.requirement.as_slice(), &it.assumes)?
                }
                Step::Common(CommonStep::Do(call)) => self.call(call, step.at, names)?,
                _ => step.nested().into_iter().try_for_each(|steps| self.steps(steps, names))?,
            }
        }
        Ok(())
    }

    /// Checks a group's steps with the values that this call gives them.
    fn call(
        &mut self,
        call: &'a Call,
        at: Position,
        names: &mut DryRun<'_>,
    ) -> Result<(), FileError> {
        let fault = |cause: String| self.source.error_at(at, cause);
        let Some(group) = self.file.group(&call.group) else {
            let known: Vec<&str> = self.file.groups.0.iter().map(|(name, _)| &**name).collect();
            return Err(fault(unknown("group", &call.group, &known)));
        };
        if self.calls.contains(&&*call.group) || self.calls.len() == DEEPEST_CALL {
            let limit = format!("a group cannot run itself, nor groups over {DEEPEST_CALL} deep");
            return Err(fault(format!("`{}` is nested too far: {limit}", call.group)));
        }
        let parameters: Vec<&str> = group.parameters.iter().map(String::as_str).collect();
        let given =
            |wanted: &str| call.arguments.0.iter().any(|(it, _)| it.eq_ignore_ascii_case(wanted));
        let caller = names.clone();
        for (name, expr) in &call.arguments.0 {
            if !parameters.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                return Err(fault(unknown("parameter", name, &parameters)));
            }
            caller.value(expr).and_then(|value| names.define(name, value)).map_err(fault)?;
        }
        if let Some(missing) = parameters.iter().find(|name| !given(name)) {
            return Err(fault(format!("`{}` needs a value for `{missing}`", call.group)));
        }
        self.calls.push(&call.group);
        self.steps(&group.steps, names)?;
        self.calls.pop();
        for (name, _) in &call.arguments.0 {
            names.own.replace(name, caller.own.get(name));
        }
        Ok(())
    }
}

fn check_common<S: ProtocolStep>(step: &CommonStep<S>, names: &mut DryRun<'_>) -> Checked {
    match step {
        CommonStep::Reset | CommonStep::Steps(_) | CommonStep::Do(_) => Ok(()),
        CommonStep::Wait(time) => names.is(time, Val::duration),
        CommonStep::Require(condition) => names.is(condition, Val::bool),
        CommonStep::If(branch) => names.is(&branch.that, Val::bool),
        CommonStep::Let(values) => {
            values.0.iter().try_for_each(|(name, value)| names.bind(name, value))
        }
        CommonStep::Expect(expect) => {
            check_deadline(&expect.by, &expect.within, names)?;
            if expect.record.is_some() && expect.by.is_none() && expect.within.is_none() {
                return Err("`record` needs `by` or `within`".into());
            }
            names.is(&expect.that, Val::bool).and(names.all(&[&expect.duration], Val::duration))
        }
        CommonStep::ExpectNoIncidents(expect) => {
            names.all(&[&expect.run_for, &expect.watch], Val::duration)
        }
        CommonStep::Record(record) => names
            .is(&record.value, Val::duration)
            .and(names.all(&[&record.min, &record.max], Val::duration)),
        CommonStep::Read(read) => {
            let variable: VariableInfo = read.variable.into();
            let sample = if variable.is_data() { Val::Bytes(Vec::new()) } else { Val::Int(1) };
            let comparable = |allowed: &Val| {
                allowed.items().iter().try_for_each(|v| sample.compare(v).map(drop))
            };
            names
                .all(&[&read.equals, &read.never], comparable)
                .and(check_deadline(&read.by, &read.within, names))
                .and(names.all(&[&read.before], Val::duration))?;
            read.name.as_ref().map_or(Ok(()), |name| names.define(name, sample))
        }
        CommonStep::Write(write) if write.variable.into().is_data() => {
            names.is(&write.value, Val::bytes)
        }
        CommonStep::Write(write) => names.is(&write.value, Val::int),
        CommonStep::Repeat(repeat) => {
            names.all(&[&repeat.budget], Val::duration)?;
            let first = match (&repeat.times, &repeat.over) {
                (Some(times), None) => names.is(times, Val::int).map(|()| Val::Int(1))?,
                (None, Some(list)) => {
                    names.value(list)?.items().first().cloned().unwrap_or(Val::Int(1))
                }
                _ => return Err("`repeat` takes either `times` or `over`".into()),
            };
            repeat.name.as_ref().map_or(Ok(()), |name| names.define(name, first))
        }
    }
}

fn check_deadline(by: &Option<Expr>, within: &Option<Expr>, names: &DryRun<'_>) -> Checked {
    if by.is_some() && within.is_some() {
        return Err("a step has one deadline: use either `by` or `within`".into());
    }
    names.all(&[by, within], Val::duration)
}
