//! A suite file as it is written.

use std::collections::{BTreeMap, HashSet};
use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};

use super::expr::Expr;
use super::ordered::Ordered;
use super::step::{CommonStep, ProtocolStep, Step, Steps};
use crate::engine::outcome::Basis;
use crate::engine::yaml::Spanned;

pub const VERSION: u32 = 1;

/// Tests for a device.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(title = "isotest suite", bound = "S: ProtocolStep")]
pub struct SuiteFile<S: ProtocolStep> {
    /// The version of this file format: 1.
    #[expect(dead_code, reason = "checked before the rest of the file is read")]
    pub version: u32,
    /// The protocol that the tests are for. The default is `isofast`.
    #[expect(dead_code, reason = "checked before the rest of the file is read")]
    pub protocol: Option<String>,
    /// The device's role, or `both`, which puts the role in front of each test's id.
    pub device: Spanned<String>,
    /// Values that `--set NAME=VALUE` can replace.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Expr>")]
    pub parameters: Ordered<Spanned<Expr>>,
    /// Steps that several tests share, by name.
    #[serde(default)]
    #[schemars(!default, with = "Option<BTreeMap<String, Group<S>>>")]
    pub groups: Ordered<Group<S>>,
    pub tests: Vec<Test<S>>,
}

/// Steps with a name, which `do` runs.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(bound = "S: ProtocolStep")]
pub struct Group<S: ProtocolStep> {
    /// The names that each `do` must give a value.
    #[serde(default)]
    pub parameters: Vec<String>,
    pub steps: Steps<S>,
}

impl<S: ProtocolStep> SuiteFile<S> {
    pub fn group(&self, name: &str) -> Option<&Group<S>> {
        self.groups.0.iter().find(|(known, _)| known == name).map(|(_, group)| group)
    }

    /// Every step that these can lead to, in the order of the file. A group's steps come once.
    pub fn flatten<'a>(&'a self, steps: &'a Steps<S>) -> Vec<&'a Spanned<Step<S>>> {
        let (mut all, mut called) = (Vec::new(), HashSet::new());
        let mut pending: Vec<_> = steps.iter().rev().collect();
        while let Some(step) = pending.pop() {
            all.push(step);
            let mut nested = step.nested();
            if let Step::Common(CommonStep::Do(call)) = &step.value
                && called.insert(&call.group)
            {
                nested.extend(self.group(&call.group).map(|group| &group.steps));
            }
            pending.extend(nested.into_iter().flatten().rev());
        }
        all
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(bound = "S: ProtocolStep")]
pub struct Test<S: ProtocolStep> {
    /// Letters, digits, `.`, `-` and `_`.
    pub id: Spanned<String>,
    pub title: String,
    /// Why the test exists, where the title does not say it all.
    #[serde(default)]
    pub purpose: String,
    /// The requirements that it checks. A failure names the first, unless its step names another.
    #[serde(default)]
    pub requirements: Vec<Spanned<String>>,
    /// `profile` if it leans on an assumption that `assumes` does not name.
    #[serde(default)]
    pub basis: Basis,
    /// The assumptions that it needs. Where one does not hold, the test is skipped.
    #[serde(default)]
    pub assumes: Vec<Spanned<String>>,
    /// Tests tagged `long`, `soak`, `overload` or `set-address` run only when asked for.
    #[serde(default)]
    pub tags: Vec<String>,
    /// Such as `connection`. Without it, the test runs on the first connection that meets its needs.
    pub for_each: Option<Spanned<String>>,
    /// Conditions on the bench. Where one is false, the test is skipped.
    #[serde(default)]
    pub needs: Vec<Spanned<Expr>>,
    /// The other connections keep running undisturbed, and are not tested at the same time.
    #[serde(default)]
    pub alone: bool,
    /// One run for each row, with the row's values as names.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, BTreeMap<String, Expr>>")]
    pub cases: Ordered<Spanned<Case>>,
    pub steps: Steps<S>,
}

impl<S: ProtocolStep> Test<S> {
    /// The rows of its table with their names, or a single `None` if it has no table.
    pub fn rows(&self) -> impl Iterator<Item = Option<(&str, &Spanned<Case>)>> {
        let rows = self.cases.0.iter().map(|(name, case)| Some((name.as_str(), case)));
        rows.chain(self.cases.0.is_empty().then_some(None))
    }
}

/// A row of a table of cases.
#[derive(Debug, Default)]
pub struct Case {
    /// These come before the test's own.
    pub requirements: Vec<Spanned<String>>,
    pub assumes: Vec<Spanned<String>>,
    pub values: Vec<(String, Expr)>,
}

impl<'de> Deserialize<'de> for Case {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Case, D::Error> {
        struct Row;

        impl<'de> Visitor<'de> for Row {
            type Value = Case;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("names and their values")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Case, A::Error> {
                let mut case = Case::default();
                while let Some(name) = map.next_key::<String>()? {
                    match name.to_lowercase() {
                        name if name == "requirements" => case.requirements = map.next_value()?,
                        name if name == "assumes" => case.assumes = map.next_value()?,
                        name => case.values.push((name, map.next_value()?)),
                    }
                }
                Ok(case)
            }
        }

        from.deserialize_map(Row)
    }
}
