//! Devices whose handshake is not the reference profile's.

use std::sync::Arc;

use rstest::rstest;

use super::{Run, Setup, assert_no_complaints, benches, effort, labelled};
use crate::engine::outcome::{Basis, Verdict};
use crate::isofast::sim;
use crate::isofast::wire::tests::edited;
use crate::isofast::wire::{Profile, Role};

type Edits = &'static [(&'static str, &'static str)];

/// One habit each, as changes to the reference profile.
const HABITS: [(&str, Edits); 11] = [
    (
        "toggle",
        &[
            (
                "type, bits: 4 }\n    - { field: ok",
                "toggle, bits: 1 }\n    - { field: type, bits: 4 }\n    - { field: ok",
            ),
            ("connection_id, bits: 11", "connection_id, bits: 10"),
            ("part: sequence, bits: 32", "part: connection_id, bits: 16"),
        ],
    ),
    ("echo", &[("types:", "opening: { acknowledgement: echo, poll: echo }\ntypes:")]),
    ("reset", &[("types:", "types:\n  IDLE: 0xF")]),
    ("fill", &[("types:", "idle: { fill: 0xFF }\ntypes:")]),
    ("shared codes", &[("DATA_IN: 0xC", "DATA_IN: 0x4"), ("OPEN_ACK: 0x9", "OPEN_ACK: 0x2")]),
    ("lfsr", &[("types:", "sequence: { generator: { lfsr: 0x80200003 } }\ntypes:")]),
    ("skips zero", &[("types:", "sequence: { highest: 0xFFFF, wraps_to: 1 }\ntypes:")]),
    (
        "chain",
        &[("- { part: frame }", "- { part: frame }\n    - { part: previous_crc, bits: 32 }")],
    ),
    (
        "signature seed",
        &[(
            "  crc_covers:",
            "  crc_seed: [{ part: slave_config_signature, while_opening: zero }]\n  crc_covers:",
        )],
    ),
    (
        "last piece",
        &[("types:", "opening: { response_starts: with_last_piece }\ntypes:\n  OPEN_LAST: 0x6")],
    ),
    (
        "counts",
        &[(
            "{ field: constant, bits: 8, value: 1 }",
            "{ field: fragments, bits: 4 }\n    - { field: resend, bits: 4 }",
        )],
    ),
];

/// The simulated faults that break an assumption, and nothing in the manual.
const FAULTS_OF_ASSUMPTIONS: [&str; 17] = [
    "first-sequence-fixed",
    "first-sequence-from-indication",
    "echo-missing-in-refusal",
    "configuration-not-stored",
    "indicates-stray-parameter-signature",
    "close-ignored",
    "idle-closes",
    "idle-counted",
    "reserved-bits-ignored",
    "undefined-type-accepted",
    "open-first-taken-in-data",
    "timers-unchecked",
    "sequence-skips-zero",
    "watchdog-off-while-closing",
    "isote-version-unchecked",
    "isote-fragments-unchecked",
    "isote-older-numbers-ignored",
];

fn with_habit(name: &str) -> Arc<Profile> {
    let (_, edits) = HABITS.iter().find(|habit| habit.0 == name).unwrap();
    Profile::from_source(&edited(edits)).unwrap_or_else(|error| panic!("{error}"))
}

/// The whole catalogue with ISOTEST_TEST_EFFORT, and else the tests that match a filter.
fn part_of_catalogue(setup: &Setup, filters: &[&str]) -> Run {
    setup.catalogue(if effort() > 1 { &[] } else { filters })
}

#[rstest]
#[case("many-habits", &[])]
#[case("last-piece", &["open", "result", "fault", "seq", "tmo.expiry"])]
fn the_catalogue_passes_and_most_of_it_applies(
    #[case] profile: &str,
    #[case] filters: &[&str],
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let setup = Setup::new(benches::complete(role, Profile::fixture(profile)));
    let run = part_of_catalogue(&setup, filters);
    assert_eq!(run.blemishes(), [""; 0]);
    let manual: Vec<_> = run.results.iter().filter(|it| it.info.basis == Basis::Manual).collect();
    let passed = manual.iter().filter(|it| it.verdict == Verdict::Pass).count();
    assert!(passed * 100 >= manual.len() * 85, "{:#?}", run.with(&[Verdict::Skipped]));
}

#[test]
fn a_device_with_one_habit_passes_under_its_profile() {
    let jobs = HABITS.iter().flat_map(|(name, _)| Role::ALL.map(|role| (*name, role)));
    assert_no_complaints(jobs, |(name, role)| {
        let setup = Setup::new(benches::complete(role, with_habit(name)));
        let run = part_of_catalogue(
            &setup,
            &["open.accepted", "wdt.short", "seq.wrong", "seq.same", "seq.old"],
        );
        assert!(!run.with(&[Verdict::Pass]).is_empty(), "{name}: {:?}", run.end.stopped);
        labelled(format!("{role} {name}"), run.blemishes())
    });
}

#[rstest]
#[case("echo", "`opening.acknowledgement`")]
#[case("reset", "`types.IDLE`")]
#[case("fill", "`idle.fill`")]
fn first_contact_stops_with_the_key_to_change(
    #[case] habit: &str,
    #[case] key: &str,
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let device_bench = Some(Arc::new(benches::complete(role, with_habit(habit))));
    let setup = Setup { device_bench, ..Setup::new(benches::complete(role, Profile::reference())) };
    let run = setup.catalogue(&[]);
    assert_eq!(run.with(&[Verdict::Pass, Verdict::Fail]), [""; 0]);
    let errors = run.with(&[Verdict::Error]);
    assert!(run.end.stopped.is_some() && errors.len() <= 2, "{errors:#?}");
    assert!(errors[0].contains(key), "{errors:#?}");
}

#[test]
fn a_fault_that_breaks_only_an_assumption_is_not_blamed_on_the_manual() {
    let faults = FAULTS_OF_ASSUMPTIONS.map(|name| sim::find_fault(name).unwrap());
    let jobs = faults.iter().flat_map(|fault| fault.roles.iter().map(move |role| (*fault, *role)));
    assert_no_complaints(jobs, |(fault, role)| {
        let setup = Setup::new(benches::complete(role, Profile::reference()));
        let mut run =
            part_of_catalogue(&Setup { fault: Some(fault.name), ..setup }, &fault.breaks[..1]);
        run.results.retain(|it| it.failure.as_ref().is_some_and(|it| it.basis == Basis::Manual));
        labelled(format!("{role} {}", fault.name), run.with(&[Verdict::Fail]))
    });
}
