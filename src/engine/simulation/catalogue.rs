//! A simulated device's personalities and faults, by name.

use std::fmt;

use crate::engine::yaml::suggest;

/// A conforming way to behave.
#[derive(Clone, Copy, Debug)]
pub struct PersonalityInfo {
    pub name: &'static str,
    pub about: &'static str,
}

/// A firmware bug.
#[derive(Clone, Debug)]
pub struct FaultInfo {
    pub name: &'static str,
    pub about: &'static str,
    /// The roles in which it shows.
    pub roles: Vec<&'static str>,
    /// The requirements that it breaks, the most telling first.
    pub breaks: &'static [&'static str],
}

/// Which simulated device to be. The names are spelt as the protocol lists them.
#[derive(Clone, Copy, Debug)]
pub struct Simulation {
    pub personality: &'static str,
    pub faults: &'static [&'static str],
    pub seed: u64,
}

impl fmt::Display for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "personality {}", self.personality)?;
        self.faults.iter().try_for_each(|fault| write!(f, ", fault {fault}"))
    }
}

/// Finds a fault or personality by name, in any letter case and with `_` for `-`.
pub fn find_named<T>(
    kind: &str,
    name: &str,
    known: impl Iterator<Item = (&'static str, T)> + Clone,
) -> anyhow::Result<T> {
    let wanted = name.trim().to_lowercase().replace('_', "-");
    if let Some((_, found)) = known.clone().find(|(known, _)| *known == wanted) {
        return Ok(found);
    }
    let hint = suggest(&wanted, known.map(|(known, _)| known))
        .map_or(String::new(), |near| format!(" Did you mean `{near}`?"));
    anyhow::bail!(
        "there is no {kind} `{}`.{hint} `isotest simulate --list` names them all",
        name.escape_debug()
    )
}
