//! The bundled suites for flows, between pairs whose protocols the relay is told nothing of.

use rstest::rstest;

use super::flow_pair::Design::*;
use super::flow_pair::{Bug, Design, FlowPair};
use super::*;
use crate::engine::outcome::Basis;
use crate::engine::simulation::VirtualDevice;
use crate::relay::sides::Role::{Master, Slave};

const TIMES: &str = "period: 20ms, timeout: 300ms";

struct Setup {
    pair: FlowPair,
    /// The bench's `flows`, and whatever else it has, with TIMES for the period and the timeout.
    flows: &'static str,
    hook_time: Duration,
    impairments: Impairments,
}

impl Setup {
    fn of(design: Design) -> Setup {
        let (pair, impairments) = (FlowPair::new(design, 1), Impairments::default());
        Setup { pair, flows: "flows: { TIMES }", hook_time: ms(5), impairments }
    }

    fn two_ports(design: Design) -> Setup {
        let flows = "flows: [{ TIMES }, { TIMES, master: { port: 2223 }, slave: { port: 2223 } }]";
        let mut setup = Setup { pair: FlowPair::new(design, 2), flows, ..Setup::of(design) };
        setup.pair.own_ports = true;
        setup
    }

    fn with_bug(mut self, side: Role, bug: Bug) -> Setup {
        self.pair.bug = Some((side, bug));
        self
    }

    fn with_variable(mut self, hook_time: u64) -> Setup {
        (self.pair.has_hooks.0, self.hook_time) = (true, ms(hook_time));
        self
    }

    fn with_flows(self, flows: &'static str) -> Setup {
        Setup { flows, ..self }
    }

    fn run(self, filter: &str) -> Finished {
        let bench = bench(&format!(
            "version: 1
device: {{ role: slave, address: '10.0.0.2:2222', cycle_time: 5ms, allow_outputs: true }}
harness: {{ address: '10.0.0.1:2222' }}\n{BRIDGE}{}",
            self.flows.replace("TIMES", TIMES)
        ));
        let (pair, lab) = VirtualDevice::with_lab(self.pair, self.hook_time);
        relay(&bench, None, filter, (Box::new(pair), self.impairments), lab)
    }
}

#[track_caller]
fn assert_passes_all_but_insertion(finished: &Finished) {
    let mut others = finished.lines(|verdict| verdict != Verdict::Pass);
    others.retain(|line| !line.starts_with("skipped black-channel.insertion"));
    assert_eq!(others, NONE);
}

#[rstest]
fn a_conforming_pair_passes_on_its_period_and_timeout_alone(
    #[values(StateByte, FallsSilent, Drifting, Polled, Strict, NoHandshake)] design: Design,
) {
    assert_passes_all_but_insertion(&Setup::of(design).run(""));
    Setup::two_ports(design).run("insertion.to-slave@1").assert_all(Verdict::Pass);
}

#[rstest]
#[case(Bug::Timeout(70), "short-gap")]
#[case(Bug::Timeout(125), "loss")]
#[case(Bug::Timeout(200), "delay")]
#[case(Bug::NoCrc, "corruption")]
#[case(Bug::AcceptsRepeat, "repetition")]
#[case(Bug::AcceptsOlder, "sequence")]
#[case(Bug::IgnoresId, "insertion")]
#[case(Bug::IgnoresDirection, "echo")]
#[case(Bug::AnyDatagramCounts, "masquerade")]
fn a_faulty_side_fails_its_test(#[case] bug: Bug, #[case] test: &str) {
    for design in [StateByte, FallsSilent, Polled, NoHandshake] {
        for side in Role::ALL {
            let setup =
                if bug == Bug::IgnoresId { Setup::two_ports(design) } else { Setup::of(design) };
            let finished = setup.with_bug(side, bug).run(&format!("{test}.to-{side}@1"));
            let failure = finished.results[0].failure.as_ref();
            assert!(
                failure.is_some_and(|it| it.basis == Basis::Profile),
                "{design:?} {:?}",
                finished.lines(|_| true)
            );
        }
    }
    let setup = if bug == Bug::IgnoresId { Setup::two_ports(Hidden) } else { Setup::of(Hidden) };
    setup
        .with_bug(Slave, bug)
        .with_variable(5)
        .run(&format!("{test}.to-slave@1"))
        .assert_all(Verdict::Fail);
}

#[test]
fn a_side_that_closes_by_itself_fails_the_steady_test() {
    Setup::of(StateByte)
        .with_bug(Slave, Bug::ClosesByItself)
        .run("steady")
        .assert_all(Verdict::Fail);
}

#[rstest]
fn a_side_without_a_timeout_fails_once_the_bench_says_how_to_see_that(
    #[values(StateByte, FallsSilent, Polled, NoHandshake)] design: Design,
) {
    let faulty = || Setup::of(design).with_bug(Slave, Bug::NoTimeout);
    let unaided = faulty().run("loss.to-slave");
    unaided.assert_all(Verdict::Inconclusive);
    assert!(unaided.results[0].message.contains("`shows_timeout: true`"));
    faulty()
        .with_flows("flows: { TIMES, shows_timeout: true }")
        .run("loss.to-slave")
        .assert_all(Verdict::Fail);
    faulty().with_variable(2000).run("loss.to-slave").assert_all(Verdict::Fail);
}

#[test]
fn a_pair_that_hides_its_state_is_judged_by_a_variable_or_not_at_all() {
    let unaided = Setup::of(Hidden).run("to-slave");
    assert_eq!(unaided.lines(|it| ![Verdict::Inconclusive, Verdict::Skipped].contains(&it)), NONE);
    Setup::of(Hidden).run("steady").assert_all(Verdict::Inconclusive);
    let served = || {
        Setup::of(Hidden).with_variable(5).with_flows("flows: { TIMES, partner_variable: true }")
    };
    assert_passes_all_but_insertion(&served().run(""));
    served().with_bug(Master, Bug::NoTimeout).run("loss.to-master").assert_all(Verdict::Fail);
}

#[rstest]
fn a_slow_hook_lets_no_wrong_timeout_pass(
    #[values(StateByte, Hidden)] design: Design,
    #[values(5, 300, 2000)] hook_time: u64,
) {
    let setup = || Setup::of(design).with_variable(hook_time);
    for (bug, test) in [
        (Bug::Timeout(125), "loss"),
        (Bug::Timeout(70), "short-gap"),
        (Bug::AnyDatagramCounts, "masquerade"),
    ] {
        setup().with_bug(Slave, bug).run(&format!("{test}.to-slave")).assert_none(Verdict::Pass);
        setup().run(&format!("{test}.to-slave")).assert_none(Verdict::Fail);
    }
}

#[rstest]
fn a_pause_at_the_timeout_decides_nothing(
    #[values(StateByte, NoHandshake, Strict)] design: Design,
) {
    let setup = || {
        let mut setup = Setup::of(design);
        setup.pair.pause = Some(ms(400));
        setup
    };
    setup().with_bug(Slave, Bug::Timeout(125)).run("loss.to-slave").assert_none(Verdict::Pass);
    for test in ["loss.to-slave", "short-gap.to-slave", "masquerade.to-slave"] {
        setup().run(test).assert_none(Verdict::Fail);
    }
}

#[test]
fn unchecked_bytes_fail_only_where_the_bench_calls_them_protected() {
    let unaided = Setup::of(Wrapped).run("corruption.to-slave");
    unaided.assert_all(Verdict::Inconclusive);
    assert!(unaided.results[0].message.contains("bytes 0"), "{:?}", unaided.lines(|_| true));
    let told = || Setup::of(Wrapped).with_flows("flows: { TIMES, protected: { offset: 2 } }");
    assert_passes_all_but_insertion(&told().run("to-slave"));
    told().with_bug(Slave, Bug::CrcSkipsData).run("corruption.to-slave").assert_all(Verdict::Fail);
    Setup::of(StateByte)
        .with_bug(Slave, Bug::CrcSkipsData)
        .run("corruption.to-slave")
        .assert_none(Verdict::Pass);
}

#[test]
fn a_pair_that_stays_closed_is_reset_between_tests() {
    let mut setup = Setup::of(Latching);
    setup.pair.has_hooks.1 = true;
    assert_passes_all_but_insertion(&setup.run("to-slave"));
    let unaided = Setup::of(Latching).run("loss.to-slave");
    assert_eq!(unaided.lines(|verdict| [Verdict::Pass, Verdict::Fail].contains(&verdict)), NONE);
    assert!(unaided.results[0].message.contains("`reset` hook"), "{:?}", unaided.lines(|_| true));
}

#[test]
fn connections_on_one_port_are_told_apart_by_their_bytes() {
    let flows = "flows:\n- { TIMES, match: { offset: 0, bytes: '01' } }\n- { TIMES, match: { offset: 0, bytes: '02' } }";
    // The bench does not name the third connection, which must go on all the same.
    let setup = || Setup { pair: FlowPair::new(StateByte, 3), flows, ..Setup::of(StateByte) };
    let finished = setup().run("loss.to-slave@2");
    finished.assert_all(Verdict::Pass);
    let forwarded = finished.last_recording.packets().filter(|packet| packet.outbound);
    let mut neighbours =
        forwarded.map(|packet| &packet.frame[42..]).filter(|frame| frame[0] != 2).skip(20);
    assert!(neighbours.all(|frame| frame[2] == 2));
    setup().with_bug(Slave, Bug::Timeout(150)).run("loss.to-slave").assert_all(Verdict::Fail);
}

#[test]
fn a_one_way_flow_is_judged_by_its_receivers_variable() {
    let setup = || Setup::of(Hidden).with_variable(5).with_flows("flows: { TIMES, one_way: true }");
    let finished = setup().run("loss");
    assert_eq!(
        Vec::from_iter(finished.results.iter().map(|it| it.verdict)),
        [Verdict::Skipped, Verdict::Pass]
    );
    setup()
        .with_bug(Slave, Bug::AcceptsRepeat)
        .run("repetition.to-slave")
        .assert_all(Verdict::Fail);
}

#[test]
fn a_flow_to_a_multicast_group_is_followed() {
    let setup = || {
        let mut setup =
            Setup::of(StateByte).with_flows("flows: { TIMES, master: { group: 239.1.2.3 } }");
        setup.pair.group = Some("239.1.2.3:2222");
        setup
    };
    setup().run("loss").assert_all(Verdict::Pass);
    setup().with_bug(Slave, Bug::NoCrc).run("corruption.to-slave").assert_all(Verdict::Fail);
}

#[rstest]
fn a_bad_lab_is_never_blamed_on_a_flow(
    #[values(StateByte, FallsSilent, Polled, NoHandshake)] design: Design,
) {
    let impairments = Impairments {
        jitter: ms(2),
        loss_to_peer: 0.02,
        loss_from_peer: 0.02,
        duplicates: 0.01,
        outages: vec![(ms(20_000), ms(3000))],
        oversleep: Some((0.002, ms(60))),
        ..Impairments::default()
    };
    let finished = Setup { impairments, ..Setup::of(design) }.run("");
    finished.assert_none(Verdict::Fail);
    finished.assert_some(Verdict::Pass);
}

const SAFEETHERNET: &str = "protocol: safeethernet\nflows: { period: 20ms, receive_tmo: 300ms }";

#[test]
fn a_conforming_pair_passes_the_safeethernet_suite() {
    assert_passes_all_but_insertion(
        &Setup::of(StateByte).with_flows(SAFEETHERNET).with_variable(5).run(""),
    );
}

#[rstest]
#[case(Bug::Timeout(125), "loss.to-slave", "SE-TMO-1")]
#[case(Bug::StateStuck, "safeethernet.state", "SE-STATE-1")]
#[case(Bug::IgnoresToggleMode, "control.toggle", "SE-CTRL-2")]
#[case(Bug::IgnoresDisabled, "control.disabled", "SE-CTRL-3")]
#[case(Bug::NeverReconnects, "control.autoconnect", "SE-CTRL-1")]
fn a_faulty_controller_fails_in_its_own_manuals_name(
    #[case] bug: Bug,
    #[case] test: &str,
    #[case] rule: &str,
) {
    let mut setup =
        Setup::of(StateByte).with_flows(SAFEETHERNET).with_variable(5).with_bug(Slave, bug);
    setup.pair.has_hooks.1 = true;
    let finished = setup.run(test);
    finished.assert_all(Verdict::Fail);
    let failure = finished.results[0].failure.as_ref().unwrap();
    assert_eq!((&*failure.requirement, failure.basis), (rule, Basis::Manual));
}
