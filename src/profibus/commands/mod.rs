//! PROFIBUS DP's part of the commands that every protocol has.

mod doctor;
mod init;
mod recording;
pub mod rig;
mod source;

use std::path::Path;
use std::sync::Arc;

use super::bench::{Bench, BenchSpec};
use super::driver::Bus;
use super::gsd::Gsd;
use super::sim::catalogue;
use super::wire::{Service, command, diagnosis, fc, parameters};
use crate::cli::args::{
    CheckArgs, DecodeArgs, DissectorArgs, DoctorArgs, FileKind, InitArgs, SimulateArgs,
};
use crate::cli::device_link::LinkArgs;
use crate::cli::doctor::Doctor;
use crate::cli::signals::cancel_on_signal;
use crate::cli::{Commands, Draft, Exit, Linted, Rig, simulate};
use crate::engine::simulation::{FaultInfo, PersonalityInfo, Simulation};
use crate::engine::text::count;
use crate::engine::yaml::{FileError, Source};

pub struct ProfibusCommands;

impl Commands for ProfibusCommands {
    type Driver = Bus;

    const DEMO_TESTS: &'static [&'static str] = &[
        "start.plain",
        "damage.ignored.fcs",
        "prm.wrong-ident.low-byte",
        "watchdog.measure",
        "watchdog.outputs-safe",
        "retry.same-fcb",
        "diag.flagged",
    ];

    fn load_bench(path: &Path) -> anyhow::Result<Bench> {
        Ok(Bench::load(path)?)
    }

    fn connect(bench: &Arc<Bench>, link: &LinkArgs, _: u64) -> anyhow::Result<Rig<Bus>> {
        rig::real(bench, link)
    }

    fn connect_simulated(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Bus>> {
        Ok(rig::in_virtual_time(
            bench,
            device.personality,
            device.faults,
            &rig::SimulatedLab::sound(device.seed),
        ))
    }

    fn demo_bench(role: &str) -> anyhow::Result<Bench> {
        Ok(rig::demo_bench(role))
    }

    fn connect_demo(bench: &Arc<Bench>, device: Simulation) -> anyhow::Result<Rig<Bus>> {
        rig::on_pseudo_terminal(bench, device)
    }

    fn personalities() -> Vec<PersonalityInfo> {
        catalogue::personalities()
    }

    fn faults() -> Vec<FaultInfo> {
        catalogue::faults()
    }

    fn simulate(
        args: &SimulateArgs,
        bench: Arc<Bench>,
        device: Simulation,
    ) -> anyhow::Result<Exit> {
        let what = simulate::describe(bench.role.name(), device);
        if let Some(path) = &args.record {
            return rig::record(&bench, device, &what, path, args);
        }
        let cancel = cancel_on_signal()?;
        let (running, lab, line) = rig::start_device(&bench, device)?;
        let what = format!("{what} at station {} on {line}", bench.device);
        simulate::serve::<Self>(args, (running, lab), &what, &cancel)
    }

    fn init(args: &InitArgs, name: &str, role: &str) -> anyhow::Result<Draft> {
        init::draft(args, name, role).map(|text| Draft { text, beside: Vec::new() })
    }

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
        doctor::examine(args, doctor)
    }

    fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
        recording::decode(args)
    }

    fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
        recording::check(args)
    }

    fn dissector(_: &DissectorArgs) -> anyhow::Result<String> {
        Ok(dissector())
    }

    fn lint(source: &Source, path: &Path, _: bool) -> Result<Linted, FileError> {
        let Bench { role, slave, warnings, .. } = Bench::from_source(source, Some(path))?;
        let (role, lengths) = (role.name(), slave.lengths);
        let summary = format!(
            "the bench of a DP {role}, with {} bytes in and {} out",
            lengths.inputs, lengths.outputs
        );
        Ok(Linted { summary, warnings, errors: Vec::new() })
    }

    /// The last letter of a GSD file's extension is its language.
    fn is_description(path: &Path) -> bool {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        extension.len() == 3 && extension.starts_with("gs")
    }

    fn lint_description(path: &Path) -> Result<Linted, FileError> {
        let gsd = Gsd::load(path)?;
        let (model, modules) = (gsd.text("Model_Name"), count(gsd.modules.len(), "module"));
        let summary = format!("the GSD file of {model}, ident 0x{:04X}, with {modules}", gsd.ident);
        Ok(Linted { summary, warnings: gsd.tolerated, errors: Vec::new() })
    }

    fn schema(kind: FileKind) -> Option<schemars::Schema> {
        (kind == FileKind::Bench).then(|| schemars::schema_for!(BenchSpec))
    }
}

/// The Wireshark plugin, with the names that `decode` uses.
fn dissector() -> String {
    fn table<T: Into<u32>>(rows: impl IntoIterator<Item = (&'static str, T)>) -> String {
        let rows = rows.into_iter().map(|(name, code)| format!("[{}] = \"{name}\"", code.into()));
        format!("{{ {} }}", rows.collect::<Vec<_>>().join(", "))
    }
    let tables = [
        (
            "@SERVICES@",
            table(Service::ALL.into_iter().filter_map(|(_, name, sap)| Some((name, sap?)))),
        ),
        ("@FUNCTIONS@", table(fc::FUNCTIONS.iter().copied())),
        ("@STATUSES@", table(fc::STATUSES.iter().copied())),
        ("@DIAG_BITS@", table(diagnosis::STATUS_BITS.iter().copied())),
        ("@PRM_BITS@", table(parameters::STATUS_BITS.iter().copied())),
        ("@COMMAND_BITS@", table(command::NAMES.iter().copied())),
    ];
    tables.iter().fold(include_str!("plugin.lua").into(), |text: String, (mark, table)| {
        text.replace(mark, table)
    })
}
