//! Files that appear under their name whole, or not at all.

use std::fs::Permissions;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// The names of unfinished files start with this. Only a killed process leaves one behind.
pub const PARTIAL_PREFIX: &str = ".isotest-partial";
const BUFFER_SIZE: usize = 1 << 16;

/// What happens to a file that already has the name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Replace,
    /// The write fails with `AlreadyExists`.
    Keep,
}

impl Existing {
    /// The meaning of a command's `--force` flag.
    pub fn replace_if(force: bool) -> Existing {
        if force { Existing::Replace } else { Existing::Keep }
    }
}

/// A buffered file under a temporary name. Dropping it without `commit` deletes it.
pub struct AtomicFile {
    file: BufWriter<NamedTempFile>,
    path: PathBuf,
    existing: Existing,
}

impl AtomicFile {
    pub fn create(path: &Path, existing: Existing) -> io::Result<AtomicFile> {
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let file = tempfile::Builder::new()
            .prefix(PARTIAL_PREFIX)
            // The umask then applies, as it does to any other new file.
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder.unwrap_or(Path::new(".")))?;
        let file = BufWriter::with_capacity(BUFFER_SIZE, file);
        Ok(AtomicFile { file, path: path.to_owned(), existing })
    }

    /// Writes a whole file in one call.
    pub fn save(path: &Path, existing: Existing, bytes: &[u8]) -> io::Result<()> {
        let mut file = AtomicFile::create(path, existing)?;
        file.write_all(bytes)?;
        file.commit()
    }

    /// Gives the file its name.
    pub fn commit(self) -> io::Result<()> {
        let file = self.file.into_inner()?;
        match self.existing {
            Existing::Replace => file.persist(&self.path)?,
            Existing::Keep => file.persist_noclobber(&self.path)?,
        };
        Ok(())
    }
}

impl Write for AtomicFile {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_existing_file_changes_only_on_a_commit_that_may_replace_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        AtomicFile::save(&path, Existing::Keep, b"first").unwrap();
        let refused = AtomicFile::save(&path, Existing::Keep, b"second").unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::AlreadyExists);
        AtomicFile::create(&path, Existing::Replace).unwrap().write_all(b"dropped").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"first");
        AtomicFile::save(&path, Existing::Replace, b"third").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"third");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
