//! From events to a folder.

use std::collections::HashSet;
use std::fs;

use rstest::rstest;
use tempfile::tempdir;

use super::Verdict::{Error, Fail, Inconclusive, Pass, Skipped};
use super::*;

#[rstest]
#[case(&[Pass, Skipped], Conclusion::Passed)]
#[case(&[Pass, Fail, Error], Conclusion::Failed)]
#[case(&[Pass, Error], Conclusion::Undecided)]
#[case(&[Pass, Inconclusive], Conclusion::Undecided)]
#[case(&[Skipped, Skipped], Conclusion::Undecided)]
#[case(&[], Conclusion::Empty)]
fn the_verdicts_decide_the_conclusion(#[case] verdicts: &[Verdict], #[case] expected: Conclusion) {
    let results = verdicts.iter().enumerate().map(|(n, &v)| result(&format!("t{n}"), v));
    assert_eq!(store(tempdir().unwrap().path(), results.collect()).0.conclusion, expected);
}

#[rstest]
#[case::no_end(&["a"], None)]
#[case::stopped(&["a"], Some(Some("interrupted")))]
#[case::a_result_is_missing(&["a", "b"], Some(None))]
fn an_incomplete_run_never_passes(#[case] planned: &[&str], #[case] end: Option<Option<&str>>) {
    let folder = tempdir().unwrap();
    let mut rig = Rig::started(folder.path(), planned);
    rig.add(result("a", Pass));
    if let Some(stopped) = end {
        let end = RunEnd { stopped: stopped.map(String::from), ..RunEnd::default() };
        rig.recorder.handle(Event::RunFinished(end));
    }
    assert_eq!(rig.recorder.finish().conclusion, Conclusion::Undecided);
    assert!(read(folder.path(), "junit.xml").contains(r#"<error type="incomplete""#));
    assert!(read(folder.path(), "index.html").contains("This run is incomplete"));
}

#[test]
fn a_test_is_on_disk_before_it_is_shown() {
    let folder = tempdir().unwrap();
    let mut rig = Rig::started(folder.path(), &["first", "second"]);
    rig.add(result("first", Pass));
    assert!(!rig.screen.text().contains("first"));
    rig.recorder.save_if_due();
    assert!(rig.screen.text().contains("[1/2] pass first"));
    let stored = Results::load(folder.path()).unwrap();
    assert!(stored.was_killed());
    assert_eq!((stored.tests.len(), stored.not_run), (1, vec!["second".to_owned()]));
    let found = verify(folder.path()).unwrap();
    assert_eq!((found.intact, found.damaged.len(), found.captures_only), (1, 0, true));
}

#[test]
fn a_failure_prints_its_evidence() {
    let folder = tempdir().unwrap();
    let (_, screen) = store(folder.path(), vec![result("wdt.late@17", Fail)]);
    for line in [
        "requirement WDT-1: An open connection closes when ActiveWDT passes",
        "expected    closed\n    actual      still open\n    frames      1, 2\n",
        "captures/wdt.late@17.pcapng\n",
        "isotest run --bench 'my bench.yaml' --filter wdt.late@17\n",
        "0 passed, 1 failed, 0 inconclusive, 0 errors, 0 skipped\n",
    ] {
        assert!(screen.contains(line), "no {line:?} in\n{screen}");
    }
}

#[test]
fn every_id_gets_its_own_capture_inside_the_folder() {
    let long = "x".repeat(400);
    let ids = ["../../up", "/etc/x", "a/b", "a_b", "A_B", "a_b", "", "..", "-\u{e4}\0\n", &long];
    let folder = tempdir().unwrap();
    store(folder.path(), ids.map(|id| result(id, Pass)).to_vec());
    let stored = Results::load(folder.path()).unwrap();
    let names: HashSet<_> = stored.captures().map(|(name, _)| name.to_lowercase()).collect();
    assert_eq!(names.len(), ids.len());
    assert_eq!(fs::read_dir(folder.path().join("captures")).unwrap().count(), ids.len());
    assert!(verify(folder.path()).unwrap().damaged.is_empty());
}

#[test]
fn tests_that_ran_together_have_a_file_each_and_one_without_packets_has_none() {
    let folder = tempdir().unwrap();
    let mut rig = Rig::started(folder.path(), &["a", "b", "c"]);
    let shared = packets(4, None);
    for (id, recording) in [("a", shared.clone()), ("b", shared), ("c", packets(0, None))] {
        rig.recorder.handle(Event::TestFinished { result: Box::new(result(id, Pass)), recording });
    }
    rig.finish();
    let json: serde_json::Value =
        serde_json::from_str(&read(folder.path(), "results.json")).unwrap();
    let captures = [0, 1, 2].map(|n| json["tests"][n]["capture"].to_string());
    assert_eq!(captures, ["\"captures/a.pcapng\"", "\"captures/b.pcapng\"", "null"]);
    assert_eq!(verify(folder.path()).unwrap().intact, 7);
}

#[test]
fn a_write_error_cancels_the_run_and_keeps_the_verdict() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("captures"), "in the way").unwrap();
    let mut rig = Rig::started(folder.path(), &["a"]);
    rig.add(result("a", Pass));
    assert!(rig.cancel.requested());
    let (ending, _) = rig.finish();
    assert_eq!(ending.conclusion, Conclusion::Undecided);
    assert!(ending.write_error.unwrap().to_string().contains("cannot write"));
    let stored = Results::load(folder.path()).unwrap();
    assert_eq!((stored.tests[0].result.verdict, &stored.tests[0].capture), (Pass, &None));
}

#[test]
fn segments_rotate_and_the_results_name_those_that_stay() {
    let folder = tempdir().unwrap();
    let options = Options { capture_budget: 50_000, ..Options::default() };
    let mut rig = Rig::new(Folder::claim(folder.path(), false).unwrap(), options);
    rig.recorder.handle(Event::RunStarted(run_start(&["soak"])));
    for n in 1..=20 {
        let recording = packets(100, (n == 5).then_some(50));
        rig.recorder.handle(Event::Segment { test: "soak".into(), recording });
    }
    rig.add(result("soak", Pass));
    rig.finish();
    let segments = Results::load(folder.path()).unwrap().segments;
    assert_eq!(segments.iter().map(|s| s.number).collect::<Vec<_>>(), [4, 5, 6, 19, 20]);
    assert_eq!(fs::read_dir(folder.path().join("captures")).unwrap().count(), 6);
    assert!(verify(folder.path()).unwrap().damaged.is_empty());
}

#[test]
fn force_removes_only_what_the_old_run_wrote_and_only_once_the_new_one_begins() {
    let parent = tempdir().unwrap();
    let path = parent.path().join("run");
    store(&path, vec![result("old", Pass), result("edited", Pass)]);
    let mine = ["run/notes.txt", "run/captures/mine.pcapng", "outside.pcapng"];
    mine.iter().for_each(|name| fs::write(parent.path().join(name), "mine").unwrap());
    let edited = read(&path, "results.json").replace("captures/edited", "captures/../../outside");
    fs::write(path.join("results.json"), edited).unwrap();
    let refusal = Folder::claim(&path, false).unwrap_err().to_string();
    assert!(refusal.contains("already holds a run"), "{refusal}");

    Rig::new(Folder::claim(&path, true).unwrap(), Options::default()).recorder.finish();
    assert!(path.join("captures/old.pcapng").exists());

    let mut rig = Rig::new(Folder::claim(&path, true).unwrap(), Options::default());
    rig.recorder.handle(Event::RunStarted(run_start(&["mine"])));
    rig.add(result("mine", Pass));
    rig.finish();
    assert!(!path.join("captures/old.pcapng").exists());
    assert_eq!(mine.map(|name| read(parent.path(), name)), ["mine"; 3]);
}

#[rstest]
#[case("index.html")]
#[case("results.json")]
fn force_spares_a_file_that_no_run_wrote(#[case] name: &str) {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join(name), "{}").unwrap();
    assert!(Folder::claim(folder.path(), true).is_err());
}

#[test]
fn two_runs_never_share_a_folder_and_one_that_never_began_leaves_none() {
    let parent = tempdir().unwrap();
    let folders = [0, 1].map(|_| Folder::claim_new(parent.path(), START).unwrap());
    assert!(folders[0].path().ends_with("2026-01-01T000000Z"));
    assert!(folders[1].path().ends_with("2026-01-01T000000Z-2"));
    let refusal = Folder::claim(folders[0].path(), true).unwrap_err().to_string();
    assert!(refusal.contains("another isotest"), "{refusal}");
    drop(folders);
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 0);
}

#[test]
fn the_thread_records_every_part_though_a_sender_outlives_it() {
    let folder = tempdir().unwrap();
    let rig = Rig::new(Folder::claim(folder.path(), false).unwrap(), Options::default());
    let reporter = Reporter::start(rig.recorder).unwrap();
    let events = reporter.events();
    for id in ["slave", "master"] {
        events.send(Event::RunStarted(run_start(&[id]))).unwrap();
        events.send(Event::Firmware(format!("{id} 1.0\n"))).unwrap();
        let result = Box::new(result(id, Pass));
        events.send(Event::TestFinished { result, recording: packets(2, None) }).unwrap();
    }
    events.send(Event::RunFinished(RunEnd::default())).unwrap();
    assert_eq!(reporter.finish().conclusion, Conclusion::Passed);
    let stored = Results::load(folder.path()).unwrap();
    assert_eq!(stored.firmware().unwrap(), "slave 1.0, master 1.0");
    assert_eq!(stored.tests[1].part, 1);
}
