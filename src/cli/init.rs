//! `isotest init`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, ensure};

use super::args::InitArgs;
use super::commands::{Commands, Draft, ProtocolOf};
use super::exit::Exit;
use crate::engine::atomic_file::{AtomicFile, Existing};
use crate::engine::suite::Protocol;
use crate::engine::text::shell_command;
use crate::engine::yaml::{find_name, unknown};

pub fn run<C: Commands>(args: InitArgs) -> anyhow::Result<Exit> {
    let roles = ProtocolOf::<C>::ROLES;
    let word = args.role.as_deref().unwrap_or(roles[0]);
    let role = find_name(word, roles).with_context(|| unknown("role", word, roles))?;
    write(&args, |name| C::init(&args, name, role))
}

/// Writes the bench that `draft` makes under a name.
pub fn write(
    args: &InitArgs,
    draft: impl FnOnce(&str) -> anyhow::Result<Draft>,
) -> anyhow::Result<Exit> {
    let to_stdout = args.file == Path::new("-");
    if !to_stdout {
        require_vacant(&args.file)?;
    }
    let name = args.file.file_stem().filter(|_| !to_stdout).unwrap_or("bench".as_ref());
    let Draft { text, beside } = draft(&name.to_string_lossy())?;
    if to_stdout {
        io::stdout().write_all(text.as_bytes())?;
        return Ok(Exit::Passed);
    }

    let beside = beside.into_iter().map(|(name, bytes)| (args.file.with_file_name(name), bytes));
    let files: Vec<_> = beside.chain([(args.file.clone(), text.into_bytes())]).collect();
    files.iter().try_for_each(|(path, _)| require_vacant(path))?;
    for (path, bytes) in &files {
        write_new(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut out = anstream::stdout().lock();
    for (path, _) in &files {
        writeln!(out, "Wrote {}", path.display())?;
    }
    let path = args.file.to_string_lossy();
    let next = shell_command(["isotest", "doctor", "--bench", &path]);
    writeln!(out, "Correct the lines marked CHECK, then run `{next}`.")?;
    Ok(Exit::Passed)
}

fn require_vacant(path: &Path) -> anyhow::Result<()> {
    ensure!(
        path.symlink_metadata().is_err(),
        "{} exists, and init never overwrites: name another file (a recording goes after --capture)",
        path.display()
    );
    Ok(())
}

fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    std::path::absolute(path)?.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    AtomicFile::save(path, Existing::Keep, bytes)
}
