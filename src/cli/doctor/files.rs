//! Whether a run could write its reports and its temporary files.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::statvfs::statvfs;
use nix::unistd::{Uid, User};

use super::finding::{Finding, Level};
use crate::engine::text::shell_command;

/// Where a run without `--out` makes its folder.
pub const DEFAULT_PARENT: &str = "reports";
const TOPIC: &str = "files";
/// The reports and captures of a whole catalogue fit into this several times.
const AMPLE_MEGABYTES: u64 = 200;

/// `out` is the folder for the reports, if the user has chosen one.
pub fn examine(out: Option<&Path>) -> Vec<Finding> {
    let folder = out.unwrap_or(Path::new(DEFAULT_PARENT));
    let reports = match try_writing(folder) {
        Err(error) => {
            let text = format!("a run cannot write into {} ({})", folder.display(), error.kind());
            let mut finding = Finding::problem(TOPIC, text, fix_for(folder, &error));
            // A run may yet be given another folder.
            if out.is_none() {
                finding.level = Level::Warning;
            }
            finding
        }
        Ok(free) if free < AMPLE_MEGABYTES => Finding::warning(
            TOPIC,
            format!("the disk of {} has only {free} MB free", folder.display()),
            "delete old reports, or choose another --out",
        ),
        Ok(_) => Finding::ok(TOPIC, format!("a run can write into {}", folder.display())),
    };
    let temporary = tempfile::tempfile().err().map(|error| {
        let folder = std::env::temp_dir();
        let text = format!("reloads need files in {} ({})", folder.display(), error.kind());
        Finding::warning(TOPIC, text, "set TMPDIR to a folder that you can write")
    });
    [reports].into_iter().chain(temporary).collect()
}

/// The folder itself, or the one in which it would be made.
fn nearest_existing(folder: &Path) -> &Path {
    folder.ancestors().find(|it| it.symlink_metadata().is_ok()).unwrap_or(Path::new("."))
}

/// Leaves nothing behind. Returns the free megabytes.
fn try_writing(folder: &Path) -> io::Result<u64> {
    let folder = nearest_existing(folder);
    tempfile::tempfile_in(folder)?.write_all(b"isotest")?;
    let disk = statvfs(folder)?;
    Ok(disk.blocks_available().saturating_mul(disk.fragment_size()) / 1_000_000)
}

/// What to do about a folder for reports that cannot be made or written.
pub fn fix_for(folder: &Path, error: &io::Error) -> String {
    let existing = nearest_existing(folder);
    let owner = existing.metadata().map(|it| Uid::from_raw(it.uid()));
    let remedy = match (error.kind(), owner) {
        (io::ErrorKind::PermissionDenied, Ok(owner)) if owner != Uid::effective() => {
            let user = User::from_uid(owner).ok().flatten();
            let name = user.map_or_else(|| format!("user {owner}"), |user| user.name);
            format!("take over {}, which belongs to {name}, with `sudo chown`", existing.display())
        }
        (io::ErrorKind::PermissionDenied, _) => {
            format!("run `{}`", shell_command(["chmod", "u+rwx", &existing.to_string_lossy()]))
        }
        (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => "free some space".into(),
        (io::ErrorKind::ReadOnlyFilesystem, _) => "mount the disk for writing".into(),
        _ if !existing.is_dir() => format!("move {} away, which is no folder", existing.display()),
        _ => "check the disk".into(),
    };
    format!("{remedy}, or choose another --out")
}
