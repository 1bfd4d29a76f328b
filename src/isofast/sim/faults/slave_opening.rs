//! A slave that judges an indication wrongly, or does the wrong thing afterwards.

use std::time::Duration;

use super::{Fault, SLAVE, fault, set_if};
use crate::isofast::protocol::{Channel, Machine, Opening, Phase, SlaveState};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::wire::{Field, Frame, FrameType, Response, ResultCode};

const ABORT: ResultCode = ResultCode::OPEN_IND_ABORT;
const UNDERFLOW: ResultCode = ResultCode::OPEN_IND_UNDERFLOW;
const OVERFLOW: ResultCode = ResultCode::OPEN_IND_OVERFLOW;
const MISSMATCH: ResultCode = ResultCode::CONFIG_MISSMATCH;
const NOT_SUPPORTED: ResultCode = ResultCode::CONFIG_NOT_SUPPORTED;
const DIFFER: ResultCode = ResultCode::CONFIG_DIFFER;
const CORRUPTED: ResultCode = ResultCode::CONFIG_CORRUPTED;
const CANNOT_HANDLE: ResultCode = ResultCode::CONFIG_CANNOT_HANDLE;
const VERSION: ResultCode = ResultCode::PROTO_VERSION_NOT_SUPPORTED;
const ACCEPTED: ResultCode = ResultCode::ACCEPTED;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("version-unchecked", SLAVE, &["RESULT-09"], "Takes any protocol version",
        quirks![Responds(|o, r| overlook(o, r, VERSION, true))]),
    fault("older-version-accepted", SLAVE, &["RESULT-09"], "Refuses only protocol versions above its own",
        quirks![Responds(|o, r| overlook(o, r, VERSION, o.indication.protocol_version < o.profile.any_opening().protocol_version()))]),
    fault("underflow-unchecked", SLAVE, &["RESULT-02"], "Takes an indication that is too short",
        quirks![Responds(|o, r| overlook(o, r, UNDERFLOW, true))]),
    fault("underflow-off-by-one", SLAVE, &["RESULT-02"], "Takes an indication that is one piece short",
        quirks![Responds(|o, r| overlook(o, r, UNDERFLOW, o.pieces() + 1 == o.pieces_needed()))]),
    fault("underflow-ignores-configuration", SLAVE, &["RESULT-02"], "Does not notice that a configuration is cut short",
        quirks![Responds(|o, r| overlook(o, r, UNDERFLOW, o.received >= o.profile.any_opening().indication_len()))]),
    fault("overflow-unchecked", SLAVE, &["RESULT-03"], "Takes an indication that is too long",
        quirks![Responds(|o, r| overlook(o, r, OVERFLOW, true))]),
    fault("overflow-off-by-one", SLAVE, &["RESULT-03"], "Takes an indication that is one piece too long",
        quirks![Responds(|o, r| overlook(o, r, OVERFLOW, o.pieces() == o.pieces_needed() + 1))]),
    fault("timers-unchecked", SLAVE, &["RESULT-00"], "Takes any OpenTMO and ActiveWDT",
        quirks![Responds(|o, r| overlook(o, r, ABORT, true))]),
    fault("watchdog-zero-accepted", SLAVE, &["RESULT-00"], "Takes an ActiveWDT of 0",
        quirks![Responds(|o, r| overlook(o, r, ABORT, o.indication.active_wdt.is_zero()))]),
    fault("watchdog-above-range-accepted", SLAVE, &["RESULT-00"], "Takes an ActiveWDT above 500 000 ms",
        quirks![Responds(|o, r| overlook(o, r, ABORT, o.indication.active_wdt > Duration::from_secs(500)))]),
    fault("watchdog-signed", SLAVE, &["RESULT-00"], "Compares ActiveWDT as a signed number",
        quirks![Responds(|o, r| overlook(o, r, ABORT, o.indication.active_wdt >= Duration::from_millis(1 << 31)))]),
    fault("open-tmo-low-byte-checked", SLAVE, &["RESULT-00"], "Checks only the low byte of OpenTMO",
        quirks![Responds(|o, r| overlook(o, r, ABORT, o.indication.open_tmo.as_secs() > 0xFF && (2..=32).contains(&(o.indication.open_tmo.as_secs() & 0xFF))))]),
    fault("open-tmo-below-range-accepted", SLAVE, &["RESULT-00"], "Takes an OpenTMO of 1 s",
        quirks![Responds(|o, r| overlook(o, r, ABORT, o.indication.open_tmo.as_secs() == 1))]),
    fault("open-tmo-gap-accepted", SLAVE, &["RESULT-00"], "Takes an OpenTMO between 32 s and 512 s",
        quirks![Responds(|o, r| overlook(o, r, ABORT, (33..512).contains(&o.indication.open_tmo.as_secs())))]),
    fault("longest-watchdog-refused", SLAVE, &["RESULT-AF", "RESULT-00"], "Refuses an ActiveWDT of exactly 500 000 ms",
        quirks![Responds(|o, r| set_if(o.indication.active_wdt == Duration::from_secs(500), &mut r.result, ABORT))]),
    fault("open-tmo-32-refused", SLAVE, &["RESULT-AF", "RESULT-00"], "Refuses an OpenTMO of exactly 32 s",
        quirks![Responds(|o, r| set_if(o.indication.open_tmo.as_secs() == 32, &mut r.result, ABORT))]),
    fault("open-tmo-512-refused", SLAVE, &["RESULT-AF", "RESULT-00"], "Refuses an OpenTMO of 512 s",
        quirks![Responds(|o, r| set_if(o.indication.open_tmo.as_secs() == 512, &mut r.result, ABORT))]),
    fault("signature-unchecked", SLAVE, &["OPEN-6", "RESULT-04"], "Takes any SlaveConfigSignature",
        quirks![Responds(|o, r| overlook(o, r, MISSMATCH, true))]),
    fault("signature-low-half-compared", SLAVE, &["OPEN-6", "RESULT-04"], "Compares only the low 16 bits of SlaveConfigSignature",
        quirks![Responds(|o, r| overlook(o, r, MISSMATCH, signature_error(o) as u16 == 0))]),
    fault("signature-low-byte-ignored", SLAVE, &["OPEN-6", "RESULT-04"], "Compares only three bytes of SlaveConfigSignature",
        quirks![Responds(|o, r| overlook(o, r, MISSMATCH, signature_error(o) <= 0xFF))]),
    fault("signature-zero-matches", SLAVE, &["OPEN-6", "RESULT-04"], "Takes a SlaveConfigSignature of 0 as a wildcard",
        quirks![Responds(|o, r| overlook(o, r, MISSMATCH, o.indication.slave_config_signature == 0))]),
    fault("signature-unchecked-with-configuration", SLAVE, &["OPEN-6", "RESULT-04"], "Skips SlaveConfigSignature when a configuration comes",
        quirks![Responds(|o, r| overlook(o, r, MISSMATCH, o.indication.config_length > 0))]),
    fault("unwanted-configuration-accepted", SLAVE, &["RESULT-05"], "Is not configurable, yet takes a configuration",
        quirks![Responds(|_, r| set_if(r.result == NOT_SUPPORTED, &mut r.result, ACCEPTED))]),
    fault("other-configuration-accepted", SLAVE, &["RESULT-06"], "Opens although it holds another configuration",
        quirks![Responds(|o, r| overlook(o, r, DIFFER, true))]),
    fault("any-stored-configuration-accepted", SLAVE, &["RESULT-06"], "Once configured, never asks for a configuration again",
        quirks![Responds(|o, r| overlook(o, r, DIFFER, o.slave.stored.is_some()))]),
    fault("configuration-unchecked", SLAVE, &["RESULT-07"], "Does not validate a configuration",
        quirks![Responds(|o, r| overlook(o, r, CORRUPTED, true))]),
    fault("application-not-asked", SLAVE, &["RESULT-08"], "Takes a configuration that its application refuses",
        quirks![Responds(|o, r| overlook(o, r, CANNOT_HANDLE, true))]),
    fault("long-configuration-refused", SLAVE, &["OPEN-4"], "Has room for 32 767 bytes of configuration",
        quirks![Responds(|o, r| set_if(o.indication.config_length > 0x7FFF, &mut r.result, OVERFLOW))]),

    fault("abort-as-empty", SLAVE, &["RESULT-00", "RESULT-0A"], "Leaves the result EMPTY where OPEN_IND_ABORT is due",
        quirks![Responds(|_, r| rename(r, ABORT, ResultCode::EMPTY))]),
    fault("underflow-as-overflow", SLAVE, &["RESULT-02"], "Says OPEN_IND_OVERFLOW for a short indication",
        quirks![Responds(|_, r| rename(r, UNDERFLOW, OVERFLOW))]),
    fault("overflow-as-abort", SLAVE, &["RESULT-03"], "Says OPEN_IND_ABORT for a long indication",
        quirks![Responds(|_, r| rename(r, OVERFLOW, ABORT))]),
    fault("missmatch-as-differ", SLAVE, &["RESULT-04"], "Says CONFIG_DIFFER although it is not configurable",
        quirks![Responds(|_, r| rename(r, MISSMATCH, DIFFER))]),
    fault("not-supported-as-cannot-handle", SLAVE, &["RESULT-05"], "Says CONFIG_CANNOT_HANDLE although it is not configurable",
        quirks![Responds(|_, r| rename(r, NOT_SUPPORTED, CANNOT_HANDLE))]),
    fault("differ-as-missmatch", SLAVE, &["RESULT-06"], "Once configured, says CONFIG_MISSMATCH for another configuration",
        quirks![Responds(|o, r| if o.slave.stored.is_some() { rename(r, DIFFER, MISSMATCH) })]),
    fault("corrupted-as-differ", SLAVE, &["RESULT-07"], "Says CONFIG_DIFFER for a corrupted configuration",
        quirks![Responds(|_, r| rename(r, CORRUPTED, DIFFER))]),
    fault("cannot-handle-as-corrupted", SLAVE, &["RESULT-08"], "Says CONFIG_CORRUPTED for a configuration that its application refuses",
        quirks![Responds(|_, r| rename(r, CANNOT_HANDLE, CORRUPTED))]),
    fault("version-as-abort", SLAVE, &["RESULT-09"], "Says OPEN_IND_ABORT for another protocol version",
        quirks![Responds(|_, r| rename(r, VERSION, ABORT))]),
    fault("version-checked-last", SLAVE, &["RESULT-09"], "Looks at the protocol version after everything else",
        quirks![Responds(|o, r| overlook(o, r, VERSION, o.objections().any(|other| other != VERSION && other != DIFFER)))]),
    fault("last-objection-wins", SLAVE, &["RESULT-00", "RESULT-02", "RESULT-03", "RESULT-04", "RESULT-05", "RESULT-09"], "Each check overwrites the result of the one before",
        quirks![Responds(|o, r| r.result = o.objections().next_back().unwrap_or(ACCEPTED))]),
    fault("echo-missing-in-refusal", SLAVE, &["OPEN-2"], "Echoes first_sequence_no only with ACCEPTED",
        quirks![Responds(|_, r| set_if(r.result != ACCEPTED && r.result != DIFFER, &mut r.echo, 0))]),
    fault("refuses-everything", SLAVE, &["RESULT-AF"], "Never accepts an opening",
        quirks![Responds(|_, r| rename(r, ACCEPTED, ABORT))]),

    fault("configuration-not-stored", SLAVE, &["RESULT-06", "RESULT-AF", "OPEN-3"], "Asks for its configuration at every opening",
        quirks![After(|connection, _| connection.slave().into_iter().for_each(|slave| slave.setup.stored = None))]),
    fault("corrupted-configuration-stored", SLAVE, &["RESULT-07"], "Stores a configuration before it validates it",
        quirks![After(|connection, step| store_after(connection, step, CORRUPTED))]),
    fault("refused-configuration-stored", SLAVE, &["RESULT-08"], "Stores a configuration that its application refuses",
        quirks![After(|connection, step| store_after(connection, step, CANNOT_HANDLE))]),
    fault("stale-pieces-kept", SLAVE, &["OPEN-2"], "Appends a new indication to the pieces of one that was broken off",
        quirks![After(keep_stale_pieces)]),
    fault("restart-ignored", SLAVE, &["OPEN-1", "OPEN-2"], "Ignores a new OPEN_FIRST in the middle of an indication",
        quirks![Receives(|connection, _, frame| ignore_restart(connection, frame, SlaveState::Receiving))]),
    fault("restart-ignored-once-accepted", SLAVE, &["OPEN-2"], "Ignores a new OPEN_FIRST between ACCEPTED and the first data",
        quirks![Receives(|connection, _, frame| ignore_restart(connection, frame, SlaveState::Accepted))]),
    fault("data-after-close", SLAVE, &["OPEN-5", "OPEN-1", "FAULT-6"], "Acknowledges CLOSE, but still takes the next data frame",
        quirks![After(stay_open_after_close)]),
    fault("any-type-opens", SLAVE, &["FAULT-6"], "While closed, takes any piece with the number 0 for OPEN_FIRST",
        quirks![Receives(|connection, _, frame| retype_first_piece(connection, frame))]),
    fault("opens-after-close", SLAVE, &["OPEN-1"], "Follows its CLOSE_ACK with OPEN_FIRST",
        quirks![Sends(open_after_close)]),
    fault("data-after-refusal", SLAVE, &["OPEN-5"], "Takes process data after it has refused the opening",
        quirks![After(accept_anyway)]),
    fault("last-frame-outlives-expiry", SLAVE, &["OPEN-2"], "Takes the OPEN_FIRST of an expired opening for a repeat",
        quirks![After(remember_open_first)]),
    fault("slave-opens", SLAVE, &["OPEN-1"], "Sends OPEN_FIRST while it is closed",
        quirks![Sends(|connection, frame| send_while_closed(connection, frame, FrameType::OpenFirst))]),
    fault("data-while-closed", SLAVE, &["OPEN-1", "OPEN-5"], "Sends DATA_IN while it is closed",
        quirks![Sends(|connection, frame| send_while_closed(connection, frame, FrameType::DataIn))]),
];

/// Gives the result that follows if the check for `missed` finds nothing.
fn overlook(opening: &Opening<'_>, response: &mut Response, missed: ResultCode, wrongly: bool) {
    let result = opening.objections().find(|result| *result != missed).unwrap_or(ACCEPTED);
    set_if(wrongly, &mut response.result, result);
}

fn rename(response: &mut Response, right: ResultCode, wrong: ResultCode) {
    set_if(response.result == right, &mut response.result, wrong);
}

fn signature_error(opening: &Opening<'_>) -> u32 {
    opening.indication.slave_config_signature ^ opening.slave.signature
}

fn store_after(connection: &mut Connection, step: &Transition<'_>, result: ResultCode) {
    if let Some(slave) = connection.slave().filter(|slave| slave.response.result == result)
        && step.entered(SlaveState::Refused)
    {
        let indication = slave.profile.any_opening().decode_indication(&slave.pieces);
        slave.setup.stored = Some(indication.config_parameter_signature);
    }
}

fn keep_stale_pieces(connection: &mut Connection, step: &Transition<'_>) {
    let Connection { machine: Machine::Slave(slave), memo, .. } = connection else { return };
    if step.took(FrameType::OpenPoll) {
        memo.bytes.clear();
    } else if step.took(FrameType::OpenFirst) || step.took(FrameType::OpenNext) {
        memo.bytes.extend_from_slice(&slave.channel.incoming.data(step.frame));
        slave.pieces.clone_from(&memo.bytes);
    }
}

fn ignore_restart(connection: &mut Connection, frame: &mut [u8], state: SlaveState) {
    if connection.machine.state() == state.into()
        && connection.channel().incoming.kind(frame) == Some(FrameType::OpenFirst)
    {
        frame.fill(0);
    }
}

fn stay_open_after_close(connection: &mut Connection, step: &Transition<'_>) {
    let closed_data = step.took(FrameType::Close) && step.from == SlaveState::Data.into();
    if let Some(slave) = connection.slave().filter(|_| closed_data) {
        slave.state = SlaveState::Accepted;
        slave.channel.expected = step.expected.wrapping_add(1);
    }
}

fn retype_first_piece(connection: &mut Connection, frame: &mut [u8]) {
    let is_closed = connection.phase() == Phase::Closed;
    let Channel { incoming, id, .. } = connection.channel();
    if is_closed && incoming.verify(frame, *id, 0).is_ok_and(|it| it.kind == FrameType::OpenNext) {
        incoming.set(frame, Field::Type, incoming.type_code(FrameType::OpenFirst));
        incoming.seal(frame, *id, 0);
    }
}

fn open_after_close(connection: &mut Connection, frame: &mut [u8]) {
    let acknowledges = connection.channel().outgoing.kind(frame) == Some(FrameType::CloseAck);
    connection.memo.number = if acknowledges { connection.memo.number + 1 } else { 0 };
    if connection.memo.number > 8 {
        frame.fill(0);
        send_while_closed(connection, frame, FrameType::OpenFirst);
    }
}

fn accept_anyway(connection: &mut Connection, step: &Transition<'_>) {
    if let Some(slave) = connection.slave().filter(|_| step.entered(SlaveState::Refused)) {
        slave.accept();
        slave.state = SlaveState::Accepted;
    }
}

fn send_while_closed(connection: &mut Connection, frame: &mut [u8], kind: FrameType) {
    let channel = connection.channel();
    if channel.outgoing.is_idle(frame) {
        let unasked = Frame::new(channel.id, kind, 0, &[]);
        channel.outgoing.encode(&unasked, frame);
    }
}

fn remember_open_first(connection: &mut Connection, step: &Transition<'_>) {
    let (channel, last) = (connection.machine.channel_mut(), &mut connection.memo.accepted_frame);
    if step.sorted.is_some() {
        last.clone_from(&channel.last_accepted);
    } else if !last.is_empty() {
        channel.last_accepted.copy_from_slice(last);
    }
}
