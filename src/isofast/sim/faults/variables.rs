//! Process data, OkBits, states and counters that show the wrong thing.

use std::time::Duration;

use super::{BOTH, Fault, MASTER, SLAVE, fault, set_if};
use crate::engine::time::Time;
use crate::isofast::bench::Variable::*;
use crate::isofast::protocol::{Due, Machine, MasterState, Phase, Sorted, Taken};
use crate::isofast::sim::bad_frame::BadFrame;
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::Station;
use crate::isofast::wire::{FrameType, ResultCode};

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("inputs-byte-swapped", BOTH, &["DATA-1"], "Swaps the bytes of each input word",
        quirks![Garbles(Inputs, swap_pairs)]),
    fault("outputs-byte-swapped", BOTH, &["DATA-1"], "Swaps the bytes of each output word",
        quirks![Garbles(Outputs, swap_pairs)]),
    fault("inputs-shifted", BOTH, &["DATA-1"], "Maps the inputs one byte off",
        quirks![Garbles(Inputs, |data| data.rotate_left(1))]),
    fault("outputs-lose-last-byte", BOTH, &["DATA-1"], "Copies all output bytes but the last",
        quirks![Garbles(Outputs, clear_last)]),
    fault("inputs-lose-top-bit", BOTH, &["DATA-1"], "Clears the top bit of every input byte",
        quirks![Garbles(Inputs, |data| data.iter_mut().for_each(|byte| *byte &= 0x7F))]),
    fault("spc-inputs-byte-swapped", BOTH, &["TE-8"], "Swaps the bytes of each SPC input word",
        quirks![Garbles(SpcInputs, swap_pairs)]),
    fault("spc-outputs-lose-last-byte", BOTH, &["TE-8"], "Copies all SPC output bytes but the last",
        quirks![Garbles(SpcOutputs, clear_last)]),
    fault("data-held-after-expiry", BOTH, &["WDT-4", "DATA-3"], "Keeps the last process data when ActiveWDT runs out",
        quirks![After(|connection, step| hold_data_if(connection, step, step.expired_in(Phase::Data)))]),
    fault("data-safe-400-ms-late", BOTH, &["WDT-4", "DATA-3"], "Keeps the last process data for 400 ms after ActiveWDT has run out",
        quirks![After(note_expiry), After(|connection, step| hold_data_if(connection, step, step.expired_in(Phase::Data))), Emits(|station, emission| clear_data_after(station, emission.now, 400))]),
    fault("data-safe-at-next-message", BOTH, &["WDT-4", "DATA-3"], "Keeps the last process data after ActiveWDT until another message arrives",
        quirks![After(note_expiry), After(|connection, step| hold_data_if(connection, step, step.expired_in(Phase::Data))), Took(|station, arrival| clear_data_after(station, arrival.now, 0))]),
    fault("data-held-after-close", SLAVE, &["DATA-3", "CTRL-3"], "Keeps the last outputs after CLOSE",
        quirks![After(|connection, step| hold_data_if(connection, step, step.took(FrameType::Close)))]),
    fault("old-data-returns-on-reopening", BOTH, &["DATA-3"], "Shows the last connection's data until the first new data frame",
        quirks![After(|connection, step| hold_data_if(connection, step, step.entered(MasterState::SafeData) || step.took(FrameType::OpenPoll)))]),
    fault("opening-leaks-into-data", BOTH, &["DATA-3", "OPEN-5"], "Shows the pieces of an opening as process data",
        quirks![After(leak_pieces)]),

    fault("data-used-before-number-check", BOTH, &["DATA-1", "SEQ-1"], "Copies process data out of a frame before it checks the number",
        quirks![After(|connection, step| { let early = step.is(Sorted::Bad) && BadFrame::new(&connection.machine, step.frame).ahead() == Some(1); leak_data_if(connection, step, early) })]),
    fault("data-held-while-closing", MASTER, &["DATA-3"], "Keeps the last inputs in CLOSING_DATA",
        quirks![After(remember_data_until_closing), Emits(|station, _| station.each_connection().for_each(hold_data_while_closing))]),
    fault("data-taken-while-closed", BOTH, &["DATA-3", "OPEN-5"], "Copies a data frame's data whatever its own state",
        quirks![After(|connection, step| leak_data_if(connection, step, step.to.phase() != Phase::Data && step.kind.is_some_and(FrameType::is_data)))]),

    fault("ok-bit-never-sent", BOTH, &["DATA-2"], "Always sends its OkBit as FALSE",
        quirks![Writes(OkBitMaster, |_, _, _| None), Writes(OkBitSlave, |_, _, _| None)]),
    fault("ok-bit-latched", BOTH, &["DATA-2"], "Once its OkBit is TRUE, keeps sending TRUE",
        quirks![Writes(OkBitMaster, |_, _, ok| (ok != 0).then_some(ok)), Writes(OkBitSlave, |_, _, ok| (ok != 0).then_some(ok))]),
    fault("ok-bit-slave-means-open", MASTER, &["DATA-2"], "Shows OkBit-Slave as TRUE whenever data flows",
        quirks![Shows(OkBitSlave, |connection, _| (connection.machine.state() == MasterState::ValidData.into()).into())]),
    fault("ok-bit-master-means-open", SLAVE, &["DATA-2"], "Shows OkBit-Master as TRUE whenever data flows",
        quirks![Shows(OkBitMaster, |connection, _| (connection.phase() == Phase::Data).into())]),
    fault("ok-bit-held-after-expiry", MASTER, &["DATA-2", "WDT-4"], "Keeps its partner's OkBit when ActiveWDT runs out",
        quirks![After(hold_ok_bit)]),

    fault("state-skips-safe-data", MASTER, &["STATE-1"], "Shows VALID_DATA before any data has come",
        quirks![Shows(State, |_, state| show_as(state, MasterState::SafeData, MasterState::ValidData))]),
    fault("state-hides-wait", MASTER, &["STATE-1"], "Shows IDLE during the reopen wait",
        quirks![Shows(State, |_, state| show_as(state, MasterState::WaitForReopen, MasterState::Idle))]),
    fault("state-hides-indication", MASTER, &["STATE-1"], "Shows IDLE until the slave responds",
        quirks![Shows(State, |_, state| show_as(state, MasterState::OpenIndFrag, MasterState::Idle))]),
    fault("state-hides-response", MASTER, &["STATE-1"], "Shows OPEN_IND_FRAG during the response",
        quirks![Shows(State, |_, state| show_as(state, MasterState::OpenRespFrag, MasterState::OpenIndFrag))]),
    fault("state-hides-closing-open", MASTER, &["STATE-1"], "Shows CLOSING_DATA for CLOSING_OPEN",
        quirks![Shows(State, |_, state| show_as(state, MasterState::ClosingOpen, MasterState::ClosingData))]),
    fault("state-hides-closing-data", MASTER, &["STATE-1"], "Shows VALID_DATA while it closes",
        quirks![Shows(State, |_, state| show_as(state, MasterState::ClosingData, MasterState::ValidData))]),
    fault("last-diag-starts-at-zero", MASTER, &["OPEN-7", "RESULT-0A"], "Shows 0 for Last-Diag before any result",
        quirks![Shows(LastDiag, |_, result| if result == u64::from(ResultCode::EMPTY.0) { 0 } else { result })]),
    fault("last-diag-cleared-on-loss", MASTER, &["OPEN-7"], "Sets Last-Diag back to EMPTY when a timer runs out",
        quirks![After(|connection, step| set_last_diag_if(connection, step.sorted.is_none(), ResultCode::EMPTY))]),
    fault("last-diag-loses-refusal", MASTER, &["OPEN-7"], "Shows OPEN_IND_ABORT for every refusal",
        quirks![After(|connection, step| set_last_diag_if(connection, step.took(FrameType::OpenResp) && step.to.phase() == Phase::Waiting, ResultCode::OPEN_IND_ABORT))]),
    fault("last-diag-hides-differ", MASTER, &["OPEN-7"], "Never shows CONFIG_DIFFER in Last-Diag",
        quirks![Shows(LastDiag, |_, result| if result == u64::from(ResultCode::CONFIG_DIFFER.0) { ResultCode::EMPTY.0.into() } else { result })]),
    fault("sequence-no-lags", MASTER, &["SEQ-1"], "Shows the last number for Sequence-No, and not the expected one",
        quirks![Shows(SequenceNo, |_, number| (number as u32).wrapping_sub(1).into())]),

    fault("repeats-counted", BOTH, &["SEQ-2"], "Counts repeats in Bad-Receive-Count",
        quirks![After(|connection, step| add(&mut connection.channel().bad_receive_count, step.is(Sorted::Repeat).into()))]),
    fault("idle-counted", BOTH, &["SEQ-2"], "Counts IDLE frames in Bad-Receive-Count",
        quirks![After(|connection, step| add(&mut connection.channel().bad_receive_count, step.is(Sorted::Idle).into()))]),
    fault("bad-frames-not-counted", BOTH, &["SEQ-2"], "Never counts a bad frame",
        quirks![Shows(BadReceiveCount, |_, _| 0)]),
    fault("bad-frames-not-counted-while-opening", BOTH, &["SEQ-2"], "Counts bad frames only in the data phase",
        quirks![After(|connection, step| add(&mut connection.channel().bad_receive_count, -i32::from(step.is(Sorted::Bad) && step.from.phase() != Phase::Data)))]),
    fault("foreign-frames-not-counted", BOTH, &["SEQ-2"], "Does not count a frame of another connection",
        quirks![After(|connection, step| { let foreign = step.is(Sorted::Bad) && BadFrame::new(&connection.machine, step.frame).id_error().is_some(); add(&mut connection.channel().bad_receive_count, -i32::from(foreign)) })]),
    fault("bad-count-cleared-on-opening", MASTER, &["SEQ-2"], "Clears Bad-Receive-Count at each opening",
        quirks![After(|connection, step| set_if(step.entered(MasterState::OpenIndFrag), &mut connection.channel().bad_receive_count, 0))]),
    fault("bad-frames-counted-together", BOTH, &["SEQ-2", "TE-7"], "Has one Bad-Receive-Count for all connections in a message",
        quirks![Took(|station, _| count_on_neighbours(station))]),
    fault("crc-unchecked-while-closing", MASTER, &["SEQ-2", "FAULT-1"], "Does not check the CRC in CLOSING_DATA",
        quirks![Accepts(|frame| frame.state() == MasterState::ClosingData.into() && frame.crc_error().is_some())]),
    fault("sequence-unchecked-while-closing", MASTER, &["SEQ-2", "SEQ-1"], "Does not check the number in CLOSING_DATA",
        quirks![Accepts(|frame| frame.state() == MasterState::ClosingData.into() && frame.ahead() == Some(1))]),
    fault("connected-count-counts-attempts", MASTER, &["DIAG-1"], "Counts refused openings in Connected-Count",
        quirks![After(count_refusals)]),
    fault("connected-count-stops-at-one", MASTER, &["DIAG-1"], "Counts only the first opening",
        quirks![Shows(ConnectedCount, |_, count| count.min(1))]),
    fault("response-time-zero", MASTER, &["DIAG-1"], "Never measures Response-Time",
        quirks![Shows(ResponseTime, |_, _| 0)]),
    fault("response-time-in-microseconds", MASTER, &["DIAG-1"], "Shows Response-Time in microseconds",
        quirks![Shows(ResponseTime, |_, time| time * 1000)]),
    fault("response-time-max-is-last", MASTER, &["DIAG-1"], "Shows the last Response-Time as the greatest",
        quirks![Shows(ResponseTimeMax, |connection, max| match &connection.machine { Machine::Master(master) => master.response_times.last.into(), Machine::Slave(_) => max })]),

    fault("sent-count-omits-resends", BOTH, &["DIAG-3"], "Leaves resends out of SentCount",
        quirks![Emits(|station, emission| add(&mut station.sender.sent_count, -i32::from(emission.due == Due::Resend)))]),
    fault("receive-count-includes-resends", BOTH, &["DIAG-3"], "Counts resends in ReceiveCount",
        quirks![Took(|station, arrival| add(&mut station.receiver.receive_count, (arrival.taken == Taken::Resend).into()))]),
    fault("receive-count-includes-dropped", BOTH, &["DIAG-3"], "Counts dropped messages in ReceiveCount",
        quirks![Took(|station, arrival| add(&mut station.receiver.receive_count, (arrival.taken == Taken::Dropped).into()))]),
    fault("dropped-includes-resends", BOTH, &["DIAG-3"], "Counts resends in Messages-Dropped",
        quirks![Took(|station, arrival| add(&mut station.receiver.dropped, (arrival.taken == Taken::Resend).into()))]),
    fault("dropped-never-counted", BOTH, &["DIAG-3", "TE-3"], "Never counts a dropped message",
        quirks![Took(|station, _| station.receiver.dropped = 0)]),
];

fn swap_pairs(data: &mut [u8]) {
    data.chunks_mut(2).for_each(<[u8]>::reverse);
}

fn clear_last(data: &mut [u8]) {
    data.last_mut().into_iter().for_each(|byte| *byte = 0);
}

fn add(counter: &mut u32, amount: i32) {
    *counter = counter.wrapping_add_signed(amount);
}

fn show_as(state: u64, real: MasterState, shown: MasterState) -> u64 {
    if state == real as u64 { shown as u64 } else { state }
}

fn set_last_diag_if(connection: &mut Connection, wrongly: bool, result: ResultCode) {
    if let Some(master) = connection.master() {
        set_if(wrongly, &mut master.last_diag, result);
    }
}

fn took_data(step: &Transition<'_>) -> bool {
    step.is(Sorted::Valid) && step.kind.is_some_and(FrameType::is_data)
}

/// Remembers the process data that arrives, and brings it back if `wrongly` holds.
fn hold_data_if(connection: &mut Connection, step: &Transition<'_>, wrongly: bool) {
    let (received, held) =
        (&mut connection.machine.channel_mut().received, &mut connection.memo.process_data);
    if took_data(step) {
        held.clone_from(&received.bytes);
    } else if wrongly && !held.is_empty() {
        received.bytes.clone_from(held);
    }
}

fn note_expiry(connection: &mut Connection, step: &Transition<'_>) {
    set_if(
        step.expired_in(Phase::Data),
        &mut connection.memo.duration,
        Some(step.now.since(Time(0))),
    );
}

fn clear_data_after(station: &mut Station, now: Time, delay_ms: u64) {
    let is_due =
        |expired: &mut Duration| now.since(Time(0) + *expired) >= Duration::from_millis(delay_ms);
    for connection in station.each_connection() {
        if connection.memo.duration.take_if(is_due).is_some() && connection.phase() != Phase::Data {
            connection.channel().received.make_safe();
        }
    }
}

fn remember_data_until_closing(connection: &mut Connection, step: &Transition<'_>) {
    if connection.machine.state() != MasterState::ClosingData.into() {
        hold_data_if(connection, step, false);
    }
}

fn hold_data_while_closing(connection: &mut Connection) {
    if connection.machine.state() == MasterState::ClosingData.into() {
        let held = connection.memo.process_data.iter().copied();
        let received = connection.machine.channel_mut().received.bytes.iter_mut();
        received.zip(held).for_each(|(shown, held)| *shown = held);
    }
}

fn hold_ok_bit(connection: &mut Connection, step: &Transition<'_>) {
    let (received, memo) = (&mut connection.machine.channel_mut().received, &mut connection.memo);
    set_if(took_data(step), &mut memo.flag, received.ok);
    set_if(step.expired_in(Phase::Data), &mut received.ok, memo.flag);
}

fn leak_data_if(connection: &mut Connection, step: &Transition<'_>, wrongly: bool) {
    let channel = connection.channel();
    if wrongly {
        channel.received.bytes.copy_from_slice(&channel.incoming.data(step.frame));
    }
}

fn count_on_neighbours(station: &mut Station) {
    let counts = station.each_connection().map(|any| any.channel().bad_receive_count);
    let most = counts.max().unwrap_or(0);
    station.each_connection().for_each(|any| any.channel().bad_receive_count = most);
}

fn leak_pieces(connection: &mut Connection, step: &Transition<'_>) {
    let channel = connection.channel();
    if step.is(Sorted::Valid) && !took_data(step) {
        let piece = channel.incoming.data(step.frame);
        if piece.iter().any(|byte| *byte != 0) {
            channel.received.bytes.copy_from_slice(&piece);
        }
    }
}

fn count_refusals(connection: &mut Connection, step: &Transition<'_>) {
    let refused =
        step.took(FrameType::OpenResp) && step.to != step.from && step.to.phase() != Phase::Data;
    add(&mut connection.channel().connected_count, refused.into());
}
