//! `isotest reload-plan`.

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;

use crate::cli::Exit;
use crate::cli::args::Format;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{self, Plan, Subject};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The bench that the controller runs
    old: PathBuf,
    /// The bench to reload it with
    new: PathBuf,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    accepted: bool,
    #[serde(flatten)]
    plan: &'a Plan,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let old = Bench::load(&args.old)?;
    // A broken limit in the new bench is a reason to reject it, and so part of the answer.
    let new = Bench::inspect(&Source::read(&args.new)?, &args.new)?.bench;
    let plan = reload::plan(&old, &new);
    let accepted = plan.rejected.is_empty();
    let mut out = anstream::stdout().lock();
    let written = match args.format {
        Format::Text => write_text(&mut out, &plan),
        Format::Json => {
            let document = Document { version: 1, accepted, plan: &plan };
            writeln!(out, "{}", serde_json::to_string_pretty(&document)?)
        }
    };
    if !accepted {
        // The rejection outranks a reader who left early.
        return Ok(Exit::Failed);
    }
    Ok(written.map(|()| Exit::Passed)?)
}

fn write_text(out: &mut impl Write, plan: &Plan) -> io::Result<()> {
    for entry in &plan.entries {
        let rule = entry.requirement.map(|id| format!(" ({id})")).unwrap_or_default();
        let indent = if matches!(entry.subject, Subject::Isote(_)) { "" } else { "  " };
        let subject = format!("{indent}{}", entry.subject);
        writeln!(out, "{subject:<17}{:<13}{}{rule}", entry.effect, entry.why)?;
    }
    writeln!(out)?;
    if plan.rejected.is_empty() {
        if !plan.retest.is_empty() {
            writeln!(
                out,
                "Test the assignment of these connections' variables again (HI 801 465 E, 2.6):"
            )?;
            plan.retest
                .iter()
                .try_for_each(|it| writeln!(out, "  {:<15}{}", it.subject, it.why))?;
            writeln!(out, "SILworX's version comparison shows whether other offsets shift too.\n")?;
        }
        for warning in &plan.warnings {
            writeln!(out, "warning: {warning}")?;
        }
        return writeln!(out, "The controller accepts this reload.");
    }
    writeln!(out, "The controller rejects this reload and keeps its old configuration:")?;
    plan.rejected.iter().try_for_each(|reason| writeln!(out, "  {reason}"))
}
