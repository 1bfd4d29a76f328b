//! Tries the hooks and variables that change nothing, and only parses the others.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::finding::Finding;
use crate::engine::bench::{BenchFile, Hook};
use crate::engine::lab::{self, Lab, Reply, Request};
use crate::engine::outcome::Cancel;
use crate::engine::time::{Human, Time};

const TOPIC: &str = "hooks";
const POLL: Duration = Duration::from_millis(2);

pub fn examine(
    bench: Arc<dyn BenchFile>,
    reads: Vec<Vec<Request>>,
    cancel: &Cancel,
    report: &mut dyn FnMut(Finding),
) -> anyhow::Result<()> {
    let mut lab = lab::open(bench.clone())?;
    let can_read = reads.iter().flatten().any(|read| lab.lacks(read).is_none());
    for group in [vec![Request::Firmware]].into_iter().chain(reads) {
        let mut last_failure = None;
        for request in group {
            if lab.lacks(&request).is_some() {
                continue;
            }
            let (name, started) = (request.to_string(), Instant::now());
            let Some(reply) = wait_for(&mut *lab, request, cancel) else { return Ok(()) };
            // The server or the hook itself is broken, and the other reads would fail alike.
            if last_failure.as_ref() == Some(&reply) {
                break;
            }
            last_failure = matches!(reply, Reply::Failed(_)).then(|| reply.clone());
            report(describe(&name, reply, started.elapsed()));
        }
    }
    for (name, hook) in bench.hooks().iter() {
        if hook.is_prompt() {
            let reload = Request::Reload { variant: String::new(), bench: bench.clone() };
            report(lab.lacks(&reload).map_or_else(
                || Finding::ok(TOPIC, "reload asks the operator at this terminal"),
                |fix| Finding::warning(TOPIC, "reload tests would be skipped", fix),
            ));
        } else if !matches!(name, "read" | "firmware") {
            report(parse_only(&*bench, name, hook));
        }
    }
    if bench.hooks().iter().next().is_none() && !can_read {
        report(Finding::ok(TOPIC, "none is set, so the tests that need one are skipped"));
    }
    Ok(())
}

/// None if the user stopped it.
fn wait_for(lab: &mut dyn Lab, request: Request, cancel: &Cancel) -> Option<Reply> {
    let ticket = lab.start(request, Time::default());
    loop {
        match lab.poll(ticket, Time::default()) {
            Some(completion) => return Some(completion.reply),
            None if cancel.requested() => return None,
            None => std::thread::sleep(POLL),
        }
    }
}

fn describe(name: &str, reply: Reply, took: Duration) -> Finding {
    match reply {
        Reply::Failed(why) => Finding::from_message(TOPIC, &format!("`{name}`: {why}")),
        Reply::Rejected(why) | Reply::Unsupported(why) => {
            Finding::warning(TOPIC, why, "extend the hook, or go without the tests that need this")
        }
        reply => Finding::ok(TOPIC, format!("`{name}` {reply}, in {}", Human(took))),
    }
}

/// Checks the shell syntax, and that a script named by its path is there.
fn parse_only(bench: &dyn BenchFile, name: &str, hook: &Hook) -> Finding {
    let parsed = Command::new("/bin/sh").args(["-nc", &hook.command]).stdin(Stdio::null()).output();
    let complaint = match parsed {
        Ok(output) if output.status.success() => None,
        Ok(output) => Some(String::from_utf8_lossy(&output.stderr).trim().to_owned()),
        Err(error) => Some(error.to_string()),
    };
    if let Some(complaint) = complaint {
        let text = format!("the shell cannot parse the {name} hook ({complaint})");
        return Finding::problem(TOPIC, text, "check its quotes");
    }
    let program = hook.command.split_whitespace().next().unwrap_or("");
    let is_path =
        program.contains('/') && program.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    let path = bench.folder().unwrap_or(".".as_ref()).join(program);
    if is_path && nix::unistd::access(&path, nix::unistd::AccessFlags::X_OK).is_err() {
        let text = format!("the {name} hook cannot execute {}", path.display());
        return Finding::problem(
            TOPIC,
            text,
            "paths start at the bench file; the script needs `chmod +x`",
        );
    }
    Finding::ok(TOPIC, format!("{name} parses; it is not run, since it changes the device"))
}
