//! A driver that sits between two real devices, forwards their datagrams, and injects faults.
//!
//! It needs no wire layout. It judges by device variables, and by when and how the bytes change.

mod bench;
mod commands;
mod driver;
mod flow;
mod requirements;
mod sides;
mod steps;
mod suite;
#[cfg(test)]
mod tests;
mod traffic;

pub use commands::{BlackChannelCommands, SafeethernetCommands};
