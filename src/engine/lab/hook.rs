//! The hooks' contract: values in the environment, the answer in exit code and output.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::process::Command;

use super::shell::{self, Ending, Finished};
use super::{Completion, Reply, Request};
use crate::engine::bench::{BenchFile, Hook, Value};
use crate::engine::time::Human;
use crate::engine::yaml::printable;

const REJECTED: i32 = 10;
const UNSUPPORTED: i32 = 11;
const NOT_EXECUTABLE: i32 = 126;
const NOT_FOUND: i32 = 127;
/// The most characters of a hook's output that go into a message.
const QUOTE_LENGTH: usize = 200;

/// The key under `hooks:` that serves a request.
pub fn name(request: &Request) -> &'static str {
    match request {
        Request::Reset => "reset",
        Request::Reload { .. } => "reload",
        Request::Read { .. } => "read",
        Request::Write { .. } => "write",
        Request::Firmware => "firmware",
    }
}

fn default_timeout(request: &Request) -> Duration {
    Duration::from_secs(match request {
        Request::Reset => 300,
        Request::Reload { .. } => 600,
        _ => 60,
    })
}

pub async fn run(
    bench: &dyn BenchFile,
    hook: &Hook,
    request: &Request,
    config: Option<&Path>,
) -> Completion {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(&hook.command);
    if let Some(folder) = bench.folder() {
        command.current_dir(folder);
    }
    set_environment(&mut command, request, config);
    let name = name(request);
    let limit = hook.timeout.map_or(default_timeout(request), |span| span.0);
    match shell::run(command, limit).await {
        Err(error) => {
            Reply::Failed(format!("cannot run the {name} hook with /bin/sh: {error}")).into()
        }
        Ok(finished) => {
            let reply = match finished.ending {
                Ending::Exited(status) => interpret(bench, request, status, &finished),
                Ending::AskedOnTerminal => Reply::Failed(format!(
                    "the {name} hook asked on the terminal, which hooks cannot use: make it run \
                     without questions, such as with an ssh key and a known host, or `sudo -n`"
                )),
                Ending::OutOfTime => Reply::Failed(format!(
                    "the {name} hook ran for {} and was killed: check what it waits for, or raise \
                     its `timeout`",
                    Human(limit)
                )),
            };
            Completion { reply, stdout: finished.stdout, stderr: finished.stderr }
        }
    }
}

fn set_environment(command: &mut Command, request: &Request, config: Option<&Path>) {
    for inherited in ["VARIANT", "CONFIG", "VARIABLE", "ID", "VALUE"] {
        command.env_remove(format!("ISOTEST_{inherited}"));
    }
    if let Request::Read { variable, id } | Request::Write { variable, id, .. } = request {
        command.env("ISOTEST_VARIABLE", variable.name).env("ISOTEST_ID", id.to_string());
    }
    if let Request::Write { value, .. } = request {
        command.env("ISOTEST_VALUE", value.to_string());
    }
    if let (Request::Reload { variant, .. }, Some(config)) = (request, config) {
        command.env("ISOTEST_VARIANT", variant).env("ISOTEST_CONFIG", config);
    }
}

fn interpret(
    bench: &dyn BenchFile,
    request: &Request,
    status: ExitStatus,
    output: &Finished,
) -> Reply {
    let name = name(request);
    let last_line = |text: &str| text.lines().rfind(|line| !line.trim().is_empty()).map(quoted);
    let said = last_line(&output.stderr).or_else(|| last_line(&output.stdout));
    let said = said.map(|line| format!(" ({line})")).unwrap_or_default();
    match status.code() {
        Some(0) => answer(bench, request, &output.stdout).unwrap_or_else(|printed| {
            Reply::Failed(format!(
                "the {name} hook printed {printed}: only the value belongs on its standard output"
            ))
        }),
        Some(REJECTED) => Reply::Rejected(format!("the device rejected `{request}`{said}")),
        Some(UNSUPPORTED) => Reply::Unsupported(format!("this lab cannot do `{request}`{said}")),
        Some(code @ (NOT_EXECUTABLE | NOT_FOUND)) => Reply::Failed(format!(
            "the {name} hook exited with {code}{said}: check that its command is executable, has \
             Unix line ends, and is found from the bench file's folder"
        )),
        Some(code) => Reply::Failed(format!(
            "the {name} hook exited with {code}{said}: run it by hand in the bench file's folder"
        )),
        None => Reply::Failed(format!(
            "the {name} hook died of signal {}{said}: run it by hand in the bench file's folder",
            status.signal().unwrap_or(0)
        )),
    }
}

fn answer(bench: &dyn BenchFile, request: &Request, stdout: &str) -> Result<Reply, String> {
    match request {
        Request::Read { variable, id } => {
            let value = Value::parse(*variable, stdout).map_err(|printed| quoted(&printed))?;
            // A value of the wrong size or range would be held against the device.
            match (&value, bench.data_len(*variable, *id)) {
                (Value::Data(bytes), Some(length)) if bytes.len() != length => {
                    Err(format!("{} bytes, where {variable} of {id} has {length}", bytes.len()))
                }
                (&Value::Number(number), _) if variable.is_boolean() => {
                    Ok(Reply::Value(Value::Number(number.min(1))))
                }
                (&Value::Number(number), _) if number > bench.greatest(*variable) => Err(format!(
                    "{number}, where {variable} is at most {}",
                    bench.greatest(*variable)
                )),
                _ => Ok(Reply::Value(value)),
            }
        }
        Request::Firmware => match quoted(stdout.trim_start_matches('\u{feff}')) {
            version if version.is_empty() => Err("nothing".to_owned()),
            version => Ok(Reply::Text(version)),
        },
        _ => Ok(Reply::Done),
    }
}

/// Output as one short, harmless line.
fn quoted(text: &str) -> String {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    printable(&line.chars().take(QUOTE_LENGTH).collect::<String>())
}
