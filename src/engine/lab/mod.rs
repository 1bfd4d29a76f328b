//! Hooks and device variables: everything that reaches the device other than by IsoTE.

mod background;
mod hook;
mod modbus;
mod output;
mod prompt;
mod request;
mod service;
mod shell;
#[cfg(test)]
mod tests;
mod variant;

pub use background::open;
pub use request::{Completion, Lab, Reply, Request, Ticket};
pub use shell::kill_running_hooks;
