//! Opening the link to a bench's device, for every command that sends.

use super::exit::LabError;
use crate::link::{Link, LinkError, Lock, Locked, tuning};

#[derive(Clone, Debug, Default, clap::Args)]
pub struct LinkArgs {
    /// Time packets at real-time priority (needs CAP_SYS_NICE)
    #[arg(long)]
    pub realtime: bool,
    /// Keep the thread that times packets on this CPU, counted from 0
    #[arg(long, value_name = "N")]
    pub cpu: Option<usize>,
}

impl LinkArgs {
    /// Tunes the calling thread. Threads that it starts later inherit its CPU, but not its priority.
    pub fn tune(&self) -> anyhow::Result<()> {
        if let Some(cpu) = self.cpu {
            tuning::pin_to(cpu)?;
        }
        if self.realtime {
            tuning::raise_priority().map_err(lab_error)?;
        }
        Ok(())
    }
}

pub fn lab_error(error: LinkError) -> LabError {
    LabError(error.to_string())
}

/// As `open_locked_quietly`, and warns of what about this machine may stop some traffic.
pub fn open_locked(
    names: &[String],
    args: &LinkArgs,
    open: impl FnOnce() -> Result<Box<dyn Link + Send>, LinkError>,
) -> anyhow::Result<Box<dyn Link + Send>> {
    let link = open_locked_quietly(names, args, open)?;
    link.host_warnings().iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
    Ok(link)
}

/// Takes these locks, tunes the calling thread, and opens a link that holds the locks.
pub fn open_locked_quietly(
    names: &[String],
    args: &LinkArgs,
    open: impl FnOnce() -> Result<Box<dyn Link + Send>, LinkError>,
) -> anyhow::Result<Box<dyn Link + Send>> {
    let locks: Result<_, _> = names.iter().map(|name| Lock::take(name)).collect();
    let locks = locks.map_err(lab_error)?;
    args.tune()?;
    Ok(Box::new(Locked::new(open().map_err(lab_error)?, locks)))
}
