//! Finds the mistakes in ISOfast's own steps.

use super::injection::Injection;
use super::names::Subject;
use super::stage::Stage;
use super::step::{Load, LoadKind, Opening, Step};
use crate::engine::suite::{DryRun, Val, check_id};
use crate::isofast::mutate::Op;
use crate::isofast::wire::FrameType;

type Checked = Result<(), String>;

pub fn check_step(step: &Step, names: &DryRun<'_>, subject: &Subject<'_>) -> Checked {
    match step {
        Step::Connect | Step::ConnectAll | Step::HangUp => Ok(()),
        Step::ExpectRejected | Step::ExpectUninterrupted(_) => Ok(()),
        Step::SendNext | Step::CarryOn => Ok(()),
        Step::Load(load) => {
            names.is(&load.per_second, Load::rate)?;
            names.all(&[&load.of], LoadKind::of).and(names.all(&[&load.burst], Load::burst))
        }
        Step::Close => names.only_for("slave", "`close`"),
        Step::Open(opening) => check_opening(names, opening, false),
        Step::Answer(opening) => check_opening(names, opening, true),
        Step::Proceed(pace) => {
            names.all(&[&pace.until], Stage::of).and(names.all(&[&pace.gap], Val::duration))
        }
        Step::Exchange(turns) => {
            names.all(&[&turns.cycles], Val::int).and(names.all(&[&turns.duration], Val::duration))
        }
        Step::Offer(offer) => {
            names.all(&[&offer.data, &offer.spc], Val::bytes)?;
            names.all(&[&offer.number_step], Val::int)?;
            names.all(&[&offer.ok], Val::bool).and(names.all(&[&offer.delay], Val::duration))
        }
        Step::Send(injection) => check_injection(names, injection),
        Step::KeepSending(injection) if injection.once || injection.duration.is_some() => {
            Err("`once` and `for` belong to `send`".into())
        }
        Step::KeepSending(injection) => check_injection(names, injection),
        Step::Stall(stall) => names.all(&[&stall.duration], Val::duration),
        Step::Observe(time) => names.is(time, Val::duration),
        Step::Renumber(number) => names.is(number, Val::int),
        Step::ExpectOpen(expect) => names.all(&[&expect.just_before], Val::duration),
        Step::ExpectClosed(expect) => names.all(&[&expect.just_after], Val::duration),
        Step::ExpectOpening(expect) => {
            names.only_for("master", "`expect_opening`")?;
            names.all(&[&expect.not_before, &expect.within], Val::duration)
        }
        Step::ExpectQuiet(expect) => names.is(&expect.duration, Val::duration),
        Step::MeasureExpiry(measure) => names
            .is(&measure.nominal, Val::duration)
            .and(names.is(&measure.resolution, Val::duration)),
        Step::Reload(reload) => {
            check_id(&reload.variant)?;
            reload.change.apply(subject, &|name| names.planned(name)).map(drop)
        }
        Step::Replay(replay) => match replay.path(names.suite) {
            Some(path) if !path.is_file() => {
                Err(format!("there is no capture at {}", path.display()))
            }
            _ => replay.mutate.iter().try_for_each(Op::check_alone),
        },
        Step::With(with) => names.is(&with.connection, Val::int),
    }
}

fn check_opening(names: &DryRun<'_>, opening: &Opening, answers: bool) -> Checked {
    let set = &opening.set;
    let times = [&set.open_tmo, &set.active_wdt];
    let signatures = [&set.slave_config_signature, &set.config_parameter_signature];
    let others = [&set.protocol_version, &set.config_length, &opening.extra_pieces];
    let shapes_indication =
        times.iter().chain(&signatures).chain(&others).any(|field| field.is_some());
    if shapes_indication || set.config.is_some() || opening.config.is_some() || opening.restart {
        names.only_for("slave", "shaping the indication")?;
    }
    if answers {
        names.only_for("master", "`answer`")?;
        names.all(&[&opening.result], Val::int)?;
    } else if set.echo.is_some() {
        return Err("`echo` belongs to `answer`".into());
    } else if opening.result.is_some() {
        names.only_for("slave", "expecting a result (`answer` gives one)")?;
        names.all(&[&opening.result], Val::numbers)?;
    }
    names.all(&times, Val::duration).and(names.all(&[&opening.gap], Val::duration))?;
    names.all(&signatures, Val::int).and(names.all(&others, Val::int))?;
    names.all(&[&set.first_sequence_no, &set.echo], Val::int)?;
    names.all(&[&set.config], Val::bytes).and(names.all(&[&opening.until], Stage::of))
}

fn check_injection(names: &DryRun<'_>, injection: &Injection) -> Checked {
    let mutate = &injection.mutate;
    let frame_type = |kind: &Val| match kind {
        Val::Text(name) => name.parse::<FrameType>().map(drop).map_err(|cause| cause.to_string()),
        code => code.int().map(drop),
    };
    if mutate.bit.is_some() && mutate.bit_lsb.is_some() {
        return Err("give `bit_lsb` or `bit`, not both".into());
    }
    if mutate.flip.is_none() && (mutate.bit.is_some() || mutate.bit_lsb.is_some() || mutate.reseal)
    {
        return Err("`bit` and `reseal` need `flip`".into());
    }
    names.all(&[&mutate.connection_id, &mutate.sequence, &mutate.crc, &mutate.ok], Val::int)?;
    names.all(&[&mutate.kind], frame_type).and(names.all(&[&mutate.data], Val::bytes))?;
    names
        .all(&[&mutate.bit, &mutate.bit_lsb], Val::numbers)
        .and(names.all(&[&injection.duration], Val::duration))?;
    injection.message.iter().try_for_each(|message| {
        names
            .all(&[&message.length, &message.module], Val::int)
            .and(names.all(&[&message.bit, &message.bit_lsb], Val::numbers))
    })
}
