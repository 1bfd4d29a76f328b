//! Grouping by cause, and what the other reports do with causes.

use rstest::rstest;
use tempfile::tempdir;

use super::Verdict::{Error, Fail, Inconclusive, Pass};
use super::*;

/// A test from words such as `WDT-3 breaks:WDT-1 shows:late`. The first is its own requirement.
fn test_of(words: &str, id: &str) -> TestResult {
    let mut words = words.split(' ');
    let own = words.next().unwrap().to_owned();
    let mut test = result(id, Fail);
    let mut failure = test.failure.take().unwrap();
    (failure.step, failure.expected) = (Some("a.yaml:1".into()), format!("{own} to hold"));
    (test.info.requirements, failure.requirement) = (vec![own.clone()], own);
    for (key, value) in words.map(|word| word.split_once(':').unwrap_or((word, ""))) {
        match key {
            "breaks" => failure.breaks.push(value.into()),
            "after" => failure.explained_by.push(value.into()),
            "shows" => failure.symptom = Some(value.into()),
            "covers" => test.info.requirements.push(value.into()),
            "checker" => failure.step = None,
            "control" => test.info.tags.push("control-case".into()),
            "passes" => test.verdict = Pass,
            _ => panic!("{key}"),
        }
    }
    test.failure = (test.verdict == Fail).then_some(failure);
    test
}

fn tests_of(tests: &[&str]) -> Vec<TestResult> {
    tests.iter().enumerate().map(|(n, words)| test_of(words, &n.to_string())).collect()
}

const LATE: &str = "WDT-1 breaks:WDT-1";
const FED: &str = "WDT-3 breaks:WDT-1";

#[rstest]
#[case::one_rule(&["TE-7 breaks:WDT-1", FED, FED, LATE], "WDT-1: 3 0 1 2")]
#[case::one_symptom(&["TE-7 shows:late", "WDT-1 shows:late breaks:WDT-1"], "WDT-1: 1 0")]
#[case::the_rule_was_not_tested(&["TE-7 breaks:WDT-1"], "WDT-1: 0")]
#[case::the_rule_holds_elsewhere(&["WDT-1 passes", FED], "WDT-3: 1")]
#[case::the_control_passes(&["WDT-1 control passes", LATE, FED, FED], "WDT-3: 2 1 3")]
#[case::no_rule_named(&["WDT-1 checker", "WDT-3 shows:a", "WDT-3 shows:a", "WDT-1 shows:a"], "WDT-1: 3 0 1 2")]
#[case::a_consequence(&["DATA-3 after:WDT-1", LATE], "WDT-1: 1 0")]
#[case::a_covered_requirement(&["DATA-2 covers:FAULT-1", "FAULT-1"], "FAULT-1: 1 0")]
#[case::one_is_unexplained(&["DATA-3 after:WDT-1", "DATA-3", LATE], "DATA-3: 0 1; WDT-1: 2")]
#[case::no_bridge(&[LATE, "TE-7 breaks:WDT-1", "TE-7 shows:other"], "WDT-1: 0 1; TE-7: 2")]
#[case::seen_everywhere(&["TE-4 checker", "TE-4 checker", "SEQ-1 after:TE-4"], "TE-4: 0 1; SEQ-1: 2")]
#[case::each_explains_the_other(&["SEQ-1 after:TE-3", "TE-3 after:SEQ-1", "TE-3 after:SEQ-1"], "TE-3: 1 0 2")]
fn failures_are_grouped_by_their_evidence(#[case] tests: &[&str], #[case] expected: &str) {
    let causes = run_of(tests_of(tests)).causes;
    let causes: Vec<_> =
        causes.iter().map(|it| format!("{}: {}", it.requirement, it.tests.join(" "))).collect();
    assert_eq!(causes.join("; "), expected);
}

#[test]
fn a_later_failure_of_a_cause_takes_one_line() {
    let (_, screen) = store(tempdir().unwrap().path(), tests_of(&[LATE, FED, "SEQ-1"]));
    assert!(screen.contains("[2/3] FAIL 1 (0 ms): the same cause as 0\n[3/3] FAIL 2"), "{screen}");
    assert!(screen.contains("(WDT-1); 2 tests fail from it") && screen.contains("cause 2 of 2"));
}

#[rstest]
#[case::as_listed(&[LATE, FED], Conclusion::Passed, 0)]
#[case::a_second_cause(&[LATE, "SEQ-1"], Conclusion::Failed, 0)]
#[case::grown(&[LATE, FED, "DATA-3 after:WDT-1"], Conclusion::Failed, 1)]
fn a_known_cause_hides_no_second_bug(
    #[case] tests: &[&str],
    #[case] conclusion: Conclusion,
    #[case] warnings: usize,
) {
    let mut run = run_of(tests_of(tests));
    let said = known("- { cause: wdt-1, tests: 2, reason: FW-1 }").unwrap().apply(&mut run);
    assert_eq!((run.conclusion(), said.len()), (conclusion, warnings));
}

#[test]
fn a_known_cause_may_grow_past_its_size_only_in_the_merged_run() {
    let shard = |id: &str| {
        let mut results = run_of(vec![test_of(LATE, id)]);
        known("- { cause: WDT-1, tests: 1, reason: FW-1 }").unwrap().apply(&mut results);
        assert_eq!(results.conclusion(), Conclusion::Passed);
        StoredRun { folder: id.into(), results }
    };
    let out = tempdir().unwrap();
    let merged = merge(vec![shard("a"), shard("b")], &Folder::open(out.path()).unwrap()).unwrap();
    assert_eq!((merged.causes.len(), merged.conclusion()), (1, Conclusion::Failed));
}

#[test]
fn entries_that_are_too_wide_or_outdated_are_named() {
    let mut run = run_of(tests_of(&["SEQ-1", "TE-3", "WDT-1 passes"]));
    let entries = "- { test: '*', reason: a }\n- { cause: WDT-1, tests: 1, reason: b }";
    let warnings = known(entries).unwrap().apply(&mut run);
    assert!(warnings[0].contains("excuses tests of 2 causes"), "{warnings:?}");
    assert_eq!(run.known_failures_passing, ["cause WDT-1"]);
}

#[test]
fn a_test_that_goes_on_failing_from_another_cause_is_a_regression() {
    let old = run_of(tests_of(&[LATE, FED]));
    let changes = Comparison::of(&old, &run_of(tests_of(&["WDT-1 passes", "FAULT-1"])));
    assert!(changes.new_failures.is_empty());
    assert_eq!(changes.new_causes[0].requirement, "FAULT-1");
    assert_eq!(changes.fixed_causes[0].requirement, "WDT-1");
    assert_eq!(changes.conclusion(), Conclusion::Failed);
    assert_eq!(Comparison::of(&old, &old).remaining_causes.len(), 1);
}

#[rstest]
#[case(Fail, true, true)]
#[case(Fail, false, false)]
#[case(Error, true, false)]
#[case(Inconclusive, true, false)]
fn only_a_sound_night_is_a_baseline(
    #[case] last: Verdict,
    #[case] complete: bool,
    #[case] is: bool,
) {
    let mut run = Results { complete, ..in_memory(&[("a", Fail), ("b", last)]) };
    let mut json = Vec::new();
    run.write(&mut json).unwrap();
    assert!(String::from_utf8(json).unwrap().contains(&format!("\"usable_as_baseline\": {is}")));
}
