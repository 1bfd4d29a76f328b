//! ISOfast on the command line.

mod check;
mod decode;
mod doctor;
mod fuzz;
mod init;
mod link;
mod lint;
mod mutate;
mod profile;
mod registration;
mod reload_plan;
mod replay;
mod rig;
mod sfrt;
mod simulate;
mod variants;

pub use registration::IsofastCommands;
pub use variants::describe_variants;
