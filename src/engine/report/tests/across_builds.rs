//! Comparisons, known failures, shards and trends.

use std::fs;

use rstest::rstest;
use serde_json::json;
use tempfile::tempdir;

use super::Verdict::{Error, Fail, Pass, Skipped};
use super::*;
use crate::engine::outcome::Measurement;
use crate::engine::report::changes::Change;
use crate::engine::report::part::Shard;

fn ids(changes: &[Change]) -> Vec<&str> {
    changes.iter().map(|change| &*change.id).collect()
}

fn measure(run: &mut Results, micros: u64, uncertainty: u64, stimulus: bool) {
    run.tests[0].result.measurements = vec![Measurement {
        name: "expiry".into(),
        value: Duration::from_micros(micros),
        uncertainty: Duration::from_micros(uncertainty),
        stimulus,
        ..Measurement::default()
    }];
}

#[test]
fn a_comparison_sorts_every_change() {
    let old = [("broke", Pass), ("mended", Fail), ("same", Fail), ("hid", Fail), ("gone", Pass)];
    let new = [("broke", Fail), ("mended", Pass), ("same", Fail), ("hid", Skipped), ("born", Fail)];
    let changes = Comparison::of(&in_memory(&old), &in_memory(&new));
    assert_eq!(ids(&changes.new_failures), ["broke", "born"]);
    assert_eq!(ids(&changes.fixes), ["mended"]);
    assert_eq!(ids(&changes.still_failing), ["same"]);
    assert_eq!(ids(&changes.no_longer_judged), ["hid"]);
    assert_eq!([&changes.added[..], &changes.removed[..]], [["born"], ["gone"]]);
}

#[rstest]
#[case(Pass, Fail, Conclusion::Failed)]
#[case(Error, Fail, Conclusion::Failed)]
#[case(Fail, Fail, Conclusion::Passed)]
#[case(Fail, Error, Conclusion::Undecided)]
#[case(Pass, Skipped, Conclusion::Undecided)]
fn only_a_new_failure_fails(#[case] old: Verdict, #[case] new: Verdict, #[case] is: Conclusion) {
    let changes = Comparison::of(&in_memory(&[("a", old)]), &in_memory(&[("a", new)]));
    assert_eq!(changes.conclusion(), is);
}

#[rstest]
#[case::later(200_000, 211_000, 1, false, true)]
#[case::earlier(200_000, 189_000, 1, false, true)]
#[case::a_small_share(200_000, 209_000, 1, false, false)]
#[case::within_uncertainty(200_000, 215_000, 8_000, false, false)]
#[case::within_two_cycles(200_000, 219_000, 0, false, false)]
#[case::beyond_two_cycles(200_000, 221_000, 0, false, true)]
#[case::under_the_floor(100, 500, 1, false, false)]
#[case::chosen_by_the_harness(200_000, 400_000, 1, true, false)]
fn drift_must_exceed_the_noise(
    #[case] before: u64,
    #[case] after: u64,
    #[case] uncertainty: u64,
    #[case] stimulus: bool,
    #[case] drifted: bool,
) {
    let (mut old, mut new) = (in_memory(&[("a", Pass)]), in_memory(&[("a", Pass)]));
    measure(&mut old, before, uncertainty, stimulus);
    measure(&mut new, after, uncertainty, stimulus);
    assert_eq!(Comparison::of(&old, &new).drift.len(), usize::from(drifted));
}

#[rstest]
#[case("test: wdt.late@17", true)]
#[case("test: wdt.late", true)]
#[case("test: 'w*.*e'", true)]
#[case("test: wdt.late, requirement: wdt-1", true)]
#[case("test: wdt.late, requirement: WDT-2", false)]
#[case("test: wdt.late@1", false)]
#[case("test: wdt", false)]
#[case("test: 'wdt.l*.late'", false)]
fn a_known_failure_stays_a_failure_but_not_the_runs(#[case] entry: &str, #[case] excused: bool) {
    let mut run = in_memory(&[("wdt.late@17", Fail)]);
    known(&format!("- {{ {entry}, reason: FW-1 }}")).unwrap().apply(&mut run);
    assert_eq!(run.counts().fail, 1);
    assert_eq!(run.conclusion(), if excused { Conclusion::Passed } else { Conclusion::Failed });
}

#[test]
fn a_known_failure_that_passes_everywhere_is_flagged_and_an_error_is_not_excused() {
    let mut run = in_memory(&[("a@1", Pass), ("a@2", Fail), ("b@1", Pass), ("c", Error)]);
    let entries = ["a", "b", "c", "d"].map(|id| format!("- {{ test: {id}, reason: FW-1 }}\n"));
    known(&entries.concat()).unwrap().apply(&mut run);
    assert_eq!(run.known_failures_passing, ["b"]);
    assert_eq!(run.conclusion(), Conclusion::Undecided);
}

#[rstest]
#[case("- test: a", "reason")]
#[case("- { test: a, reason: ' ' }", "give a reason")]
#[case("- { test: a, reason: b, requirement: WDT-9 }", "is no requirement")]
#[case("- { cause: WDT-9, tests: 1, reason: b }", "is no requirement")]
#[case("- { cause: WDT-1, reason: b }", "add `tests`")]
#[case("- { cause: WDT-1, test: a, reason: b }", "not both")]
#[case("- { reason: b }", "give the `test`")]
fn a_bad_known_failure_is_refused_at_its_line(#[case] entry: &str, #[case] cause: &str) {
    let error = known(entry).unwrap_err();
    assert!(error.contains(cause) && error.contains("known.yaml:3"), "{error}");
}

fn shard(index: u32, test: &str) -> StoredRun {
    let mut results = in_memory(&[(test, Pass)]);
    results.parts[0].shard = Some(Shard { index, count: 3 });
    results.parts[0].firmware = Some("1.0".into());
    StoredRun { folder: format!("shard-{index}").into(), results }
}

#[rstest]
#[case(|r: &mut Results| r.profile_sha256 = "other".into(), "the profile")]
#[case(|r: &mut Results| r.tool_version = "9".into(), "version of isotest")]
#[case(|r: &mut Results| r.parts[0].firmware = Some("1.1".into()), "firmware (1.0; 1.1)")]
#[case(|r: &mut Results| r.parts[0].suites[0].sha256 = "other".into(), "suite wdt.yaml")]
#[case(|r: &mut Results| r.parts[0].simulated = None, "the device")]
#[case(|r: &mut Results| r.parts[0].bench.connections.clear(), "the connections")]
#[case(|r: &mut Results| r.parts[0].shard = None, "number of shards")]
#[case(|r: &mut Results| r.parts[0].shard = Some(Shard { index: 1, count: 3 }), "shard 1/3")]
#[case(|r: &mut Results| r.tests[0].result.info.id = "a".into(), "both hold test a")]
fn strangers_are_not_merged(#[case] change: fn(&mut Results), #[case] cause: &str) {
    let mut runs = [shard(1, "a"), shard(2, "b")];
    check_belong_together(&runs).unwrap();
    change(&mut runs[1].results);
    let refusal = check_belong_together(&runs).unwrap_err().to_string();
    assert!(refusal.contains(cause), "{refusal}");
}

#[test]
fn trends_tell_regressions_from_unstable_tests() {
    let folder = tempdir().unwrap();
    let nights = [
        ("1.0", [("steady", Pass), ("bug", Pass), ("shaky", Pass)], 200_000),
        ("1.1", [("steady", Pass), ("bug", Fail), ("shaky", Fail)], 208_000),
        ("1.1", [("steady", Pass), ("bug", Fail), ("shaky", Pass)], 208_000),
        ("1.2", [("steady", Pass), ("bug", Pass), ("shaky", Error)], 216_000),
    ];
    for (night, (firmware, tests, expiry)) in (0..).zip(nights) {
        let mut run = in_memory(&tests);
        (run.parts[0].firmware, run.parts[0].started) = (Some(firmware.into()), Time(night));
        measure(&mut run, expiry, 1, false);
        // The names sort against the dates.
        let path = folder.path().join((9 - night).to_string());
        publish(&Folder::claim(&path, false).unwrap(), &mut run).unwrap();
    }
    std::os::unix::fs::symlink("6", folder.path().join("latest")).unwrap();
    fs::create_dir(folder.path().join("torn")).unwrap();
    fs::write(folder.path().join("torn/results.json"), "{").unwrap();

    let trends = json!(Trends::of_folder(folder.path()).unwrap());
    let of_builds = |key: &str| json!([0, 1, 2].map(|n| &trends["builds"][n][key]));
    assert_eq!(of_builds("firmware"), json!(["1.0", "1.1", "1.2"]));
    assert_eq!(of_builds("new_failures"), json!([[], ["bug"], []]));
    assert_eq!(of_builds("new_causes"), json!([[], ["WDT-1"], []]));
    assert_eq!(of_builds("fixed_causes"), json!([[], [], ["WDT-1"]]));
    assert_eq!(trends["causes"][0]["failures"], json!([[0], [2, 1], [0]]));
    assert_eq!(of_builds("fixes"), json!([[], [], ["bug"]]));
    assert_eq!(of_builds("unstable"), json!([[], [{"id": "shaky", "passed": 1, "failed": 1}], []]));
    assert_eq!(trends["history"][0]["verdicts"], json!([["pass"], ["fail", "fail"], ["pass"]]));
    assert_eq!(trends["timing"][0]["values_ns"], json!([200_000_000, 208_000_000, 216_000_000]));
    assert!(trends["unreadable"][0].as_str().unwrap().contains("torn"));
}
