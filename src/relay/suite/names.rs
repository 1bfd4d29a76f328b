//! The names that expressions in a relay suite can use.

use crate::engine::suite::Val;
use crate::isofast::suite::names::{self as isofast, Subject};
use crate::relay::bench::{RelayBench, tolerance};
use crate::relay::sides::Role;

pub const ADD_FLOWS: &str = "this takes the flow's period and timeout: add \
    `flows: [{ period: 20ms, timeout: 500ms }]`, with your own times, to a bench without `isote`";
pub const ADD_ISOFAST: &str = "add an ISOfast connection to the bench";

/// Names whose values change while a test runs, each with a value of its kind.
pub const LIVE: &[(&str, Val)] = &[
    ("gap", Val::Time(1)),
    ("injected", Val::Int(1)),
    ("master_datagrams", Val::Int(1)),
    ("slave_datagrams", Val::Int(1)),
    ("master_changes", Val::Int(1)),
    ("slave_changes", Val::Int(1)),
    ("master_silence", Val::Time(1)),
    ("slave_silence", Val::Time(1)),
];

/// A flow's names have a prefix, so that they cannot take a name from a suite's own `let`.
const OF_FLOW: [&str; 4] = ["flow.id", "flow.period", "flow.timeout", "flow.two_way"];

pub fn subject(bench: &RelayBench, id: u16) -> Option<Subject<'_>> {
    Subject::find(&bench.base, id, None, false)
}

pub fn value(bench: &RelayBench, id: u16, name: &str) -> Option<Val> {
    let device = &bench.base.device;
    let flow = || bench.flow_index(id).map(|index| &bench.flows[index]);
    let times = || Some(tolerance(&bench.base, subject(bench, id)?.isote));
    Some(match name {
        "master" | "slave" | "both" => Val::Text(name.into()),
        "device" => Val::Text(device.role.to_string()),
        "cycle_time" => device.cycle_time.into(),
        "allow_outputs" => device.allow_outputs.into(),
        "flow.id" => flow()?.id.into(),
        "flow.period" => flow()?.sides.0.iter().map(|side| side.period).max()?.into(),
        "flow.timeout" => flow()?.sides.0.iter().map(|side| side.timeout).max()?.into(),
        "flow.two_way" => flow()?.sends(Role::Slave).into(),
        "period" => times()?.device_period.into(),
        "answer_time" => times()?.answer().into(),
        "round_trip" => (2 * times()?.answer()).into(),
        _ => return subject(bench, id)?.value(name),
    })
}

pub fn built_in() -> Vec<String> {
    let own = ["device", "both"].into_iter().chain(OF_FLOW).map(String::from);
    own.chain(isofast::built_in()).collect()
}

/// What to add to a bench that gives this name no value.
pub fn lack(name: &str) -> &'static str {
    if OF_FLOW.contains(&name) { ADD_FLOWS } else { ADD_ISOFAST }
}
