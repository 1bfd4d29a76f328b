//! `simulate`, as a user runs it.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use crate::desk::Desk;
use crate::support::{BINARY, finish, isotest, project_file};

#[test]
fn a_master_opens_and_follows_a_reload_to_another_port() {
    let desk = Desk::new("master");
    let listen = |port| UdpSocket::bind(format!("{}.10:{port}", desk.network)).unwrap();
    let hear = |socket: &UdpSocket| {
        let mut message = [0; 100];
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        assert_eq!(socket.recv(&mut message).unwrap(), 48);
        message
    };
    let (first, second) = (listen(17739), listen(17741));
    let simulator = desk.simulate("");
    // Version 1 and IsoTE id 1; then an ISOfast fragment with OPEN_FIRST for connection 17.
    let message = hear(&first);
    assert_eq!((&message[..3], &message[5..8]), (&[1, 0, 1][..], &[1, 0x02, 0x22][..]));
    desk.vary("longer.yaml", "input_bytes: 4 ", "input_bytes: 5 ");
    desk.hook("reload", &[("CONFIG", "longer.yaml")]).exits(10).says("RELOAD-6");
    desk.vary("moved.yaml", ":17739", ":17741");
    desk.hook("reload", &[("CONFIG", "moved.yaml")]).exits(0);
    hear(&second);
    assert_eq!(simulator.terminate(), Some(0));
    assert!(!desk.file("control").exists());
}

#[test]
fn hooks_keep_to_the_contract() {
    let desk = Desk::new("slave");
    desk.hook("firmware", &[]).exits(3).says("no simulated device answers");
    let _simulator = desk.simulate("--personality early-timers");
    desk.hook("firmware", &[]).exits(0).says("early-timers");
    let write = |variable, value| {
        desk.hook("write", &[("VARIABLE", variable), ("ID", "17"), ("VALUE", value)])
    };
    write("inputs", "0a0b0c0d").exits(0);
    assert_eq!(desk.read("inputs", "17"), "0a0b0c0d");
    write("inputs", "0102030405").exits(10);
    write("outputs", "0102").exits(10).says("read-only");
    write("control", "128").exits(11);
    write("inptus", "00").exits(3).says("inputs");
    desk.hook("read", &[("VARIABLE", "inputs"), ("ID", "18")])
        .exits(3)
        .says("no ISOfast connection");
    desk.hook("read", &[]).exits(2).says("ISOTEST_VARIABLE");
    desk.hook("reset", &[]).exits(0);
    assert_eq!(desk.read("inputs", "17"), "00000000");
}

#[test]
fn takes_over_only_a_dead_simulators_socket() {
    let desk = Desk::new("slave");
    desk.vary("other.yaml", ":17740", ":17742");
    let first = desk.simulate("");
    desk.run("simulate --bench bench.yaml").exits(3).says("17740");
    desk.run("simulate --bench other.yaml --control control").exits(2).says("in use");
    desk.run("simulate --bench other.yaml --control drive.cfg").exits(2).says("not a socket");
    drop(first);
    let _second = desk.simulate("");
    desk.hook("reset", &[]).exits(0);
}

#[test]
fn lists_and_checks_names() {
    let desk = Desk::new("slave");
    finish(isotest().args(["simulate", "--list"])).exits(0).says("slow-cycle").says("reopen-never");
    assert!(
        !desk.run("simulate --list --bench bench.yaml").exits(0).stdout.contains("reopen-never")
    );
    desk.run("simulate --bench bench.yaml --fault watchdog-of").exits(2).says("`watchdog-off`");
    desk.run("simulate --bench bench.yaml --fault reopen-never").exits(2).says("of a master");
    desk.run("simulate --bench bench.yaml --fault sends-ip-options").exits(2).says("--record");
}

#[test]
fn a_recording_is_reproducible_and_never_overwrites_silently() {
    let desk = Desk::new("slave");
    let record =
        "simulate --bench bench.yaml --record out.pcapng --seed 4 --for 12s --outage 1s+4s";
    desk.run(record).exits(0);
    let first = fs::read(desk.file("out.pcapng")).unwrap();
    assert!(String::from_utf8_lossy(&first[..200]).contains("Synthetic"));
    desk.run(record).exits(2).says("--force");
    desk.run(&format!("{record} --force")).exits(0);
    assert!(first == fs::read(desk.file("out.pcapng")).unwrap());
    desk.run("check out.pcapng --bench bench.yaml").exits(0).says("2 ACCEPTED");
}

#[test]
fn the_bundled_captures_are_what_their_script_writes() {
    let desk = Desk::new("slave");
    let mut script = Command::new("sh");
    script.arg(project_file("captures/regenerate.sh")).arg(desk.file("")).env("ISOTEST", BINARY);
    finish(&mut script).exits(0);
    for (name, code) in [("opening", 0), ("too-fast", 1), ("bad-crc", 1)] {
        let bundled = project_file(&format!("captures/{name}.pcapng"));
        let [kept, fresh] = [&bundled, &desk.file(&format!("{name}.pcapng"))]
            .map(|path| finish(desk.command("decode --all --format jsonl").arg(path)).exits(0));
        assert!(kept.stdout == fresh.stdout, "{name} is stale: run captures/regenerate.sh");
        let bench = project_file("fixtures/benches/sample.yaml");
        finish(isotest().arg("check").arg(bundled).arg("--bench").arg(bench)).exits(code);
    }
}
