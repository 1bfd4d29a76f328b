//! Listens for the answer to a frame after the harness has given up on it.

use super::connection::{Connection, Phase};
use crate::engine::runner::Stamp;

pub enum LateAnswer {
    /// The connection as it stood when the frame was unanswered.
    Awaited(Box<Connection>),
    Came(Stamp),
    /// A new opening is under way, whose frames could look like the answer.
    Over,
}

impl LateAnswer {
    /// `is_new_answer`: the present connection has taken these bytes for an answer of its own.
    pub fn hear(&mut self, bytes: &[u8], stamp: Stamp, is_new_answer: bool) {
        let LateAnswer::Awaited(former) = self else { return };
        let before = former.counts;
        former.hear(bytes, stamp, false);
        if is_new_answer || former.counts.openings != before.openings {
            *self = LateAnswer::Over;
        } else if former.counts.answers > before.answers {
            let closes = former.counts.closes > before.closes || former.phase == Phase::Closing;
            *self = if closes { LateAnswer::Over } else { LateAnswer::Came(stamp) };
        }
    }
}
