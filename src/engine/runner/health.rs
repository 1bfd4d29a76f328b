//! What went wrong in the lab, so that the device is not blamed for it.

use std::collections::VecDeque;
use std::time::Duration;

use super::account::{Account, push_bounded};
use crate::engine::histogram::Histogram;
use crate::engine::outcome::RunEnd;
use crate::engine::time::{Human, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DisturbanceKind {
    /// The harness overslept. A device on the same machine may have too.
    Late,
    /// The device's message numbers show that some never arrived.
    Lost,
    /// A device's message came later than its rate and cycle allow.
    Gap,
}

#[derive(Clone, Copy, Debug)]
pub struct Disturbance {
    /// The time at which the disturbance ended.
    pub time: Time,
    pub kind: DisturbanceKind,
    pub size: Duration,
}

impl Disturbance {
    pub fn describe(&self) -> String {
        let size = Human(self.size);
        match self.kind {
            DisturbanceKind::Late => format!("the harness ran {size} late"),
            DisturbanceKind::Lost => format!("the network lost the device's messages for {size}"),
            DisturbanceKind::Gap => {
                format!("a message from the device came {size} later than its rate allows")
            }
        }
    }
}

pub struct Health {
    disturbances: VecDeque<Disturbance>,
    /// Smaller disturbances cannot decide anything, and are not kept.
    least: Duration,
    lateness: Histogram,
    pauses: VecDeque<(Time, Time)>,
    pub account: Account,
    /// The most that the harness was late during the running tests.
    pub recent_worst: Duration,
    /// This lab has lost packets before.
    pub lossy: bool,
    /// When one of the device's messages last came behind a newer one.
    pub last_reordered: Option<Time>,
    /// What the link last complained of, and when.
    pub link_trouble: Option<(Time, String)>,
}

impl Health {
    pub fn new(least: Duration) -> Health {
        Health {
            disturbances: VecDeque::new(),
            least,
            lateness: Histogram::default(),
            pauses: VecDeque::new(),
            account: Account::default(),
            recent_worst: Duration::ZERO,
            lossy: false,
            last_reordered: None,
            link_trouble: None,
        }
    }

    pub fn has_reordered(&self) -> bool {
        self.last_reordered.is_some()
    }

    pub fn note_lateness(&mut self, time: Time, late: Duration) {
        self.lateness.add(late);
        self.recent_worst = self.recent_worst.max(late);
        if late >= 4 * self.least {
            self.account.note_stall(time, late);
        }
        self.note(Disturbance { time, kind: DisturbanceKind::Late, size: late });
    }

    pub fn note(&mut self, disturbance: Disturbance) {
        self.lossy |= disturbance.kind == DisturbanceKind::Lost;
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
            _ => push_bounded(&mut self.disturbances, disturbance),
        }
    }

    /// Notes a time in which a device that should have been heard was not.
    pub fn note_pause(&mut self, from: Time, to: Time) {
        push_bounded(&mut self.pauses, (from, to));
    }

    /// The length of the latest pause that overlaps this time.
    pub fn pause_between(&self, from: Time, to: Time) -> Option<Duration> {
        let mut recent = self.pauses.iter().rev().take_while(|(_, end)| *end > from);
        recent.find(|(start, _)| *start < to).map(|(start, end)| end.since(*start))
    }

    /// The disturbances that overlap this time.
    pub fn between(&self, from: Time, to: Time) -> impl Iterator<Item = &Disturbance> {
        self.disturbances.iter().filter(move |d| d.time >= from && d.time - d.size <= to)
    }

    pub fn fill_in(&self, end: &mut RunEnd) {
        end.lateness_p50 = self.lateness.percentile(50).unwrap_or_default();
        end.lateness_p99 = self.lateness.percentile(99).unwrap_or_default();
        end.lateness_max = self.lateness.longest;
    }
}
