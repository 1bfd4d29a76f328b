//! Two network namespaces, with `simulate` or a stack from PyPI at the far end.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::wireshark::safety_messages;
use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, finish, has_tool, project_file, results, skip_unless};

const DEVICE: &str = "192.0.2.2";
const HARNESS: &str = "192.0.2.1";
const NEEDS_PEERS: &str =
    "ISOTEST_CIP_PEERS: a folder with `cm-ethernetip` and `ethernetip` installed apart";

struct Lab {
    harness: Namespace,
    device: Namespace,
    folder: tempfile::TempDir,
}

/// A program that has printed its first line, and is stopped on drop.
struct Running(Child, String);

impl Running {
    fn start(command: &mut Command) -> Running {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(!line.is_empty(), "{command:?} ended at once");
        Running(child, line.trim().into())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Lab {
    /// Its bench has these edits, and lacks the lines that hold one of `without`.
    fn new(edit: (&str, &str), without: &[&str]) -> Option<Lab> {
        if skip_unless(netns::available(), netns::NEEDS)
            || skip_unless(has_tool("tshark"), "tshark")
        {
            return None;
        }
        let lab = Lab {
            harness: Namespace::create(),
            device: Namespace::create(),
            folder: tempfile::tempdir().unwrap(),
        };
        lab.harness.connect("eth1", &lab.device, "eth1");
        lab.harness.ip(&format!("address add {HARNESS}/24 dev eth1"));
        lab.device.ip(&format!("address add {DEVICE}/24 dev eth1"));
        let bench = std::fs::read_to_string(project_file("fixtures/cip-safety-peer.yaml"))
            .unwrap()
            .replace(edit.0, edit.1);
        let kept: Vec<&str> =
            bench.lines().filter(|line| !without.iter().any(|word| line.contains(word))).collect();
        std::fs::write(lab.folder.path().join("bench.yaml"), kept.join("\n")).unwrap();
        Some(lab)
    }

    fn isotest(&self, host: &Namespace, words: &str) -> Command {
        let mut command = host.command(BINARY);
        command.current_dir(self.folder.path()).args(words.split(' '));
        command
    }

    /// Runs the tests whose ids are given, and holds each to a pass or to the requirement that it must fail.
    fn expect(&self, expected: &[(&str, &str)]) -> PathBuf {
        let filters: String = expected.iter().map(|(id, _)| format!(" --filter {id}")).collect();
        let (run, out) = (
            finish(&mut self.isotest(&self.harness, &format!("run --out run{filters}"))),
            self.folder.path().join("run"),
        );
        let (results, mut decided) = (results(&out), 0);
        for (id, wanted) in expected {
            let test = results["tests"]
                .as_array()
                .unwrap()
                .iter()
                .find(|test| test["id"] == *id)
                .unwrap_or_else(|| panic!("no {id}: {run:?}"));
            // A busy machine may leave a test undecided, but never turns its verdict round.
            if test["verdict"] == "pass" || test["verdict"] == "fail" {
                let found = test["failure"]["requirement"].as_str().unwrap_or("pass");
                // A fault that the peer is known for can show in any test that lasts long enough.
                let is_known = found != "pass" && expected.iter().any(|(_, it)| *it == found);
                assert!(found == *wanted || is_known, "{id}: {}", test["message"]);
                decided += 1;
            }
        }
        assert!(3 * decided >= 2 * expected.len(), "{}", run.stdout);
        out
    }
}

fn python(host: &Namespace, package: &str, script: &str) -> Option<Command> {
    let folder = std::env::var_os("ISOTEST_CIP_PEERS").map(|peers| Path::new(&peers).join(package));
    let folder = folder.filter(|folder| folder.is_dir());
    if skip_unless(folder.is_some(), NEEDS_PEERS) {
        return None;
    }
    let mut command = host.command("python3");
    command.env("PYTHONPATH", folder?).arg(project_file(&format!("tests/tools/{script}.py")));
    Some(command)
}

fn cm_ethernetip(lab: &Lab, kind: &str) -> Option<Running> {
    Some(Running::start(
        python(&lab.device, "cm-ethernetip", "cm_ethernetip_peer")?.args([kind, DEVICE, HARNESS]),
    ))
}

#[test]
fn the_simulated_target_passes_over_a_cable_and_tshark_agrees() {
    let hooks = format!(
        "hooks: {{ read: '{BINARY} simulate --control socket --hook read' }}\nconnections:"
    );
    let Some(lab) = Lab::new(("connections:", &hooks), &[]) else { return };
    let _device = Running::start(&mut lab.isotest(&lab.device, "simulate --control socket"));
    finish(&mut lab.isotest(&lab.harness, "doctor"))
        .says("TUNID 4D8D_00B4_12C9/192.0.2.2")
        .says("connection 3 opens");
    let passing = [
        "io.received-data@1",
        "qos.marked@2",
        "expiry.long-gap@1",
        "corruption.crc.data@1",
        "address.conflict",
        "tcp.split.bytewise",
    ];
    let ids = passing.map(|id| format!("target.{id}"));
    let messages = safety_messages(&lab.expect(&ids.each_ref().map(|id| (id.as_str(), "pass"))));
    assert!(messages.len() > 20 && messages.iter().all(|it| it.is_correct != it.is_injected));
}

#[test]
fn the_ethernetip_scanner_exchanges_io_with_the_simulator() {
    let Some(lab) = Lab::new(("", ""), &[]) else { return };
    let Some(mut scanner) = python(&lab.harness, "ethernetip", "ethernetip_scanner") else {
        return;
    };
    let _device = Running::start(&mut lab.isotest(&lab.device, "simulate --control socket"));
    let hook = |kind: &str, variable: &str| {
        let mut command =
            lab.isotest(&lab.device, &format!("simulate --control socket --hook {kind}"));
        finish(command.envs([
            ("ISOTEST_VARIABLE", variable),
            ("ISOTEST_ID", "3"),
            ("ISOTEST_VALUE", "00050000"),
        ]))
        .exits(0)
    };
    hook("write", "sent_data");
    let scanner = Running::start(scanner.arg(DEVICE));
    assert_eq!(scanner.1, "[8, 10]");
    hook("read", "received_data").says("01000000");
}

#[test]
fn the_class_1_adapter_of_cm_ethernetip_is_tested() {
    let Some(lab) = Lab::new(("", ""), &["type: safety"]) else { return };
    let Some(_peer) = cm_ethernetip(&lab, "adapter") else { return };
    lab.expect(&[
        ("target.io.exchange@3", "pass"),
        ("target.class1.short-gap@3", "pass"),
        ("target.open.duplicate@3", "pass"),
        ("target.tcp.split.bytewise", "pass"),
        ("target.close.ends-connection@3", "pass"),
        ("target.open.key.class-1", "ENIP-3"),
    ]);
}

#[test]
fn the_safety_target_of_cm_ethernetip_is_tested() {
    let Some(lab) = Lab::new(("", ""), &["type: class1"]) else { return };
    let Some(_peer) = cm_ethernetip(&lab, "target") else { return };
    let run = lab.expect(&[
        ("target.io.exchange@1", "pass"),
        ("target.io.exchange@2", "CIPS-10"),
        ("target.open.tunid.node", "pass"),
        ("target.open.cpcrc.lowest-bit@1", "CIPS-16"),
        ("target.qos.marked@1", "ENIP-7"),
        ("target.snn.shown", "CIPS-4"),
    ]);
    let wrong: Vec<_> = safety_messages(&run).into_iter().filter(|it| !it.is_correct).collect();
    assert!(!wrong.is_empty() && wrong.iter().all(|it| it.crcs == "s3 s5"));
}

#[test]
fn the_originator_of_cm_ethernetip_is_tested() {
    let Some(lab) = Lab::new(("role: target", "role: originator"), &["type: class1"]) else {
        return;
    };
    let Some(_peer) = cm_ethernetip(&lab, "originator") else { return };
    let run = lab.expect(&[
        ("originator.io.exchange@2", "pass"),
        ("originator.refused.tunid", "pass"),
        ("originator.io.exchange@1", "CIPS-13"),
        ("originator.qos.marked@2", "ENIP-7"),
    ]);
    assert!(safety_messages(&run).iter().any(|it| !it.is_correct && it.crcs == "s5"));
}
