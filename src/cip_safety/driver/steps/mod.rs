//! What each of CIP Safety's own steps does.

mod address;
mod common;
mod data;
mod expiry;
mod explicit;
mod opening;
mod settings;
mod storage;

pub use common::{Attempt, Run};
