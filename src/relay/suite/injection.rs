//! What a fault step or a reload means, once its expressions have values.

use std::time::Duration;

use super::names::{ADD_ISOFAST, subject};
use super::step::{Forgery, Reload, Step, Tampering};
use crate::engine::suite::{Expr, Lookup, Val};
use crate::isofast::bench::{Bench, Isote, Module};
use crate::relay::bench::RelayBench;
use crate::relay::sides::Role;
use crate::relay::traffic::{FRAMES_KEPT, FaultKind};

const MOST_COPIES: i64 = 100;
const MOST_BITS: i64 = 8 * 65_535;
const DEFAULT_BACK: usize = 8;

pub struct Injection {
    pub kind: FaultKind,
    pub sides: Vec<Role>,
    pub duration: Option<Duration>,
    pub count: Option<u64>,
}

impl Injection {
    pub fn of(
        (step, how): (&Step, &Tampering),
        (bench, id): (&RelayBench, u16),
        lookup: Lookup<'_>,
    ) -> Result<Injection, String> {
        check_options(step, how)?;
        let eval = |expr: &Option<Expr>| expr.as_ref().map(|expr| expr.eval(lookup)).transpose();
        let time = |expr| eval(expr)?.map(|value| value.duration()).transpose();
        let number = |expr, name, most| {
            eval(expr)?.map(|value| within(&value, name, 1, most).map(|it| it as usize)).transpose()
        };
        let bits = |expr, name, least| -> Result<Vec<i64>, String> {
            let given = eval(expr)?.unwrap_or(Val::List(Vec::new()));
            given.items().iter().map(|bit| within(bit, name, least, MOST_BITS)).collect()
        };
        let kind = match step {
            Step::Delay(_) => FaultKind::Delay(time(&how.by)?.ok_or("`delay` needs `by`, a time")?),
            Step::Duplicate(_) => {
                FaultKind::Duplicate(number(&how.copies, "copies", MOST_COPIES)?.unwrap_or(1))
            }
            Step::Reorder(_) => FaultKind::Reorder,
            Step::Echo(_) => FaultKind::Echo,
            Step::Corrupt(_) => {
                let from_highest = bits(&how.bit, "bit", 0)?.into_iter().map(|bit| bit ^ 7);
                let from_lowest = bits(&how.bit_lsb, "bit_lsb", -MOST_BITS)?;
                FaultKind::Corrupt(from_highest.chain(from_lowest).collect())
            }
            Step::Replay(_) => {
                let most = FRAMES_KEPT as i64 - 2;
                FaultKind::Replay(number(&how.back, "back", most)?.unwrap_or(DEFAULT_BACK))
            }
            Step::Forge(_) if how.from == Some(Forgery::Neighbour) => {
                FaultKind::Neighbour(neighbour(bench, id, how.frame)?)
            }
            Step::Forge(_) => FaultKind::Noise,
            _ => FaultKind::Drop,
        };
        Ok(Injection {
            kind,
            sides: sides(&how.towards.eval(lookup)?)?,
            duration: time(&how.duration)?,
            count: number(&how.count, "count", 1_000_000)?.map(|count| count as u64),
        })
    }

    /// Whether it lasts until `restore`.
    pub fn is_lasting(&self) -> bool {
        self.duration.is_none() && self.count.is_none()
    }
}

pub fn sides(towards: &Val) -> Result<Vec<Role>, String> {
    match towards.to_string().to_lowercase().as_str() {
        "master" => Ok(vec![Role::Master]),
        "slave" => Ok(vec![Role::Slave]),
        "both" => Ok(Role::ALL.to_vec()),
        other => Err(format!("`towards` is `master`, `slave` or `both`, not `{other}`")),
    }
}

pub fn one_side(towards: &Val) -> Result<Role, String> {
    let [side] = sides(towards)?[..] else { return Err("this step takes one side".into()) };
    Ok(side)
}

/// The index of another flow, or of another ISOfast connection, if possible of the same sizes.
fn neighbour(bench: &RelayBench, id: u16, in_frame: bool) -> Result<usize, String> {
    if !in_frame {
        bench.flow_index(id).ok_or("`from: neighbour` needs `frame: true`")?;
        let others = bench.flows.iter().enumerate().filter(|(_, other)| other.id != id);
        let found = others.min_by_key(|(_, other)| other.one_way).map(|(index, _)| index);
        return found.ok_or_else(|| "`from: neighbour` needs a second entry in `flows`".into());
    }
    let own = subject(bench, id).ok_or(ADD_ISOFAST)?.connection;
    let others = bench.base.connections().enumerate().filter(|(_, (_, other))| other.id != id);
    let likest = others.min_by_key(|(_, (_, other))| {
        let other_sizes = Role::ALL.map(|side| other.data_len(side) != own.data_len(side));
        (other.format != own.format, other_sizes)
    });
    let lack = || "`from: neighbour` needs a second ISOfast connection".into();
    likest.map(|(index, _)| index).ok_or_else(lack)
}

/// The variant's name, and the bench that a `reload` step leads to.
pub fn variant(
    reload: &Reload,
    (bench, id): (&RelayBench, u16),
    lookup: Lookup<'_>,
) -> Result<(String, Bench), String> {
    let changed = reload.change.apply(&subject(bench, id).ok_or(ADD_ISOFAST)?, lookup)?.bench;
    let layout = |isote: &Isote| {
        let sizes = |module: &Module| (module.id(), Role::ALL.map(|side| module.frame_len(side)));
        (isote.id, isote.device, isote.harness, isote.modules.iter().map(sizes).collect::<Vec<_>>())
    };
    if !changed.isote.iter().map(layout).eq(bench.base.isote.iter().map(layout)) {
        return Err("only times and names can change: the other device is not reloaded".into());
    }
    Ok((format!("{}-{id}", reload.variant), changed))
}

pub fn within(value: &Val, name: &str, least: i64, most: i64) -> Result<i64, String> {
    let number = Some(value.int()?).filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("`{name}` goes from {least} to {most}, and {value} does not"))
}

fn check_options(step: &Step, how: &Tampering) -> Result<(), String> {
    use Step::*;
    let replaces = matches!(step, Echo(_) | Corrupt(_) | Replay(_) | Forge(_));
    let mistakes = [
        (how.by.is_some() && !matches!(step, Delay(_)), "`by` belongs to `delay`"),
        (how.bit.is_some() && !matches!(step, Corrupt(_)), "`bit` belongs to `corrupt`"),
        (how.bit_lsb.is_some() && !matches!(step, Corrupt(_)), "`bit_lsb` belongs to `corrupt`"),
        (how.bit.is_some() && how.bit_lsb.is_some(), "give `bit_lsb` or `bit`, not both"),
        (how.back.is_some() && !matches!(step, Replay(_)), "`back` belongs to `replay`"),
        (how.from.is_some() && !matches!(step, Forge(_)), "`from` belongs to `forge`"),
        (how.duration.is_some() && how.count.is_some(), "give `for` or `count`, not both"),
        (
            how.copies.is_some() && (how.frame || !matches!(step, Duplicate(_))),
            "`copies` belongs to `duplicate` on whole datagrams",
        ),
        (
            how.keep && (how.frame || !replaces),
            "`keep` belongs to `echo`, `corrupt`, `replay` and `forge` on whole datagrams",
        ),
    ];
    mistakes.iter().find(|(made, _)| *made).map_or(Ok(()), |(_, why)| Err((*why).into()))
}
