//! What the engine needs in order to read, check and plan CIP Safety's suites.

use super::names::{self, Template, field_of};
use super::step::{Parameter, Settings, Step, Wrong};
use crate::cip_safety::bench::Bench;
use crate::cip_safety::bench_file::INFO;
use crate::cip_safety::requirements::ASSUMPTIONS;
use crate::cip_safety::wire::Role;
use crate::engine::bench::ProtocolInfo;
use crate::engine::suite::{DryRun, Protocol, Target, Val};

type Checked = Result<(), String>;

pub struct CipSafety;

impl Protocol for CipSafety {
    const INFO: &'static ProtocolInfo = &INFO;
    const ROLES: &'static [&'static str] = &["target", "originator"];
    const LIVE_NAMES: &'static [(&'static str, Val)] = names::LIVE;

    type Bench = Bench;
    type Step = Step;
    type Detail = ();

    fn sample_bench(role: &str) -> Bench {
        Bench::sample(Role::named(role))
    }

    fn targets(bench: &Bench, for_each: Option<&str>, _simulated: bool) -> Vec<Target<()>> {
        let target = |id| Target {
            connection: id,
            suffix: for_each.map_or(String::new(), |_| format!("@{id}")),
            detail: (),
        };
        bench.connections.iter().map(|connection| target(connection.id)).collect()
    }

    fn bench_value(bench: &Bench, target: &Target<()>, name: &str) -> Option<Val> {
        names::bench_value(bench, bench.connection(target.connection), name)
    }

    fn bench_names() -> Vec<String> {
        let symbols = names::symbols().map(|(name, _)| name);
        names::FROM_BENCH
            .iter()
            .map(|(name, _)| *name)
            .chain(names::FROM_OPENING)
            .chain(symbols)
            .map(Into::into)
            .collect()
    }

    fn hint(name: &str) -> Option<&'static str> {
        names::hint(name)
    }

    fn assumptions() -> Vec<&'static str> {
        ASSUMPTIONS.map(|(name, _)| name).into()
    }

    fn unmet_assumption(bench: &Bench, name: &str) -> Option<String> {
        let advice = || {
            "no published document confirms that; list it under `assume` in the bench to test it"
                .into()
        };
        (!bench.assumptions.contains(&name)).then(advice)
    }

    fn check_step(step: &Step, names: &mut DryRun<'_>, _: &Bench, _: &Target<()>) -> Checked {
        check_role(step, names)?;
        match step {
            Step::Connect(it) => {
                check_settings(&it.set, names)?;
                names.all(
                    &[&it.initial_stamp, &it.initial_rollover, &it.first_sequence, &it.pieces],
                    Val::int,
                )
            }
            Step::Open(it) => check_settings(&it.set, names)
                .and(names.all(&[&it.flip_cpcrc, &it.refused], Val::numbers)),
            Step::Close(it) => names
                .all(&[&it.connection_serial, &it.originator_serial, &it.refused], Val::numbers),
            Step::Refuse(it) => names.all(&[&it.status], Val::whole::<u16>),
            Step::Exchange(it) => names.all(&[&it.length], Val::duration),
            Step::Offer(it) => {
                names.all(&[&it.data], Val::bytes).and(names.all(&[&it.run], Val::bool))
            }
            Step::Send(it) | Step::KeepSending(it) => check_wrong(it, names),
            Step::Lose(count) | Step::Ping(count) | Step::SafetyReset(count) => {
                names.is(count, Val::int)
            }
            Step::Delay(time) | Step::ExpectIdle(time) => names.is(time, Val::duration),
            Step::ExpectOpen(it) => names.all(&[&it.after], Val::duration),
            Step::ExpectClosed(it) => names.all(&[&it.within], Val::duration),

            Step::Request(it) => {
                names.is(&it.class, Val::int).and(names.all(&[&it.data], Val::bytes))?;
                names.all(
                    &[&it.service, &it.instance, &it.attribute, &it.refused, &it.otherwise],
                    Val::numbers,
                )?;
                it.name.as_ref().map_or(Ok(()), |name| names.define(name, Val::Int(1)))
            }
            Step::Encapsulate(it) => {
                names.all(
                    &[&it.command, &it.session, &it.length, &it.copies, &it.pieces, &it.cut],
                    Val::int,
                )?;
                names.all(&[&it.body], Val::bytes).and(names.all(&[&it.abort], Val::bool))
            }
            _ => Ok(()),
        }
    }
}

fn check_role(step: &Step, names: &DryRun<'_>) -> Checked {
    match step {
        Step::Refuse(_) => names.only_for("originator", "`refuse`"),
        Step::Open(_)
        | Step::Close(_)
        | Step::Request(_)
        | Step::Encapsulate(_)
        | Step::SafetyReset(_)
        | Step::SetSpareAddress => names.only_for("target", "this step"),
        _ => Ok(()),
    }
}

fn check_settings(settings: &Settings, names: &DryRun<'_>) -> Checked {
    settings.iter().try_for_each(|(parameter, value)| match parameter {
        Parameter::Configuration => names.is(value, Val::bytes),
        _ if parameter.is_time() => names.is(value, Val::duration),
        _ => names.is(value, Val::int),
    })
}

fn check_wrong(it: &Wrong, names: &DryRun<'_>) -> Checked {
    names.all(
        &[
            &it.identifier_bit,
            &it.rollover,
            &it.bit,
            &it.length,
            &it.flip_id,
            &it.sequence,
            &it.count,
        ],
        Val::int,
    )?;
    names.all(&[&it.message], Template::of).and(names.all(&[&it.flip], field_of))?;
    names
        .all(&[&it.data], Val::bytes)
        .and(names.all(&[&it.age], Val::duration))
        .and(names.all(&[&it.reseal], Val::bool))
}
