//! Plausible firmware bugs, each made of quirks around the conforming state machines.

mod frames;

use super::quirk::Quirk;
use crate::wire::Role;

#[derive(Debug)]
pub struct Fault {
    pub name: &'static str,
    pub about: &'static str,
    /// The roles in which it shows.
    pub roles: &'static [Role],
    /// Requirements, of which a test must fail at least one.
    pub breaks: &'static [&'static str],
    pub(super) quirks: &'static [Quirk],
}

const BOTH: &[Role] = &Role::ALL;

const fn fault(
    name: &'static str,
    roles: &'static [Role],
    breaks: &'static [&'static str],
    about: &'static str,
    quirks: &'static [Quirk],
) -> Fault {
    Fault { name, about, roles, breaks, quirks }
}

pub fn faults() -> impl Iterator<Item = &'static Fault> + Clone {
    [frames::FAULTS].into_iter().flatten()
}

pub fn find_fault(name: &str) -> anyhow::Result<&'static Fault> {
    super::find_named("fault", name, faults().map(|fault| (fault.name, fault)))
}
