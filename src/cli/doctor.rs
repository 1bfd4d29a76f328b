//! `isotest doctor`.

mod finding;
mod handshake;
mod hooks;
mod network;
mod probe;
mod timing;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use self::finding::{Finding, Level};
use super::Exit;
use super::device_link::{self, LinkArgs};
use super::lint::counted;
use crate::engine::outcome::Cancel;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The bench whose lab to check
    #[arg(long, value_name = "FILE", default_value = "bench.yaml")]
    bench: PathBuf,
    #[command(flatten)]
    link: LinkArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let inspection = Bench::inspect(&Source::read(&args.bench)?, &args.bench)?;
    if let Some(error) = inspection.errors.into_iter().next() {
        return Err(error.into());
    }
    let cancel = super::signals::cancel_on_signal()?;
    let bench = Arc::new(inspection.bench);
    let (mut problems, mut warnings) = (0, 0);
    // The exit code stands even if nobody reads the findings.
    let mut report = |finding: Finding| {
        problems += usize::from(finding.level == Level::Problem);
        warnings += usize::from(finding.level == Level::Warning);
        writeln!(anstream::stdout(), "{finding}").ok();
    };
    report(Finding::ok("bench", format!("{} is within the manual's limits", args.bench.display())));
    for warning in &inspection.warnings {
        let fix = format!("review line {} of the bench file", warning.position().line);
        report(Finding::warning("bench", warning.message(), fix));
    }
    examine(&bench, &args.link, &cancel, &mut report)?;
    let summary = match (cancel.requested(), problems) {
        (true, _) => "Stopped before the end".to_owned(),
        (false, 0) => "The lab is ready".to_owned(),
        (false, _) => counted(problems, "problem"),
    };
    writeln!(anstream::stdout(), "\n{summary}; {}.", counted(warnings, "warning")).ok();
    Ok(if problems == 0 && !cancel.requested() { Exit::Passed } else { Exit::Undecided })
}

fn examine(
    bench: &Arc<Bench>,
    tuning: &LinkArgs,
    cancel: &Cancel,
    report: &mut dyn FnMut(Finding),
) -> anyhow::Result<()> {
    // With a relay, the harness's address belongs to a real device.
    let mut link = None;
    if let Some(relay) = &bench.relay {
        network::check_relay(bench, relay).into_iter().for_each(&mut *report);
    } else {
        match device_link::open(bench, tuning) {
            Ok(opened) => link = Some(opened),
            Err(error) => report(network::unopened(&error)),
        }
    }
    if let Some(link) = &mut link {
        network::opened(bench, &**link).into_iter().for_each(&mut *report);
        probe::examine(bench, &mut **link, cancel).into_iter().for_each(&mut *report);
    }
    hooks::examine(bench, cancel, report)?;
    if !cancel.requested() {
        report(timing::examine(bench));
    }
    Ok(())
}
