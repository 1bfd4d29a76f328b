//! The rules and variables of the flows that the relay tests besides ISOfast, and its assumptions.

use crate::engine::bench::{ProtocolInfo, ValueKind, VariableInfo};
use crate::engine::requirement::rule;

/// An ISOfast side makes a new frame only to answer one that it has accepted.
pub const NEW_FRAME_IS_ANSWER: &str = "new-frame-is-answer";
/// The datagrams of a flow's side show, without delay, whether its connection is open.
pub const WIRE_SHOWS_STATE: &str = "wire-shows-state";
/// The protocol keeps the black channel's rules, which are this project's and cite no document.
pub const BLACK_CHANNEL_RULES: &str = "black-channel-rules";
/// The bytes of a datagram that change irregularly include a checksum.
pub const CHECKSUM_IS_IRREGULAR: &str = "checksum-is-irregular";

const CONNECTED: VariableInfo = VariableInfo { name: "connected", kind: ValueKind::Boolean };
const PARTNER_CONNECTED: VariableInfo = VariableInfo { name: "partner_connected", ..CONNECTED };
const CONNECTION_STATE: VariableInfo =
    VariableInfo { name: "connection_state", kind: ValueKind::Number(2) };
const PARTNER_CONNECTION_STATE: VariableInfo =
    VariableInfo { name: "partner_connection_state", ..CONNECTION_STATE };
const CONNECTION_CONTROL: VariableInfo =
    VariableInfo { name: "connection_control", kind: ValueKind::Number(2) };
/// The value of Connection State while data is exchanged (HIMatrix system manual, Table 39).
const STATE_CONNECTED: u64 = 2;

#[rustfmt::skip]
pub static BLACK_CHANNEL: ProtocolInfo = ProtocolInfo {
    name: "black-channel",
    title: "a black-channel flow",
    document: "",
    requirements: &[
        rule("BC-1", "the bench", "An undisturbed connection stays open."),
        rule("BC-2", "the bench", "A connection stays open through a gap shorter than its timeout."),
        rule("BC-3", "the bench", "A connection closes when its timeout passes without a valid datagram."),
        rule("BC-4", "the bench", "A datagram that comes after the timeout does not keep the connection open."),
        rule("BC-5", "the bench", "A corrupted datagram is not valid."),
        rule("BC-6", "the bench", "A datagram that is repeated or out of order is not valid."),
        rule("BC-7", "the bench", "A datagram of another connection, or the receiver's own, is not valid."),
        rule("BC-8", "the bench", "Bytes that are no safety frame are not valid."),
    ],
    variables: &[CONNECTED, PARTNER_CONNECTED],
};

#[rustfmt::skip]
pub static SAFEETHERNET: ProtocolInfo = ProtocolInfo {
    name: "safeethernet",
    title: "safeethernet",
    document: "HIMatrix System Manual Modular Systems, revision 2.00",
    requirements: &[
        rule("SE-TMO-1", "7.7.2, 7.7.3", "A connection closes when ReceiveTMO passes without a valid message."),
        rule("SE-TMO-2", "7.7.2, 7.7.3", "A connection stays open while valid messages come within ReceiveTMO."),
        rule("SE-FAULT-1", "4.1.1", "Corruption of the transmitted data is detected."),
        rule("SE-FAULT-2", "4.1.1", "A message with a wrong transmitter or receiver is detected."),
        rule("SE-FAULT-3", "4.1.1", "A wrong sequence is detected: repetition, loss and exchange."),
        rule("SE-FAULT-4", "4.1.1", "Wrong timing is detected: delay and echo."),
        rule("SE-STATE-1", "7.7.2", "Connection State is CONNECTED while data is exchanged, and else CLOSED or TRY_OPEN."),
        rule("SE-CTRL-1", "7.7.2", "Under AUTOCONNECT a controller re-establishes a lost connection by itself."),
        rule("SE-CTRL-2", "7.7.2", "In a toggle mode a lost connection stays closed until the mode is toggled."),
        rule("SE-CTRL-3", "7.7.2", "DISABLED turns the connection off, and no attempt is made to establish it."),
    ],
    variables: &[CONNECTION_STATE, PARTNER_CONNECTION_STATE, CONNECTION_CONTROL],
};

/// The variable that shows whether a side is connected, and its value while it is.
pub fn state_variable(rules: &ProtocolInfo, of_device: bool) -> (VariableInfo, u64) {
    match (rules.name == SAFEETHERNET.name, of_device) {
        (true, true) => (CONNECTION_STATE, STATE_CONNECTED),
        (true, false) => (PARTNER_CONNECTION_STATE, STATE_CONNECTED),
        (false, true) => (CONNECTED, 1),
        (false, false) => (PARTNER_CONNECTED, 1),
    }
}

/// The rule that a side breaks if it closes too late.
pub fn timeout_rule(rules: &ProtocolInfo) -> &'static str {
    if rules.name == SAFEETHERNET.name { "SE-TMO-1" } else { "BC-3" }
}
