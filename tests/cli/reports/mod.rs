//! The reports of real runs in simulated time, and the commands that work on stored runs.

mod causes;
mod nightly;
mod page;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::{BINARY, Finished, finish, has_tool, isotest, project_file, skip_unless};
use rstest::rstest;
use serde_json::{Value, json};
use tempfile::TempDir;

const BENCH: &str = "fixtures/benches/sample.yaml";
/// A few tests, some of which `FAULT` fails.
const FILTER: &str = "slave.wdt.l";
const FAULT: &str = "--fault watchdog-late";

/// A folder that commands run in.
struct Desk(TempDir);

impl Desk {
    fn new() -> Desk {
        Desk(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, words: &str) -> Command {
        let mut command = isotest();
        command.current_dir(&self.0).args(words.split_whitespace());
        command
    }

    fn isotest(&self, words: &str) -> Finished {
        finish(&mut self.command(words))
    }

    fn run(&self, options: &str) -> Finished {
        let words = format!("run --simulated --seed 1 --filter {FILTER} {options} --bench");
        finish(self.command(&words).arg(project_file(BENCH)))
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn results(&self, run: &str) -> Value {
        crate::support::results(&self.path(run))
    }

    fn tests(&self, run: &str, verdict: &str) -> Vec<Value> {
        let mut tests = self.results(run)["tests"].as_array().unwrap().clone();
        tests.retain(|test| test["verdict"] == verdict);
        tests
    }

    fn store(&self, run: &str, results: &Value) {
        fs::create_dir_all(self.path(run)).unwrap();
        fs::write(self.path(run).join("results.json"), results.to_string()).unwrap();
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn stored_version_1() -> Value {
    let file = project_file("fixtures/reports/results-v1.json");
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

#[test]
fn a_run_goes_to_a_new_folder_and_never_over_another() {
    let desk = Desk::new();
    desk.run("").exits(0).says("report: reports/");
    desk.run("--out a").exits(0);
    let before = desk.read("a/results.json");
    desk.run(&format!("--out a {FAULT}")).exits(2).says("already holds a run");
    assert_eq!(desk.read("a/results.json"), before);
    desk.run(&format!("--out a --force --baseline a {FAULT}"))
        .exits(1)
        .says("new cause    ActiveWDT");
    desk.isotest("report --verify a").exits(0);
    let results = desk.results("a");
    assert_eq!([&results["version"], &results["seed"]], [1, 1]);
    assert_eq!(results["profile"], "reference");
    assert_eq!(
        results["parts"][0]["bench"]["text"],
        fs::read_to_string(project_file(BENCH)).unwrap()
    );
}

#[test]
fn the_rerun_command_fails_the_same_test_again() {
    let desk = Desk::new();
    let output = desk.run(&format!("--out a {FAULT}")).exits(1).stdout;
    let command = output.lines().find_map(|line| line.trim().strip_prefix("rerun")).unwrap();
    let path = format!("{}:/usr/bin:/bin", Path::new(BINARY).parent().unwrap().display());
    let mut shell = Command::new("sh");
    shell.current_dir(&desk.0).env("PATH", path).arg("-c").arg(format!("{command} --out b"));
    finish(&mut shell).exits(1);
    assert_eq!(desk.tests("b", "fail")[0]["id"], desk.tests("a", "fail")[0]["id"]);
}

#[test]
fn wireshark_finds_the_offending_frame_where_the_results_say() {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let desk = Desk::new();
    desk.run(&format!("--out a {FAULT}")).exits(1);
    let test = &desk.tests("a", "fail")[0];
    let capture = desk.path("a").join(text(&test["capture"]));
    let options = "-T fields -e frame.number -e frame.packet_flags_direction -e ip.src -Y";
    let mut tshark = Command::new("tshark");
    tshark.args(options.split(' ')).arg("frame.comment contains \"offending: \"");
    let found = finish(tshark.arg("-r").arg(&capture)).exits(0).stdout;
    let fields: Vec<_> = found.lines().next().unwrap().split('\t').collect();
    let frame = json!(fields[0].parse::<u64>().unwrap());
    assert!(test["failure"]["frames"].as_array().unwrap().contains(&frame));
    assert_eq!(fields[1..], ["0x00000001", "192.168.0.20"]);
    assert!(String::from_utf8_lossy(&fs::read(capture).unwrap()).contains("SYNTHETIC"));
}

#[rstest]
#[case("capture")]
#[case("results.json")]
#[case("index.html")]
fn verification_names_a_changed_or_missing_file(#[case] file: &str) {
    let desk = Desk::new();
    desk.run("--out a").exits(0);
    let capture = desk.tests("a", "pass")[0]["capture"].clone();
    let name = format!("a/{}", if file == "capture" { text(&capture) } else { file });
    let longer = [fs::read(desk.path(&name)).unwrap(), b" ".to_vec()].concat();
    fs::write(desk.path(&name), longer).unwrap();
    desk.isotest("report --verify a").exits(1).says(&format!("{name}: changed"));

    desk.isotest("report a --out copy").exits(0);
    let copies_evidence = file == "capture" || file == "results.json";
    desk.isotest("report --verify copy").exits(i32::from(copies_evidence));

    // Rendering again mends the page, and hides no change to the evidence.
    desk.isotest("report a").exits(0);
    let is_evidence = file != "index.html";
    desk.isotest("report --verify a").exits(i32::from(is_evidence));
    assert_eq!(desk.read("a/index.html").contains("failed verification"), is_evidence);

    fs::remove_file(desk.path(&name)).unwrap();
    desk.isotest("report --verify a").exits(1).says(&format!("{name}: missing"));
}

#[test]
fn rendering_again_gives_the_same_bytes() {
    let desk = Desk::new();
    desk.run(&format!("--out a {FAULT}")).exits(1);
    let checksums = desk.read("a/SHA256SUMS");
    fs::remove_file(desk.path("a/index.html")).unwrap();
    desk.isotest("report a").exits(1);
    assert_eq!(desk.read("a/SHA256SUMS"), checksums);
    let mut sha256sum = Command::new("sha256sum");
    finish(sha256sum.current_dir(desk.path("a")).args(["--check", "SHA256SUMS"])).exits(0);
}

#[test]
fn shards_merge_into_the_whole_run() {
    let desk = Desk::new();
    desk.run(&format!("--out whole {FAULT}")).exits(1);
    for shard in 1..=2 {
        desk.run(&format!("--out s{shard} --shard {shard}/2 {FAULT}"));
    }
    desk.isotest("report s2 s1 --out merged").exits(1);
    desk.isotest("report --verify merged").exits(0);
    let verdicts = |run| {
        let of = |verdict| {
            desk.tests(run, verdict).into_iter().map(move |t| format!("{} {verdict}", t["id"]))
        };
        of("pass").chain(of("fail")).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(verdicts("merged"), verdicts("whole"));
    assert_eq!(desk.results("merged")["causes"].as_array().unwrap().len(), 1);
    let ladders =
        |run: &str| desk.read(&format!("{run}/index.html")).matches("class=\"ladder\"").count();
    assert_eq!(ladders("merged"), verdicts("whole").len());

    desk.run("--out good --shard 1/2").exits(0);
    desk.isotest("report good --out half").exits(3).says("shard 2/2 is missing");
    desk.run("--out rest --shard 2/2").exits(0);
    desk.isotest("report half rest --out joined").exits(0);
    desk.isotest("report good s2 --out mixed").exits(2).says("do not belong together");
    desk.isotest("report s1 s2 --out s1 --force").exits(2).says("none of the shards");
    assert!(!desk.path("mixed").exists());
}

#[test]
fn compare_finds_the_regression_the_fix_and_the_trend() {
    let desk = Desk::new();
    desk.run("--out runs/1").exits(0);
    desk.run(&format!("--out runs/2 {FAULT}")).exits(1);
    let failed = desk.tests("runs/2", "fail");
    let id = text(&failed[0]["id"]);
    desk.isotest("compare runs/1 runs/1").exits(0).says("0 new failures");
    desk.isotest("compare runs/1 runs/2").exits(1).says(&format!("new failure  {id}"));
    let json = desk.isotest("compare runs/2 runs/1 --format json").exits(0).stdout;
    let fixes = serde_json::from_str::<Value>(&json).unwrap()["fixes"].clone();
    assert_eq!(fixes.as_array().unwrap().len(), failed.len());
    desk.isotest("compare runs").exits(0).says(id);
    desk.isotest("compare runs --format html").exits(0).says("</html>").says(id);
    desk.isotest("compare runs/1 runs").exits(2).says("holds no run");
}

#[test]
fn known_failures_keep_the_night_green_until_they_pass() {
    let desk = Desk::new();
    let known = format!("version: 1\nknown_failures:\n  - {{ test: {FILTER}*, reason: FW-212 }}\n");
    fs::write(desk.path("known.yaml"), known).unwrap();
    desk.run(&format!("--out a --known-failures known.yaml {FAULT}")).exits(0).says("FW-212");
    assert_eq!(desk.tests("a", "fail")[0]["known_failure"], "FW-212");
    assert!(!desk.read("a/junit.xml").contains("<failure"));
    desk.run("--out b --known-failures known.yaml").exits(0).says("known failure now passes");
    desk.run("--out c --known-failures absent.yaml").exits(2).says("absent.yaml");
}

#[test]
fn junit_is_valid_whatever_a_hook_printed() {
    if skip_unless(has_tool("xmllint"), "xmllint") {
        return;
    }
    let every_kind: String =
        ('\0'..='\u{ff}').chain("\u{fffe}\u{ffff}\u{1f600}]]>".chars()).collect();
    let mut results = stored_version_1();
    let test = results["tests"][0].clone();
    results["complete"] = json!(false);
    results["tests"] = json!(["pass", "fail", "error", "inconclusive", "skipped"].map(|verdict| {
        let mut test = test.clone();
        for key in ["id", "title", "suite", "message"] {
            test[key] = json!(format!("{verdict}{every_kind}"));
        }
        test["hooks"] = json!([{ "request": "reset", "stdout": every_kind, "stderr": every_kind }]);
        (test["verdict"], test["known_failure"]) = (json!(verdict), Value::Null);
        test
    }));
    let desk = Desk::new();
    desk.store("a", &results);
    desk.isotest("report a").exits(1);
    let mut xmllint = Command::new("xmllint");
    xmllint.arg("--noout").arg("--schema").arg(project_file("fixtures/reports/junit.xsd"));
    finish(xmllint.arg(desk.path("a/junit.xml"))).exits(0);
    assert!(desk.read("a/junit.xml").contains(r#"tests="6" failures="1" errors="3""#));
}

#[test]
fn a_stored_version_1_run_opens_whole_and_a_later_version_says_so() {
    fn assert_within(stored: &Value, read: &Value) {
        match stored {
            Value::Object(keys) => keys.iter().for_each(|(key, v)| assert_within(v, &read[key])),
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(n, v)| assert_within(v, &read[n]))
            }
            _ => assert_eq!(stored, read),
        }
    }
    let (desk, mut stored) = (Desk::new(), stored_version_1());
    desk.store("old", &stored);
    desk.isotest("report old --out copy").exits(1);
    assert_within(&stored, &desk.results("copy"));
    let test = stored["tests"].as_array().unwrap().iter().position(|it| it["verdict"] == "fail");
    stored["tests"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|it| it["basis"] = json!("profile"));
    desk.store("assumed", &stored);
    desk.isotest("report assumed --out other").exits(1).says("an assumption, not a published rule");
    let copy = desk.results("other");
    assert_eq!(copy["tests"][test.unwrap()]["failure"]["basis"], "profile");
    assert_eq!(copy["causes"][0]["basis"], "profile");
    stored["version"] = json!(2);
    desk.store("newer", &stored);
    desk.isotest("report newer").exits(2).says("format version 2");
}

#[test]
fn a_killed_run_keeps_what_it_showed_and_reads_as_incomplete() {
    let desk = Desk::new();
    // The soak comes last, and outlasts this test even in simulated time.
    let tests = format!("--filter {FILTER} --filter slave.soak --set duration=5h");
    let mut run = desk.command(&format!("run --simulated --out a {tests} --bench"));
    let mut child = run.arg(project_file(BENCH)).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let shown: Vec<_> = lines.filter(|line| line.starts_with('[')).take(2).collect();
    child.kill().unwrap();
    child.wait().unwrap();
    let results = desk.results("a");
    assert_eq!(results["complete"], false);
    for n in 0..2 {
        assert!(shown[n].contains(text(&results["tests"][n]["id"])));
    }
    desk.isotest("report --verify a").exits(0);
    desk.isotest("report a").exits(3).says("incomplete");
}

#[test]
fn a_full_disk_is_a_lab_error_and_corrupts_nothing() {
    let desk = Desk::new();
    fs::create_dir(desk.path("disk")).unwrap();
    let on_small_disk = |script: &str| {
        let mut shell = Command::new("unshare");
        shell.current_dir(&desk.0).args(["--map-root-user", "--mount", "sh", "-c"]);
        shell.arg(format!("mount -t tmpfs -o size=6m tmpfs disk && {script}"));
        finish(shell.arg(BINARY).arg(project_file(BENCH)))
    };
    if skip_unless(has_tool("unshare") && on_small_disk("true").code == 0, "a mount namespace") {
        return;
    }
    let script = r#"{ "$0" run --simulated --bench "$1" --out disk/a; code=$?; cp -r disk/a a; exit $code; }"#;
    on_small_disk(script).exits(3).says("the disk is full");
    assert!(text(&desk.results("a")["stopped"]).contains("the disk is full"));
    assert!(!desk.tests("a", "pass").is_empty());
    desk.isotest("report --verify a").exits(0);
}
