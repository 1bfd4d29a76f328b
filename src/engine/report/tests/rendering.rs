//! What the page and the JUnit file make of results.

use tempfile::tempdir;

use super::Verdict::{Fail, Pass, Skipped};
use super::*;
use crate::engine::outcome::{Basis, HookCall, Measurement};

#[test]
fn text_from_outside_stays_text() {
    const NASTY: &str = "</noscript><img src=x>\"'&\x1b[2J\0\u{ffff}]]>";
    let mut nasty = result(NASTY, Fail);
    (nasty.message, nasty.info.title, nasty.info.suite) =
        (NASTY.into(), NASTY.into(), NASTY.into());
    nasty.hooks.push(HookCall { stdout: NASTY.into(), ..HookCall::default() });
    let folder = tempdir().unwrap();
    let mut rig = Rig::started(folder.path(), &[NASTY]);
    rig.recorder.handle(Event::Firmware(NASTY.into()));
    rig.recorder.handle(Event::Warning(NASTY.into()));
    rig.add(nasty);
    let screen = rig.screen.clone();
    rig.finish();
    for name in ["index.html", "junit.xml"] {
        let text = read(folder.path(), name);
        assert!(text.contains("&lt;img src=x&gt;") && !text.contains("<img"), "{name}");
        assert!(!text.contains(['\x1b', '\0', '\u{ffff}']), "{name}");
    }
    let raw = String::from_utf8(screen.0.lock().unwrap().clone()).unwrap();
    assert!(raw.contains(r"\u{1b}[2J") && !raw.contains("\x1b[2J"));
    assert_eq!(Results::load(folder.path()).unwrap().tests[0].result.hooks[0].stdout, NASTY);
}

#[test]
fn failures_come_first_and_coverage_tells_what_was_shown() {
    let mut skipped = result("needs-hook", Skipped);
    (skipped.info.requirements, skipped.message) = (vec!["CTRL-2".into()], "add a hook".into());
    let mut caught_in_passing = result("broken", Fail);
    caught_in_passing.info.requirements = vec!["SEQ-1".into()];
    let folder = tempdir().unwrap();
    store(folder.path(), vec![result("fine", Pass), skipped, caught_in_passing]);
    let page = read(folder.path(), "index.html");
    let places =
        ["broken", "needs-hook", "fine"].map(|id| page.find(&format!("id=\"{id}\"")).unwrap());
    assert!(places.is_sorted());
    let row =
        |id: &str| page.split("<tr id=").find(|row| row.starts_with(&format!("\"{id}\""))).unwrap();
    assert!(row("WDT-1").contains(">fail</b>"));
    assert!(row("SEQ-1").contains(">not decided<") && !row("SEQ-1").contains(">fail<"));
    assert!(row("CTRL-2").contains("1 skipped: add a hook"));
    assert!(row("TE-1").contains("not tested"));
    assert!(page.contains("unverified assumption") && page.contains("no certification"));
}

#[test]
fn stored_results_cannot_link_out_of_their_folder() {
    let mut run = in_memory(&[("a", Fail)]);
    run.tests[0].capture = Some("javascript:alert(1)//.pcapng".into());
    let mut page = Vec::new();
    html::write(&run, &ladder::Ladders::default(), &mut page).unwrap();
    assert!(!String::from_utf8(page).unwrap().contains("javascript:"));
}

#[test]
fn a_failure_under_an_assumption_names_it_and_cites_no_chapter() {
    let mut assumed = result("a", Fail);
    let failure = assumed.failure.as_mut().unwrap();
    (failure.basis, failure.assumes) = (Basis::Profile, vec!["echo".into()]);
    let folder = tempdir().unwrap();
    let (_, screen) = store(folder.path(), vec![assumed]);
    let page = read(folder.path(), "index.html");
    let (tests, coverage) = page.split_once("<section id=\"requirements\">").unwrap();
    for text in [&screen, &read(folder.path(), "junit.xml"), tests] {
        assert!(text.contains("the assumption `echo`") && !text.contains("HI 801"), "{text}");
    }
    assert!(coverage.contains("fails an assumption"));
}

#[test]
fn the_page_needs_no_inline_styles() {
    let mut measured = result("a", Fail);
    measured.measurements.push(Measurement::default());
    let folder = tempdir().unwrap();
    store(folder.path(), vec![measured]);
    let page = read(folder.path(), "index.html");
    assert!(page.contains("class=\"axis\"") && !page.contains(" style="));
    assert!(page.contains("href=\"isotest.css\""));
    assert!(page.contains(read(folder.path(), "isotest.css").trim()));
}

#[test]
fn a_large_junit_file_loses_detail_and_keeps_every_verdict() {
    let chatty = |n: usize| {
        let mut test = result(&format!("t{n}"), if n < 100 { Fail } else { Pass });
        test.hooks.push(HookCall { stdout: "<".repeat(1000), ..HookCall::default() });
        test
    };
    let mut xml = Vec::new();
    junit::write_within(&run_of((0..200).map(chatty).collect()), 100_000, &mut xml).unwrap();
    let xml = String::from_utf8(xml).unwrap();
    assert!(xml.len() <= 100_000, "{} bytes", xml.len());
    let counts = ["<testcase", "<failure", "<system-out"].map(|tag| xml.matches(tag).count());
    assert_eq!(counts, [200, 100, 1]);
}
