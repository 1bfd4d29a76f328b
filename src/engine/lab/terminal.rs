//! Notices a hook that asks on the terminal.
//!
//! A hook runs in the background, so the kernel stops it when it reads from the terminal or changes
//! its settings. Nobody could answer it, and it would wait out its time limit.

use std::fs::{self, File};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(250);

struct Process {
    id: i32,
    parent: i32,
    is_stopped: bool,
}

/// Returns once the process or one of its descendants has stopped. Without a terminal, never.
pub async fn wait_until_stopped(leader: i32) {
    if File::open("/dev/tty").is_err() {
        std::future::pending().await
    }
    loop {
        tokio::time::sleep(POLL).await;
        let (all, mut family) = (processes(), vec![leader]);
        while let Some(id) = family.pop() {
            if all.iter().any(|process| process.id == id && process.is_stopped) {
                return;
            }
            family.extend(all.iter().filter(|process| process.parent == id).map(|it| it.id));
        }
    }
}

fn processes() -> Vec<Process> {
    let read = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        // The state and the parent follow the command's name, which may hold any character.
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        let is_stopped = fields.next()? == "T";
        Some(Process { id, parent: fields.next()?.parse().ok()?, is_stopped })
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}
