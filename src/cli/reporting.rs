//! The reports of every command that runs tests.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;

use anyhow::Context;

use super::doctor::files::{DEFAULT_PARENT, fix_for};
use super::exit::{Exit, LabError};
use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::{Cancel, Event};
use crate::engine::report::{
    Conclusion, Console, Folder, KnownFailures, Options, Recorder, Reporter, Results, parse_size,
};
use crate::engine::time::Time;

#[derive(Debug, clap::Args)]
pub struct ReportArgs {
    #[command(flatten)]
    pub output: OutputArgs,
    /// The disk space for the earlier segments of long captures; those around findings always stay
    #[arg(long, value_name = "SIZE", default_value = "1GB", value_parser = parse_size)]
    #[arg(help_heading = "Reports")]
    pub capture_budget: u64,
}

/// What `report` has in common with the commands that run tests.
#[derive(Debug, clap::Args)]
pub struct OutputArgs {
    /// The folder for the reports and captures [default for a new run: a new folder under reports/]
    #[arg(long, value_name = "DIR", help_heading = "Reports")]
    pub out: Option<PathBuf>,
    /// Replace the run that --out holds; other files there stay
    #[arg(long, requires = "out", help_heading = "Reports")]
    pub force: bool,
    /// An earlier run: list new failures, fixes and timing drift since then
    #[arg(long, value_name = "DIR", help_heading = "Reports")]
    pub baseline: Option<PathBuf>,
    /// A YAML file of failures that do not change the exit code, with a reason each
    #[arg(long, value_name = "FILE", help_heading = "Reports")]
    pub known_failures: Option<PathBuf>,
}

impl OutputArgs {
    pub fn load_baseline(&self) -> anyhow::Result<Option<Results>> {
        self.baseline.as_deref().map(Results::load).transpose().context("bad --baseline")
    }

    pub fn load_known_failures(
        &self,
        protocols: &[&ProtocolInfo],
    ) -> anyhow::Result<Option<KnownFailures>> {
        Ok(self
            .known_failures
            .as_deref()
            .map(|path| KnownFailures::load(path, protocols))
            .transpose()?)
    }

    pub fn claim_folder(&self) -> anyhow::Result<Folder> {
        let claimed = match &self.out {
            Some(path) => Folder::claim(path, self.force),
            None => Folder::claim_new(Path::new(DEFAULT_PARENT), Time::wall_clock()),
        };
        claimed.map_err(|error| {
            let Some(cause) = error.downcast_ref::<io::Error>() else { return error };
            let folder = self.out.as_deref().unwrap_or(Path::new(DEFAULT_PARENT));
            let message = format!("{error:#}: {}", fix_for(folder, cause));
            match cause.kind() {
                io::ErrorKind::StorageFull => LabError(message).into(),
                _ => anyhow::anyhow!(message),
            }
        })
    }
}

/// Dropped without `finish`, it still writes what it has, as an incomplete run.
pub struct Reporting {
    reporter: Option<Reporter>,
    folder: PathBuf,
}

/// Claims the folder and starts the reporting thread, which cancels the run if it cannot write.
pub fn start(
    args: &ReportArgs,
    protocol: &ProtocolInfo,
    cancel: Cancel,
) -> anyhow::Result<Reporting> {
    let options = Options {
        baseline: args.output.load_baseline()?,
        known_failures: args.output.load_known_failures(&[protocol])?,
        capture_budget: args.capture_budget,
    };
    let folder = args.output.claim_folder()?;
    let path = folder.path().to_owned();
    let console = Console::standard(&path);
    let reporter = Reporter::start(Recorder::new(folder, console, options, cancel))
        .context("cannot start the reporting thread")?;
    Ok(Reporting { reporter: Some(reporter), folder: path })
}

impl Reporting {
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn events(&self) -> Sender<Event> {
        self.reporter.as_ref().expect("present until the end").events()
    }

    pub fn finish(mut self) -> anyhow::Result<Exit> {
        let ending = self.reporter.take().expect("present until the end").finish();
        match ending.write_error {
            None => Ok(ending.conclusion.into()),
            Some(error) if ending.conclusion == Conclusion::Failed => {
                anstream::eprintln!("error: {error}");
                Ok(Exit::Failed)
            }
            Some(error) => Err(LabError(error.to_string()).into()),
        }
    }
}

impl Drop for Reporting {
    fn drop(&mut self) {
        if let Some(reporter) = self.reporter.take() {
            reporter.finish();
        }
    }
}

impl From<Conclusion> for Exit {
    fn from(conclusion: Conclusion) -> Exit {
        match conclusion {
            Conclusion::Passed => Exit::Passed,
            Conclusion::Failed => Exit::Failed,
            Conclusion::Empty => Exit::Usage,
            Conclusion::Undecided => Exit::Undecided,
        }
    }
}
