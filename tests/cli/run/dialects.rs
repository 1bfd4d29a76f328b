//! The Python devices of tests/tools/devices, whose handshakes are not the reference profile's.
//!
//! The whole catalogue takes about half an hour: `cargo test --test cli dialects -- --ignored`.

use std::fs;
use std::process::Command;
use std::thread;

use rstest::rstest;
use serde_json::Value;

use super::cable::Cable;
use crate::support::{project_file, results, skip_unless};

/// Each fault, the role in which it is tried, and a test that must fail it.
const FAULTS: [(&str, &str, &str); 12] = [
    ("crc-unchecked", "slave", "fault.corruption"),
    ("signature-unchecked", "slave", "result.mismatch"),
    ("number-may-skip", "master", "seq.wrong-number"),
    ("id-low-bit-ignored", "slave", "fault.addressing"),
    ("watchdog-late", "master", "wdt.long-gap"),
    ("watchdog-fed-by-repeats", "slave", "wdt.long-gap"),
    ("open-tmo-late", "slave", "tmo.expiry"),
    ("data-held", "master", "data.safe-values"),
    ("isote-id-unchecked", "slave", "isote.wrong-id"),
    ("version-unchecked", "slave", "result.version"),
    ("reopens-early", "master", "reopen.after-watchdog"),
    ("refusal-ignored", "master", "result"),
];

const SUBSET: &str = "--filter data.exchange --filter data.outputs --filter wdt.long-gap@17 \
    --filter seq.special-numbers --filter isote.wrong-id";

/// The device on one end of a cable, and the harness with its profile on the other.
fn switch_on(device: &str, role: &str, options: &[&str]) -> Option<Cable> {
    let python = Command::new("python3").args(["-c", "import yaml"]).output();
    if skip_unless(python.is_ok_and(|it| it.status.success()), "python3 with PyYAML") {
        return None;
    }
    let mut cable = Cable::lay(role, "")?;
    let tool = |name: &str| project_file(&format!("tests/tools/devices/{name}"));
    for name in ["bench.yaml", "hook.sh"] {
        fs::copy(tool(name), cable.file(name)).unwrap();
    }
    for name in ["usual", "refused", "alternative"] {
        cable.write(&format!("{name}.cfg"), &format!("the {name} configuration of this device"));
    }
    let profile = project_file(&format!("fixtures/profiles/{device}.yaml"));
    cable.change_bench("PROFILE", profile.to_str().unwrap());
    cable.change_bench("ROLE", role);
    let mut python = cable.plant.command("python3");
    python.arg("-B").arg(tool(&format!("{}.py", device.replace('-', "_"))));
    python.current_dir(cable.file("")).arg("bench.yaml").args(options);
    cable.start_device(python);
    Some(cable)
}

/// The tests of a run that fails none. A busy machine may leave some undecided.
fn run_without_failure(device: &str, role: &str, options: &str) -> Option<Vec<Value>> {
    let cable = switch_on(device, role, &[])?;
    let run = cable.run(options);
    let tests = results(&cable.file("out"))["tests"].as_array().unwrap().clone();
    let has = |verdict: &str| tests.iter().any(|test| test["verdict"] == verdict);
    assert!(has("pass") && !has("fail") && !has("error"), "{device} {role}: {run:?}");
    Some(tests)
}

fn assert_is_failed(device: &str, (fault, role, test): (&str, &str, &str)) {
    let Some(cable) = switch_on(device, role, &["--fault", fault]) else { return };
    cable.run(&format!("--filter {role}.{test} --fail-fast")).exits(1);
}

#[test]
fn both_devices_pass_in_both_roles_and_fail_with_a_fault() {
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::scope(|scope| {
        let named = || thread::Builder::new().name(name.clone());
        for (device, fault) in [("many-habits", FAULTS[0]), ("last-piece", FAULTS[1])] {
            for role in ["slave", "master"] {
                let passes = move || run_without_failure(device, role, SUBSET);
                named().spawn_scoped(scope, passes).unwrap();
            }
            named().spawn_scoped(scope, move || assert_is_failed(device, fault)).unwrap();
        }
    });
}

#[rstest]
#[ignore = "it takes minutes"]
fn the_whole_catalogue_passes_and_most_of_it_applies(
    #[values("many-habits", "last-piece")] device: &str,
    #[values("slave", "master")] role: &str,
) {
    let Some(mut tests) = run_without_failure(device, role, "") else { return };
    tests.retain(|test| test["basis"] == "manual");
    let applying = tests.iter().filter(|test| test["verdict"] != "skipped").count();
    assert!(applying * 100 >= tests.len() * 85, "{applying} of {}", tests.len());
}

#[rstest]
#[ignore = "it takes minutes"]
fn every_fault_is_failed(#[values("many-habits", "last-piece")] device: &str) {
    FAULTS.into_iter().for_each(|fault| assert_is_failed(device, fault));
}
