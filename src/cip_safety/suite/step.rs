//! CIP Safety's own steps. The comments here are the help that editors show.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::cip_safety::bench::Variable;
use crate::engine::suite::Expr;
use crate::engine::suite::step::ProtocolStep;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Open the connection anew, or let the device do so, and see that data flows.
    Connect(Box<Connect>),
    /// Send a target a Forward_Open, and judge its status.
    Open(Box<Open>),
    /// Send a target a Forward_Close, and judge its status.
    Close(Box<Close>),
    /// Turn down an originator's next opening. No I/O may follow it.
    Refuse(Box<Refuse>),

    /// Exchange valid messages for a time. The connection must stay open.
    Exchange(Box<Exchange>),
    /// Choose what the valid messages carry from now on.
    Offer(Box<Offer>),
    /// Send wrong messages between two valid ones.
    Send(Box<Wrong>),
    /// Send only wrong messages until the next expectation.
    KeepSending(Box<Wrong>),
    /// Leave out this many messages, with their sequence numbers.
    Lose(Expr),
    /// Send nothing until the next expectation.
    Stall,
    /// Let the time stamps fall behind until the data is this old, and keep it so.
    Delay(Expr),
    /// Advance the ping count this many times. Each must be answered.
    Ping(Expr),

    /// The connection is open, even after a gap.
    ExpectOpen(Box<ExpectOpen>),
    /// The connection has closed, and the device lives.
    ExpectClosed(Box<ExpectClosed>),
    /// The producer neither runs nor stamps its data for this long.
    ExpectIdle(Expr),
    /// Find the gap that closes the connection by bisection, and report it under this name.
    MeasureExpiry(String),

    /// Send a target an explicit request, and judge its status.
    Request(Box<Request>),
    /// Send a target an encapsulation message on a TCP connection of its own.
    Encapsulate(Box<Encapsulate>),
    /// Abort the TCP connection, without UnRegisterSession.
    Disconnect,
    /// Send Safety_Reset of this type, and wait for the device to return.
    SafetyReset(Expr),
    /// Write the bench's `spare_address` into the TCP/IP object.
    SetSpareAddress,
    /// Skip the test unless the device answers ARP on the harness's segment.
    FindOnLink,
    /// Claim the device's address in ARP. It must defend it, or give it up.
    ClaimAddress,
}

/// A parameter of a Forward_Open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Parameter {
    ConnectionSerial,
    OriginatorSerial,
    Rpi,
    TransportMultiplier,
    TransportClass,
    Size,
    ReturnSize,
    Vendor,
    DeviceType,
    ProductCode,
    MajorRevision,
    ConfigurationAssembly,
    DataAssembly,
    Configuration,
    Format,
    Sccrc,
    Scts,
    CorrectionEpi,
    CorrectionId,
    TargetSnn,
    TargetNode,
    OriginatorSnn,
    OriginatorNode,
    PingMultiplier,
    MinCoordinationDelay,
    TimeExpectation,
    TimeoutMultiplier,
    MaxConsumers,
    MaxFaults,
}

impl Parameter {
    pub fn is_time(self) -> bool {
        matches!(
            self,
            Parameter::Rpi | Parameter::MinCoordinationDelay | Parameter::TimeExpectation
        )
    }
}

pub type Settings = BTreeMap<Parameter, Expr>;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Connect {
    /// Other parameters, where the harness is the originator. A refusal then skips the test.
    #[serde(default)]
    #[schemars(!default)]
    pub set: Settings,
    /// Send nothing on the connection until a later step does.
    #[serde(default)]
    pub silent: bool,
    /// Where the harness consumes: its clock at the opening.
    pub initial_stamp: Option<Expr>,
    pub initial_rollover: Option<Expr>,
    /// The harness's first UDP sequence number.
    pub first_sequence: Option<Expr>,
    /// Where the harness is the target: its reply comes in segments of this many bytes.
    pub pieces: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Open {
    /// Parameters that differ from the bench's.
    #[serde(default)]
    #[schemars(!default)]
    pub set: Settings,
    /// The bits of the CPCRC to invert.
    pub flip_cpcrc: Option<Expr>,
    /// Keep the CPCRC that the request had before `set`.
    #[serde(default)]
    pub stale_cpcrc: bool,
    /// The statuses with which it must be refused, or `true` for any. By default it must succeed.
    pub refused: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Close {
    /// Name another connection than the open one.
    pub connection_serial: Option<Expr>,
    pub originator_serial: Option<Expr>,
    /// The statuses with which it must be refused, or `true` for any. By default it must succeed.
    pub refused: Option<Expr>,
    /// Any reply will do.
    #[serde(default)]
    pub any_status: bool,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Refuse {
    /// The status of the refusal. Without it, TCP breaks in the middle of the reply, and the
    /// originator must open again.
    pub status: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Exchange {
    /// Three packet intervals by default.
    #[serde(rename = "for")]
    pub length: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Offer {
    pub data: Option<Expr>,
    /// False sends idle.
    pub run: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wrong {
    /// What to start from: NEXT (the default), LAST, SWAPPED, OTHER_FORMAT, ZEROS, ONES, RANDOM or CLASS_1.
    pub message: Option<Expr>,
    /// Other process data, under right CRCs.
    pub data: Option<Expr>,
    /// Take the CRCs from an identifier with this bit inverted, from 0 to 63.
    pub identifier_bit: Option<Expr>,
    /// Add this to the rollover count.
    pub rollover: Option<Expr>,
    /// Stamp the message this much earlier.
    pub age: Option<Expr>,
    /// The field in which to invert a bit, such as DATA or STAMP_CRC.
    pub flip: Option<Expr>,
    /// That bit: 0 is the lowest and the default, -1 the highest.
    pub bit: Option<Expr>,
    /// Repair the CRCs after the flip.
    pub reseal: Option<Expr>,
    /// Cut or pad the message to this length.
    pub length: Option<Expr>,
    /// The bits of the connection id to invert.
    pub flip_id: Option<Expr>,
    /// The UDP sequence number, counted from the last valid packet's.
    pub sequence: Option<Expr>,
    /// How many: by default 1 for `send`. After them `keep_sending` sends nothing.
    pub count: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExpectOpen {
    /// The next valid message is sent as late as a timer of this length allows.
    pub after: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExpectClosed {
    /// The next valid message is sent as soon as a timer of this length must be over.
    pub within: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// GET by default.
    pub service: Option<Expr>,
    pub class: Expr,
    /// 1 by default.
    pub instance: Option<Expr>,
    pub attribute: Option<Expr>,
    pub data: Option<Expr>,
    /// The statuses with which it must be refused, or `true` for any. By default it must succeed.
    pub refused: Option<Expr>,
    /// A refusal skips the test.
    #[serde(default)]
    pub optional: bool,
    /// A name for the reply's data, as a little-endian number.
    #[serde(rename = "as")]
    pub name: Option<String>,
    /// The value of that name after a refusal, which then fails nothing.
    pub otherwise: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Encapsulate {
    /// What comes first on the TCP connection.
    #[serde(default)]
    #[schemars(!default)]
    pub after: Prelude,
    /// SendRRData by default.
    pub command: Option<Expr>,
    /// The session handle. `handle` is the right one.
    pub session: Option<Expr>,
    /// By default, a request for the vendor id.
    pub body: Option<Expr>,
    /// The length that the header announces.
    pub length: Option<Expr>,
    /// Send this many such messages in one segment.
    pub copies: Option<Expr>,
    /// Send it in segments of this many bytes.
    pub pieces: Option<Expr>,
    /// Send only this many bytes, and then end the TCP connection.
    pub cut: Option<Expr>,
    /// End the TCP connection with a reset.
    pub abort: Option<Expr>,
    /// Whether the request must be carried out, or must not be. By default either will do.
    pub served: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Prelude {
    Nothing,
    #[default]
    Register,
    Unregister,
}

impl ProtocolStep for Step {
    type Variable = Variable;

    fn can_fail(&self) -> bool {
        use Step::*;
        !matches!(
            self,
            Offer(_)
                | Send(_)
                | KeepSending(_)
                | Lose(_)
                | Stall
                | Delay(_)
                | Disconnect
                | SetSpareAddress
                | FindOnLink
        )
    }
}
