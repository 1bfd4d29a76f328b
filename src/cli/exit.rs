//! Exit codes, which labs script against.

use std::io;
use std::process::ExitCode;

pub const HELP: &str = "Exit codes:
  0  everything that ran passed
  1  the device failed something
  2  bad usage, a bad file, or no test selected
  3  nothing failed, but something was an error or inconclusive, or everything was skipped";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Passed = 0,
    Failed = 1,
    Usage = 2,
    Undecided = 3,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> ExitCode {
        ExitCode::from(exit as u8)
    }
}

/// Something wrong with the lab and not with the user's files. It exits 3 where others exit 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LabError(pub String);

/// Prints the error that ended a command, and chooses its exit code.
pub fn explain(error: anyhow::Error) -> Exit {
    let reader_left = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|cause| cause.kind() == io::ErrorKind::BrokenPipe);
    if reader_left {
        return Exit::Passed;
    }
    anstream::eprintln!("error: {error:#}");
    if error.is::<LabError>() { Exit::Undecided } else { Exit::Usage }
}
