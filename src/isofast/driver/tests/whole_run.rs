//! Faults that strike now and then, which only the account of the whole run finds.

use rstest::rstest;

use super::{Setup, assert_no_complaints, ms};
use crate::engine::outcome::Verdict;
use crate::isofast::bench::Bench;
use crate::isofast::wire::Role;
use crate::link::Impairments;

/// Each fault, the test that must fail, and the period in seconds that its message gives.
pub const OCCASIONAL: [(&str, &str, Option<f64>); 5] = [
    ("closes-every-65-seconds", "run.closings", Some(65.5)),
    ("freezes-every-20-seconds", "run.freezes", Some(20.0)),
    ("resends-old-message-every-10-seconds", "run.stale-messages", Some(10.0)),
    ("skips-number-every-10-seconds", "run.skipped-messages", Some(10.0)),
    ("hangs-after-20-seconds", "run.resets", None),
];

#[rstest]
fn an_occasional_fault_fails_a_test_of_its_own(
    #[values(0, 1, 2, 3, 4)] index: usize,
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let (fault, test, period) = OCCASIONAL[index];
    if !crate::isofast::sim::find_fault(fault).unwrap().roles.contains(&role) {
        return;
    }
    let run = Setup { fault: Some(fault), ..Setup::new(Bench::sample(role)) }.catalogue(&[]);
    let failed = run.with(&[Verdict::Fail]);
    assert!(failed.len() == 1 && failed[0].contains(test), "{failed:#?} {:#?}", run.warnings);
    let given = || failed[0].split_once(", every ")?.1.split_once(' ')?.0.parse::<f64>().ok();
    match period {
        Some(period) => assert!(given().is_some_and(|it| (it - period).abs() < 0.1), "{failed:?}"),
        None => assert!(failed[0].contains("until it was reset"), "{failed:?}"),
    }
}

#[test]
fn a_watchdog_that_a_test_chose_too_short_is_no_incident() {
    let setup = Setup { personality: "slow-cycle", ..Setup::new(Bench::sample(Role::Slave)) };
    let run = setup.catalogue(&["fault.corruption.crc", "history.expiries", "run.closings"]);
    assert_eq!((run.blemishes(), run.warnings), (vec![], vec![]));
}

#[test]
fn a_single_freeze_anywhere_in_a_run_fails_nothing() {
    assert_no_complaints([3, 13, 23, 43, 63, 83, 103, 123], |second| {
        let freezes = vec![(ms(1000 * second), ms(400))];
        let impairments = Impairments { freezes, ..Impairments::default() };
        let setup = Setup { impairments, ..Setup::new(Bench::sample(Role::Slave)) };
        setup.catalogue(&[]).with(&[Verdict::Fail])
    });
}

#[test]
fn a_single_freeze_in_plain_traffic_gives_a_warning_and_fails_nothing() {
    assert_no_complaints((1000..3000).step_by(170), |start| {
        let freezes = vec![(ms(start), ms(400))];
        let impairments = Impairments { freezes, ..Impairments::default() };
        let setup = Setup { impairments, ..Setup::new(Bench::sample(Role::Slave)) };
        let run = setup.catalogue(&["data.many-frames", "run.freezes"]);
        let mut complaints = run.with(&[Verdict::Fail]);
        if !run.warnings.iter().any(|it| it.contains("fell silent")) {
            complaints.push(format!("no warning of a freeze at {start} ms"));
        }
        complaints
    });
}
