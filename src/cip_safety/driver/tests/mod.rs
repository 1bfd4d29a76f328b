//! The catalogue's proof, in virtual time: conforming devices pass, faulty ones fail, every test
//! can fail, and a bad lab fails nothing.

mod bad_labs;

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rstest::rstest;

use super::Harness;
use crate::cip_safety::bench::Bench;
use crate::cip_safety::checker::Checker;
use crate::cip_safety::requirements::REQUIREMENTS;
use crate::cip_safety::sim::{self, FAULTS, PERSONALITIES};
use crate::cip_safety::suite::CipSafety;
use crate::cip_safety::wire::Role;
use crate::engine::lab;
use crate::engine::outcome::{Event, Recording, TestResult, Verdict};
use crate::engine::runner::{Options, Runner};
use crate::engine::suite::{Planned, Selection, Suite, plan};
use crate::engine::test_jobs::{assert_no_complaints, uses_hooks};
use crate::link::Impairments;
use crate::link::tcp::Sockets;

const ROLES: [Role; 2] = [Role::Target, Role::Originator];
const ASSUME_ALL: (&str, &str) = ("name: safety-io", "assume: [all]");
const WITHOUT_ASSEMBLY: (&str, &str) = ("    read_assembly: true\n", "");

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Clone)]
struct Setup {
    bench: Arc<Bench>,
    personality: &'static str,
    faults: Vec<&'static str>,
    impairments: Impairments,
    /// How long a hook takes, if there are any.
    hooks: Option<Duration>,
    fail_fast: bool,
    seed: u64,
}

impl Setup {
    fn new(role: Role, edits: &[(&str, &str)]) -> Setup {
        let bench = Arc::new(Bench::sample_edited(role, edits));
        Setup {
            bench,
            personality: "standard",
            faults: Vec::new(),
            impairments: Impairments::default(),
            hooks: Some(ms(10)),
            fail_fast: false,
            seed: 1,
        }
    }

    fn with_fault(&self, fault: &'static str) -> Setup {
        Setup { faults: vec![fault], ..self.clone() }
    }

    fn suites(&self) -> Vec<Suite<CipSafety>> {
        Suite::bundled(&*self.bench).unwrap()
    }

    fn plan<'a>(&self, suites: &'a [Suite<CipSafety>]) -> Vec<Planned<'a, CipSafety>> {
        Selection::default().apply(plan(suites, &*self.bench, true, &[]).unwrap())
    }

    /// The tests whose id holds one of these texts.
    fn catalogue(&self, parts: &[&str]) -> Vec<TestResult> {
        let suites = self.suites();
        let mut tests = self.plan(&suites);
        tests.retain(|test| parts.iter().any(|part| test.info.id.contains(part)));
        self.run(&tests)
    }

    fn run(&self, tests: &[Planned<'_, CipSafety>]) -> Vec<TestResult> {
        self.record(tests).into_iter().map(|(result, _)| result).collect()
    }

    fn record(&self, tests: &[Planned<'_, CipSafety>]) -> Vec<(TestResult, Arc<Recording>)> {
        let (quirks, lab) = (
            sim::quirks(self.personality, &self.faults),
            (self.impairments.clone(), self.hooks.unwrap_or_default()),
        );
        let (sockets, hooks) = sim::in_virtual_time(self.bench.clone(), &quirks, lab, self.seed);
        let hooks =
            if self.hooks.is_some() { hooks } else { lab::open(self.bench.clone()).unwrap() };
        let (sockets, (events, received)): (Box<dyn Sockets>, _) =
            (Box::new(sockets), mpsc::channel());
        let options = Options { seed: 1, fail_fast: self.fail_fast, ..Options::default() };
        let mut runner =
            Runner::new(Harness::new(self.bench.clone(), 1), sockets, hooks, events, options);
        runner.run(tests);
        runner.finish();
        let finished = |event| {
            if let Event::TestFinished { result, recording } = event {
                Some((*result, recording))
            } else {
                None
            }
        };
        received.into_iter().filter_map(finished).collect()
    }
}

fn lines(label: &str, results: &[TestResult], wanted: impl Fn(Verdict) -> bool) -> Vec<String> {
    let chosen = results.iter().filter(|result| wanted(result.verdict)).take(6);
    chosen
        .map(|result| {
            format!("[{label}] {} {}: {}", result.verdict, result.info.id, result.message)
        })
        .collect()
}

fn is_blemish(verdict: Verdict) -> bool {
    !matches!(verdict, Verdict::Pass | Verdict::Skipped)
}

fn failed_requirements(results: &[TestResult]) -> BTreeSet<&str> {
    results
        .iter()
        .filter_map(|result| Some(result.failure.as_ref()?.requirement.as_str()))
        .collect()
}

#[rstest]
fn the_standard_device_passes_every_test_and_every_assumption(
    #[values(Role::Target, Role::Originator)] role: Role,
) {
    let results = Setup::new(role, &[ASSUME_ALL]).catalogue(&[""]);
    assert_eq!(lines("standard", &results, |verdict| verdict != Verdict::Pass), [""; 0]);
    let took: Duration = results.iter().map(|result| result.duration).sum();
    assert!(role == Role::Originator || took < Duration::from_secs(270), "{took:?}");
}

#[test]
fn every_personality_passes_the_documented_rules() {
    assert_no_complaints(
        ROLES.iter().flat_map(|role| PERSONALITIES[1..].iter().map(|it| (*role, it.name))),
        |(role, personality)| {
            // One connection of each kind is enough here.
            let setup = Setup { personality, ..Setup::new(role, &[]) };
            let suites = setup.suites();
            let mut tests = setup.plan(&suites);
            tests.retain(|test| ![2, 3, 5, 8].contains(&test.target.connection));
            lines(&format!("{role} {personality}"), &setup.run(&tests), is_blemish)
        },
    );
}

#[rstest]
#[case::no_hooks_or_consent(Role::Target, &[("  allow_outputs", "  #"), ("  allow_changes", "  #")])]
#[case::no_hooks(Role::Originator, &[("  allow_outputs", "  #")])]
#[case::tight_times(Role::Target, &[("160ms", "60ms"), ("10ms", "2ms"), ("max_faults: 5", "max_faults: 2")])]
#[case::type_1_behind_a_route(Role::Target, &[("  vendor:", "  route: 01 03\n  open_type: 1\n  cpcrc: with_configuration\n  vendor:")])]
#[case::other_ports(Role::Originator, &[("127.0.0.1", "127.0.0.1:4000\n  io_port: 4001"), ("127.0.0.2", "127.0.0.2\n  io_port: 4002")])]
fn other_benches_pass(#[case] role: Role, #[case] edits: &[(&str, &str)]) {
    let setup = Setup { hooks: None, ..Setup::new(role, edits) };
    let suites = setup.suites();
    let mut tests = setup.plan(&suites);
    tests.retain(|test| [1, 7, 9].contains(&test.target.connection));
    let results = setup.run(&tests);
    assert_eq!(lines("", &results, is_blemish), [""; 0]);
    assert!(results.iter().filter(|result| result.verdict == Verdict::Pass).count() > 50);
}

fn faults_of(role: Role) -> impl Iterator<Item = &'static sim::Fault> {
    FAULTS.iter().filter(move |fault| fault.roles.contains(&role))
}

fn cites(test: &Planned<'_, CipSafety>, requirements: &[&str]) -> bool {
    test.info.requirements.iter().any(|id| requirements.contains(&id.as_str()))
}

/// Only a fault that says so in its name needs an assumption to be found. No slow hook hides one.
#[rstest]
fn every_fault_fails_a_requirement_that_it_breaks(
    #[values(Role::Target, Role::Originator)] role: Role,
) {
    let setups = [Setup::new(role, &[]), Setup::new(role, &[ASSUME_ALL])];
    let suites = setups[0].suites();
    let plans = setups.each_ref().map(|setup| setup.plan(&suites));
    assert_no_complaints(faults_of(role), |fault| {
        let which = usize::from(fault.name.starts_with("assumed-"));
        let mut tests: Vec<_> =
            plans[which].iter().filter(|test| cites(test, fault.breaks)).cloned().collect();
        tests.sort_by_key(|test| which == 1 && test.info.assumes.is_empty());
        let results = Setup { fail_fast: true, ..setups[which].with_fault(fault.name) }.run(&tests);
        let shows_fault = |result: &&TestResult| {
            result.failure.as_ref().is_some_and(|it| fault.breaks.contains(&&*it.requirement))
        };
        match results.iter().find(shows_fault) {
            Some(failed) if !uses_hooks(failed) => Vec::new(),
            Some(failed) => {
                tests.retain(|test| test.info.id == failed.info.id);
                let setup = setups[which].with_fault(fault.name);
                let run = |time| Setup { hooks: Some(ms(time)), ..setup.clone() }.run(&tests);
                lines(fault.name, &[run(300), run(2000)].concat(), |it| it == Verdict::Pass)
            }
            None => [
                vec![format!("{} is not failed", fault.name)],
                lines(fault.name, &results, is_blemish),
            ]
            .concat(),
        }
    });
}

#[rstest]
fn every_test_is_failed_by_some_fault(#[values(Role::Target, Role::Originator)] role: Role) {
    let setup = Setup { fail_fast: true, ..Setup::new(role, &[ASSUME_ALL]) };
    let suites = setup.suites();
    let tests = setup.plan(&suites);
    assert_no_complaints(tests.chunk_by(|a, b| a.group == b.group), |group| {
        let own = &group[0].info.requirements;
        let mut suspects: Vec<_> =
            faults_of(role).filter(|fault| cites(&group[0], fault.breaks)).collect();
        suspects.sort_by_key(|fault| {
            fault.name.starts_with("assumed-") == group[0].info.assumes.is_empty()
        });
        // A fault that every opening shows to the passive checker would fail any test.
        let is_judged_by_checker =
            ["io.exchange", "open.request", "session.register", "producer.rollover"]
                .iter()
                .any(|id| group[0].group.contains(id));
        let fails = suspects.into_iter().any(|fault| {
            let results = setup.with_fault(fault.name).run(&group[..1]);
            results[0].failure.as_ref().is_some_and(|it| {
                own.contains(&it.requirement) && (it.step.is_some() || is_judged_by_checker)
            })
        });
        if fails { Vec::new() } else { vec![format!("no fault fails {}", group[0].group)] }
    });
}

/// The passive checker, as `check` runs it, reads the captures of the tests.
#[rstest]
#[case("", "", None)]
#[case("age-unchecked", "delay.old-data.twice@1", Some("CIPS-23"))]
#[case("faults-uncounted", "faults.above-limit@1", Some("CIPS-25"))]
#[case("expectation-off", "expiry.late-message", Some("CIPS-22"))]
#[case("cpcrc-unchecked", "cpcrc.lowest-bit@1", Some("CIPS-16"))]
#[case("identity-reset", "no-reset.type-0", Some("CIPS-2"))]
fn the_checker_agrees_with_the_steps(
    #[case] fault: &'static str,
    #[case] id: &str,
    #[case] expected: Option<&str>,
) {
    let setup = Setup::new(Role::Target, &[]).with_fault(fault);
    let suites = setup.suites();
    let mut tests = setup.plan(&suites);
    tests.retain(|test| test.info.id.contains(id));
    for (result, recording) in setup.record(&tests) {
        let mut checker = Checker::new(None);
        recording
            .packets()
            .for_each(|packet| checker.frame(packet.number, packet.time, packet.frame));
        checker.finish();
        let found = checker
            .findings
            .take()
            .into_iter()
            .find(|it| it.sender.side == Role::Target && it.assumes.is_empty());
        assert_eq!(
            found.as_ref().map(|it| it.requirement),
            expected,
            "{}: {found:?}",
            result.info.id
        );
    }
}

#[test]
fn every_requirement_has_a_test_or_a_command() {
    let mut covered = BTreeSet::new();
    for setup in ROLES.map(|role| Setup::new(role, &[ASSUME_ALL])) {
        covered.extend(
            setup.plan(&setup.suites()).into_iter().flat_map(|test| test.info.requirements),
        );
    }
    let missing = REQUIREMENTS
        .iter()
        .filter(|it| it.checked_offline_by.is_none() && !covered.contains(it.id));
    assert_eq!(missing.map(|it| it.id).collect::<Vec<_>>(), [""; 0]);
}

#[rstest]
#[case("expectation-off", "CIPS-22")]
#[case("expectation-late", "CIPS-22")]
#[case("expectation-early", "CIPS-24")]
#[case("wrong-data-crc", "CIPS-10")]
#[case("cpcrc-unchecked", "CIPS-16")]
#[case("class-1-timeout-off", "ENIP-4")]
fn one_bug_breaks_one_requirement(#[case] fault: &'static str, #[case] requirement: &str) {
    let setup = Setup::new(Role::Target, &[]).with_fault(fault);
    let suites = setup.suites();
    let mut tests = setup.plan(&suites);
    tests.retain(|test| [1, 7, 9].contains(&test.target.connection));
    assert_eq!(failed_requirements(&setup.run(&tests)), BTreeSet::from([requirement]));
}

#[rstest]
#[case("4D8D_00B4_12C9", "4D8D_00B4_12CA", "the target's TUNID is 4D8D_00B4_12C9/127.0.0.2")]
#[case("product_code: 7", "product_code: 8", "check the target's `vendor`")]
#[case("address: 127.0.0.2", "address: 127.0.0.9", "took no TCP connection")]
fn a_bench_that_is_not_the_devices_is_an_error(
    #[case] old: &str,
    #[case] new: &str,
    #[case] advice: &str,
) {
    let (setup, (events, received)) = (Setup::new(Role::Target, &[(old, new)]), mpsc::channel());
    let (sockets, lab) = sim::in_virtual_time(
        Arc::new(Bench::sample(Role::Target)),
        &[],
        (Impairments::default(), ms(1)),
        1,
    );
    let suites = setup.suites();
    Runner::new(
        Harness::new(setup.bench.clone(), 1),
        Box::new(sockets),
        lab,
        events,
        Options::default(),
    )
    .run(&setup.plan(&suites)[..1]);
    let result =
        received
            .into_iter()
            .find_map(|event| {
                if let Event::TestFinished { result, .. } = event { Some(result) } else { None }
            })
            .unwrap();
    assert_eq!(result.verdict, Verdict::Error);
    assert!(result.message.contains(advice), "{}", result.message);
}
