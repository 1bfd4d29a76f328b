//! `demo`, `list`, `fuzz` and the choice of tests. None needs privileges.

use std::fs;

use tempfile::TempDir;

use super::{results, verdicts};
use crate::support::{Finished, finish, isotest, project_file};

/// `SAMPLE` stands for the sample bench.
fn run_in(folder: &TempDir, words: &str) -> Finished {
    let word = |word: &str| match word {
        "SAMPLE" => project_file("fixtures/benches/sample.yaml"),
        word => word.into(),
    };
    finish(isotest().current_dir(folder).args(words.split(' ').map(word)))
}

#[test]
fn the_demo_tours_both_roles_with_no_files() {
    let folder = TempDir::new().unwrap();
    let finished = run_in(&folder, "demo").says("slave.wdt").says("master.reload");
    let run = fs::read_dir(folder.path().join("reports")).unwrap().next().unwrap().unwrap().path();
    let results = results(&run);
    // It keeps the sample's tight times, which a busy machine may leave undecided.
    let count = |verdict| verdicts(&results).iter().filter(|it| **it == verdict).count();
    assert!(count("pass") > 35 && count("fail") + count("skipped") == 0, "{finished:?}");
    assert!(fs::read_to_string(run.join("index.html")).unwrap().contains("assumption"));
}

#[test]
fn the_demo_shows_a_fault() {
    let folder = TempDir::new().unwrap();
    run_in(&folder, "demo --fault crc-unchecked").exits(1).says("FAULT-1");
    run_in(&folder, "demo --fault crc-uncheked").exits(2).says("`crc-unchecked`");
}

#[test]
fn choosing_no_test_is_bad_usage_and_skipping_all_is_undecided() {
    let folder = TempDir::new().unwrap();
    let run = |options: &str| run_in(&folder, &format!("run --simulated --bench SAMPLE {options}"));
    run("--filter no-such-test").exits(2).says("no test selected");
    run("--shard 3/2").exits(2).says("I/N");
    run("--filter resend-cap").exits(3).says("more than 8000 bytes");
}

#[test]
fn list_shows_tests_coverage_and_variants_that_load() {
    let folder = TempDir::new().unwrap();
    run_in(&folder, "list").exits(0).says("slave.wdt.long-gap@17").says("add-isote");
    let coverage = run_in(&folder, "list --requirements").exits(0).stdout;
    let row = |id: &str| coverage.lines().find(|line| line.starts_with(id)).unwrap();
    assert!(row("SFRT-1").contains("`isotest sfrt`") && !row("WDT-3").contains(" - "));

    let master = project_file("fixtures/benches/loopback-master.yaml");
    let mut list = isotest();
    list.current_dir(&folder).args(["list", "--variants", "--write-variants", "new", "--bench"]);
    finish(list.arg(master)).exits(0);
    run_in(&folder, "reload-plan new/baseline.yaml new/active-wdt-17.yaml").says("interrupted");
}

#[test]
fn fuzz_writes_a_test_that_fails_the_fault_alone() {
    let folder = TempDir::new().unwrap();
    let (device, fault) = ("--simulated --bench SAMPLE --seed 3", "--fault sequence-window-of-two");
    run_in(&folder, &format!("fuzz {device} --count 30")).exits(0);
    run_in(&folder, &format!("fuzz {device} {fault} --count 400 --fail-fast --out out")).exits(1);
    run_in(&folder, &format!("run {device} {fault} out/found")).exits(1).says("SEQ-1");
    run_in(&folder, &format!("run {device} out/found")).exits(0);
}
