//! What shortens a run must cost it no finding.

use std::time::Duration;

use rstest::rstest;

use super::{Run, Setup, benches};
use crate::engine::lab::Request;
use crate::engine::outcome::{TestResult, Verdict};
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::suite::Suite;
use crate::isofast::wire::Role;

fn run_own(setup: &Setup, tests: &str) -> Run {
    let text = format!("version: 1\ndevice: both\ntests:\n{tests}");
    let source = Source::from_bytes("lab.yaml", text.as_bytes()).unwrap();
    setup.run(&setup.plan(&[Suite::from_source(source).unwrap()]))
}

fn requirement(result: &TestResult) -> Option<&str> {
    Some(&result.failure.as_ref()?.requirement)
}

#[rstest]
#[case::slave(Role::Slave, 184)]
#[case::master(Role::Master, 390)]
fn the_catalogue_with_hooks_takes_no_longer(#[case] role: Role, #[case] seconds: u64) {
    let run = Setup::new(Bench::sample(role)).catalogue(&[]);
    assert_eq!(run.blemishes(), [""; 0]);
    assert!(run.duration() < Duration::from_secs(seconds), "{:?}", run.duration());
}

#[rstest]
#[case::other_connection("needs: [id == 4100]", "exchange", true)]
#[case::same_connection("needs: [id == 17]", "exchange", false)]
#[case::both_connections("for_each: connection", "exchange", false)]
#[case::alone("needs: [id == 4100], alone: true", "exchange", false)]
#[case::writing("needs: [id == 4100]", "write: {variable: ok_bit_slave, value: false}", false)]
#[case::whole_link("needs: [id == 4100]", "observe: 20ms", false)]
fn the_next_test_runs_alongside_only_on_free_connections(
    #[case] keys: &str,
    #[case] step: &str,
    #[case] is_alongside: bool,
) {
    let tests = format!(
        "- {{id: a, title: A, requirements: [SEQ-1], steps: [connect]}}\n\
         - {{id: b, title: B, requirements: [SEQ-1], {keys}, steps: [connect, {step}]}}"
    );
    let run = run_own(&Setup::new(Bench::sample(Role::Slave)), &tests);
    assert_eq!(run.blemishes(), [""; 0]);
    assert_eq!(run.results[0].started == run.results[1].started, is_alongside);
}

#[test]
fn a_failure_stays_with_its_own_test_when_another_runs_alongside() {
    let tests = "- {id: a, title: A, requirements: [SEQ-1], steps: [connect, exchange: {cycles: 20}]}\n\
        - {id: b, title: B, requirements: [FAULT-1], needs: [id == 4100], steps: [connect, send: {mutate: {flip: crc}}, expect_rejected]}";
    let setup = Setup { fault: Some("crc-unchecked"), ..Setup::new(Bench::sample(Role::Slave)) };
    let [a, b] = &run_own(&setup, tests).results[..] else { panic!() };
    assert_eq!((a.started, a.verdict), (b.started, Verdict::Pass));
    assert_eq!(requirement(b), Some("FAULT-1"));
}

#[test]
fn a_connection_that_the_test_before_left_standing_hides_no_uncounted_frame() {
    let fault = Some("bad-frames-not-counted-while-opening");
    let run = Setup { fault, ..Setup::new(Bench::sample(Role::Slave)) }.catalogue(&["count.bad"]);
    assert_eq!(run.with(&[Verdict::Fail]).len(), 2, "{:?}", run.blemishes());
}

#[test]
fn a_master_is_not_left_in_the_reopen_wait_of_first_contact() {
    let run = Setup::new(Bench::sample(Role::Master)).catalogue(&["data.exchange"]);
    assert_eq!(run.blemishes(), [""; 0]);
    assert!(run.duration() < Duration::from_secs(3), "{:?}", run.duration());
}

#[rstest]
fn a_replay_is_judged_alike_with_and_without_its_reset(
    #[values(None, Some("crc-unchecked-in-data"))] fault: Option<&'static str>,
) {
    let with = Setup { fault, ..Setup::new(Bench::sample(Role::Master)) };
    let without = Setup { hooks: |request| !matches!(request, Request::Reset), ..with.clone() };
    let runs = [with, without].map(|setup| setup.catalogue(&["replay.damaged-frames"]));
    for run in &runs {
        let wanted = if fault.is_some() { Verdict::Fail } else { Verdict::Pass };
        assert_eq!(run.results[0].verdict, wanted, "{}", run.results[0].message);
    }
    // First contact leaves a reopen wait, and the replay has another.
    assert!(runs[0].duration() + Duration::from_secs(7) < runs[1].duration());
}

#[rstest]
#[case(None, None)]
#[case(Some("resends-uncapped"), Some("TE-6"))]
fn the_checker_adds_up_the_resends_of_connections_that_it_reads_later(
    #[case] fault: Option<&'static str>,
    #[case] broken: Option<&str>,
) {
    let setup = Setup { fault, ..Setup::new(benches::many(Role::Master, 64, 250)) };
    let tests = "- {id: a, title: A, requirements: [SEQ-1], steps: [connect_all, wait: 1s]}";
    let result = &run_own(&setup, tests).results[0];
    assert_eq!(requirement(result), broken, "{}", result.message);
    assert_eq!(result.verdict == Verdict::Pass, fault.is_none());
}

#[test]
fn the_checker_reads_the_last_connection_to_the_end_of_the_test() {
    let setup = Setup::new(benches::many(Role::Slave, 64, 32));
    let setup = Setup { fault: Some("crc-unchecked-in-data"), ..setup };
    // Only the checker judges the neighbour, which is sent the wrong frame just before the end.
    let tests = "- {id: a, title: A, requirements: [SEQ-1], steps: [connect_all, exchange: {cycles: 20}, \
        with: {connection: 64, steps: [keep_sending: {mutate: {flip: crc}}, wait: 30ms]}]}";
    let result = &run_own(&setup, tests).results[0];
    assert_eq!(requirement(result), Some("FAULT-1"), "{}", result.message);
    assert_eq!(result.failure.as_ref().unwrap().step, None);
}
