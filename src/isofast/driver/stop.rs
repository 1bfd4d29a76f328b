//! Why a script ends early, and how much of that is the device's fault.

use std::time::Duration;

use super::health::{Health, Kind};
use crate::engine::outcome::Failure;
use crate::engine::outcome::attempts::Ending;
use crate::engine::time::{Human, Time};
use crate::isofast::checker::{Certainty, Finding};

pub type Outcome<T = ()> = Result<T, Stop>;

#[derive(Debug)]
pub enum Stop {
    Failed(Box<Suspicion>),
    /// The harness did not do what the test needs.
    Unsure(String),
    /// The connection did not work at any point of this attempt.
    Absent(String),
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
    Repetition,
    /// Repetition, or else that the device never recovers so that it could be repeated.
    RepeatOrHang,
}

impl Proof {
    pub fn withstands_loss(self) -> bool {
        matches!(self, Proof::Given | Proof::Recorded)
    }
}

#[derive(Debug)]
pub struct Suspicion {
    /// Its frames are counted over the whole run.
    pub failure: Failure,
    pub proof: Proof,
    /// When a disturbance would have mattered, and how large one could explain it.
    pub during: (Time, Time),
    pub margin: Duration,
    /// A short delay before this time has left no trace.
    pub delays_from: Time,
}

impl Suspicion {
    pub fn of_finding(finding: &Finding, during: (Time, Time)) -> Suspicion {
        let (proof, margin) = match finding.certainty {
            Certainty::Proven => (Proof::Recorded, Duration::ZERO),
            Certainty::Timing { excess } => (Proof::Repetition, excess),
        };
        let failure = Failure {
            requirement: finding.requirement.to_owned(),
            expected: finding.expected.clone(),
            actual: finding.in_words(),
            frames: finding.related.iter().copied().chain([finding.frame]).collect(),
            step: None,
        };
        Suspicion { failure, proof, during, margin, delays_from: Time::default() }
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
                Kind::Gap if long => silent = true,
                Kind::Gap | Kind::Late if !long && disturbance.time < delays_from => {}
                _ if disturbance.size < margin / 2 => {}
                Kind::Lost if long => return Ending::Outage(doubt(disturbance.describe())),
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
