//! The command line's work for CIP Safety.

mod captures;
mod doctor;
mod files;
mod registration;
mod rig;
mod simulate;

pub use registration::CipSafetyCommands;
