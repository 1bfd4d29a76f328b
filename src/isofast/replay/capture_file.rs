//! A capture that appears under its name only once it is whole.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::capture::Writer;

pub struct CaptureFile {
    pub writer: Writer<AtomicFile>,
    path: PathBuf,
}

impl CaptureFile {
    pub fn create(path: &Path, replace: bool, label: &str) -> anyhow::Result<CaptureFile> {
        let name = path.display();
        if let Ok(found) = path.symlink_metadata() {
            ensure!(found.is_file(), "{name} exists and is not a plain file");
            ensure!(replace, "{name} exists: name another file, or add --force to replace it");
        }
        let writer = AtomicFile::create(path, Existing::replace_if(replace))
            .and_then(|file| Writer::new(file, label))
            .with_context(|| format!("cannot write {name}"))?;
        Ok(CaptureFile { writer, path: path.to_owned() })
    }

    /// Gives the file its name, unless `written` says that a packet could not be added.
    pub fn finish(self, written: io::Result<()>) -> anyhow::Result<()> {
        let CaptureFile { writer, path } = self;
        (written.and_then(|()| writer.finish()?.commit()))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
