//! A suite file as it is written.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};

use super::expr::Expr;
use super::step::Steps;
use crate::engine::outcome::Basis;
use crate::engine::yaml::Spanned;
use crate::isofast::wire::Role;

pub const VERSION: u32 = 1;

/// Tests for an ISOfast device.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "isotest suite")]
pub struct SuiteFile {
    /// The version of this file format: 1.
    #[expect(dead_code, reason = "checked before the rest of the file is read")]
    pub version: u32,
    /// What the device under test is.
    pub device: Devices,
    /// Values that `--set NAME=VALUE` can replace.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Expr>")]
    pub parameters: Ordered<Spanned<Expr>>,
    pub tests: Vec<Test>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Devices {
    Master,
    Slave,
    /// Either. The role is put in front of each test's id.
    Both,
}

impl Devices {
    pub fn roles(self) -> &'static [Role] {
        match self {
            Devices::Master => &[Role::Master],
            Devices::Slave => &[Role::Slave],
            Devices::Both => &[Role::Slave, Role::Master],
        }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Test {
    /// Letters, digits, `.`, `-` and `_`.
    pub id: Spanned<String>,
    pub title: String,
    /// Why the test exists, where the title does not say it all.
    #[serde(default)]
    pub purpose: String,
    /// The requirements that it checks. A failure names the first, unless its step names another.
    #[serde(default)]
    pub requirements: Vec<Spanned<String>>,
    /// `profile` if it leans on an assumption of the reference profile.
    #[serde(default)]
    pub basis: Basis,
    /// Tests tagged `long` or `soak` run only when asked for.
    #[serde(default)]
    pub tags: Vec<String>,
    /// Without it, the test runs on the first connection that meets its needs.
    pub for_each: Option<ForEach>,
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
    pub steps: Steps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ForEach {
    Connection,
    Isote,
    Spc,
}

/// A row of a table of cases.
#[derive(Debug, Default)]
pub struct Case {
    /// These come before the test's own.
    pub requirements: Vec<Spanned<String>>,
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
                        name => case.values.push((name, map.next_value()?)),
                    }
                }
                Ok(case)
            }
        }

        from.deserialize_map(Row)
    }
}

/// A map that keeps the file's order. Its keys are in lower case.
#[derive(Clone, Debug)]
pub struct Ordered<T>(pub Vec<(String, T)>);

impl<T> Default for Ordered<T> {
    fn default() -> Self {
        Ordered(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Ordered<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Entries<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
            type Value = Ordered<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("names and their values")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Ordered<T>, A::Error> {
                let mut entries = Vec::new();
                while let Some((name, value)) = map.next_entry::<String, T>()? {
                    entries.push((name.to_lowercase(), value));
                }
                Ok(Ordered(entries))
            }
        }

        from.deserialize_map(Entries(PhantomData))
    }
}
