//! The harness's side of ISOfast. It has no watchdog, and sends whatever a step asks for.

mod channel;
mod connection;
mod contradiction;
mod control_run;
mod engine;
mod evidence;
mod late_answer;
mod load;
mod malformed;
mod observation;
mod presence;
mod scope;
mod script;
mod setup;
mod state;
mod steadiness;
mod steps;
#[cfg(test)]
mod tests;
mod traffic;

pub use setup::{Runner, rehearse, runner};
pub use state::RunState;
pub use traffic::Transport;
