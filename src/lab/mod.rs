//! Hooks and device variables: everything that reaches the device other than by IsoTE.

mod request;

pub use request::{Completion, Lab, Reply, Request, Ticket};
