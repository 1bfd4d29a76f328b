//! A simulated slave or master, without I/O.

pub mod catalogue;
mod device;
mod master;
mod models;
mod quirks;
mod slave;

pub use device::Device;
