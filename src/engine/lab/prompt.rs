//! An operator at the terminal as the reload hook.

use std::fs::OpenOptions;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use super::Reply;
use crate::engine::time::Human;
use crate::engine::yaml::printable;

const TERMINAL: &str = "/dev/tty";
const PATIENCE: Duration = Duration::from_secs(3600);
const POLL: Duration = Duration::from_millis(50);
const CHOICES: &str =
    "Type d when the reload is done, r if the device rejected it, or s to skip, then Enter.\n";

pub fn has_terminal() -> bool {
    io::stdin().is_terminal()
}

pub fn question(variant: &str, changes: &[String], config: &Path) -> String {
    let changes: String = changes.iter().map(|change| format!("  {change}\n")).collect();
    let changes = if changes.is_empty() { "  no connection changes\n" } else { &changes };
    printable(&format!(
        "\nReload the device with the variant `{variant}`. Against the bench file:\n{changes}\
         The whole configuration is in {}\n",
        config.display()
    ))
}

pub async fn ask(question: &str, limit: Option<Duration>) -> Reply {
    let limit = limit.unwrap_or(PATIENCE);
    match tokio::time::timeout(limit, converse(question)).await {
        Ok(Ok(reply)) => reply,
        Ok(Err(error)) => Reply::Unsupported(format!("no operator can be asked: {error}")),
        Err(_) => Reply::Failed(format!("nobody answered the reload prompt in {}", Human(limit))),
    }
}

async fn converse(question: &str) -> io::Result<Reply> {
    let mut screen = OpenOptions::new().write(true).open(TERMINAL)?;
    let mut keys = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(TERMINAL)?;
    // What was typed before the question does not answer it.
    io::copy(&mut keys, &mut io::sink()).ok();
    screen.write_all(question.as_bytes())?;
    loop {
        screen.write_all(CHOICES.as_bytes())?;
        let mut line = [0; 256];
        let length = loop {
            match keys.read(&mut line) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    tokio::time::sleep(POLL).await;
                }
                read => break read?,
            }
        };
        if length == 0 {
            return Err(io::Error::other("the terminal's input has ended"));
        }
        match String::from_utf8_lossy(&line[..length]).trim().to_lowercase().as_str() {
            "d" | "done" => return Ok(Reply::Done),
            "r" | "rejected" => return Ok(Reply::Rejected("the operator saw it rejected".into())),
            "s" | "skip" => return Ok(Reply::Unsupported("the operator skipped it".into())),
            _ => {}
        }
    }
}
