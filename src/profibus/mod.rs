//! PROFIBUS DP, as master or slave on a serial line.

mod bench;
mod checker;
mod commands;
mod devices;
mod driver;
mod gsd;
mod requirements;
mod sim;
mod suite;
#[cfg(test)]
mod tests;
mod wire;

pub use commands::ProfibusCommands;
