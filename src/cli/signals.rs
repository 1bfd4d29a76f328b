//! The first Ctrl-C or SIGTERM cancels, and the second kills.

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use super::exit::Exit;
use crate::engine::outcome::Cancel;

/// Starts listening for signals, and returns the flag that the first one raises.
pub fn cancel_on_signal() -> anyhow::Result<Cancel> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate) = {
        let _inside = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let cancel = Cancel::default();
    let raised = cancel.clone();
    let listen = async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if raised.requested() {
                crate::engine::lab::kill_running_hooks();
                std::process::exit(Exit::Undecided as i32);
            }
            raised.request();
        }
    };
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || runtime.block_on(listen))
        .context("cannot start the signal thread")?;
    Ok(cancel)
}
