//! What the operators know of the traffic that has passed them.

use super::layout::Layout;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::{Purpose, Role, Session, Tracker};

/// A frame's place in its connection.
#[derive(Clone, Debug)]
pub struct FramePlace {
    /// The connection as it stood before the frame.
    pub session: Session,
    /// `None` if the frame is not the one that was due.
    pub sequence: Option<u32>,
    /// Where its piece starts in the indication or response, if it carries one.
    pub piece_start: Option<usize>,
}

/// The latest traffic of one IsoTE connection.
pub struct History {
    /// By sender.
    pub latest: [Vec<u8>; 2],
    /// By module, with the place of each sender's latest frame. `None` for an SPC.
    connections: Vec<Option<(Tracker, [FramePlace; 2])>>,
}

impl History {
    pub fn new(bench: &Bench, isote: &Isote) -> History {
        let connections = isote.modules.iter().map(|module| {
            let session = module.as_isofast()?.session(&bench.profile);
            let place = FramePlace { session: session.clone(), sequence: None, piece_start: None };
            Some((Tracker::new(session), [place.clone(), place]))
        });
        History { latest: Default::default(), connections: connections.collect() }
    }

    pub fn place(&self, module: usize, sender: Role) -> Option<&FramePlace> {
        Some(&self.connections[module].as_ref()?.1[sender as usize])
    }

    /// Takes a message that fits `layout`.
    pub fn observe(&mut self, layout: &Layout, sender: Role, payload: &[u8]) {
        let latest = &mut self.latest[sender as usize];
        for (module, connection) in layout.places.iter().zip(&mut self.connections) {
            let bytes = &payload[module.range.clone()];
            let is_new = latest.get(module.range.clone()) != Some(bytes);
            let Some((tracker, places)) = connection.as_mut().filter(|_| is_new) else { continue };
            let tracked = tracker.follow_changed(sender, bytes);
            let (frame, session) = (tracked.frame(), tracker.session_before().clone());
            let piece = frame.filter(|frame| frame.kind.purpose() == Purpose::Piece);
            places[sender as usize] = FramePlace {
                sequence: frame.map(|frame| frame.sequence),
                piece_start: piece.map(|it| {
                    if it.kind.starts_opening() { 0 } else { session.bytes_sent(sender) }
                }),
                session,
            };
        }
        payload.clone_into(latest);
    }
}
