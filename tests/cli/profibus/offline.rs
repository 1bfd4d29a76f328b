//! GSD files, hex logs, captures and the Wireshark plugin.

use std::fs;
use std::process::Command;

use super::Lab;
use crate::support::{finish, has_tool, project_file, skip_unless};

#[test]
fn a_bench_drafted_from_a_gsd_file_runs() {
    let lab = Lab::new("slave");
    fs::copy(project_file("fixtures/profibus-dp/example.gsd"), lab.path("station.GSE")).unwrap();
    lab.run("lint station.GSE").exits(0).says("ident 0x1A06, with 3 modules");
    lab.run("init drafted.yaml --gsd station.GSE").exits(0);
    lab.run("lint drafted.yaml").exits(0).says("4 bytes in and 0 out");
    lab.run("run --bench drafted.yaml --simulated --out out --tag smoke").exits(0);
}

#[test]
fn a_hex_log_is_decoded_and_checked() {
    let lab = Lab::new("slave");
    let log =
        "68 05 05 68 88 82 6d 3c 3e f1 16\r\na2 82 88 08 3e 3c 02 05\r\n00 ff 00 05 97 16\r\n";
    fs::write(lab.path("log.txt"), log).unwrap();
    lab.run("decode log.txt").exits(0).says("[Not_Ready Prm_Req] no master, ident 0005");
    lab.run("check log.txt").exits(0).says("No findings");
    fs::write(
        lab.path("log.txt"),
        format!("{log}68 04 04 68 08 02 5d 00 67 16 10 02 08 03 0d 16\n"),
    )
    .unwrap();
    lab.run("check log.txt").exits(1).says("DP-2 frame 4");
}

#[test]
fn a_capture_reads_the_same_with_either_link_type_and_in_tshark() {
    let lab = Lab::new("slave");
    lab.run("simulate --record user0.pcapng --for 200ms").exits(0);
    let decoded = lab.run("decode user0.pcapng --format jsonl").exits(0).stdout;

    let mut capture = fs::read(lab.path("user0.pcapng")).unwrap();
    let interface = u32::from_le_bytes(capture[4..8].try_into().unwrap()) as usize;
    assert_eq!(capture[interface + 8..][..2], 147u16.to_le_bytes());
    capture[interface + 8..][..2].copy_from_slice(&257u16.to_le_bytes());
    fs::write(lab.path("registered.pcapng"), capture).unwrap();
    assert_eq!(lab.run("decode registered.pcapng --format jsonl").exits(0).stdout, decoded);

    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    lab.run("dissector --out plugin.lua").exits(0);
    let words = "-X lua_script:plugin.lua -r user0.pcapng -T fields -e profibus.sa -e profibus.service -e profibus.data";
    let shown = finish(Command::new("tshark").current_dir(lab.path("")).args(words.split(' ')))
        .exits(0)
        .stdout;
    let expected = decoded.lines().map(|line| {
        match serde_json::from_str::<serde_json::Value>(line).unwrap() {
            it if it["fc"].is_null() => "\t\t".into(),
            it => format!(
                "{}\t{}\t{}",
                it["from"],
                it["service"].as_str().unwrap(),
                it["data"].as_str().unwrap()
            ),
        }
    });
    assert_eq!(shown.lines().collect::<Vec<_>>(), expected.collect::<Vec<String>>());
    assert!(shown.contains("Set_Prm"));
}
