//! The names in a relay suite, and what its steps mean once they have values.

use std::time::Duration;

use super::file::{Donor, Reload, Step, Tampering};
use crate::engine::suite::{Expr, Lookup, Val};
use crate::isofast::bench::{Bench, Isote, Module};
use crate::isofast::suite::names::Subject;
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::Role;
use crate::relay::SIDES;
use crate::relay::fault::Kind;

/// Names whose values change while a test runs, each with a value of its kind.
pub const LIVE: [(&str, Val); 9] = [
    ("elapsed", Val::Time(1)),
    ("gap", Val::Time(1)),
    ("injected", Val::Int(1)),
    ("master_datagrams", Val::Int(1)),
    ("slave_datagrams", Val::Int(1)),
    ("master_changes", Val::Int(1)),
    ("slave_changes", Val::Int(1)),
    ("master_silence", Val::Time(1)),
    ("slave_silence", Val::Time(1)),
];
const MOST_COPIES: usize = 100;
const DEFAULT_BACK: usize = 8;

/// What a test runs on, and the values that it has named.
#[derive(Clone)]
pub struct Scope<'a> {
    pub bench: &'a Bench,
    /// A plain UDP flow has none.
    pub subject: Option<Subject<'a>>,
    pub values: Vec<(String, Val)>,
}

/// A fault step, with its values.
pub struct Injection {
    pub kind: Kind,
    pub sides: Vec<Role>,
    pub duration: Option<Duration>,
    pub count: Option<u64>,
}

impl<'a> Scope<'a> {
    pub fn new(bench: &'a Bench, connection: Option<u16>) -> Scope<'a> {
        let subject = connection.and_then(|id| Subject::find(bench, id, None, false));
        Scope { bench, subject, values: Vec::new() }
    }

    pub fn value(&self, name: &str) -> Option<Val> {
        let own = self.values.iter().rev().find(|(own, _)| own == name);
        own.map(|(_, value)| value.clone()).or_else(|| self.built_in(name))
    }

    fn built_in(&self, name: &str) -> Option<Val> {
        let device = &self.bench.device;
        Some(match name {
            "master" | "slave" | "both" => Val::Text(name.into()),
            "device" => Val::Text(device.role.to_string()),
            "cycle_time" => device.cycle_time.into(),
            "allow_outputs" => device.allow_outputs.into(),
            "round_trip" => (2 * Tolerance::of(self.bench, self.subject?.isote).answer()).into(),
            _ => return self.subject?.value(name),
        })
    }

    pub fn define(&mut self, name: &str, value: Val) -> Result<(), String> {
        let name = name.to_lowercase();
        if !name.parse::<Expr>().is_ok_and(|expr| expr.names() == [name.as_str()]) {
            return Err(format!("`{name}` is no name: use letters, digits and `_`"));
        }
        if self.built_in(&name).is_some() || LIVE.iter().any(|(live, _)| *live == name) {
            return Err(format!("`{name}` is a built-in name: choose another"));
        }
        self.values.push((name, value));
        Ok(())
    }

    /// The variant's name, and the bench that a `reload` step leads to.
    pub fn reloaded(&self, reload: &Reload) -> Result<(String, Bench), String> {
        let subject = self.subject.ok_or("`reload` needs an ISOfast connection")?;
        let changed = reload.change.apply(&subject, &|name| self.value(name))?.bench;
        let shape = |isote: &Isote| {
            let sizes = |module: &Module| (module.id(), SIDES.map(|side| module.frame_len(side)));
            (
                isote.id,
                isote.device,
                isote.harness,
                isote.modules.iter().map(sizes).collect::<Vec<_>>(),
            )
        };
        if !changed.isote.iter().map(shape).eq(self.bench.isote.iter().map(shape)) {
            return Err("only times and names can change: the other device is not reloaded".into());
        }
        Ok((format!("{}-{}", reload.variant, subject.connection.id), changed))
    }

    /// The position of another connection among the bench's, if possible one of the same sizes.
    fn neighbour(&self) -> Option<usize> {
        let own = self.subject?.connection;
        let others =
            self.bench.connections().enumerate().filter(|(_, (_, other))| other.id != own.id);
        let unlike = others.min_by_key(|(_, (_, other))| {
            (
                other.format != own.format,
                SIDES.map(|side| other.data_len(side) != own.data_len(side)),
            )
        });
        unlike.map(|(position, _)| position)
    }

    pub fn injection(
        &self,
        step: &Step,
        how: &Tampering,
        lookup: Lookup<'_>,
    ) -> Result<Injection, String> {
        check_options(step, how)?;
        let eval = |expr: &Option<Expr>| expr.as_ref().map(|expr| expr.eval(lookup)).transpose();
        let time = |expr| eval(expr)?.map(|value| value.duration()).transpose();
        let number =
            |expr, name, most| eval(expr)?.map(|value| within(&value, name, 1, most)).transpose();
        let kind = match step {
            Step::Delay(_) => Kind::Delay(time(&how.by)?.ok_or("`delay` needs `by`, a time")?),
            Step::Duplicate(_) => {
                Kind::Duplicate { copies: number(&how.copies, "copies", MOST_COPIES)?.unwrap_or(1) }
            }
            Step::Reorder(_) => Kind::Reorder,
            Step::Echo(_) => Kind::Echo,
            Step::Corrupt(_) => {
                let bits = eval(&how.bit)?.unwrap_or(Val::List(Vec::new()));
                let bits = bits.items().iter().map(|bit| within(bit, "bit", 0, 8 * 65_535));
                Kind::Corrupt(bits.collect::<Result<_, _>>()?)
            }
            Step::Replay(_) => {
                let most = crate::relay::watch::HISTORY - 2;
                Kind::Replay { back: number(&how.back, "back", most)?.unwrap_or(DEFAULT_BACK) }
            }
            Step::Forge(_) if how.from == Some(Donor::Neighbour) => Kind::Borrow(
                self.neighbour().ok_or("`from: neighbour` needs a second ISOfast connection")?,
            ),
            Step::Forge(_) => Kind::Noise,
            _ => Kind::Drop,
        };
        let sides = match how.towards.eval(lookup)?.to_string().to_lowercase().as_str() {
            "master" => vec![Role::Master],
            "slave" => vec![Role::Slave],
            "both" => SIDES.to_vec(),
            other => {
                return Err(format!("`towards` is `master`, `slave` or `both`, not `{other}`"));
            }
        };
        let count = number(&how.count, "count", 1_000_000)?.map(|count| count as u64);
        Ok(Injection { kind, sides, duration: time(&how.duration)?, count })
    }
}

fn within(value: &Val, name: &str, least: usize, most: usize) -> Result<usize, String> {
    let number =
        usize::try_from(value.int()?).ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("`{name}` goes from {least} to {most}, and {value} does not"))
}

fn check_options(step: &Step, how: &Tampering) -> Result<(), String> {
    use Step::*;
    let replaces = matches!(step, Echo(_) | Corrupt(_) | Replay(_) | Forge(_));
    let mistakes = [
        (how.by.is_some() && !matches!(step, Delay(_)), "`by` belongs to `delay`"),
        (how.bit.is_some() && !matches!(step, Corrupt(_)), "`bit` belongs to `corrupt`"),
        (how.back.is_some() && !matches!(step, Replay(_)), "`back` belongs to `replay`"),
        (how.from.is_some() && !matches!(step, Forge(_)), "`from` belongs to `forge`"),
        (how.from == Some(Donor::Neighbour) && !how.frame, "`from: neighbour` needs `frame: true`"),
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
