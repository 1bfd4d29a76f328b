//! Why a script ends early, and how much of that is the device's fault.

use std::time::Duration;

use super::health::{DisturbanceKind, Health};
use crate::engine::finding::{Certainty, Finding};
use crate::engine::outcome::attempts::Ending;
use crate::engine::outcome::{Basis, Failure};
use crate::engine::time::{Human, Time};

pub type Outcome<T = ()> = Result<T, Stop>;

#[derive(Debug)]
pub enum Stop {
    Failed(Box<Suspicion>),
    /// The harness did not do what the test needs.
    Unsure(String),
    /// The connection did not work at any point of this attempt.
    Absent(String),
    /// The lab or the suite is broken, so another attempt would not help.
    Broken(String),
    Skipped(String),
}

/// What it takes for a suspicion to become a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The packets show it, whatever the lab did.
    Given,
    /// The packets show it, if they reached the device in their order.
    Recorded,
    /// The packets show it, unless the lab was seen to misbehave.
    SoundLab,
    /// The failure counts if it repeats.
    Repetition,
    /// The failure counts if it repeats, or if the device hangs and no retry is possible.
    RepeatOrHang,
}

impl Proof {
    pub fn withstands_loss(self) -> bool {
        matches!(self, Proof::Given | Proof::Recorded)
    }
}

#[derive(Clone, Debug)]
pub struct Suspicion {
    /// The failure, with frames that are counted over the whole run.
    pub failure: Failure,
    pub proof: Proof,
    /// When a disturbance would have mattered, and how large one could explain it.
    pub during: (Time, Time),
    pub margin: Duration,
    /// A short delay before this time has left no trace.
    pub delays_from: Time,
}

impl Suspicion {
    pub fn of_finding<S>(finding: &Finding<S>, during: (Time, Time)) -> Suspicion {
        let (proof, margin) = match finding.certainty {
            Certainty::Proven => (Proof::Recorded, Duration::ZERO),
            Certainty::Timing { excess } => (Proof::Repetition, excess),
        };
        let failure = Failure {
            requirement: finding.requirement.to_owned(),
            basis: finding.basis,
            assumes: finding.assumes.iter().map(|name| (*name).to_owned()).collect(),
            expected: finding.expected.clone(),
            actual: finding.in_words(),
            frames: finding.related.iter().copied().chain([finding.frame]).collect(),
            ..Failure::default()
        };
        Suspicion { failure, proof, during, margin, delays_from: Time::default() }
    }

    /// Names another requirement than the test's first.
    pub fn citing(mut self, requirement: Option<&str>) -> Suspicion {
        if let Some(id) = requirement {
            self.failure.requirement = id.to_uppercase();
        }
        self
    }

    /// Names what the device does wrong, such as `the watchdog expires late`. Failures with one
    /// symptom have one cause, so the words must not vary with the test or with a value.
    pub fn showing(mut self, symptom: impl Into<String>) -> Suspicion {
        self.failure.symptom = Some(symptom.into());
        self
    }

    /// Names the requirement that these packets break, whichever test runs the step.
    pub fn breaking(mut self, requirement: &str) -> Suspicion {
        self.failure.breaks.push(requirement.to_owned());
        self
    }

    /// Names a requirement whose breach would be enough to bring this failure about.
    pub fn explained_by(mut self, requirement: &str) -> Suspicion {
        self.failure.explained_by.push(requirement.to_owned());
        self
    }

    /// Marks the expectation as one that holds only under these assumptions.
    pub fn assuming(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Suspicion {
        for name in names.into_iter().map(Into::into) {
            self.failure.basis = Basis::Profile;
            if !self.failure.assumes.contains(&name) {
                self.failure.assumes.push(name);
            }
        }
        self
    }
}

impl Stop {
    /// Changes the suspicion, if the script stopped for one.
    pub fn map_suspicion(self, change: impl FnOnce(Suspicion) -> Suspicion) -> Stop {
        match self {
            Stop::Failed(suspicion) => change(*suspicion).into(),
            other => other,
        }
    }
}

impl From<Suspicion> for Stop {
    fn from(suspicion: Suspicion) -> Stop {
        Stop::Failed(Box::new(suspicion))
    }
}

/// What else was seen of the lab during an attempt.
pub struct Circumstances<'a> {
    pub health: &'a Health,
    /// Packets that this machine lost.
    pub dropped: u64,
    /// The device sent nothing at the end, or the link went down.
    pub away: bool,
    /// A pause this long is an outage and not jitter.
    pub outage: Duration,
    /// What answers often take, where that is more than the bench allows.
    pub slow_answers: Option<Duration>,
}

impl Suspicion {
    /// Decides whether the lab could explain the suspicion.
    pub fn weigh(self, lab: &Circumstances<'_>) -> Ending {
        let Suspicion { failure, proof, during, margin, delays_from } = self;
        if proof.withstands_loss() {
            return Ending::Proven(failure);
        }
        let doubt =
            |cause: String| format!("{cause}, which could explain this: {}", failure.actual);
        if lab.dropped > 0 {
            return Ending::Disturbed(doubt(format!(
                "this machine dropped {} packets",
                lab.dropped
            )));
        }
        let mut silent = lab.away;
        let mut excuse = None;
        for disturbance in lab.health.between(during.0, during.1) {
            let long = disturbance.size >= lab.outage;
            match disturbance.kind {
                // The passive checker takes a message's time for the time at which it was sent.
                DisturbanceKind::Gap if long && failure.step.is_some() => silent = true,
                DisturbanceKind::Gap | DisturbanceKind::Late
                    if !long && disturbance.time < delays_from => {}
                _ if disturbance.size < margin / 2 => {}
                DisturbanceKind::Lost if long => {
                    return Ending::Outage(doubt(disturbance.describe()));
                }
                _ => excuse = Some(disturbance),
            }
        }
        let is_timing = proof != Proof::SoundLab;
        if let Some(slow) = lab.slow_answers.filter(|slow| is_timing && margin < 2 * *slow) {
            return Ending::Disturbed(doubt(format!(
                "answers often take {}, more than `cycle_time` and ProductionRate allow",
                Human(slow)
            )));
        }
        match excuse {
            Some(disturbance) => Ending::Disturbed(doubt(disturbance.describe())),
            None if proof == Proof::SoundLab && !silent => Ending::Proven(failure),
            None => Ending::Suspected { failure, silent },
        }
    }
}
