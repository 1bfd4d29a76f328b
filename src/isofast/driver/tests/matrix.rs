//! The catalogue's proof: conforming devices pass, faulty ones fail, and every test can fail.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use rstest::rstest;

use super::hiding::ways_to_hide;
use super::whole_run::OCCASIONAL;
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
    let shorter = [("duration", "8s"), ("long_rounds", "5")];
    let shorter = shorter.map(|(name, value)| (name.to_owned(), value.parse().unwrap()));
    plan(suites, &setup.bench, true, &shorter).unwrap()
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
        complaints.extend(run.warnings);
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
        let budget = Duration::from_secs(if role == Role::Slave { 190 } else { 560 });
        if personality == "standard" && run.duration() > budget {
            complaints.push(format!("the run takes {:?}", run.duration()));
        }
        labelled(format!("{role} {personality}"), complaints)
    });
}

#[test]
fn all_suites_pass_on_the_second_profile() {
    assert_no_complaints(Role::ALL, |role| {
        let run = Setup::new(benches::complete(role, Profile::alternative())).catalogue(&[]);
        assert!(run.with(&[Verdict::Pass]).len() > 290, "{:#?}", run.with(&[Verdict::Skipped]));
        labelled(role.to_string(), run.blemishes())
    });
}

#[test]
fn the_long_tests_and_the_largest_sizes_pass() {
    assert_no_complaints(Role::ALL, |role| {
        let [complete, large] = proving_grounds(role);
        let suites = complete.suites();
        let on_request = Selection {
            tags: ["long", "soak", "overload"].map(String::from).into(),
            ..Selection::default()
        };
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
    assert_no_complaints(0..seeds, |seed| {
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

/// The faults that a single test can find, in each of their roles.
fn steady_faults() -> impl Iterator<Item = (&'static Fault, Role)> {
    let steady = sim::faults().filter(|fault| OCCASIONAL.iter().all(|it| it.0 != fault.name));
    steady.flat_map(|fault| fault.roles.iter().map(move |role| (fault, *role)))
}

/// The ways to hide the fault from the first test that fails, or else what the run said.
fn catch(
    fault: &'static Fault,
    (setup, planned): (&Setup, &[Planned<'_>]),
    pauses: bool,
) -> Result<Vec<String>, Vec<String>> {
    let mut tests = planned.to_vec();
    tests.retain(|test| checks_one_of(test, fault.breaks));
    // A test that shares words with the fault's name is likely to catch it, which ends the run.
    tests.sort_by_key(|test| Reverse(shared_words(fault, test)));
    let setup = Setup { fault: Some(fault.name), ..setup.clone() };
    let run = setup.run(&tests);
    // A fault against an assumption that every test meets stops the run at first contact.
    if run.results.iter().any(|result| result.message.contains("contradicts the profile")) {
        return Ok(Vec::new());
    }
    let failed = run.results.iter().find(|result| result.verdict == Verdict::Fail);
    let failed = failed.and_then(|it| tests.iter().position(|test| test.info.id == it.info.id));
    failed
        .map(|at| ways_to_hide(&setup, &[&tests[at..], &tests[..at]].concat(), pauses))
        .ok_or_else(|| run.blemishes())
}

fn shared_words(fault: &Fault, test: &Planned<'_>) -> usize {
    let text = format!("{} {}", test.group, test.test.title).to_lowercase();
    fault.name.split('-').filter(|word| word.len() > 2 && text.contains(word)).count()
}

#[rstest]
fn every_fault_fails_a_test_and_no_slow_hook_or_pause_hides_it(
    #[values(Role::Slave, Role::Master)] role: Role,
) {
    let grounds = proving_grounds(role);
    let suites = grounds[0].suites();
    let plans = grounds.each_ref().map(|it| Selection::default().apply(all_tests(it, &suites)));
    let faults = steady_faults().filter(|it| it.1 == role).map(|it| it.0);
    assert_no_complaints(faults.zip(0..), |(fault, number): (_, u64)| {
        let pauses = effort() > 1 || number.is_multiple_of(4);
        let on = |ground: usize| catch(fault, (&grounds[ground], &plans[ground]), pauses);
        let caught = on(0).or_else(|said| on(1).map_err(|_| said));
        let complaints =
            caught.unwrap_or_else(|said| vec![format!("not failed: {:?}", said.first())]);
        labelled(fault.name.into(), complaints)
    });
}

#[rstest]
fn a_fault_shows_beside_a_personality_that_remembers_frames(
    #[values("data-held-after-close", "id-adopted-after-five-in-a-row")] fault: &'static str,
) {
    let setup = Setup::new(Bench::sample(Role::Slave));
    let setup = Setup { personality: "repeats-last-frame", fault: Some(fault), ..setup };
    let run = setup.catalogue(&["run.foreign", "safe-after-close"]);
    assert_eq!(run.with(&[Verdict::Fail]).len(), 2, "{:?}", run.blemishes());
}

#[test]
fn the_smoke_tests_are_short_and_fail_most_of_a_slaves_faults() {
    let setup = Setup { fail_fast: true, ..Setup::new(Bench::sample(Role::Slave)) };
    let smoke = Selection { tags: vec!["smoke".into()], ..Selection::default() };
    let suites = setup.suites();
    let tests = smoke.apply(setup.plan(&suites));
    let run = |fault| Setup { fault, ..setup.clone() }.run(&tests);
    let sound = run(None);
    assert!(
        sound.blemishes().is_empty() && sound.duration() < Duration::from_secs(19),
        "{:?}",
        sound.duration()
    );
    let faults: Vec<_> = sim::faults().filter(|fault| fault.roles.contains(&Role::Slave)).collect();
    let missed = Mutex::new(Vec::new());
    assert_no_complaints(faults.clone(), |fault| {
        if run(Some(fault.name)).with(&[Verdict::Fail]).is_empty() {
            missed.lock().unwrap().push(fault.name);
        }
        Vec::new()
    });
    let missed = missed.into_inner().unwrap();
    println!("{:?}, and {} of {} faults are missed", sound.duration(), missed.len(), faults.len());
    assert!(5 * missed.len() <= faults.len(), "{missed:?}");
}

/// A step must find it, and name one of the test's own requirements: the passive checker and a
/// connection that never opens would fail any test. Only a replay has the checker as its judge,
/// which may name any requirement that the fault breaks.
fn can_fail(group: &[Planned<'_>], setup: &Setup) -> bool {
    let role = setup.bench.device.role;
    let suspects =
        steady_faults().filter(|it| it.1 == role && checks_one_of(&group[0], it.0.breaks));
    let mut suspects: Vec<_> = suspects.map(|(fault, _)| fault).collect();
    let first = group[0].info.requirements[0].as_str();
    suspects.sort_by_key(|fault| {
        (!fault.breaks.contains(&first), Reverse(shared_words(fault, &group[0])))
    });
    suspects.into_iter().any(|fault| {
        let run = Setup { fault: Some(fault.name), ..setup.clone() }.run(group);
        let mut failures = run.results.iter().filter_map(|result| result.failure.as_ref());
        failures.any(|failure| {
            let is_own = group[0].info.requirements.contains(&failure.requirement);
            match group[0].group.contains(".replay.") {
                true => is_own || fault.breaks.contains(&failure.requirement.as_str()),
                false => is_own && failure.step.is_some(),
            }
        })
    })
}

#[rstest]
fn every_test_is_failed_by_some_fault(#[values(Role::Slave, Role::Master)] role: Role) {
    let grounds = proving_grounds(role);
    let suites = grounds[0].suites();
    let plans = grounds.each_ref().map(|setup| all_tests(setup, &suites));
    let mut groups: BTreeSet<&str> = plans[0].iter().map(|test| test.group.as_str()).collect();
    // These take a whole run to fail, which `whole_run` gives them.
    groups.retain(|name| OCCASIONAL.iter().all(|(_, test, _)| !name.ends_with(test)));
    assert_no_complaints(groups, |name| {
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
