//! A capture that appears under its name only once it is whole.

use std::fs::Permissions;
use std::io::{self, BufWriter};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;

use crate::engine::capture::Writer;

pub struct CaptureFile {
    pub writer: Writer<BufWriter<NamedTempFile>>,
    path: PathBuf,
    replace: bool,
}

impl CaptureFile {
    pub fn create(path: &Path, replace: bool, label: &str) -> anyhow::Result<CaptureFile> {
        let name = path.display();
        if let Ok(found) = path.symlink_metadata() {
            ensure!(found.is_file(), "{name} exists and is not a plain file");
            ensure!(replace, "{name} exists: name another file, or add --force to replace it");
        }
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let writer = tempfile::Builder::new()
            .prefix(".isotest-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder.unwrap_or(Path::new(".")))
            .and_then(|file| Writer::new(BufWriter::with_capacity(1 << 18, file), label))
            .with_context(|| format!("cannot write {name}"))?;
        Ok(CaptureFile { writer, path: path.to_owned(), replace })
    }

    /// Gives the file its name, unless `written` says that a packet could not be added.
    pub fn finish(self, written: io::Result<()>) -> anyhow::Result<()> {
        let CaptureFile { writer, path, replace } = self;
        let keep = || {
            written?;
            let file = writer.finish()?.into_inner()?;
            if replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
            io::Result::Ok(())
        };
        keep().with_context(|| format!("cannot write {}", path.display()))
    }
}
