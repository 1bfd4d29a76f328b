//! The catalogue's proof: conforming devices pass, faulty ones fail, and every test can fail.

use std::collections::BTreeSet;
use std::time::Duration;

use rstest::rstest;

use super::{Setup, assert_no_complaints, benches, effort, labelled};
use crate::engine::outcome::Verdict;
use crate::engine::suite::{Selection, plan};
use crate::isofast::bench::Bench;
use crate::isofast::requirements;
use crate::isofast::sim::{self, Fault, PERSONALITIES};
use crate::isofast::suite::{Planned, Suite};
use crate::isofast::wire::{Profile, Role};

fn personalities() -> Vec<(Role, &'static str)> {
    Role::ALL
        .into_iter()
        .flat_map(|role| PERSONALITIES.iter().map(move |p| (role, p.name)))
        .collect()
}

/// Between them, these two benches let every test run and every fault show.
fn proving_grounds(role: Role) -> [Setup; 2] {
    [benches::complete(role, Profile::reference()), benches::large(role)]
        .map(|bench| Setup { fail_fast: true, ..Setup::new(bench) })
}

fn all_tests<'a>(setup: &Setup, suites: &'a [Suite]) -> Vec<Planned<'a>> {
    let short_soak = [("duration".to_owned(), "8s".parse().unwrap())];
    plan(suites, &setup.bench, true, &short_soak).unwrap()
}

fn checks_one_of(test: &Planned<'_>, requirements: &[&str]) -> bool {
    test.skip.is_none()
        && test.info.requirements.iter().any(|id| requirements.contains(&id.as_str()))
}

#[test]
fn every_personality_passes_everything_with_every_hook() {
    assert_no_complaints(personalities(), |(role, personality)| {
        let run =
            Setup { personality, ..Setup::new(benches::complete(role, Profile::reference())) }
                .catalogue(&[]);
        let mut complaints = run.blemishes();
        complaints.extend(
            run.with(&[Verdict::Skipped]).into_iter().filter(|line| !line.contains("resend-cap")),
        );
        labelled(format!("{role} {personality}"), complaints)
    });
}

#[test]
fn every_personality_passes_the_sample_bench_without_hooks_and_in_time() {
    assert_no_complaints(personalities(), |(role, personality)| {
        let run =
            Setup { personality, hooks: |_| false, seed: 2, ..Setup::new(Bench::sample(role)) }
                .catalogue(&[]);
        let mut complaints = run.blemishes();
        let budget = Duration::from_secs(if role == Role::Slave { 240 } else { 720 });
        if personality == "standard" && run.duration() > budget {
            complaints.push(format!("the run takes {:?}", run.duration()));
        }
        labelled(format!("{role} {personality}"), complaints)
    });
}

#[test]
fn all_suites_pass_on_the_second_profile() {
    assert_no_complaints(Role::ALL.into(), |role| {
        let run = Setup::new(benches::complete(role, Profile::alternative())).catalogue(&[]);
        assert!(run.with(&[Verdict::Pass]).len() > 290, "{:#?}", run.with(&[Verdict::Skipped]));
        labelled(role.to_string(), run.blemishes())
    });
}

#[test]
fn the_long_tests_and_the_largest_sizes_pass() {
    assert_no_complaints(Role::ALL.into(), |role| {
        let [complete, large] = proving_grounds(role);
        let suites = complete.suites();
        let on_request =
            Selection { tags: vec!["long".into(), "soak".into()], ..Selection::default() };
        let runs = [
            complete.run(&on_request.apply(all_tests(&complete, &suites))),
            large.catalogue(&["config", "resend", "data."]),
        ];
        assert!(runs.iter().all(|run| run.with(&[Verdict::Pass]).len() >= 3));
        labelled(role.to_string(), runs.iter().flat_map(|run| run.blemishes()).collect())
    });
}

#[test]
fn personalities_pass_on_random_benches() {
    let seeds = 26 * effort();
    assert_no_complaints((0..seeds).collect(), |seed| {
        let role = Role::ALL[(seed / 8 + seed) as usize % 2];
        let personality = PERSONALITIES[seed as usize % PERSONALITIES.len()].name;
        let setup = Setup { personality, seed, ..Setup::new(benches::random(role, seed)) };
        // Seconds of OpenTMO are a great many messages at a 50 us cycle.
        let is_fast = setup.bench.device.cycle_time < super::ms(1);
        let run = setup.catalogue(if is_fast {
            &["wdt.short", "wdt.long-gap", "wdt.measure", "seq.wrong", "isote.wrong"]
        } else {
            &[]
        });
        assert!(!run.with(&[Verdict::Pass]).is_empty(), "seed {seed}: {:?}", run.blemishes());
        labelled(format!("{role} {personality} seed {seed}"), run.blemishes())
    });
}

/// What the run said, unless a test failed.
fn escapes(fault: &'static Fault, setup: &Setup) -> Option<Vec<String>> {
    let suites = setup.suites();
    let mut tests = Selection::default().apply(all_tests(setup, &suites));
    tests.retain(|test| checks_one_of(test, fault.breaks));
    let run = Setup { fault: Some(fault.name), ..setup.clone() }.run(&tests);
    run.with(&[Verdict::Fail]).is_empty().then(|| run.blemishes())
}

#[test]
fn every_fault_fails_a_test_of_its_requirement() {
    let jobs = sim::faults().flat_map(|fault| fault.roles.iter().map(move |role| (fault, *role)));
    assert_no_complaints(jobs.collect(), |(fault, role)| {
        let said: Option<Vec<_>> =
            proving_grounds(role).iter().map(|setup| escapes(fault, setup)).collect();
        let first = said.map(|said| said.concat().into_iter().next());
        first
            .map(|first| format!("{role} {} is not failed: {first:?}", fault.name))
            .into_iter()
            .collect()
    });
}

/// A step must find it, and name one of the test's own requirements: the passive checker and a
/// connection that never opens would fail any test. Only a replay has the checker as its judge.
fn can_fail(group: &[Planned<'_>], setup: &Setup) -> bool {
    let role = setup.bench.device.role;
    let suspects = sim::faults()
        .filter(|fault| fault.roles.contains(&role) && checks_one_of(&group[0], fault.breaks));
    let mut suspects: Vec<_> = suspects.collect();
    suspects.sort_by_key(|fault| !fault.breaks.contains(&group[0].info.requirements[0].as_str()));
    suspects.into_iter().any(|fault| {
        let run = Setup { fault: Some(fault.name), ..setup.clone() }.run(group);
        let mut failures = run.results.iter().filter_map(|result| result.failure.as_ref());
        failures.any(|failure| {
            (failure.step.is_some() || group[0].group.contains(".replay."))
                && group[0].info.requirements.contains(&failure.requirement)
        })
    })
}

#[rstest]
fn every_test_is_failed_by_some_fault(#[values(Role::Slave, Role::Master)] role: Role) {
    let grounds = proving_grounds(role);
    let suites = grounds[0].suites();
    let plans = grounds.each_ref().map(|setup| all_tests(setup, &suites));
    let groups: BTreeSet<&str> = plans[0].iter().map(|test| test.group.as_str()).collect();
    assert_no_complaints(groups.into_iter().collect(), |name| {
        let fails = grounds.iter().zip(&plans).any(|(setup, tests)| {
            let group: Vec<_> =
                tests.iter().filter(|test| test.group == name).take(2).cloned().collect();
            can_fail(&group, setup)
        });
        if fails { vec![] } else { vec![format!("no fault fails {name}")] }
    });
}

#[test]
fn every_requirement_has_a_test_or_a_command() {
    let mut covered = BTreeSet::new();
    for role in Role::ALL {
        let setup = Setup::new(Bench::sample(role));
        covered.extend(
            setup.plan(&setup.suites()).into_iter().flat_map(|test| test.info.requirements),
        );
    }
    let missing = requirements::ALL
        .iter()
        .filter(|r| r.checked_offline_by.is_none() && !covered.contains(r.id));
    assert_eq!(missing.map(|r| r.id).collect::<Vec<_>>(), [""; 0]);
}
