//! The harness's side: the originator against a target, and the target against an originator.

mod channel;
mod client;
mod engine;
mod harness;
mod injection;
mod lab_check;
mod presence;
mod server;
mod steps;
#[cfg(test)]
mod tests;

pub use client::{Target, read_target};
pub use harness::Harness;
