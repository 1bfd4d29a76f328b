//! Faults that take a past to show, and those that strike now and then whatever is being tested.

use std::time::Duration;

use super::{BOTH, FOR_EVER, Fault, SLAVE, close_all_if, fault};
use crate::engine::time::Time;
use crate::isofast::protocol::Phase::{Data, Opening};
use crate::isofast::protocol::{Due, SlaveState};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::{Emission, Station};

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("locks-after-200-refusals", SLAVE, &["RESULT-AF", "OPEN-2"], "Takes no frame after 200 refusals in a row",
        quirks![After(count_refusals), Receives(|connection, _, frame| if connection.memo.count >= 200 { frame.fill(0) })]),
    fault("leaks-a-slot-at-each-expiry", SLAVE, &["RESULT-AF", "OPEN-2"], "Takes no frame after 256 expiries of ActiveWDT",
        quirks![After(count_expiries), Receives(|connection, _, frame| if connection.memo.count >= 256 { frame.fill(0) })]),
    fault("watchdog-off-after-256-expiries", SLAVE, &["WDT-1"], "ActiveWDT never runs out once an 8-bit count of its expiries has overflowed",
        quirks![After(count_expiries), Timer(Data, |connection, length| if connection.memo.count >= 256 { FOR_EVER } else { length })]),
    fault("first-sequence-repeats-after-128", SLAVE, &["FAULT-2"], "Its first_sequence_no comes again after 128 openings",
        quirks![Picks(|_, opening| scramble(opening % 128))]),
    fault("first-sequence-same-after-reset", BOTH, &["FAULT-2", "SEQ-1"], "Seeds its first_sequence_no alike at every start",
        quirks![Picks(|_, opening| scramble(opening))]),
];

/// Only the account of a whole run finds these.
#[rustfmt::skip]
pub static OCCASIONAL_FAULTS: &[Fault] = &[
    fault("closes-every-65-seconds", BOTH, &["WDT-2"], "Closes every connection when a 16-bit millisecond clock wraps",
        quirks![Emits(|station, emission| { let wraps = is_time(station, emission, 65_536); close_all_if(station, emission.now, wraps) })]),
    fault("freezes-every-20-seconds", BOTH, &["WDT-2"], "Sends nothing for 400 ms in every 20 s",
        quirks![Emits(|station, emission| if is_time(station, emission, 20_000) { station.hold_messages(Duration::from_millis(400)) })]),
    fault("resends-old-message-every-10-seconds", BOTH, &["TE-5"], "Every 10 s, a resend is of the message before",
        quirks![Emits(resend_old_message)]),
    fault("skips-number-every-10-seconds", BOTH, &["TE-2"], "Every 10 s, it leaves a message number out",
        quirks![Emits(|station, emission| if emission.due == Due::Resend && is_time(station, emission, 10_000) { station.sender.number += 1 })]),
    fault("hangs-after-20-seconds", SLAVE, &["WDT-2"], "Hangs 2000 messages after each start, until it is reset",
        quirks![Took(|station, _| station.hung |= station.sender.number >= 2000)]),
];

fn scramble(number: u32) -> u32 {
    number.wrapping_add(1).wrapping_mul(0x9E37_79B9)
}

fn count_refusals(connection: &mut Connection, step: &Transition<'_>) {
    let count = connection.memo.count + u32::from(step.entered(SlaveState::Refused));
    connection.memo.count =
        if step.from.phase() == Opening && step.to.phase() == Data { 0 } else { count };
}

fn count_expiries(connection: &mut Connection, step: &Transition<'_>) {
    connection.memo.count += u32::from(step.expired_in(Data));
}

/// True once in each period of a clock that no reset stops.
fn is_time(station: &mut Station, emission: &Emission, period_ms: u128) -> bool {
    let beat = (emission.now.since(Time(0)).as_millis() / period_ms) as u32;
    let last = std::mem::replace(&mut station.memo.number, beat);
    last != 0 && last != beat
}

fn resend_old_message(station: &mut Station, emission: &mut Emission) {
    if emission.due != Due::Resend {
        return;
    }
    let older = std::mem::replace(&mut station.memo.bytes, emission.payload.clone());
    if is_time(station, emission, 10_000) {
        emission.payload = older;
    }
}
