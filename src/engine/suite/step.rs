//! The steps that every protocol has. The comments here are the help that editors show.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::{DeserializeOwned, Deserializer, EnumAccess, Error, VariantAccess, Visitor};

use super::expr::Expr;
use super::ordered::Ordered;
use crate::engine::bench::VariableInfo;
use crate::engine::yaml::{NamedVariant, Spanned, find_name, unknown, variant_names};

pub type Steps<S> = Vec<Spanned<Step<S>>>;

/// A protocol's own steps: an enum with `#[serde(rename_all = "snake_case")]`.
pub trait ProtocolStep: Debug + DeserializeOwned + JsonSchema + 'static {
    type Variable: Copy + Debug + PartialEq + Into<VariableInfo> + DeserializeOwned + JsonSchema;

    /// Whether it expects something of the device. A test needs at least one such step.
    fn can_fail(&self) -> bool;

    fn nested(&self) -> Option<&Steps<Self>> {
        None
    }

    /// Whether it touches only its own connection, so that others can be tested meanwhile.
    fn is_local(&self) -> bool {
        false
    }

    /// Whether reading or writing the variable touches only the connection under test.
    fn variable_is_local(_variable: Self::Variable) -> bool {
        false
    }

    /// Whether it can run only while every connection of the bench works.
    fn needs_every_connection(&self) -> bool {
        false
    }
}

#[derive(Debug)]
pub enum Step<S: ProtocolStep> {
    Common(CommonStep<S>),
    Protocol(S),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", bound = "")]
#[schemars(bound = "S: ProtocolStep")]
pub enum CommonStep<S: ProtocolStep> {
    /// Let this much time pass.
    Wait(Expr),
    /// A condition holds.
    Expect(Box<Expect>),
    /// Nothing of this kind has happened again and again since the run began.
    ExpectNoIncidents(Box<ExpectNoIncidents>),
    /// Put a time in the report.
    Record(Box<Record>),
    /// Read a device variable.
    Read(Box<Read<S::Variable>>),
    /// Write a device variable. It is set back to zero after the test.
    Write(Box<Write<S::Variable>>),
    /// Restart the device through the `reset` hook.
    Reset,
    /// Give names to values.
    Let(#[schemars(with = "BTreeMap<String, Expr>")] Ordered<Expr>),
    /// Skip the test unless this is true now.
    Require(Expr),
    /// Run steps several times, or once for each item of a list.
    Repeat(Box<Repeat<S>>),
    /// Run steps only if a condition holds.
    If(Box<If<S>>),
    /// Run a group from `groups`: `do: NAME`, or `do: { NAME: { PARAMETER: VALUE } }`.
    Do(Call),
    /// Several steps as one.
    Steps(Steps<S>),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expect {
    pub that: Expr,
    /// The expectation in words, for the report.
    pub says: Option<String>,
    /// It may take this long to become true.
    pub within: Option<Expr>,
    /// It must be true this long after the harness's last valid frame.
    pub by: Option<Expr>,
    /// A name under which the report gives the time at which it became true.
    pub record: Option<String>,
    /// It must then stay true for this long, after every packet.
    #[serde(rename = "for")]
    pub duration: Option<Expr>,
    pub requirement: Option<Spanned<String>>,
    /// The assumptions that this expectation needs. Where one does not hold, the step is left out.
    #[serde(default)]
    pub assumes: Vec<Spanned<String>>,
    /// The lab could cause it too, so the test is inconclusive where it would fail.
    #[serde(default)]
    pub unsure: bool,
    /// No lost or late packet could make it false, so the test fails without repeating.
    #[serde(default)]
    pub certain: bool,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExpectNoIncidents {
    pub of: IncidentKind,
    /// Plain traffic goes on until the run has lasted this long.
    pub run_for: Option<Expr>,
    /// After an incident that points to the device, how long to wait for the next.
    pub watch: Option<Expr>,
}

/// Something that goes wrong without a test having asked for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum IncidentKind {
    /// A connection ends that nothing disturbed.
    Closing,
    /// The device sends nothing for a while.
    Freeze,
    /// An old message comes behind a newer one.
    StaleMessage,
    /// A message number is left out.
    SkippedMessage,
    /// The device works again only after a reset.
    Reset,
}

impl IncidentKind {
    pub const ALL: [IncidentKind; 5] =
        [Self::Closing, Self::Freeze, Self::StaleMessage, Self::SkippedMessage, Self::Reset];
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub name: String,
    pub value: Expr,
    /// The test fails below this.
    pub min: Option<Expr>,
    /// The test fails above this.
    pub max: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read<V> {
    pub variable: V,
    /// A value, or a list of allowed ones.
    pub equals: Option<Expr>,
    /// A value, or a list, that is forbidden. Without a deadline, one sight of it fails the test.
    pub never: Option<Expr>,
    /// A deadline for the value, counted from the harness's last valid frame.
    pub by: Option<Expr>,
    /// A deadline for the value, counted from now.
    pub within: Option<Expr>,
    /// A name for the value.
    #[serde(rename = "as")]
    pub name: Option<String>,
    /// The value holds only this long after the harness's last valid frame. A slower lab skips.
    pub before: Option<Expr>,
    pub requirement: Option<Spanned<String>>,
    /// The assumptions that this expectation needs. Where one does not hold, the step is left out.
    #[serde(default)]
    pub assumes: Vec<Spanned<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Write<V> {
    pub variable: V,
    pub value: Expr,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(bound = "S: ProtocolStep")]
pub struct Repeat<S: ProtocolStep> {
    /// The number of rounds.
    pub times: Option<Expr>,
    /// A list, with one round for each item.
    pub over: Option<Expr>,
    /// A name for the item, or with `times` for the round's number, from 0.
    #[serde(rename = "as")]
    pub name: Option<String>,
    /// Stop after this long. The rounds then come in an order that spreads over the whole range.
    pub budget: Option<Expr>,
    /// Only two failed rounds in a row fail the test. A single one leaves it undecided.
    #[serde(default)]
    pub recover: bool,
    pub steps: Steps<S>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(bound = "S: ProtocolStep")]
pub struct If<S: ProtocolStep> {
    pub that: Expr,
    pub then: Steps<S>,
    #[serde(default, rename = "else")]
    #[schemars(!default, with = "Option<Steps<S>>")]
    pub otherwise: Steps<S>,
}

/// The name of a step group, and the values of its parameters.
#[derive(Debug)]
pub struct Call {
    pub group: String,
    pub arguments: Ordered<Expr>,
}

impl<S: ProtocolStep> Step<S> {
    /// The steps that are written inside this one. Those of a group stand elsewhere.
    pub fn nested(&self) -> Vec<&Steps<S>> {
        match self {
            Step::Common(CommonStep::Repeat(repeat)) => vec![&repeat.steps],
            Step::Common(CommonStep::Steps(steps)) => vec![steps],
            Step::Common(CommonStep::If(branch)) => vec![&branch.then, &branch.otherwise],
            Step::Common(_) => Vec::new(),
            Step::Protocol(step) => step.nested().into_iter().collect(),
        }
    }

    pub fn own(&self) -> Option<&S> {
        if let Step::Protocol(step) = self { Some(step) } else { None }
    }

    pub fn can_fail(&self) -> bool {
        match self {
            Step::Common(CommonStep::Expect(_) | CommonStep::ExpectNoIncidents(_)) => true,
            Step::Common(CommonStep::Read(read)) => read.equals.is_some() || read.never.is_some(),
            Step::Common(CommonStep::Record(record)) => {
                record.min.is_some() || record.max.is_some()
            }
            Step::Common(_) => false,
            Step::Protocol(step) => step.can_fail(),
        }
    }

    pub fn is_local(&self) -> bool {
        match self {
            // The lab serves one request at a time, so another test's could hold up a timed read.
            Step::Common(CommonStep::Read(read)) => {
                let is_timed = read.before.is_some() || read.by.is_some() || read.within.is_some();
                S::variable_is_local(read.variable) && !is_timed
            }
            Step::Common(CommonStep::Write(write)) => S::variable_is_local(write.variable),
            Step::Common(step) => {
                !matches!(step, CommonStep::Reset | CommonStep::ExpectNoIncidents(_))
            }
            Step::Protocol(step) => step.is_local(),
        }
    }
}

// Steps are told apart by name, because serde's `untagged` and `flatten` lose positions.
impl<'de, S: ProtocolStep> Deserialize<'de> for Step<S> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Step<S>, D::Error> {
        struct ByName<S>(PhantomData<S>);

        impl<'de, S: ProtocolStep> Visitor<'de> for ByName<S> {
            type Value = Step<S>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a step")
            }

            fn visit_enum<A: EnumAccess<'de>>(self, step: A) -> Result<Step<S>, A::Error> {
                let (word, settings) = step.variant::<String>()?;
                let (own, common) = (variant_names::<S>(), variant_names::<CommonStep<S>>());
                match (find_name(&word, own), find_name(&word, common)) {
                    (Some(name), _) => NamedVariant(name, settings).parse().map(Step::Protocol),
                    (_, Some(name)) => NamedVariant(name, settings).parse().map(Step::Common),
                    _ => Err(Error::custom(unknown("step", &word, &[own, common].concat()))),
                }
            }
        }

        from.deserialize_enum("Step", &[], ByName(PhantomData))
    }
}

impl<S: ProtocolStep> JsonSchema for Step<S> {
    fn schema_name() -> Cow<'static, str> {
        "Step".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let both = [S::json_schema(generator), CommonStep::<S>::json_schema(generator)];
        let variants: Vec<_> =
            both.iter().filter_map(|schema| schema.get("oneOf")?.as_array()).flatten().collect();
        json_schema!({ "oneOf": variants })
    }
}

impl<'de> Deserialize<'de> for Call {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Call, D::Error> {
        struct NameAndArguments;

        impl<'de> Visitor<'de> for NameAndArguments {
            type Value = Call;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("the name of a step group")
            }

            fn visit_enum<A: EnumAccess<'de>>(self, call: A) -> Result<Call, A::Error> {
                let (group, arguments) = call.variant::<String>()?;
                Ok(Call { group: group.to_lowercase(), arguments: arguments.newtype_variant()? })
            }
        }

        from.deserialize_enum("Call", &[], NameAndArguments)
    }
}

impl JsonSchema for Call {
    fn schema_name() -> Cow<'static, str> {
        "Call".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "object"], "maxProperties": 1 })
    }
}
