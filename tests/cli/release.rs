//! What users stored with an earlier release, and scripted against it, still works.

use std::fs;
use std::path::PathBuf;

use rstest::rstest;
use serde_json::Value;

use crate::support::{finish, isotest, project_file, results};

fn released(name: &str) -> PathBuf {
    project_file("fixtures/release-0.1").join(name)
}

fn lines(name: &str) -> Vec<String> {
    fs::read_to_string(released(name)).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn its_benches_suites_and_profiles_load() {
    let folders = ["benches", "profiles", "suites", "relay-suites"].map(released);
    let linted = finish(isotest().arg("lint").args(folders)).exits(0);
    assert_eq!(linted.stdout.matches(".yaml: ok").count(), 11, "{}", linted.stdout);
}

#[test]
fn its_commands_and_flags_exist() {
    for line in lines("commands.txt") {
        let (command, flags) = line.split_once(':').unwrap();
        let help = finish(isotest().args(command.split(' ')).arg("--help")).exits(0).stdout;
        for flag in flags.split_whitespace() {
            assert!(help.split_whitespace().any(|word| word == flag), "{command} {flag}");
        }
    }
}

#[rstest]
#[case("test-ids.txt", &["list"])]
#[case("simulator-names.txt", &["simulate", "--list"])]
fn its_names_are_listed(#[case] names: &str, #[case] command: &[&str]) {
    let listing = finish(isotest().args(command)).exits(0).stdout;
    let listed: Vec<_> =
        listing.lines().filter_map(|line| line.trim().split([' ', '@']).next()).collect();
    let mut missing = lines(names);
    missing.retain(|name| !listed.contains(&name.as_str()));
    assert_eq!(missing, [""; 0]);
}

#[rstest]
fn its_suites_pass_a_conforming_device_and_fail_a_faulty_one(
    #[values("slave", "master")] role: &str,
) {
    let folder = tempfile::tempdir().unwrap();
    let run = |name: &str, options: &[&str]| {
        let mut command = isotest();
        command.args(["run", "--simulated", "--seed", "1", "--bench"]);
        command.args([released(&format!("benches/loopback-{role}.yaml")), released("suites")]);
        finish(command.arg("--out").arg(folder.path().join(name)).args(options))
    };
    run("conforming", &[]).exits(0);
    assert!(results(&folder.path().join("conforming"))["summary"]["pass"].as_u64() > Some(40));
    run("faulty", &["--fault", "watchdog-late", "--filter", "wdt.long-gap"]).exits(1);
}

/// Whether `new` holds everything that `old` does.
fn keeps(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => old.iter().all(|(key, value)| keeps(value, &new[key])),
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| keeps(old, new))
        }
        _ => old == new,
    }
}

#[test]
fn its_report_opens_whole() {
    let (folder, report) = (tempfile::tempdir().unwrap(), released("report"));
    let copy = folder.path().join("copy");
    finish(isotest().args(["report", "--verify"]).arg(&report)).exits(0);
    finish(isotest().arg("report").arg(&report).arg("--out").arg(&copy)).exits(1);
    for key in ["tests", "parts", "profile", "seed"] {
        assert!(keeps(&results(&report)[key], &results(&copy)[key]), "{key}");
    }
    assert!(fs::read_to_string(copy.join("index.html")).unwrap().contains("HI 801 465 E"));
    finish(isotest().arg("compare").args([&report, &copy])).exits(0);

    let mut excused = isotest();
    excused.arg("report").arg(&copy).arg("--known-failures").arg(released("known-failures.yaml"));
    finish(&mut excused).exits(0);
}
