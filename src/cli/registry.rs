//! The protocols of this build, and which of them a command is for.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};

use super::args::{
    BenchArgs, CheckArgs, DEFAULT_BENCH, DecodeArgs, DissectorArgs, DoctorArgs, FileKind, InitArgs,
    SimulateArgs,
};
use super::commands::{Commands, Draft, Linted, ProtocolOf};
use super::doctor::Doctor;
use super::exit::Exit;
use super::{demo, init, list, run, simulate};
use crate::engine::bench::ProtocolInfo;
use crate::engine::suite::{self, Protocol, Suite};
use crate::engine::yaml::{FileError, Source, find_name, unknown};

type Finished = anyhow::Result<Exit>;

/// A protocol's `Commands` without their types, so that protocols can stand in one list.
#[derive(Clone, Copy)]
pub struct Registered {
    pub name: &'static str,
    pub info: &'static ProtocolInfo,
    pub claims: fn(&Source) -> bool,
    pub run: fn(run::Args) -> Finished,
    pub demo: fn(demo::Args) -> Finished,
    pub list: fn(list::Args) -> Finished,
    pub simulate: fn(SimulateArgs) -> Finished,
    pub init: fn(InitArgs) -> Finished,
    pub doctor: fn(&DoctorArgs, &mut Doctor) -> anyhow::Result<()>,
    pub decode: fn(&DecodeArgs) -> Finished,
    pub check: fn(&CheckArgs) -> Finished,
    pub dissector: fn(&DissectorArgs) -> anyhow::Result<String>,
    pub count_tests: fn(Source) -> Result<usize, FileError>,
    pub lint: fn(&Source, &Path, bool) -> Result<Linted, FileError>,
    pub lint_together: fn(&[(PathBuf, Source)]) -> Linted,
    pub is_description: fn(&Path) -> bool,
    pub lint_description: fn(&Path) -> Result<Linted, FileError>,
    pub schema: fn(FileKind) -> Option<schemars::Schema>,
    pub add_own_commands: fn(clap::Command) -> clap::Command,
    pub run_own_command: fn(&clap::ArgMatches) -> Option<Finished>,
}

pub const fn register<C: Commands>() -> Registered {
    Registered {
        name: C::NAME,
        info: ProtocolOf::<C>::INFO,
        claims: C::claims,
        run: run::run::<C>,
        demo: demo::run::<C>,
        list: list::run::<C>,
        simulate: simulate::run::<C>,
        init: init::run::<C>,
        doctor: C::doctor,
        decode: C::decode,
        check: C::check,
        dissector: C::dissector,
        count_tests: |source| Ok(Suite::<ProtocolOf<C>>::from_source(source)?.file.tests.len()),
        lint: C::lint,
        lint_together: C::lint_together,
        is_description: C::is_description,
        lint_description: C::lint_description,
        schema: |kind| match kind {
            FileKind::Suite => Some(suite::json_schema::<ProtocolOf<C>>()),
            other => C::schema(other),
        },
        add_own_commands: C::add_own_commands,
        run_own_command: C::run_own_command,
    }
}

/// What a driver provides that plays no device and has its own command to run tests, as the relay.
pub trait PassThroughCommands: 'static {
    type Protocol: Protocol;

    const INFO: &'static ProtocolInfo;
    /// Why the commands that need a wire format or a simulated device refuse its files.
    const REFUSAL: &'static str;

    fn claims(source: &Source) -> bool;

    fn list(args: list::Args) -> Finished;

    fn init(args: &InitArgs, name: &str) -> anyhow::Result<Draft>;

    fn doctor(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()>;

    fn lint_bench(source: &Source, path: &Path) -> Result<Linted, FileError>;

    fn bench_schema() -> schemars::Schema;

    fn add_own_commands(root: clap::Command) -> clap::Command;

    fn run_own_command(matches: &clap::ArgMatches) -> Option<Finished>;
}

pub const fn register_pass_through<C: PassThroughCommands>() -> Registered {
    Registered {
        name: C::INFO.name,
        info: C::INFO,
        claims: C::claims,
        run: |_| bail!(C::REFUSAL),
        demo: |_| bail!(C::REFUSAL),
        list: C::list,
        simulate: |_| bail!(C::REFUSAL),
        init: |args| init::write(&args, |name| C::init(&args, name)),
        doctor: C::doctor,
        decode: |_| bail!(C::REFUSAL),
        check: |_| bail!(C::REFUSAL),
        dissector: |_| bail!(C::REFUSAL),
        count_tests: |source| Ok(Suite::<C::Protocol>::from_source(source)?.file.tests.len()),
        lint: |source, path, _| C::lint_bench(source, path),
        lint_together: |_| Linted::default(),
        is_description: |_| false,
        lint_description: |_| Ok(Linted::default()),
        schema: |kind| match kind {
            FileKind::Suite | FileKind::RelaySuite => Some(suite::json_schema::<C::Protocol>()),
            FileKind::Bench => Some(C::bench_schema()),
            FileKind::Profile => None,
        },
        add_own_commands: C::add_own_commands,
        run_own_command: C::run_own_command,
    }
}

/// The first protocol that claims a file gets it.
#[derive(Clone, Copy)]
pub struct Registry(pub &'static [Registered]);

impl Registry {
    pub fn infos(self) -> Vec<&'static ProtocolInfo> {
        self.0.iter().map(|protocol| protocol.info).collect()
    }

    fn names(self) -> Vec<&'static str> {
        self.0.iter().map(|protocol| protocol.name).collect()
    }

    /// The protocol that `--protocol` names, or the default.
    pub fn named(self, word: Option<&str>) -> anyhow::Result<&'static Registered> {
        let word = word.unwrap_or(ProtocolInfo::DEFAULT_NAME);
        let name = find_name(word, &self.names());
        let found = self.0.iter().find(|protocol| Some(protocol.name) == name);
        found.ok_or_else(|| anyhow!(unknown("protocol", word, &self.names())))
    }

    pub fn of_source(self, source: &Source) -> Result<&'static Registered, FileError> {
        self.0.iter().find(|protocol| (protocol.claims)(source)).ok_or_else(|| {
            let word = source.top_level_text("protocol").unwrap_or(ProtocolInfo::DEFAULT_NAME);
            source.error_at(source.locate("protocol"), unknown("protocol", word, &self.names()))
        })
    }

    pub fn of_file(self, path: &Path) -> anyhow::Result<&'static Registered> {
        let source = Source::read(path);
        let source = match path == Path::new(DEFAULT_BENCH) && !path.exists() {
            true => {
                source.context("name a bench with --bench, or write one with `isotest init`")?
            }
            false => source?,
        };
        Ok(self.of_source(&source)?)
    }

    /// The protocol of the bench or of `--protocol`. It fills in bench.yaml, if that is there and fits.
    pub fn of_bench(self, args: &mut BenchArgs) -> anyhow::Result<&'static Registered> {
        let named = self.named(args.protocol.as_deref());
        let default = Some(Path::new(DEFAULT_BENCH)).filter(|path| path.is_file());
        let Some(path) = args.path.as_deref().or(default) else { return named };
        let own = self.of_file(path)?;
        if args.protocol.is_some() {
            let named = named?;
            match (named.name == own.name, &args.path) {
                (true, _) => {}
                (false, None) => return Ok(named),
                (false, Some(_)) => {
                    bail!("{} is for {}, not for {}", path.display(), own.name, named.name)
                }
            }
        }
        args.path = Some(path.to_owned());
        Ok(own)
    }
}
