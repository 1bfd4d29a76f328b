//! Turns the next valid message of a connection into a wrong one.

use std::time::Duration;

use crate::cip_safety::suite::Template;
use crate::cip_safety::wire::bytes::{Cursor, join};
use crate::cip_safety::wire::{
    Codec, Coordination, DataMessage, Field, Format, SafetyParameters, Triad, ticks,
};

#[derive(Clone, Debug, Default)]
pub struct Injection {
    pub template: Template,
    pub data: Option<Vec<u8>>,
    pub identifier_bit: Option<usize>,
    pub rollover: i16,
    pub age: Duration,
    pub flip: Option<(Field, i64)>,
    pub reseal: bool,
    pub length: Option<usize>,
    pub flip_id: u32,
    pub sequence: Option<i32>,
    /// The message says idle, so that its data drives no output even if it is accepted.
    pub force_idle: bool,
}

/// What a safety end would send next.
#[derive(Clone, Copy)]
pub enum Valid<'a> {
    Data(DataMessage<'a>, u16),
    Coordination(Coordination),
}

impl Injection {
    /// Whether the message may carry other data than the valid ones do.
    pub fn changes_data(&self) -> bool {
        self.data.is_some() || matches!(self.flip, Some((Field::Data | Field::Complement, _)))
    }

    /// Whether it is wrong in a way that a message's own checks need not show.
    pub fn is_wrong_elsewhere(&self) -> bool {
        let in_transport = self.flip_id != 0 || self.sequence.is_some() || self.length.is_some();
        in_transport || self.template == Template::Last || !self.age.is_zero()
    }

    /// Builds a safety message. `last` is the last valid one.
    pub fn apply(
        &self,
        valid: Valid<'_>,
        last: &[u8],
        parameters: &SafetyParameters,
        random: &mut fastrand::Rng,
    ) -> Vec<u8> {
        let produces = matches!(valid, Valid::Data(..));
        let sender = if produces != (self.template == Template::Swapped) {
            parameters.pid
        } else {
            parameters.cid
        };
        let mut identifier = sender.as_identifier();
        self.identifier_bit.into_iter().for_each(|bit| identifier[bit / 8 % 8] ^= 1 << (bit % 8));
        let sender = Triad::read_identifier(&mut Cursor(&identifier)).unwrap_or(sender);
        let own_format = parameters.segment.format;
        let other_format = if parameters.is_extended() { Format::Base } else { Format::Extended };
        let codec = Codec::new(
            if self.template == Template::OtherFormat { other_format } else { own_format },
            sender,
        );
        let (mut bytes, rollover) = match valid {
            Valid::Coordination(coordination) => (codec.encode_coordination(coordination), 0),
            Valid::Data(message, rollover) => {
                let (stamp, wrapped) = message.stamp.overflowing_sub(ticks(self.age) as u16);
                let rollover =
                    rollover.wrapping_add_signed(self.rollover).wrapping_sub(wrapped.into());
                let (data, run) =
                    (self.data.as_deref().unwrap_or(message.data), message.run && !self.force_idle);
                (
                    codec.encode(DataMessage { data, run, stamp, ping: message.ping }, rollover),
                    rollover,
                )
            }
        };
        // The time stamp stays, so that only the other checks can expose a masquerade.
        let stamp = Field::Stamp.place(own_format, bytes.len()).unwrap_or(0..0);
        let header = join![random.u16(..), 1u32];
        for (index, byte) in
            bytes.iter_mut().enumerate().filter(|(index, _)| !stamp.contains(index))
        {
            *byte = match self.template {
                Template::Zeros => 0,
                Template::Ones => 0xFF,
                Template::Random => random.u8(..),
                Template::Class1 => header.get(index).copied().unwrap_or(0),
                _ => *byte,
            };
        }
        if self.template == Template::Last && !last.is_empty() {
            bytes = last.to_vec();
        }
        if let Some((field, bit)) = self.flip
            && let Some(place) = field.place(own_format, bytes.len())
        {
            let bit = bit.rem_euclid(8 * place.len() as i64) as usize;
            bytes[place.start + bit / 8] ^= 1 << (bit % 8);
        }
        if self.reseal {
            codec.seal(&mut bytes, rollover);
        }
        bytes
    }

    /// The capture's comment on such a message.
    pub fn describe(&self) -> String {
        let parts = [
            (self.template != Template::Next).then(|| format!("made from {:?}", self.template)),
            self.data.as_ref().map(|_| "other data".into()),
            self.identifier_bit.map(|bit| format!("bit {bit} of the identifier inverted")),
            (self.rollover != 0).then(|| format!("rollover count {:+}", self.rollover)),
            (!self.age.is_zero()).then(|| "an earlier time stamp".into()),
            self.flip.map(|(field, bit)| format!("bit {bit} of {field:?} inverted")),
            self.reseal.then(|| "CRCs repaired".into()),
            self.length.map(|length| format!("{length} bytes")),
            (self.flip_id != 0).then(|| "another connection id".into()),
            self.sequence.map(|offset| format!("the last sequence number {offset:+}")),
        ];
        format!("wrong on purpose: {}", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}
