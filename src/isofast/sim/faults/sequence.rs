//! Sequence numbers that are checked loosely, counted wrongly or chosen badly.

use super::{BOTH, Fault, SLAVE, fault, set_if};
use crate::isofast::protocol::Phase::Data;
use crate::isofast::protocol::Sorted;
use crate::isofast::sim::bad_frame::BadFrame;
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("sequence-unchecked", BOTH, &["SEQ-1", "FAULT-3"], "Takes a data frame with any number",
        quirks![Accepts(|frame| in_data_by(frame, |_| true))]),
    fault("sequence-window-of-two", BOTH, &["SEQ-1", "FAULT-3", "FAULT-4"], "Also takes the number after the expected one",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead == 1))]),
    fault("sequence-any-newer", BOTH, &["SEQ-1", "FAULT-3", "FAULT-4"], "Takes any number a little ahead of the expected one",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| (1..1 << 15).contains(&ahead)))]),
    fault("sequence-same-again", BOTH, &["SEQ-1", "SEQ-2", "FAULT-2", "FAULT-3"], "Takes the last number again if the data differs",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead == -1))]),
    fault("sequence-older", BOTH, &["SEQ-1", "FAULT-2", "FAULT-3"], "Takes numbers a little behind the last one",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| (-16..-1).contains(&ahead)))]),
    fault("sequence-low-8-bits", BOTH, &["SEQ-1", "FAULT-3"], "Compares only the number's low 8 bits",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead % (1 << 8) == 0))]),
    fault("sequence-low-16-bits", BOTH, &["SEQ-1", "FAULT-3"], "Compares only the number's low 16 bits",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead % (1 << 16) == 0))]),
    fault("sequence-top-bit-ignored", BOTH, &["SEQ-1", "FAULT-3"], "Compares the number without its top bit",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead == i32::MIN))]),
    fault("sequence-one-bit-ignored", BOTH, &["SEQ-1", "FAULT-3"], "Masks bit 12 out of the number's comparison",
        quirks![Accepts(|frame| in_data_by(frame, |ahead| ahead.unsigned_abs() == 1 << 12))]),
    fault("sequence-unchecked-while-opening", BOTH, &["SEQ-1", "FAULT-2", "FAULT-3", "FAULT-4"], "Takes opening frames with any nearby number",
        quirks![Accepts(|frame| !frame.is_in(Data) && frame.ahead().is_some_and(|ahead| ahead.unsigned_abs() < 1 << 15))]),
    fault("sequence-learnt-from-first-data", BOTH, &["SEQ-1", "FAULT-2", "FAULT-3", "FAULT-4", "FAULT-6"], "Takes any number in the first data frame",
        quirks![Accepts(|frame| frame.is_first_data() && frame.number().is_some())]),
    fault("bad-frame-advances-sequence", BOTH, &["SEQ-1", "FAULT-1", "FAULT-4"], "Expects the next number after a bad frame too",
        quirks![After(advance_after_bad_frame)]),

    fault("sequence-sticks-at-wrap", BOTH, &["SEQ-1"], "Its number stays at 2^32 - 1",
        quirks![After(|connection, step| count(connection, step, |next| if next == 0 { u32::MAX } else { next }))]),
    fault("sequence-skips-zero", BOTH, &["SEQ-1"], "Its number goes from 2^32 - 1 to 1",
        quirks![After(|connection, step| count(connection, step, |next| next.max(1)))]),
    fault("sequence-signed", BOTH, &["SEQ-1"], "Its number starts over where a signed one would turn negative",
        quirks![After(|connection, step| count(connection, step, |next| if next == 1 << 31 { 0 } else { next }))]),
    fault("sequence-loses-carry", BOTH, &["SEQ-1"], "Its number's low 16 bits wrap without a carry",
        quirks![After(|connection, step| count(connection, step, |next| if next as u16 == 0 { next.wrapping_sub(1 << 16) } else { next }))]),

    fault("first-sequence-fixed", BOTH, &["SEQ-1", "FAULT-2", "FAULT-6", "FAULT-7"], "Picks the same first_sequence_no for every opening",
        quirks![Picks(|_, _| 0x0001_0001)]),
    fault("first-sequence-from-indication", SLAVE, &["SEQ-1", "FAULT-2"], "Derives its first_sequence_no from the master's",
        quirks![Responds(|opening, response| response.first_sequence_no = !opening.indication.first_sequence_no)]),
];

fn in_data_by(frame: &BadFrame<'_>, lax: fn(i32) -> bool) -> bool {
    frame.is_in(Data) && frame.ahead().is_some_and(lax)
}

/// Changes the number that follows each data frame sent.
fn count(connection: &mut Connection, step: &Transition<'_>, wrongly: fn(u32) -> u32) {
    if step.is(Sorted::Valid) && step.to.phase() == Data {
        let next = &mut connection.channel().next_sequence;
        *next = wrongly(*next);
    }
}

fn advance_after_bad_frame(connection: &mut Connection, step: &Transition<'_>) {
    if step.is(Sorted::Bad) && step.stayed_in(Data) {
        let is_new = connection.memo.bytes != step.frame;
        step.frame.clone_into(&mut connection.memo.bytes);
        set_if(is_new, &mut connection.channel().expected, step.expected.wrapping_add(1));
    }
}
