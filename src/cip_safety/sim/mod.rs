//! A simulated target or originator, conforming or faulty. It does no I/O of its own.

mod connection;
mod consumer;
mod device;
mod faults;
mod objects;
mod opening;
mod originator;
mod personalities;
mod producer;
mod quirk;
mod running;
mod station;
mod target;

pub use device::Device;
pub use faults::FAULTS;
#[cfg(test)]
pub use faults::Fault;
pub use personalities::PERSONALITIES;
pub use running::{in_virtual_time, quirks, turn};
pub use station::BOOT_TIME;
