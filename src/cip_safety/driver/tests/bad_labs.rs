//! A bad lab fails no conforming device, and lets no faulty one pass.

use rstest::rstest;

use super::{ROLES, Setup, WITHOUT_ASSEMBLY, assert_no_complaints, lines, ms};
use crate::cip_safety::wire::Role;
use crate::engine::outcome::Verdict;
use crate::engine::test_jobs::effort;
use crate::link::{Impairments, Stragglers};

/// Tests that depend on time and on each packet, on one connection of each kind.
const SENSITIVE: [&str; 9] = [
    "io.exchange@1",
    "expiry.measure@1",
    "gap@1",
    "gap@9",
    "loss.tolerated@1",
    "delay.tolerated@1",
    "limit@1",
    "safe-data@1",
    "until-coordination@5",
];

fn bad_labs() -> Vec<(&'static str, Impairments)> {
    let (good, every) = (Impairments::default, |period: u64, length: u64| {
        (1..400).map(|n| (ms(n * period), ms(length))).collect()
    });
    vec![
        ("loss", Impairments { loss_to_peer: 0.05, loss_from_peer: 0.05, ..good() }),
        ("heavy loss towards the device", Impairments { loss_to_peer: 0.4, ..good() }),
        ("jitter", Impairments { jitter: ms(8), ..good() }),
        ("duplicates", Impairments { duplicates: 0.2, ..good() }),
        (
            "reordering",
            Impairments {
                stragglers: Stragglers {
                    to_peer: 0.1,
                    from_peer: 0.1,
                    by: ms(50),
                    are_copies: false,
                },
                ..good()
            },
        ),
        ("outages", Impairments { outages: every(900, 250), ..good() }),
        ("one-way outages", Impairments { one_way_outages: every(700, 250), ..good() }),
        ("a paused device", Impairments { freezes: every(800, 200), ..good() }),
        ("a stalling machine", Impairments { oversleep: Some((0.03, ms(200))), ..good() }),
    ]
}

#[test]
fn a_bad_lab_fails_no_conforming_device() {
    let labs = ROLES.iter().flat_map(|role| bad_labs().into_iter().map(|lab| (*role, lab)));
    assert_no_complaints(
        labs.flat_map(|lab| (1..=effort()).map(move |seed| (lab.clone(), seed))),
        |((role, (name, impairments)), seed)| {
            let ids = SENSITIVE.map(|id| {
                if role == Role::Target {
                    id.to_owned()
                } else {
                    id.replace("@5", "@2").replace("@1", "@5")
                }
            });
            let mut results = Setup { impairments, seed, ..Setup::new(role, &[]) }
                .catalogue(&ids.each_ref().map(String::as_str));
            // A wrong message that is lost leaves no trace, which docs/cip-safety lists as a limit.
            let may_hit_limit = seed > 1 && name.starts_with("heavy");
            results.retain(|it| !(may_hit_limit && it.info.id.contains("above-limit")));
            lines(&format!("{role}, {name}, seed {seed}"), &results, |verdict| {
                verdict == Verdict::Fail
            })
        },
    );
}

#[rstest]
fn a_slow_hook_lets_no_fault_pass(
    #[values(5, 300, 2000)] hook_ms: u64,
    #[values(("safe-data-late", "safe-data@1"), ("holds-last-data", "safe-data@1"), ("delivers-faulty-data", "withheld@1"))]
    case: (&'static str, &str),
) {
    let results =
        Setup { hooks: Some(ms(hook_ms)), ..Setup::new(Role::Target, &[WITHOUT_ASSEMBLY]) }
            .with_fault(case.0)
            .catalogue(&[case.1]);
    let allowed: &[Verdict] =
        if hook_ms == 5 { &[Verdict::Fail] } else { &[Verdict::Fail, Verdict::Skipped] };
    assert!(
        allowed.contains(&results[0].verdict),
        "{}: {}",
        results[0].verdict,
        results[0].message
    );
}

#[test]
fn a_device_that_pauses_at_the_probe_does_not_pass_with_a_late_timer() {
    let setup = Setup::new(Role::Target, &[]).with_fault("expectation-off");
    let suites = setup.suites();
    let mut tests = setup.plan(&suites);
    tests.retain(|test| test.info.id == "target.expiry.long-gap@1");
    assert_no_complaints((0..40).map(|step| ms(200 + 20 * step)), |start| {
        let impairments = Impairments { freezes: vec![(start, ms(400))], ..Impairments::default() };
        let results = Setup { impairments, ..setup.clone() }.run(&tests);
        lines(&format!("{start:?}"), &results, |verdict| verdict == Verdict::Pass)
    });
}
