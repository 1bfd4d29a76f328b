//! CIP Safety on EtherNet/IP.

mod bench;
mod bench_file;
mod checker;
mod commands;
mod driver;
mod eds;
mod requirements;
mod sim;
mod suite;
mod wire;

pub use commands::CipSafetyCommands;
