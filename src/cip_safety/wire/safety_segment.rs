//! The segment that makes a Forward_Open a SafetyOpen.

use super::bytes::{Cursor, join, word_count};
use super::identifiers::{Scid, Unid};
use super::message::Format;
use super::path::SAFETY;

/// A time stamp, with the rollover count that the extended format adds to its CRCs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExtendedStamp {
    pub stamp: u16,
    pub rollover: u16,
}

impl ExtendedStamp {
    /// What an originator sends where the target chooses the initial values.
    pub const UNUSED: ExtendedStamp = ExtendedStamp { stamp: 0xFFFF, rollover: 0xFFFF };

    pub fn read(from: &mut Cursor<'_>) -> Option<ExtendedStamp> {
        Some(ExtendedStamp { stamp: from.u16()?, rollover: from.u16()? })
    }

    /// The stamp that follows this one. A fall is a wrap.
    pub fn followed_by(self, stamp: u16) -> ExtendedStamp {
        ExtendedStamp { stamp, rollover: self.rollover.wrapping_add((stamp < self.stamp).into()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SafetySegment {
    pub format: Format,
    pub scid: Scid,
    pub correction_epi: u32,
    pub correction_parameters: u16,
    pub tunid: Unid,
    pub ounid: Unid,
    /// The ping interval, in EPIs.
    pub ping_multiplier: u16,
    /// The least delay of a time coordination, in ticks.
    pub min_coordination_delay: u16,
    /// The network time expectation, in ticks.
    pub time_expectation: u16,
    pub timeout_multiplier: u8,
    pub max_consumers: u8,
    /// In the extended format only, like `initial`.
    pub max_faults: u16,
    pub cpcrc: u32,
    pub correction_id: u32,
    pub initial: ExtendedStamp,
}

impl SafetySegment {
    /// Where the format byte stands.
    pub const FORMAT_AT: usize = 2;

    /// Reads the base and the extended format. A router's segment holds no parameters.
    pub fn parse(segment: &[u8]) -> Option<SafetySegment> {
        let format = match *segment.get(Self::FORMAT_AT)? {
            0 => Format::Base,
            2 => Format::Extended,
            _ => return None,
        };
        let extended = format == Format::Extended;
        let from = &mut Cursor(segment.get(4..)?);
        Some(SafetySegment {
            format,
            scid: Scid::read(from)?,
            correction_epi: from.u32()?,
            correction_parameters: from.u16()?,
            tunid: Unid::read(from)?,
            ounid: Unid::read(from)?,
            ping_multiplier: from.u16()?,
            min_coordination_delay: from.u16()?,
            time_expectation: from.u16()?,
            timeout_multiplier: from.u8()?,
            max_consumers: from.u8()?,
            max_faults: if extended { from.u16()? } else { 0 },
            cpcrc: from.u32()?,
            correction_id: from.u32()?,
            initial: if extended { ExtendedStamp::read(from)? } else { ExtendedStamp::default() },
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let ExtendedStamp { stamp, rollover } = self.initial;
        let (format, end) = match self.format {
            Format::Base => (0u8, join![self.cpcrc, self.correction_id]),
            Format::Extended => {
                (2, join![self.max_faults, self.cpcrc, self.correction_id, stamp, rollover])
            }
        };
        let body = join![
            [format, 0],
            self.scid,
            self.correction_epi,
            self.correction_parameters,
            self.tunid,
            self.ounid,
            self.ping_multiplier,
            self.min_coordination_delay,
            self.time_expectation,
            [self.timeout_multiplier, self.max_consumers],
            end,
        ];
        join![SAFETY, word_count(&body), body]
    }

    /// Where the CPCRC stands in a segment. It covers what comes before.
    pub fn cpcrc_at(segment: &[u8]) -> usize {
        if segment.len() > 56 { 50 } else { 48 }
    }
}
