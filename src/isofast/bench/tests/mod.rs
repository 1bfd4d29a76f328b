mod limits;
mod loading;
mod reloading;

use std::path::PathBuf;

use super::load::Inspection;
use super::*;
use crate::engine::yaml::{FileError, Source};

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "fixtures/benches", name].iter().collect()
}

/// The sample with the first `from` replaced, or with `to` appended if `from` is empty.
fn edited(from: &str, to: &str) -> Result<Inspection, FileError> {
    let path = fixture("sample.yaml");
    let text = std::fs::read_to_string(&path).unwrap();
    assert!(text.contains(from), "the sample has no {from:?}");
    let text = if from.is_empty() { text + to } else { text.replacen(from, to, 1) };
    Bench::inspect(&Source::from_bytes("sample.yaml", text.as_bytes())?, &path)
}

fn sample() -> Bench {
    Bench::load(&fixture("sample.yaml")).unwrap()
}

fn full_system() -> Bench {
    Bench::load(&fixture("full-system.yaml")).unwrap()
}

fn connection(bench: &mut Bench, isote: usize, module: usize) -> &mut Isofast {
    match &mut bench.isote[isote].modules[module] {
        Module::Isofast(connection) => connection,
        Module::Spc(_) => panic!("that module is an SPC"),
    }
}
