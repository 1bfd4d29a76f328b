//! PROFIBUS DP over pseudo-terminals and TCP, against the simulator and against pyprofibus.

mod offline;
mod peers;
mod serial;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::{Finished, finish, isotest, results};

/// A folder with a bench, whose simulated device makes the pseudo-terminal `line`.
struct Lab(TempDir);

impl Lab {
    fn new(role: &str) -> Lab {
        let (device, harness) = if role == "slave" { (8, 2) } else { (2, 8) };
        let lab = Lab(TempDir::new().unwrap());
        let bench = format!(
            "version: 1\nprotocol: profibus-dp\n\
             device: {{ role: {role}, station: {device}, cycle_time: 100ms, allow_outputs: true, port: 'pty:line' }}\n\
             harness: {{ station: {harness}, port: line, baud: 19200 }}\n\
             slave: {{ ident: 5, user_parameters: 05 00, configuration: 10 20, watchdog: 3s }}\n"
        );
        fs::write(lab.path("bench.yaml"), bench).unwrap();
        lab
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn change(&self, from: &str, to: &str) {
        let bench = fs::read_to_string(self.path("bench.yaml")).unwrap();
        assert!(bench.contains(from), "{from}");
        fs::write(self.path("bench.yaml"), bench.replace(from, to)).unwrap();
    }

    fn command(&self, words: &str) -> Command {
        let mut command = isotest();
        command.current_dir(self.0.path()).args(words.split(' '));
        command
    }

    fn run(&self, words: &str) -> Finished {
        finish(&mut self.command(words))
    }

    /// Runs these tests, and returns each one's verdict with its message.
    fn verdicts(&self, ids: &[&str]) -> Vec<String> {
        let _ = fs::remove_dir_all(self.path("out"));
        self.run(&format!("run --out out --filter {}", ids.join(" --filter ")));
        let results = results(&self.path("out"));
        let tests = results["tests"].as_array().unwrap().iter();
        tests
            .map(|it| {
                format!("{}: {}", it["verdict"].as_str().unwrap(), it["message"].as_str().unwrap())
            })
            .collect()
    }
}

/// A process that ends with the test.
struct Running(Child);

impl Running {
    /// Starts it, and waits for a line that begins with `word`.
    fn until_it_says(word: &str, command: &mut Command) -> Running {
        let mut running = Running(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(running.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with(word)), "it never said {word}");
        running
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
fn assert_begin_with(verdicts: &[String], expected: &[&str]) {
    let fits = verdicts.len() == expected.len()
        && verdicts.iter().zip(expected).all(|(it, start)| it.starts_with(start));
    assert!(fits, "expected {expected:#?}, found {verdicts:#?}");
}
