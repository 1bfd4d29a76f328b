//! Checks that give way when wrong frames keep coming.

use super::{BOTH, Fault, SLAVE, fault, feed_if};
use crate::isofast::protocol::Phase::{Data, Opening};
use crate::isofast::protocol::Sorted;
use crate::isofast::sim::bad_frame::BadFrame;
use crate::isofast::sim::connection::{Connection, QuirkState, Transition};
use crate::isofast::sim::quirk::*;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("sequence-follows-three-in-a-row", BOTH, &["SEQ-1", "FAULT-3"], "Falls into step with three data frames that count up from a wrong number",
        quirks![After(count_rising), AcceptsWith(|frame, memo| frame.is_in(Data) && continues(frame, memo, 3))]),
    fault("sequence-follows-ten-in-a-row", BOTH, &["SEQ-1", "FAULT-3"], "Falls into step with ten data frames that count up from a wrong number",
        quirks![After(count_rising), AcceptsWith(|frame, memo| frame.is_in(Data) && continues(frame, memo, 10))]),
    fault("sequence-follows-256-in-a-row", SLAVE, &["SEQ-1", "FAULT-3"], "Falls into step once an 8-bit count of misnumbered frames overflows",
        quirks![After(count_rising), AcceptsWith(|frame, memo| continues(frame, memo, 256))]),
    fault("sequence-follows-restart", BOTH, &["SEQ-1", "FAULT-3"], "Takes the numbers 0, 1, 2 for a partner that has restarted",
        quirks![After(count_rising), AcceptsWith(|frame, memo| frame.is_in(Data) && frame.number() == Some(2) && continues(frame, memo, 3))]),
    fault("sequence-follows-while-opening", BOTH, &["SEQ-1", "FAULT-3"], "Falls into step with four opening frames that count up from a wrong number",
        quirks![After(count_rising), AcceptsWith(|frame, memo| frame.is_in(Opening) && continues(frame, memo, 4))]),
    fault("bad-frames-widen-window", BOTH, &["SEQ-1", "FAULT-4"], "Takes each bad frame for a lost one, and lets the number skip as many",
        quirks![After(count_distinct), AcceptsWith(|frame, memo| frame.is_in(Data) && memo.count >= 3 && frame.ahead() == Some(memo.count as i32))]),
    fault("crc-unchecked-after-eight-in-a-row", BOTH, &["FAULT-1"], "Takes a damaged frame after eight other bad ones in a row",
        quirks![After(count_distinct), AcceptsWith(|frame, memo| frame.is_in(Data) && memo.count >= 8 && frame.crc_error().is_some())]),
    fault("id-adopted-after-five-in-a-row", BOTH, &["FAULT-8"], "Takes a foreign ConnectionId after five bad frames in a row",
        quirks![After(count_distinct), AcceptsWith(|frame, memo| frame.is_in(Data) && memo.count >= 5 && frame.id_error().is_some())]),
    fault("crc-check-wears-out", BOTH, &["FAULT-1"], "Stops checking the CRC when one connection has had 1000 bad frames",
        quirks![After(count_in_connection), AcceptsWith(|frame, memo| memo.count >= 1000 && frame.crc_error().is_some())]),
    fault("watchdog-fed-by-counting-frames", BOTH, &["WDT-3"], "A wrong number restarts ActiveWDT if it follows the wrong number before",
        quirks![After(count_rising), After(|connection, step| feed_if(connection, step.now, step.is(Sorted::Bad) && connection.memo.count == 3))]),
];

/// Whether the frame is the `length`th of a run of rising numbers.
fn continues(frame: &BadFrame<'_>, memo: &QuirkState, length: u32) -> bool {
    memo.count + 1 >= length && frame.number() == Some(memo.number.wrapping_add(1))
}

/// Counts the bad frames in a row whose numbers rise by one.
fn count_rising(connection: &mut Connection, step: &Transition<'_>) {
    let memo = &mut connection.memo;
    if step.is(Sorted::Valid) {
        memo.count = 0;
    } else if step.is(Sorted::Bad)
        && let Some(number) = BadFrame::new(&connection.machine, step.frame).number()
        && number != memo.number
    {
        memo.count = if number == memo.number.wrapping_add(1) { memo.count + 1 } else { 1 };
        memo.number = number;
    }
}

/// Counts the different bad frames since the last valid one.
fn count_distinct(connection: &mut Connection, step: &Transition<'_>) {
    let memo = &mut connection.memo;
    if step.is(Sorted::Valid) {
        memo.count = 0;
    } else if step.is(Sorted::Bad) && memo.bytes != step.frame {
        memo.count += 1;
        step.frame.clone_into(&mut memo.bytes);
    }
}

fn count_in_connection(connection: &mut Connection, step: &Transition<'_>) {
    let count = connection.memo.count + u32::from(step.is(Sorted::Bad));
    connection.memo.count = if step.stayed_in(Data) { count } else { 0 };
}
