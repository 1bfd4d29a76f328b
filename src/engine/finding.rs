//! What a passive checker reports, folded so that a long recording needs no more memory than a short one.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::engine::bench::ProtocolInfo;
use crate::engine::outcome::Basis;
use crate::engine::text::one_line;
use crate::engine::time::{Human, as_nanos};

/// Further findings of one requirement against one sender are only counted.
const LISTED_ALIKE: u32 = 5;
const ALARM: Style = AnsiColor::Red.on_default().bold();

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

/// Who broke a rule. It displays as the start of a sentence: `connection 17: the slave`.
pub trait Sender: Copy + Ord + Display + Serialize {}

/// A sender that is a role on a connection or station.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Side {
    pub side: &'static str,
    pub connection: Option<u16>,
}

impl Sender for Side {}

impl Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.connection {
            Some(id) => write!(f, "connection {id}: the {}", self.side),
            None => write!(f, "the {}", self.side),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding<S = Side> {
    pub requirement: &'static str,
    pub basis: Basis,
    /// The names of the assumptions that the rule needs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub assumes: Vec<&'static str>,
    /// The offending packet.
    pub frame: u64,
    /// The packets that led to it.
    pub related: Vec<u64>,
    #[serde(flatten)]
    pub sender: S,
    pub message: String,
    pub expected: String,
    pub actual: String,
    #[serde(flatten)]
    pub certainty: Certainty,
    /// How many later findings of this requirement against this sender are folded into this one.
    pub repeats: u64,
}

impl<S> Finding<S> {
    /// What happened, to follow "expected ..., but".
    pub fn in_words(&self) -> String {
        let action = self.message.split_once(": ").map_or(&*self.message, |(_, action)| action);
        match action.contains(&self.actual) {
            true => action.to_owned(),
            false => format!("{action} ({})", self.actual),
        }
    }
}

/// A broken rule, before it is held against anyone.
#[derive(Clone, Debug)]
pub struct Violation {
    requirements: Vec<&'static str>,
    assumes: Vec<&'static str>,
    frame: u64,
    related: Vec<u64>,
    action: String,
    expected: String,
    actual: String,
    certainty: Certainty,
}

impl Violation {
    /// `action` completes the sentence "the slave ...".
    pub fn new(requirement: &'static str, frame: u64, action: impl Into<String>) -> Violation {
        Violation {
            requirements: vec![requirement],
            assumes: Vec::new(),
            frame,
            related: Vec::new(),
            action: action.into(),
            expected: String::new(),
            actual: String::new(),
            certainty: Certainty::Proven,
        }
    }

    pub fn wanted(self, expected: impl Display, actual: impl Display) -> Violation {
        Violation { expected: expected.to_string(), actual: actual.to_string(), ..self }
    }

    /// Another requirement that the same action breaks. Each gets a finding.
    pub fn also(mut self, requirement: impl Into<Option<&'static str>>) -> Violation {
        let new = requirement.into().filter(|id| !self.requirements.contains(id));
        self.requirements.extend(new);
        self
    }

    /// Marks the rule as one that holds only under the named assumption.
    pub fn assuming(mut self, assumption: &'static str) -> Violation {
        self.assumes.extend((!self.assumes.contains(&assumption)).then_some(assumption));
        self
    }

    pub fn assumptions(&self) -> &[&'static str] {
        &self.assumes
    }

    pub fn related(mut self, frame: u64) -> Violation {
        if frame != self.frame && !self.related.contains(&frame) {
            self.related.push(frame);
        }
        self
    }

    /// Marks it as something that a delay of `excess`, or a lost packet, could explain.
    pub fn timing(self, excess: Duration) -> Violation {
        Violation { certainty: Certainty::Timing { excess }, ..self }
    }
}

/// A sender, a requirement, and the first assumption that the rule needs.
type Kind<S> = (S, &'static str, Option<&'static str>);

#[derive(Debug)]
pub struct Findings<S = Side> {
    listed: Vec<Finding<S>>,
    /// How many of a kind are listed, and where the last of them is unless it was taken.
    alike: BTreeMap<Kind<S>, (u32, Option<usize>)>,
}

impl<S> Default for Findings<S> {
    fn default() -> Self {
        Findings { listed: Vec::new(), alike: BTreeMap::new() }
    }
}

impl<S: Sender> Findings<S> {
    pub fn report(&mut self, sender: S, violation: Violation) {
        for &requirement in &violation.requirements {
            let (count, last) = self
                .alike
                .entry((sender, requirement, violation.assumes.first().copied()))
                .or_default();
            if *count == LISTED_ALIKE {
                last.iter().for_each(|&index| self.listed[index].repeats += 1);
                continue;
            }
            (*count, *last) = (*count + 1, Some(self.listed.len()));
            self.listed.push(Finding {
                requirement,
                basis: if violation.assumes.is_empty() { Basis::Manual } else { Basis::Profile },
                assumes: violation.assumes.clone(),
                frame: violation.frame,
                related: violation.related.clone(),
                sender,
                message: format!("{sender} {}", violation.action),
                expected: violation.expected.clone(),
                actual: violation.actual.clone(),
                certainty: violation.certainty,
                repeats: 0,
            });
        }
    }

    /// The findings that were not taken before, in frame order.
    pub fn take(&mut self) -> Vec<Finding<S>> {
        if self.listed.is_empty() {
            return Vec::new();
        }
        self.alike.values_mut().for_each(|(_, last)| *last = None);
        self.listed.sort_by_key(|finding| finding.frame);
        std::mem::take(&mut self.listed)
    }
}

/// Groups the findings that one action caused, since it may break several requirements.
pub fn by_action<S>(findings: &[Finding<S>]) -> impl Iterator<Item = &[Finding<S>]> + Clone {
    findings.chunk_by(|a, b| a.frame == b.frame && a.message == b.message)
}

/// Prints findings as `check` shows them.
pub fn write_text<S>(
    out: &mut dyn Write,
    findings: &[Finding<S>],
    protocol: &ProtocolInfo,
) -> io::Result<()> {
    for same in by_action(findings) {
        let Finding { frame, message, expected, actual, related, assumes, repeats, .. } = &same[0];
        let ids: Vec<&str> = same.iter().map(|finding| finding.requirement).collect();
        writeln!(out, "{ALARM}{}{ALARM:#} frame {frame}, {}", ids.join(", "), one_line(message))?;
        if let Some(requirement) = protocol.requirement(ids[0]) {
            writeln!(out, "  rule      {}", requirement.text)?;
        }
        if !assumes.is_empty() {
            writeln!(
                out,
                "  basis     an assumption, not a published rule: {}",
                assumes.join(", ")
            )?;
        }
        writeln!(out, "  expected  {}\n  actual    {}", one_line(expected), one_line(actual))?;
        if !related.is_empty() {
            let frames: Vec<String> = related.iter().map(u64::to_string).collect();
            writeln!(out, "  see also  frame {}", frames.join(", "))?;
        }
        match same[0].certainty {
            Certainty::Proven => {}
            Certainty::Timing { excess: Duration::ZERO } => {
                writeln!(out, "  doubt     a packet lost or doubled on the way could explain it")?;
            }
            Certainty::Timing { excess } => {
                writeln!(
                    out,
                    "  doubt     a delay of {}, or a lost packet, could explain it",
                    Human(excess)
                )?;
            }
        }
        if *repeats > 0 {
            writeln!(out, "  and {repeats} more of this kind")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
