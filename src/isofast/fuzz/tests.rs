use rstest::rstest;

use super::*;
use crate::isofast::sim::{self, find_fault, find_personality};
use crate::isofast::wire::Role;
use crate::link::Impairments;

/// The findings, and the cases that neither passed nor were skipped.
fn fuzz(
    bench: Bench,
    personality: &str,
    fault: Option<&str>,
    capture: Option<PathBuf>,
    count: u64,
) -> (Vec<CaseResult>, Vec<CaseResult>) {
    let bench = Arc::new(bench);
    let fault = fault.map(|name| find_fault(name).unwrap());
    let device = Device::new(bench.clone(), find_personality(personality).unwrap(), fault, 7);
    let (link, lab) =
        sim::in_virtual_time(device, Impairments::default(), Duration::from_millis(20), 7);
    let (mut found, mut undecided) = (Vec::new(), Vec::new());
    let bounds = Bounds { count: Some(count), time: None, fail_fast: true };
    let seed = personality.len() as u64;
    Fuzzer::new(
        bench,
        capture,
        crate::isofast::driver::Transport::new(Box::new(link)),
        lab,
        seed,
        Cancel::default(),
    )
    .run(&bounds, |progress| {
        match progress {
            Progress::Found(tried, _) => found.push(*tried),
            Progress::CaseResult(tried) if tried.result.verdict < Verdict::Skipped => {
                undecided.push(*tried)
            }
            _ => {}
        }
        Ok(())
    })
    .unwrap();
    (found, undecided)
}

fn outage() -> Option<PathBuf> {
    Some(concat!(env!("CARGO_MANIFEST_DIR"), "/captures/outage.pcapng").into())
}

#[rstest]
fn conforming_devices_give_no_finding(#[values(Role::Slave, Role::Master)] role: Role) {
    let mut wrong = Vec::new();
    for personality in PERSONALITIES {
        for (capture, count) in [(None, 60), (outage(), 4)] {
            let (found, undecided) =
                fuzz(Bench::sample(role), personality.name, None, capture, count);
            let describe = |tried: &CaseResult| {
                format!("{}: {}\n{}", personality.name, tried.result.message, tried.yaml)
            };
            wrong.extend(found.iter().chain(&undecided).take(1).map(describe));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[rstest]
#[case(Role::Slave, "sequence-window-of-two", None, 3)]
#[case(Role::Master, "watchdog-fed-by-bad-crc", None, 3)]
#[case(Role::Slave, "crc-unchecked", outage(), 3)]
fn a_finding_is_shrunk_to_a_test_that_runs(
    #[case] role: Role,
    #[case] fault: &str,
    #[case] capture: Option<PathBuf>,
    #[case] steps: usize,
) {
    let (found, _) = fuzz(Bench::sample(role), "standard", Some(fault), capture, 300);
    let yaml = &found[0].yaml;
    assert!(yaml.matches("      - ").count() <= steps, "{yaml}");

    let bench = Arc::new(Bench::sample(role));
    let suites =
        [Suite::from_source(Source::from_bytes("found.yaml", yaml.as_bytes()).unwrap()).unwrap()];
    let verdict = |fault| {
        let device = Device::new(bench.clone(), &PERSONALITIES[0], fault, 1);
        rehearse(&bench, device, &plan(&suites, &bench, false, &[]).unwrap(), 1)[0].verdict
    };
    assert_eq!(
        [verdict(Some(find_fault(fault).unwrap())), verdict(None)],
        [Verdict::Fail, Verdict::Pass],
        "{yaml}"
    );
}

#[test]
#[ignore = "a measurement, for docs/isofast/fuzzing.md"]
fn count_the_faults_that_it_finds() {
    let is_found = |fault: &&sim::Fault| {
        fault.roles.iter().any(|role| {
            !fuzz(Bench::sample(*role), "standard", Some(fault.name), None, 500).0.is_empty()
        })
    };
    let (found, missed): (Vec<_>, Vec<_>) = sim::faults().partition(is_found);
    println!(
        "found {} of {}; missed {:?}",
        found.len(),
        found.len() + missed.len(),
        missed.iter().map(|f| f.name).collect::<Vec<_>>()
    );
    assert!(found.len() > missed.len());
}
