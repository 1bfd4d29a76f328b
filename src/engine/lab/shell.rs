//! Runs one command in a process group of its own, with a time limit.

use std::io;
use std::os::fd::AsFd;
use std::process::{ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;

use super::output::Output;
use super::terminal;

const CHUNK: usize = 16 * 1024;
/// The most that a pipe can hold unless the system is told otherwise.
const PIPE_CAPACITY: usize = 1 << 20;

static RUNNING: Mutex<Vec<Pid>> = Mutex::new(Vec::new());

pub enum Ending {
    Exited(ExitStatus),
    OutOfTime,
    AskedOnTerminal,
}

pub struct Finished {
    pub ending: Ending,
    pub stdout: String,
    pub stderr: String,
}

/// Ends when the command's own process does, whatever it leaves running.
pub async fn run(mut command: Command, limit: Duration) -> io::Result<Finished> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    let mut child = command.spawn()?;
    let (Some(id), Some(mut out_pipe), Some(mut err_pipe)) =
        (child.id(), child.stdout.take(), child.stderr.take())
    else {
        return Err(io::Error::other("it started without its pipes"));
    };
    let group = Group::watch(Pid::from_raw(id as i32));
    let (mut stdout, mut stderr) = (Output::default(), Output::default());
    let ending = tokio::select! {
        biased;
        status = child.wait() => Ending::Exited(status?),
        () = tokio::time::sleep(limit) => Ending::OutOfTime,
        () = terminal::wait_until_stopped(id as i32) => Ending::AskedOnTerminal,
        () = collect(&mut out_pipe, &mut stdout) => Ending::OutOfTime,
        () = collect(&mut err_pipe, &mut stderr) => Ending::OutOfTime,
    };
    if matches!(ending, Ending::Exited(_)) {
        group.release();
    }
    drop(group);
    drain(out_pipe, &mut stdout);
    drain(err_pipe, &mut stderr);
    Ok(Finished { ending, stdout: stdout.into_text(), stderr: stderr.into_text() })
}

/// For a process that is about to exit without dropping its lab.
pub fn kill_running_hooks() {
    for group in running().drain(..) {
        killpg(group, Signal::SIGKILL).ok();
    }
}

fn running() -> MutexGuard<'static, Vec<Pid>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A process group that is killed on drop, unless it was released.
struct Group(Pid);

impl Group {
    fn watch(leader: Pid) -> Group {
        running().push(leader);
        Group(leader)
    }

    /// Says whether it was still being watched.
    fn release(&self) -> bool {
        running().extract_if(.., |leader| *leader == self.0).count() > 0
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if self.release() {
            killpg(self.0, Signal::SIGKILL).ok();
        }
    }
}

/// Never returns, because a command may close its output and go on.
async fn collect(pipe: &mut (impl AsyncRead + Unpin), output: &mut Output) {
    let mut chunk = vec![0; CHUNK];
    while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
        output.push(&chunk[..length]);
        // A flood on one pipe must not starve the other, or the time limit.
        tokio::task::yield_now().await;
    }
    std::future::pending().await
}

/// Takes what is left in a pipe. A daemon that still holds the other end would die of SIGPIPE
/// without a reader, so a `cat` that outlives this process takes over.
fn drain(pipe: impl AsFd + TryInto<Stdio>, output: &mut Output) {
    let mut chunk = vec![0; CHUNK];
    for _ in 0..=PIPE_CAPACITY / CHUNK {
        match nix::unistd::read(&pipe, &mut chunk) {
            Ok(0) => return,
            Ok(length) => output.push(&chunk[..length]),
            Err(_) => break,
        }
    }
    if let Ok(pipe) = pipe.try_into() {
        let mut reader = Command::new("cat");
        reader.stdin(pipe).stdout(Stdio::null()).stderr(Stdio::null());
        reader.current_dir("/").process_group(0).spawn().ok();
    }
}
