//! pyprofibus, as a separate process. docs/profibus-dp/peers.md explains each finding.

use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use super::{Lab, Running, assert_begin_with};
use crate::support::{project_file, skip_unless};

fn lacks_pyprofibus() -> bool {
    let mut import = Command::new("python3");
    import.args(["-c", "import pyprofibus, serial"]).stderr(Stdio::null());
    skip_unless(import.status().is_ok_and(|it| it.success()), "`pip install pyprofibus pyserial`")
}

fn peer(lab: &Lab, role: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(project_file("tests/tools/pyprofibus_peer.py"));
    command.arg(role).arg(lab.path("line"));
    command
}

/// Runs tests on a pseudo-terminal of the harness's, with the peer at its far end.
fn judge(role: &str, ids: &[&str]) -> Vec<String> {
    let lab = Lab::new(role);
    lab.change("port: line", "port: 'pty:line'");
    lab.change("cycle_time:", "patience: 20s, cycle_time:");
    thread::scope(|scope| {
        let run = scope.spawn(|| lab.verdicts(ids));
        while !lab.path("line").exists() && !run.is_finished() {
            thread::sleep(Duration::from_millis(10));
        }
        let _peer =
            Running(peer(&lab, role).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        run.join().unwrap()
    })
}

#[test]
fn its_master_reaches_data_exchange_with_the_simulated_slave() {
    if lacks_pyprofibus() {
        return;
    }
    let lab = Lab::new("slave");
    let _slave = Running::until_it_says("ready", &mut lab.command("simulate"));
    Running::until_it_says("data exchange", &mut peer(&lab, "master"));
}

#[test]
fn its_master_is_judged() {
    if lacks_pyprofibus() {
        return;
    }
    let verdicts = judge(
        "master",
        &["master.prm.ident", "master.cfg.identifiers", "master.stat-diag.at-start-up"],
    );
    assert_begin_with(&verdicts, &["pass", "pass", "fail: DP-7"]);
}

#[test]
fn its_dummy_slave_is_judged() {
    if lacks_pyprofibus() {
        return;
    }
    let verdicts = judge(
        "slave",
        &["slave.start.plain", "slave.diag.ident", "slave.address.broadcast.diagnosis"],
    );
    assert_begin_with(&verdicts, &["pass", "fail: DP-3", "fail: FDL-9"]);
}
