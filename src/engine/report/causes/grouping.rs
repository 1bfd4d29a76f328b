//! Decides which failures belong together, and under which requirement.
//!
//! 1. Failures whose packets break the same rule form a group. A failure that names no such rule
//!    goes with those of its symptom.
//! 2. Each group gets a requirement, and groups with the same requirement are joined.
//! 3. A group is dissolved if other groups explain every one of its failures. One failure that
//!    they do not explain keeps it, so that a second bug stays in view.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::symptom::symptom_of;
use crate::engine::outcome::{Failure, Verdict};
use crate::engine::report::record::TestRecord;

/// A finding that alone fails one judged test in this many is seen in any test, so explains none.
const EVERYWHERE: usize = 4;
/// A rule that fewer than one of this many failed tests cover is not what they have in common.
const HARDLY_COVERED: usize = 10;
/// One in this many failures is a fair share of a group.
const FAIR_SHARE: usize = 4;
/// A test with this tag checks its requirement with nothing else going on.
const CONTROL_TAG: &str = "control-case";

/// Stands in for the evidence of a stored failure that has none.
static NO_EVIDENCE: std::sync::LazyLock<Failure> = std::sync::LazyLock::new(Failure::default);

#[derive(Clone)]
pub struct Failed<'a> {
    /// The test's place in the run.
    pub place: usize,
    pub test: &'a TestRecord,
    pub failure: &'a Failure,
    pub symptom: String,
    /// It names no rule, and is in a rule's group only because of its symptom.
    goes_by_symptom: bool,
}

pub struct Group<'a> {
    pub requirement: &'a str,
    /// The requirement, and the rules that the group's packets break.
    rules: Vec<&'a str>,
    /// The failures that show the cause, and those that only follow from it.
    pub own: Vec<Failed<'a>>,
    pub consequences: Vec<Failed<'a>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key<'a> {
    Rule(&'a str),
    Symptom(String),
}

pub fn group(tests: &[TestRecord]) -> Vec<Group<'_>> {
    let failed = tests.iter().enumerate().filter(|(_, test)| test.result.verdict == Verdict::Fail);
    let failed: Vec<Failed> = failed.map(|(place, test)| Failed::new(place, test)).collect();
    let everywhere = seen_everywhere(tests, &failed);
    let mut groups: Vec<Group> = Vec::new();
    for (key, own) in by_rule_or_symptom(failed) {
        let rule = if let Key::Rule(rule) = key { Some(rule) } else { None };
        let shared = if rule.is_none() { shared_requirement(&own, &groups) } else { None };
        let requirement = shared.unwrap_or_else(|| requirement_for(rule, &own, tests));
        match groups.iter_mut().find(|group| group.requirement == requirement) {
            Some(group) => {
                group.rules.extend(rule);
                group.own.extend(own);
            }
            None => {
                let rules = rule.into_iter().chain([requirement]).collect();
                groups.push(Group { requirement, rules, own, consequences: Vec::new() });
            }
        }
    }
    while dissolve_one(&mut groups, &everywhere) {}
    groups
}

impl<'a> Failed<'a> {
    fn new(place: usize, test: &'a TestRecord) -> Failed<'a> {
        let failure = test.result.failure.as_ref().unwrap_or(&NO_EVIDENCE);
        Failed { place, test, failure, symptom: symptom_of(failure), goes_by_symptom: false }
    }

    /// The rule that the packets break, if a step or the passive checker has said so.
    fn rule(&self) -> Option<&'a str> {
        let Failure { requirement, step, breaks, explained_by, .. } = self.failure;
        let is_own = step.is_none()
            || breaks.contains(requirement)
            || (breaks.is_empty() && explained_by.contains(requirement));
        if is_own { Some(requirement) } else { breaks.first().map(String::as_str) }
    }

    fn covers(&self, requirement: &str) -> bool {
        self.test.result.info.requirements.iter().any(|id| id == requirement)
    }

    fn follows_from(&self, group: &Group<'_>, everywhere: &HashSet<&str>) -> bool {
        let Failure { step, breaks, explained_by, symptom, .. } = self.failure;
        // A step that names both its symptom and its rule has seen what went wrong.
        let is_vague = step.is_some() && (symptom.is_none() || breaks.is_empty());
        let telling = explained_by.iter().filter(|id| !everywhere.contains(id.as_str()));
        breaks.iter().chain(telling).any(|id| group.rules.contains(&id.as_str()))
            || (is_vague && self.covers(group.requirement))
    }
}

/// The value that occurs most often, with its count. The first to occur wins a tie.
fn commonest<'a>(values: impl Iterator<Item = &'a str>) -> Option<(&'a str, usize)> {
    let mut counts: Vec<(&str, usize)> = Vec::new();
    for value in values {
        match counts.iter_mut().find(|(counted, _)| *counted == value) {
            Some((_, count)) => *count += 1,
            None => counts.push((value, 1)),
        }
    }
    counts.into_iter().min_by_key(|(_, count)| Reverse(*count))
}

fn by_rule_or_symptom(failed: Vec<Failed<'_>>) -> BTreeMap<Key<'_>, Vec<Failed<'_>>> {
    let mut rules: HashMap<String, Vec<&str>> = HashMap::new();
    for one in &failed {
        rules.entry(one.symptom.clone()).or_default().extend(one.rule());
    }
    let usual_rule: HashMap<String, &str> = (rules.into_iter())
        .filter_map(|(symptom, rules)| Some((symptom, commonest(rules.into_iter())?.0)))
        .collect();
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for mut one in failed {
        let rule = one.rule().or(usual_rule.get(&one.symptom).copied());
        one.goes_by_symptom = rule != one.rule();
        let key = rule.map_or_else(|| Key::Symptom(one.symptom.clone()), Key::Rule);
        groups.entry(key).or_default().push(one);
    }
    groups
}

/// The requirement of an earlier group, if a fair share of these look-alike failures name it.
fn shared_requirement<'a>(failed: &[Failed<'a>], groups: &[Group<'a>]) -> Option<&'a str> {
    let named = failed.iter().map(|it| it.failure.requirement.as_str());
    let (id, count) = commonest(named.filter(|id| groups.iter().any(|it| it.requirement == *id)))?;
    (count * FAIR_SHARE >= failed.len()).then_some(id)
}

/// The rule that the packets break, unless the run shows that it is broken only under the
/// conditions of one other requirement, such as a watchdog that is late only after bad frames.
fn requirement_for<'a>(
    rule: Option<&'a str>,
    failed: &[Failed<'a>],
    tests: &[TestRecord],
) -> &'a str {
    let by_steps: Vec<_> = failed.iter().filter(|it| it.failure.step.is_some()).collect();
    let named = commonest(by_steps.iter().map(|it| &*it.failure.requirement));
    let Some((rule, (other, count))) = rule.zip(named) else {
        return rule.or(named.map(|(id, _)| id)).unwrap_or_default();
    };
    let mut tests_of_rule = tests.iter().map(|test| &test.result).filter(|result| {
        result.info.requirements.first().is_some_and(|id| id == rule)
            && matches!(result.verdict, Verdict::Pass | Verdict::Fail)
    });
    let covering = by_steps.iter().filter(|it| it.covers(rule)).count();
    let fails_elsewhere = count * 2 > by_steps.len()
        && covering * HARDLY_COVERED < by_steps.len()
        && tests_of_rule.clone().next().is_some();
    let control_passes = tests_of_rule.any(|result| {
        result.verdict == Verdict::Pass
            && result.info.tags.iter().any(|tag| tag == CONTROL_TAG)
            && failed.iter().any(|it| it.test.result.info.connection == result.info.connection)
    });
    let others = by_steps.iter().map(|it| &*it.failure.requirement).filter(|id| *id != rule);
    match commonest(others) {
        _ if fails_elsewhere => other,
        Some((other, count)) if control_passes && count * FAIR_SHARE >= by_steps.len() => other,
        _ => rule,
    }
}

/// The requirements that the passive checker finds broken whatever a test does.
fn seen_everywhere<'a>(tests: &[TestRecord], failed: &[Failed<'a>]) -> HashSet<&'a str> {
    let passed = tests.iter().filter(|test| test.result.verdict == Verdict::Pass).count();
    let mut counts: HashMap<&str, usize> = HashMap::new();
    for one in failed.iter().filter(|it| it.failure.step.is_none()) {
        *counts.entry(&one.failure.requirement).or_default() += 1;
    }
    counts.retain(|_, count| *count * EVERYWHERE > passed + failed.len());
    counts.into_keys().collect()
}

/// Files the smallest group that the others explain under those others. False if there is none.
fn dissolve_one(groups: &mut Vec<Group<'_>>, everywhere: &HashSet<&str>) -> bool {
    groups.sort_by_key(|group| Reverse(group.own.len()));
    for place in (0..groups.len()).rev() {
        let explaining = |failed: &Failed<'_>| {
            (0..groups.len())
                .find(|at| *at != place && failed.follows_from(&groups[*at], everywhere))
        };
        let own = &groups[place].own;
        let homes: Vec<Option<usize>> = own.iter().map(explaining).collect();
        let is_explained =
            own.iter().zip(&homes).all(|(it, home)| home.is_some() || it.goes_by_symptom);
        let Some(&usual) = homes.iter().flatten().next().filter(|_| is_explained) else { continue };
        let consequences = std::mem::take(&mut groups[place].consequences);
        groups[usual].consequences.extend(consequences);
        for (failed, home) in std::mem::take(&mut groups[place].own).into_iter().zip(homes) {
            groups[home.unwrap_or(usual)].consequences.push(failed);
        }
        groups.remove(place);
        return true;
    }
    false
}
