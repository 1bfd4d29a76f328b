//! ISOfast and its transport IsoTE, on a wire profile that a lab replaces.

pub mod bench;
pub mod bench_file;
pub mod checker;
pub mod commands;
pub mod dissector;
pub mod driver;
pub mod fuzz;
pub mod infer;
pub mod ladder;
pub mod links;
pub mod mutate;
pub mod protocol;
pub mod replay;
pub mod requirements;
pub mod sim;
pub mod suite;
pub mod wire;

pub use bench_file::INFO;
pub use commands::IsofastCommands;
