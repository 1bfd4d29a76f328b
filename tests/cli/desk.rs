//! A bench on loopback addresses of its own, and `isotest simulate` running on it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::{Finished, finish, isotest, project_file};

/// A folder with `bench.yaml`: the sample, with watchdogs that outlast a busy machine's pauses.
pub struct Desk {
    folder: TempDir,
    /// The first three bytes of its addresses. The device is host 20, and the harness host 10.
    pub network: String,
}

impl Desk {
    pub fn new(role: &str) -> Desk {
        static DESKS: AtomicU8 = AtomicU8::new(0);
        let (process, desk) =
            (std::process::id() % 100 + 100, DESKS.fetch_add(1, Ordering::Relaxed));
        let desk =
            Desk { folder: TempDir::new().unwrap(), network: format!("127.{process}.{desk}") };
        fs::copy(project_file("fixtures/benches/drive.cfg"), desk.file("drive.cfg")).unwrap();
        let text = fs::read_to_string(project_file("fixtures/benches/sample.yaml"))
            .unwrap()
            .replace("role: slave", &format!("role: {role}"))
            .replace("192.168.0.20:740", &format!("{}.20:17740", desk.network))
            .replace("192.168.0.10:739", &format!("{}.10:17739", desk.network))
            .replace("  interface:", "  # interface:")
            .replace("active_wdt: 200ms", "active_wdt: 2000ms")
            .replace("active_wdt: 300ms", "active_wdt: 3000ms");
        fs::write(desk.file("bench.yaml"), text).unwrap();
        desk
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes the bench as `name`, with one piece of text replaced.
    pub fn vary(&self, name: &str, old: &str, new: &str) {
        let text = fs::read_to_string(self.file("bench.yaml")).unwrap();
        assert!(text.contains(old));
        fs::write(self.file(name), text.replace(old, new)).unwrap();
    }

    /// `isotest` in this folder, with arguments that hold no spaces.
    pub fn command(&self, words: &str) -> Command {
        let mut command = isotest();
        command.current_dir(self.folder.path()).args(words.split_whitespace());
        command
    }

    pub fn run(&self, words: &str) -> Finished {
        finish(&mut self.command(words))
    }

    /// Returns once the device is ready. Its control socket is `control`.
    pub fn simulate(&self, options: &str) -> Simulator {
        let words = format!("simulate --bench bench.yaml --control control {options}");
        let mut simulator = Simulator(self.command(&words).stdout(Stdio::piped()).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(simulator.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("ready"), "{line:?}");
        simulator
    }

    /// Runs a hook with `ISOTEST_` variables.
    pub fn hook(&self, hook: &str, environment: &[(&str, &str)]) -> Finished {
        let mut command = self.command(&format!("simulate --control control --hook {hook}"));
        finish(command.envs(environment.iter().map(|(key, it)| (format!("ISOTEST_{key}"), it))))
    }

    pub fn read(&self, variable: &str, id: &str) -> String {
        let finished = self.hook("read", &[("VARIABLE", variable), ("ID", id)]);
        finished.exits(0).stdout.trim().to_owned()
    }
}

/// Dropping it kills the process.
pub struct Simulator(Child);

impl Simulator {
    pub fn terminate(mut self) -> Option<i32> {
        kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).unwrap();
        self.0.wait().unwrap().code()
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
