//! A broken lab is never blamed on the device, and does not hide a faulty one.

use std::sync::Arc;
use std::time::Duration;

use rstest::rstest;

use super::{Run, Setup, assert_no_complaints, effort, labelled, ms};
use crate::engine::lab::Request;
use crate::engine::net::Unwrapper;
use crate::engine::outcome::{Mark, Verdict};
use crate::isofast::bench::{Bench, Module, Rates};
use crate::isofast::wire::{Profile, Role};
use crate::link::{Impairments, Stragglers};

fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn sample(role: Role) -> Setup {
    Setup::new(Bench::sample(role))
}

fn bad_labs() -> Vec<(&'static str, Impairments)> {
    let sound = Impairments::default;
    let flapping = (1..60).map(|n| (secs(7 * n), ms(150 * (n % 9)))).collect();
    let spells = |every| (1..2000).map(|n| (every * n, ms(350))).collect();
    let straggling = |to_peer, from_peer, are_copies| Impairments {
        stragglers: Stragglers { to_peer, from_peer, by: ms(25), are_copies },
        ..sound()
    };
    vec![
        ("loss both ways", Impairments { loss_to_peer: 0.05, loss_from_peer: 0.05, ..sound() }),
        ("heavy loss", Impairments { loss_to_peer: 0.4, loss_from_peer: 0.4, ..sound() }),
        ("loss towards the device", Impairments { loss_to_peer: 0.15, ..sound() }),
        ("latency", Impairments { latency: ms(25), ..sound() }),
        ("jitter", Impairments { jitter: ms(25), ..sound() }),
        ("duplicates", Impairments { duplicates: 0.3, ..sound() }),
        ("a busy machine", Impairments { oversleep: Some((0.02, ms(30))), ..sound() }),
        ("a stalling machine", Impairments { oversleep: Some((0.002, ms(600))), ..sound() }),
        ("a flapping link", Impairments { outages: flapping, ..sound() }),
        ("one-way outages", Impairments { one_way_outages: spells(ms(1500)), ..sound() }),
        ("packets that are held back", Impairments { hold_ups: spells(secs(5)), ..sound() }),
        ("a device that is paused", Impairments { freezes: spells(secs(4)), ..sound() }),
        ("reordering", straggling(0.05, 0.05, false)),
        ("rare reordering towards the device", straggling(0.01, 0.0, false)),
        ("reordering from the device", straggling(0.0, 0.05, false)),
        ("late copies", straggling(0.1, 0.1, true)),
    ]
}

const PERSONALITIES: [&str; 7] = [
    "standard",
    "samples-each-cycle",
    "closes-on-bad-frame",
    "falls-silent",
    "early-timers",
    "late-timers",
    "closes-on-bad-frame",
];

#[test]
fn no_bad_lab_fails_a_conforming_device() {
    let seeds = effort();
    let labs =
        Role::ALL.into_iter().flat_map(|role| bad_labs().into_iter().map(move |lab| (role, lab)));
    let jobs = labs.flat_map(|lab| (0..seeds).map(move |seed| (lab.clone(), seed)));
    assert_no_complaints(jobs.zip(0..), |(((role, (name, impairments)), seed), number)| {
        let personality = PERSONALITIES[number % PERSONALITIES.len()];
        let hooks: fn(&Request) -> bool = if number % 2 == 0 { |_| true } else { |_| false };
        let run = Setup { impairments, personality, hooks, seed, ..sample(role) }.catalogue(&[]);
        let mut complaints = run.with(&[Verdict::Fail]);
        // A device that keeps freezing fails that test, and must fail no other.
        complaints.retain(|line| !(name.contains("paused") && line.contains(".run.freezes")));
        complaints.extend(run.end.stopped.map(|why| format!("stopped: {why}")));
        labelled(format!("{role} {personality}, {name}, seed {seed}"), complaints)
    });
}

/// Rare accidents, which the seeds of a plain run do not bring about.
#[rstest]
#[case(Role::Slave, "samples-each-cycle", "late copies", 0)]
#[case(Role::Slave, "falls-silent", "a stalling machine", 0)]
#[case(Role::Slave, "early-timers", "packets that are held back", 0)]
#[case(Role::Slave, "early-timers", "rare reordering towards the device", 2)]
#[case(Role::Master, "standard", "late copies", 2)]
#[case(Role::Master, "early-timers", "rare reordering towards the device", 2)]
fn a_late_frame_fails_no_conforming_device(
    #[case] role: Role,
    #[case] personality: &'static str,
    #[case] lab: &str,
    #[case] seed: u64,
    #[values(false, true)] hooks: bool,
) {
    let hooks: fn(&Request) -> bool = if hooks { |_| true } else { |_| false };
    let (_, impairments) = bad_labs().into_iter().find(|(name, _)| *name == lab).unwrap();
    let run = Setup { impairments, personality, hooks, seed, ..sample(role) }.catalogue(&[]);
    assert_eq!(run.with(&[Verdict::Fail]), [""; 0]);
}

#[rstest]
fn a_bad_lab_does_not_pass_a_faulty_device(
    #[values("watchdog-late", "sequence-window-of-two")] fault: &'static str,
) {
    for (name, impairments) in bad_labs() {
        let run = Setup { impairments, fault: Some(fault), ..sample(Role::Slave) }
            .catalogue(&["wdt.", "seq.wrong"]);
        assert!(!run.blemishes().is_empty(), "{name}");
    }
}

fn assert_stops_with_an_error(run: &Run, within: Duration, says: &str) {
    let errors = run.with(&[Verdict::Error]);
    assert_eq!(errors.len(), run.results.len(), "{:?}", run.blemishes());
    assert!(errors.len() <= 2 && errors[0].contains(says), "{errors:?}");
    assert!(run.end.stopped.is_some() && run.duration() < within, "{:?}", run.duration());
}

#[rstest]
fn an_absent_device_stops_the_run_within_seconds(#[values(Role::Slave, Role::Master)] role: Role) {
    let impairments =
        Impairments { outages: vec![(Duration::ZERO, secs(9999))], ..Impairments::default() };
    let run = Setup { impairments, hooks: |_| false, ..sample(role) }.catalogue(&[]);
    assert_stops_with_an_error(&run, secs(9), "nothing came from the device");
}

#[test]
fn a_master_that_cannot_hear_the_harness_is_an_error() {
    let impairments = Impairments { loss_to_peer: 1.0, ..Impairments::default() };
    assert_stops_with_an_error(
        &Setup { impairments, ..sample(Role::Master) }.catalogue(&[]),
        secs(20),
        "takes no frame",
    );
}

#[test]
fn a_device_with_another_layout_points_to_the_profile_commands() {
    let device_bench =
        Some(Arc::new(Bench { profile: Profile::alternative(), ..Bench::sample(Role::Master) }));
    assert_stops_with_an_error(
        &Setup { device_bench, ..sample(Role::Master) }.catalogue(&[]),
        secs(9),
        "isotest profile check",
    );
}

#[test]
fn a_wrong_signature_in_the_bench_is_an_error_of_that_connection_alone() {
    let mut real = Bench::sample(Role::Slave);
    if let Module::Isofast(connection) = &mut real.isote[0].modules[0] {
        connection.slave_config_signature += 1;
    }
    let run = Setup { device_bench: Some(Arc::new(real)), ..sample(Role::Slave) }
        .catalogue(&["data.exchange"]);
    assert_eq!(
        run.results.iter().map(|result| result.verdict).collect::<Vec<_>>(),
        [Verdict::Error, Verdict::Pass]
    );
    assert!(run.results[0].message.contains("`slave_config_signature`"));
}

#[rstest]
fn the_run_goes_on_after_a_long_outage(
    #[values(Role::Slave, Role::Master)] role: Role,
    #[values(false, true)] hooks: bool,
) {
    let impairments = Impairments { outages: vec![(secs(3), secs(20))], ..Impairments::default() };
    let hooks: fn(&Request) -> bool = if hooks { |_| true } else { |_| false };
    let run =
        Setup { impairments, hooks, ..sample(role) }.catalogue(&["fault.corruption", "wdt.short"]);
    assert!(
        run.with(&[Verdict::Fail]).is_empty() && run.end.stopped.is_none(),
        "{:?}",
        run.blemishes()
    );
    assert!((1..=2).contains(&run.with(&[Verdict::Error]).len()), "{:?}", run.blemishes());
    assert_eq!(run.results.last().unwrap().verdict, Verdict::Pass);
}

#[rstest]
fn a_device_that_never_returns_is_an_error(#[values(Role::Slave, Role::Master)] role: Role) {
    let impairments =
        Impairments { outages: vec![(ms(1500), secs(9999))], ..Impairments::default() };
    let run = Setup { impairments, hooks: |_| false, ..sample(role) }.catalogue(&["data.", "wdt."]);
    assert!(
        run.with(&[Verdict::Fail]).is_empty() && run.end.stopped.is_some(),
        "{:?}",
        run.blemishes()
    );
    assert!(run.with(&[Verdict::Error])[0].contains("has not come back"));
}

#[rstest]
fn a_device_that_hangs_on_a_message_fails(
    #[values(Role::Slave, Role::Master)] role: Role,
    #[values(false, true)] reset: bool,
) {
    let hooks: fn(&Request) -> bool = if reset { |_| true } else { |_| false };
    let run = Setup { fault: Some("hangs-on-empty-message"), hooks, ..sample(role) }
        .catalogue(&["wrong-length"]);
    let failed = run.with(&[Verdict::Fail]);
    assert!(failed.len() == 1 && failed[0].contains("empty"), "{:?}", run.blemishes());
    assert_eq!(
        run.results.last().unwrap().verdict == Verdict::Pass,
        reset,
        "only a reset lets the run go on: {:?}",
        run.blemishes()
    );
}

#[rstest]
fn slow_hooks_skip_what_they_cannot_see(
    #[values(Role::Slave, Role::Master)] role: Role,
    #[values(150, 700, 9000)] delay: u64,
) {
    let filters = [
        "count.",
        ".data.",
        "spc.",
        "state.",
        "diag",
        "sequence-no",
        "connected",
        "response-time",
        "statistics",
        "control.",
        "reload.",
    ];
    let run = Setup { hook_delay: ms(delay), ..sample(role) }.catalogue(&filters);
    assert_eq!(run.blemishes(), [""; 0]);
    assert!(run.with(&[Verdict::Pass]).len() > 25);
}

#[rstest]
fn a_write_that_cannot_be_undone_fails_no_later_test(#[values(1, 3, 99)] failing_undos: usize) {
    let hooks = |request: &Request| !matches!(request, Request::Reset);
    let run = Setup { failing_undos, hooks, ..sample(Role::Master) }.catalogue(&["control."]);
    assert_eq!(run.with(&[Verdict::Fail]), [""; 0]);
    assert!(!run.with(&[Verdict::Error]).is_empty());
    assert_eq!(run.results.last().unwrap().verdict == Verdict::Pass, failing_undos < 99);
}

#[rstest]
fn the_silence_that_a_test_orders_excuses_nothing(#[values(2, 20)] delay: u64) {
    let setup = Setup { hook_delay: ms(delay), ..sample(Role::Master) };
    let run =
        Setup { fault: Some("isote-control-keeps-spc"), ..setup }.catalogue(&["isote-inputs"]);
    assert_eq!(run.with(&[Verdict::Fail]).len(), 1, "{:?}", run.blemishes());
}

#[rstest]
fn a_device_that_does_not_follow_a_jump_of_the_message_number_fails_without_a_reset(
    #[values("isote-jumps-ignored", "isote-older-numbers-ignored")] fault: &'static str,
) {
    let setup = Setup { fault: Some(fault), hooks: |_| false, ..sample(Role::Slave) };
    let run = setup.catalogue(&["any-other-number"]);
    assert_eq!((run.with(&[Verdict::Fail]).len(), run.blemishes().len()), (1, 1));
}

#[test]
fn a_missing_hook_skips_and_says_what_to_add() {
    let run = Setup { hooks: |_| false, ..sample(Role::Master) }
        .catalogue(&["reload.rename", "state.valid"]);
    assert!(
        run.results
            .iter()
            .all(|result| result.verdict == Verdict::Skipped && result.message == "add the hook")
    );
}

#[rstest]
fn without_allow_outputs_no_packet_drives_one(#[values(Role::Slave, Role::Master)] role: Role) {
    let mut bench = Bench::sample(role);
    bench.device.allow_outputs = false;
    let run = Setup {
        hooks: |request| !matches!(request, Request::Reload { .. }),
        ..Setup::new(bench.clone())
    }
    .catalogue(&[]);
    assert_eq!(run.blemishes(), [""; 0]);
    assert!(run.with(&[Verdict::Skipped]).iter().any(|line| line.contains("allow_outputs")));
    let mut unwrapper = Unwrapper::default();
    for (result, recording) in run.results.iter().zip(&run.recordings) {
        for packet in recording.packets().filter(|packet| packet.outbound) {
            let drives = unwrapper
                .ethernet(packet.frame)
                .is_some_and(|sent| bench.drives_outputs(&bench.isote[0], sent.payload));
            assert!(!drives, "{} frame {}", result.info.id, packet.number);
        }
    }
}

#[test]
fn a_failure_points_at_its_packets() {
    let run = Setup { fault: Some("crc-unchecked"), ..sample(Role::Slave) }
        .catalogue(&["slave.fault.corruption.crc.lowest-bit@17"]);
    let (failure, recording) = (run.results[0].failure.as_ref().unwrap(), &run.recordings[0]);
    assert_eq!((failure.requirement.as_str(), run.results[0].attempts), ("FAULT-1", 1));
    assert!(matches!(recording.marks(failure.frames[0])[0], Mark::Injected(_)));
    assert!(matches!(recording.marks(failure.frames[1])[0], Mark::Offending(_)));
}

#[rstest]
fn the_watchdog_is_measured_to_a_quarter_of_a_millisecond(
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let run = sample(role).catalogue(&["wdt.measure"]);
    for (result, nominal) in run.results.iter().zip([200, 300]) {
        assert!(
            result.measurements[0].value.abs_diff(ms(nominal)) < Duration::from_micros(250),
            "{result:?}"
        );
    }
}

fn with_slave_rates(role: Role, production_rate: u64) -> Bench {
    let mut bench = Bench::sample(role);
    let rates = Rates { production_rate: ms(production_rate), resends: 2, rate: ms(1) };
    bench.isote[0].slave_rates = Some(rates);
    bench
}

#[rstest]
fn each_side_keeps_its_own_rates(
    #[values(Role::Slave, Role::Master)] role: Role,
    #[values(4, 25)] production_rate: u64,
) {
    let filters = ["isote", "wdt.", "seq.", "count.", "load.", "slave.reload", "run."];
    let run = Setup::new(with_slave_rates(role, production_rate)).catalogue(&filters);
    assert_eq!((run.blemishes(), run.warnings), (vec![], vec![]));
}

#[test]
fn a_slave_that_is_faster_than_the_bench_says_fails_only_the_tests_of_its_rates() {
    let device_bench = Some(Arc::new(with_slave_rates(Role::Slave, 4)));
    let run = Setup { device_bench, ..sample(Role::Slave) }.catalogue(&[]);
    let blemishes = run.blemishes();
    let is_about_rates =
        |line: &String| line.contains("production-rate") || line.contains("isote.resends");
    assert!(!blemishes.is_empty() && blemishes.iter().all(is_about_rates), "{blemishes:#?}");
}

#[rstest]
#[case("a5 00", Verdict::Pass)]
#[case("00 00", Verdict::Fail)]
fn stated_safe_outputs_are_held(#[case] on_the_device: &str, #[case] verdict: Verdict) {
    let with_safe_outputs = |bytes: &str| {
        let mut bench = Bench::sample(Role::Slave);
        if let Module::Isofast(connection) = &mut bench.isote[0].modules[0] {
            connection.stated_safe_outputs = crate::engine::bench::parse_hex(bytes);
        }
        bench
    };
    let device_bench = Some(Arc::new(with_safe_outputs(on_the_device)));
    let run = Setup { device_bench, ..Setup::new(with_safe_outputs("a5 00")) }
        .catalogue(&["slave.data.safe-after-expiry@17"]);
    assert_eq!(run.results[0].verdict, verdict, "{:?}", run.blemishes());
}

#[test]
fn a_late_safe_value_fails_with_the_time_at_which_it_came() {
    let run = Setup { fault: Some("data-safe-400-ms-late"), ..sample(Role::Slave) }
        .catalogue(&["slave.data.safe-after-expiry@17"]);
    let message = &run.results[0].message;
    assert!(message.contains("from 232.5 ms") && message.contains("right by 6"), "{message}");
}
