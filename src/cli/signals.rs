//! The first Ctrl-C, SIGTERM or SIGHUP cancels. A second Ctrl-C or SIGTERM kills.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::exit::Exit;
use crate::engine::outcome::Cancel;

/// `timeout` and service managers send one signal to a process and again to its group.
const SAME_SIGNAL: Duration = Duration::from_millis(50);

/// Starts listening for signals, and returns the flag that the first one raises.
pub fn cancel_on_signal() -> anyhow::Result<Cancel> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate, mut hangup) = {
        let _inside = runtime.enter();
        let hangup = (!is_ignored(libc::SIGHUP)).then(|| signal(SignalKind::hangup()));
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, hangup.transpose()?)
    };
    let cancel = Cancel::default();
    let raised = cancel.clone();
    let on_terminal = [io::stdout().is_terminal(), io::stderr().is_terminal()];
    let listen = async move {
        let mut first_request = None;
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                // A closing terminal sends several, and none of them asks to skip the clean-up.
                () = receive(&mut hangup) => {
                    silence_closed_terminal(on_terminal);
                    raised.request();
                    continue;
                }
            }
            if first_request.get_or_insert_with(Instant::now).elapsed() > SAME_SIGNAL {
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

async fn receive(signal: &mut Option<Signal>) {
    match signal {
        Some(signal) => drop(signal.recv().await),
        None => std::future::pending().await,
    }
}

/// Whether the parent, such as `nohup`, has set the signal to be ignored.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Every write to a closed terminal fails, which must not keep the reports from being written.
fn silence_closed_terminal([stdout_was_terminal, stderr_was_terminal]: [bool; 2]) {
    let Ok(nowhere) = File::options().write(true).open("/dev/null") else { return };
    if stdout_was_terminal && !io::stdout().is_terminal() {
        nix::unistd::dup2_stdout(&nowhere).ok();
    }
    if stderr_was_terminal && !io::stderr().is_terminal() {
        nix::unistd::dup2_stderr(&nowhere).ok();
    }
}
