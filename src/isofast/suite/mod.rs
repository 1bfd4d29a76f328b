//! Suite files, from YAML to a checked plan.

pub mod change;
mod check;
pub mod expr;
mod file;
pub mod injection;
pub mod names;
mod plan;
mod selection;
pub mod step;
pub mod tolerance;

use std::path::{Path, PathBuf};

use anyhow::Context;
use include_dir::{Dir, include_dir};

pub use check::{check_id, numbers};
pub use file::{Case, Ordered};
pub use plan::{Planned, plan};
pub use selection::{Selection, Shard};

use crate::engine::outcome::SourceFile;
use crate::engine::yaml::{FileError, Source};
use crate::isofast::wire::Role;
use file::SuiteFile;

static BUNDLED: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/suites/isofast");

pub struct Suite {
    source: Source,
    file: SuiteFile,
}

impl Suite {
    pub fn from_source(source: Source) -> Result<Suite, FileError> {
        Ok(Suite { file: parse(&source)?, source })
    }

    /// The suites in the binary that test this kind of device.
    pub fn bundled(device: Role) -> Result<Vec<Suite>, FileError> {
        let folders = ["common", &device.to_string()].map(|folder| BUNDLED.get_dir(folder));
        let mut files: Vec<_> = folders.into_iter().flatten().flat_map(Dir::files).collect();
        files.sort_by_key(|file| file.path().file_name());
        let load = |file: &include_dir::File<'_>| {
            Suite::from_source(Source::from_bytes(
                &format!("suites/isofast/{}", file.path().display()),
                file.contents(),
            )?)
        };
        files.into_iter().map(load).collect()
    }

    /// These files and the YAML files in these folders, or with none the bundled suites.
    pub fn load(paths: &[PathBuf], device: Role) -> anyhow::Result<Vec<Suite>> {
        if paths.is_empty() {
            return Ok(Suite::bundled(device)?);
        }
        let mut suites = Vec::new();
        for path in paths {
            let files = if path.is_dir() { yaml_files(path)? } else { vec![path.clone()] };
            for file in files {
                suites.push(Suite::from_source(Source::read(&file)?)?);
            }
        }
        Ok(suites)
    }

    pub fn source_file(&self) -> SourceFile {
        SourceFile { name: self.source.name().to_owned(), bytes: self.source.bytes().to_vec() }
    }
}

pub fn yaml_files(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries =
        std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_yaml = |path: &PathBuf| {
        path.extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"))
    };
    let mut files: Vec<PathBuf> =
        entries.flatten().map(|entry| entry.path()).filter(is_yaml).collect();
    files.sort();
    Ok(files)
}

fn parse(source: &Source) -> Result<SuiteFile, FileError> {
    source.require_version("suite", file::VERSION)?;
    let file = source.parse()?;
    check::check(&file, source)?;
    Ok(file)
}

/// Checks a suite file, and counts its tests.
pub fn check_source(source: &Source) -> Result<usize, FileError> {
    parse(source).map(|file| file.tests.len())
}

pub fn json_schema() -> schemars::Schema {
    schemars::schema_for!(SuiteFile)
}
