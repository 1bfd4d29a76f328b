//! From suites and a bench to the list of tests to run.

use std::collections::HashSet;

use anyhow::{anyhow, bail};

use super::Suite;
use super::change::{BASELINE, Changed};
use super::expr::{Expr, Val};
use super::file::{Case, Devices, ForEach, Test};
use super::names::{FROM_BENCH, Subject, is_free};
use super::step::{Reload, Step, flatten};
use crate::engine::outcome::TestInfo;
use crate::engine::requirement;
use crate::isofast::bench::Bench;

/// One test on one connection, with one row of its table.
#[derive(Clone, Debug)]
pub struct Planned<'a> {
    pub info: TestInfo,
    pub test: &'a Test,
    /// The id without the connection. Tests that share it can run together.
    pub group: String,
    /// The row's name, if the test has a table.
    pub case: Option<&'a str>,
    /// The suite's parameters and the row's values.
    pub values: Vec<(String, Val)>,
    pub connection: u16,
    pub spc: Option<u16>,
    /// What the bench lacks for it.
    pub skip: Option<String>,
}

/// Every test of these suites for the bench's device. `settings` replace suite parameters.
pub fn plan<'a>(
    suites: &'a [Suite],
    bench: &Bench,
    raw_link: bool,
    settings: &[(String, Expr)],
) -> anyhow::Result<Vec<Planned<'a>>> {
    let declares =
        |suite: &Suite, name: &str| suite.file.parameters.0.iter().any(|(known, _)| known == name);
    if let Some((name, _)) =
        settings.iter().find(|(name, _)| !suites.iter().any(|suite| declares(suite, name)))
    {
        bail!("--set {name}: no suite has this parameter");
    }
    let mut planned = Vec::new();
    for suite in
        suites.iter().filter(|suite| suite.file.device.roles().contains(&bench.device.role))
    {
        let planner = Planner { suite, bench, raw_link, settings };
        for test in &suite.file.tests {
            let cases = test.cases.0.iter().map(|(name, case)| Some((name.as_str(), &case.value)));
            for case in cases.chain(test.cases.0.is_empty().then_some(None)) {
                let instances = planner.instances(test, case);
                planned
                    .extend(instances.map_err(|cause| suite.source.error_at(test.id.at, cause))?);
            }
        }
    }
    let mut ids = HashSet::new();
    match planned.iter().find(|test| !ids.insert(&test.info.id)) {
        Some(twin) => {
            Err(anyhow!("{}: another suite has the id `{}` too", twin.info.suite, twin.info.id))
        }
        None => Ok(planned),
    }
}

struct Planner<'a, 'b> {
    suite: &'a Suite,
    bench: &'b Bench,
    raw_link: bool,
    settings: &'b [(String, Expr)],
}

impl<'a> Planner<'a, '_> {
    /// A test runs wherever its needs are met. Only if that is nowhere is it skipped, and once.
    fn instances(
        &self,
        test: &'a Test,
        case: Option<(&'a str, &Case)>,
    ) -> Result<Vec<Planned<'a>>, String> {
        let template = self.template(test, case);
        let (mut runnable, mut skipped) = (Vec::<Planned<'a>>::new(), Vec::new());
        let mut served = HashSet::new();
        for subject in self.subjects(test.for_each) {
            let suffix = match test.for_each {
                None => String::new(),
                Some(ForEach::Connection) => format!("@{}", subject.connection.id),
                Some(ForEach::Isote) => format!("@isote{}", subject.isote.id),
                Some(ForEach::Spc) => format!("@spc{}", subject.spc.map_or(0, |spc| spc.id)),
            };
            if served.contains(&suffix) {
                continue;
            }
            let mut instance = template.clone();
            instance.connection = subject.connection.id;
            instance.spc = subject.spc.map(|spc| spc.id);
            instance.values = self.values(&subject, case.map(|(_, case)| case))?;
            match unmet_need(&instance, &subject)? {
                Some(reason) => skipped.push(reason),
                None => {
                    instance.info.id.push_str(&suffix);
                    instance.info.connection = Some(instance.connection);
                    runnable.push(instance);
                    served.insert(suffix);
                }
            }
        }
        if runnable.is_empty() {
            // The connection that came closest says best what to add.
            let closest = skipped.into_iter().max_by_key(|(met, _)| *met).map(|(_, reason)| reason);
            let missing = if test.for_each == Some(ForEach::Spc) { "an SPC beside " } else { "" };
            let skip = closest
                .unwrap_or_else(|| format!("add {missing}an ISOfast connection to the bench"));
            runnable.push(Planned { skip: Some(skip), ..template });
        }
        Ok(runnable)
    }

    fn template(&self, test: &'a Test, case: Option<(&'a str, &Case)>) -> Planned<'a> {
        let role =
            (self.suite.file.device == Devices::Both).then(|| self.bench.device.role.to_string());
        let parts = [role.as_deref(), Some(test.id.as_str()), case.map(|(name, _)| name)];
        let id = parts.into_iter().flatten().collect::<Vec<_>>().join(".");
        let named = case.iter().flat_map(|(_, case)| &case.requirements).chain(&test.requirements);
        let info = TestInfo {
            id: id.clone(),
            title: case.map_or(test.title.clone(), |(name, _)| format!("{} ({name})", test.title)),
            purpose: test.purpose.trim().to_owned(),
            suite: self.suite.source.name().to_owned(),
            requirements: named
                .filter_map(|id| requirement::find(id))
                .map(|known| known.id.to_owned())
                .collect(),
            basis: test.basis,
            tags: test.tags.iter().map(|tag| tag.to_lowercase()).collect(),
            connection: None,
        };
        let case = case.map(|(name, _)| name);
        Planned {
            info,
            test,
            group: id,
            case,
            values: Vec::new(),
            connection: 0,
            spc: None,
            skip: None,
        }
    }

    fn subjects(&self, for_each: Option<ForEach>) -> Vec<Subject<'_>> {
        let find = |id, spc| Subject::find(self.bench, id, spc, self.raw_link);
        let connections = self.bench.connections();
        if for_each != Some(ForEach::Spc) {
            return connections.filter_map(|(_, connection)| find(connection.id, None)).collect();
        }
        let pairs = connections.flat_map(|(isote, connection)| {
            let spcs = isote.modules.iter().filter_map(|module| module.as_spc());
            spcs.filter(|spc| is_free(self.bench, spc)).map(|spc| (connection.id, spc.id))
        });
        pairs.filter_map(|(id, spc)| find(id, Some(spc))).collect()
    }

    fn values(
        &self,
        subject: &Subject<'_>,
        case: Option<&Case>,
    ) -> Result<Vec<(String, Val)>, String> {
        let mut values = Vec::new();
        for (name, default) in &self.suite.file.parameters.0 {
            let mut value = default.eval(&|word| lookup(&values, subject, word))?;
            if let Some((_, setting)) = self.settings.iter().rev().find(|(set, _)| set == name) {
                let set = setting.eval(&|word| lookup(&values, subject, word));
                value = set
                    .and_then(|set| value.compare(&set).map(|_| set))
                    .map_err(|e| format!("--set {name}: {e}"))?;
            }
            values.push((name.clone(), value));
        }
        for (name, expr) in case.iter().flat_map(|case| &case.values) {
            values.push((name.clone(), expr.eval(&|word| lookup(&values, subject, word))?));
        }
        Ok(values)
    }
}

fn lookup(values: &[(String, Val)], subject: &Subject<'_>, word: &str) -> Option<Val> {
    let own = values.iter().rev().find(|(name, _)| name == word);
    own.map(|(_, value)| value.clone()).or_else(|| subject.value(word))
}

/// The first need that is not met: how many were, and what to do about this one.
fn unmet_need(
    test: &Planned<'_>,
    subject: &Subject<'_>,
) -> Result<Option<(usize, String)>, String> {
    let lookup = |word: &str| lookup(&test.values, subject, word);
    for (met, need) in test.test.needs.iter().enumerate() {
        if need.eval(&lookup)?.bool()? {
            continue;
        }
        let names = need.names();
        let hinted =
            FROM_BENCH.iter().find(|entry| !entry.hint.is_empty() && names.contains(&entry.name));
        let reason = match hinted {
            Some(entry) if need.to_string() == entry.name => entry.hint.to_owned(),
            Some(entry) => {
                format!("{} (needs `{}`, with {})", entry.hint, need.value, need.explain(&lookup))
            }
            None => format!("needs `{}`, but {}", need.value, need.explain(&lookup)),
        };
        return Ok(Some((met, reason)));
    }
    Ok(None)
}

impl Planned<'_> {
    /// The variant's name, and the bench that a `reload` step of this test leads to.
    pub fn variant(&self, reload: &Reload, baseline: &Bench) -> Result<(String, Changed), String> {
        let subject = Subject::find(baseline, self.connection, self.spc, false)
            .ok_or("no such connection")?;
        let changed =
            reload.change.apply(&subject, &|word| lookup(&self.values, &subject, word))?;
        if reload.variant == BASELINE {
            return Ok((BASELINE.to_owned(), changed));
        }
        let case = self.case.map(|case| format!("-{case}")).unwrap_or_default();
        Ok((format!("{}{case}-{}", reload.variant, self.connection), changed))
    }

    pub fn reloads(&self) -> impl Iterator<Item = &Reload> {
        flatten(&self.test.steps).into_iter().filter_map(|step| match &step.value {
            Step::Reload(reload) => Some(&**reload),
            _ => None,
        })
    }

    /// Whether it can run while the same test runs on other connections.
    pub fn shares_the_link(&self) -> bool {
        !self.test.alone && flatten(&self.test.steps).iter().all(|step| step.is_local())
    }
}
