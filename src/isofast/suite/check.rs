//! Finds a suite's mistakes before anything is sent, by evaluating it on the sample bench.

use std::collections::HashSet;

use super::expr::{Expr, Val};
use super::file::{Case, SuiteFile, Test};
use super::injection::Injection;
use super::names::{self, LIVE, Subject};
use super::step::{Opening, Stage, Step, Steps};
use crate::engine::requirement;
use crate::engine::yaml::{FileError, Position, Source, Spanned, suggest};
use crate::isofast::bench::Bench;
use crate::isofast::mutate::Op;
use crate::isofast::wire::{FrameType, Role};

type Checked = Result<(), String>;

pub fn check(file: &SuiteFile, source: &Source) -> Result<(), FileError> {
    let mut ids = HashSet::new();
    for test in &file.tests {
        let fault = |message: String| source.error_at(test.id.at, message);
        check_id(&test.id).map_err(fault)?;
        if !ids.insert(test.id.as_str()) {
            return Err(fault(format!("the id `{}` is used twice", test.id.value)));
        }
        if !super::step::flatten(&test.steps).iter().any(|step| can_fail(step)) {
            return Err(fault(
                "this test expects nothing of the device, so it could never fail".into(),
            ));
        }
    }
    for role in file.device.roles() {
        let bench = Bench::sample(*role);
        let last = bench.connections().last().map_or(0, |(_, connection)| connection.id);
        let Some(subject) = Subject::find(&bench, last, None, true) else { continue };
        let mut checker = Checker { source, subject, own: Vec::new(), running: false };
        for (name, value) in &file.parameters.0 {
            checker.bind(name, value).map_err(|cause| source.error_at(value.at, cause))?;
        }
        file.tests.iter().try_for_each(|test| checker.clone().test(test))?;
    }
    Ok(())
}

pub fn check_id(id: &str) -> Checked {
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if id.is_empty() || id.len() > 120 || !id.chars().all(plain) {
        return Err(format!("`{id}` is no id: use up to 120 letters, digits, `.`, `-` and `_`"));
    }
    Ok(())
}

fn can_fail(step: &Step) -> bool {
    match step {
        Step::Read(read) => read.equals.is_some(),
        Step::Record(record) => record.min.is_some() || record.max.is_some(),
        Step::Offer(_)
        | Step::Stall(_)
        | Step::Wait(_)
        | Step::HangUp
        | Step::Renumber(_)
        | Step::Observe(_) => false,
        Step::Write(_)
        | Step::Reset
        | Step::Let(_)
        | Step::Repeat(_)
        | Step::If(_)
        | Step::With(_)
        | Step::Steps(_) => false,
        _ => true,
    }
}

#[derive(Clone)]
struct Checker<'a> {
    source: &'a Source,
    subject: Subject<'a>,
    /// The suite's own names, with values of the right kind.
    own: Vec<(String, Val)>,
    /// The live names have values.
    running: bool,
}

impl Checker<'_> {
    fn test(self, test: &Test) -> Result<(), FileError> {
        test.requirements.iter().try_for_each(|id| self.requirement(id))?;
        let only = [(String::new(), Spanned { value: Case::default(), at: test.id.at })];
        for (name, case) in if test.cases.0.is_empty() { &only[..] } else { &test.cases.0 } {
            let mut row = self.clone();
            if !test.cases.0.is_empty() {
                row.at(case.at, check_id(name))?;
            }
            case.requirements.iter().try_for_each(|id| row.requirement(id))?;
            if test.requirements.is_empty() && case.requirements.is_empty() {
                return row
                    .at(test.id.at, Err("name the `requirements` that this test checks".into()));
            }
            for (name, value) in &case.values {
                let bound = row.bind(name, value);
                row.at(case.at, bound)?;
            }
            test.needs.iter().try_for_each(|need| row.at(need.at, row.is(need, Val::bool)))?;
            row.running = true;
            row.steps(&test.steps)?;
        }
        Ok(())
    }

    fn at(&self, position: Position, checked: Checked) -> Result<(), FileError> {
        checked.map_err(|cause| self.source.error_at(position, cause))
    }

    fn requirement(&self, id: &Spanned<String>) -> Result<(), FileError> {
        if requirement::find(id).is_some() {
            return Ok(());
        }
        let hint = did_you_mean(id, requirement::ALL.iter().map(|known| known.id));
        self.at(id.at, Err(format!("unknown requirement `{}`{hint}", id.value)))
    }

    fn lookup(&self, name: &str) -> Option<Val> {
        let own = self.own.iter().rev().find(|(own, _)| own == name).map(|(_, value)| value);
        let live =
            LIVE.iter().find(|(live, _)| self.running && *live == name).map(|(_, value)| value);
        own.or(live).cloned().or_else(|| self.subject.value(name))
    }

    fn value(&self, expr: &Expr) -> Result<Val, String> {
        if let Some(unknown) = expr.names().into_iter().find(|name| self.lookup(name).is_none()) {
            if LIVE.iter().any(|(live, _)| *live == unknown) {
                return Err(format!("`{unknown}` has a value only in a running step"));
            }
            let built_in = names::built_in();
            let known =
                built_in.iter().chain(self.own.iter().map(|(name, _)| name)).map(String::as_str);
            return Err(format!("unknown name `{unknown}`{}", did_you_mean(unknown, known)));
        }
        expr.eval(&|name| self.lookup(name))
    }

    fn is<T>(&self, expr: &Expr, kind: impl Fn(&Val) -> Result<T, String>) -> Checked {
        kind(&self.value(expr)?).map(drop)
    }

    fn all<T>(&self, exprs: &[&Option<Expr>], kind: impl Fn(&Val) -> Result<T, String>) -> Checked {
        exprs.iter().copied().flatten().try_for_each(|expr| self.is(expr, &kind))
    }

    fn bind(&mut self, name: &str, expr: &Expr) -> Checked {
        let value = self.value(expr)?;
        self.define(name, value)
    }

    fn define(&mut self, name: &str, value: Val) -> Checked {
        let name = name.to_lowercase();
        if name.parse::<Expr>().map(|expr| expr.names() == [name.as_str()]) != Ok(true) {
            return Err(format!("`{name}` is no name: use letters, digits and `_`"));
        }
        if self.subject.value(&name).is_some() || LIVE.iter().any(|(live, _)| *live == name) {
            return Err(format!("`{name}` is a built-in name: choose another"));
        }
        self.own.push((name, value));
        Ok(())
    }

    fn only_for(&self, role: Role, what: &str) -> Checked {
        if self.subject.bench.device.role == role {
            Ok(())
        } else {
            Err(format!("{what} needs `device: {role}`"))
        }
    }

    fn steps(&mut self, steps: &Steps) -> Result<(), FileError> {
        for step in steps {
            let checked = self.step(step);
            self.at(step.at, checked)?;
            match &step.value {
                Step::Expect(inner) => {
                    inner.requirement.iter().try_for_each(|id| self.requirement(id))?
                }
                Step::Read(inner) => {
                    inner.requirement.iter().try_for_each(|id| self.requirement(id))?
                }
                _ => step.nested().into_iter().try_for_each(|steps| self.steps(steps))?,
            }
        }
        Ok(())
    }

    fn step(&mut self, step: &Step) -> Checked {
        match step {
            Step::Connect | Step::ConnectAll | Step::HangUp | Step::Reset => Ok(()),
            Step::ExpectRejected | Step::ExpectUninterrupted(_) | Step::Steps(_) => Ok(()),
            Step::Close => self.only_for(Role::Slave, "`close`"),
            Step::Open(opening) => self.opening(opening, false),
            Step::Answer(opening) => self.opening(opening, true),
            Step::Proceed(pace) => {
                self.all(&[&pace.until], Stage::of).and(self.all(&[&pace.gap], Val::duration))
            }
            Step::Exchange(turns) => self
                .all(&[&turns.cycles], Val::int)
                .and(self.all(&[&turns.duration], Val::duration)),
            Step::Offer(offer) => {
                self.all(&[&offer.data, &offer.spc], Val::bytes)?;
                self.all(&[&offer.number_step], Val::int)?;
                self.all(&[&offer.ok], Val::bool).and(self.all(&[&offer.delay], Val::duration))
            }
            Step::Send(injection) => self.injection(injection),
            Step::KeepSending(injection) if injection.once || injection.duration.is_some() => {
                Err("`once` and `for` belong to `send`".into())
            }
            Step::KeepSending(injection) => self.injection(injection),
            Step::Stall(stall) => self.all(&[&stall.duration], Val::duration),
            Step::Wait(time) | Step::Observe(time) => self.is(time, Val::duration),
            Step::Renumber(number) => self.is(number, Val::int),
            Step::ExpectOpen(expect) => self.all(&[&expect.after], Val::duration),
            Step::ExpectClosed(expect) => self.all(&[&expect.within], Val::duration),
            Step::ExpectOpening(expect) => {
                self.only_for(Role::Master, "`expect_opening`")?;
                self.all(&[&expect.not_before, &expect.within], Val::duration)
            }
            Step::ExpectQuiet(expect) => self.is(&expect.duration, Val::duration),
            Step::Expect(expect) => {
                self.is(&expect.that, Val::bool).and(self.all(&[&expect.within], Val::duration))
            }
            Step::MeasureExpiry(measure) => self
                .is(&measure.nominal, Val::duration)
                .and(self.is(&measure.resolution, Val::duration)),
            Step::Record(record) => self
                .is(&record.value, Val::duration)
                .and(self.all(&[&record.min, &record.max], Val::duration)),
            Step::Read(read) => {
                let sample =
                    if read.variable.is_data() { Val::Bytes(Vec::new()) } else { Val::Int(1) };
                let comparable = |allowed: &Val| {
                    allowed.items().iter().try_for_each(|v| sample.compare(v).map(drop))
                };
                self.all(&[&read.equals], comparable)
                    .and(self.all(&[&read.before], Val::duration))?;
                read.name.as_ref().map_or(Ok(()), |name| self.define(name, sample))
            }
            Step::Write(write) if write.variable.is_data() => self.is(&write.value, Val::bytes),
            Step::Write(write) => self.is(&write.value, Val::int),
            Step::Reload(reload) => {
                check_id(&reload.variant)?;
                let planning = Checker { running: false, ..self.clone() };
                reload.change.apply(&self.subject, &|name| planning.lookup(name)).map(drop)
            }
            Step::Replay(replay) => match replay.path(self.source.name()) {
                Some(path) if !path.is_file() => {
                    Err(format!("there is no capture at {}", path.display()))
                }
                _ => replay.mutate.iter().try_for_each(Op::check_alone),
            },
            Step::Let(values) => {
                values.0.iter().try_for_each(|(name, value)| self.bind(name, value))
            }
            Step::Repeat(repeat) => {
                self.is(&repeat.times, Val::int).and(self.all(&[&repeat.budget], Val::duration))?;
                repeat.name.as_ref().map_or(Ok(()), |name| self.define(name, Val::Int(1)))
            }
            Step::If(branch) => self.is(&branch.that, Val::bool),
            Step::With(with) => self.is(&with.connection, Val::int),
        }
    }

    fn opening(&self, opening: &Opening, answers: bool) -> Checked {
        let set = &opening.set;
        let times = [&set.open_tmo, &set.active_wdt];
        let signatures = [&set.slave_config_signature, &set.config_parameter_signature];
        let others = [&set.protocol_version, &set.config_length, &opening.extra_pieces];
        let shapes_indication =
            times.iter().chain(&signatures).chain(&others).any(|field| field.is_some());
        if shapes_indication || set.config.is_some() || opening.config.is_some() || opening.restart
        {
            self.only_for(Role::Slave, "shaping the indication")?;
        }
        if answers {
            self.only_for(Role::Master, "`answer`")?;
            self.all(&[&opening.result], Val::int)?;
        } else if set.echo.is_some() {
            return Err("`echo` belongs to `answer`".into());
        } else if opening.result.is_some() {
            self.only_for(Role::Slave, "expecting a result (`answer` gives one)")?;
            self.all(&[&opening.result], numbers)?;
        }
        self.all(&times, Val::duration).and(self.all(&[&opening.gap], Val::duration))?;
        self.all(&signatures, Val::int).and(self.all(&others, Val::int))?;
        self.all(&[&set.first_sequence_no, &set.echo], Val::int)?;
        self.all(&[&set.config], Val::bytes).and(self.all(&[&opening.until], Stage::of))
    }

    fn injection(&self, injection: &Injection) -> Checked {
        let mutate = &injection.mutate;
        let frame_type = |kind: &Val| match kind {
            Val::Text(name) => {
                name.parse::<FrameType>().map(drop).map_err(|cause| cause.to_string())
            }
            code => code.int().map(drop),
        };
        if mutate.flip.is_none() && (mutate.bit.is_some() || mutate.reseal) {
            return Err("`bit` and `reseal` need `flip`".into());
        }
        self.all(&[&mutate.connection_id, &mutate.sequence, &mutate.crc, &mutate.ok], Val::int)?;
        self.all(&[&mutate.kind], frame_type).and(self.all(&[&mutate.data], Val::bytes))?;
        self.all(&[&mutate.bit], numbers).and(self.all(&[&injection.duration], Val::duration))?;
        injection.message.iter().try_for_each(|message| {
            self.all(&[&message.length, &message.module], Val::int)
                .and(self.all(&[&message.bit], numbers))
        })
    }
}

pub fn numbers(value: &Val) -> Result<Vec<i64>, String> {
    value.items().iter().map(Val::int).collect()
}

fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    suggest(word, known).map(|near| format!(": did you mean `{near}`?")).unwrap_or_default()
}
