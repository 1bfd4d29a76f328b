//! Device variables in the registers and coils of a Modbus TCP server.

mod client;
mod connection;
mod plausibility;
mod registers;

pub use client::{Access, Client};
