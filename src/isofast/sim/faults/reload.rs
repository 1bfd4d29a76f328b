//! Reloads that are refused, ignored or applied too roughly.

use super::{Fault, MASTER, close_if, fault};
use crate::isofast::bench::reload::{Effect, Subject};
use crate::isofast::bench::{Isofast, Isote, Module};
use crate::isofast::protocol::{Control, Phase};
use crate::isofast::sim::device::Device;
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::reloading::Reloading;
use crate::isofast::sim::station::Station;

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("reload-keeps-old-watchdog", MASTER, &["RELOAD-1"], "Reopens with the old ActiveWDT",
        quirks![Reloads(|r| keep_in_connections(r, |old, new| new.active_wdt = old.active_wdt))]),
    fault("reload-keeps-old-open-tmo", MASTER, &["RELOAD-1"], "Reopens with the old OpenTMO",
        quirks![Reloads(|r| keep_in_connections(r, |old, new| new.open_tmo = old.open_tmo))]),
    fault("reload-runs-old-watchdog", MASTER, &["RELOAD-1"], "Announces the new ActiveWDT, but runs the old one",
        quirks![Timer(Phase::Data, |connection, length| *connection.memo.duration.get_or_insert(length))]),
    fault("reload-does-not-interrupt", MASTER, &["RELOAD-1"], "Changes the timers of a running connection without reopening it",
        quirks![Reloads(|r| r.plan.entries.retain(|entry| entry.effect != Effect::Interrupted))]),
    fault("reload-interrupts-neighbours", MASTER, &["RELOAD-1"], "A changed timer interrupts every connection",
        quirks![Reloaded(|device, r| interrupt_all_if(device, has_effect(r, Effect::Interrupted)))]),
    fault("reload-forgets-control", MASTER, &["RELOAD-1"], "Reopens after a reload whatever ISOfast-Control says",
        quirks![Reloaded(|device, _| device.each_connection().filter_map(|connection| connection.master()).for_each(|master| master.set_control(Control::Autoconnect)))]),
    fault("reload-rejects-timers", MASTER, &["RELOAD-1"], "Rejects a changed timer",
        quirks![Reloads(|r| reject_if(r, has_effect(r, Effect::Interrupted)))]),

    fault("reload-rejects-additions", MASTER, &["RELOAD-2"], "Rejects an added connection",
        quirks![Reloads(|r| reject_if(r, has_effect(r, Effect::Added)))]),
    fault("reload-added-never-opens", MASTER, &["RELOAD-2", "RELOAD-3"], "Never opens an added ISOfast connection",
        quirks![Reloaded(never_open_added)]),
    fault("reload-addition-interrupts", MASTER, &["RELOAD-2"], "An added IsoTE connection interrupts the others",
        quirks![Reloaded(|device, r| interrupt_all_if(device, r.new.isote.len() > r.old.isote.len()))]),
    fault("reload-ignores-deletions", MASTER, &["RELOAD-2"], "Keeps running the old configuration if anything is deleted",
        quirks![Reloads(|r| ignore_if(r, has_effect(r, Effect::Deleted) && !has_effect(r, Effect::Added)))]),
    fault("reload-keeps-deleted-isote", MASTER, &["RELOAD-2", "RELOAD-3"], "Keeps sending on a deleted IsoTE connection",
        quirks![Reloads(keep_deleted_isote)]),
    fault("reload-ignores-changed-id", MASTER, &["RELOAD-3"], "Keeps the old id",
        quirks![Reloads(|r| ignore_if(r, has_effect(r, Effect::Deleted) && has_effect(r, Effect::Added)))]),
    fault("reload-rejects-changed-id", MASTER, &["RELOAD-3"], "Rejects a changed id",
        quirks![Reloads(|r| reject_if(r, has_effect(r, Effect::Deleted) && has_effect(r, Effect::Added)))]),

    fault("reload-keeps-old-production-rate", MASTER, &["RELOAD-4"], "Ignores a changed ProductionRate",
        quirks![Reloads(|r| keep_in_isotes(r, |old, new| new.production_rate = old.production_rate))]),
    fault("reload-keeps-old-resends", MASTER, &["RELOAD-4"], "Ignores changed Resends and IsoTE-Rate",
        quirks![Reloads(|r| keep_in_isotes(r, |old, new| (new.resends, new.rate) = (old.resends, old.rate)))]),
    fault("reload-of-rates-interrupts", MASTER, &["RELOAD-4"], "Changed rates interrupt the connections",
        quirks![Reloaded(|device, r| interrupt_all_if(device, changes(r, rates_differ)))]),
    fault("reload-rejects-rates", MASTER, &["RELOAD-4"], "Rejects changed rates",
        quirks![Reloads(|r| reject_if(r, changes(r, rates_differ)))]),

    fault("reload-keeps-old-port", MASTER, &["RELOAD-5"], "Ignores a changed IsoTE-Port",
        quirks![Reloads(|r| keep_in_isotes(r, |old, new| new.device = old.device))]),
    fault("reload-keeps-old-partner", MASTER, &["RELOAD-5"], "Ignores a changed RemoteIP or RemotePort",
        quirks![Reloads(|r| keep_in_isotes(r, |old, new| new.harness = old.harness))]),
    fault("reload-keeps-old-order", MASTER, &["RELOAD-5"], "Ignores a changed Index",
        quirks![Reloads(|r| ignore_if(r, changes_connection(r, |old, new| old.index != new.index)))]),
    fault("reload-rejects-addresses", MASTER, &["RELOAD-5"], "Rejects a changed port or address",
        quirks![Reloads(|r| reject_if(r, changes(r, |old, new| (old.device, old.harness) != (new.device, new.harness))))]),

    fault("reload-accepts-anything", MASTER, &["RELOAD-6"], "Applies a change that it must reject",
        quirks![Reloads(|r| r.plan.rejected.clear())]),
    fault("reload-accepts-signature", MASTER, &["RELOAD-6"], "Applies a changed SlaveConfigSignature",
        quirks![Reloads(|r| if changes_connection(r, |old, new| old.slave_config_signature != new.slave_config_signature) { r.plan.rejected.clear() })]),
    fault("reload-rejection-interrupts", MASTER, &["RELOAD-6"], "A rejected reload drops the connections",
        quirks![Reloaded(|device, r| interrupt_all_if(device, !r.plan.rejected.is_empty()))]),

    fault("reload-of-name-interrupts", MASTER, &["RELOAD-7"], "A changed name interrupts the connections",
        quirks![Reloaded(|device, r| interrupt_all_if(device, renames(r)))]),
    fault("reload-rejects-name", MASTER, &["RELOAD-7"], "Rejects a changed name",
        quirks![Reloads(|r| reject_if(r, renames(r)))]),

    fault("reload-restarts-moved-connection", MASTER, &["RELOAD-8"], "A moved ISOfast connection loses its variables",
        quirks![Reloads(restart_moved)]),
    fault("reload-keeps-moved-spc", MASTER, &["RELOAD-8"], "A moved SPC keeps its values",
        quirks![Reloads(|r| r.plan.entries.retain(|entry| entry.effect != Effect::Restarted))]),
    fault("reload-resets-statistics", MASTER, &["RELOAD-8", "RELOAD-7", "RELOAD-4"], "Every reload resets the counters",
        quirks![Reloaded(|device, _| device.stations.iter_mut().for_each(Station::reset_statistics))]),
];

fn has_effect(reloading: &Reloading, effect: Effect) -> bool {
    reloading.plan.entries.iter().any(|entry| entry.effect == effect)
}

fn reject_if(reloading: &mut Reloading, wrongly: bool) {
    if wrongly {
        reloading.plan.rejected.push("this change needs a download".into());
    }
}

fn ignore_if(reloading: &mut Reloading, wrongly: bool) {
    if wrongly {
        reloading.new = (*reloading.old).clone();
        reloading.plan.entries.clear();
    }
}

fn interrupt_all_if(device: &mut Device, wrongly: bool) {
    let now = device.now;
    device.each_connection().for_each(|connection| close_if(connection, now, wrongly));
}

fn rates_differ(old: &Isote, new: &Isote) -> bool {
    (old.production_rate, old.resends, old.rate) != (new.production_rate, new.resends, new.rate)
}

fn changes(reloading: &Reloading, differ: fn(&Isote, &Isote) -> bool) -> bool {
    let Reloading { old, new, .. } = reloading;
    old.isote.iter().any(|old| new.isote.iter().any(|new| new.id == old.id && differ(old, new)))
}

fn changes_connection(reloading: &Reloading, differ: fn(&Isofast, &Isofast) -> bool) -> bool {
    let Reloading { old, new, .. } = reloading;
    old.connections()
        .any(|(_, old)| new.connections().any(|(_, new)| new.id == old.id && differ(old, new)))
}

fn renames(reloading: &Reloading) -> bool {
    changes_connection(reloading, |old, new| old.name != new.name)
        || changes(reloading, |old, new| old.name != new.name)
}

fn keep_in_isotes(reloading: &mut Reloading, keep: fn(&Isote, &mut Isote)) {
    for new in &mut reloading.new.isote {
        if let Some(old) = reloading.old.isote.iter().find(|old| old.id == new.id) {
            keep(old, new);
        }
    }
}

fn keep_in_connections(reloading: &mut Reloading, keep: fn(&Isofast, &mut Isofast)) {
    for module in reloading.new.isote.iter_mut().flat_map(|isote| &mut isote.modules) {
        if let Module::Isofast(new) = module
            && let Some((_, old)) = reloading.old.connections().find(|(_, old)| old.id == new.id)
        {
            keep(old, new);
        }
    }
}

fn never_open_added(device: &mut Device, reloading: &Reloading) {
    for master in device.each_connection().filter_map(|connection| connection.master()) {
        master.suspended |= reloading.has(Subject::Isofast(master.connection.id), Effect::Added);
    }
}

fn keep_deleted_isote(reloading: &mut Reloading) {
    for old in &reloading.old.isote {
        if reloading.new.isote.iter().all(|new| new.id != old.id) {
            reloading.new.isote.push(old.clone());
        }
    }
}

fn restart_moved(reloading: &mut Reloading) {
    let Reloading { old, new, plan } = reloading;
    for entry in &mut plan.entries {
        let is_it =
            |(_, connection): &(_, &Isofast)| entry.subject == Subject::Isofast(connection.id);
        let homes = old.connections().find(is_it).zip(new.connections().find(is_it));
        if homes.is_some_and(|((before, _), (after, _))| before.id != after.id) {
            entry.effect = Effect::Restarted;
        }
    }
}
