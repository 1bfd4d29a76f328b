//! A run's folder: claimed by one process, and written one whole file at a time.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::results::Results;
use crate::engine::text;
use crate::engine::time::Time;

pub const RESULTS: &str = "results.json";
pub const JUNIT: &str = "junit.xml";
pub const PAGE: &str = "index.html";
pub const LADDERS: &str = "ladders.jsonl";
pub const CHECKSUMS: &str = "SHA256SUMS";
pub const CAPTURES: &str = "captures";
/// Where a file grows before it takes its name. The lock makes one name enough.
const PARTIAL: &str = ".isotest-partial";
/// `RESULTS` is last, so that a folder reads as a run until all else is gone.
const REPORTS: [&str; 5] = [CHECKSUMS, PAGE, JUNIT, LADDERS, RESULTS];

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
                folder.replaced = captures.chain(REPORTS.map(|name| path.join(name))).collect();
            }
            Some(&RESULTS) => bail!(
                "{shown} already holds a run: choose another --out, or add --force to replace it"
            ),
            Some(name) => bail!(
                "{shown} already holds a file {name} that belongs to no run: move it, or choose another --out"
            ),
        }
        let probe = path.join(PARTIAL);
        (create_anew(&probe).and_then(|_| fs::remove_file(&probe)))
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

    /// Removes the run that `force` gave up, and nothing else.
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
        let partial = self.path.join(PARTIAL);
        let attempt = || {
            let mut file = BufWriter::with_capacity(1 << 16, create_anew(&partial)?);
            let value = fill(&mut file)?;
            file.flush()?;
            fs::rename(&partial, self.path.join(name))?;
            Ok(value)
        };
        attempt().map_err(|error| {
            let _ = fs::remove_file(&partial);
            self.failure(name, error)
        })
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

/// Never writes through a link that has taken the name.
fn create_anew(path: &Path) -> io::Result<File> {
    let _ = fs::remove_file(path);
    File::create_new(path)
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Where a capture that stored results name lies, unless the name leads anywhere else.
pub fn capture_path(folder: &Path, name: &str) -> Option<PathBuf> {
    is_capture_name(name).then(|| folder.join(name))
}

pub fn is_capture_name(name: &str) -> bool {
    let parts: Vec<_> = Path::new(name).components().collect();
    name.ends_with(".pcapng")
        && matches!(parts[..], [Component::Normal(first), Component::Normal(_)] if first == CAPTURES)
}
