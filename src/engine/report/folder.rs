//! A run's folder: claimed by one process, and written one whole file at a time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::file_names::{CAPTURES, CHECKSUMS, JUNIT, LADDERS, PAGE, RESULTS, STYLES, capture_path};
use super::results::Results;
use crate::engine::atomic_file::{AtomicFile, Existing, PARTIAL_PREFIX};
use crate::engine::text;
use crate::engine::time::Time;

/// `RESULTS` is last, so that a folder reads as a run until all else is gone.
const REPORTS: [&str; 6] = [CHECKSUMS, STYLES, PAGE, JUNIT, LADDERS, RESULTS];

#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// The files of the run that this one replaces.
    replaced: Vec<PathBuf>,
    created: bool,
    _lock: Option<Flock<File>>,
}

impl Folder {
    /// Takes a folder for a new run. With `force`, `clear` later removes the run that it holds.
    pub fn claim(path: &Path, force: bool) -> anyhow::Result<Folder> {
        let created = !path.exists();
        fs::create_dir_all(path)
            .with_context(|| format!("cannot make the folder {}", path.display()))?;
        let mut folder = Folder::open(path)?;
        folder.created = created;
        let shown = path.display();
        match REPORTS.iter().rfind(|name| path.join(name).symlink_metadata().is_ok()) {
            None => {}
            Some(&RESULTS) if force => {
                let old = Results::load(path).context("--force only replaces a run of isotest")?;
                let captures = old.captures().filter_map(|(name, _)| capture_path(path, name));
                let reports = REPORTS.map(|name| path.join(name));
                folder.replaced = captures.chain(unfinished_files(path)).chain(reports).collect();
            }
            Some(&RESULTS) => bail!(
                "{shown} already holds a run: choose another --out, or add --force to replace it"
            ),
            Some(name) => bail!(
                "{shown} already holds a file {name} that belongs to no run: move it, or choose another --out"
            ),
        }
        // The file is dropped unfinished, so it only shows whether the folder can be written.
        (AtomicFile::create(&path.join(RESULTS), Existing::Keep).map(drop))
            .or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
            .with_context(|| format!("cannot write in {shown}"))?;
        Ok(folder)
    }

    /// Takes a new folder under `parent`, named after the time.
    pub fn claim_new(parent: &Path, now: Time) -> anyhow::Result<Folder> {
        let cannot = || format!("cannot make a folder under {}", parent.display());
        fs::create_dir_all(parent).with_context(cannot)?;
        let stamp = text::rfc3339(now).replace(':', "");
        let mut path = parent.join(&stamp);
        let mut number = 1;
        while let Err(error) = fs::create_dir(&path) {
            if error.kind() != io::ErrorKind::AlreadyExists {
                return Err(error).with_context(cannot);
            }
            number += 1;
            path = parent.join(format!("{stamp}-{number}"));
        }
        let mut folder = Folder::open(&path)?;
        folder.created = true;
        Ok(folder)
    }

    /// Takes a folder as it is.
    pub fn open(path: &Path) -> anyhow::Result<Folder> {
        let handle = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let lock = match Flock::lock(handle, FlockArg::LockExclusiveNonblock) {
            Ok(lock) => Some(lock),
            Err((_, Errno::EWOULDBLOCK)) => {
                bail!("another isotest is writing to {}", path.display())
            }
            // Some network file systems cannot lock a folder.
            Err(_) => None,
        };
        Ok(Folder { path: path.to_owned(), replaced: Vec::new(), created: false, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes the run that `force` replaces, and nothing else.
    pub fn clear(&mut self) -> io::Result<()> {
        for file in self.replaced.drain(..) {
            match fs::remove_file(file) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Replaces a file at once or not at all.
    pub fn write<T>(
        &self,
        name: &str,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<T>,
    ) -> io::Result<T> {
        let attempt = || {
            let mut file = AtomicFile::create(&self.path.join(name), Existing::Replace)?;
            let value = fill(&mut file)?;
            file.commit().map(|()| value)
        };
        attempt().map_err(|error| self.failure(name, error))
    }

    /// Names the file in an error.
    pub fn failure(&self, name: &str, error: io::Error) -> io::Error {
        let cause = if is_full(&error) { "the disk is full".into() } else { error.to_string() };
        let message = format!("cannot write {}: {cause}", self.path.join(name).display());
        io::Error::new(error.kind(), message)
    }

    /// Holds some disk space until it is dropped, so that a full disk still takes the reports.
    pub fn reserve_space(&self) -> Option<File> {
        const MOST: u64 = 8 << 20;
        let disk = nix::sys::statvfs::statvfs(&self.path).ok()?;
        let size = (disk.blocks_available().saturating_mul(disk.fragment_size()) / 3).min(MOST);
        let file = tempfile::tempfile_in(&self.path).ok()?;
        nix::fcntl::posix_fallocate(&file, 0, size.try_into().ok()?).ok()?;
        Some(file)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.created {
            // This succeeds only where the run never began and the folder is empty.
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// The files that a killed run was writing.
fn unfinished_files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = [folder.to_owned(), folder.join(CAPTURES)].into_iter().flat_map(fs::read_dir);
    (entries.flatten().flatten())
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(PARTIAL_PREFIX))
        .map(|entry| entry.path())
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
