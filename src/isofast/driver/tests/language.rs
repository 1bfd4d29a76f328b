//! The suite language as a lab writes it: what it refuses, and what it selects.

use rstest::rstest;

use super::Setup;
use crate::engine::outcome::Verdict;
use crate::engine::suite::{Selection, Shard, json_schema};
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::suite::names::{FROM_BENCH, LIVE};
use crate::isofast::suite::{IsofastProtocol, Suite};
use crate::isofast::wire::Role;

fn suite(device: &str, steps: &str) -> Result<Suite, String> {
    let text = format!(
        "version: 1\ndevice: {device}\ntests:\n  - id: t\n    title: T\n    requirements: [SEQ-1]\n    steps:\n      - connect\n      - {steps}\n"
    );
    Suite::from_source(Source::from_bytes("lab.yaml", text.as_bytes()).unwrap())
        .map_err(|error| error.to_string())
}

#[rstest]
#[case("wait: 200", "needs a unit")]
#[case("wait: activ_wdt", "did you mean `active_wdt`")]
#[case("exchang", "exchange")]
#[case("exchange: { cycle: 3 }", "cycles")]
#[case("answer: { result: ACCEPTED }", "needs `device: master`")]
#[case("open: { until: soon }", "unknown name `soon`")]
#[case("let: { id: 3 }", "built-in name")]
#[case("read: { variable: inputs, equals: 3 }", "cannot compare")]
#[case("expect: { that: true, requirement: WDT-9 }", "unknown requirement")]
#[case("send: { mutate: { bit: 3 } }", "need `flip`")]
#[case("reload: { variant: v, change: { connection: { id: sequence } } }", "has no value here")]
#[case("read: { variable: outputs, never: 3 }", "cannot compare")]
#[case("expect: { that: true, by: 1s, within: 1s }", "one deadline")]
#[case("expect: { that: true, record: seen }", "needs `by` or `within`")]
#[case("load: { per_second: 1000000 }", "0 to 20000")]
#[case("load: { of: \"'icmp'\", per_second: 10 }", "'foreign' or 'arp'")]
#[case("do: missing", "unknown group `missing`")]
#[case("repeat: { steps: [] }", "either `times` or `over`")]
#[case("expect: { that: true, says: open, not closed }", "put the whole value in quotes")]
#[case("expect: { that: min(1, 2) == 1 }", "quotes")]
#[case("expect: { that: true, assumes: [luck] }", "unknown assumption")]
#[case("replay: { capture: missing.pcap }", "no capture at")]
fn a_mistake_is_refused_with_its_line(#[case] step: &str, #[case] cause: &str) {
    let error = suite("slave", step).err().unwrap();
    assert!(error.contains(cause) && error.contains("lab.yaml:9:"), "{error}");
}

#[test]
fn a_test_that_cannot_fail_is_refused() {
    let text = "version: 1\ndevice: slave\ntests: [{id: t, title: T, requirements: [SEQ-1], steps: [wait: 1s]}]";
    let refused = Suite::from_source(Source::from_bytes("lab.yaml", text.as_bytes()).unwrap());
    assert!(refused.err().unwrap().to_string().contains("could never fail"));
}

#[rstest]
fn every_name_has_a_value_in_a_running_test(#[values(Role::Slave, Role::Master)] role: Role) {
    let names = LIVE.iter().map(|(name, _)| *name).chain(FROM_BENCH.iter().map(|entry| entry.name));
    let uses: Vec<String> =
        names.map(|name| format!("expect: {{ that: {name} == {name} }}")).collect();
    let steps = format!(
        "observe: 100ms\n      - replay\n      - connect\n      - {}",
        uses.join("\n      - ")
    );
    let (setup, suites) = (Setup::new(Bench::sample(role)), [suite("both", &steps).unwrap()]);
    let run = setup.run(&setup.plan(&suites));
    assert_eq!(run.results[0].verdict, Verdict::Pass, "{}", run.results[0].message);
}

#[test]
fn a_false_expectation_fails_with_its_values() {
    let (setup, suites) = (
        Setup::new(Bench::sample(Role::Slave)),
        [suite("slave", "expect: { that: active_wdt > 1s }").unwrap()],
    );
    let failure = setup.run(&setup.plan(&suites)).results[0].failure.clone().unwrap();
    assert_eq!(
        (failure.actual.as_str(), failure.step.as_deref()),
        ("active_wdt = 200 ms", Some("lab.yaml:9"))
    );
}

#[rstest]
#[case("expect: { that: elapsed - since < 50ms, for: 100ms }", Verdict::Fail)]
#[case("expect: { that: elapsed - since < 150ms, for: 100ms }", Verdict::Pass)]
#[case("expect: { that: not in_data, by: active_wdt / 2 }", Verdict::Fail)]
#[case(
    "expect: { that: not in_data, by: active_wdt + answer_time, record: closed }",
    Verdict::Pass
)]
#[case("read: { variable: ok_bit_master, equals: false, before: 30ms }", Verdict::Skipped)]
#[case("read: { variable: ok_bit_master, never: false, before: 30ms }", Verdict::Fail)]
fn deadlines_and_windows_decide(#[case] step: &str, #[case] verdict: Verdict) {
    let steps = format!("stall\n      - let: {{ since: elapsed }}\n      - {step}");
    let (setup, suites) =
        (Setup::new(Bench::sample(Role::Slave)), [suite("slave", &steps).unwrap()]);
    let result = &setup.run(&setup.plan(&suites)).results[0];
    assert_eq!(result.verdict, verdict, "{}", result.message);
}

#[rstest]
#[case("expect: { that: n != 2 }", None, Verdict::Inconclusive)]
#[case("expect: { that: n < 2 }", None, Verdict::Fail)]
#[case(
    "if: { that: n == 2, then: [send: { mutate: { flip: crc } }] }",
    Some("crc-unchecked"),
    Verdict::Fail
)]
fn a_loop_recovers_from_one_round_that_an_accident_could_explain(
    #[case] step: &str,
    #[case] fault: Option<&'static str>,
    #[case] verdict: Verdict,
) {
    let steps =
        format!("repeat: {{ times: 5, as: n, recover: true, steps: [open, connect, {step}] }}");
    let setup = Setup { fault, ..Setup::new(Bench::sample(Role::Slave)) };
    let suites = [suite("slave", &steps).unwrap()];
    let result = &setup.run(&setup.plan(&suites)).results[0];
    assert_eq!(result.verdict, verdict, "{}", result.message);
}

fn with_groups(groups: &str, steps: &str) -> Result<Suite, String> {
    let text = format!(
        "version: 1\ndevice: slave\ngroups: {groups}\ntests: [{{id: t, title: T, requirements: [SEQ-1], steps: {steps}}}]"
    );
    Suite::from_source(Source::from_bytes("lab.yaml", text.as_bytes()).unwrap())
        .map_err(|error| error.to_string())
}

#[test]
fn a_group_has_its_parameters_only_while_it_runs() {
    let suites = [with_groups(
        "{add: {parameters: [n], steps: [let: {sum: sum + n}]}}",
        "[let: {sum: 0, n: 100}, repeat: {over: [1, 2, 4], as: item, steps: [do: {add: {n: 2 * item}}]}, \
          expect: {that: sum + n == 0}]",
    )
    .unwrap()];
    let setup = Setup::new(Bench::sample(Role::Slave));
    let failure = setup.run(&setup.plan(&suites)).results[0].failure.clone().unwrap();
    assert_eq!(failure.actual, "sum = 14, n = 100");
}

#[rstest]
#[case("{a: {steps: [do: a]}}", "[do: a]", "cannot run itself")]
#[case("{a: {parameters: [gap], steps: [connect]}}", "[do: a]", "needs a value for `gap`")]
#[case("{a: {parameters: [gap], steps: [connect]}}", "[do: {a: {gab: 1}}]", "did you mean `gap`")]
#[case(
    "{a: {parameters: [gap], steps: [wait: gap]}}",
    "[connect, do: {a: {gap: 1}}]",
    "needs a unit"
)]
#[case("{a: {steps: [wait: 1s]}}", "[do: a]", "could never fail")]
fn a_mistake_in_a_group_is_refused(#[case] groups: &str, #[case] steps: &str, #[case] cause: &str) {
    let error = with_groups(groups, steps).err().unwrap();
    assert!(error.contains(cause), "{error}");
}

#[rstest]
fn a_loop_that_lets_no_time_pass_is_stopped(#[values("[let: { n: 1 }]", "[]")] steps: &str) {
    let suites =
        [suite("slave", &format!("repeat: {{ times: 4000000000, steps: {steps} }}")).unwrap()];
    let setup = Setup::new(Bench::sample(Role::Slave));
    let result = &setup.run(&setup.plan(&suites)).results[0];
    assert_eq!(result.verdict, Verdict::Error);
    assert!(
        result.message.starts_with("lab.yaml:9: this loop lets no time pass"),
        "{}",
        result.message
    );
}

#[test]
fn shards_cover_the_run_once_and_long_tests_wait_to_be_asked() {
    let setup = Setup::new(Bench::sample(Role::Slave));
    let suites = setup.suites();
    let ids = |selection: Selection| -> Vec<String> {
        selection.apply(setup.plan(&suites)).into_iter().map(|test| test.info.id).collect()
    };
    let shard =
        |part| ids(Selection { shard: Some(Shard { part, parts: 3 }), ..Selection::default() });
    let (mut dealt, mut whole) =
        ([shard(1), shard(2), shard(3)].concat(), ids(Selection::default()));
    dealt.sort();
    whole.sort();
    assert_eq!(dealt, whole);
    assert!(!whole.iter().any(|id| id.contains("long-values") || id.contains("soak")));

    let filter = |text: &str| ids(Selection { filters: vec![text.into()], ..Selection::default() });
    assert_eq!(filter("slave.soak"), ["slave.soak"]);
    assert_eq!(filter("slave.data.exchange@17"), ["slave.data.exchange@17"]);
    assert!(filter("result-05").iter().all(|id| id.contains("not-supported")));
}

#[test]
fn the_manual_names_every_step_and_name() {
    let manual = concat!(
        include_str!("../../../../docs/suites.md"),
        include_str!("../../../../docs/isofast/suites.md")
    );
    let schema = serde_json::to_value(json_schema::<IsofastProtocol>()).unwrap();
    let variants = schema["$defs"]["Step"]["oneOf"].as_array().unwrap();
    let steps =
        variants.iter().filter_map(|step| step["const"].as_str().or(step["required"][0].as_str()));
    let names = LIVE.iter().map(|(name, _)| *name).chain(FROM_BENCH.iter().map(|entry| entry.name));
    let missing: Vec<&str> =
        steps.chain(names).filter(|word| !manual.contains(&format!("`{word}`"))).collect();
    assert_eq!(missing, [""; 0]);
}
