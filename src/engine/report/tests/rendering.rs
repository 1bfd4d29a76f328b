//! What the page and the JUnit file make of results.

use tempfile::tempdir;

use super::Verdict::{Fail, Pass, Skipped};
use super::*;
use crate::engine::outcome::HookCall;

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
    assert!(row("SEQ-1").contains("ended by another failure") && !row("SEQ-1").contains(">fail<"));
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
