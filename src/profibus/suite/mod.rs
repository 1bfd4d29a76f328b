//! PROFIBUS DP as the engine sees it: its benches, steps and names.

mod check;
pub mod names;
pub mod step;

use std::path::Path;
use std::sync::Arc;

use self::names::{FROM_BENCH, LIVE, symbols};
use super::bench::{Bench, Role, Variable};
use super::checker::listing::Listing;
use super::requirements::REQUIREMENTS;
use crate::engine::bench::{
    BenchFile, BenchSummary, Hooks, ProfileSummary, ProtocolInfo, VariableAccess, VariableInfo,
};
use crate::engine::capture::LinkType;
use crate::engine::decoder::Decoder;
use crate::engine::suite::{DryRun, Protocol, Target, Val};

pub const INFO: &ProtocolInfo = &ProtocolInfo {
    name: "profibus-dp",
    title: "PROFIBUS DP",
    document: "",
    requirements: REQUIREMENTS,
    variables: Variable::INFOS,
};

pub struct ProfibusDp;

impl Protocol for ProfibusDp {
    const INFO: &'static ProtocolInfo = INFO;
    const ROLES: &'static [&'static str] = &["slave", "master"];
    const FOR_EACH: &'static [&'static str] = &[];
    const LIVE_NAMES: &'static [(&'static str, Val)] = LIVE;

    type Bench = Bench;
    type Step = step::Step;
    type Detail = ();

    fn sample_bench(role: &str) -> Bench {
        Bench::bundled(role).expect("each role has a bundled bench")
    }

    fn bundled_folders(bench: &Bench) -> Vec<String> {
        let models = [("f8628x", bench.slave.f8628x.is_some()), ("is1", bench.slave.is1.is_some())];
        let models = models.into_iter().filter(|(_, is_one)| *is_one && bench.role == Role::Slave);
        let folders = [bench.role.name()].into_iter().chain(models.map(|(folder, _)| folder));
        folders.map(|folder| format!("{}/{folder}", INFO.name)).collect()
    }

    fn targets(bench: &Bench, _: Option<&str>, _: bool) -> Vec<Target<()>> {
        vec![Target { connection: bench.slave_station().into(), ..Target::default() }]
    }

    fn bench_value(bench: &Bench, _: &Target<()>, name: &str) -> Option<Val> {
        let from_bench = FROM_BENCH.iter().find(|row| row.0 == name).map(|row| row.1(bench));
        from_bench.or_else(|| {
            symbols()
                .find(|it| matches!(it, Val::Symbol(known, _) if known.eq_ignore_ascii_case(name)))
        })
    }

    fn bench_names() -> Vec<String> {
        let names = FROM_BENCH.iter().map(|row| row.0.to_owned());
        names.chain(symbols().map(|symbol| symbol.to_string().to_uppercase())).collect()
    }

    fn hint(name: &str) -> Option<&'static str> {
        FROM_BENCH.iter().find(|row| row.0 == name && !row.2.is_empty()).map(|row| row.2)
    }

    fn check_step(
        step: &step::Step,
        names: &mut DryRun<'_>,
        _: &Bench,
        _: &Target<()>,
    ) -> Result<(), String> {
        check::check(step, names)
    }
}

impl BenchFile for Bench {
    fn protocol(&self) -> &'static ProtocolInfo {
        INFO
    }

    fn summary(&self) -> BenchSummary {
        let watchdog = self.slave.watchdog.filter(|time| !time.is_zero());
        BenchSummary {
            name: self.name.clone(),
            role: self.role.name().into(),
            harness_role: if self.role == Role::Slave { Role::Master } else { Role::Slave }
                .name()
                .into(),
            device: format!("station {}", self.device),
            harness: format!("station {}", self.harness),
            cycle_time: self.cycle_time,
            watchdogs: watchdog
                .map(|time| (self.slave_station().into(), time))
                .into_iter()
                .collect(),
            profile: ProfileSummary {
                name: INFO.title.into(),
                standing:
                    "The rules come from public descriptions of PROFIBUS DP and from vendors' \
                           manuals, not from IEC 61158 itself. This is no certification."
                        .into(),
                ..ProfileSummary::default()
            },
        }
    }

    fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn to_yaml(&self) -> String {
        self.text.clone()
    }

    fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    fn data_len(&self, variable: VariableInfo, _: u16) -> Option<usize> {
        self.slave.data_len(variable)
    }

    fn access(&self, variable: VariableInfo, id: u16) -> VariableAccess {
        self.variables.access(variable, id)
    }

    fn link_type(&self) -> LinkType {
        LinkType::USER0
    }

    fn decoder(self: Arc<Self>, _: bool) -> Box<dyn Decoder> {
        Box::new(Listing::new(Some(&self)))
    }
}
