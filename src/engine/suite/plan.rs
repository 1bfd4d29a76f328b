//! From suites and a bench to the list of tests to run.

use std::collections::HashSet;

use anyhow::{anyhow, bail};

use super::check::lack_of_target;
use super::expr::{Expr, Val};
use super::file::{Case, SuiteFile, Test};
use super::load::Suite;
use super::names::Names;
use super::protocol::{Protocol, Target};
use super::step::Step;
use crate::engine::bench::{BenchFile, ProtocolInfo};
use crate::engine::outcome::{Basis, Measurement, TestInfo};
use crate::engine::yaml::find_name;

/// One test on one connection, with one row of its table.
pub struct Planned<'a, P: Protocol> {
    pub info: TestInfo,
    pub suite: &'a SuiteFile<P::Step>,
    pub test: &'a Test<P::Step>,
    /// The id without the connection. Tests that share it can run together.
    pub group: String,
    /// The row's name, if the test has a table.
    pub case: Option<&'a str>,
    /// The suite's parameters and the row's values.
    pub values: Names,
    pub target: Target<P::Detail>,
    /// What the bench lacks for it.
    pub skip: Option<String>,
    /// What the test measured in the baseline run, where a bisection can start.
    pub measured_before: Vec<Measurement>,
}

impl<P: Protocol> Clone for Planned<'_, P> {
    fn clone(&self) -> Self {
        Planned {
            info: self.info.clone(),
            group: self.group.clone(),
            values: self.values.clone(),
            target: self.target.clone(),
            skip: self.skip.clone(),
            measured_before: self.measured_before.clone(),
            ..*self
        }
    }
}

impl<'a, P: Protocol> Planned<'a, P> {
    /// Every step that the test can reach, nested ones and those of its groups included.
    pub fn all_steps(&self) -> impl Iterator<Item = &'a Step<P::Step>> + use<'a, P> {
        self.suite.flatten(&self.test.steps).into_iter().map(|step| &step.value)
    }

    /// Whether it can run while the same test runs on other connections.
    pub fn shares_the_link(&self) -> bool {
        !self.test.alone && self.all_steps().all(Step::is_local)
    }

    /// A name's value before the test runs.
    pub fn value(&self, bench: &P::Bench, name: &str) -> Option<Val> {
        self.values.get(name).or_else(|| P::bench_value(bench, &self.target, name))
    }
}

/// Every test of these suites for the bench's device. `settings` replace suite parameters.
pub fn plan<'a, P: Protocol>(
    suites: &'a [Suite<P>],
    bench: &P::Bench,
    simulated: bool,
    settings: &[(String, Expr)],
) -> anyhow::Result<Vec<Planned<'a, P>>> {
    let parameters = || suites.iter().flat_map(|suite| &suite.file.parameters.0);
    if let Some((name, _)) = settings.iter().find(|(name, _)| parameters().all(|it| it.0 != *name))
    {
        bail!("--set {name}: no suite has this parameter");
    }
    let (role, mut planned) = (bench.summary().role, Vec::new());
    for suite in suites {
        // A protocol with a single role, such as the relay's, tests whatever the bench has.
        if P::ROLES.len() > 1 && !suite.roles.contains(&role.as_str()) {
            continue;
        }
        let prefix = (suite.roles.len() > 1).then_some(role.as_str());
        let planner = Planner { suite, bench, prefix, simulated, settings };
        for test in &suite.file.tests {
            for row in test.rows() {
                let instances =
                    planner.instances(test, row.map(|(name, case)| (name, &case.value)));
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

struct Planner<'a, 'b, P: Protocol> {
    suite: &'a Suite<P>,
    bench: &'b P::Bench,
    /// The role, where it goes in front of each id.
    prefix: Option<&'b str>,
    simulated: bool,
    settings: &'b [(String, Expr)],
}

impl<'a, P: Protocol> Planner<'a, '_, P> {
    /// A test runs wherever its needs are met. Only if that is nowhere is it skipped, and once.
    fn instances(
        &self,
        test: &'a Test<P::Step>,
        row: Option<(&'a str, &Case)>,
    ) -> Result<Vec<Planned<'a, P>>, String> {
        let template = self.template(test, row);
        if let Some(why) = unmet_assumption::<P>(self.bench, &template.info.assumes) {
            return Ok(vec![Planned { skip: Some(why), ..template }]);
        }
        let for_each = test.for_each.as_ref().and_then(|word| find_name(word, P::FOR_EACH));
        let (mut runnable, mut skipped) = (Vec::<Planned<'a, P>>::new(), Vec::new());
        let mut served = HashSet::new();
        for target in P::targets(self.bench, for_each, self.simulated) {
            if served.contains(&target.suffix) {
                continue;
            }
            let mut instance = Planned { target, ..template.clone() };
            let unmet = (self.give_values(&mut instance, row.map(|(_, case)| case)))
                .and_then(|()| self.unmet_need(&instance));
            let unmet = match (unmet, self.lack_of_target(&instance)) {
                (Ok(None) | Err(_), Some(lack)) => Some((0, lack)),
                (unmet, _) => unmet?,
            };
            match unmet {
                Some(reason) if !P::CHECKS_EACH_TARGET || for_each.is_none() => {
                    skipped.push(reason)
                }
                _ => {
                    instance.skip = unmet.map(|(_, reason)| reason);
                    instance.info.id.push_str(&instance.target.suffix);
                    instance.info.connection = Some(instance.target.connection);
                    served.insert(instance.target.suffix.clone());
                    runnable.push(instance);
                }
            }
        }
        if runnable.is_empty() {
            // The connection that came closest says best what to add.
            let closest = skipped.into_iter().max_by_key(|(met, _)| *met).map(|(_, reason)| reason);
            let skip = closest.unwrap_or_else(|| P::missing_target(for_each));
            runnable.push(Planned { skip: Some(skip), ..template });
        }
        Ok(runnable)
    }

    fn lack_of_target(&self, test: &Planned<'_, P>) -> Option<String> {
        let suite = P::CHECKS_EACH_TARGET.then_some((&self.suite.file, &self.suite.source))?;
        lack_of_target::<P>(suite, (test.test, test.case), (self.bench, &test.target))
    }

    /// The cited ids as their table spells them. A test may cite the rules of several protocols,
    /// and then those of the bench's apply.
    fn requirements(&self, cited: &[&str]) -> Vec<String> {
        let of = |rules: &ProtocolInfo| -> Vec<String> {
            cited.iter().filter_map(|id| Some(rules.requirement(id)?.id.into())).collect()
        };
        let tables = [self.bench.protocol()].into_iter().chain(P::RULE_SETS.iter().copied());
        tables.map(of).find(|ids| !ids.is_empty()).unwrap_or_default()
    }

    fn template(&self, test: &'a Test<P::Step>, row: Option<(&'a str, &Case)>) -> Planned<'a, P> {
        let case = row.map(|(name, _)| name);
        let parts = [self.prefix, Some(test.id.as_str()), case];
        let id = parts.into_iter().flatten().collect::<Vec<_>>().join(".");
        let cited = row.iter().flat_map(|(_, case)| &case.requirements).chain(&test.requirements);
        let assumed = row.iter().flat_map(|(_, case)| &case.assumes).chain(&test.assumes);
        let assumes = assumption_names::<P>(assumed.map(|name| name.as_str()));
        let info = TestInfo {
            id: id.clone(),
            title: case.map_or(test.title.clone(), |name| format!("{} ({name})", test.title)),
            purpose: test.purpose.trim().to_owned(),
            suite: self.suite.source.name().to_owned(),
            requirements: self.requirements(&cited.map(|id| id.as_str()).collect::<Vec<_>>()),
            basis: if assumes.is_empty() { test.basis } else { Basis::Profile },
            assumes,
            tags: test.tags.iter().map(|tag| tag.to_lowercase()).collect(),
            connection: None,
        };
        let (suite, values, target) = (&self.suite.file, Names::default(), Target::default());
        Planned {
            info,
            suite,
            test,
            group: id,
            case,
            values,
            target,
            skip: None,
            measured_before: Vec::new(),
        }
    }

    fn give_values(&self, test: &mut Planned<'a, P>, case: Option<&Case>) -> Result<(), String> {
        for (name, default) in &self.suite.file.parameters.0 {
            let lookup = |word: &str| test.value(self.bench, word);
            let mut value = default.eval(&lookup)?;
            if let Some((_, setting)) = self.settings.iter().rev().find(|(set, _)| set == name) {
                value = (setting.eval(&lookup).and_then(|set| value.compare(&set).map(|_| set)))
                    .map_err(|cause| format!("--set {name}: {cause}"))?;
            }
            test.values.set(name, value);
        }
        for (name, expr) in case.iter().flat_map(|case| &case.values) {
            let value = expr.eval(&|word| test.value(self.bench, word))?;
            test.values.set(name, value);
        }
        Ok(())
    }

    /// The first need that is not met: how many were, and what to do about this one.
    fn unmet_need(&self, test: &Planned<'_, P>) -> Result<Option<(usize, String)>, String> {
        let lookup = |word: &str| test.value(self.bench, word);
        for (met, need) in test.test.needs.iter().enumerate() {
            if need.eval(&lookup)?.bool()? {
                continue;
            }
            let hinted = need.names().into_iter().find_map(|name| Some((name, P::hint(name)?)));
            let reason = match hinted {
                Some((name, hint)) if need.to_string() == name => hint.to_owned(),
                Some((_, hint)) => {
                    format!("{hint} (needs `{}`, with {})", need.value, need.explain(&lookup))
                }
                None => format!("needs `{}`, but {}", need.value, need.explain(&lookup)),
            };
            return Ok(Some((met, reason)));
        }
        Ok(None)
    }
}

/// The assumptions as the protocol spells them.
pub fn assumption_names<'a, P: Protocol>(written: impl Iterator<Item = &'a str>) -> Vec<String> {
    written.filter_map(|name| find_name(name, &P::assumptions())).map(str::to_owned).collect()
}

/// Names the first of these assumptions that does not hold on the bench.
pub fn unmet_assumption<P: Protocol>(bench: &P::Bench, names: &[String]) -> Option<String> {
    let unmet = |name| Some(format!("it assumes `{name}`: {}", P::unmet_assumption(bench, name)?));
    names.iter().map(String::as_str).find_map(unmet)
}
