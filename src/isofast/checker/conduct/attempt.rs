//! A master's attempt to open, and what it may have been answered.

use std::time::Duration;

use super::offers::Need;
use super::party::Party;
use super::scene::{Scene, Setting};
use crate::isofast::checker::finding::Violation;
use crate::isofast::wire::FrameType::{OpenAck, OpenResp};
use crate::isofast::wire::{FrameType, Indication, Response, Role};

pub const ANSWERS: &[FrameType] = &[OpenAck, OpenResp];

/// Whether an attempt carries the slave configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Config {
    #[default]
    Either,
    /// It follows the CONFIG_DIFFER in this frame.
    Due(u64),
    Forbidden,
    /// Forbidden, unless the recording begins just after a CONFIG_DIFFER.
    Unlikely,
}

#[derive(Debug)]
pub struct Attempt {
    pub began: u64,
    pub config: Config,
    /// The number of its current frame.
    pub number: u32,
    pub pieces: Vec<u8>,
    pub header: Option<Indication>,
    pub polls: usize,
    /// The pieces that it took, unless it is unclear which those were.
    pub response: Option<Vec<u8>>,
}

/// What a master may have had in hand when it left an opening.
pub enum Ending {
    Unanswered,
    Answered(Response, u64),
    Unclear,
}

impl Attempt {
    pub fn due(&self) -> Need {
        Need::numbered(if self.polls == 0 { &[OpenAck] } else { &[OpenResp] }, self.number)
    }

    pub fn is_at_last_poll(&self, setting: &Setting) -> bool {
        self.polls >= setting.pieces(Role::Slave, setting.profile().response_len())
    }

    pub fn carries_config(&self) -> Option<bool> {
        self.header.as_ref().map(|header| header.config_length > 0)
    }

    pub fn is_echoed_by(&self, response: &Response) -> bool {
        self.header.as_ref().is_none_or(|header| header.first_sequence_no == response.echo)
    }

    pub fn ending(&self, party: &Party, setting: &Setting) -> Ending {
        let offer = party.offers.find(self.due());
        if party.offers.is_blind() && offer.is_none() {
            return Ending::Unclear;
        }
        let Some(offer) = offer else { return Ending::Unanswered };
        let ahead = Need::numbered(ANSWERS, self.number + 1);
        match (&self.response, party.offers.only_data(self.due())) {
            _ if self.polls == 0 && !party.offers.has_fresh(ahead) => Ending::Unanswered,
            (Some(pieces), Some(last)) if self.is_at_last_poll(setting) => {
                let response = setting.profile().decode_response(&[pieces, last].concat());
                Ending::Answered(response, offer.first.frame)
            }
            _ => Ending::Unclear,
        }
    }

    /// Whether the rest of the response was on offer, or may have been.
    pub fn may_have_it_all(&self, party: &Party, setting: &Setting) -> bool {
        let pieces = setting.pieces(Role::Slave, setting.profile().response_len());
        let rest = pieces.saturating_sub(self.polls) as u32 + 1;
        party.offers.is_blind() || party.offers.run(ANSWERS, self.number, rest).is_some()
    }

    pub fn judge_config(&self, length: usize, scene: &mut Scene<'_>) {
        let unasked = || {
            Violation::new(
                "OPEN-3",
                self.began,
                "sent the slave configuration without CONFIG_DIFFER",
            )
            .wanted("no configuration in a first attempt", format!("{length} bytes"))
            .related(scene.now.frame)
        };
        let violation = match (self.config, length) {
            (Config::Forbidden, 1..) => unasked(),
            (Config::Unlikely, 1..) => unasked().timing(Duration::ZERO),
            (Config::Due(differ), 0) => Violation::new(
                "OPEN-3",
                self.began,
                "opened without the configuration after CONFIG_DIFFER",
            )
            .also("RESULT-06")
            .wanted("the slave configuration", "none")
            .related(differ),
            _ => return,
        };
        scene.blame(violation);
    }
}
