//! The relay's own steps as they are written. The comments here are the help that editors show.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::engine::bench::VariableInfo;
use crate::engine::suite::Expr;
use crate::engine::suite::step::ProtocolStep;
use crate::engine::yaml::{find_name, unknown};
use crate::isofast::INFO;
use crate::isofast::suite::change::Change;
use crate::relay::requirements::{BLACK_CHANNEL, SAFEETHERNET};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Forward nothing. In a frame: repeat the last one that was forwarded.
    Drop(Box<Tampering>),
    /// Forward later, `by` this much.
    Delay(Box<Tampering>),
    /// Forward with extra `copies`. In a frame: repeat the two before the last, by turns.
    Duplicate(Box<Tampering>),
    /// Swap each datagram with the next. In a frame: give the earlier ones, newest first.
    Reorder(Box<Tampering>),
    /// Give the receiver what it sent itself.
    Echo(Box<Tampering>),
    /// Flip a bit.
    Corrupt(Box<Tampering>),
    /// Give the earlier ones in their order, from this far `back`.
    Replay(Box<Tampering>),
    /// Give random bytes, or the frames of another connection.
    Forge(Box<Tampering>),
    /// End every fault.
    Restore,
    /// The connection has not been interrupted, and goes on.
    ExpectOpen,
    /// The same for every other connection.
    ExpectOthersOpen,
    /// The side that the last fault aims at answers nothing, and has closed after its timeout.
    ExpectClosed,
    /// The connection has stopped at some time since the test began.
    ExpectInterrupted,
    /// The connection runs, or comes back.
    ExpectRunning,
    /// It comes back after `expect_closed`, and not before the master's wait is over.
    ExpectReopening,
    /// The side of a flow that a lasting `drop` aims at stays open until its timeout is nearly up.
    ExpectOpenUntilTimeout,
    /// Corrupt one byte of a flow's datagrams after another. The receiver closes each time.
    ExpectBytesChecked(ByteSweep),
    /// Load a changed configuration through the `reload` hook.
    Reload(Box<Reload>),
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
    /// A bit or a list to choose from. 0 is the first byte's lowest, and -1 the last byte's highest.
    pub bit_lsb: Option<Expr>,
    /// The same as `bit_lsb`, but 0 is the first byte's highest. With neither, any bit is flipped.
    pub bit: Option<Expr>,
    pub back: Option<Expr>,
    pub from: Option<Forgery>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Forgery {
    Noise,
    Neighbour,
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
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ByteSweep {
    /// `master` or `slave`.
    pub towards: Expr,
    /// How many bytes to try at most, spread over the datagram.
    pub bytes: Expr,
}

impl ProtocolStep for Step {
    type Variable = Variable;

    fn can_fail(&self) -> bool {
        self.tampering().is_none() && !matches!(self, Step::Restore | Step::Reload(_))
    }

    fn needs_every_connection(&self) -> bool {
        matches!(self, Step::ExpectOthersOpen)
            || self.tampering().is_some_and(|how| how.from == Some(Forgery::Neighbour))
    }
}

/// A variable of any protocol that the relay tests.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Variable(pub VariableInfo);

impl Variable {
    fn all() -> impl Iterator<Item = &'static VariableInfo> {
        [&INFO, &BLACK_CHANNEL, &SAFEETHERNET].into_iter().flat_map(|rules| rules.variables)
    }

    fn names() -> Vec<&'static str> {
        Variable::all().map(|variable| variable.name).collect()
    }
}

impl TryFrom<String> for Variable {
    type Error = String;

    fn try_from(word: String) -> Result<Variable, String> {
        let name = find_name(&word, &Variable::names());
        let found = Variable::all().find(|variable| Some(variable.name) == name);
        found.map(|info| Variable(*info)).ok_or_else(|| unknown("word", &word, &Variable::names()))
    }
}

impl From<Variable> for VariableInfo {
    fn from(variable: Variable) -> VariableInfo {
        variable.0
    }
}

impl JsonSchema for Variable {
    fn schema_name() -> Cow<'static, str> {
        "Variable".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "enum": Variable::names() })
    }
}
