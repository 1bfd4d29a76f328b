//! Finds the mistakes in a step before anything is sent.

use super::step::{Damage, Request, Step};
use crate::engine::requirement;
use crate::engine::suite::{DryRun, Val};
use crate::engine::yaml::Spanned;
use crate::profibus::requirements::REQUIREMENTS;

type Checked = Result<(), String>;

fn numbers(list: &Val) -> Checked {
    list.items().iter().try_for_each(|item| item.int().map(drop))
}

fn cited(requirement: &Option<Spanned<String>>) -> Checked {
    match requirement.as_ref().filter(|id| requirement::find(REQUIREMENTS, id).is_none()) {
        Some(id) => Err(format!("unknown requirement `{}`", id.value)),
        None => Ok(()),
    }
}

fn damage(damage: &Option<Damage>, names: &DryRun<'_>) -> Checked {
    let Some(it) = damage else { return Ok(()) };
    if it.byte.is_some() != (it.flip.is_some() || it.set.is_some()) {
        return Err("`byte` goes with `flip` or `set`".into());
    }
    names.all(&[&it.byte, &it.flip, &it.set, &it.cut], Val::int)
}

fn request(it: &Request, names: &DryRun<'_>) -> Checked {
    names.all(&[&it.service, &it.command, &it.groups, &it.from, &it.to, &it.sap], Val::int)?;
    names.all(&[&it.function, &it.times], Val::int)?;
    names.all(&[&it.data, &it.raw], Val::bytes)?;
    names.all(&[&it.until, &it.always, &it.sd3], Val::bool)?;
    names.all(&[&it.length], Val::duration)?;
    names.all(&[&it.answer], numbers)?;
    damage(&it.damage, names).and(cited(&it.requirement))
}

pub fn check(step: &Step, names: &DryRun<'_>) -> Checked {
    let plays_slave = matches!(
        step,
        Step::Connect | Step::PowerCycle | Step::Offer(_) | Step::Disturb(_) | Step::Watch(_)
    );
    if !matches!(step, Step::Resolve(_)) {
        names.only_for(if plays_slave { "master" } else { "slave" }, "this step")?;
    }
    match step {
        Step::Resolve(time) => names.is(time, Val::duration),
        Step::Release | Step::MeasureWatchdog | Step::Connect | Step::PowerCycle => Ok(()),
        Step::StartUp(it) | Step::SetPrm(it) => {
            names.all(&[&it.status, &it.min_tsdr, &it.ident, &it.groups, &it.from], Val::int)?;
            names.all(&[&it.factors, &it.exports, &it.imports], numbers)?;
            names.all(&[&it.user, &it.configuration], Val::bytes)?;
            names.all(&[&it.watchdog], Val::duration).and(cited(&it.requirement))
        }
        Step::Send(it) if it.service.is_none() && it.raw.is_none() && it.command.is_none() => {
            Err("`send` needs `service`, `command` or `raw`".into())
        }
        Step::Send(it) | Step::Diagnose(it) | Step::Exchange(it) => request(it, names),
        Step::ChangeInputs(number) => names.is(number, Val::int),
        Step::ExpectOutputs(it) => {
            names.all(&[&it.reach, &it.keep, &it.avoid], Val::bytes)?;
            names.all(&[&it.safe_within, &it.held_for], Val::duration).and(cited(&it.requirement))
        }
        Step::ExpectWatchdog(it) if it.survives.is_some() == it.expires.is_some() => {
            Err("`expect_watchdog` takes either `survives` or `expires`".into())
        }
        Step::ExpectWatchdog(it) => {
            names.all(&[&it.survives, &it.expires], Val::duration)?;
            names.all(&[&it.data], Val::bytes).and(cited(&it.requirement))?;
            it.meanwhile.iter().try_for_each(|it| request(it, names))
        }
        Step::MeasureTsdr(it) => {
            names.all(&[&it.min, &it.max], Val::int).and(cited(&it.requirement))
        }
        Step::MeasureDowntime(it) => names.is(&it.max, Val::duration),
        Step::Offer(it) => {
            names.all(&[&it.status, &it.refuse, &it.owner], Val::int)?;
            names.all(&[&it.blocks, &it.inputs], Val::bytes)
        }
        Step::Disturb(it) => {
            names.all(&[&it.service, &it.from], Val::int)?;
            names.all(&[&it.data, &it.raw], Val::bytes)?;
            names.all(&[&it.delay], Val::duration).and(damage(&it.damage, names))
        }
        Step::Watch(it) => {
            names.all(&[&it.service], numbers)?;
            names.all(&[&it.until, &it.always], Val::bool)?;
            names.all(&[&it.times], Val::int)?;
            names.all(&[&it.length], Val::duration).and(cited(&it.requirement))
        }
    }
}
