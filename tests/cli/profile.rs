//! `profile check` and `profile infer`, as a user runs them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{finish, isotest, project_file};
use tempfile::TempDir;

/// The sample bench with some text replaced.
fn bench(folder: &TempDir, old: &str, new: &str) -> PathBuf {
    let text = fs::read_to_string(project_file("fixtures/benches/sample.yaml")).unwrap();
    assert!(text.contains(old));
    let path = folder.path().join("bench.yaml");
    fs::write(&path, text.replace(old, new)).unwrap();
    fs::copy(project_file("fixtures/benches/drive.cfg"), folder.path().join("drive.cfg")).unwrap();
    path
}

/// Runs on the recording that comes from a separate implementation.
fn profile(action: &str, bench: &Path) -> Command {
    let mut command = isotest();
    command.args(["profile", action]).arg(project_file("captures/outage.pcapng"));
    command.arg("--bench").arg(bench);
    command
}

#[test]
fn check_tells_a_fitting_profile_from_another() {
    let sample = project_file("fixtures/benches/sample.yaml");
    finish(&mut profile("check", &sample)).exits(0).says("explains the whole recording");
    let other = project_file("fixtures/profiles/alternative.yaml");
    finish(profile("check", &sample).arg("--profile").arg(other))
        .exits(1)
        .says("header constants, first unexplained in frame 3")
        .says("^^");
}

#[test]
fn a_draft_can_be_checked_but_runs_only_when_it_is_completed() {
    let folder = TempDir::new().unwrap();
    let opaque = bench(&folder, "profile: reference", "profile: opaque");
    let path = folder.path().join("draft.yaml");
    finish(profile("infer", &opaque).arg("--out").arg(&path)).exits(0);
    let draft = fs::read_to_string(&path).unwrap();
    for found in ["polynomial: 0xF4ACFB13", "polynomial: 0x1EDC6F41", "part: sequence, bits: 32"] {
        assert!(draft.contains(found), "no {found} in:\n{draft}");
    }
    finish(profile("check", &opaque).arg("--profile").arg(&path))
        .exits(0)
        .says("explains the whole recording")
        .says("It is a draft");

    let on_draft = bench(&folder, "profile: reference", "profile: draft.yaml");
    let judge = || {
        let capture = project_file("captures/outage.pcapng");
        finish(isotest().arg("check").arg(capture).arg("--bench").arg(&on_draft))
    };
    judge().exits(2).says("is a draft");
    let list = draft.find("\nundetermined:").unwrap()..draft.find("\nmessage:").unwrap();
    let unlisted = draft.replace(&draft[list], "");
    fs::write(&path, &unlisted).unwrap();
    judge().exits(2).says("no code for CLOSE");
    let closing = "    CLOSE: 5\n    CLOSE_ACK: 0xD\n    DATA_IN:";
    fs::write(&path, unlisted.replace("    DATA_IN:", closing)).unwrap();
    judge().exits(0);
}

#[test]
fn a_bench_that_does_not_describe_the_recording_gives_no_fit() {
    let folder = TempDir::new().unwrap();
    for (old, new, cause) in [
        ("_bytes: ", "_bytes: 0x", "check the bench's formats and data lengths"),
        ("- id: 1", "- id: 4660", "check the id"),
        (":7", ":17", "addresses or ports"),
    ] {
        let finished = finish(&mut profile("infer", &bench(&folder, old, new)));
        assert_eq!(finished.exits(3).says("no fit").says(cause).stdout, "");
    }
}

#[test]
fn a_recording_from_another_network_is_found_by_its_ports() {
    let folder = TempDir::new().unwrap();
    let elsewhere = bench(&folder, "192.168.0.", "10.1.1.");
    finish(&mut profile("check", &elsewhere)).exits(0).says("its ports alone");
}
