//! The names that expressions can use.

use std::time::Duration;

use crate::engine::suite::Val;
use crate::profibus::bench::{Bench, Dpv1, Record};
use crate::profibus::devices::is1;
use crate::profibus::wire::{Service, command, configuration, diagnosis, fc, parameters};

/// What stands for an answer that has no status of its own.
pub const NONE: Val = Val::Symbol("NONE", -1);
pub const SC: Val = Val::Symbol("SC", -2);
pub const DAMAGED: Val = Val::Symbol("DAMAGED", -3);

pub fn service_symbol(service: Service) -> Val {
    Val::Symbol(service.name(), service as i64)
}

/// The symbols. Set_Prm's WD_On is left out, since the diagnosis has a bit of that name.
pub fn symbols() -> impl Iterator<Item = Val> {
    let bytes = [fc::FUNCTIONS, fc::STATUSES, command::NAMES, &parameters::STATUS_BITS[..4]];
    let bytes = bytes.into_iter().flatten().map(|&(name, code)| Val::Symbol(name, code.into()));
    let status = diagnosis::STATUS_BITS.iter().map(|&(name, bit)| Val::Symbol(name, bit.into()));
    let services = Service::ALL.into_iter().map(|(service, ..)| service_symbol(service));
    services.chain(bytes).chain(status).chain([NONE, SC, DAMAGED, Val::Symbol("Operate", 0)])
}

fn dpv1(bench: &Bench, which: fn(&Dpv1) -> &Option<Record>) -> Option<&Record> {
    which(bench.slave.dpv1.as_ref()?).as_ref()
}

/// A record's slot and index.
fn record(record: Option<&Record>) -> Val {
    Val::Bytes(record.map_or(vec![254, 254], |record| vec![record.slot, record.index]))
}

fn number(number: impl TryInto<i64>) -> Val {
    Val::Int(number.try_into().unwrap_or(i64::MAX))
}

fn module_count(bench: &Bench) -> usize {
    configuration::identifiers(&bench.slave.configuration).map_or(0, |all| all.len())
}

type Getter = fn(&Bench) -> Val;

/// Each name from the bench, with what to add to a bench where a test needs it.
#[rustfmt::skip]
pub const FROM_BENCH: &[(&str, Getter, &str)] = &[
    ("device", |b| number(b.device), ""),
    ("harness", |b| number(b.harness), ""),
    ("spare", |b| number(b.spare), ""),
    ("partner", |b| number(b.partner_station().unwrap_or(0)), ""),
    ("has_partner", |b| b.partner_station().is_some().into(), "give the redundant module a station of its own"),
    ("cycle_time", |b| b.cycle_time.into(), ""),
    ("patience", |b| b.patience.into(), ""),
    ("bit_time", |b| b.bits(1).into(), ""),
    ("allow_outputs", |b| b.allow_outputs.into(), "set `device.allow_outputs: true`, once nothing is wired to the device"),
    ("retry_limit", |b| number(b.retries.unwrap_or(15)), ""),
    ("has_retries", |b| (b.retries > Some(0)).into(), ""),
    ("ident", |b| number(b.slave.ident), ""),
    ("user_parameters", |b| Val::Bytes(b.slave.user_parameters.clone()), ""),
    ("max_user_bytes", |b| number(b.slave.max_user_bytes.unwrap_or(parameters::MAX_USER_BYTES)), "name a `slave.gsd` that limits the user bytes"),
    ("refused_parameters", |b| Val::Bytes(b.slave.refused_parameters.clone().unwrap_or_default()), ""),
    ("has_refused_parameters", |b| b.slave.refused_parameters.is_some().into(), "give `slave.refused_parameters`"),
    ("configuration", |b| Val::Bytes(b.slave.configuration.clone()), ""),
    ("modules", |b| number(module_count(b)), ""),
    ("compact", |b| b.slave.compact.into(), "set `slave.compact: true` if the slave takes no other configuration"),
    ("input_bytes", |b| number(b.slave.lengths.inputs), ""),
    ("output_bytes", |b| number(b.slave.lengths.outputs), ""),
    ("watchdog", |b| b.slave.watchdog.unwrap_or_default().into(), ""),
    ("has_watchdog_key", |b| b.slave.watchdog.is_some().into(), "give `slave.watchdog`"),
    ("watchdog_1ms", |b| b.slave.watchdog_1ms.into(), "set `slave.watchdog_1ms: true` if the slave has that base"),
    ("tolerance", |b| b.watchdog_tolerance().into(), ""),
    ("hold_time", |b| b.slave.hold_time.into(), ""),
    ("min_tsdr", |b| number(b.slave.min_tsdr), ""),
    ("max_tsdr", |b| number(b.slave.max_tsdr.unwrap_or(b.rate.max_tsdr)), ""),
    ("has_max_tsdr", |b| b.slave.max_tsdr.is_some().into(), "give `slave.max_tsdr`, or a `slave.gsd` that has it"),
    ("min_interval", |b| b.slave.min_interval.into(), "give `slave.min_interval`"),
    ("max_diagnosis", |b| number(b.slave.max_diagnosis), "this depends on `slave.max_diagnosis`"),
    ("has_sync", |b| (b.slave.sync == Some(true)).into(), ""),
    ("lacks_sync", |b| (b.slave.sync == Some(false)).into(), "this depends on `slave.sync`"),
    ("has_freeze", |b| (b.slave.freeze == Some(true)).into(), ""),
    ("lacks_freeze", |b| (b.slave.freeze == Some(false)).into(), "this depends on `slave.freeze`"),
    ("has_set_slave_add", |b| (b.slave.set_slave_add == Some(true)).into(), "set `slave.set_slave_add: true` if the slave has it"),
    ("lacks_set_slave_add", |b| (b.slave.set_slave_add == Some(false)).into(), "this is for a slave with `set_slave_add: false`"),
    ("fail_safe", |b| b.slave.fail_safe.into(), "set `slave.fail_safe: true` if the slave has that mode"),
    ("status_bytes", |b| b.slave.has_status_bytes.into(), ""),
    ("has_dpv1", |b| b.slave.dpv1.is_some().into(), "add `slave.dpv1` if the slave has DP-V1 read and write"),
    ("max_record_bytes", |b| number(b.slave.dpv1.as_ref().and_then(|it| it.max_length).unwrap_or(240)), ""),
    ("has_read_record", |b| dpv1(b, |it| &it.read).is_some().into(), "give `slave.dpv1.read`"),
    ("has_write_record", |b| dpv1(b, |it| &it.write).is_some().into(), "give `slave.dpv1.write`"),
    ("has_missing_record", |b| dpv1(b, |it| &it.missing).is_some().into(), "give `slave.dpv1.missing`"),
    ("read_record", |b| record(dpv1(b, |it| &it.read)), ""),
    ("write_record", |b| record(dpv1(b, |it| &it.write)), ""),
    ("missing_record", |b| record(dpv1(b, |it| &it.missing)), ""),
    ("write_data", |b| Val::Bytes(dpv1(b, |it| &it.write).and_then(|it| it.data.clone()).map(|it| it.0).unwrap_or_default()), ""),
    ("f8628x", |b| b.slave.f8628x.is_some().into(), "this is for a bench with `slave.f8628x`"),
    ("f8628x.export_words", |b| number(b.slave.f8628x.as_ref().map_or(0, |it| it.exports.words())), "export more WORDs"),
    ("f8628x.export_bools", |b| number(b.slave.f8628x.as_ref().map_or(0, |it| it.exports.bools())), "export more BOOLs"),
    ("f8628x.import_words", |b| number(b.slave.f8628x.as_ref().map_or(0, |it| it.imports.words())), "import more WORDs"),
    ("f8628x.import_bools", |b| number(b.slave.f8628x.as_ref().map_or(0, |it| it.imports.bools())), "import more BOOLs"),
    ("f8628x.mirrored", |b| b.slave.f8628x.as_ref().is_some_and(|it| it.mirrored).into(), "let the program copy imports to exports, and set `slave.f8628x.mirrored`"),
    ("f8628x.last_word", |b| number(b.slave.f8628x.as_ref().and_then(|it| it.last_word).unwrap_or(0)), "give `slave.f8628x.last_word`, with two different bytes"),
    ("f8628x.controller_watchdog", |b| b.slave.f8628x.as_ref().and_then(|it| it.controller_watchdog).map_or(Duration::ZERO, |it| it.0).into(), "give `slave.f8628x.controller_watchdog`"),
    ("is1", |b| b.slave.is1.is_some().into(), "this depends on `slave.is1`"),
    ("is1.extended", |b| b.slave.is1.as_ref().is_some_and(|it| it.extended).into(), "this is for the standard parameter set"),
    ("is1.redundant", |b| b.slave.is1.as_ref().is_some_and(|it| it.redundant).into(), "set `slave.is1.redundant` if it has a backup CPM"),
    ("is1.module_bytes", |b| number(b.slave.is1.clone().unwrap_or_default().module_bytes()), ""),
    ("is1.max_modules", |b| number(b.slave.is1.clone().unwrap_or_default().max_modules()), ""),
    ("is1.max_inputs", |b| number(b.slave.is1.clone().unwrap_or_default().limits().inputs), ""),
    ("is1.max_outputs", |b| number(b.slave.is1.clone().unwrap_or_default().limits().outputs), ""),
    ("is1.analog_output", |b| number(is1::first_analog_output(&b.slave.configuration).map_or(-1, |at| at as i64)), "configure an analog output module"),
];

const NO: Val = Val::Bool(false);
const TIME: Val = Val::Time(1);
const DATA: Val = Val::Bytes(Vec::new());
const NUMBER: Val = Val::Int(1);

/// The names that change during a test, or depend on the link, each with a value of its kind.
#[rustfmt::skip]
pub const LIVE: &[(&str, Val)] = &[
    ("answer_time", TIME), ("settle_time", TIME), ("test_watchdog", TIME), ("least_poll_time", TIME),
    ("answer", NUMBER), ("answer.control", NUMBER), ("answer.data", DATA),
    ("answer.input_bytes", NUMBER), ("answer.output_bytes", NUMBER), ("last_outputs", DATA), ("retries", NUMBER),
    ("inputs", DATA), ("outputs", DATA), ("sent.input_bytes", NUMBER), ("sent.output_bytes", NUMBER),
    ("diag.status", NUMBER), ("diag.ready", NO), ("diag.master", NUMBER), ("diag.ident", NUMBER),
    ("diag.blocks", DATA), ("diag.not_ready", NO), ("diag.cfg_fault", NO), ("diag.ext_diag", NO),
    ("diag.not_supported", NO), ("diag.prm_fault", NO), ("diag.prm_req", NO), ("diag.stat_diag", NO),
    ("diag.wd_on", NO), ("diag.freeze_mode", NO), ("diag.sync_mode", NO),
    ("is1.has_blocks", NO), ("is1.changes", NUMBER), ("is1.states", DATA), ("is1.flagged", NUMBER),
    ("is1.analog_faults", NUMBER), ("is1.unknown_codes", NUMBER),
    ("request", NUMBER), ("request.data", DATA), ("request.first", NO), ("request.counted", NO), ("request.toggled", NO),
    ("request.repeats", NO), ("request.pause", TIME),
    ("prm.status", NUMBER), ("prm.ident", NUMBER), ("prm.watchdog", TIME), ("prm.user", DATA),
    ("watched.requests", NUMBER), ("watched.repeats", NUMBER), ("watched.span", TIME),
    ("watched.longest_gap", TIME), ("watched.median_gap", TIME),
];
