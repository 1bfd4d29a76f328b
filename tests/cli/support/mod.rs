//! What the command-line tests share.
#![cfg_attr(not(feature = "isofast"), allow(dead_code))]

pub mod netns;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_isotest");

pub fn isotest() -> Command {
    let mut command = Command::new(BINARY);
    command.stdin(Stdio::null()).env("NO_COLOR", "1");
    command
}

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// What a run stored in its report folder.
pub fn results(run: &Path) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(run.join("results.json")).unwrap()).unwrap()
}

#[derive(Debug)]
pub struct Finished {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn exits(self, code: i32) -> Finished {
        assert_eq!(self.code, code, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Finished {
        let Finished { stdout, stderr, .. } = &self;
        assert!(
            stdout.contains(text) || stderr.contains(text),
            "no {text:?} in:\n{stdout}\n{stderr}"
        );
        self
    }
}

pub fn finish(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    Finished {
        code: output.status.code().unwrap_or(-1),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

pub fn has_tool(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(name).is_file())
}

/// True if the test must be skipped. With ISOTEST_NO_SKIPS set, as in CI, that fails it instead.
pub fn skip_unless(available: bool, needs: &str) -> bool {
    if !available {
        assert!(std::env::var_os("ISOTEST_NO_SKIPS").is_none(), "this test needs {needs}");
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        // Straight to the descriptor, because the test runner hides `eprintln!`.
        let notice = format!("\n*** SKIPPED {test}: it needs {needs} ***\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    !available
}
