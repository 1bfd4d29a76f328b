//! What the rules know apart from the side's own state.

use std::sync::Arc;

use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::checker::clock::{Stamp, Tolerances};
use crate::isofast::checker::finding::{Findings, RestingOn, Source, Violation};
use crate::isofast::checker::sides::Sides;
use crate::isofast::wire::{Assumption, Dialect, OpeningCodec, Profile, Role, Session};

/// What is fixed about a connection.
#[derive(Debug)]
pub struct ConnectionConfig {
    pub bench: Arc<Bench>,
    pub isote: u16,
    pub connection: Isofast,
    /// The connection before any frame, for its codecs.
    pub session: Session,
    pub tolerances: Tolerances,
    /// True if the harness made the recording. It then lacks nothing, and the partner may misbehave
    /// on purpose.
    pub own_recording: bool,
}

impl ConnectionConfig {
    pub fn new(
        bench: &Arc<Bench>,
        isote: u16,
        connection: &Isofast,
        tolerances: Tolerances,
        judged: Sides,
    ) -> ConnectionConfig {
        ConnectionConfig {
            bench: bench.clone(),
            isote,
            connection: connection.clone(),
            session: connection.session(&bench.profile),
            tolerances,
            own_recording: judged.is_own_recording(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.bench.profile
    }

    pub fn dialect(&self) -> &Dialect {
        self.session.dialect()
    }

    pub fn opening(&self) -> &OpeningCodec {
        self.session.opening()
    }

    /// How many of `sender`'s frames it takes to carry `bytes`.
    pub fn pieces(&self, sender: Role, bytes: usize) -> usize {
        bytes.div_ceil(self.session.codec(sender).piece_len().max(1))
    }
}

/// What a side's other connections in the same messages show about that side.
#[derive(Debug, Default)]
pub struct NeighbourEvidence {
    /// The last frame that the side answered on any connection: when it was first sent, and when it
    /// was answered. The side received a message between the two.
    pub last_answered: Option<(Stamp, Stamp)>,
    /// True if the side sends IDLE when a timer expires. Other devices repeat their last frame.
    pub idles_on_expiry: bool,
}

/// The current packet, and the state that the connections of its IsoTE connection share.
pub struct ChannelContext<'a> {
    pub now: Stamp,
    pub neighbours: &'a mut [NeighbourEvidence; 2],
    pub findings: &'a mut Findings,
}

/// A `ChannelContext` narrowed to one side of one ISOfast connection.
pub struct Context<'a> {
    pub side: Role,
    pub config: &'a ConnectionConfig,
    pub now: Stamp,
    pub neighbours: &'a mut NeighbourEvidence,
    /// The assumption on which the rules at work rest, if any.
    pub assuming: Option<Assumption>,
    findings: &'a mut Findings,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        side: Role,
        config: &'a ConnectionConfig,
        channel: &'a mut ChannelContext<'_>,
    ) -> Context<'a> {
        let neighbours = &mut channel.neighbours[side as usize];
        Context {
            side,
            config,
            now: channel.now,
            neighbours,
            assuming: None,
            findings: channel.findings,
        }
    }

    /// Makes a violation in the current packet.
    pub fn violation(&self, requirement: &'static str, action: impl Into<String>) -> Violation {
        Violation::new(requirement, self.now.packet, action).resting_on(self.assuming)
    }

    pub fn assumes(&self, assumption: Assumption) -> bool {
        self.config.dialect().assumes(assumption, self.side)
    }

    pub fn report(&mut self, violation: Violation) {
        let (isote, connection) = (self.config.isote, Some(self.config.connection.id));
        self.findings.report(Source { side: self.side, isote, connection }, violation);
    }
}
