//! Terminals, signals, interfaces and folders, as a lab PC has them.

use std::fs;
use std::io::Read;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rstest::rstest;

use super::Lab;
use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, finish, has_tool, isotest, project_file, results, skip_unless};

const HOLD: &str = "version: 1
device: slave
tests:
  - id: lab.hold
    title: Writes a value and waits
    requirements: [DATA-1]
    steps: [connect, { write: { variable: inputs, value: \"hex('11223344')\" } }, { exchange: { for: TIME } }]
";

#[track_caller]
fn wait_until(mut is_ready: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_ready() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs a command line on a pseudo-terminal of its own.
fn on_terminal(lab: &Lab, line: &str) -> std::process::Child {
    Command::new("script")
        .args(["--quiet", "--command", line, "/dev/null"])
        .envs([("ISOTEST", BINARY), ("SHELL", "/bin/sh")])
        .current_dir(&lab.folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap()
}

/// A lab whose `write` hook keeps its value in the file `written`, and a test that waits this long.
fn holding_lab(number: u8, time: &str) -> (Lab, impl Fn() -> String) {
    let lab = Lab::new("slave", number).start("", "");
    let hooks = "hooks: {write: 'echo $ISOTEST_VALUE > written'}";
    lab.write("bench.yaml", &format!("{}{hooks}", lab.bench));
    lab.write("hold.yaml", &HOLD.replace("TIME", time));
    let written = lab.folder.path().join("written");
    (lab, move || fs::read_to_string(&written).unwrap_or_default().trim().to_owned())
}

#[test]
fn a_closed_terminal_ends_the_run_in_order() {
    if skip_unless(has_tool("script"), "`script` from util-linux") {
        return;
    }
    let (lab, written) = holding_lab(51, "50s");
    let line = r#"exec env --default-signal=HUP "$ISOTEST" run hold.yaml --out out"#;
    let mut terminal = on_terminal(&lab, line);
    wait_until(|| written() == "11223344");
    terminal.kill().unwrap();
    terminal.wait().unwrap();
    let out = lab.folder.path().join("out");
    wait_until(|| out.join("junit.xml").exists() && out.join("index.html").exists());
    assert_eq!((&*written(), &results(&out)["complete"]), ("00000000", &false.into()));
}

#[test]
fn under_nohup_a_hangup_changes_nothing() {
    let (lab, written) = holding_lab(52, "1500ms");
    let mut run = Command::new("nohup");
    run.args([BINARY, "run", "hold.yaml", "--out", "out"]).current_dir(&lab.folder);
    let mut run = run.stdin(Stdio::null()).stdout(Stdio::null()).spawn().unwrap();
    wait_until(|| !written().is_empty());
    kill(Pid::from_raw(run.id() as i32), Signal::SIGHUP).unwrap();
    run.wait().unwrap();
    assert_eq!(results(&lab.folder.path().join("out"))["complete"], true);
}

#[rstest]
#[case::reads(53, "read answer < /dev/tty")]
#[case::hides_a_password(54, "stty -echo < /dev/tty")]
#[case::in_a_group_of_its_own(55, "timeout 100 head -1 /dev/tty; true")]
fn a_hook_that_asks_on_the_terminal_fails_at_once(#[case] number: u8, #[case] command: &str) {
    if skip_unless(has_tool("script"), "`script` from util-linux") {
        return;
    }
    let lab = Lab::new("slave", number).start("", "");
    lab.write("bench.yaml", &format!("{}hooks: {{firmware: '{command}'}}", lab.bench));
    let (mut terminal, mut screen) = (on_terminal(&lab, r#""$ISOTEST" doctor"#), String::new());
    terminal.stdout.take().unwrap().read_to_string(&mut screen).unwrap();
    terminal.wait().unwrap();
    assert!(screen.contains("the firmware hook asked on the terminal"), "{screen}");
}

#[test]
fn a_folder_that_cannot_be_written_is_named_with_its_fix() {
    let lab = Lab::new("slave", 56).start("", "");
    lab.write("bench.yaml", &lab.bench);
    lab.write("reports", "");
    let run = |line: &str| finish(isotest().current_dir(&lab.folder).args(line.split(' ')));
    run("doctor --out reports/tonight").exits(3).says("move reports away, which is no folder");
    run("run --simulated").exits(2).says("move reports away, which is no folder");
}

#[test]
fn a_small_mtu_is_named_by_doctor_and_run() {
    if skip_unless(netns::available(), netns::NEEDS) {
        return;
    }
    let (harness, plant) = (Namespace::create(), Namespace::create());
    harness.connect("eth1", &plant, "eth0");
    let (sample, out) =
        (project_file("fixtures/benches/sample.yaml"), tempfile::tempdir().unwrap());
    let command = |name: &str| {
        let mut command = harness.command(BINARY);
        finish(command.args([name, "--bench"]).arg(&sample).arg("--out").arg(out.path()))
    };
    harness.ip("link set eth1 mtu 1400");
    command("doctor").says("eth1 has an MTU of 1400").says("sudo ip link set eth1 mtu 1500");
    // The harness's messages would fit, and the device's would vanish.
    harness.ip("link set eth1 mtu 90");
    command("run").exits(3).says("a message of 70 bytes needs an MTU of 98");
}
