//! Files and captures.

use std::path::Path;

use serde_json::Value;

use crate::support::{Finished, finish, isotest, project_file};

fn run_in(folder: &Path, words: &str) -> Finished {
    finish(isotest().current_dir(folder).args(words.split(' ')))
}

#[test]
fn a_bench_from_an_eds_file_is_linted_and_passes_against_the_simulator() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::copy(project_file("fixtures/cip-safety.eds"), folder.path().join("module.EDS"))
        .unwrap();
    let run = |words| run_in(folder.path(), words);
    run("init --eds module.EDS").exits(0);
    run("lint .")
        .exits(0)
        .says("4 connections, 2 of them safety")
        .says("a target with 3 connections");
    run("run --simulated --tag smoke --out good").exits(0);
    run("run --simulated --tag smoke --fault tunid-node-unchecked --out bad")
        .exits(1)
        .says("CIPS-17");
}

#[test]
fn check_and_decode_need_no_bench() {
    let folder = tempfile::tempdir().unwrap();
    let run = |words| run_in(folder.path(), words);
    run("init --protocol cip-safety lab/bench.yaml").exits(0);
    let record = "simulate --bench lab/bench.yaml --for 2s --seed 1 --record";
    for (name, fault) in [
        ("good", ""),
        ("crc", " --fault wrong-stamp-crc"),
        ("parity", " --fault assumed-wrong-parity"),
    ] {
        run_in(folder.path(), &format!("{record} {name}.pcapng{fault}")).exits(0);
    }
    run("check --protocol cip-safety good.pcapng")
        .exits(0)
        .says("safety output, extended format")
        .says("No findings.");
    run("decode --protocol cip-safety crc.pcapng")
        .exits(0)
        .says("SafetyOpen of type 2b")
        .says("INVALID: a wrong CRC after the time stamp");
    for (words, code, requirement, basis) in [
        ("check --protocol cip-safety --format json crc.pcapng", 1, "CIPS-10", "manual"),
        ("check --protocol cip-safety --format json parity.pcapng", 0, "CIPS-12", "profile"),
    ] {
        let report: Value = serde_json::from_str(&run(words).exits(code).stdout).unwrap();
        let first = &report["findings"][0];
        assert_eq!(
            [&first["requirement"], &first["basis"], &first["side"]],
            [requirement, basis, "target"]
        );
    }
}

#[test]
fn a_capture_of_another_protocol_is_not_passed() {
    let capture = project_file("captures/outage.pcapng");
    finish(isotest().args(["check", "--protocol", "cip-safety"]).arg(capture))
        .exits(3)
        .says("holds no EtherNet/IP");
}

/// Public files cannot be part of the project, so a folder of them is named from outside.
#[test]
fn public_captures_give_no_finding_and_public_eds_files_load() {
    let Some(corpus) = std::env::var_os("ISOTEST_CIP_CORPUS") else { return };
    let files = |folder: &str, ending: &str| {
        let all =
            Path::new(&corpus).join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
        all.filter(|path| path.extension().is_some_and(|it| it == ending)).collect::<Vec<_>>()
    };
    let (captures, descriptions, folder) =
        (files("captures", "pcap"), files("eds", "eds"), tempfile::tempdir().unwrap());
    assert!(!captures.is_empty() && !descriptions.is_empty());
    for capture in captures {
        finish(isotest().args(["check", "--protocol", "cip-safety"]).arg(capture))
            .exits(0)
            .says("No findings");
    }
    for (number, eds) in descriptions.iter().enumerate() {
        let bench = folder.path().join(format!("{number}.yaml"));
        finish(isotest().args(["init", "--eds"]).args([eds, &bench])).exits(0);
        finish(isotest().arg("lint").args([eds, &bench])).exits(0);
    }
}
