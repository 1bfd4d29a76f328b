//! Bad labs fail no conforming device, and slow ones pass no faulty device.

use std::time::Duration;

use rstest::rstest;

use super::{Catalogue, with_verdict};
use crate::engine::outcome::Verdict::{Error, Fail, Inconclusive, Pass};
use crate::engine::suite::Planned;
use crate::engine::test_jobs::effort;
use crate::link::serial::Impairments;
use crate::profibus::commands::rig::SimulatedLab;
use crate::profibus::suite::ProfibusDp;

const MS: Duration = Duration::from_millis(1);

fn lab(impairments: Impairments, hook_millis: u32, seed: u64) -> SimulatedLab {
    SimulatedLab { impairments, hook_time: hook_millis * MS, seed }
}

fn usb() -> Impairments {
    Impairments { echo: true, latency: 16 * MS, ..Impairments::default() }
}

#[rstest]
fn common_adapters_decide_every_test_that_they_can(
    #[values("slave", "master")] bench: &str,
    #[values(usb(), Impairments { coarse: true, ..usb() })] impairments: Impairments,
) {
    let catalogue = Catalogue::new(bench, &[]);
    let results = catalogue.run(&catalogue.tests(), "leisurely", &[], &lab(impairments, 5, 1));
    assert_eq!(with_verdict(&results, &[Fail, Error, Inconclusive]), [""; 0]);
    let is_bit_timing =
        |id: &str| ["tsdr.", "slot-time", "idle-time"].iter().any(|it| id.contains(it));
    assert!(
        results
            .iter()
            .filter(|it| is_bit_timing(&it.info.id))
            .all(|it| it.message.contains("too coarse"))
    );
}

#[rstest]
#[case::noise(Impairments { noise: 0.05, ..Impairments::default() }, 20)]
#[case::damage(Impairments { damage: 0.03, ..usb() }, 20)]
#[case::stalls(Impairments { stalls: 0.003, stall: 400 * MS, ..Impairments::default() }, 20)]
#[case::slow_hooks(Impairments::default(), 2000)]
fn a_bad_lab_fails_no_device(
    #[case] impairments: Impairments,
    #[case] hook_millis: u32,
    #[values("slave", "master")] bench: &str,
) {
    let catalogue = Catalogue::new(bench, &[]);
    for seed in 0..effort() {
        let results = catalogue.run(
            &catalogue.tests(),
            "standard",
            &[],
            &lab(impairments, hook_millis, seed),
        );
        assert_eq!(with_verdict(&results, &[Fail]), [""; 0], "seed {seed}");
        assert!(with_verdict(&results, &[Pass]).len() > results.len() / 2, "seed {seed}");
    }
}

/// The slow labs in which a test that catches this fault passes it.
pub fn hiding_labs(
    catalogue: &Catalogue,
    test: &Planned<'_, ProfibusDp>,
    fault: &'static str,
) -> Vec<String> {
    let stalling = Impairments { stalls: 0.05, stall: 400 * MS, ..usb() };
    let labs = [usb(), stalling, stalling]
        .into_iter()
        .flat_map(|it| [5, 300, 2000].map(|hook| (it, hook)));
    let passes = |((impairments, hook_millis), seed)| {
        let lab = lab(impairments, hook_millis, seed);
        let results = catalogue.run(std::slice::from_ref(test), "standard", &[fault], &lab);
        (results[0].verdict == Pass)
            .then(|| format!("{} passes {fault} in lab {seed}", test.info.id))
    };
    labs.zip(0..).filter_map(passes).collect()
}

#[rstest]
#[case("outputs-safe-late", "slave.watchdog.outputs-safe")]
#[case("clear-ignored", "slave.clear.outputs-safe")]
#[case("acts-on-bad-fcs", "slave.damage.outputs-not-applied.fcs")]
#[case("watchdog-late", "slave.watchdog.long-gap")]
#[case("watchdog-early", "slave.watchdog.short-gap")]
#[case("ignores-fcs", "slave.damage.ignored.fcs")]
fn a_slow_lab_passes_no_fault(#[case] fault: &'static str, #[case] id: &str) {
    let catalogue = Catalogue::new("slave", &[]);
    let test = catalogue.tests().into_iter().find(|test| test.info.id == id).unwrap();
    assert_eq!(hiding_labs(&catalogue, &test, fault), [""; 0]);
}

#[test]
fn the_catalogue_takes_under_three_minutes_at_19200() {
    let catalogue = Catalogue::new("slave", &[]);
    let results = catalogue.run(&catalogue.tests(), "standard", &[], &lab(usb(), 5, 1));
    let total: Duration = results.iter().map(|result| result.duration).sum();
    assert!(total < Duration::from_secs(180), "{total:?}");
}
