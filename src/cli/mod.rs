//! Arguments, signals and exit codes, and the commands that every protocol has.

pub mod args;
pub mod choosing;
mod commands;
mod compare;
mod demo;
pub mod device_link;
mod dispatch;
pub mod doctor;
mod exit;
mod generate;
mod help;
mod init;
mod lint;
pub mod list;
pub mod output;
mod registry;
mod report;
pub mod reporting;
pub mod rig;
pub mod run;
pub mod signals;
pub mod simulate;

pub use commands::{Commands, Draft, Linted, Rig};
pub use dispatch::main;
pub use exit::{Exit, LabError};
pub use registry::{PassThroughCommands, Registered, register, register_pass_through};
