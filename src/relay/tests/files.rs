//! Mistakes in a relay suite or a bench of flows are found before anything is sent.

use rstest::rstest;

use super::*;

#[rstest]
#[case("[wait: 1s]", "could never fail")]
#[case("[wait: 200, expect_open]", "needs a unit")]
#[case("[wait: activ_wdt, expect_open]", "did you mean `active_wdt`")]
#[case("[drop: { towards: 3 }, expect_open]", "`master`, `slave` or `both`")]
#[case("[drop: { towards: slave, by: 1s }, expect_open]", "`by` belongs to `delay`")]
#[case("[delay: { towards: slave }, expect_open]", "`delay` needs `by`")]
#[case("[duplicate: { towards: slave, copies: 1000000 }, expect_open]", "from 1 to 100")]
#[case("[drop: { towards: slave, for: 1s }, expect_closed]", "a fault that still lasts")]
#[case(
    "[drop: { towards: slave }, expect_closed, expect_reopening]",
    "after `expect_closed` and `restore`"
)]
#[case("[corrupt: { towards: slave, bit: 0, bit_lsb: 0 }, expect_open]", "not both")]
#[case("[drop: { towards: slave, count: cnt }, expect_open]", "unknown name `cnt`")]
#[case("[expect_bytes_checked: { towards: both, bytes: 4 }]", "takes one side")]
#[case("[read: { variable: connection_stat, equals: 2 }]", "connection_state")]
#[case("[let: { gap: 1 }, expect_open]", "built-in name")]
#[case("[reload: { variant: a, change: { add: spc } }, expect_open]", "only times and names")]
fn names_the_mistake_and_its_place(#[case] steps: &str, #[case] cause: &str) {
    let error = suite(steps).err().unwrap().to_string();
    assert!(error.contains(cause) && error.contains("suite.yaml:"), "{error}");
}

#[test]
fn the_names_of_flows_leave_a_suite_its_own() {
    assert!(suite("[let: { timeout: 1s, closed: 0, connected: 2 }, expect_open]").is_ok());
}

const ENDS: &str = "version: 1
device: { role: slave, address: '10.0.0.2:2222', cycle_time: 1ms }
harness: { address: '10.0.0.1:2222' }
";
const TIMES: &str = "period: 10ms, timeout: 1s";

#[rstest]
#[case("flows: []", "1 to 255")]
#[case("flow: { TIMES }", "did you mean `flows`")]
#[case("protocol: safeethernet", "flows")]
#[case("flows: { period: 10ms }", "timeout")]
#[case("flows: { period: 1s, timeout: 1s }", "must exceed")]
#[case("flows: { period: 0ms, timeout: 1s }", "above 0")]
#[case("flows: [{ TIMES }, { TIMES }]", "cannot be told from those of flow 1")]
#[case("flows: [{ TIMES, id: 2 }, { TIMES, slave: { port: 9 } }]", "id 2 is used twice")]
#[case(
    "flows: [{ TIMES, match: { offset: 0, bytes: '01' } }, { TIMES, match: { offset: 1, bytes: '02' } }]",
    "cannot be told"
)]
#[case("flows: { TIMES, match: { offset: 0, bytes: zz } }", "takes hex")]
#[case("flows: { TIMES, master: { group: 10.0.0.9 } }", "multicast group is")]
#[case("flows: { TIMES, protected: { offset: 0, length: 0 } }", "protects nothing")]
#[case("flows: { TIMES }\nvariables: { map: { variable: state, coil: 1 } }", "connected")]
fn names_the_mistake_in_a_bench_and_its_place(#[case] rest: &str, #[case] cause: &str) {
    let error =
        read_bench(&(ENDS.to_owned() + &rest.replace("TIMES", TIMES))).unwrap_err().to_string();
    assert!(error.contains(cause) && error.contains("bench.yaml:"), "{error}");
}

#[test]
fn a_proxy_refuses_multicast() {
    let text = format!(
        "{ENDS}flows: {{ {TIMES}, master: {{ group: 239.1.1.1 }} }}
relay: {{ master: {{ listen: '10.0.0.3:1' }}, slave: {{ listen: '10.0.0.3:2' }} }}"
    );
    assert!(Topology::of(&bench(&text)).unwrap_err().to_string().contains("use a bridge"));
}

#[test]
fn each_bench_gets_its_own_suite_and_rules() {
    let cited = |text: &str| {
        let bench = bench(text);
        let suites = Suite::bundled(&bench).unwrap();
        let tests = plan(&suites, &*bench, false, &[]).unwrap();
        Vec::from_iter(tests.iter().map(|test| test.info.requirements.join(" ")))
    };
    let general = cited(include_str!("../../../fixtures/relay/black-channel.yaml"));
    assert!(general.iter().all(|ids| ids.starts_with("BC-") && !ids.contains(' ')));
    let safeethernet = cited(include_str!("../../../fixtures/relay/safeethernet.yaml"));
    assert!(
        safeethernet.iter().all(|ids| ids.starts_with("SE-")) && safeethernet.len() > general.len()
    );
}
