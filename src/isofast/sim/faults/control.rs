//! ISOfast-Control, IsoTE-Control and Statistics-Reset that do the wrong thing.

use super::{Fault, MASTER, close_if, fault, set_if};
use crate::isofast::bench::Variable::{self, IsoteControl, StatisticsReset};
use crate::isofast::protocol::{Control, Master, MasterState, Phase};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::device::Device;
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::Station;
use crate::isofast::wire::{FrameType, Purpose};

const CONTROL: Variable = Variable::Control;
const DISABLED: u64 = Control::Disabled as u64;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("autoconnect-acts-as-toggle", MASTER, &["CTRL-1"], "Stays closed after a loss until ISOfast-Control changes",
        quirks![After(|connection, step| with_master(connection, step.expired_in(Phase::Data), |master| master.awaits_toggle = true))]),
    fault("toggle-mode-reopens", MASTER, &["CTRL-2"], "Reopens by itself in the toggle modes",
        quirks![After(|connection, _| with_master(connection, true, |master| master.awaits_toggle = false))]),
    fault("toggle-mode-1-reopens", MASTER, &["CTRL-2"], "Reopens by itself in toggle mode 1",
        quirks![After(|connection, _| with_master(connection, true, |master| master.awaits_toggle &= master.control != Control::Toggle1))]),
    fault("reload-toggles", MASTER, &["CTRL-2", "RELOAD-1"], "Reopens after a reload, although it is in a toggle mode",
        quirks![Reloaded(|device, _| device.each_connection().for_each(|connection| with_master(connection, true, |master| master.awaits_toggle = false)))]),
    fault("toggle-one-way", MASTER, &["CTRL-2"], "Does not notice a toggle from 0x11 to 0x10",
        quirks![Writes(CONTROL, |device, id, value| unless(value, value == 0x10 && master(device, id)?.control == Control::Toggle1))]),
    fault("toggle-on-any-write", MASTER, &["CTRL-2"], "Takes a write of the same toggle value for a toggle",
        quirks![Writes(CONTROL, |device, id, value| { master(device, id)?.awaits_toggle = false; Some(value) })]),
    fault("toggle-closes", MASTER, &["CTRL-2"], "Drops a running connection when a toggle mode is set",
        quirks![Writes(CONTROL, |device, id, value| interrupt_if(device, id, value, value & 0x10 != 0))]),
    fault("disable-ignored", MASTER, &["CTRL-3"], "Does not know Disabled",
        quirks![Writes(CONTROL, |_, _, value| unless(value, value == DISABLED))]),
    fault("disable-ignored-while-opening", MASTER, &["CTRL-3"], "Overlooks Disabled while it opens",
        quirks![Writes(CONTROL, |device, id, value| unless(value, value == DISABLED && device.connection(id).ok()?.phase() == Phase::Opening))]),
    fault("disable-does-not-last", MASTER, &["CTRL-3"], "Closes when disabled, and then reopens",
        quirks![After(|connection, step| with_master(connection, step.entered(MasterState::Idle), |master| set_if(master.control == Control::Disabled, &mut master.control, Control::Autoconnect)))]),
    fault("disable-is-final", MASTER, &["CTRL-3", "CTRL-1"], "Cannot be enabled again",
        quirks![Writes(CONTROL, |device, id, value| unless(value, master(device, id)?.control == Control::Disabled))]),
    fault("disable-closes-all", MASTER, &["CTRL-3", "TE-7"], "Disabling one connection drops the others",
        quirks![Writes(CONTROL, drop_the_others)]),
    fault("close-has-wrong-number", MASTER, &["CTRL-3", "SEQ-1"], "Numbers CLOSE one too high",
        quirks![After(misnumber_close)]),

    fault("isote-control-ignored", MASTER, &["CTRL-4"], "Does not know IsoTE-Control",
        quirks![Writes(IsoteControl, |_, _, _| None)]),
    fault("isote-control-is-final", MASTER, &["CTRL-4"], "An IsoTE connection cannot be activated again",
        quirks![Writes(IsoteControl, |_, _, value| unless(value, value == 0))]),
    fault("isote-control-keeps-sending", MASTER, &["CTRL-4"], "Keeps sending on a deactivated IsoTE connection",
        quirks![Writes(IsoteControl, |device, id, value| { let now = device.now; let station = device.station(id).ok()?; station.set_deactivated(now, value != 0); station.deactivated = false; None })]),
    fault("isote-control-keeps-spc", MASTER, &["CTRL-4"], "Keeps delivering SPC data on a deactivated IsoTE connection",
        quirks![Arrives(|station, _, message| deliver_spcs_anyway(station, message))]),
    fault("isote-control-leaves-connections", MASTER, &["CTRL-4"], "Leaves inputs and connections to the watchdog when IsoTE is deactivated",
        quirks![Writes(IsoteControl, |device, id, value| { device.station(id).ok()?.deactivated = value != 0; None })]),

    fault("statistics-reset-ignored", MASTER, &["DIAG-2"], "Does not know Statistics-Reset",
        quirks![Writes(StatisticsReset, |_, _, _| None)]),
    fault("statistics-reset-on-level", MASTER, &["DIAG-2"], "Resets at every value but 0, and not only on the edge",
        quirks![Writes(StatisticsReset, |device, _, value| { device.statistics_reset = 0; Some(value) })]),
    fault("statistics-reset-on-both-edges", MASTER, &["DIAG-2"], "Also resets when the value goes back to 0",
        quirks![Writes(StatisticsReset, |device, _, value| { if value == 0 && device.statistics_reset != 0 { device.stations.iter_mut().for_each(Station::reset_statistics) } Some(value) })]),
    fault("statistics-reset-only-by-one", MASTER, &["DIAG-2"], "Tests only the lowest bit of Statistics-Reset",
        quirks![Writes(StatisticsReset, |_, _, value| Some(value & 1))]),
    fault("statistics-reset-first-connection", MASTER, &["DIAG-2"], "Resets only the first connection's statistics",
        quirks![Writes(StatisticsReset, |device, _, value| reset_connections(device, value, 1))]),
    fault("statistics-reset-keeps-response-times", MASTER, &["DIAG-2"], "Does not set the response times to the last one",
        quirks![Writes(StatisticsReset, |device, _, value| keep_response_times(device, value))]),
    fault("statistics-reset-misses-isote", MASTER, &["DIAG-2"], "Does not reset the IsoTE counters",
        quirks![Writes(StatisticsReset, |device, _, value| reset_connections(device, value, usize::MAX))]),
];

fn unless(value: u64, swallowed: bool) -> Option<u64> {
    (!swallowed).then_some(value)
}

fn master(device: &mut Device, id: u16) -> Option<&mut Master> {
    device.connection(id).ok()?.master()
}

fn with_master(connection: &mut Connection, wrongly: bool, act: fn(&mut Master)) {
    connection.master().filter(|_| wrongly).into_iter().for_each(act);
}

fn interrupt_if(device: &mut Device, id: u16, value: u64, wrongly: bool) -> Option<u64> {
    let now = device.now;
    close_if(device.connection(id).ok()?, now, wrongly);
    Some(value)
}

fn drop_the_others(device: &mut Device, id: u16, value: u64) -> Option<u64> {
    let now = device.now;
    for other in device.each_connection().filter(|other| other.configured.id != id) {
        close_if(other, now, value == DISABLED);
    }
    Some(value)
}

fn misnumber_close(connection: &mut Connection, step: &Transition<'_>) {
    let channel = connection.channel();
    if step.is(crate::isofast::protocol::Sorted::Valid)
        && channel.outgoing.kind(&channel.frame) == Some(FrameType::Close)
    {
        channel.send(Purpose::Closing);
    }
}

fn deliver_spcs_anyway(station: &mut Station, message: &[u8]) {
    if station.deactivated && station.receiver.codec.check(message).is_ok() {
        for spc in &mut station.spcs {
            spc.module.received.copy_from_slice(&message[spc.incoming.clone()]);
        }
    }
}

/// Resets the first `count` ISOfast connections in place of everything.
fn reset_connections(device: &mut Device, value: u64, count: usize) -> Option<u64> {
    if device.statistics_reset == 0 && value != 0 {
        device.each_connection().take(count).for_each(|reset| reset.machine.reset_statistics());
    }
    device.statistics_reset = value as u8;
    None
}

fn keep_response_times(device: &mut Device, value: u64) -> Option<u64> {
    if device.statistics_reset == 0 && value != 0 {
        let kept: Vec<_> =
            device.each_connection().filter_map(|it| Some(it.master()?.response_times)).collect();
        device.stations.iter_mut().for_each(Station::reset_statistics);
        let reset = device.each_connection().filter_map(Connection::master);
        reset.zip(kept).for_each(|(master, times)| master.response_times = times);
    }
    device.statistics_reset = value as u8;
    None
}
