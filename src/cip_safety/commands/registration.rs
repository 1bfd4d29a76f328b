//! Which of CIP Safety's functions serves each command.

use std::path::Path;
use std::sync::Arc;

use super::{captures, doctor, files, rig, simulate};
use crate::cip_safety::bench::{Bench, BenchSpec};
use crate::cip_safety::driver::Harness;
use crate::cip_safety::sim::{FAULTS, PERSONALITIES};
use crate::cip_safety::wire::Role;
use crate::cli::args::{
    CheckArgs, DecodeArgs, DissectorArgs, DoctorArgs, FileKind, InitArgs, SimulateArgs,
};
use crate::cli::device_link::LinkArgs;
use crate::cli::doctor::Doctor;
use crate::cli::signals::cancel_on_signal;
use crate::cli::simulate::{describe, serve};
use crate::cli::{Commands, Draft, Exit, Linted, Rig};
use crate::engine::simulation::{FaultInfo, PersonalityInfo, Simulation};
use crate::engine::yaml::{FileError, Source};

pub struct CipSafetyCommands;

impl Commands for CipSafetyCommands {
    type Driver = Harness;

    const DEMO_TESTS: &'static [&'static str] = &[
        "io.exchange",
        "target.producer.idle-until-coordination",
        "target.producer.rollover.in-use",
        "target.expiry.long-gap",
        "target.corruption.crc.data",
        "target.faults.below-limit",
        "target.open.cpcrc.lowest-bit",
        "target.open.tunid.node",
        "target.owner.output.node",
        "target.identity.no-reset.type-0",
        "originator.refused.tunid",
    ];

    fn load_bench(path: &Path) -> anyhow::Result<Bench> {
        Ok(files::load_bench(path)?)
    }

    fn connect(bench: &Arc<Bench>, link: &LinkArgs, seed: u64) -> anyhow::Result<Rig<Harness>> {
        rig::real(bench, link, seed)
    }

    fn connect_simulated(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Harness>> {
        Ok(rig::in_virtual_time(bench, device))
    }

    fn demo_bench(role: &str) -> anyhow::Result<Bench> {
        Ok(rig::demo_bench(Role::named(role)))
    }

    fn connect_demo(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Harness>> {
        rig::on_loopback(bench, device)
    }

    fn personalities() -> Vec<PersonalityInfo> {
        PERSONALITIES.iter().map(|it| PersonalityInfo { name: it.name, about: it.about }).collect()
    }

    fn faults() -> Vec<FaultInfo> {
        let roles = |roles: &[Role]| roles.iter().map(|role| role.name()).collect();
        FAULTS
            .iter()
            .map(|it| FaultInfo {
                name: it.name,
                about: it.about,
                roles: roles(it.roles),
                breaks: it.breaks,
            })
            .collect()
    }

    fn simulate(
        args: &SimulateArgs,
        bench: Arc<Bench>,
        device: Simulation,
    ) -> anyhow::Result<Exit> {
        let what = describe(bench.role.name(), device);
        if let Some(path) = &args.record {
            return simulate::record(&bench, device, &what, path, args);
        }
        let (cancel, what) = (cancel_on_signal()?, format!("{what} on {}", bench.device.ip));
        serve::<Self>(args, simulate::start(&bench, device)?, &what, &cancel)
    }

    fn init(args: &InitArgs, name: &str, role: &str) -> anyhow::Result<Draft> {
        files::init(args, name, Role::named(role))
    }

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
        doctor::examine(args, doctor)
    }

    fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
        captures::decode(args)
    }

    fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
        captures::check(args)
    }

    fn dissector(_args: &DissectorArgs) -> anyhow::Result<String> {
        Ok("-- Stock Wireshark decodes EtherNet/IP and CIP Safety, and checks the CRCs of each connection\n\
            -- whose SafetyOpen is in the capture. It needs no plugin, so this one does nothing.\n"
            .into())
    }

    fn lint(source: &Source, path: &Path, _is_bench: bool) -> Result<Linted, FileError> {
        files::lint_bench(source, path)
    }

    fn is_description(path: &Path) -> bool {
        path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("eds"))
    }

    fn lint_description(path: &Path) -> Result<Linted, FileError> {
        files::lint_eds(path)
    }

    fn schema(kind: FileKind) -> Option<schemars::Schema> {
        (kind == FileKind::Bench).then(|| schemars::schema_for!(BenchSpec))
    }
}
