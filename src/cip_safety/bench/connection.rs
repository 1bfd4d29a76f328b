//! Checks one connection of a bench file.

use std::time::Duration;

use super::model::{Connection, Safety};
use super::spec::{ConnectionSpec, ConnectionType};
use super::values::{Problem, ensure, hex_bytes, path_bytes};
use crate::cip_safety::wire::{Format, MAX_DATA_LEN, Priority, Role, TICK, path, ticks};
use crate::engine::time::Human;
use crate::engine::yaml::Spanned;

/// A Forward_Open gives a size in nine bits.
const LARGEST_SIZE: usize = 511;

pub fn connection(
    spec: &Spanned<ConnectionSpec>,
    place: u16,
    role: Role,
) -> Result<Connection, Problem> {
    let (at, rpi) = (spec.at, spec.rpi.0);
    let plausible = (Duration::from_micros(500)..=Duration::from_secs(10)).contains(&rpi);
    ensure(plausible, spec.rpi.at, "`rpi` must be from 500us to 10s")?;
    let path = match (&spec.path, spec.assemblies.as_deref()) {
        (Some(text), None) => path_bytes(text)?,
        (None, Some(&[configuration, consumed, produced])) => {
            path::assemblies([configuration, consumed, produced])
        }
        _ => {
            return Err((
                at,
                "give either `path`, or `assemblies: [configuration, consumed, produced]`".into(),
            ));
        }
    };
    let (output_bytes, input_bytes) =
        (spec.output_bytes.unwrap_or(0), spec.input_bytes.unwrap_or(0));
    ensure(
        output_bytes.max(input_bytes) <= LARGEST_SIZE - 6,
        at,
        format!("a connection carries at most {} bytes each way", LARGEST_SIZE - 6),
    )?;
    let safety = safety(spec)?;
    // The transport timeout is kept out of the way of the safety layer's, unless the bench sets it.
    let outlasts = |safety: Safety| {
        (0..7).find(|n| rpi * (4 << n) >= TICK * safety.time_expectation.into() * 4).unwrap_or(7)
    };
    let transport_multiplier = spec.transport_multiplier.unwrap_or(safety.map_or(1, outlasts));
    ensure(transport_multiplier <= 7, at, "`transport_multiplier` must be from 0 to 7")?;
    let received = if role == Role::Target { output_bytes } else { input_bytes };
    let safe_data =
        spec.safe_data.as_ref().map(hex_bytes).transpose()?.unwrap_or_else(|| vec![0; received]);
    ensure(
        safe_data.len() == received,
        at,
        format!("`safe_data` must have the {received} bytes that the device receives"),
    )?;
    let consumed = path::points(&path)
        .into_iter()
        .nth_back(1)
        .filter(|_| role == Role::Target && received > 0);
    ensure(
        !spec.read_assembly || consumed.is_some(),
        at,
        "`read_assembly` needs a target that consumes an assembly here",
    )?;
    Ok(Connection {
        id: spec.id.unwrap_or(place),
        path,
        rpi,
        priority: spec.priority.unwrap_or(if safety.is_some() {
            Priority::High
        } else {
            Priority::Scheduled
        }),
        transport_multiplier,
        output_bytes,
        input_bytes,
        output_header: spec.output_header.unwrap_or(output_bytes > 0),
        input_header: spec.input_header.unwrap_or(false),
        configuration: spec.configuration.as_ref().map(hex_bytes).transpose()?,
        safe_data,
        readable_assembly: consumed.filter(|_| spec.read_assembly),
        safety,
    })
}

fn safety(spec: &Spanned<ConnectionSpec>) -> Result<Option<Safety>, Problem> {
    let (at, rpi) = (spec.at, spec.rpi.0);
    let (producer, key, bytes, other) = match spec.kind {
        ConnectionType::SafetyOutput => {
            (Role::Originator, "output_bytes", spec.output_bytes, spec.input_bytes)
        }
        ConnectionType::SafetyInput => {
            (Role::Target, "input_bytes", spec.input_bytes, spec.output_bytes)
        }
        ConnectionType::Class1 => {
            let times = spec.time_expectation.or(spec.min_coordination_delay).is_some();
            let counts = spec.ping_multiplier.or(spec.max_faults).is_some()
                || spec.timeout_multiplier.is_some();
            let cause =
                "a class 1 connection takes no safety keys: its timeout is `transport_multiplier`";
            return ensure(!times && !counts && spec.format.is_none(), at, cause).map(|()| None);
        }
    };
    let fits =
        bytes.is_some_and(|bytes| (1..=MAX_DATA_LEN).contains(&bytes)) && other.unwrap_or(0) == 0;
    ensure(
        fits,
        at,
        format!("this connection carries data one way: give it `{key}` from 1 to {MAX_DATA_LEN}"),
    )?;
    let has_class_1_keys =
        spec.output_header.or(spec.input_header).is_some() || spec.configuration.is_some();
    ensure(
        !has_class_1_keys,
        at,
        "a safety connection has no run/idle header, and its configuration stands under `target`",
    )?;
    let (timeout_multiplier, ping_multiplier) =
        (spec.timeout_multiplier.unwrap_or(2), spec.ping_multiplier.unwrap_or(19));
    ensure(timeout_multiplier > 0 && ping_multiplier > 0, at, "a multiplier cannot be 0")?;
    ensure(
        (rpi * ping_multiplier.into()).as_secs() <= 100,
        at,
        "the ping interval must not exceed 100s",
    )?;
    let least = rpi * timeout_multiplier.into();
    let expectation = spec.time_expectation.map_or(least + 2 * rpi, |time| time.0);
    ensure(
        expectation > least,
        at,
        format!(
            "`time_expectation` must exceed `rpi` times `timeout_multiplier`, which is {}",
            Human(least)
        ),
    )?;
    let in_ticks = |time: Duration| {
        let rounded_up = ticks(time + TICK - Duration::from_nanos(1));
        u16::try_from(rounded_up)
            .map_err(|_| (at, format!("{} is more than a SafetyOpen can hold", Human(time))))
    };
    Ok(Some(Safety {
        producer,
        format: spec.format.unwrap_or(Format::Extended),
        time_expectation: in_ticks(expectation)?,
        min_coordination_delay: in_ticks(spec.min_coordination_delay.unwrap_or_default().0)?,
        timeout_multiplier,
        ping_multiplier,
        max_faults: spec.max_faults.unwrap_or(2),
    }))
}
