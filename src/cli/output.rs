//! Where a command's text goes: standard output, or a file that appears whole.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};

use crate::engine::atomic_file::{AtomicFile, Existing};

#[derive(Debug, clap::Args)]
pub struct Output {
    /// Write to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long, requires = "out")]
    force: bool,
}

impl Output {
    pub fn write(&self, text: &str) -> anyhow::Result<()> {
        let Some(path) = &self.out else {
            return Ok(io::stdout().write_all(text.as_bytes())?);
        };
        ensure!(
            self.force || !path.exists(),
            "{} exists: add --force to replace it",
            path.display()
        );
        let existing = if self.force { Existing::Replace } else { Existing::Keep };
        AtomicFile::save(path, existing, text.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Prints a verdict's text. A reader that leaves early must not turn the verdict into exit 0.
pub fn print(output: &[u8]) -> io::Result<()> {
    match io::stdout().write_all(output) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
