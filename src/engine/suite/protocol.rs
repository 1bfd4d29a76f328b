//! What a protocol tells the engine, so that its suites can be read, checked and planned.

use std::fmt::Debug;

use super::expr::Val;
use super::names::DryRun;
use super::step::ProtocolStep;
use crate::engine::bench::{BenchFile, ProtocolInfo};

/// One place on a bench where a test can run.
#[derive(Clone, Debug, Default)]
pub struct Target<D> {
    /// The id of the connection or station, which hooks get as ISOTEST_ID.
    pub connection: u16,
    /// What `for_each` adds to the test's id, such as `@17`. Empty without `for_each`.
    pub suffix: String,
    pub detail: D,
}

pub trait Protocol: Sized + 'static {
    const INFO: &'static ProtocolInfo;
    /// The roles that a device can have, as `device:` spells them.
    const ROLES: &'static [&'static str];
    /// The words that `for_each:` takes.
    const FOR_EACH: &'static [&'static str] = &["connection"];
    /// The names whose values change while a test runs, each with a value of its kind.
    const LIVE_NAMES: &'static [(&'static str, Val)];
    /// Whether a test must cite a requirement. One that cites none fails under its own id.
    const TESTS_CITE_REQUIREMENTS: bool = true;
    /// Some benches lack whole steps and names of the sample. Each test is then checked again on
    /// each target, and skipped there with the cause.
    const CHECKS_EACH_TARGET: bool = false;
    /// The tables of requirements that tests can cite. Those of the bench's protocol come first.
    const RULE_SETS: &'static [&'static ProtocolInfo] = &[Self::INFO];

    type Bench: BenchFile;
    type Step: ProtocolStep;
    /// What a target is beyond its connection, or `()`.
    type Detail: Clone + Debug + Default;

    /// A bench with every feature, on which suites are checked and listed.
    fn sample_bench(role: &str) -> Self::Bench;

    /// The folders or files below `suites/` that test this bench. They run in the order of their names.
    fn bundled_folders(bench: &Self::Bench) -> Vec<String> {
        ["common", &bench.summary().role]
            .map(|folder| format!("{}/{folder}", Self::INFO.name))
            .into()
    }

    /// Where a test can run, the preferred place first. A `simulated` link can do everything.
    fn targets(
        bench: &Self::Bench,
        for_each: Option<&str>,
        simulated: bool,
    ) -> Vec<Target<Self::Detail>>;

    /// What to add to a bench that has no such target.
    fn missing_target(_for_each: Option<&str>) -> String {
        "add a connection to the bench".into()
    }

    /// The value of a name that the bench gives, or of a symbol. Names arrive in lower case.
    fn bench_value(bench: &Self::Bench, target: &Target<Self::Detail>, name: &str) -> Option<Val>;

    /// Every name that `bench_value` knows, for suggestions.
    fn bench_names() -> Vec<String>;

    /// What to add to the bench when a need that mentions this name is not met.
    fn hint(_name: &str) -> Option<&'static str> {
        None
    }

    /// Why a test is skipped on a bench that gives one of the sample's names no value.
    fn missing_name(name: &str) -> String {
        format!("this bench gives `{name}` no value")
    }

    /// The names that `assumes:` takes.
    fn assumptions() -> Vec<&'static str> {
        Vec::new()
    }

    /// Why the named assumption does not hold on this bench, and how to change that. `None` if it holds.
    fn unmet_assumption(_bench: &Self::Bench, _name: &str) -> Option<String> {
        None
    }

    /// Finds a mistake in one of the protocol's steps. The engine checks its nested steps afterwards.
    fn check_step(
        step: &Self::Step,
        names: &mut DryRun<'_>,
        bench: &Self::Bench,
        target: &Target<Self::Detail>,
    ) -> Result<(), String>;
}
