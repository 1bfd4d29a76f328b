//! Relay suites, from YAML to a checked plan.

mod check;
pub mod file;
pub mod scope;

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::bail;

use crate::engine::outcome::{SourceFile, TestInfo};
use crate::engine::suite::{Case, suite_files};
use crate::engine::yaml::{FileError, Source};
use crate::isofast::bench::Bench;
use crate::isofast::requirements;
use crate::isofast::wire::Role;
use file::{SuiteFile, Test};
use scope::Scope;

const BUNDLED: (&str, &[u8]) = (
    "suites/relay/interoperability.yaml",
    include_bytes!("../../../suites/relay/interoperability.yaml"),
);

pub struct Suite {
    source: Source,
    file: SuiteFile,
}

/// One test on one connection, with one row of its table.
#[derive(Clone)]
pub struct Planned<'a> {
    pub info: TestInfo,
    pub(super) test: &'a Test,
    pub(super) scope: Scope<'a>,
    /// What the bench lacks for it.
    pub(super) skip: Option<String>,
}

type Row<'a> = Option<(&'a str, &'a Case)>;

fn rows(test: &Test) -> impl Iterator<Item = Row<'_>> {
    let cases = test.cases.0.iter().map(|(name, case)| Some((name.as_str(), &case.value)));
    cases.chain(test.cases.0.is_empty().then_some(None))
}

impl Suite {
    pub fn from_source(source: Source) -> Result<Suite, FileError> {
        source.require_version("suite", file::VERSION)?;
        if source.top_level_text("device").is_some_and(|kind| !kind.eq_ignore_ascii_case("relay")) {
            let message = "this suite is for `isotest run`: a relay suite has `device: relay`";
            return Err(source.error_at(source.locate("device"), message));
        }
        let file: SuiteFile = source.parse()?;
        let sample = Bench::sample(Role::Master);
        let mut ids = HashSet::new();
        let mut check = |test: &Test| {
            check::outline(test)?;
            if !ids.insert(test.id.value.clone()) {
                return Err((test.id.at, format!("the id `{}` is used twice", test.id.value)));
            }
            rows(test).try_for_each(|row| {
                let mut scope = Scope::new(&sample, sample.connections().last().map(|(_, c)| c.id));
                check::prepare(test, row.map(|(_, case)| case), &mut scope)?;
                check::steps(test, &scope)
            })
        };
        file.tests.iter().try_for_each(&mut check).map_err(|(at, why)| source.error_at(at, why))?;
        Ok(Suite { source, file })
    }

    /// These files and the YAML files in these folders, or with none the bundled suite.
    pub fn load(paths: &[PathBuf]) -> anyhow::Result<Vec<Suite>> {
        let mut sources = Vec::new();
        if paths.is_empty() {
            sources.push(Source::from_bytes(BUNDLED.0, BUNDLED.1)?);
        }
        for file in suite_files(paths)? {
            sources.push(Source::read(&file)?);
        }
        Ok(sources.into_iter().map(Suite::from_source).collect::<Result<_, _>>()?)
    }

    pub fn source_file(&self) -> SourceFile {
        SourceFile { name: self.source.name().to_owned(), bytes: self.source.bytes().to_vec() }
    }

    fn instance<'a>(&self, test: &'a Test, row: Row<'_>, mut scope: Scope<'a>) -> Planned<'a> {
        let case = row.map(|(_, case)| case);
        // The suite was sound on the sample bench, so what goes wrong now is a lack of this one.
        let skip = match check::prepare(test, case, &mut scope) {
            Ok(Some(need)) => {
                Some(format!("needs `{need}`, but {}", need.explain(&|name| scope.value(name))))
            }
            Ok(None) => check::steps(test, &scope).err().map(|(_, lack)| lack),
            Err((_, lack)) => Some(lack),
        };
        let skip = skip.map(|lack| match scope.subject {
            None => format!("add an ISOfast connection to the bench ({lack})"),
            Some(_) => lack,
        });
        let named = case.iter().flat_map(|case| &case.requirements).chain(&test.requirements);
        let info = TestInfo {
            id: row.map_or(test.id.to_string(), |(name, _)| format!("{}.{name}", *test.id)),
            title: row.map_or(test.title.clone(), |(name, _)| format!("{} ({name})", test.title)),
            purpose: test.purpose.trim().to_owned(),
            suite: self.source.name().to_owned(),
            requirements: named.filter_map(|id| Some(requirements::find(id)?.id.into())).collect(),
            basis: test.basis,
            assumes: Vec::new(),
            tags: test.tags.iter().map(|tag| tag.to_lowercase()).collect(),
            connection: scope.subject.map(|subject| subject.connection.id),
        };
        Planned { info, test, scope, skip }
    }

    fn instances<'a>(&self, test: &'a Test, row: Row<'_>, bench: &'a Bench) -> Vec<Planned<'a>> {
        let mut ids: Vec<_> = bench.connections().map(|(_, known)| Some(known.id)).collect();
        ids.resize(ids.len().max(1), None);
        let mut all: Vec<_> =
            ids.into_iter().map(|id| self.instance(test, row, Scope::new(bench, id))).collect();
        if test.for_each.is_none() {
            let chosen = all.iter().position(|planned| planned.skip.is_none()).unwrap_or(0);
            return vec![all.swap_remove(chosen)];
        }
        for TestInfo { id, connection, .. } in all.iter_mut().map(|planned| &mut planned.info) {
            id.extend(connection.map(|connection| format!("@{connection}")));
        }
        all
    }
}

/// Every test of these suites on this bench.
pub fn plan<'a>(suites: &'a [Suite], bench: &'a Bench) -> anyhow::Result<Vec<Planned<'a>>> {
    let mut planned = Vec::new();
    for suite in suites {
        for test in &suite.file.tests {
            planned.extend(rows(test).flat_map(|row| suite.instances(test, row, bench)));
        }
    }
    let mut ids = HashSet::new();
    if let Some(twin) = planned.iter().find(|planned| !ids.insert(&planned.info.id)) {
        bail!("{}: another suite has the id `{}` too", twin.info.suite, twin.info.id);
    }
    Ok(planned)
}

/// Checks a relay suite, and counts its tests.
pub fn check_source(source: &Source) -> Result<usize, FileError> {
    Suite::from_source(source.clone()).map(|suite| suite.file.tests.len())
}

pub fn json_schema() -> schemars::Schema {
    schemars::schema_for!(SuiteFile)
}
