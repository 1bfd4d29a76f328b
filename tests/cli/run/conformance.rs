//! `run` and `simulate` as separate processes, in real time.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use rstest::rstest;

use super::cable::{Cable, SIMULATOR_HOOK};
use super::{results, verdicts};
use crate::support::{finish, has_tool, skip_unless};

const EITHER_ROLE: &str = "data.exchange seq.wrong-number.one-ahead seq.wrap.at-2-32 \
    wrong-length.empty isote.ip- wdt.short-gap wdt.not-fed.bad-crc tmo.expiry.response data.inputs";

fn all_hooks() -> String {
    let line = |hook| format!("  {hook}: '{SIMULATOR_HOOK} {hook}'\n");
    ["reset", "reload", "read", "write", "firmware"].map(line).concat()
}

#[rstest]
#[case("slave", "result.differ.zero result.version.newer")]
#[case("master", "result.mismatch reload.remote-port")]
fn a_conforming_device_passes_across_a_cable(#[case] role: &str, #[case] more: &str) {
    let Some(mut cable) = Cable::lay(role, &all_hooks()) else { return };
    cable.switch_on("");
    let filters = EITHER_ROLE.split(' ').chain(more.split(' '));
    cable.run(&filters.map(|text| format!("--filter {text} ")).collect::<String>()).exits(0);
    let results = results(&cable.file("out"));
    let verdicts = verdicts(&results);
    assert!(verdicts.len() >= 18 && verdicts.iter().all(|it| *it == "pass"), "{verdicts:?}");
    assert!(results["parts"][0]["firmware"].as_str().unwrap().contains("simulator"));

    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    // Sections may follow each other in a pcapng file, so one start of tshark reads them all.
    let tests = results["tests"].as_array().unwrap();
    let capture = |test: &serde_json::Value| {
        fs::read(cable.file("out").join(test["capture"].as_str().unwrap())).unwrap()
    };
    fs::write(cable.file("all.pcapng"), tests.iter().flat_map(capture).collect::<Vec<u8>>())
        .unwrap();
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    tshark.args(["-T", "fields", "-e", "ip.checksum.status", "-e", "udp.checksum.status", "-r"]);
    let read = finish(tshark.arg(cable.file("all.pcapng"))).exits(0).stdout;
    let packets: u64 = tests.iter().map(|test| test["packets"].as_u64().unwrap()).sum();
    assert_eq!(read.lines().count() as u64, packets);
    assert_eq!(read.split_whitespace().collect::<BTreeSet<_>>(), ["1"].into(), "1 means good");
}

#[rstest]
fn a_faulty_device_fails_with_its_evidence(#[values("slave", "master")] role: &str) {
    let Some(mut cable) = Cable::lay(role, "  {}") else { return };
    cable.switch_on("--fault crc-unchecked");
    cable
        .run("--filter crc.lowest-bit@17")
        .exits(1)
        .says("FAULT-1")
        .says("expected")
        .says("actual")
        .says("frames");
}

#[rstest]
fn an_absent_device_is_an_error_within_seconds(#[values("slave", "master")] role: &str) {
    let Some(cable) = Cable::lay(role, "  {}") else { return };
    let started = Instant::now();
    cable.run("").exits(3).says("nothing came from the device at 192.168.0.20:740").says("Check");
    assert!(started.elapsed() < Duration::from_secs(30));
    assert!(verdicts(&results(&cable.file("out"))).iter().all(|it| *it == "error"));
}
