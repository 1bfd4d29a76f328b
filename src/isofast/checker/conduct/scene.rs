//! What a judgement draws on, besides the side's own past.

use std::sync::Arc;

use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::checker::checker::Sides;
use crate::isofast::checker::clock::{Leeway, Stamp};
use crate::isofast::checker::finding::{Culprit, Findings, Violation};
use crate::isofast::wire::{Profile, Role};

/// What is fixed about a connection.
#[derive(Debug)]
pub struct Setting {
    pub bench: Arc<Bench>,
    pub isote: u16,
    pub connection: Isofast,
    pub leeway: Leeway,
    /// The harness made the recording: it is whole, and the partner may be hostile.
    pub first_hand: bool,
}

impl Setting {
    pub fn new(
        bench: &Arc<Bench>,
        isote: u16,
        connection: &Isofast,
        leeway: Leeway,
        judged: Sides,
    ) -> Setting {
        Setting {
            bench: bench.clone(),
            isote,
            connection: connection.clone(),
            leeway,
            first_hand: judged.is_first_hand(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.bench.profile
    }

    /// How many of `sender`'s frames it takes to carry `bytes`.
    pub fn pieces(&self, sender: Role, bytes: usize) -> usize {
        bytes.div_ceil(self.connection.data_len(sender).max(1))
    }
}

/// What a side's other connections in the same messages tell about it.
#[derive(Debug, Default)]
pub struct Witness {
    /// It received a message that was sent in this span: it answered a frame from it.
    pub heard: Option<(Stamp, Stamp)>,
    /// It sends IDLE when a timer expires, where others repeat their last frame.
    pub idles_on_expiry: bool,
}

/// One packet's view of its IsoTE connection.
pub struct Case<'a> {
    pub now: Stamp,
    pub witnesses: &'a mut [Witness; 2],
    pub findings: &'a mut Findings,
}

/// The same, narrowed to one side of one ISOfast connection.
pub struct Scene<'a> {
    pub side: Role,
    pub setting: &'a Setting,
    pub now: Stamp,
    pub witness: &'a mut Witness,
    findings: &'a mut Findings,
}

impl<'a> Scene<'a> {
    #[inline]
    pub fn new(side: Role, setting: &'a Setting, case: &'a mut Case<'_>) -> Scene<'a> {
        let witness = &mut case.witnesses[side as usize];
        Scene { side, setting, now: case.now, witness, findings: case.findings }
    }

    /// A violation in the packet at hand.
    pub fn violation(&self, requirement: &'static str, deed: impl Into<String>) -> Violation {
        Violation::new(requirement, self.now.frame, deed)
    }

    pub fn blame(&mut self, violation: Violation) {
        let (isote, connection) = (self.setting.isote, Some(self.setting.connection.id));
        self.findings.report(Culprit { side: self.side, isote, connection }, violation);
    }
}
