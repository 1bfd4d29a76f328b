//! A relay suite as it is written.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::engine::outcome::Basis;
use crate::engine::suite::Expr;
use crate::engine::suite::{Case, Ordered};
use crate::engine::yaml::Spanned;
use crate::isofast::bench::Variable;
use crate::isofast::suite::change::Change;

pub const VERSION: u32 = 1;

/// Faults to inject between two devices, and what must follow.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "isotest relay suite")]
pub struct SuiteFile {
    /// The version of this file format: 1.
    #[serde(rename = "version")]
    _version: u32,
    #[serde(rename = "device")]
    _device: RelayOnly,
    pub tests: Vec<Test>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum RelayOnly {
    Relay,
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
    /// The requirements that it checks. A failure names the first.
    #[serde(default)]
    pub requirements: Vec<Spanned<String>>,
    /// `profile` if it leans on an assumption that the manual does not state.
    #[serde(default)]
    pub basis: Basis,
    #[serde(default)]
    pub tags: Vec<String>,
    /// Without it, the test runs on the first connection that meets its needs.
    pub for_each: Option<ForEach>,
    /// Conditions on the bench. Where one is false, the test is skipped.
    #[serde(default)]
    pub needs: Vec<Spanned<Expr>>,
    /// One run for each row, with the row's values as names.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, BTreeMap<String, Expr>>")]
    pub cases: Ordered<Spanned<Case>>,
    pub steps: Vec<Spanned<Step>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ForEach {
    Connection,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Forward nothing. In a frame: repeat the last one that was forwarded.
    Drop(Tampering),
    /// Forward later, `by` this much.
    Delay(Tampering),
    /// Forward with extra `copies`. In a frame: repeat the two before the last, by turns.
    Duplicate(Tampering),
    /// Swap each datagram with the next. In a frame: give the earlier ones, newest first.
    Reorder(Tampering),
    /// Give the receiver what it sent itself.
    Echo(Tampering),
    /// Flip a `bit`.
    Corrupt(Tampering),
    /// Give the earlier ones in their order, from this far `back`.
    Replay(Tampering),
    /// Give random bytes, or the frames of another connection.
    Forge(Tampering),
    /// End every fault.
    Restore,
    /// Go on forwarding for this long.
    Wait(Expr),
    /// Give names to values.
    Let(#[schemars(with = "BTreeMap<String, Expr>")] Ordered<Expr>),
    /// Skip the test unless this is true now.
    Require(Expr),
    Expect(Expect),
    /// The connection has not been interrupted, and goes on.
    ExpectOpen,
    /// The same for every other connection.
    ExpectOthersOpen,
    /// The side that the last fault aims at answers nothing, and has closed after ActiveWDT.
    ExpectClosed,
    /// The connection has stopped at some time since the test began.
    ExpectInterrupted,
    /// The connection runs, or comes back.
    ExpectRunning,
    /// It comes back after `expect_closed`, and not before the master's wait is over.
    ExpectReopening,
    Read(Read),
    Write(Write),
    Reload(Box<Reload>),
    Reset,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tampering {
    /// `master`, `slave` or `both`.
    pub towards: Expr,
    /// Touch only the frame of the connection under test.
    #[serde(default)]
    pub frame: bool,
    /// End after this long. Without `for` or `count`, the fault lasts until `restore`.
    #[serde(rename = "for")]
    pub duration: Option<Expr>,
    /// End after this many datagrams.
    pub count: Option<Expr>,
    /// Forward the real datagram after each false one.
    #[serde(default)]
    pub keep: bool,
    pub by: Option<Expr>,
    pub copies: Option<Expr>,
    /// A bit or a list to choose from, counted from the first byte's highest. By default, any.
    pub bit: Option<Expr>,
    pub back: Option<Expr>,
    pub from: Option<Donor>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Donor {
    Noise,
    Neighbour,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expect {
    pub that: Expr,
    /// How long it may take to become true.
    pub within: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    pub variable: Variable,
    /// A value, or a list of allowed ones.
    pub equals: Option<Expr>,
    /// A name for the value.
    #[serde(rename = "as")]
    pub name: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Write {
    pub variable: Variable,
    pub value: Expr,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    /// The hook gets this name with the connection's id after it.
    pub variant: String,
    /// Only times and names can change, because the other device is not reloaded.
    pub change: Change,
}

impl Step {
    pub fn tampering(&self) -> Option<&Tampering> {
        use Step::*;
        match self {
            Drop(how) | Delay(how) | Duplicate(how) | Reorder(how) | Echo(how) | Corrupt(how)
            | Replay(how) | Forge(how) => Some(how),
            _ => None,
        }
    }

    /// Whether it judges an ISOfast connection by its frames.
    pub fn watches_frames(&self) -> bool {
        use Step::*;
        matches!(
            self,
            ExpectOpen
                | ExpectOthersOpen
                | ExpectClosed
                | ExpectInterrupted
                | ExpectRunning
                | ExpectReopening
        )
    }

    pub fn can_fail(&self) -> bool {
        self.watches_frames()
            || matches!(self, Step::Expect(_) | Step::Read(Read { equals: Some(_), .. }))
    }
}
