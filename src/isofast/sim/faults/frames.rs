//! Checks on a frame that are missing or incomplete, and repeats and IDLE handled wrongly.

use super::{BOTH, Fault, MASTER, SLAVE, close_if, fault};
use crate::isofast::protocol::Phase::{Data, Opening};
use crate::isofast::protocol::{SlaveState, Sorted};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::wire::{Field, FrameType};

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("crc-unchecked", BOTH, &["FAULT-1"], "Never checks the CRC",
        quirks![Accepts(|frame| frame.crc_error().is_some())]),
    fault("crc-unchecked-in-data", BOTH, &["FAULT-1"], "Checks the CRC only while opening",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.crc_error().is_some())]),
    fault("crc-unchecked-while-opening", BOTH, &["FAULT-1"], "Checks the CRC only in the data phase",
        quirks![Accepts(|frame| !frame.is_in(Data) && frame.crc_error().is_some())]),
    fault("crc-unchecked-in-response", MASTER, &["FAULT-1"], "Does not check the CRC of OPEN_RESP",
        quirks![Accepts(|frame| frame.kind() == Some(FrameType::OpenResp) && frame.crc_error().is_some())]),
    fault("crc-unchecked-in-open-first", SLAVE, &["FAULT-1"], "Does not check the CRC of OPEN_FIRST",
        quirks![Accepts(|frame| frame.kind() == Some(FrameType::OpenFirst) && frame.crc_error().is_some())]),
    fault("crc-unchecked-in-first-data", BOTH, &["FAULT-1"], "Does not check the CRC of the first data frame",
        quirks![Accepts(|frame| frame.is_first_data() && frame.crc_error().is_some())]),
    fault("crc-low-byte-compared", BOTH, &["FAULT-1"], "Compares only the CRC's low 8 bits",
        quirks![Accepts(|frame| frame.crc_error().is_some_and(|error| error & 0xFF == 0))]),
    fault("crc-low-byte-ignored", BOTH, &["FAULT-1"], "Compares all but the CRC's low 8 bits",
        quirks![Accepts(|frame| frame.crc_error().is_some_and(|error| error <= 0xFF))]),
    fault("crc-one-bit-ignored", BOTH, &["FAULT-1"], "Masks bit 7 out of the CRC comparison",
        quirks![Accepts(|frame| frame.crc_error() == Some(0x80))]),
    fault("crc-misses-last-data-byte", BOTH, &["FAULT-1"], "Does not notice damage to the last data byte",
        quirks![Accepts(|frame| frame.is_damaged_in_data_byte(|length| length - 1))]),
    fault("crc-misses-first-data-byte", BOTH, &["FAULT-1"], "Does not notice damage to the first data byte",
        quirks![Accepts(|frame| frame.is_damaged_in_data_byte(|_| 0))]),
    fault("crc-misses-ok-bit", BOTH, &["FAULT-1"], "Does not notice damage to the ok bit",
        quirks![Accepts(|frame| frame.is_damaged_in_ok_bit())]),
    fault("data-used-before-check", BOTH, &["FAULT-1", "DATA-1"], "Copies process data out of a frame before it finds the frame bad",
        quirks![After(use_bad_data)]),

    fault("id-unchecked", BOTH, &["FAULT-8", "FAULT-7"], "Never checks the ConnectionId",
        quirks![Accepts(|frame| frame.id_error().is_some())]),
    fault("id-unchecked-while-opening", BOTH, &["FAULT-8", "FAULT-7"], "Checks the ConnectionId only in the data phase",
        quirks![Accepts(|frame| !frame.is_in(Data) && frame.id_error().is_some())]),
    fault("id-unchecked-in-data", BOTH, &["FAULT-8", "FAULT-7"], "Checks the ConnectionId only while opening",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.id_error().is_some())]),
    fault("id-unchecked-in-first-data", BOTH, &["FAULT-8"], "Does not check the ConnectionId of the first data frame",
        quirks![Accepts(|frame| frame.is_first_data() && frame.id_error().is_some())]),
    fault("id-low-byte-compared", BOTH, &["FAULT-8", "FAULT-7"], "Compares only the ConnectionId's low 8 bits",
        quirks![Accepts(|frame| frame.id_error().is_some_and(|error| error & 0xFF == 0))]),
    fault("id-low-bit-ignored", BOTH, &["FAULT-8", "FAULT-7"], "Ignores the ConnectionId's lowest bit",
        quirks![Accepts(|frame| frame.id_error() == Some(1))]),

    fault("type-unchecked", BOTH, &["FAULT-6", "FAULT-7", "FAULT-8"], "Takes a frame of any type for the one that it awaits",
        quirks![Accepts(|frame| frame.has_only_wrong_type())]),
    fault("type-unchecked-while-opening", BOTH, &["FAULT-6", "FAULT-7", "FAULT-8", "OPEN-2", "OPEN-5"], "Checks the type only in the data phase",
        quirks![Accepts(|frame| frame.is_in(Opening) && frame.has_only_wrong_type())]),
    fault("undefined-type-accepted", BOTH, &["FAULT-6", "FAULT-7"], "Takes an undefined type for data",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.kind().is_none() && frame.has_only_wrong_type())]),
    fault("direction-unchecked", BOTH, &["FAULT-8", "FAULT-7"], "Does not tell DATA_IN from DATA_OUT",
        quirks![Accepts(|frame| frame.kind().is_some_and(FrameType::is_data) && frame.is_in(Data) && frame.has_only_wrong_type())]),
    fault("own-frames-accepted", BOTH, &["FAULT-8"], "Takes its own frame, echoed back, for an answer",
        quirks![Accepts(|frame| frame.is_own_frame())]),
    fault("reserved-bits-ignored", BOTH, &["FAULT-1", "FAULT-7"], "Does not check the frame's constant bits",
        quirks![Accepts(|frame| frame.has_only_wrong_reserved_bits())]),
    fault("close-unchecked", SLAVE, &["FAULT-1", "FAULT-3", "FAULT-6", "FAULT-7", "SEQ-1"], "Acknowledges CLOSE whatever its number and CRC",
        quirks![Accepts(|frame| frame.kind() == Some(FrameType::Close))]),
    fault("close-unchecked-while-opening", SLAVE, &["FAULT-1", "FAULT-6"], "Acknowledges any CLOSE during an opening",
        quirks![Accepts(|frame| frame.is_in(Opening) && frame.kind() == Some(FrameType::Close))]),
    fault("close-ignored", SLAVE, &["CTRL-3"], "Does not know CLOSE",
        quirks![Receives(|connection, _, frame| if connection.channel().incoming.kind(frame) == Some(FrameType::Close) { frame.fill(0) })]),
    fault("open-first-taken-in-data", SLAVE, &["FAULT-6", "FAULT-2", "FAULT-7", "OPEN-1"], "Lets an OPEN_FIRST take over a running connection",
        quirks![Receives(|connection, _, frame| reopen_in_data(connection, frame))]),

    fault("idle-closes", BOTH, &["WDT-2", "FAULT-4"], "Closes as soon as its partner's frame is IDLE",
        quirks![After(|connection, step| close_if(connection, step.now, step.is(Sorted::Idle) && step.stayed_in(Data)))]),
    fault("repeats-close", BOTH, &["SEQ-2", "WDT-2", "FAULT-2"], "Closes when a frame has come ten times over",
        quirks![After(|connection, step| { let often = repeats(connection, step) == 10; close_if(connection, step.now, often) })]),
    fault("repeats-answered", BOTH, &["SEQ-2", "FAULT-2"], "Answers a frame anew when it has come five times over",
        quirks![After(|connection, step| if repeats(connection, step) == 5 { answer_again(connection) })]),
    fault("answers-bad-frames", BOTH, &["FAULT-1", "SEQ-1", "FAULT-7"], "Moves on to its next data frame after a bad one",
        quirks![After(|connection, step| if step.is(Sorted::Bad) && step.stayed_in(Data) { answer_again(connection) })]),
    fault("all-ones-data-ignored", BOTH, &["DATA-1"], "Takes process data of all ones for a bus error",
        quirks![Receives(|connection, _, frame| if connection.phase() == Data && connection.channel().incoming.data(frame).iter().all(|byte| *byte == 0xFF) { frame.fill(0) })]),
    fault("closes-after-256-frames", BOTH, &["WDT-2", "SEQ-1"], "An 8-bit count of its data frames overflows and closes the connection",
        quirks![After(|connection, step| { let full = data_frames(connection, step) == 256; close_if(connection, step.now, full) })]),
    fault("sends-bad-crc-at-times", BOTH, &["FAULT-1", "DATA-1"], "Changes a data frame under its CRC once in a while",
        quirks![Sends(tear_frame)]),
];

/// How many times in a row the last data frame has been repeated.
fn repeats(connection: &mut Connection, step: &Transition<'_>) -> u32 {
    let repeated = step.is(Sorted::Repeat) && step.stayed_in(Data);
    connection.memo.number = if repeated { connection.memo.number + 1 } else { 0 };
    connection.memo.number
}

fn data_frames(connection: &mut Connection, step: &Transition<'_>) -> u32 {
    let count = connection.memo.number + u32::from(step.is(Sorted::Valid));
    connection.memo.number = if step.stayed_in(Data) { count } else { 0 };
    connection.memo.number
}

fn answer_again(connection: &mut Connection) {
    let channel = connection.channel();
    if let Some(kind) = channel.outgoing.kind(&channel.frame) {
        channel.send(kind.purpose());
    }
}

fn use_bad_data(connection: &mut Connection, step: &Transition<'_>) {
    if step.is(Sorted::Bad) && step.stayed_in(Data) {
        let channel = connection.channel();
        channel.received.bytes.copy_from_slice(&channel.incoming.data(step.frame));
        channel.received.ok = channel.incoming.get(step.frame, Field::Ok) != 0;
    }
}

fn reopen_in_data(connection: &mut Connection, frame: &[u8]) {
    if let Some(slave) = connection.slave().filter(|slave| slave.state == SlaveState::Data) {
        let checked = slave.channel.incoming.verify(frame, slave.channel.id, 0);
        if checked.is_ok_and(|frame| frame.kind == FrameType::OpenFirst) {
            slave.close();
        }
    }
}

fn tear_frame(connection: &mut Connection, frame: &mut [u8]) {
    if connection.phase() == Data {
        connection.memo.number += 1;
        if connection.memo.number.is_multiple_of(23) {
            frame[connection.channel().outgoing.data_range().start] ^= 1;
        }
    }
}
