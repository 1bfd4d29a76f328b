//! How a profile's handshake goes, and which of the named assumptions that leaves standing.

use std::collections::BTreeMap;

use super::assumption::Assumption;
use super::codec::IdleRule;
use super::layout::{Flaw, flaw};
use super::numbering::{Numbering, Start};
use super::opening::{Indication, Response};
use super::opening_codec::OpeningCodec;
use super::spec::{Filler, IdleSpec, OpeningSpec, ResponseStart};
use super::terms::{ResultCode, Role};
use crate::engine::yaml::Spanned;

/// With fewer bits, chance alone would too often repeat a number that is fresh.
pub const FRESH_BITS: u32 = 16;

#[derive(Clone, Debug)]
pub struct Dialect {
    pub opening: OpeningSpec,
    pub numbering: Numbering,
    pub(super) idle: IdleSpec,
    /// What the profile says of each assumption that it names.
    pub(super) stated: BTreeMap<Assumption, Spanned<bool>>,
    pub(super) carried: Carried,
    /// The idle frame is a valid frame of its own type, which as a rule resets its receiver.
    pub(super) has_reset_frame: bool,
}

/// What an opening's fields can carry.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Carried {
    /// The bits of `first_sequence_no`, by sender.
    first_numbers: [u32; 2],
    echo: u32,
    config_length: bool,
    config_signature: bool,
}

impl Carried {
    /// Finds out by encoding and decoding, which serves keys and scripts alike.
    pub fn of(codec: &OpeningCodec, config_signature: bool) -> Carried {
        // A script need not cut a number to its field, so each width is tried.
        let widest = |survives: &dyn Fn(u32) -> bool| {
            (0..32).map(|unused| u32::MAX >> unused).find(|bits| survives(*bits)).unwrap_or(0)
        };
        let indicated = |indication: Indication| {
            codec.encode_indication(&indication).ok().map(|bytes| codec.decode_indication(&bytes))
        };
        let responded = |echo, first_sequence_no| {
            codec.try_response(&Response { result: ResultCode::ACCEPTED, echo, first_sequence_no })
        };
        let in_indication = |bits| {
            let read = indicated(Indication { first_sequence_no: bits, ..codec.configured() });
            read.is_some_and(|it| it.first_sequence_no == bits)
        };
        let in_response = |bits| responded(0, bits).is_some_and(|it| it.first_sequence_no == bits);
        Carried {
            first_numbers: [widest(&in_indication), widest(&in_response)],
            echo: widest(&|bits| responded(bits, 0).is_some_and(|it| it.echo == bits)),
            config_length: indicated(Indication { config_length: 1, ..codec.configured() })
                .is_some(),
            config_signature,
        }
    }
}

impl Dialect {
    /// Whether tests and rules may rely on `assumption` when they judge a device in this role.
    pub fn assumes(&self, assumption: Assumption, device: Role) -> bool {
        !self.denies(assumption)
            && self.allows(assumption, device)
            && assumption.presupposes().is_none_or(|other| self.assumes(other, device))
    }

    fn denies(&self, assumption: Assumption) -> bool {
        self.stated.get(&assumption).is_some_and(|holds| !holds.value)
    }

    /// False where the profile's other keys rule the assumption out.
    fn allows(&self, assumption: Assumption, device: Role) -> bool {
        let chooses_for_partner = |side: Role| {
            let chooses = self.numbering.starts[side.other() as usize] == Start::ChosenBy(side);
            if chooses { self.first_number_mask(side).count_ones() } else { 0 }
        };
        match assumption {
            Assumption::Echo => self.carried.echo & self.first_number_mask(Role::Master) != 0,
            Assumption::ReceiverChoosesFirstNumber => chooses_for_partner(device.other()) > 0,
            Assumption::FreshFirstNumber => chooses_for_partner(device) >= FRESH_BITS,
            Assumption::CountingNumbers => self.numbering.counts_plainly(),
            Assumption::PolledResponse => self.is_polled(),
            Assumption::AnnouncedLength => self.carried.config_length,
            Assumption::AcknowledgementContent => self.filler(device) != Filler::Any,
            Assumption::ConfigurationSignature => self.carried.config_signature,
            Assumption::IdleIgnored => {
                !self.has_reset_frame || self.stated.contains_key(&assumption)
            }
            _ => true,
        }
    }

    /// Refuses an assumption that is stated to hold although it cannot.
    pub(super) fn check(&self) -> Result<(), Flaw> {
        for (assumption, stated) in self.stated.iter().filter(|(_, holds)| holds.value) {
            if !Role::ALL.into_iter().any(|device| self.assumes(*assumption, device)) {
                let cause = format!(
                    "the rest of this profile rules out `{assumption}`: {}",
                    assumption.about()
                );
                return flaw(stated.at, cause);
            }
        }
        Ok(())
    }

    /// The master asks for the first piece of the response in a frame of its own.
    pub fn is_polled(&self) -> bool {
        self.opening.response_starts == ResponseStart::AfterPoll
    }

    /// The data with which `sender` takes its turn while its partner sends pieces.
    pub fn filler(&self, sender: Role) -> Filler {
        if sender == Role::Master { self.opening.poll } else { self.opening.acknowledgement }
    }

    /// The bits of a `first_sequence_no` that `sender`'s indication or response carries.
    pub fn first_number_mask(&self, sender: Role) -> u32 {
        self.carried.first_numbers[sender as usize]
    }

    /// Turns random bits into a `first_sequence_no` that `sender` may choose.
    pub fn first_number(&self, sender: Role, random: u32) -> u32 {
        let Numbering { highest, wraps_to, generator, .. } = self.numbering;
        // Many generators never leave 0.
        let least = wraps_to.max(generator.is_some().into());
        let mask = self.first_number_mask(sender);
        (random & self.numbering.mask()).clamp(least, highest) & mask
    }

    /// The echo that answers this `first_sequence_no`.
    pub fn echo(&self, first_sequence_no: u32) -> u32 {
        first_sequence_no & self.first_number_mask(Role::Master) & self.carried.echo
    }

    /// Whether a master goes on to process data after this response to its indication.
    pub fn opens(&self, indication: &Indication, response: &Response) -> bool {
        response.result == ResultCode::ACCEPTED && self.is_echoed(indication, response)
    }

    /// Also true where there is no echo.
    pub fn is_echoed(&self, indication: &Indication, response: &Response) -> bool {
        response.echo & self.carried.echo == self.echo(indication.first_sequence_no)
            || !self.assumes(Assumption::Echo, Role::Master)
    }

    /// The sequence number of `sender`'s first data frame, after an opening of `turns` frames each
    /// way. `None` if it depends on an indication that is not known.
    pub fn first_data_number(
        &self,
        sender: Role,
        indication: Option<&Indication>,
        response: &Response,
        turns: u32,
    ) -> Option<u32> {
        Some(match self.numbering.starts[sender as usize] {
            Start::ChosenBy(Role::Master) => {
                indication?.first_sequence_no & self.first_number_mask(Role::Master)
            }
            Start::ChosenBy(Role::Slave) => {
                response.first_sequence_no & self.first_number_mask(Role::Slave)
            }
            Start::Continued => self.numbering.opening_start.wrapping_add(turns),
            Start::Fixed(number) => number,
        })
    }

    pub(super) fn idle_rule(&self) -> IdleRule {
        IdleRule { spec: self.idle, anything: self.denies(Assumption::IdleContent) }
    }
}
