//! What the relay's steps do.

pub mod contact;
mod faults;
mod flow;
mod isofast;
mod script;
mod variables;

pub use script::{Attempt, Script};
