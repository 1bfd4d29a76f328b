//! Forwarding, the faults, and what the relay remembers of the traffic.

mod classifier;
mod connection;
mod fault;
mod forwarder;
mod observed;
mod recorder;

pub use connection::{ConnectionMonitor, FRAMES_KEPT, SeenFrame};
pub use fault::{Fault, FaultKind, InTransit};
pub use forwarder::{Relay, Transport};
