//! What a reload does to each connection (HI 801 465 E, chapter 7).

use std::collections::HashSet;
use std::fmt;

use serde::Serialize;

use super::{Bench, Isofast, Isote, Module};
use crate::engine::time::spell;
use crate::isofast::wire::{ModuleKind, Role};

/// The most ISOfast connections, and the most IsoTE connections, of old and new together.
const MAX_HELD: usize = 300;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Plan {
    pub entries: Vec<Entry>,
    /// Why the controller refuses the reload. The old configuration then keeps running.
    pub rejected: Vec<String>,
    pub warnings: Vec<String>,
    /// The connections whose assignment of variables must be tested again (HI 801 465 E, 2.6).
    pub retest: Vec<Retest>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Retest {
    #[serde(flatten)]
    pub subject: Subject,
    pub why: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    #[serde(flatten)]
    pub subject: Subject,
    pub effect: Effect,
    pub why: String,
    /// The rule that decides it.
    pub requirement: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "kind", content = "id", rename_all = "lowercase")]
pub enum Subject {
    Isofast(u16),
    Spc(u16),
    Isote(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Untouched,
    Interrupted,
    MayBeLost,
    Rejected,
    Added,
    Deleted,
    /// An SPC goes on from its initial values.
    Restarted,
    /// An SPC takes another length.
    Resized,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Subject::Isofast(id) => format!("ISOfast {id}"),
            Subject::Spc(id) => format!("SPC {id}"),
            Subject::Isote(id) => format!("IsoTE {id}"),
        })
    }
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Effect::Untouched => "untouched",
            Effect::Interrupted => "interrupted",
            Effect::MayBeLost => "may be lost",
            Effect::Rejected => "rejected",
            Effect::Added => "added",
            Effect::Deleted => "deleted",
            Effect::Restarted => "restarted",
            Effect::Resized => "resized",
        })
    }
}

/// An effect, its rule and its reason.
type Ruling = (Effect, Option<&'static str>, String);

pub fn plan(old: &Bench, new: &Bench) -> Plan {
    let mut plan = Plan::default();
    for before in &old.isote {
        let ruling = match new.isote.iter().find(|after| after.id == before.id) {
            Some(after) => rule_on_isote(before, after),
            None => deleted(),
        };
        if ruling.0 == Effect::MayBeLost {
            plan.warnings.push(format!("IsoTE {}: {}", before.id, ruling.2));
        }
        plan.add(Subject::Isote(before.id), ruling);
        for module in &before.modules {
            let ruling = new
                .module(module.kind(), module.id())
                .map_or_else(deleted, |after| rule_on_module((before, module), after));
            plan.add(subject(module), ruling);
        }
    }
    let known: HashSet<Subject> = plan.entries.iter().map(|entry| entry.subject).collect();
    for isote in &new.isote {
        let subjects =
            [Subject::Isote(isote.id)].into_iter().chain(isote.modules.iter().map(subject));
        for added in subjects.filter(|subject| !known.contains(subject)) {
            plan.add(added, (Effect::Added, Some("RELOAD-2"), "its id is new".to_owned()));
        }
    }
    plan.check_system(old, new);
    plan.keep_old_if_rejected();
    if plan.rejected.is_empty() {
        plan.retest = retests(old, new);
    }
    plan
}

impl Plan {
    fn add(&mut self, subject: Subject, (effect, requirement, why): Ruling) {
        if effect == Effect::Rejected {
            self.rejected.push(format!("{subject}: {why} (RELOAD-6)"));
        }
        self.entries.push(Entry { subject, effect, why, requirement });
    }

    fn check_system(&mut self, old: &Bench, new: &Bench) {
        let held =
            |is: fn(&Subject) -> bool| self.entries.iter().filter(|it| is(&it.subject)).count();
        for (what, count) in [
            ("ISOfast", held(|it| matches!(it, Subject::Isofast(_)))),
            ("IsoTE", held(|it| matches!(it, Subject::Isote(_)))),
        ] {
            if count > MAX_HELD {
                self.rejected.push(format!(
                    "old and new together have {count} {what} connections, and a reload holds \
                     {MAX_HELD}: split it in two (RELOAD-9)"
                ));
            }
        }
        if old.device.role != new.device.role {
            self.rejected.push("the device's role cannot change (RELOAD-6)".to_owned());
        }
        if let Some(why) = controller_ip_change(old, new) {
            self.rejected
                .push(format!("{why}, which takes a download (HIMatrix system manual, Table 19)"));
        }
        self.rejected.extend(new.limit_errors().into_iter().map(|it| format!("{it} (LIMIT-1)")));
    }

    /// A reload is taken or refused as a whole.
    fn keep_old_if_rejected(&mut self) {
        if self.rejected.is_empty() {
            return;
        }
        for entry in &mut self.entries {
            let effect = match entry.effect {
                Effect::Untouched | Effect::Rejected => continue,
                Effect::Added => Effect::Rejected,
                _ => Effect::Untouched,
            };
            entry.why =
                format!("the reload is rejected; otherwise {}: {}", entry.effect, entry.why);
            (entry.effect, entry.requirement) = (effect, Some("RELOAD-6"));
        }
    }
}

/// The controller is the master, whether the bench's device or its harness stands for it.
fn controller_ip_change(old: &Bench, new: &Bench) -> Option<String> {
    let own_ip =
        |bench: &Bench, isote: &Isote| *isote.address_of(Role::Master, bench.device.role).ip();
    new.isote.iter().find_map(|after| {
        let same = old.isote.iter().find(|before| before.id == after.id);
        let on_that_ip = || old.isote.iter().find(|it| own_ip(old, it) == own_ip(new, after));
        let before = same.or_else(on_that_ip).or(old.isote.first())?;
        change("the controller's own IP address", own_ip(old, before), own_ip(new, after))
    })
}

/// Where a module's frames start in the master's and in the slave's message.
fn offsets(bench: &Bench, isote: &Isote, module: &Module) -> [usize; 2] {
    let position = isote.modules.iter().take_while(|it| subject(it) != subject(module)).count();
    Role::ALL.map(|sender| isote.codec(&bench.profile, sender).frame_range(position).start)
}

fn retests(old: &Bench, new: &Bench) -> Vec<Retest> {
    let ids = |bench: &Bench| bench.isote.iter().map(|isote| isote.id).collect::<HashSet<u16>>();
    let other_isotes = ids(old) != ids(new);
    let reason = |to: &Isote, after: &Module| {
        let Some((from, before)) = old.module(after.kind(), after.id()) else {
            return Some("it is new".to_owned());
        };
        let ([old_out, old_in], [new_out, new_in]) =
            (offsets(old, from, before), offsets(new, to, after));
        let shifts = listed([
            change("its IsoTE connection", from.id, to.id),
            change("its offset in the master's message", old_out, new_out),
            change("its offset in the slave's message", old_in, new_in),
            length_changes(before, after),
        ]);
        // How the controller orders its IsoTE connections internally is not published.
        let may_shift = "adding or deleting an IsoTE connection may shift its internal offset";
        shifts.or_else(|| other_isotes.then(|| may_shift.to_owned()))
    };
    new.modules()
        .filter_map(|(to, after)| Some(Retest { subject: subject(after), why: reason(to, after)? }))
        .collect()
}

fn subject(module: &Module) -> Subject {
    match module.kind() {
        ModuleKind::Isofast => Subject::Isofast(module.id()),
        ModuleKind::Spc => Subject::Spc(module.id()),
    }
}

fn deleted() -> Ruling {
    let why = "its id is gone; it stays active until the reload ends";
    (Effect::Deleted, Some("RELOAD-2"), why.to_owned())
}

fn unchanged(renamed: bool) -> Ruling {
    match renamed {
        true => (Effect::Untouched, Some("RELOAD-7"), "only its name changes".to_owned()),
        false => (Effect::Untouched, None, "no change".to_owned()),
    }
}

fn change<T: PartialEq + fmt::Display>(what: &str, before: T, after: T) -> Option<String> {
    (before != after).then(|| format!("{what} changes from {before} to {after}"))
}

fn listed<const N: usize>(changes: [Option<String>; N]) -> Option<String> {
    let changes: Vec<String> = changes.into_iter().flatten().collect();
    (!changes.is_empty()).then(|| changes.join(", "))
}

/// The changes to an IsoTE connection that put the ISOfast connections in it at risk.
fn hazards(before: &Isote, after: &Isote) -> Option<String> {
    // Indexes only order the modules, so new numbers in the same order change no message.
    let regrouped = !before.modules.iter().map(subject).eq(after.modules.iter().map(subject));
    let resized = before.modules.iter().zip(&after.modules).any(|(before, after)| {
        let same_spc = before.as_spc().is_some() && subject(before) == subject(after);
        same_spc && length_changes(before, after).is_some()
    });
    listed([
        change("the device's address", before.device, after.device),
        change("the partner's address", before.harness, after.harness),
        regrouped.then(|| "the aggregation changes".to_owned()),
        resized.then(|| "the length of an SPC changes".to_owned()),
    ])
}

fn rule_on_isote(before: &Isote, after: &Isote) -> Ruling {
    if let Some(why) = hazards(before, after) {
        return (Effect::MayBeLost, Some("RELOAD-5"), why);
    }
    let rates = listed([
        change("ProductionRate", spell(before.production_rate), spell(after.production_rate)),
        change("Rate", spell(before.rate), spell(after.rate)),
        change("Resends", before.resends, after.resends),
    ]);
    match rates {
        Some(why) => (Effect::Untouched, Some("RELOAD-4"), format!("{why}; it stays open")),
        None => unchanged(before.name != after.name),
    }
}

fn rule_on_module((from, before): (&Isote, &Module), (to, after): (&Isote, &Module)) -> Ruling {
    let lengths = length_changes(before, after);
    let moved = (from.id != to.id).then(|| format!("it moves from IsoTE {} to {}", from.id, to.id));
    let Some((before, after)) = before.as_isofast().zip(after.as_isofast()) else {
        let [before, after] = [before, after].map(|module| module.as_spc().map(|spc| &spc.name));
        return match (moved, lengths) {
            (Some(moved), _) => (
                Effect::Restarted,
                Some("RELOAD-8"),
                format!("{moved} and takes its initial values"),
            ),
            (None, Some(why)) => {
                (Effect::Resized, Some("RELOAD-5"), format!("{why}; the slave must follow"))
            }
            (None, None) => unchanged(before != after),
        };
    };
    if let Some(why) = listed([lengths, forbidden_changes(before, after)]) {
        return (Effect::Rejected, Some("RELOAD-6"), why);
    }
    let timers = listed([
        change("ActiveWDT", spell(before.active_wdt), spell(after.active_wdt)),
        change("OpenTMO", spell(before.open_tmo), spell(after.open_tmo)),
    ]);
    if let Some(why) = timers {
        let why = format!("{why}; it reopens under ISOfast-Control");
        (Effect::Interrupted, Some("RELOAD-1"), why)
    } else if let Some(moved) = moved {
        (Effect::MayBeLost, Some("RELOAD-8"), format!("{moved} and keeps its variables"))
    } else if let Some(why) = hazards(from, to) {
        (Effect::MayBeLost, Some("RELOAD-5"), format!("in IsoTE {}, {why}", from.id))
    } else {
        unchanged(before.name != after.name)
    }
}

fn length_changes(before: &Module, after: &Module) -> Option<String> {
    listed([
        change("the input length", before.data_len(Role::Slave), after.data_len(Role::Slave)),
        change("the output length", before.data_len(Role::Master), after.data_len(Role::Master)),
    ])
}

fn forbidden_changes(before: &Isofast, after: &Isofast) -> Option<String> {
    let signature = |it: &Isofast| format!("0x{:08X}", it.slave_config_signature);
    let config = |it: &Isofast| it.slave_config.as_ref().map(|it| (it.bytes.clone(), it.signature));
    listed([
        change("the format", before.format, after.format),
        change("SlaveConfigSignature", signature(before), signature(after)),
        (config(before) != config(after)).then(|| "the slave configuration changes".to_owned()),
    ])
}
