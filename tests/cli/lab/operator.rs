//! `reload: prompt`, answered on a pseudo-terminal.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use rstest::rstest;

use super::Lab;
use crate::support::BINARY;

/// The operator types `answers` in turn, and `d` after them. The device is never really reloaded.
#[rstest]
#[case::done_after_a_typo(41, "rename", &["x", " D "], "pass")]
#[case::rejected(42, "rejected.format", &["r"], "pass")]
#[case::skipped(43, "rename", &["s"], "skipped")]
fn the_answer_decides(
    #[case] number: u8,
    #[case] test: &str,
    #[case] answers: &[&str],
    #[case] verdict: &str,
) {
    if crate::support::skip_unless(crate::support::has_tool("script"), "`script` from util-linux") {
        return;
    }
    let lab = Lab::new("master", number).start("", "");
    lab.write(
        "bench.yaml",
        &format!("{}hooks: {{reload: {{command: prompt, timeout: 20s}}}}", lab.bench),
    );
    let run = format!(r#""$ISOTEST" run --bench bench.yaml --out out --filter reload.{test}"#);
    let mut terminal = Command::new("script")
        .args(["--quiet", "--command", &run, "/dev/null"])
        .envs([("ISOTEST", BINARY), ("SHELL", "/bin/sh")])
        .current_dir(&lab.folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let typos = answers.len() - 1;
    let (mut keys, mut answers) = (terminal.stdin.take().unwrap(), answers.iter());
    let mut screen = String::new();
    for line in BufReader::new(terminal.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if line.contains("Type d when") {
            writeln!(keys, "{}", answers.next().unwrap_or(&"d")).unwrap();
        }
        screen += &line;
    }
    terminal.wait().unwrap();

    assert!(
        screen.contains("Reload the device with the variant") && answers.len() == 0,
        "{screen}"
    );
    let asked_again =
        screen.matches("Type d when").count() - screen.matches("Reload the device with").count();
    assert_eq!(asked_again, typos, "{screen}");
    let results = crate::support::results(&lab.folder.path().join("out"));
    assert_eq!(results["tests"][0]["verdict"], verdict, "{screen}");
}
