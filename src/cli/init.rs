//! `isotest init`.

mod draft;
mod modules;
mod survey;
mod template;

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use self::draft::Draft;
use super::Exit;
use crate::isofast::wire::Role;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file to write, which must not exist; `-` is standard output
    #[arg(default_value = "bench.yaml")]
    file: PathBuf,
    /// Draft addresses, ids, sizes and times from this recording of the two partners
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// What the device under test is
    #[arg(long, default_value = "slave", value_parser = ["slave", "master"], ignore_case = true)]
    role: String,
    /// The NIC for raw Ethernet; without it the harness uses a UDP socket
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let to_stdout = args.file == Path::new("-");
    if !to_stdout {
        require_vacant(&args.file)?;
    }
    let role = if args.role.eq_ignore_ascii_case("master") { Role::Master } else { Role::Slave };
    let draft = match &args.capture {
        Some(capture) => Draft::from_traffic(survey::read(capture)?, role)
            .with_context(|| format!("cannot draft a bench from {}", capture.display()))?,
        None => Draft::example(),
    };
    let name = args.file.file_stem().filter(|_| !to_stdout).unwrap_or("bench".as_ref());
    let name = name.to_string_lossy();
    let settings =
        template::Settings { name: &name, role, interface: args.interface.as_deref(), to_stdout };
    let (text, configs) = template::render(&draft, &settings);
    if to_stdout {
        io::stdout().write_all(text.as_bytes())?;
        return Ok(Exit::Passed);
    }

    let beside = configs.into_iter().map(|(name, bytes)| (args.file.with_file_name(name), bytes));
    let files: Vec<_> = beside.chain([(args.file.clone(), text.as_bytes())]).collect();
    files.iter().try_for_each(|(path, _)| require_vacant(path))?;
    for (path, bytes) in &files {
        write_new(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut out = anstream::stdout().lock();
    for (path, _) in &files {
        writeln!(out, "Wrote {}", path.display())?;
    }
    let path = args.file.to_string_lossy();
    let next = crate::engine::report::shell_command(["isotest", "doctor", "--bench", &path]);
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

/// The file appears whole or not at all.
fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    std::fs::create_dir_all(folder)?;
    let mut file =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    file.write_all(bytes)?;
    file.persist_noclobber(&path)?;
    Ok(())
}
