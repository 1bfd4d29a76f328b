//! What the checker reports. Similar findings are grouped, so that a long recording needs no more
//! memory than a short one.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use serde::Serialize;

use crate::engine::time::as_nanos;
use crate::isofast::wire::Role;

/// This many findings are listed for one requirement, side and connection. Further ones are only
/// counted.
const MAX_LISTED: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "certainty", rename_all = "lowercase")]
pub enum Certainty {
    /// No loss or delay in the lab could explain it.
    Proven,
    /// A delay of `excess`, or a lost packet, could explain it.
    Timing {
        #[serde(rename = "excess_ns", with = "as_nanos")]
        excess: Duration,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub requirement: &'static str,
    /// The offending packet.
    pub frame: u64,
    /// The packets that led to it.
    pub related: Vec<u64>,
    pub side: Role,
    pub isote: u16,
    pub connection: Option<u16>,
    pub message: String,
    pub expected: String,
    pub actual: String,
    #[serde(flatten)]
    pub certainty: Certainty,
    /// How many later findings of this requirement, side and connection are folded into this one.
    pub repeats: u64,
}

impl Finding {
    /// What happened, to follow "expected ..., but".
    pub fn in_words(&self) -> String {
        let action = self.message.split_once(": ").map_or(&*self.message, |(_, action)| action);
        match action.contains(&self.actual) {
            true => action.to_owned(),
            false => format!("{action} ({})", self.actual),
        }
    }
}

/// The side and connection that a violation is reported against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub side: Role,
    pub isote: u16,
    pub connection: Option<u16>,
}

/// A broken rule, without the side that broke it.
#[derive(Clone, Debug)]
pub struct Violation {
    requirements: Vec<&'static str>,
    packet: u64,
    related: Vec<u64>,
    action: String,
    expected: String,
    actual: String,
    certainty: Certainty,
}

impl Violation {
    /// `action` completes the sentence "the slave ...".
    pub fn new(requirement: &'static str, packet: u64, action: impl Into<String>) -> Violation {
        Violation {
            requirements: vec![requirement],
            packet,
            related: Vec::new(),
            action: action.into(),
            expected: String::new(),
            actual: String::new(),
            certainty: Certainty::Proven,
        }
    }

    /// Sets the expected and the actual value.
    pub fn wanted(self, expected: impl Display, actual: impl Display) -> Violation {
        Violation { expected: expected.to_string(), actual: actual.to_string(), ..self }
    }

    /// Adds another requirement that the same action breaks. Each requirement gets a finding.
    pub fn also(mut self, requirement: impl Into<Option<&'static str>>) -> Violation {
        let new = requirement.into().filter(|id| !self.requirements.contains(id));
        self.requirements.extend(new);
        self
    }

    pub fn related(mut self, packet: u64) -> Violation {
        if packet != self.packet && !self.related.contains(&packet) {
            self.related.push(packet);
        }
        self
    }

    /// Marks a violation that a delay of `excess`, or a lost packet, could explain.
    pub fn timing(self, excess: Duration) -> Violation {
        Violation { certainty: Certainty::Timing { excess }, ..self }
    }
}

#[derive(Debug, Default)]
pub struct Findings {
    listed: Vec<Finding>,
    /// For each source and requirement: how many findings were listed, and the index of the last
    /// one while it is in `listed`.
    groups: BTreeMap<(Source, &'static str), (u32, Option<usize>)>,
}

impl Findings {
    pub fn report(&mut self, source: Source, violation: Violation) {
        let Source { side, isote, connection } = source;
        for &requirement in &violation.requirements {
            let (count, last) = self.groups.entry((source, requirement)).or_default();
            if *count == MAX_LISTED {
                last.iter().for_each(|&index| self.listed[index].repeats += 1);
                continue;
            }
            (*count, *last) = (*count + 1, Some(self.listed.len()));
            let place =
                connection.map_or(format!("IsoTE {isote}"), |id| format!("connection {id}"));
            self.listed.push(Finding {
                requirement,
                frame: violation.packet,
                related: violation.related.clone(),
                side,
                isote,
                connection,
                message: format!("{place}: the {side} {}", violation.action),
                expected: violation.expected.clone(),
                actual: violation.actual.clone(),
                certainty: violation.certainty,
                repeats: 0,
            });
        }
    }

    /// Returns the findings since the last call, in packet order.
    pub fn take(&mut self) -> Vec<Finding> {
        if self.listed.is_empty() {
            return Vec::new();
        }
        self.groups.values_mut().for_each(|(_, last)| *last = None);
        self.listed.sort_by_key(|finding| finding.frame);
        std::mem::take(&mut self.listed)
    }
}
