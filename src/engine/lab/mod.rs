//! Hooks and device variables: everything that reaches the device other than by its bus.

mod background;
mod hook;
mod modbus;
mod output;
mod prompt;
mod request;
mod service;
mod shell;
mod terminal;
#[cfg(all(test, feature = "isofast"))]
mod tests;

pub use background::open;
pub use request::{Completion, Lab, Reply, Request, Ticket};
pub use shell::kill_running_hooks;
