//! Conforming devices pass, each fault fails a test, and each test is failed by a fault.

use std::collections::BTreeSet;
use std::time::Duration;

use rstest::rstest;

use super::labs::hiding_labs;
use super::{Catalogue, with_verdict};
use crate::engine::outcome::Verdict::{self, Error, Fail, Inconclusive};
use crate::engine::simulation::Simulation;
use crate::profibus::checker::Checker;
use crate::profibus::commands::rig::{SimulatedLab, converse};
use crate::profibus::sim::catalogue::{faults, personalities};
use crate::profibus::wire::Piece;

const ENFORCED: (&str, &str) = ("  cycle_time:", "  enforce: all\n  cycle_time:");
/// A slave that lacks what the bundled one has, with a long watchdog.
const PLAIN: &[(&str, &str)] = &[
    ENFORCED,
    ("sync: true", "sync: false"),
    ("freeze: true", "freeze: false"),
    ("set_slave_add: true", "set_slave_add: false"),
    ("watchdog: 300ms", "watchdog: 800ms"),
];

#[rstest]
fn every_personality_passes(#[values("slave", "master", "f8628x", "is1")] bench: &str) {
    let catalogue = Catalogue::new(bench, &[]);
    let tests = catalogue.tests();
    // The models have the plain slave's personalities, so fewer of them will do.
    for personality in
        personalities().iter().step_by(if ["f8628x", "is1"].contains(&bench) { 4 } else { 1 })
    {
        let results = catalogue.run(&tests, personality.name, &[], &SimulatedLab::sound(1));
        assert_eq!(
            with_verdict(&results, &[Fail, Error, Inconclusive]),
            [""; 0],
            "{}",
            personality.name
        );
        assert_eq!(results.len(), tests.len());
    }
}

#[rstest]
#[case::only_inputs("slave", &[("13 22", "51"), ("19200", "1500000")])]
#[case::only_outputs("slave", &[("13 22", "20"), ("19200", "9600")])]
#[case::longest("slave", &[("13 22", "C0 7C 7C C0 7C 7C"), ("19200", "93750")])]
#[case::nothing_known("slave", &[("  sync: true\n  freeze: true\n", ""), ("compact: true", "compact: false")])]
#[case::no_outputs_allowed("slave", &[("allow_outputs: true", "allow_outputs: false")])]
#[case::master_of_outputs("master", &[("13 22", "20"), ("  retries: 1\n", ""), ("19200", "45450")])]
fn other_benches_pass(
    #[case] bench: &str,
    #[case] changes: &[(&str, &str)],
    #[values("minimal", "modular")] personality: &str,
) {
    let catalogue = Catalogue::new(bench, changes);
    let results = catalogue.run(&catalogue.tests(), personality, &[], &SimulatedLab::sound(1));
    assert_eq!(with_verdict(&results, &[Fail, Error, Inconclusive]), [""; 0]);
}

#[test]
fn an_unconfirmed_rule_gives_a_note_unless_the_bench_enforces_it() {
    for (changes, verdict) in [(&[][..], Verdict::Skipped), (&[ENFORCED], Fail)] {
        let catalogue = Catalogue::new("slave", changes);
        let mut tests = catalogue.tests();
        tests.retain(|test| test.info.id == "slave.link.unused-sap");
        let [result] = &catalogue.run(&tests, "contrary", &[], &SimulatedLab::sound(1))[..] else {
            panic!()
        };
        assert_eq!(result.verdict, verdict);
        assert_eq!(
            result.notes.iter().any(|note| note.starts_with("unconfirmed FDL-12")),
            verdict != Fail
        );
    }
}

/// Each fault runs against the tests of the requirements that it breaks, until one has failed and
/// none is left that no fault has failed yet. The first that fails must not pass in a slow lab.
#[rstest]
#[case::slave("slave", &[("slave", &[ENFORCED][..]), ("slave", PLAIN), ("f8628x", &[ENFORCED]), ("is1", &[ENFORCED])])]
#[case::master("master", &[("master", &[ENFORCED][..]), ("master", &[ENFORCED, ("25ms", "0ms")])])]
fn faults_and_tests_cover_each_other(
    #[case] role: &str,
    #[case] benches: &[(&str, &[(&str, &str)])],
) {
    let catalogues: Vec<Catalogue> =
        benches.iter().map(|(name, changes)| Catalogue::new(name, changes)).collect();
    let plans: Vec<_> = catalogues.iter().map(Catalogue::tests).collect();
    let mut never_failed: BTreeSet<String> =
        plans.iter().flatten().map(|test| test.info.id.clone()).collect();
    let (mut escaped, mut hidden) = (Vec::new(), Vec::new());
    for fault in faults().into_iter().filter(|fault| fault.roles.contains(&role)) {
        let is_broken = |id: &String| fault.breaks.contains(&id.as_str());
        let mut is_caught = false;
        for (catalogue, tests) in catalogues.iter().zip(&plans) {
            for test in tests
                .iter()
                .filter(|test| test.skip.is_none() && test.info.requirements.iter().any(is_broken))
            {
                if is_caught && !never_failed.contains(&test.info.id) {
                    continue;
                }
                let results = catalogue.run(
                    std::slice::from_ref(test),
                    "standard",
                    &[fault.name],
                    &SimulatedLab::sound(1),
                );
                let failure = results[0].failure.as_ref().filter(|it| is_broken(&it.requirement));
                if failure.is_some_and(|it| test.info.requirements.contains(&it.requirement)) {
                    // A bisection makes fewer probes on a slow link, so another test must catch it too.
                    let is_bisection = test.info.id.ends_with(".measure");
                    if !is_bisection && !std::mem::replace(&mut is_caught, true) {
                        hidden.extend(hiding_labs(catalogue, test, fault.name));
                    }
                    never_failed.remove(&test.info.id);
                }
            }
        }
        escaped.extend((!is_caught).then_some(fault.name));
    }
    assert!(
        escaped.is_empty() && never_failed.is_empty(),
        "not caught: {escaped:?}\nnever failed: {never_failed:?}"
    );
    assert_eq!(hidden, [""; 0]);
}

fn findings(
    bench: &str,
    personality: &'static str,
    fault: Option<&'static str>,
) -> BTreeSet<&'static str> {
    let bench = Catalogue::new(bench, &[]).bench;
    let (mut checker, mut number) = (Checker::for_recording(Some(bench.clone()), true), 0);
    let is_lost = |time: crate::engine::time::Time| {
        (2..4).contains(&time.since(crate::link::SimulatedLink::START).as_secs())
    };
    let feed = |time, _, bytes: &[u8]| {
        number += 1;
        checker.feed(number, &Piece::new(time, bytes.to_vec()));
        Ok(())
    };
    converse(
        &bench,
        Simulation { personality, faults: Vec::from_iter(fault).leak(), seed: 1 },
        Duration::from_secs(6),
        is_lost,
        feed,
    )
    .unwrap();
    assert!(checker.counts.answers > 20);
    checker.take_findings().iter().map(|finding| finding.requirement).collect()
}

#[rstest]
fn recordings_of_conforming_devices_have_no_findings(
    #[values("slave", "master", "is1")] bench: &str,
) {
    for personality in personalities() {
        assert_eq!(
            findings(bench, personality.name, None),
            BTreeSet::new(),
            "{}",
            personality.name
        );
    }
}

#[rstest]
#[case("slave", "ident-bytes-swapped", "DP-3")]
#[case("slave", "one-input-byte-more", "DP-24")]
#[case("master", "no-second-diagnosis", "DP-2")]
#[case("master", "fcb-sticks-after-sc", "FDL-14")]
#[case("master", "user-bytes-cut", "DP-8")]
#[case("master", "polls-too-fast", "DP-38")]
#[case("master", "first-request-fcb-zero", "FDL-14")]
fn a_recording_shows_a_fault(
    #[case] bench: &str,
    #[case] fault: &'static str,
    #[case] requirement: &str,
) {
    assert_eq!(Vec::from_iter(findings(bench, "standard", Some(fault))).concat(), requirement);
}
