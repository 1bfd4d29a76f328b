//! The harness on a DP bus: a master for testing slaves, and a slave for testing masters.

mod attempt;
mod bus;
pub mod contact;
mod damage;
mod engine;
pub mod requester;
mod responder;
mod start_up;
mod steps;

pub use bus::Bus;
