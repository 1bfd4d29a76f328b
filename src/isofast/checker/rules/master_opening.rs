//! One attempt of a master to open, and the answer that it may have received.

use std::time::Duration;

use super::context::{ConnectionConfig, Context};
use super::inbound::{ACKNOWLEDGEMENT, ExpectedFrame, OF_OPENING, PIECE};
use super::side_state::SideState;
use crate::isofast::checker::finding::Violation;
use crate::isofast::wire::{Indication, Response, Role};

/// Whether an attempt carries the slave configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SlaveConfigRule {
    #[default]
    Either,
    /// It must, because of the CONFIG_DIFFER in this packet.
    Due(u64),
    Forbidden,
    /// Forbidden, unless the recording begins just after a CONFIG_DIFFER.
    Unlikely,
}

#[derive(Debug)]
pub struct MasterOpening {
    pub began: u64,
    pub config_rule: SlaveConfigRule,
    /// The number of the master's current frame.
    pub number: u32,
    pub pieces: Vec<u8>,
    pub header: Option<Indication>,
    /// How many of its frames a piece of the response answers.
    pub polls: usize,
    /// The response pieces that the master accepted. `None` if it is unclear which those were.
    pub response: Option<Vec<u8>>,
}

/// What a master may have received by the time that it left an opening.
pub enum OpeningOutcome {
    Unanswered,
    Answered(Response, u64),
    Unclear,
}

impl MasterOpening {
    /// The answer to the master's current frame.
    pub fn due(&self) -> ExpectedFrame {
        ExpectedFrame::numbered(if self.polls == 0 { ACKNOWLEDGEMENT } else { PIECE }, self.number)
    }

    pub fn is_at_last_poll(&self, config: &ConnectionConfig) -> bool {
        self.polls >= config.pieces(Role::Slave, config.opening().response_len())
    }

    pub fn carries_config(&self) -> Option<bool> {
        self.header.as_ref().map(|header| header.config_length > 0)
    }

    pub fn is_echoed_by(&self, response: &Response, config: &ConnectionConfig) -> bool {
        self.header.as_ref().is_none_or(|header| config.dialect().is_echoed(header, response))
    }

    /// Decides from the inbound frames whether the master had no answer, had the whole response, or
    /// may have had either.
    pub fn outcome(&self, state: &SideState, config: &ConnectionConfig) -> OpeningOutcome {
        let entry = state.inbound.find(self.due());
        if state.inbound.has_gap() && entry.is_none() {
            return OpeningOutcome::Unclear;
        }
        let Some(entry) = entry else { return OpeningOutcome::Unanswered };
        let ahead = ExpectedFrame::numbered(OF_OPENING, self.number + 1);
        match (&self.response, state.inbound.only_data(self.due())) {
            _ if self.polls == 0 && !state.inbound.has_new(ahead) => OpeningOutcome::Unanswered,
            (Some(pieces), Some(last)) if self.polls > 0 => {
                let response = config.opening().whole_response(&[pieces, &*last].concat());
                response.map_or(OpeningOutcome::Unclear, |it| {
                    OpeningOutcome::Answered(it, entry.first.packet)
                })
            }
            _ => OpeningOutcome::Unclear,
        }
    }

    /// Whether the rest of the response was sent to the master, or may have been.
    pub fn may_have_whole_response(&self, state: &SideState, config: &ConnectionConfig) -> bool {
        let pieces = config.pieces(Role::Slave, config.opening().response_len());
        let rest = pieces.saturating_sub(self.polls) as u32 + 1;
        state.inbound.has_gap() || state.inbound.run(OF_OPENING, self.number, rest).is_some()
    }

    /// Checks that the indication carries a slave configuration exactly when one is due (OPEN-3).
    pub fn check_config(&self, length: usize, context: &mut Context<'_>) {
        let unasked = || {
            Violation::new(
                "OPEN-3",
                self.began,
                "sent the slave configuration without CONFIG_DIFFER",
            )
            .wanted("no configuration in a first attempt", format!("{length} bytes"))
            .related(context.now.packet)
        };
        let violation = match (self.config_rule, length) {
            (SlaveConfigRule::Forbidden, 1..) => unasked(),
            (SlaveConfigRule::Unlikely, 1..) => unasked().timing(Duration::ZERO),
            (SlaveConfigRule::Due(differ), 0) => Violation::new(
                "OPEN-3",
                self.began,
                "opened without the configuration after CONFIG_DIFFER",
            )
            .also("RESULT-06")
            .wanted("the slave configuration", "none")
            .related(differ),
            _ => return,
        };
        context.report(violation);
    }
}
