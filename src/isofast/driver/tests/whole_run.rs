//! Faults that strike now and then, which only the account of the whole run finds.

use std::time::Duration;

use rstest::rstest;

use super::{Setup, ms};
use crate::engine::outcome::Verdict;
use crate::isofast::bench::Bench;
use crate::isofast::wire::Role;
use crate::link::Impairments;

/// Each fault, the test that must fail, and how its message begins to give the period.
pub const OCCASIONAL: [(&str, &str, &str); 5] = [
    ("closes-every-65-seconds", "run.closings", "every 65.5"),
    ("freezes-every-20-seconds", "run.freezes", "every 20"),
    ("resends-old-message-every-10-seconds", "run.stale-messages", "every 10"),
    ("skips-number-every-10-seconds", "run.skipped-messages", "every 10"),
    ("hangs-after-20-seconds", "run.resets", "until it was reset"),
];

#[rstest]
fn an_occasional_fault_fails_a_test_of_its_own(
    #[values(0, 1, 2, 3, 4)] index: usize,
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let (fault, test, says) = OCCASIONAL[index];
    if !crate::isofast::sim::find_fault(fault).unwrap().roles.contains(&role) {
        return;
    }
    let run = Setup { fault: Some(fault), ..Setup::new(Bench::sample(role)) }.catalogue(&[]);
    let failed = run.with(&[Verdict::Fail]);
    assert!(
        failed.len() == 1 && failed[0].contains(test) && failed[0].contains(says),
        "{failed:#?} {:#?}",
        run.warnings
    );
}

#[test]
fn a_single_freeze_is_a_warning_and_fails_nothing() {
    let freezes = vec![(Duration::from_secs(3), ms(400))];
    let impairments = Impairments { freezes, ..Impairments::default() };
    let run = Setup { impairments, ..Setup::new(Bench::sample(Role::Slave)) }.catalogue(&[
        "wdt.short",
        "many-frames",
        "run.freezes",
    ]);
    assert_eq!(run.with(&[Verdict::Fail]), [""; 0]);
    assert_eq!(run.results.last().unwrap().verdict, Verdict::Inconclusive);
    assert!(run.warnings.iter().any(|it| it.contains("fell silent")), "{:?}", run.warnings);
}
