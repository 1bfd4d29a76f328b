//! The simulated device: conforming state machines, with personalities and faults around them.

mod bad_frame;
mod connection;
mod cycle;
mod device;
mod each_quirk;
mod faults;
mod mirror;
mod personalities;
mod quirk;
mod real_time;
mod record;
mod reload;
mod reloading;
mod setup;
mod station;
#[cfg(test)]
mod tests;
mod variables;
mod virtual_time;

pub use device::Device;
pub use faults::{Fault, faults, find_fault};
pub use personalities::{PERSONALITIES, Personality, find_personality};
pub use real_time::in_background;
pub use record::Pair;
pub use virtual_time::in_virtual_time;

use crate::engine::simulation::find_named;
