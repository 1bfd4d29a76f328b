//! The ActiveWDT that goes into each connection's sum, or why there is none.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use super::measured::{self, Measured};
use crate::engine::outcome::Verdict;
use crate::engine::time::Human;
use crate::isofast::bench::Bench;

#[derive(Clone, Debug)]
pub struct Watchdog {
    pub time: Duration,
    /// `given`, `configured` or `measured`.
    pub origin: &'static str,
    pub notes: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Withheld {
    /// A watchdog test failed, as opposed to being undecided.
    pub failed: bool,
    pub why: String,
}

/// By connection. A time from the command line belongs to none.
pub type Watchdogs = BTreeMap<Option<u16>, Result<Watchdog, Withheld>>;

pub fn given(time: Duration) -> Watchdogs {
    Watchdogs::from([(None, Ok(Watchdog { time, origin: "given", notes: Vec::new() }))])
}

pub fn configured(bench: &Bench) -> Watchdogs {
    let watchdog = |time| Ok(Watchdog { time, origin: "configured", notes: Vec::new() });
    bench.connections().map(|(_, it)| (Some(it.id), watchdog(it.active_wdt))).collect()
}

/// A bench's times stand in for those that were configured during the run, if they are longer.
pub fn measured(results: &Path, bench: Option<&Bench>) -> anyhow::Result<Watchdogs> {
    let mut all = measured::read(results)?;
    for (_, connection) in bench.iter().flat_map(|bench| bench.connections()) {
        let measured = all.entry(connection.id).or_default();
        measured.configured = measured.configured.max(Some(connection.active_wdt));
    }
    Ok(all.into_iter().map(|(id, measured)| (Some(id), choose(measured))).collect())
}

fn choose(
    Measured { longest, configured, doubt, untested }: Measured,
) -> Result<Watchdog, Withheld> {
    if let Some((verdict, why)) = doubt {
        return Err(Withheld { failed: verdict == Verdict::Fail, why });
    }
    let unmeasured = || Withheld { failed: false, why: "no test measured its ActiveWDT".into() };
    let longest = longest.ok_or_else(unmeasured)?;
    let mut notes = Vec::new();
    if !untested.is_empty() {
        notes.push(format!("the run holds no test of {}", untested.join(" or ")));
    }
    let Some(configured) = configured.filter(|configured| *configured > longest) else {
        return Ok(Watchdog { time: longest, origin: "measured", notes });
    };
    notes.push(format!(
        "it measured {}, which is shorter than the configured {} and is not used",
        Human(longest),
        Human(configured)
    ));
    Ok(Watchdog { time: configured, origin: "configured", notes })
}
