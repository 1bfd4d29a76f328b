//! Plans ISOfast's tests on a bench.

use super::change::{BASELINE, Changed};
use super::check::check_step;
use super::names::{self, FROM_BENCH, Subject, is_free};
use super::step::{Reload, Step};
use crate::engine::bench::ProtocolInfo;
use crate::engine::suite::{self, DryRun, Protocol, Target, Val};
use crate::isofast::bench::Bench;
use crate::isofast::bench_file::INFO;
use crate::isofast::wire::{Assumption, Role};

pub struct IsofastProtocol;

pub type Suite = suite::Suite<IsofastProtocol>;
pub type Planned<'a> = suite::Planned<'a, IsofastProtocol>;

/// What a test runs on besides its connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Detail {
    pub spc: Option<u16>,
    /// The link can send IP options and fragments.
    pub raw_link: bool,
}

fn subject<'a>(bench: &'a Bench, target: &Target<Detail>) -> Option<Subject<'a>> {
    Subject::find(bench, target.connection, target.detail.spc, target.detail.raw_link)
}

impl Protocol for IsofastProtocol {
    const INFO: &'static ProtocolInfo = &INFO;
    const ROLES: &'static [&'static str] = &["slave", "master"];
    const FOR_EACH: &'static [&'static str] = &["connection", "isote", "spc"];
    const LIVE_NAMES: &'static [(&'static str, Val)] = names::LIVE;

    type Bench = Bench;
    type Step = Step;
    type Detail = Detail;

    fn sample_bench(role: &str) -> Bench {
        Bench::sample(if role == "master" { Role::Master } else { Role::Slave })
    }

    fn targets(bench: &Bench, for_each: Option<&str>, simulated: bool) -> Vec<Target<Detail>> {
        let raw_link = simulated || bench.harness.interface.is_some();
        let mut targets = Vec::new();
        for (isote, connection) in bench.connections() {
            let spcs = isote.modules.iter().filter_map(|module| module.as_spc());
            let mut free = spcs.filter(|spc| is_free(bench, spc)).map(|spc| spc.id);
            let target = |suffix, spc| Target {
                connection: connection.id,
                suffix,
                detail: Detail { spc, raw_link },
            };
            match for_each {
                Some("spc") => targets.extend(free.map(|id| target(format!("@spc{id}"), Some(id)))),
                Some("isote") => targets.push(target(format!("@isote{}", isote.id), free.next())),
                Some(_) => targets.push(target(format!("@{}", connection.id), free.next())),
                None => targets.push(target(String::new(), free.next())),
            }
        }
        targets
    }

    fn missing_target(for_each: Option<&str>) -> String {
        let spc = if for_each == Some("spc") { "an SPC beside " } else { "" };
        format!("add {spc}an ISOfast connection to the bench")
    }

    fn bench_value(bench: &Bench, target: &Target<Detail>, name: &str) -> Option<Val> {
        subject(bench, target)?.value(name)
    }

    fn bench_names() -> Vec<String> {
        names::built_in()
    }

    fn hint(name: &str) -> Option<&'static str> {
        let entry = FROM_BENCH.iter().find(|entry| entry.name == name && !entry.hint.is_empty());
        entry
            .map(|entry| entry.hint)
            .or(names::assumption_in(name).map(|_| "the profile does not make that assumption"))
    }

    fn assumptions() -> Vec<&'static str> {
        Assumption::ALL.map(Assumption::name).into()
    }

    fn unmet_assumption(bench: &Bench, name: &str) -> Option<String> {
        let holds = bench.profile.assumes(name.parse().ok()?, bench.device.role);
        (!holds).then(|| format!("the profile `{}` does not", bench.profile.name()))
    }

    fn check_step(
        step: &Step,
        names: &mut DryRun<'_>,
        bench: &Bench,
        target: &Target<Detail>,
    ) -> Result<(), String> {
        check_step(step, names, &subject(bench, target).ok_or("no such connection")?)
    }
}

impl Planned<'_> {
    /// The variant's name, and the bench that a `reload` step of this test leads to.
    pub fn variant(&self, reload: &Reload, baseline: &Bench) -> Result<(String, Changed), String> {
        let subject = subject(baseline, &self.target).ok_or("no such connection")?;
        let changed = reload.change.apply(&subject, &|name| self.value(baseline, name))?;
        if reload.variant == BASELINE {
            return Ok((BASELINE.to_owned(), changed));
        }
        let case = self.case.map(|case| format!("-{case}")).unwrap_or_default();
        Ok((format!("{}{case}-{}", reload.variant, self.target.connection), changed))
    }

    pub fn reloads(&self) -> impl Iterator<Item = &Reload> {
        self.all_steps().filter_map(|step| match step.own()? {
            Step::Reload(reload) => Some(&**reload),
            _ => None,
        })
    }
}
