//! Reading benches and EDS files, for `lint`, `init` and every command that takes a bench.

use std::io::Read;
use std::path::Path;

use anyhow::{anyhow, ensure};

use crate::cip_safety::bench::{Bench, TEMPLATE, draft};
use crate::cip_safety::eds::Eds;
use crate::cip_safety::wire::Role;
use crate::cli::args::InitArgs;
use crate::cli::{Draft, Linted};
use crate::engine::text::{count, one_line};
use crate::engine::yaml::{FileError, Source, quote};

const LARGEST_EDS_MEBIBYTES: u64 = 32;

pub fn load_bench(path: &Path) -> Result<Bench, FileError> {
    Bench::from_source(&Source::read(path)?, Some(path))
}

fn load_eds(path: &Path) -> Result<Eds, FileError> {
    let (name, limit, mut bytes) =
        (path.display().to_string(), LARGEST_EDS_MEBIBYTES << 20, Vec::new());
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::new(&name, format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::new(
            &name,
            format!("the file is too large: the limit is {LARGEST_EDS_MEBIBYTES} MiB"),
        ));
    }
    Eds::from_bytes(&name, &bytes)
}

pub fn lint_bench(source: &Source, path: &Path) -> Result<Linted, FileError> {
    let bench = Bench::from_source(source, Some(path))?;
    let summary = format!(
        "the CIP Safety bench of {} with {}",
        bench.role.with_article(),
        count(bench.connections.len(), "connection")
    );
    Ok(Linted { summary, errors: Vec::new(), warnings: bench.warnings })
}

pub fn lint_eds(path: &Path) -> Result<Linted, FileError> {
    let eds = load_eds(path)?;
    let safety =
        eds.connections.iter().filter(|connection| connection.safety_producer.is_some()).count();
    let (name, all) = (one_line(&eds.identity.name), count(eds.connections.len(), "connection"));
    Ok(Linted {
        summary: format!("the EDS file of {name}, with {all}, {safety} of them safety"),
        errors: Vec::new(),
        warnings: eds.warnings,
    })
}

pub fn init(args: &InitArgs, name: &str, role: Role) -> anyhow::Result<Draft> {
    ensure!(
        args.captures.is_empty(),
        "a CIP Safety bench is drafted from --eds; `isotest decode --protocol cip-safety` shows a capture's openings"
    );
    ensure!(
        args.interface.is_none(),
        "CIP Safety uses the kernel's sockets, and so takes an address and no --interface"
    );
    let text = match &args.eds {
        Some(path) => {
            draft(&load_eds(path)?, role).map_err(|cause| anyhow!("{}: {cause}", path.display()))?
        }
        None => TEMPLATE.replace("{name}", &quote(name)).replace("{role}", &role.to_string()),
    };
    Ok(Draft { text, beside: Vec::new() })
}
