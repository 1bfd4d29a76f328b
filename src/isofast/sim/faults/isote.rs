//! IsoTE: missing checks, crashes, message numbers, rates, and one module disturbing another.

use std::time::Duration;

use super::{BOTH, Fault, MASTER, SLAVE, close_all_if, fault, set_if};
use crate::engine::net::IpShape;
use crate::engine::time::Time;
use crate::isofast::protocol::{Due, Pacing, Phase, Sorted, Taken};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::{Arrival, Emission, Station};
use crate::isofast::wire::{FrameType, HeaderField};

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("isote-version-unchecked", BOTH, &["TE-3"], "Takes a message of any IsoTE version",
        quirks![Arrives(|station, _, message| overlook(station, message, HeaderField::Version, u64::MAX))]),
    fault("isote-id-unchecked", BOTH, &["TE-3", "FAULT-8"], "Takes a message with any IsoTE-ConnectionId",
        quirks![Arrives(|station, _, message| overlook(station, message, HeaderField::Id, u64::MAX))]),
    fault("isote-id-low-byte-compared", BOTH, &["TE-3", "FAULT-8"], "Compares only the IsoTE-ConnectionId's low 8 bits",
        quirks![Arrives(|station, _, message| overlook(station, message, HeaderField::Id, !0xFF))]),
    fault("isote-fragments-unchecked", BOTH, &["TE-3", "TE-2"], "Does not look at the fragment bytes",
        quirks![Arrives(|station, _, message| overlook_fragments(station, message, 0, 0))]),
    fault("isote-first-fragment-checked", BOTH, &["TE-3", "TE-2"], "Looks only at the first fragment byte",
        quirks![Arrives(|station, _, message| overlook_fragments(station, message, 1, 0))]),
    fault("isote-outer-fragments-checked", BOTH, &["TE-3", "TE-2"], "Looks only at the first and the last fragment byte",
        quirks![Arrives(|station, _, message| overlook_fragments(station, message, 1, 1))]),
    fault("isote-long-message-accepted", BOTH, &["TE-3"], "Ignores bytes after the last fragment",
        quirks![Arrives(|station, _, message| message.truncate(station.receiver.codec.message_len()))]),
    fault("isote-short-message-accepted", BOTH, &["TE-3"], "Reads on past the end of a message that is cut in its last fragment",
        quirks![Arrives(|station, _, message| pad(station, message))]),
    fault("hangs-on-empty-message", BOTH, &["TE-3"], "An empty datagram hangs it until it is reset",
        quirks![Took(|station, arrival| station.hung |= arrival.payload.is_empty())]),
    fault("hangs-on-cut-header", BOTH, &["TE-3"], "A datagram that ends inside the header hangs it until it is reset",
        quirks![Took(|station, arrival| station.hung |= (1..station.receiver.codec.fragment_byte(0).min(5)).contains(&arrival.payload.len()))]),
    fault("hangs-on-oversize-message", BOTH, &["TE-3"], "A datagram far longer than configured hangs it until it is reset",
        quirks![Took(|station, arrival| station.hung |= arrival.payload.len() > station.receiver.codec.message_len() + 128)]),
    fault("hangs-on-ip-options", BOTH, &["TE-1"], "An IP header with options hangs it until it is reset",
        quirks![ChokesOn(IpShape::WithOptions)]),
    fault("hangs-on-ip-fragments", BOTH, &["TE-1"], "An IP fragment hangs it until it is reset",
        quirks![ChokesOn(IpShape::Fragmented)]),
    fault("isote-order-unchecked", BOTH, &["TE-3", "TE-2"], "Finds its first and last module in either order",
        quirks![Arrives(|station, _, message| overlook_order(station, message))]),
    fault("malformed-message-closes", BOTH, &["TE-3"], "A message that it drops closes every connection",
        quirks![Took(|station, arrival| close_all_if(station, arrival.now, arrival.taken == Taken::Dropped))]),

    fault("isote-resend-taken", BOTH, &["TE-5", "DIAG-3", "SEQ-2"], "Takes a message although it has the number of the last",
        quirks![Arrives(|station, _, _| station.receiver.last_number = None)]),
    fault("isote-older-numbers-ignored", BOTH, &["TE-2", "TE-3", "TE-5"], "Ignores a message whose number is a little behind the last",
        quirks![Arrives(|station, _, message| ignore_if(station, message, |last, number, mask| (1..=1000).contains(&(last.wrapping_sub(number) & mask))))]),
    fault("isote-jumps-ignored", BOTH, &["TE-2", "TE-3", "TE-5"], "Ignores a message whose number is more than 200 ahead",
        quirks![Arrives(|station, _, message| ignore_if(station, message, |last, number, mask| (201..=mask / 2 + 1).contains(&(number.wrapping_sub(last) & mask))))]),
    fault("isote-number-low-byte-compared", BOTH, &["TE-2", "TE-3", "TE-5"], "Takes a message for a resend if its number has the last one's low byte",
        quirks![Arrives(|station, _, message| ignore_if(station, message, |last, number, _| last as u8 == number as u8))]),
    fault("isote-number-never-wraps", BOTH, &["TE-2", "TE-3", "TE-5"], "Ignores the messages that follow a wrap of the number",
        quirks![Arrives(|station, _, message| ignore_if(station, message, |last, number, mask| last > mask - 16 && number < last))]),
    fault("isote-number-8-bits", BOTH, &["TE-2"], "Counts its messages in 8 bits",
        quirks![Emits(|station, _| set_if(station.sender.number == 0xFF, &mut station.sender.number, u32::MAX))]),
    fault("production-rate-policed", SLAVE, &["RELOAD-4"], "Closes when its master's messages stay slower than its own ProductionRate",
        quirks![Took(police_rate)]),
    fault("isote-number-counts-resends", BOTH, &["TE-2", "TE-4", "TE-5"], "Gives each resend a new number",
        quirks![Emits(renumber_resend)]),

    fault("production-too-fast", BOTH, &["TE-4"], "Sends new messages 20 % sooner than ProductionRate",
        quirks![Built(|station| scale_production(&mut station.sender.pacing, 80))]),
    fault("production-on-every-change", BOTH, &["TE-4"], "Sends a new frame at once, whatever ProductionRate is",
        quirks![Built(|station| station.sender.pacing.least_gap = station.sender.pacing.least_gap.min(Duration::from_millis(1)))]),
    fault("resends-too-many", BOTH, &["TE-5"], "Squeezes twice the resends and one more in between two messages",
        quirks![Built(|station| { let pacing = &mut station.sender.pacing; pacing.resends = pacing.resends * 2 + 1; pacing.rate = pacing.longest_gap / (pacing.resends + 1) })]),
    fault("resends-unlimited", MASTER, &["TE-5", "RELOAD-4"], "Resends until the next message, whatever Resends is",
        quirks![Built(|station| set_if(!station.sender.pacing.rate.is_zero(), &mut station.sender.pacing.resends, u32::MAX))]),
    fault("resends-too-soon", BOTH, &["TE-5"], "Resends after a third of IsoTE-Rate",
        quirks![Built(|station| station.sender.pacing.rate /= 3)]),
    fault("resends-stale", BOTH, &["TE-5"], "Resends the message before the latest",
        quirks![Emits(resend_previous)]),
    fault("resends-rebuilt", BOTH, &["TE-5"], "Puts the current frames into a resend, under the old number",
        quirks![Emits(rebuild_resend)]),
    fault("resends-uncapped", BOTH, &["TE-6"], "Resends more than 8000 bytes a millisecond",
        quirks![Boots(|device| device.budget.bytes_per_millisecond = usize::MAX)]),

    fault("sends-ip-options", BOTH, &["TE-1"], "Sends IP options",
        quirks![Shapes(IpShape::WithOptions)]),
    fault("sends-ip-fragments", BOTH, &["TE-1"], "Sends its messages in IP fragments",
        quirks![Shapes(IpShape::Fragmented)]),
    fault("sends-trailing-byte", BOTH, &["TE-2", "TE-3"], "Every 16th message is a byte too long",
        quirks![Emits(|station, emission| if station.sender.number % 16 == 15 { emission.payload.push(0) })]),
    fault("sends-wrong-fragment-byte", BOTH, &["TE-2", "TE-3"], "Every 16th message has a wrong fragment byte",
        quirks![Emits(|station, emission| if station.sender.number % 16 == 15 { emission.payload[station.sender.codec.fragment_byte(0)] ^= 3 })]),

    fault("expiry-closes-neighbours", BOTH, &["TE-7"], "ActiveWDT running out closes every connection in the message",
        quirks![After(|connection, step| connection.memo.flag |= step.expired_in(Phase::Data)), Emits(close_neighbours)]),
    fault("bad-frame-closes-neighbours", BOTH, &["TE-7"], "A bad data frame closes every connection in the message",
        quirks![After(flag_bad_data), Emits(close_neighbours)]),
    fault("close-closes-neighbours", SLAVE, &["TE-7"], "CLOSE closes every connection in the message",
        quirks![After(|connection, step| connection.memo.flag |= step.took(FrameType::Close)), Emits(close_neighbours)]),
    fault("bad-frame-stops-parsing", BOTH, &["TE-7"], "Reads no further in a message after a bad data frame",
        quirks![Arrives(|station, _, message| stop_at_bad_frame(station, message))]),
    fault("spc-needs-isofast", BOTH, &["TE-7", "TE-8"], "Delivers SPC data only while every ISOfast connection is open",
        quirks![Took(gate_spcs)]),
];

/// Mends the bits of a header field that `ignored` names.
fn overlook(station: &Station, message: &mut [u8], field: HeaderField, ignored: u64) {
    let codec = &station.receiver.codec;
    if message.len() == codec.message_len() && codec.check(message).is_err() {
        let (theirs, right) = (codec.get(message, field), codec.get(&codec.blank(), field));
        codec.set(message, field, theirs & !ignored | right & ignored);
    }
}

/// Mends the fragment bytes, but for so many at the front and at the back.
fn overlook_fragments(station: &Station, message: &mut [u8], front: usize, back: usize) {
    let codec = &station.receiver.codec;
    if message.len() == codec.message_len() && codec.check(message).is_err() {
        let blank = codec.blank();
        for module in front..(station.connections.len() + station.spcs.len()).saturating_sub(back) {
            message[codec.fragment_byte(module)] = blank[codec.fragment_byte(module)];
        }
    }
}

fn overlook_order(station: &Station, message: &mut Vec<u8>) {
    let codec = &station.receiver.codec;
    let last = (station.connections.len() + station.spcs.len()).saturating_sub(1);
    if last > 0 && message.len() == codec.message_len() && codec.check(message).is_err() {
        let length = |module| codec.frame_range(module).end - codec.fragment_byte(module);
        let (header, modules) = message.split_at(codec.fragment_byte(0));
        let (front, rest) = modules.split_at(length(last));
        let (middle, back) = rest.split_at(rest.len() - length(0));
        let ordered = [header, back, middle, front].concat();
        set_if(codec.check(&ordered).is_ok(), message, ordered);
    }
}

fn pad(station: &Station, message: &mut Vec<u8>) {
    let codec = &station.receiver.codec;
    let last = (station.connections.len() + station.spcs.len()).saturating_sub(1);
    if (codec.frame_range(last).start..codec.message_len()).contains(&message.len()) {
        message.resize(codec.message_len(), 0);
    }
}

/// Makes a message look like a resend. `wrongly` gets the last number, this one and their mask.
fn ignore_if(station: &Station, message: &mut [u8], wrongly: fn(u32, u32, u32) -> bool) {
    let codec = &station.receiver.codec;
    if let (Some(last), Ok(number)) = (station.receiver.last_number, codec.check(message))
        && wrongly(last, number, codec.number_mask())
    {
        codec.set(message, HeaderField::Number, last.into());
    }
}

fn scale_production(pacing: &mut Pacing, percent: u32) {
    pacing.least_gap = pacing.least_gap * percent / 100;
    pacing.longest_gap = pacing.longest_gap * percent / 100;
}

/// The first connection's memo holds the last message's time, and how many were slow in a row.
fn police_rate(station: &mut Station, arrival: &Arrival<'_>) {
    let (limit, now) = (station.sender.pacing.longest_gap * 3 / 2, arrival.now.since(Time(0)));
    let first = station.each_connection().next().filter(|_| arrival.taken == Taken::New);
    let Some(Connection { memo, .. }) = first else { return };
    let is_slow = memo.duration.replace(now).is_some_and(|last| now - last > limit);
    memo.number = if is_slow { memo.number + 1 } else { 0 };
    let too_often = memo.number == 8;
    close_all_if(station, arrival.now, too_often);
}

fn renumber_resend(station: &mut Station, emission: &mut Emission) {
    if emission.due == Due::Resend {
        let sender = &mut station.sender;
        sender.number = sender.number.wrapping_add(1) & sender.codec.number_mask();
        sender.codec.set(&mut emission.payload, HeaderField::Number, sender.number.into());
    }
}

/// The first connection's memo holds the last two messages.
fn resend_previous(station: &mut Station, emission: &mut Emission) {
    let Some(Connection { memo, .. }) = station.each_connection().next() else { return };
    let length = emission.payload.len();
    if emission.due == Due::New {
        memo.bytes.drain(..memo.bytes.len().saturating_sub(length));
        memo.bytes.extend_from_slice(&emission.payload);
    } else if let Some(previous) = memo.bytes.get(..length) {
        emission.payload.copy_from_slice(previous);
    }
}

fn rebuild_resend(station: &mut Station, emission: &mut Emission) {
    for placed in &station.connections {
        let current = &placed.module.machine.channel().frame;
        emission.payload[placed.outgoing.clone()].copy_from_slice(current);
    }
}

fn flag_bad_data(connection: &mut Connection, step: &Transition<'_>) {
    connection.memo.flag |= step.is(Sorted::Bad) && step.stayed_in(Phase::Data);
}

fn close_neighbours(station: &mut Station, emission: &mut Emission) {
    let flagged = station.each_connection().any(|any| std::mem::take(&mut any.memo.flag));
    close_all_if(station, emission.now, flagged);
}

fn stop_at_bad_frame(station: &mut Station, message: &mut [u8]) {
    if station.receiver.codec.check(message).is_err() {
        return;
    }
    let mut stopped = false;
    for placed in &station.connections {
        let (channel, frame) =
            (placed.module.machine.channel(), &mut message[placed.incoming.clone()]);
        if stopped {
            frame.fill(0);
        }
        stopped |= placed.module.phase() == Phase::Data
            && !channel.incoming.is_idle(frame)
            && *frame != channel.last_accepted
            && channel.incoming.verify(frame, channel.id, channel.expected).is_err();
    }
}

fn gate_spcs(station: &mut Station, _: &Arrival<'_>) {
    if station.each_connection().any(|connection| connection.phase() != Phase::Data) {
        station.spcs.iter_mut().for_each(|spc| spc.module.received.fill(0));
    }
}
