//! The simulated device: conforming state machines, with personalities and faults around them.

mod connection;
mod control;
mod cycle;
mod device;
mod faults;
mod personalities;
mod quirk;
mod real_time;
mod record;
mod reload;
mod station;
mod suspect;
#[cfg(test)]
mod tests;
mod variables;
mod virtual_time;

pub use control::{ControlSocket, Order, ask};
pub use device::Device;
pub use faults::{Fault, faults, find_fault};
pub use personalities::{PERSONALITIES, Personality, find_personality};
pub use real_time::in_background;
pub use record::Pair;
pub use virtual_time::in_virtual_time;

use crate::engine::yaml::suggest;

/// Finds a fault or personality by name, in any letter case and with `_` for `-`.
fn find_named<T>(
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
