//! What a protocol provides, so that the command line can offer it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::ensure;

use super::args::{
    CheckArgs, DecodeArgs, DissectorArgs, DoctorArgs, FileKind, InitArgs, SimulateArgs,
};
use super::device_link::LinkArgs;
use super::doctor::Doctor;
use super::exit::Exit;
use crate::engine::bench::ProtocolInfo;
use crate::engine::lab::Lab;
use crate::engine::outcome::LinkFacts;
use crate::engine::runner::{BenchOf, Driver, StepDriver, Traffic};
use crate::engine::simulation::{Background, FaultInfo, PersonalityInfo, Simulation, find_named};
use crate::engine::suite::{Planned, Protocol};
use crate::engine::yaml::{FileError, Source, find_name};

pub type ProtocolOf<C> = <<C as Commands>::Driver as StepDriver>::Protocol;
pub type Bench<C> = BenchOf<<C as Commands>::Driver>;

/// The driver, link and lab that tests run on.
pub struct Rig<D: Traffic> {
    pub driver: D,
    pub transport: D::Transport,
    pub lab: Box<dyn Lab>,
    pub link: LinkFacts,
    /// A simulated device on its own thread, which runs until this is dropped.
    #[expect(dead_code, reason = "it is only held")]
    pub device: Option<Background>,
}

/// What `lint` found in a file.
#[derive(Default)]
pub struct Linted {
    /// What the file is, such as `the bench of a slave with 2 modules`.
    pub summary: String,
    pub errors: Vec<FileError>,
    pub warnings: Vec<FileError>,
}

/// A first bench file, and the files that go beside it, by name.
pub struct Draft {
    pub text: String,
    pub beside: Vec<(PathBuf, Vec<u8>)>,
}

/// `run`, `demo` and `list` exist once. A protocol gives them a rig, and does the other commands itself.
pub trait Commands: Sized + 'static {
    type Driver: Driver;

    /// The word that `--protocol` takes.
    const NAME: &'static str = <ProtocolOf<Self> as Protocol>::INFO.name;
    /// The endings of the ids of the tests that `demo` runs. The first shows a working connection.
    const DEMO_TESTS: &'static [&'static str];

    /// Whether a bench, suite or profile is this protocol's.
    fn claims(source: &Source) -> bool {
        let named = source.top_level_text("protocol").unwrap_or(ProtocolInfo::DEFAULT_NAME);
        find_name(named, &[Self::NAME]).is_some()
    }

    fn load_bench(path: &Path) -> anyhow::Result<Bench<Self>>;

    /// Locks the bench and opens its link and lab. It tunes the calling thread, so it comes last.
    fn connect(
        bench: &Arc<Bench<Self>>,
        link: &LinkArgs,
        seed: u64,
    ) -> anyhow::Result<Rig<Self::Driver>>;

    /// The simulated device in virtual time.
    fn connect_simulated(
        bench: &Arc<Bench<Self>>,
        device: Simulation,
    ) -> anyhow::Result<Rig<Self::Driver>>;

    /// A bench for `demo`, whose link needs no privileges and no hardware.
    fn demo_bench(role: &str) -> anyhow::Result<Bench<Self>>;

    /// Starts that bench's simulated device in real time, and connects to it.
    fn connect_demo(
        bench: &Arc<Bench<Self>>,
        device: Simulation,
    ) -> anyhow::Result<Rig<Self::Driver>>;

    /// The default personality comes first.
    fn personalities() -> Vec<PersonalityInfo>;

    fn faults() -> Vec<FaultInfo>;

    /// Serves as the device or, with `--record`, writes a capture of it.
    fn simulate(
        args: &SimulateArgs,
        bench: Arc<Bench<Self>>,
        device: Simulation,
    ) -> anyhow::Result<Exit>;

    /// `name` is for the bench's `name:`, and `role` is one of the protocol's.
    fn init(args: &InitArgs, name: &str, role: &str) -> anyhow::Result<Draft>;

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()>;

    fn decode(args: &DecodeArgs) -> anyhow::Result<Exit>;

    fn check(args: &CheckArgs) -> anyhow::Result<Exit>;

    /// The text of a Wireshark plugin.
    fn dissector(args: &DissectorArgs) -> anyhow::Result<String>;

    /// Checks a YAML file that is no suite. `is_bench` means that the user has said so.
    fn lint(source: &Source, path: &Path, is_bench: bool) -> Result<Linted, FileError>;

    /// Checks what those files must not have in common, such as an id that is unique in a network.
    fn lint_together(_files: &[(PathBuf, Source)]) -> Linted {
        Linted::default()
    }

    /// Whether the file's name marks it as a device description of this protocol, such as a GSD file.
    fn is_description(_path: &Path) -> bool {
        false
    }

    fn lint_description(_path: &Path) -> Result<Linted, FileError> {
        Ok(Linted::default())
    }

    /// The schema of the bench, and of any other kind of file but the suite.
    fn schema(kind: FileKind) -> Option<schemars::Schema>;

    /// Lists the reload variants that the tests need, and writes them into `folder`.
    fn list_variants(
        _bench: &Bench<Self>,
        _tests: &[Planned<'_, ProtocolOf<Self>>],
        _folder: Option<&Path>,
    ) -> anyhow::Result<String> {
        Ok(String::new())
    }

    /// Adds the commands that only this protocol has.
    fn add_own_commands(root: clap::Command) -> clap::Command {
        root
    }

    /// Runs one of those commands. `None` if the chosen command is not among them.
    fn run_own_command(_matches: &clap::ArgMatches) -> Option<anyhow::Result<Exit>> {
        None
    }
}

pub fn find_fault<C: Commands>(name: &str) -> anyhow::Result<FaultInfo> {
    find_named("fault", name, C::faults().into_iter().map(|fault| (fault.name, fault)))
}

/// Looks up the names that the user gave for a simulated device in this role.
pub fn simulation<C: Commands>(
    role: &str,
    personality: Option<&str>,
    faults: &[String],
    seed: u64,
) -> anyhow::Result<Simulation> {
    let known = C::personalities().into_iter().map(|it| (it.name, it.name));
    let default = known.clone().next().map_or("", |(name, _)| name);
    let personality =
        personality.map_or(Ok(default), |name| find_named("personality", name, known))?;
    let mut names = Vec::new();
    for fault in faults {
        let FaultInfo { name, roles, .. } = find_fault::<C>(fault)?;
        let own = roles.join(" or ");
        ensure!(
            roles.contains(&role),
            "`{name}` is a fault of a {own}, and no fault of a {role}, which the bench's device is"
        );
        ensure!(!names.contains(&name), "the fault `{name}` is given twice");
        names.push(name);
    }
    Ok(Simulation { personality, faults: names.leak(), seed })
}
