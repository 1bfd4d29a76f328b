//! The circumstances of one bench's share of a run.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::hash::sha256;
use crate::engine::bench::BenchFile;
use crate::engine::outcome::{LinkFacts, RunEnd, RunStart};
use crate::engine::time::{Time, as_nanos};
use crate::engine::yaml::Source;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    #[serde(rename = "started_ns")]
    pub started: Time,
    pub seed: Seed,
    pub shard: Option<Shard>,
    pub firmware: Option<String>,
    pub simulated: Option<String>,
    pub bench: BenchRecord,
    pub link: LinkFacts,
    pub suites: Vec<HashedFile>,
    pub rerun: Vec<String>,
    /// Missing where the process was killed.
    pub end: Option<RunEnd>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub index: u32,
    pub count: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BenchRecord {
    pub name: String,
    /// The device's.
    pub role: String,
    pub device: String,
    pub harness: String,
    #[serde(rename = "cycle_time_ns", with = "as_nanos")]
    pub cycle_time: Duration,
    pub connections: Vec<ConnectionRecord>,
    pub sha256: String,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConnectionRecord {
    pub id: u16,
    #[serde(rename = "active_wdt_ns", with = "as_nanos")]
    pub active_wdt: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HashedFile {
    pub name: String,
    pub sha256: String,
}

impl Part {
    pub fn of(start: &RunStart) -> Part {
        let suites = (start.suites.iter())
            .map(|file| HashedFile { name: file.name.clone(), sha256: sha256(&file.bytes) });
        Part {
            started: start.started,
            seed: Seed(start.seed),
            shard: start.shard.map(|(index, count)| Shard { index, count }),
            firmware: None,
            simulated: start.simulated.clone(),
            bench: BenchRecord::of(&*start.bench),
            link: start.link.clone(),
            suites: suites.collect(),
            rerun: start.rerun.clone(),
            end: None,
        }
    }
}

impl BenchRecord {
    fn of(bench: &dyn BenchFile) -> BenchRecord {
        let file = bench.path().filter(|path| path.is_file());
        let bytes = match file.and_then(|path| Source::read(path).ok()) {
            Some(source) => source.bytes().to_vec(),
            None => bench.to_yaml().into_bytes(),
        };
        let summary = bench.summary();
        let connections =
            summary.watchdogs.iter().map(|&(id, active_wdt)| ConnectionRecord { id, active_wdt });
        let encoding = match str::from_utf8(&bytes) {
            Ok(_) => encoding_rs::UTF_8,
            Err(_) => encoding_rs::WINDOWS_1252,
        };
        BenchRecord {
            name: summary.name,
            role: summary.role,
            device: summary.device,
            harness: summary.harness,
            cycle_time: summary.cycle_time,
            connections: connections.collect(),
            sha256: sha256(&bytes),
            text: encoding.decode(&bytes).0.into_owned(),
        }
    }
}

/// A JSON number while a double holds it exactly, and a string of digits above that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seed(pub u64);

impl Serialize for Seed {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.0 < 1 << 53 { to.serialize_u64(self.0) } else { to.collect_str(self) }
    }
}

impl<'de> Deserialize<'de> for Seed {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Seed, D::Error> {
        let value = serde_json::Value::deserialize(from)?;
        (value.as_u64().or_else(|| value.as_str()?.parse().ok()).map(Seed))
            .ok_or_else(|| serde::de::Error::custom("the seed is not a whole number"))
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case(42, "42")]
    #[case((1 << 53) - 1, "9007199254740991")]
    #[case(u64::MAX, "\"18446744073709551615\"")]
    fn a_seed_survives_readers_that_use_doubles(#[case] seed: u64, #[case] json: &str) {
        assert_eq!(serde_json::to_string(&Seed(seed)).unwrap(), json);
        assert_eq!(serde_json::from_str::<Seed>(json).unwrap(), Seed(seed));
    }
}
