//! `isotest init` for ISOfast.

mod draft;
mod modules;
mod survey;
mod template;

use std::path::Path;

use anyhow::{Context, ensure};

use self::draft::Draft;
use crate::cli;
use crate::cli::args::InitArgs;
use crate::isofast::wire::Role;

pub fn draft(args: &InitArgs, name: &str, role: Role) -> anyhow::Result<cli::Draft> {
    ensure!(args.gsd.is_none() && args.eds.is_none(), "ISOfast has no GSD or EDS files");
    let draft = match args.captures.first() {
        Some(first) => {
            let (flows, passed_over) = survey::read(&args.captures)?;
            let others = passed_over.map(|kinds| format!(" (passed over: {kinds})"));
            Draft::from_traffic(flows, role).with_context(|| {
                format!(
                    "cannot draft a bench from {}{}",
                    first.display(),
                    others.unwrap_or_default()
                )
            })?
        }
        None => Draft::example(),
    };
    let (interface, to_stdout) = (args.interface.as_deref(), args.file == Path::new("-"));
    let settings = template::Settings { name, role, interface, to_stdout };
    let (text, configs) = template::render(&draft, &settings);
    let beside = configs.into_iter().map(|(name, bytes)| (name.into(), bytes.to_vec())).collect();
    Ok(cli::Draft { text, beside })
}
