//! `replay` and `mutate`, as a user runs them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use crate::desk::Desk;
use crate::support::{finish, has_tool, project_file, skip_unless};
use serde_json::Value;

/// A desk with `in.pcapng`: half a second of its bench's traffic, recorded at other addresses.
fn desk_with_recording(role: &str) -> Desk {
    let desk = Desk::new(role);
    desk.vary("plant.yaml", &desk.network, "127.250.250");
    desk.run("simulate --bench plant.yaml --record in.pcapng --for 500ms --seed 1").exits(0);
    desk
}

/// The payloads that the harness's address sent, in hex.
fn harness_payloads(desk: &Desk, capture: &str) -> Vec<String> {
    let lines = desk.run(&format!("decode {capture} --all --format jsonl")).exits(0).stdout;
    let lines = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let ours = lines.filter(|line| line["source"].as_str().unwrap().ends_with(":17739"));
    ours.map(|line| line["payload"].as_str().unwrap().to_owned()).collect()
}

fn mock_device(desk: &Desk) -> UdpSocket {
    let socket = UdpSocket::bind(format!("{}.20:17740", desk.network)).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    socket
}

fn received(socket: &UdpSocket) -> Vec<String> {
    let mut buffer = [0; 1500];
    let next = || match socket.recv(&mut buffer) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        length => Some(hex::encode(&buffer[..length.unwrap()])),
    };
    std::iter::from_fn(next).collect()
}

#[rstest::rstest]
fn a_recording_drives_a_device_live(#[values("master", "slave")] role: &str) {
    let desk = desk_with_recording(role);
    let simulator = desk.simulate("");
    let replay = desk.run("replay in.pcapng --bench bench.yaml --out live.pcapng");
    replay.exits(0).says("answered as recorded").says("other data than recorded");
    assert_eq!(desk.read("connected_count", "4100"), "1");
    assert_eq!(simulator.terminate(), Some(0));
    desk.run("decode live.pcapng --bench bench.yaml").exits(0).says("ACCEPTED");
}

#[test]
fn other_answers_exit_1_and_no_answer_exits_3() {
    let desk = desk_with_recording("slave");
    let simulator = desk.simulate("--fault refuses-everything");
    let replay = "replay in.pcapng --bench bench.yaml";
    desk.run(replay).exits(1).says("OPEN_IND_ABORT for the recorded ACCEPTED");
    drop(simulator);
    desk.run(replay).exits(3).says("no answer from");
}

#[test]
fn verbatim_sends_the_recorded_bytes() {
    let desk = desk_with_recording("slave");
    let device = mock_device(&desk);
    let mut replay =
        desk.command("replay - --bench bench.yaml --verbatim --speed 5 --loop 2 --to 200ms");
    finish(replay.stdin(File::open(desk.file("in.pcapng")).unwrap())).exits(0).says("sent 80");
    let part = &harness_payloads(&desk, "in.pcapng")[..40];
    assert_eq!(received(&device), [part, part].concat());
}

#[test]
fn outputs_stay_zero_unless_the_bench_allows_them() {
    let desk = desk_with_recording("slave");
    desk.vary("bench.yaml", "allow_outputs: true", "allow_outputs: false");
    let device = mock_device(&desk);
    desk.run("replay in.pcapng --bench bench.yaml --verbatim").exits(2).says("would drive outputs");
    assert_eq!(received(&device), [""; 0]);
    drop(device);
    let _simulator = desk.simulate("");
    let mut replay = desk.command("replay in.pcapng --bench bench.yaml --op");
    finish(replay.arg("flip field=data type=DATA_OUT every=5 repair_crc=yes"))
        .exits(0)
        .says("sent as zeros")
        .says("withheld");
    assert_eq!([desk.read("outputs", "17"), desk.read("spc_outputs", "1")], ["0000", "00000000"]);
}

#[test]
fn refuses_what_it_cannot_play() {
    let desk = desk_with_recording("slave");
    desk.vary("other.yaml", "  - id: 1\n", "  - id: 2\n");
    for (words, cause) in [
        ("in.pcapng --bench other.yaml", "holds no message"),
        ("in.pcapng --bench bench.yaml --from 9s", "no message from the master"),
        ("in.pcapng --bench bench.yaml --speed 0", "factor"),
        ("in.pcapng --bench bench.yaml --out in.pcapng", "--force"),
        ("drive.cfg --bench bench.yaml", "not a pcap"),
    ] {
        desk.run(&format!("replay {words}")).exits(2).says(cause);
    }
}

#[test]
fn mutate_changes_only_what_is_selected() {
    let desk = desk_with_recording("slave");
    let ops = "version: 1\nops:\n  - {op: truncate, frames: 1}\n  - {op: drop, from: 400ms}\n";
    fs::write(desk.file("ops.yaml"), ops).unwrap();
    let mutate = "mutate in.pcapng --bench bench.yaml --ops ops.yaml --out";
    desk.run(&format!("{mutate} out.pcapng")).exits(0).says("drop: 20 message(s)");
    let mut expected = harness_payloads(&desk, "in.pcapng");
    expected.truncate(80);
    expected[0].truncate(47 * 2);
    assert_eq!(harness_payloads(&desk, "out.pcapng"), expected);

    fs::write(desk.file("ops.yaml"), ops.replace("400ms", "9s")).unwrap();
    desk.run(&format!("{mutate} none.pcapng")).exits(2).says("operator 2 (`drop`) changes no");
    assert!(!desk.file("none.pcapng").exists());
    fs::write(desk.file("ops.yaml"), ops.replace("drop", "delay")).unwrap();
    desk.run(&format!("{mutate} none.pcapng")).exits(2).says("ops.yaml:4").says("needs `by`");
}

#[test]
fn wireshark_sees_the_comments_and_the_chosen_repairs() {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let desk = Desk::new("slave");
    let mut mutate = desk.command("mutate --bench bench.yaml --out out.pcapng");
    mutate.arg(project_file("captures/opening.pcapng"));
    mutate.args(["--op", "extend count=3 frames=1", "--op", "extend frames=3 repair_checksums=no"]);
    finish(&mut mutate).exits(0);
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(desk.file("out.pcapng")).args(["-Y", "frame.comment", "-T", "fields"]);
    tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    for field in ["udp.length", "ip.checksum.status", "udp.checksum.status", "frame.comment"] {
        tshark.args(["-e", field]);
    }
    assert_eq!(
        finish(&mut tshark).exits(0).stdout,
        "59\t1\t1\tmutated (was frame 1): extend\n57\t0\t0\tmutated (was frame 3): extend\n"
    );
}
