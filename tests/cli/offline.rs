//! The commands that need no device.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Finished, finish, isotest, project_file};
use rstest::rstest;
use serde_json::{Value, json};
use tempfile::TempDir;

/// A folder with the sample bench in it, and commands that run there.
struct Folder(TempDir);

impl Folder {
    fn new() -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        for name in ["sample.yaml", "drive.cfg"] {
            fs::copy(project_file("fixtures/benches").join(name), folder.path(name)).unwrap();
        }
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn edit(&self, name: &str, edits: &[(&str, &str)]) {
        let edit = |text: String, (from, to): &(&str, &str)| text.replacen(from, to, 1);
        fs::write(self.path(name), edits.iter().fold(self.read("sample.yaml"), edit)).unwrap();
    }

    fn run(&self, line: &str) -> Finished {
        finish(isotest().current_dir(&self.0).args(line.split_whitespace()))
    }

    fn json(&self, line: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --format json")).exits(code).stdout)
            .unwrap()
    }
}

#[test]
fn lint_passes_the_projects_own_files() {
    finish(isotest().arg("lint").args(["fixtures", "suites"].map(project_file)))
        .exits(0)
        .says("sample.yaml: ok, the bench of a slave")
        .says("ok, the profile reference")
        .says("ok, a suite of")
        .says("ok, a relay suite of")
        .says("one safety loop");
}

#[test]
fn lint_reports_every_problem_of_every_file() {
    let folder = Folder::new();
    folder.edit("bad.yaml", &[("id: 17", "id: 2047"), ("2s", "33s"), ("rate: 6ms", "rate: 2ms")]);
    fs::write(folder.path("other.yaml"), "colour: blue").unwrap();
    folder
        .run("lint bad.yaml absent.yaml other.yaml --bench sample.yaml")
        .exits(2)
        .says("bad.yaml:24:13")
        .says("bad.yaml:29:19")
        .says("bad.yaml: 2 errors, 1 warning")
        .says("absent.yaml: cannot read it")
        .says("this is no bench")
        .says("sample.yaml: ok");
}

#[test]
fn lint_holds_benches_to_the_rules_of_a_network() {
    let folder = Folder::new();
    folder.edit("twin.yaml", &[("0.20:740", "0.21:740"), ("id: 4100", "id: 4101")]);
    folder.run("lint twin.yaml twin.yaml").exits(0);
    folder.run("lint sample.yaml twin.yaml").exits(2).says("sample.yaml also uses ConnectionId 17");
    folder.edit("next.yaml", &[("200ms", "400ms")]);
    folder.run("lint sample.yaml next.yaml").exits(0).says("only if that is the same connection");

    let second = "  - {id: 2, production_rate: 10ms, KEY: 800, modules: [\
        {type: spc, index: 1, id: 2, input_bytes: 2, output_bytes: 2}]}\n";
    for (role, key, code) in [("master", "device_port", 2), ("slave", "harness_port", 0)] {
        let bench = folder.read("sample.yaml").replace("role: slave", &format!("role: {role}"));
        fs::write(folder.path("ports.yaml"), bench + &second.replace("KEY", key)).unwrap();
        folder.run("lint ports.yaml").exits(code).says("one IsoTE-Port");
    }
}

#[test]
fn lint_reads_known_failures() {
    let folder = Folder::new();
    let known =
        "version: 1\nknown_failures: [{test: slave.wdt.*, reason: bug 7, requirement: WDT-1}]";
    fs::write(folder.path("known.yaml"), known).unwrap();
    folder.run("lint known.yaml").exits(0).says("ok, a list of known failures");
    fs::write(folder.path("known.yaml"), known.replace("WDT-1", "WDT-99")).unwrap();
    folder.run("lint known.yaml").exits(2).says("is no requirement");
}

#[test]
fn reload_plan_exits_by_the_controllers_answer() {
    let folder = Folder::new();
    folder.edit("slower.yaml", &[("200ms", "400ms")]);
    folder.run("reload-plan sample.yaml slower.yaml").exits(0).says("from 200ms to 400ms");
    let plan = folder.json("reload-plan sample.yaml slower.yaml", 0);
    let entry = &plan["entries"][1];
    assert_eq!(
        json!([entry["kind"], entry["id"], entry["effect"]]),
        json!(["isofast", 17, "interrupted"])
    );

    folder.edit("longer.yaml", &[("input_bytes: 4", "input_bytes: 5")]);
    folder.run("reload-plan sample.yaml longer.yaml").exits(1).says("RELOAD-6");
    assert_eq!(folder.json("reload-plan sample.yaml longer.yaml", 1)["accepted"], false);
    folder.run("reload-plan sample.yaml drive.cfg").exits(2);

    folder.edit("reordered.yaml", &[("index: 3", "index: 0")]);
    folder.run("reload-plan sample.yaml reordered.yaml").exits(0).says("variables again");
    assert_eq!(folder.json("reload-plan sample.yaml reordered.yaml", 0)["retest"][1]["id"], 17);
}

#[rstest]
#[case("--max-data-age-out 7ms", "5.4.3", 1 + 200 + 7)]
#[case("--output-cpu-wdt 20ms --worst-case-off 3ms", "5.4.3", 1 + 200 + 40 + 3)]
#[case("--agent-cpu-wdt 20ms --second-active-wdt 1s --max-data-age-out 7ms", "5.4.4.1", 1 + 200 + 40 + 2000 + 7)]
#[case("--tr 500ms --worst-case-off 3ms", "5.4.4.2", 1 + 200 + 500 + 3)]
#[case("--agent-cpu-wdt 20ms --t4 1s --t5 500ms --worst-case-off 3ms", "5.4.4.2", 1 + 200 + 40 + 1500 + 3)]
fn sfrt_sums_each_case(#[case] chain: &str, #[case] chapter: &str, #[case] milliseconds: u64) {
    let line = format!("sfrt --active-wdt 100ms --max-data-age-in 1ms {chain}");
    let folder = Folder::new();
    folder.run(&line).exits(0).says(chapter).says(&format!(" {milliseconds} ms\n"));
    assert_eq!(folder.json(&line, 0)["connections"][0]["sfrt_ns"], milliseconds * 1_000_000);
}

#[rstest]
#[case("", "too few or too many")]
#[case("--max-data-age-out 7ms --worst-case-off 3ms", "too few or too many")]
#[case("--tr 1s --worst-case-off 3ms --agent-cpu-wdt 1s", "too few or too many")]
#[case("--max-data-age-out 7", "needs a unit")]
#[case("--max-data-age-out 7ms --connection 5", "connection 5 has no configured ActiveWDT")]
fn sfrt_refuses_to_guess(#[case] rest: &str, #[case] cause: &str) {
    Folder::new()
        .run(&format!("sfrt --bench sample.yaml --max-data-age-in 1ms {rest}"))
        .exits(2)
        .says(cause);
}

#[test]
fn sfrt_takes_configured_or_the_longest_measured_times() {
    let folder = Folder::new();
    let sums = |source: &str| {
        let line = format!("sfrt --max-data-age-in 0 --max-data-age-out 0 {source}");
        let connections = folder.json(&line, 0)["connections"].as_array().unwrap().clone();
        Value::from_iter(connections.iter().map(|it| json!([it["connection"], it["sfrt_ns"]])))
    };
    assert_eq!(sums("--bench sample.yaml"), json!([[17, 400_000_000], [4100, 600_000_000]]));
    let chained = "--bench sample.yaml --second-connection 4100 --agent-cpu-wdt 0";
    assert_eq!(sums(chained), json!([[17, 1_000_000_000]]));

    let results = json!({ "version": 1, "tests": [
        { "connection": 17, "measurements": [{ "name": "active_wdt", "value_ns": 205, "uncertainty_ns": 2 }] },
        { "connection": 17, "measurements": [{ "name": "active_wdt", "value_ns": 206 }, { "name": "gap", "value_ns": 900 }] },
        { "id": "unrelated" },
    ]});
    fs::write(folder.path("results.json"), results.to_string()).unwrap();
    assert_eq!(sums("--results ."), json!([[17, 414]]));
}

/// Connection 17 is configured with 200 ms, and 18 passes `own` itself.
#[rstest]
#[case::all_passed(215, "pass", "own", 0, json!([[17, 430], [18, 430]]))]
#[case::shorter_than_configured(190, "pass", "own", 0, json!([[17, 400], [18, 400]]))]
#[case::failed_on_one(215, "fail", "own", 1, json!([[18, 430]]))]
#[case::failed_for_all(215, "fail", "shared", 1, json!([]))]
#[case::undecided(215, "inconclusive", "shared", 3, json!([]))]
#[case::broken_lab(215, "error", "own", 3, json!([[18, 430]]))]
fn sfrt_trusts_a_measurement_only_as_far_as_the_watchdog_tests(
    #[case] measured_ms: u64,
    #[case] verdict: &str,
    #[case] test: &str,
    #[case] code: i32,
    #[case] expected: Value,
) {
    let expiry = json!({ "name": "active_wdt", "value_ns": measured_ms * 1_000_000, "nominal_ns": 200_000_000 });
    let result = |name: &str, id: u16, verdict: &str| {
        let measurements = if name == "measure" { json!([expiry]) } else { json!([]) };
        json!({
            "id": format!("wdt.{name}@{id}"), "connection": id, "verdict": verdict,
            "requirements": ["WDT-1", "WDT-3"], "measurements": measurements
        })
    };
    let passed =
        [("measure", 17), ("measure", 18), ("own", 18)].map(|(it, id)| result(it, id, "pass"));
    let tests = [&passed[..], &[result(test, 17, verdict)]].concat();
    let folder = Folder::new();
    fs::write(folder.path("results.json"), json!({ "version": 1, "tests": tests }).to_string())
        .unwrap();
    let line = "sfrt --results . --max-data-age-in 0 --max-data-age-out 0";
    let in_ms = |it: &Value| json!([it["connection"], it["sfrt_ns"].as_u64().unwrap() / 1_000_000]);
    let sums =
        folder.json(line, code)["connections"].as_array().unwrap().iter().map(in_ms).collect();
    assert_eq!(Value::Array(sums), expected);
    let text = folder.run(line).stdout;
    assert_eq!(text.contains("Connection 17 has no figure"), code != 0, "{text}");
    assert_eq!(text.contains("shorter than the configured 200 ms"), measured_ms < 200, "{text}");
}

#[test]
fn init_drafts_each_sides_rates_and_check_holds_the_pair_to_them() {
    let folder = Folder::new();
    let own = "    slave: {production_rate: 3ms, resends: 0}\n    modules:";
    folder.edit("quick.yaml", &[("    modules:", own), ("cycle_time: 10ms", "cycle_time: 1ms")]);
    folder.run("simulate --bench quick.yaml --record quick.pcapng --for 3s --seed 1").exits(0);
    folder.run("check quick.pcapng --bench sample.yaml").exits(1).says("under `slave:`");
    folder.run("init drafted.yaml --capture quick.pcapng").exits(0);
    let drafted: Value = serde_yaml::from_str(&folder.read("drafted.yaml")).unwrap();
    let (master, slave) = (&drafted["isote"][0], &drafted["isote"][0]["slave"]);
    assert_eq!(
        json!([
            master["production_rate"],
            master["resends"],
            slave["production_rate"],
            slave["resends"]
        ]),
        json!(["10ms", 1, "3ms", 0])
    );
    folder.run("check quick.pcapng --bench drafted.yaml").exits(0);
}

#[test]
fn init_writes_a_valid_bench_and_never_overwrites() {
    let folder = Folder::new();
    folder.run("init --role master --interface eth7").exits(0);
    folder.run("lint bench.yaml").exits(0).says("ok, the bench of a master");
    let text = folder.read("bench.yaml");
    assert!(text.contains("\n  interface: eth7") && text.contains("allow_outputs: false"));
    folder.run("init").exits(2).says("never overwrites");
    assert_eq!(folder.read("bench.yaml"), text);
}

#[test]
fn init_recovers_the_sample_from_an_independent_recording() {
    let folder = Folder::new();
    fs::copy(project_file("captures/outage.pcapng"), folder.path("plant.pcapng")).unwrap();
    folder.run("init drafted.yaml --capture plant.pcapng").exits(0);
    assert_no_difference(&folder, "sample.yaml", "drafted.yaml");
    folder.run("init - --capture plant.pcapng --role master").exits(0).says("supply the file");
    folder.run("init none.yaml --capture drive.cfg").exits(2);
    assert!(!folder.path("none.yaml").exists());
}

#[track_caller]
fn assert_no_difference(folder: &Folder, one: &str, other: &str) {
    let plan = folder.json(&format!("reload-plan {one} {other}"), 0);
    assert!(
        plan["entries"].as_array().unwrap().iter().all(|it| it["why"] == "no change"),
        "{plan}"
    );
}

#[test]
fn init_finds_modules_in_any_order_and_in_several_connections() {
    let folder = Folder::new();
    let second = "  - id: 9
    production_rate: 20ms
    harness_port: 800
    modules:
      - {type: spc, index: 1, id: 2, input_bytes: 3, output_bytes: 30}
      - {type: isofast, index: 2, id: 5, format: TSP1, input_bytes: 1, output_bytes: 6,
         active_wdt: 1s, open_tmo: 4s, slave_config_signature: 7}
";
    fs::write(folder.path("two.yaml"), folder.read("sample.yaml") + second).unwrap();
    folder.run("simulate --bench two.yaml --record two.pcapng --for 3s --seed 1").exits(0);
    folder.run("init drafted.yaml --capture two.pcapng").exits(0);
    assert_no_difference(&folder, "two.yaml", "drafted.yaml");
}

#[test]
fn init_finds_the_port_of_a_device_that_sends_from_another() {
    let folder = Folder::new();
    let record = "simulate --bench sample.yaml --record odd.pcapng --for 3s --seed 1";
    folder.run(&format!("{record} --personality other-source-port")).exits(0);
    folder.run("init drafted.yaml --capture odd.pcapng").exits(0);
    assert_no_difference(&folder, "sample.yaml", "drafted.yaml");
}

#[test]
fn init_drafts_an_opaque_bench_from_another_layout() {
    let folder = Folder::new();
    fs::copy(project_file("fixtures/profiles/alternative.yaml"), folder.path("other.yaml"))
        .unwrap();
    folder.edit("foreign.yaml", &[("profile: reference", "profile: other.yaml")]);
    folder.run("simulate --bench foreign.yaml --record foreign.pcapng --for 2s --seed 1").exits(0);
    folder.run("init --capture foreign.pcapng").exits(0);
    folder.run("lint bench.yaml").exits(0);
    let text = folder.read("bench.yaml");
    assert!(text.contains("profile: opaque") && text.contains("production_rate: 10ms"), "{text}");
    assert!(text.find("192.168.0.20:740").unwrap() < text.find("\nharness:").unwrap());
}

#[test]
fn completions_and_the_man_page_cover_the_commands() {
    let folder = Folder::new();
    for shell in ["bash", "zsh", "fish"] {
        folder.run(&format!("generate completions {shell}")).exits(0).says("max-data-age-in");
    }
    folder
        .run("generate man")
        .exits(0)
        .says(".TH isotest")
        .says("ISOTEST PROFILE INFER")
        .says("Exit codes");
}

const VALIDATE: &str = "
import json, sys, jsonschema, yaml
schema = json.load(open(sys.argv[1]))
jsonschema.Draft202012Validator.check_schema(schema)
for path in sys.argv[2:]:
    # As an editor sees it: with keys that are text.
    document = json.loads(json.dumps(yaml.safe_load(open(path))))
    error = jsonschema.exceptions.best_match(jsonschema.Draft202012Validator(schema).iter_errors(document))
    if error:
        sys.exit(f'{path}: {error.json_path}: {error.message}')
";

fn files_in(folders: &[&str]) -> Vec<PathBuf> {
    let entries = folders.iter().flat_map(|folder| project_file(folder).read_dir().unwrap());
    let files = entries.map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|it| it == "yaml")).collect()
}

#[rstest]
#[case("bench", &["fixtures/benches"])]
#[case("profile", &["fixtures/profiles"])]
#[case("suite", &["suites/isofast/slave", "suites/isofast/master", "suites/isofast/common"])]
#[case("relay-suite", &["suites/relay"])]
fn a_schema_takes_the_projects_files_and_no_unknown_key(
    #[case] kind: &str,
    #[case] folders: &[&str],
) {
    let import = Command::new("python3").args(["-c", "import jsonschema, yaml"]).output();
    let available = import.is_ok_and(|output| output.status.success());
    if crate::support::skip_unless(available, "Python with jsonschema and PyYAML") {
        return;
    }
    let folder = Folder::new();
    let schema = folder.path("schema.json");
    fs::write(&schema, folder.run(&format!("generate schema {kind}")).exits(0).stdout).unwrap();
    let files = files_in(folders);
    let slip = folder.path("slip.yaml");
    fs::write(&slip, fs::read_to_string(&files[0]).unwrap() + "\nnaem: x\n").unwrap();
    let validate = [Path::new("-c"), Path::new(VALIDATE), &schema];
    finish(Command::new("python3").args(validate).args(files).arg(slip))
        .exits(1)
        .says("slip.yaml: $: 'naem'");
}
