//! CIP Safety's steps and names in the suite language.

mod names;
mod protocol;
pub mod step;

pub use names::{Template, field_of, opening_value};
pub use protocol::CipSafety;
