//! The bench files that reload hooks are given.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::isofast::bench::{Bench, Module};

/// They last as long as the lab, since a hook may start a device that reads its file later.
#[derive(Default)]
pub struct VariantFiles {
    folders: Vec<TempDir>,
}

impl VariantFiles {
    /// Writes `bench`, and beside it whatever it holds that is not on disk where it says.
    pub fn write(&mut self, bench: &Bench) -> io::Result<PathBuf> {
        let folder = tempfile::Builder::new().prefix("isotest-reload-").tempdir()?;
        let mut copies = 0;
        let mut provide = |path: &mut PathBuf, bytes: &[u8]| {
            if !holds(path, bytes) {
                copies += 1;
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                *path = folder.path().join(format!("{copies}-{name}"));
                fs::write(path, bytes)?;
            }
            io::Result::Ok(())
        };
        let mut bench = bench.clone();
        if !bench.profile.is_built_in() {
            let path = bench.profile_path.get_or_insert_with(|| "profile.yaml".into());
            provide(path, bench.profile.source_bytes())?;
        }
        for module in bench.isote.iter_mut().flat_map(|isote| &mut isote.modules) {
            let Module::Isofast(connection) = module else { continue };
            let Some(config) = &mut connection.slave_config else { continue };
            provide(&mut config.file, &config.bytes)?;
            for other in config.refused.iter_mut().chain(&mut config.alternative) {
                provide(&mut other.file, &other.bytes)?;
            }
        }
        let path = std::path::absolute(folder.path().join("bench.yaml"))?;
        fs::write(&path, bench.to_yaml())?;
        self.folders.push(folder);
        Ok(path)
    }
}

fn holds(path: &Path, bytes: &[u8]) -> bool {
    fs::metadata(path).is_ok_and(|file| file.len() == bytes.len() as u64)
        && fs::read(path).is_ok_and(|content| content == bytes)
}
