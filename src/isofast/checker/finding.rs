//! The checker's findings: whom they are against, and which assumption each rests on.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use crate::engine::finding::{self, Sender};
pub use crate::engine::finding::{Certainty, Violation};
use crate::isofast::wire::{Assumption, Profile, Role};

pub type Finding = finding::Finding<Source>;

/// The side and connection that a violation is reported against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Source {
    pub side: Role,
    pub isote: u16,
    pub connection: Option<u16>,
}

impl Sender for Source {}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.connection {
            Some(id) => write!(f, "connection {id}: the {}", self.side),
            None => write!(f, "IsoTE {}: the {}", self.isote, self.side),
        }
    }
}

pub trait RestingOn {
    /// Names an assumption that the rule needs. A rule without any is the manual's.
    fn resting_on(self, assumption: impl Into<Option<Assumption>>) -> Self;
}

impl RestingOn for Violation {
    fn resting_on(self, assumption: impl Into<Option<Assumption>>) -> Violation {
        assumption.into().into_iter().fold(self, |violation, it| violation.assuming(it.name()))
    }
}

/// The assumptions that a finding rests on, the most telling first.
pub fn assumptions_of(finding: &Finding) -> impl Iterator<Item = Assumption> {
    finding.assumes.iter().filter_map(|name| name.parse().ok())
}

#[derive(Debug)]
pub struct Findings {
    profile: Arc<Profile>,
    listed: finding::Findings<Source>,
}

impl Findings {
    pub fn new(profile: Arc<Profile>) -> Findings {
        Findings { profile, listed: finding::Findings::default() }
    }

    /// Passes over a violation of an assumption that the profile does not make.
    pub fn report(&mut self, source: Source, violation: Violation) {
        let holds =
            |name: &&str| name.parse().is_ok_and(|it| self.profile.assumes(it, source.side));
        if violation.assumptions().iter().all(holds) {
            self.listed.report(source, violation);
        }
    }

    /// Returns the findings since the last call, in packet order.
    pub fn take(&mut self) -> Vec<Finding> {
        self.listed.take()
    }
}
