//! The link and the lab that tests run on: the real ones, or a simulated device in virtual time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::ensure;

use super::device_link::{self, LinkArgs};
use crate::engine::lab::{self, Lab};
use crate::engine::outcome::{LinkFacts, RunStart};
use crate::isofast::bench::Bench;
use crate::isofast::driver::SIMULATED_HOOK;
use crate::isofast::sim::{self, Device};
use crate::isofast::suite::{Planned, Suite};
use crate::link::{Impairments, Link};

#[derive(Debug, clap::Args)]
pub struct RigArgs {
    /// The bench file
    #[arg(long, value_name = "FILE")]
    pub bench: PathBuf,
    /// Makes a run's random choices repeatable; the default is a new one each time
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Test the built-in simulated device in virtual time; nothing is sent and no hook runs
    #[arg(long)]
    pub simulated: bool,
    /// Give the simulated device a fault from `isotest simulate --list`
    #[arg(long, value_name = "NAME", requires = "simulated")]
    pub fault: Option<String>,
    /// Give the simulated device another conforming personality
    #[arg(long, value_name = "NAME", requires = "simulated")]
    pub personality: Option<String>,
    #[command(flatten)]
    pub link: LinkArgs,
}

pub struct Rig {
    pub link: Box<dyn Link>,
    pub lab: Box<dyn Lab>,
    /// Says which simulated device this is.
    pub simulated: Option<String>,
}

/// A simulated device, and the words for it in a report.
pub fn simulated_device(
    bench: &Arc<Bench>,
    personality: Option<&str>,
    fault: Option<&str>,
    seed: u64,
) -> anyhow::Result<(Device, String)> {
    let personality = personality.map_or(Ok(&sim::PERSONALITIES[0]), sim::find_personality)?;
    let (fault, role) = (fault.map(sim::find_fault).transpose()?, bench.device.role);
    let mut words = format!("personality {}", personality.name);
    if let Some(fault) = fault {
        ensure!(fault.roles.contains(&role), "`{}` is no fault of a {role}", fault.name);
        words.push_str(&format!(", fault {}", fault.name));
    }
    Ok((Device::new(bench.clone(), personality, fault, !seed), words))
}

pub fn fresh_seed() -> u64 {
    fastrand::u32(..).into()
}

pub fn word(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

impl RigArgs {
    pub fn load_bench(&self) -> anyhow::Result<Arc<Bench>> {
        let bench = Bench::load(&self.bench)?;
        bench.require_layout()?;
        Ok(Arc::new(bench))
    }

    pub fn has_raw_link(&self, bench: &Bench) -> bool {
        self.simulated || bench.harness.interface.is_some()
    }

    /// Call it after starting other threads, because it tunes the calling one.
    pub fn open(&self, bench: &Arc<Bench>, seed: u64) -> anyhow::Result<Rig> {
        if !self.simulated {
            let lab = lab::open(bench)?;
            return Ok(Rig { lab, link: device_link::open(bench, &self.link)?, simulated: None });
        }
        let (device, words) =
            simulated_device(bench, self.personality.as_deref(), self.fault.as_deref(), seed)?;
        let (link, lab) =
            sim::in_virtual_time(device, Impairments::default(), SIMULATED_HOOK, seed);
        Ok(Rig { link: Box::new(link), lab, simulated: Some(words) })
    }

    /// The start of a `run` command on the same device.
    pub fn rerun(&self, seed: u64) -> Vec<String> {
        let mut words: Vec<String> = ["isotest", "run", "--bench"].map(String::from).into();
        words.extend([word(&self.bench), "--seed".into(), seed.to_string()]);
        words.extend(self.simulated.then(|| "--simulated".into()));
        for (flag, value) in [("--fault", &self.fault), ("--personality", &self.personality)] {
            words.extend(value.iter().flat_map(|value| [flag.to_owned(), value.clone()]));
        }
        words
    }
}

impl Rig {
    pub fn start(
        &self,
        bench: &Arc<Bench>,
        seed: u64,
        suites: &[Suite],
        tests: &[Planned<'_>],
        rerun: Vec<String>,
    ) -> RunStart {
        let (kind, timestamps) = self.link.describe();
        RunStart {
            bench: bench.clone(),
            seed,
            started: self.link.now(),
            planned: tests.iter().map(|test| test.info.clone()).collect(),
            suites: suites.iter().map(Suite::source_file).collect(),
            link: LinkFacts { kind, timestamps },
            simulated: self.simulated.clone(),
            shard: None,
            rerun,
        }
    }
}
