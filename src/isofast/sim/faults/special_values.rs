//! Zero, all ones and other byte orders, taken for something that they are not.

use std::time::Duration;

use super::{BOTH, FOR_EVER, Fault, MASTER, SLAVE, fault, set_if};
use crate::isofast::bench::Variable::{Inputs, Outputs};
use crate::isofast::protocol::Phase::Data;
use crate::isofast::protocol::{MasterState, SlaveState, Sorted};
use crate::isofast::sim::bad_frame::BadFrame;
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::wire::{Field, ResultCode};

const ACCEPTED: ResultCode = ResultCode::ACCEPTED;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("crc-in-either-byte-order", BOTH, &["FAULT-1"], "Also takes the right CRC with its bytes swapped",
        quirks![Accepts(|frame| crcs(frame).is_some_and(|(sent, right)| sent == right.swap_bytes()))]),
    fault("crc-zero-byte-ends-comparison", BOTH, &["FAULT-1"], "Compares the CRC like text, up to its first zero byte",
        quirks![Accepts(|frame| crcs(frame).is_some_and(|(sent, right)| sent & 0xFF == 0 && sent >> 8 == right >> 8))]),
    fault("crc-of-last-frame-accepted", BOTH, &["FAULT-1"], "Skips the check if the CRC is that of the frame before",
        quirks![After(|connection, step| if step.is(Sorted::Valid) { connection.memo.number = connection.channel().incoming.get(step.frame, Field::Crc) as u32 }),
          AcceptsWith(|frame, memo| frame.is_in(Data) && crcs(frame).is_some_and(|(sent, _)| sent == memo.number))]),
    fault("crc-unchecked-for-all-ones-data", BOTH, &["FAULT-1"], "Does not check the CRC of a frame whose data is all ones",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.data().iter().all(|byte| *byte == 0xFF) && frame.crc_error().is_some())]),
    fault("crc-misses-swapped-bytes", BOTH, &["FAULT-1"], "Does not notice that the first two data bytes have changed places",
        quirks![Receives(|connection, _, frame| unswap(connection, frame))]),
    fault("sequence-in-either-byte-order", BOTH, &["SEQ-1", "FAULT-3"], "Also takes the expected number with its bytes swapped",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.number() == Some(frame.expected().swap_bytes()))]),
    fault("sequence-largest-signed-is-wildcard", BOTH, &["SEQ-1", "FAULT-3"], "Takes the number 2^31 - 1 for unset",
        quirks![Accepts(|frame| frame.is_in(Data) && frame.number() == Some(i32::MAX as u32))]),
    fault("id-in-either-byte-order", BOTH, &["FAULT-8"], "Also takes its ConnectionId with the bytes swapped",
        quirks![Accepts(|frame| { let sent = frame.field(Field::ConnectionId) as u16; frame.id_error() == Some(sent ^ sent.swap_bytes()) })]),
    fault("first-sequence-blank-is-unset", BOTH, &["SEQ-1"], "Takes a first number whose top byte is zero or all ones for unset, and counts from elsewhere",
        quirks![After(start_elsewhere)]),

    fault("data-with-leading-ones-ignored", BOTH, &["DATA-1"], "Takes a data frame that begins with one all-ones byte for line noise",
        quirks![Receives(|connection, _, frame| if connection.phase() == Data && matches!(connection.channel().incoming.data(frame)[..], [0xFF, 1..=0xFE, ..]) { frame.fill(0) })]),
    fault("inputs-end-at-zero-byte", BOTH, &["DATA-1"], "Copies the inputs like text, up to their first zero byte",
        quirks![Garbles(Inputs, end_at_zero)]),
    fault("outputs-end-at-zero-byte", BOTH, &["DATA-1"], "Copies the outputs like text, up to their first zero byte",
        quirks![Garbles(Outputs, end_at_zero)]),
    fault("zero-data-not-copied", BOTH, &["DATA-1"], "Takes data of all zeros for no news, and keeps the data before",
        quirks![After(keep_data_over_zeros)]),

    fault("signature-in-either-byte-order", SLAVE, &["OPEN-6", "RESULT-04"], "Also takes its SlaveConfigSignature with the bytes swapped",
        quirks![Responds(|opening, response| set_if(opening.indication.slave_config_signature == opening.slave.signature.swap_bytes(), &mut response.result, ACCEPTED))]),
    fault("config-signature-all-ones-is-wildcard", SLAVE, &["RESULT-06"], "Takes a configuration signature of all ones for any",
        quirks![Responds(|opening, response| set_if(opening.indication.config_parameter_signature == u32::MAX, &mut response.result, ACCEPTED))]),
    fault("version-all-ones-is-wildcard", SLAVE, &["RESULT-09"], "Takes the protocol version 0xFF for any",
        quirks![Responds(|opening, response| set_if(opening.indication.protocol_version == 0xFF, &mut response.result, ACCEPTED))]),
    fault("watchdog-off-with-zero-low-byte", SLAVE, &["WDT-1"], "Takes an ActiveWDT whose low byte is zero for none",
        quirks![Timer(Data, |_, length| if length.as_millis() % 256 == 0 { FOR_EVER } else { length })]),
    fault("watchdog-all-ones-is-unset", SLAVE, &["WDT-2"], "Takes an ActiveWDT of 0xFFFF ms for unset, and uses 100 ms",
        quirks![Timer(Data, |_, length| if length.as_millis() == 0xFFFF { Duration::from_millis(100) } else { length })]),
    fault("result-in-either-nibble-order", MASTER, &["OPEN-5"], "Takes the result 0xFA for ACCEPTED",
        quirks![Hears(|_, response| set_if(response.result.0 == 0xFA, &mut response.result, ACCEPTED))]),
    fault("echo-in-either-byte-order", MASTER, &["OPEN-5", "FAULT-6"], "Also takes the echo with its bytes swapped",
        quirks![Hears(|sent, response| set_if(response.echo == sent.first_sequence_no.swap_bytes(), &mut response.echo, sent.first_sequence_no))]),
];

/// The CRC that came and the right one, if nothing else is wrong.
fn crcs(frame: &BadFrame<'_>) -> Option<(u32, u32)> {
    let sent = frame.field(Field::Crc);
    frame.crc_error().map(|error| (sent as u32, (sent ^ error) as u32))
}

fn unswap(connection: &mut Connection, frame: &mut [u8]) {
    let data = connection.channel().incoming.data_range();
    if connection.phase() == Data && data.len() > 1 {
        frame.swap(data.start, data.start + 1);
        if BadFrame::new(&connection.machine, frame).crc_error() != Some(0) {
            frame.swap(data.start, data.start + 1);
        }
    }
}

fn start_elsewhere(connection: &mut Connection, step: &Transition<'_>) {
    let next = &mut connection.channel().next_sequence;
    let begins = step.entered(SlaveState::Accepted) || step.entered(MasterState::SafeData);
    set_if(begins && matches!(*next >> 24, 0 | 0xFF), next, 0x1234_5678);
}

fn end_at_zero(data: &mut [u8]) {
    data.iter_mut().skip_while(|byte| **byte != 0).for_each(|byte| *byte = 0);
}

fn keep_data_over_zeros(connection: &mut Connection, step: &Transition<'_>) {
    let (received, kept) =
        (&mut connection.machine.channel_mut().received.bytes, &mut connection.memo.process_data);
    if step.stayed_in(Data) && received.iter().all(|byte| *byte == 0) {
        received.clone_from(kept);
    }
    kept.clone_from(received);
}
