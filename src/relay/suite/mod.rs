//! What the relay adds to the engine's suite language.

pub mod injection;
pub mod names;
mod protocol;
pub mod step;

pub use protocol::RelayProtocol;
