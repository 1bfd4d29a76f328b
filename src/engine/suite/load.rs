//! Reading suites, from the user's files or from those in the binary.

use std::path::{Path, PathBuf};

use anyhow::Context;
use include_dir::{Dir, include_dir};

use super::check::check;
use super::file::{SuiteFile, VERSION};
use super::protocol::Protocol;
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::SourceFile;
use crate::engine::yaml::{FileError, Source, find_name};

static BUNDLED: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/suites");

pub struct Suite<P: Protocol> {
    pub(super) source: Source,
    pub file: SuiteFile<P::Step>,
    /// The roles of the devices that it tests.
    pub roles: Vec<&'static str>,
}

impl<P: Protocol> Suite<P> {
    pub fn from_source(source: Source) -> Result<Suite<P>, FileError> {
        source.require_version("suite", VERSION)?;
        let named = source.top_level_text("protocol").unwrap_or(ProtocolInfo::DEFAULT_NAME);
        if find_name(named, &[P::INFO.name]).is_none() {
            let cause = format!(
                "this suite is for {named}, and the bench's have `protocol: {}`",
                P::INFO.name
            );
            return Err(source.error_at(source.locate("protocol"), cause));
        }
        let file = source.parse()?;
        Ok(Suite { roles: check::<P>(&file, &source)?, file, source })
    }

    /// The suites in the binary that test this bench's device.
    pub fn bundled(bench: &P::Bench) -> Result<Vec<Suite<P>>, FileError> {
        let paths = P::bundled_folders(bench);
        let in_folders = paths.iter().filter_map(|it| BUNDLED.get_dir(it)).flat_map(Dir::files);
        let named = paths.iter().filter_map(|it| BUNDLED.get_file(it));
        let mut files: Vec<_> = in_folders.chain(named).collect();
        files.sort_by_key(|file| file.path().file_name());
        let load = |file: &include_dir::File<'_>| {
            let name = format!("suites/{}", file.path().display());
            Suite::from_source(Source::from_bytes(&name, file.contents())?)
        };
        files.into_iter().map(load).collect()
    }

    /// These files and the YAML files in these folders, or with none the bundled suites.
    pub fn load(paths: &[PathBuf], bench: &P::Bench) -> anyhow::Result<Vec<Suite<P>>> {
        if paths.is_empty() {
            return Ok(Suite::bundled(bench)?);
        }
        let load = |file: &PathBuf| Suite::from_source(Source::read(file)?);
        Ok(suite_files(paths)?.iter().map(load).collect::<Result<_, _>>()?)
    }

    pub fn source_file(&self) -> SourceFile {
        SourceFile { name: self.source.name().to_owned(), bytes: self.source.bytes().to_vec() }
    }
}

/// These files, and the YAML files in these folders. A folder without any is searched one level down.
pub fn suite_files(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let is_yaml = |path: &PathBuf| {
        path.extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"))
    };
    let mut all = Vec::new();
    for path in paths {
        if !path.is_dir() {
            all.push(path.clone());
            continue;
        }
        let mut found = entries(path)?;
        if !found.iter().any(is_yaml) {
            let below = found.iter().filter(|it| it.is_dir()).map(|folder| entries(folder));
            found = below.collect::<anyhow::Result<Vec<_>>>()?.concat();
        }
        found.retain(is_yaml);
        found.sort_by(|a, b| (a.file_name(), a).cmp(&(b.file_name(), b)));
        all.extend(found);
    }
    Ok(all)
}

fn entries(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries =
        std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    Ok(entries.flatten().map(|entry| entry.path()).collect())
}

pub fn json_schema<P: Protocol>() -> schemars::Schema {
    schemars::schema_for!(SuiteFile<P::Step>)
}
