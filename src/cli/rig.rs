//! Choosing what tests run on: the real device, or a simulated one in virtual time.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::args::DEFAULT_BENCH;
use super::commands::{Bench, Commands, Rig, simulation};
use super::device_link::LinkArgs;
use crate::engine::bench::BenchFile;
use crate::engine::outcome::{Event, RunEnd, RunStart};
use crate::engine::runner::{Driver, Options, Runner};
use crate::engine::simulation::Simulation;
use crate::engine::suite::{Planned, Suite};

#[derive(Debug, clap::Args)]
pub struct RigArgs {
    /// The bench file, which describes the device and the lab
    #[arg(long, value_name = "FILE", default_value = DEFAULT_BENCH)]
    pub bench: PathBuf,
    /// Makes a run's random choices repeatable; the default is a new one each time
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Test the built-in simulated device in virtual time; nothing is sent and no hook runs
    #[arg(long)]
    pub simulated: bool,
    /// Give the simulated device a fault from `isotest simulate --list`; may be repeated
    #[arg(long, value_name = "NAME", requires = "simulated")]
    pub fault: Vec<String>,
    /// Give the simulated device another conforming personality
    #[arg(long, value_name = "NAME", requires = "simulated")]
    pub personality: Option<String>,
    #[command(flatten)]
    pub link: LinkArgs,
}

pub fn fresh_seed() -> u64 {
    fastrand::u32(..).into()
}

pub fn word(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

impl RigArgs {
    /// Opens the rig, and says which simulated device is on it, if one is. Call it after starting
    /// other threads, because it tunes the calling one.
    pub fn open<C: Commands>(
        &self,
        bench: &Arc<Bench<C>>,
        seed: u64,
    ) -> anyhow::Result<(Rig<C::Driver>, Option<Simulation>)> {
        if !self.simulated {
            return Ok((C::connect(bench, &self.link, seed)?, None));
        }
        let (personality, fault) = (self.personality.as_deref(), self.fault.as_slice());
        let device = simulation::<C>(&bench.summary().role, personality, fault, seed)?;
        Ok((C::connect_simulated(bench, device)?, Some(device)))
    }

    /// The start of a `run` command on the same device.
    pub fn rerun(&self, seed: u64) -> Vec<String> {
        let mut words: Vec<String> = ["isotest", "run", "--bench"].map(String::from).into();
        words.extend([word(&self.bench), "--seed".into(), seed.to_string()]);
        words.extend(self.simulated.then(|| "--simulated".into()));
        for (flag, value) in
            [("--fault", self.fault.as_slice()), ("--personality", self.personality.as_slice())]
        {
            words.extend(value.iter().flat_map(|value| [flag.to_owned(), value.clone()]));
        }
        words
    }
}

impl<D: Driver> Rig<D> {
    /// What the reports need to know before the first test.
    pub fn start(
        &self,
        simulated: Option<Simulation>,
        seed: u64,
        suites: &[Suite<D::Protocol>],
        tests: &[Planned<'_, D::Protocol>],
    ) -> RunStart {
        RunStart {
            bench: self.driver.bench(),
            seed,
            started: D::clock(&self.transport),
            planned: tests.iter().map(|test| test.info.clone()).collect(),
            suites: suites.iter().map(Suite::source_file).collect(),
            link: self.link.clone(),
            simulated: simulated.map(|device| device.to_string()),
            shard: None,
            rerun: Vec::new(),
        }
    }

    /// Runs the tests, and closes the connections.
    pub fn run(
        self,
        tests: &[Planned<'_, D::Protocol>],
        events: Sender<Event>,
        options: Options,
    ) -> RunEnd {
        let mut runner = Runner::new(self.driver, self.transport, self.lab, events, options);
        runner.run(tests);
        runner.finish()
    }
}
