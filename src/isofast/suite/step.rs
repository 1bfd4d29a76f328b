//! ISOfast's own steps. The comments here are the help that editors show.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::change::Change;
use super::injection::Injection;
use crate::engine::suite::step::{self, ProtocolStep};
use crate::engine::suite::{Expr, Val};
use crate::isofast::bench::{Scope, Variable};
use crate::isofast::mutate::Op;

pub type Steps = step::Steps<Step>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Reach the data phase from any state, and show that data flows.
    Connect,
    /// Wait until every connection of the bench exchanges data.
    ConnectAll,
    /// Go through a new opening.
    Open(Box<Opening>),
    /// Wait for a master's next opening, and answer it with any result.
    Answer(Box<Opening>),
    /// Go on with an opening that `until` paused.
    Proceed(Pace),
    /// Take turns with the device.
    Exchange(Exchange),
    /// Choose the process data that the harness sends from now on.
    Offer(Box<Offer>),
    /// Send something wrong for a moment, in place of the next valid frame.
    Send(Box<Injection>),
    /// Send something wrong until the next expectation.
    KeepSending(Box<Injection>),
    /// Send the next valid frame, and wait for its answer without expecting one.
    SendNext,
    /// Let the connection take its turns by itself, while the steps go on.
    CarryOn,
    /// Send the device extra packets, until the next `load` or the end of the test.
    Load(Box<Load>),
    /// Make no new frames until the next expectation.
    Stall(Stall),
    /// Send a slave a valid CLOSE, and expect CLOSE_ACK.
    Close,
    /// Forget the connection and send IDLE, as after a restart.
    HangUp,
    /// Go on counting IsoTE messages from this number.
    Renumber(Expr),
    /// Nothing wrong was accepted, and the next valid frame is.
    ExpectOpen(ExpectOpen),
    /// Nothing wrong was accepted, and neither is the next valid frame.
    ExpectClosed(ExpectClosed),
    /// Nothing wrong was accepted. The device may go on, or close.
    ExpectRejected,
    /// The master begins a new opening, and sends nothing else before it.
    ExpectOpening(ExpectOpening),
    /// The device sends nothing new.
    ExpectQuiet(ExpectQuiet),
    /// These connections have stayed open since the first `connect_all`.
    ExpectUninterrupted(Whom),
    /// Find by bisection the gap at which the device closes.
    MeasureExpiry(Box<MeasureExpiry>),
    /// Watch the device's messages for this long, which sets the `observed.` names.
    Observe(Expr),
    /// Change the master's configuration while it runs.
    Reload(Box<Reload>),
    /// Play a recording to the device, with faults in it. It ends every connection.
    Replay(Box<Replay>),
    /// Run steps on another connection.
    With(Box<With>),
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Opening {
    /// `open`: the results that a slave may give. `answer`: the result that the master gets.
    pub result: Option<Expr>,
    /// Fields of the harness's indication or response.
    pub set: OpeningFields,
    /// The configuration in the indication. Without it: none, then the bench's after CONFIG_DIFFER.
    pub config: Option<Config>,
    /// Pieces more, or fewer, than the indication needs.
    pub extra_pieces: Option<Expr>,
    /// Begin with a first piece in whatever state the slave is, without closing first.
    pub restart: bool,
    /// Pause at `start`, `indication`, `informed`, `response`, `last` or `accepted`.
    pub until: Option<Expr>,
    /// Where this connection's opening has no such stage, pause at the next one instead of skipping.
    pub or_later: bool,
    /// The time from one of the harness's frames to the next.
    pub gap: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OpeningFields {
    /// The number from which the device counts its data frames.
    pub first_sequence_no: Option<Expr>,
    /// In a response only.
    pub echo: Option<Expr>,
    pub protocol_version: Option<Expr>,
    pub open_tmo: Option<Expr>,
    pub active_wdt: Option<Expr>,
    pub slave_config_signature: Option<Expr>,
    pub config_parameter_signature: Option<Expr>,
    pub config_length: Option<Expr>,
    /// The configuration's bytes, with the signature that fits them.
    pub config: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Config {
    None,
    Bench,
    /// The bench's, with one bit of its first byte flipped.
    CorruptedFirst,
    /// The bench's, with one bit of its last byte flipped.
    CorruptedLast,
    /// The bench's `slave_config.refused`.
    Refused,
    /// The bench's `slave_config.alternative`.
    Alternative,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Pace {
    pub until: Option<Expr>,
    pub or_later: bool,
    pub gap: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Exchange {
    /// How many frames the device must answer. The default is 3.
    pub cycles: Option<Expr>,
    /// Go on for this long.
    #[serde(rename = "for")]
    pub duration: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Offer {
    pub data: Option<Expr>,
    /// The OkBit.
    pub ok: Option<Expr>,
    /// The bytes of the test's SPC.
    pub spc: Option<Expr>,
    /// The SPC changes with every message.
    pub spc_changing: Option<bool>,
    /// Let this much time pass before each of the harness's frames.
    pub delay: Option<Expr>,
    /// Send each new frame at once, without waiting for ProductionRate.
    pub at_once: bool,
    /// Count IsoTE messages in steps of this size.
    pub number_step: Option<Expr>,
    /// Whether a master's CLOSE is answered.
    pub close_ack: Option<bool>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Load {
    /// `'messages'`, which is the default, `'foreign'` or `'arp'`.
    pub of: Option<Expr>,
    /// Packets a second, the regular messages included. 0 ends the load.
    pub per_second: Expr,
    /// How many are sent back to back.
    pub burst: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadKind {
    /// New IsoTE messages that hold the current frames.
    Messages,
    /// Datagrams to the same port that belong to no IsoTE connection.
    Foreign,
    Arp,
}

impl Load {
    pub fn rate(value: &Val) -> Result<u32, String> {
        value
            .whole()
            .ok()
            .filter(|rate| *rate <= 20_000)
            .ok_or(format!("`per_second` is 0 to 20000, and not {value}"))
    }

    pub fn burst(value: &Val) -> Result<u32, String> {
        value
            .whole()
            .ok()
            .filter(|size| (1..=1000).contains(size))
            .ok_or(format!("`burst` is 1 to 1000, and not {value}"))
    }
}

impl LoadKind {
    pub fn of(value: &Val) -> Result<LoadKind, String> {
        match value.text()?.to_lowercase().as_str() {
            "messages" => Ok(LoadKind::Messages),
            "foreign" => Ok(LoadKind::Foreign),
            "arp" => Ok(LoadKind::Arp),
            _ => Err(format!("expected 'messages', 'foreign' or 'arp', found {value}")),
        }
    }
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Stall {
    /// Send no message at all on the IsoTE connection.
    pub silent: bool,
    /// Let this much time pass before the next step.
    #[serde(rename = "for")]
    pub duration: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ExpectOpen {
    /// The device's timer. The frame comes just before it may expire.
    #[serde(alias = "after")]
    pub just_before: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ExpectClosed {
    /// The device's timer. The frame comes just after it must have expired.
    #[serde(alias = "within")]
    pub just_after: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ExpectOpening {
    /// The least time since the harness's last valid frame.
    pub not_before: Option<Expr>,
    /// The most time from now. The default is the timer in force and `reopen_patience`.
    pub within: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExpectQuiet {
    #[serde(rename = "for")]
    pub duration: Expr,
    /// No message at all on the IsoTE connection.
    #[serde(default)]
    pub silent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Whom {
    All,
    /// All but the connection under test.
    Neighbours,
    /// Those on other IsoTE connections.
    OtherIsotes,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MeasureExpiry {
    /// The measurement's name in the report.
    pub name: String,
    /// The configured value.
    pub nominal: Expr,
    pub resolution: Expr,
    /// These run before each trial.
    pub steps: Steps,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    /// The hook gets this name with the connection's id after it.
    pub variant: String,
    pub change: Change,
    /// The device must turn it down.
    #[serde(default)]
    pub rejected: bool,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Replay {
    /// A capture file. Without one, the traffic of this test so far is played.
    pub capture: Option<PathBuf>,
    /// The operators of `isotest mutate`.
    pub mutate: Vec<Op>,
    /// Reset a master first, where that is quicker than its reopen wait.
    pub may_reset: bool,
}

impl Replay {
    /// A relative path starts at the suite file.
    pub fn path(&self, suite: &str) -> Option<PathBuf> {
        Some(Path::new(suite).parent()?.join(self.capture.as_ref()?))
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct With {
    /// A ConnectionId, such as `neighbour_id`.
    pub connection: Expr,
    pub steps: Steps,
}

impl ProtocolStep for Step {
    type Variable = Variable;

    fn can_fail(&self) -> bool {
        use Step::*;
        !matches!(
            self,
            Offer(_)
                | Stall(_)
                | SendNext
                | CarryOn
                | Load(_)
                | HangUp
                | Renumber(_)
                | Observe(_)
                | With(_)
        )
    }

    fn nested(&self) -> Option<&Steps> {
        match self {
            Step::MeasureExpiry(inner) => Some(&inner.steps),
            Step::With(inner) => Some(&inner.steps),
            _ => None,
        }
    }

    fn is_local(&self) -> bool {
        match self {
            Step::Send(injection) | Step::KeepSending(injection) => injection.message.is_none(),
            Step::Stall(Stall { silent, .. }) | Step::ExpectQuiet(ExpectQuiet { silent, .. }) => {
                !silent
            }
            Step::Offer(offer) => {
                offer.spc.is_none() && offer.spc_changing.is_none() && !offer.at_once
            }
            Step::Renumber(_)
            | Step::Load(_)
            | Step::ExpectUninterrupted(_)
            | Step::Observe(_)
            | Step::Reload(_) => false,
            _ => !self.needs_every_connection(),
        }
    }

    fn variable_is_local(variable: Variable) -> bool {
        variable.scope() == Scope::Connection
    }

    fn needs_every_connection(&self) -> bool {
        matches!(self, Step::ConnectAll | Step::With(_) | Step::Replay(_))
    }
}
