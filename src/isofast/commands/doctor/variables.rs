//! Reads each variable that the bench maps, so that a wrong place shows before a test blames the device.

use std::time::Duration;

use crate::cli::doctor::Finding;
use crate::engine::bench::BenchFile;
use crate::engine::lab::Request;
use crate::engine::time::Precision;
use crate::isofast::bench::{Bench, Place, Scope, SpcPlace, Value, Variable};
use crate::isofast::wire::{ModuleKind, Role};
use crate::link::Link;

const TOPIC: &str = "variables";
/// How long to wait for the device's next messages, on top of its ProductionRate.
const PATIENCE: Duration = Duration::from_secs(1);

/// One typical read for the hook and those that the bench lists for it, and all behind Modbus.
pub fn harmless_reads(bench: &Bench) -> Vec<Vec<Request>> {
    // A slave has no state variable.
    let variable =
        if bench.device.role == Role::Master { Variable::State } else { Variable::Outputs };
    let first_connection = bench.connections().next().map(|(_, connection)| connection.id);
    let typical = first_connection.filter(|&id| bench.variables.place(variable, id).is_none());
    let (mut by_hook, mut by_modbus) =
        (Vec::from_iter(typical.map(|id| Request::read(variable, id))), Vec::new());
    for mapping in &bench.variables.map {
        let first_owner = match mapping.variable.scope() {
            Scope::Connection => first_connection,
            Scope::Spc => bench.spcs().next().map(|(_, spc)| spc.id),
            Scope::Isote => bench.isote.first().map(|isote| isote.id),
            Scope::System => Some(0),
        };
        let read = mapping.id.or(first_owner).map(|id| Request::read(mapping.variable, id));
        match mapping.place {
            Place::Modbus(_) => by_modbus.extend(read),
            Place::Hook if !mapping.variable.is_written(bench.device.role) => by_hook.extend(read),
            Place::Hook | Place::Spc(_) => {}
        }
    }
    vec![by_hook, by_modbus]
}

/// Takes the variables that the device sends in an SPC from its next messages.
pub fn read_from_spcs(bench: &Bench, link: &mut dyn Link) -> Vec<Finding> {
    let mut unread: Vec<(Variable, SpcPlace)> = (bench.variables.map.iter())
        .filter_map(|mapping| match mapping.place {
            Place::Spc(place) if !place.written => Some((mapping.variable, place)),
            _ => None,
        })
        .collect();
    let slowest = bench.isote.iter().map(|isote| isote.rates(bench.device.role).production_rate);
    let deadline = link.now() + PATIENCE + slowest.max().unwrap_or_default().min(PATIENCE);
    let (mut findings, mut is_up) = (Vec::new(), true);
    while is_up && !unread.is_empty() && link.now() < deadline {
        let received = link.receive(deadline, Precision::Relaxed, &mut |packet| {
            let Some(datagram) = packet.datagram else { return };
            unread.retain(|&(variable, place)| {
                let bytes = spc_bytes(bench, place.spc, datagram.payload);
                findings.extend(bytes.map(|bytes| describe(bench, variable, place, bytes)));
                bytes.is_none()
            });
        });
        is_up = received.is_ok();
    }
    findings
}

/// The SPC's bytes, if this is a message of the device that carries it.
fn spc_bytes<'a>(bench: &Bench, spc: u16, message: &'a [u8]) -> Option<&'a [u8]> {
    let (isote, module) = bench.module(ModuleKind::Spc, spc)?;
    let codec = isote.codec(&bench.profile, bench.device.role);
    codec.check(message).ok()?;
    message.get(codec.frame_range(isote.modules.iter().position(|it| it == module)?))
}

fn describe(bench: &Bench, variable: Variable, place: SpcPlace, spc_bytes: &[u8]) -> Finding {
    let value = place.decode(variable, spc_bytes);
    let text = format!("{variable} at offset {} of SPC {} is {value}", place.offset, place.spc);
    match value {
        Value::Number(number) if number > bench.greatest(variable.info()) => Finding::problem(
            TOPIC,
            format!("{text}, which it cannot be"),
            "check its `offset`, `length` and `byte_order`",
        ),
        _ => Finding::ok(TOPIC, text),
    }
}
