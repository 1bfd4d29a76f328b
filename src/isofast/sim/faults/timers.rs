//! ActiveWDT, OpenTMO and the reopen wait: the wrong length, or restarted by the wrong thing.

use std::time::Duration;

use super::{BOTH, FOR_EVER, Fault, MASTER, SLAVE, fault, feed_if, set_if};
use crate::engine::time::Time;
use crate::isofast::protocol::Phase::{self, Data, Opening, Waiting};
use crate::isofast::protocol::{Machine, MasterState, SlaveState, Sorted, State, Taken};
use crate::isofast::sim::bad_frame::BadFrame;
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::{Arrival, Station};
use crate::isofast::wire::FrameType;

const TWO_SECONDS: Duration = Duration::from_secs(2);

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("watchdog-off", BOTH, &["WDT-1", "FAULT-5"], "ActiveWDT never runs out",
        quirks![Timer(Data, |_, _| FOR_EVER)]),
    fault("watchdog-late", BOTH, &["WDT-1", "FAULT-5"], "ActiveWDT runs 15 % long",
        quirks![Timer(Data, |_, length| length * 115 / 100)]),
    fault("watchdog-late-and-slow-to-answer", BOTH, &["WDT-1", "FAULT-5"], "ActiveWDT runs 25 % long, and a frame after its true end is answered 400 ms later",
        quirks![Timer(Data, |_, length| length * 5 / 4), After(note_late_frame), Took(|station, _| answer_late(station))]),
    fault("watchdog-early", BOTH, &["WDT-2"], "ActiveWDT runs 15 % short",
        quirks![Timer(Data, |_, length| length * 85 / 100)]),
    fault("watchdog-doubled", BOTH, &["WDT-1", "FAULT-5"], "Closes only at the second expiry of ActiveWDT",
        quirks![Timer(Data, |_, length| length * 2)]),
    fault("watchdog-coarse", BOTH, &["WDT-1", "FAULT-5"], "Rounds ActiveWDT up to a multiple of 128 ms",
        quirks![Timer(Data, |_, length| in_millis(length, |ms| ms.next_multiple_of(128)))]),
    fault("watchdog-8-bits", BOTH, &["WDT-2"], "Keeps ActiveWDT in 8 bits",
        quirks![Timer(Data, |_, length| in_millis(length, |ms| ms & 0xFF))]),
    fault("watchdog-16-bits", SLAVE, &["WDT-2"], "Keeps ActiveWDT in 16 bits",
        quirks![Timer(Data, |_, length| in_millis(length, |ms| ms & 0xFFFF))]),
    fault("watchdog-fixed", BOTH, &["WDT-1", "WDT-2", "FAULT-5"], "Uses 200 ms, whatever ActiveWDT is",
        quirks![Timer(Data, |_, _| Duration::from_millis(200))]),
    fault("watchdog-from-own-project", SLAVE, &["WDT-1", "WDT-2", "OPEN-2"], "Uses the bench's ActiveWDT, whatever the indication says",
        quirks![Timer(Data, |connection, _| connection.configured.active_wdt)]),
    fault("watchdog-from-last-connection", SLAVE, &["WDT-1", "WDT-2", "RELOAD-1"], "Uses the ActiveWDT of the opening before",
        quirks![After(use_previous_watchdog)]),
    fault("watchdog-late-after-loss", BOTH, &["WDT-1", "FAULT-5"], "ActiveWDT runs 25 % long once it has expired",
        quirks![After(|connection, step| connection.memo.flag |= step.expired_in(Data)), Timer(Data, |connection, length| if connection.memo.flag { length * 5 / 4 } else { length })]),
    fault("watchdog-uses-open-tmo", BOTH, &["WDT-1", "FAULT-5"], "Stays with OpenTMO in the data phase",
        quirks![Timer(Data, |connection, _| connection.configured.open_tmo)]),
    fault("watchdog-off-while-closing", MASTER, &["STATE-1", "CTRL-3"], "Waits for ever for CLOSE_ACK",
        quirks![After(|connection, step| stop_if(connection, step.to == MasterState::ClosingData.into()))]),
    fault("watchdog-starts-late", BOTH, &["WDT-1", "FAULT-5"], "Starts ActiveWDT one data frame too late",
        quirks![After(|connection, step| stop_if(connection, step.from.phase() != Data && step.to.phase() == Data))]),
    fault("resumes-after-expiry", BOTH, &["WDT-1", "FAULT-5"], "Carries on with a connection when the next frame comes after ActiveWDT",
        quirks![After(remember_expiry), Receives(resume)]),

    fault("watchdog-fed-by-repeats", BOTH, &["WDT-3", "FAULT-2"], "A repeated frame restarts ActiveWDT",
        quirks![After(|connection, step| feed_on(connection, step, Data, Sorted::Repeat))]),
    fault("watchdog-fed-by-idle", BOTH, &["WDT-3"], "An IDLE frame restarts ActiveWDT",
        quirks![After(|connection, step| feed_on(connection, step, Data, Sorted::Idle))]),
    fault("watchdog-fed-by-bad-crc", BOTH, &["WDT-3"], "A frame with a wrong CRC restarts ActiveWDT",
        quirks![After(|connection, step| feed_on_bad(connection, step, Data, |frame| frame.crc_error().is_some()))]),
    fault("watchdog-fed-by-wrong-sequence", BOTH, &["WDT-3"], "A frame with a wrong number restarts ActiveWDT",
        quirks![After(|connection, step| feed_on_bad(connection, step, Data, |frame| frame.ahead().is_some_and(|ahead| ahead.unsigned_abs() < 1 << 15)))]),
    fault("watchdog-fed-by-wrong-id", BOTH, &["WDT-3"], "A frame of another connection restarts ActiveWDT",
        quirks![After(|connection, step| feed_on_bad(connection, step, Data, |frame| frame.id_error().is_some()))]),
    fault("watchdog-fed-by-wrong-type", BOTH, &["WDT-3"], "A frame of a wrong type restarts ActiveWDT",
        quirks![After(|connection, step| feed_on_bad(connection, step, Data, |frame| frame.has_only_wrong_type()))]),
    fault("watchdog-fed-by-wrong-constant-bits", BOTH, &["WDT-3"], "A frame with wrong constant bits restarts ActiveWDT",
        quirks![After(|connection, step| feed_on_bad(connection, step, Data, |frame| frame.has_only_wrong_reserved_bits()))]),
    fault("watchdog-fed-by-first-bad-frame", BOTH, &["WDT-3"], "A bad frame restarts ActiveWDT, and its copies count as repeats",
        quirks![After(feed_on_first_bad)]),
    fault("watchdog-fed-by-any-message", BOTH, &["WDT-3"], "Every new IsoTE message restarts ActiveWDT",
        quirks![Took(|station, arrival| feed_all(station, arrival.now, Data, arrival.taken == Taken::New))]),
    fault("watchdog-fed-by-resends", BOTH, &["WDT-3"], "An IsoTE resend restarts ActiveWDT",
        quirks![Took(|station, arrival| feed_all(station, arrival.now, Data, arrival.taken == Taken::Resend))]),
    fault("watchdog-fed-by-malformed", BOTH, &["WDT-3", "TE-3"], "A message that is dropped restarts ActiveWDT",
        quirks![Took(|station, arrival| feed_all(station, arrival.now, Data, arrival.taken == Taken::Dropped))]),
    fault("watchdog-fed-by-spc", BOTH, &["WDT-3"], "A change in SPC data restarts ActiveWDT",
        quirks![Arrives(|station, now, message| { let changed = spc_changes(station, message); feed_all(station, now, Data, changed) })]),
    fault("watchdog-fed-by-neighbour", BOTH, &["WDT-3", "TE-7"], "A valid frame restarts ActiveWDT for every connection in its message",
        quirks![Took(|station, arrival| feed_like_neighbour(station, arrival, Data))]),

    fault("open-tmo-off", BOTH, &["TMO-1"], "OpenTMO never runs out",
        quirks![Timer(Opening, |_, _| FOR_EVER)]),
    fault("open-tmo-late", BOTH, &["TMO-1"], "OpenTMO runs 15 % long",
        quirks![Timer(Opening, |_, length| length * 115 / 100)]),
    fault("open-tmo-early", BOTH, &["TMO-2", "TMO-1"], "OpenTMO runs 15 % short",
        quirks![Timer(Opening, |_, length| length * 85 / 100)]),
    fault("open-tmo-doubled", BOTH, &["TMO-1"], "Gives up only at the second expiry of OpenTMO",
        quirks![Timer(Opening, |_, length| length * 2)]),
    fault("open-tmo-fixed", SLAVE, &["TMO-1", "TMO-2", "RELOAD-1"], "Uses 2 s, whatever OpenTMO is",
        quirks![Timer(Opening, |_, _| TWO_SECONDS)]),
    fault("open-tmo-uses-watchdog", BOTH, &["TMO-2", "TMO-1"], "Times the opening with ActiveWDT",
        quirks![Timer(Opening, |connection, _| connection.configured.active_wdt)]),
    fault("open-tmo-over-whole-opening", BOTH, &["TMO-2"], "OpenTMO limits the whole opening, and not each message",
        quirks![After(|connection, step| set_if(step.stayed_in(Opening) && !step.took(FrameType::OpenFirst), &mut connection.channel().timer.started, step.timer.started))]),
    fault("open-tmo-per-state", BOTH, &["TMO-2"], "OpenTMO restarts with each state, and not with each message",
        quirks![After(|connection, step| set_if(step.stayed_in(Opening) && step.from == step.to, &mut connection.channel().timer.started, step.timer.started))]),
    fault("open-tmo-off-in-indication", BOTH, &["TMO-1"], "OpenTMO does not run during the indication",
        quirks![After(|connection, step| stop_in(connection, step, [MasterState::OpenIndFrag.into(), SlaveState::Receiving.into()]))]),
    fault("open-tmo-off-in-response", BOTH, &["TMO-1"], "OpenTMO does not run during the response",
        quirks![After(|connection, step| stop_in(connection, step, [MasterState::OpenRespFrag.into(), SlaveState::Responding.into()]))]),
    fault("open-tmo-off-once-accepted", SLAVE, &["TMO-1"], "Waits for ever for the first data frame",
        quirks![After(|connection, step| stop_if(connection, step.entered(SlaveState::Accepted)))]),
    fault("open-tmo-fed-by-repeats", BOTH, &["TMO-1"], "A repeated frame restarts OpenTMO",
        quirks![After(|connection, step| feed_on(connection, step, Opening, Sorted::Repeat))]),
    fault("open-tmo-fed-by-idle", BOTH, &["TMO-1"], "An IDLE frame restarts OpenTMO",
        quirks![After(|connection, step| feed_on(connection, step, Opening, Sorted::Idle))]),
    fault("open-tmo-fed-by-bad-frames", BOTH, &["TMO-1"], "A bad frame restarts OpenTMO",
        quirks![After(|connection, step| feed_on(connection, step, Opening, Sorted::Bad))]),
    fault("open-tmo-fed-by-wrong-sequence", BOTH, &["TMO-1"], "A frame with a wrong number restarts OpenTMO",
        quirks![After(|connection, step| feed_on_bad(connection, step, Opening, |frame| frame.ahead().is_some_and(|ahead| ahead.unsigned_abs() < 1 << 15)))]),
    fault("open-tmo-fed-by-spc", BOTH, &["TMO-1"], "A change in SPC data restarts OpenTMO",
        quirks![Arrives(|station, now, message| { let changed = spc_changes(station, message); feed_all(station, now, Opening, changed) })]),
    fault("open-tmo-fed-by-neighbour", BOTH, &["TMO-1", "TE-7"], "A valid frame restarts OpenTMO for every connection in its message",
        quirks![Took(|station, arrival| feed_like_neighbour(station, arrival, Opening))]),

    fault("reopen-at-once", MASTER, &["REOPEN-1"], "Does not wait before it reopens",
        quirks![Timer(Waiting, |connection, _| connection.cycle_time)]),
    fault("reopen-wait-short", MASTER, &["REOPEN-1"], "The reopen wait runs 5 % short",
        quirks![Timer(Waiting, |_, length| length * 95 / 100)]),
    fault("reopen-wait-two-seconds", MASTER, &["REOPEN-1"], "Waits 2 s, without the longer timer added",
        quirks![Timer(Waiting, |_, _| TWO_SECONDS)]),
    fault("reopen-wait-uses-min", MASTER, &["REOPEN-1"], "Adds the shorter timer to the 2 s, and not the longer",
        quirks![Timer(Waiting, |connection, _| TWO_SECONDS + connection.configured.active_wdt.min(connection.configured.open_tmo))]),
    fault("reopen-at-once-after-refusal", MASTER, &["REOPEN-1"], "Does not wait after a refusal",
        quirks![After(|connection, step| skip_wait_if(connection, step, step.took(FrameType::OpenResp)))]),
    fault("reopen-at-once-after-open-tmo", MASTER, &["REOPEN-1", "TMO-1"], "Does not wait after OpenTMO has run out",
        quirks![After(|connection, step| skip_wait_if(connection, step, step.expired_in(Opening)))]),
    fault("reopen-never", MASTER, &["CTRL-1", "REOPEN-1"], "Never reopens after an error",
        quirks![Timer(Waiting, |_, _| FOR_EVER)]),
    fault("reopen-never-after-refusal", MASTER, &["CTRL-1", "REOPEN-1"], "Never reopens after a refusal",
        quirks![After(|connection, step| stop_if(connection, step.entered(MasterState::WaitForReopen) && step.took(FrameType::OpenResp)))]),
];

fn in_millis(length: Duration, change: fn(u64) -> u64) -> Duration {
    Duration::from_millis(change(length.as_millis() as u64))
}

fn stop_if(connection: &mut Connection, wrongly: bool) {
    set_if(wrongly, &mut connection.channel().timer.length, FOR_EVER);
}

fn stop_in(connection: &mut Connection, step: &Transition<'_>, states: [State; 2]) {
    stop_if(connection, states.contains(&step.to));
}

fn skip_wait_if(connection: &mut Connection, step: &Transition<'_>, wrongly: bool) {
    let skips = wrongly && step.entered(MasterState::WaitForReopen);
    set_if(skips, &mut connection.channel().timer.length, Duration::from_millis(50));
}

fn feed_on(connection: &mut Connection, step: &Transition<'_>, phase: Phase, sorted: Sorted) {
    feed_if(connection, step.now, step.is(sorted) && step.stayed_in(phase));
}

fn feed_on_bad(
    connection: &mut Connection,
    step: &Transition<'_>,
    phase: Phase,
    feeds: fn(&BadFrame<'_>) -> bool,
) {
    if step.is(Sorted::Bad) && feeds(&BadFrame::new(&connection.machine, step.frame)) {
        feed_on(connection, step, phase, Sorted::Bad);
    }
}

fn feed_on_first_bad(connection: &mut Connection, step: &Transition<'_>) {
    if step.is(Sorted::Bad) && connection.memo.bytes != step.frame {
        connection.memo.bytes = step.frame.to_vec();
        feed_on(connection, step, Data, Sorted::Bad);
    }
}

fn feed_all(station: &mut Station, now: Time, phase: Phase, wrongly: bool) {
    for connection in station.each_connection().filter(|connection| connection.phase() == phase) {
        feed_if(connection, now, wrongly);
    }
}

fn feed_like_neighbour(station: &mut Station, arrival: &Arrival<'_>, phase: Phase) {
    let fed = station.each_connection().any(|any| any.channel().timer.started == arrival.now);
    feed_all(station, arrival.now, phase, fed);
}

fn spc_changes(station: &Station, message: &[u8]) -> bool {
    let mut spcs = station.spcs.iter();
    spcs.any(|spc| message.get(spc.incoming.clone()).is_some_and(|new| new != spc.module.received))
}

fn use_previous_watchdog(connection: &mut Connection, step: &Transition<'_>) {
    if let Connection { machine: Machine::Slave(slave), memo, .. } = connection
        && step.entered(SlaveState::Accepted)
    {
        slave.active_wdt = memo.duration.replace(slave.active_wdt).unwrap_or(slave.active_wdt);
    }
}

fn remember_expiry(connection: &mut Connection, step: &Transition<'_>) {
    if step.from != step.to {
        (connection.memo.flag, connection.memo.number) = (step.expired_in(Data), step.expected);
    }
}

fn resume(connection: &mut Connection, _: Time, frame: &mut [u8]) {
    let (expired, expected) = (connection.memo.flag, connection.memo.number);
    let channel = connection.channel();
    if !expired || channel.incoming.verify(frame, channel.id, expected).is_err() {
        return;
    }
    channel.expected = expected;
    connection.memo.flag = false;
    match &mut connection.machine {
        Machine::Slave(slave) => slave.state = SlaveState::Data,
        Machine::Master(master) => {
            (master.state, master.awaited) = (MasterState::ValidData, Some(FrameType::DataIn));
        }
    }
}

fn note_late_frame(connection: &mut Connection, step: &Transition<'_>) {
    let is_late = step.now.since(step.timer.started) > step.timer.length * 4 / 5;
    connection.memo.flag = step.is(Sorted::Valid) && step.stayed_in(Data) && is_late;
}

fn answer_late(station: &mut Station) {
    const PAUSE: Duration = Duration::from_millis(400);
    if station.each_connection().any(|connection| connection.memo.flag) {
        station.hold_messages(PAUSE);
        let running = station.each_connection().filter(|connection| connection.memo.flag);
        running.for_each(|connection| connection.channel().timer.length += PAUSE);
    }
}
