//! The personality and the faults of a simulated device.

use std::sync::Arc;

use crate::profibus::wire::{Damage, Frame, SD2};

/// The names from the catalogue that apply. Each shows in the code where it takes effect.
#[derive(Clone)]
pub struct Quirks(pub Arc<[&'static str]>);

impl Quirks {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains(&name)
    }

    /// Whether its receiver takes a telegram despite this damage.
    pub fn overlooks(&self, damage: Damage) -> bool {
        self.has(match damage {
            Damage::Parity => "ignores-parity",
            Damage::StartDelimiter => "ignores-start-delimiter",
            Damage::UnequalLengths => "ignores-second-length",
            Damage::SecondDelimiter => "ignores-second-delimiter",
            Damage::LengthRange => "ignores-length-range",
            Damage::CutShort => "needs-no-end-delimiter",
            Damage::EndDelimiter => "ignores-end-delimiter",
            Damage::Fcs => "ignores-fcs",
            Damage::TooLong | Damage::MissingSap => return false,
        })
    }
}

/// What a receiver that overlooks the damage makes of the bytes.
pub fn salvage(damage: Damage, bytes: &[u8]) -> Option<Frame> {
    match damage {
        Damage::StartDelimiter => Frame::read_unchecked(&[&[SD2], &bytes[1..]].concat()),
        Damage::CutShort => Frame::read_unchecked(&[bytes, &[0]].concat()),
        _ => Frame::read_unchecked(bytes),
    }
}
