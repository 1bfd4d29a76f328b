//! What went wrong in the lab, so that the device is not blamed for it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::engine::outcome::RunEnd;
use crate::engine::time::{Human, Time};

const DISTURBANCES_KEPT: usize = 4096;
/// Lateness is counted in buckets a sixteenth of an octave wide.
const BUCKETS_PER_OCTAVE: f64 = 16.0;
const BUCKETS: usize = 640;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The harness overslept. A device on the same machine may have too.
    Late,
    /// The device's message numbers show that some never arrived.
    Lost,
    /// A device's message came later than its rate and cycle allow.
    Gap,
}

#[derive(Clone, Copy, Debug)]
pub struct Disturbance {
    /// When it ended.
    pub time: Time,
    pub kind: Kind,
    pub size: Duration,
}

impl Disturbance {
    pub fn describe(&self) -> String {
        let size = Human(self.size);
        match self.kind {
            Kind::Late => format!("the harness ran {size} late"),
            Kind::Lost => format!("the network lost the device's messages for {size}"),
            Kind::Gap => {
                format!("a message from the device came {size} later than its rate allows")
            }
        }
    }
}

pub struct Health {
    disturbances: VecDeque<Disturbance>,
    /// Smaller disturbances cannot decide anything, and are not kept.
    least: Duration,
    lateness: Vec<u64>,
    worst: Duration,
    /// Since it was last taken.
    pub recent_worst: Duration,
    /// This lab has lost packets before.
    pub lossy: bool,
    /// One of the device's messages has come behind a newer one.
    pub has_reordered: bool,
    /// What the link last complained of, and when.
    pub link_trouble: Option<(Time, String)>,
}

impl Health {
    pub fn new(least: Duration) -> Health {
        Health {
            disturbances: VecDeque::new(),
            least,
            lateness: vec![0; BUCKETS],
            worst: Duration::ZERO,
            recent_worst: Duration::ZERO,
            lossy: false,
            has_reordered: false,
            link_trouble: None,
        }
    }

    pub fn note_lateness(&mut self, time: Time, late: Duration) {
        let bucket =
            ((late.as_nanos() as f64).max(1.0).log2() * BUCKETS_PER_OCTAVE).ceil() as usize;
        self.lateness[bucket.min(BUCKETS - 1)] += 1;
        self.worst = self.worst.max(late);
        self.recent_worst = self.recent_worst.max(late);
        self.note(Disturbance { time, kind: Kind::Late, size: late });
    }

    pub fn note(&mut self, disturbance: Disturbance) {
        self.lossy |= disturbance.kind == Kind::Lost;
        if disturbance.size < self.least {
            return;
        }
        // One stall shows on every connection of a large bench at once.
        match self.disturbances.back_mut() {
            Some(last)
                if last.kind == disturbance.kind
                    && disturbance.time.since(last.time) < self.least =>
            {
                last.size = last.size.max(disturbance.size);
            }
            _ => self.disturbances.push_back(disturbance),
        }
        if self.disturbances.len() > DISTURBANCES_KEPT {
            self.disturbances.pop_front();
        }
    }

    /// The disturbances that overlap this time.
    pub fn between(&self, from: Time, to: Time) -> impl Iterator<Item = &Disturbance> {
        self.disturbances.iter().filter(move |d| d.time >= from && d.time - d.size <= to)
    }

    pub fn fill_in(&self, end: &mut RunEnd) {
        end.lateness_p50 = self.lateness_at(0.5);
        end.lateness_p99 = self.lateness_at(0.99);
        end.lateness_max = self.worst;
    }

    fn lateness_at(&self, share: f64) -> Duration {
        let wanted = self.lateness.iter().sum::<u64>() as f64 * share;
        let mut seen = 0;
        let bucket = self.lateness.iter().position(|count| {
            seen += count;
            seen as f64 >= wanted
        });
        let nanos = (bucket.unwrap_or(0) as f64 / BUCKETS_PER_OCTAVE).exp2();
        Duration::from_nanos(nanos as u64).min(self.worst)
    }
}
