//! R. STAHL's IS1, after its description of the PROFIBUS DP interface, revision 1.27.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::profibus::wire::configuration::{self, Lengths};
use crate::profibus::wire::diagnosis::{self, Block, Diagnosis, EXT_DIAG};

pub const IDENT: u16 = 0x049A;
pub const CPM_BYTES: usize = 10;
/// The places of the CPM's parameters in the user bytes.
pub const VERSION_BYTE: usize = 6;
const OFFSET_BYTE: usize = 3;
const T_MOD_BYTE: usize = 7;
const PLAIN_CPM: u8 = 0x00;
const REDUNDANT_CPM: u8 = 0x30;
pub const NO_ANSWER: u8 = 3;
pub const WRONG_TYPE: u8 = 4;

#[rustfmt::skip]
const MODULE_STATES: [&str; 8] = [
    "good", "primary rail disturbed", "redundant rail disturbed", "no answer", "wrong type",
    "hardware fault", "state 6", "state 7",
];

/// The values that stand for a fault in an analog input.
const ALARM_CODES: [(u16, &str); 11] = [
    (0x7FFF, "short circuit"),
    (0x8001, "short circuit"),
    (0x7FFA, "open line"),
    (0x8006, "open line"),
    (0x7FF9, "too high"),
    (0x8008, "too low"),
    (0x8010, "cold junction"),
    (0x8020, "no answer"),
    (0x8021, "wrong type"),
    (0x8022, "no data"),
    (0x8023, "hardware fault"),
];

/// An IS1 field station.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct Is1 {
    /// The extended parameter set, of GSD V2 and V3.
    #[serde(default)]
    pub extended: bool,
    /// The most modules behind the CPM: 16, or 15 from GSD V3.03 on.
    pub max_modules: Option<usize>,
    /// It has a backup CPM, with redundancy after the PNO's specification.
    #[serde(default)]
    pub redundant: bool,
}

fn is_listed(identifier: &[u8]) -> bool {
    matches!(
        identifier,
        [0x00 | 0x57 | 0x67 | 0x11 | 0x20]
            | [0x42, 0x47, 0x30, 0x03 | 0x05 | 0x06 | 0x1A | 0x1C]
            | [0x82, 0x47, 0x40, 0x09 | 0x0B]
            | [0x42, 0x83, 0x11, 0x0D | 0x0F]
            | [0xC2, 0x00, 0x87, 0x12, 0x0D | 0x0F]
            | [0x82, 0x00, 0x20, 0x12..=0x14 | 0x16..=0x19 | 0x1E..=0x24 | 0x2A]
    )
}

pub fn is_analog_input(identifier: &[u8]) -> bool {
    matches!(identifier, [0x57] | [0x42, 0x47, 0x30, _])
}

/// The place of the first analog output among the output bytes.
pub fn first_analog_output(identifiers: &[u8]) -> Option<usize> {
    let slots = configuration::identifiers(identifiers)?;
    let slot = slots.iter().position(|(it, _)| matches!(it, [0x67] | [0x82, 0x47, 0x40, _]))?;
    Some(slots[..slot].iter().map(|(_, lengths)| lengths.outputs).sum())
}

impl Is1 {
    pub fn module_bytes(&self) -> usize {
        if self.extended { 14 } else { 5 }
    }

    pub fn max_modules(&self) -> usize {
        self.max_modules.unwrap_or(16)
    }

    /// The limits for the modules' data. A redundant CPM's own byte comes on top.
    pub fn limits(&self) -> Lengths {
        let (inputs, outputs) = if self.extended { (239, 127) } else { (112, 80) };
        Lengths { inputs, outputs }
    }

    /// The modules that user bytes of this length are for.
    pub fn modules_in(&self, user: &[u8]) -> Option<usize> {
        let bytes = user.len().checked_sub(CPM_BYTES)?;
        bytes.is_multiple_of(self.module_bytes()).then(|| bytes / self.module_bytes())
    }

    /// Every rule of chapter 2.3 that the user bytes and the identifiers break.
    pub fn breaches(&self, user: &[u8], identifiers: &[u8]) -> Vec<Breach> {
        let slots = configuration::identifiers(identifiers).unwrap_or_default();
        let Some(((cpm, _), modules)) = slots.split_first() else { return vec![Breach::Unlisted] };
        let data = configuration::lengths(&identifiers[cpm.len()..]).unwrap_or_default();
        let limits = self.limits();
        let rules = [
            (Breach::NoCpm, !matches!(cpm, [PLAIN_CPM | REDUNDANT_CPM])),
            // The extended set has modules with HART variables, which another document lists.
            (Breach::Unlisted, !self.extended && !modules.iter().all(|it| is_listed(it.0))),
            (Breach::TooMuchData, data.inputs > limits.inputs || data.outputs > limits.outputs),
            (Breach::TooManyModules, modules.len() > self.max_modules()),
            (Breach::ParameterCount, self.modules_in(user) != Some(modules.len())),
            (Breach::Version, user.get(VERSION_BYTE) != Some(&1)),
        ];
        rules.into_iter().filter(|(_, broken)| *broken).map(|(breach, _)| breach).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Breach {
    NoCpm,
    Unlisted,
    TooMuchData,
    TooManyModules,
    ParameterCount,
    Version,
}

impl Breach {
    pub fn rule(self) -> &'static str {
        match self {
            Breach::NoCpm => "the CPM comes first, as 00 or 30 (IS1-2)",
            Breach::Unlisted => "only the listed identifiers are allowed (IS1-4, IS1-5)",
            Breach::TooMuchData => "112 bytes in and 80 out fit, or extended 239 and 127 (IS1-3)",
            Breach::TooManyModules => "16 modules fit, or 15 from GSD V3.03 on (IS1-2)",
            Breach::ParameterCount => "the CPM takes 10 user bytes, a module 5 or 14 (IS1-6)",
            Breach::Version => "byte 6 of the user bytes is 1 (IS1-8)",
        }
    }
}

/// How long the output modules hold their values once the CPM stops serving them.
pub fn t_mod(user: &[u8]) -> Duration {
    Duration::from_millis(100) * user.get(T_MOD_BYTE).copied().unwrap_or(1).into()
}

/// The backup CPM's station, where it has one of its own.
pub fn backup_station(user: &[u8], primary: u8) -> Option<u8> {
    let offset = [None, None, Some(1), Some(64)][usize::from(user.get(OFFSET_BYTE)? & 3)]?;
    Some(primary + offset).filter(|&station| station < 126)
}

/// The device and identifier blocks of an IS1 that has an alarm.
pub struct Alarms {
    pub changes: u8,
    /// The state of each slot from 1.
    pub states: Vec<u8>,
    pub flagged: Vec<usize>,
}

impl Alarms {
    /// Reads the DP-V0 layout, which GSD V1 and V2 have.
    pub fn decode(diagnosis: &Diagnosis) -> Option<Alarms> {
        let [Block::Device(device), Block::Identifier(bits), ..] = diagnosis.blocks().ok()?[..]
        else {
            return None;
        };
        let nibbles = device.get(3..11)?.iter().flat_map(|byte| [byte & 7, byte >> 4 & 7]);
        let (states, flagged) = (nibbles.collect(), diagnosis::flagged_modules(bits));
        let fits = device.len() == 19 && bits.len() == 5 && diagnosis.has(EXT_DIAG);
        fits.then(|| Alarms { changes: device[2], states, flagged })
    }

    pub fn describe(&self) -> String {
        let faulty = self.states.iter().zip(1..).filter(|(state, _)| **state != 0);
        let slots =
            faulty.map(|(&it, slot)| format!(", slot {slot} {}", MODULE_STATES[usize::from(it)]));
        format!("IS1 change {}{}", self.changes, slots.collect::<String>())
    }
}

/// Each analog input that shows a fault: its slot, its channel, and the fault if the code is known.
pub fn analog_faults(
    identifiers: &[u8],
    inputs: &[u8],
) -> Vec<(usize, usize, Option<&'static str>)> {
    let (mut faults, mut rest) = (Vec::new(), inputs);
    let slots = configuration::identifiers(identifiers).unwrap_or_default();
    for (slot, (identifier, lengths)) in slots.into_iter().enumerate() {
        let Some((own, behind)) = rest.split_at_checked(lengths.inputs) else { break };
        rest = behind;
        for (channel, word) in own.chunks(2).enumerate().filter(|_| is_analog_input(identifier)) {
            let value = u16::from_be_bytes([word[0], word[1]]);
            if (value as i16).unsigned_abs() >= 32512 {
                let known = ALARM_CODES.iter().find(|(code, _)| *code == value);
                faults.push((slot, channel, known.map(|(_, name)| *name)));
            }
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diagnosis_names_each_faulty_slot() {
        let device = [&[0x14, 0, 0, 7, 0x40, 0x03][..], &[0; 14]].concat();
        let extended = [&device[..], &[0x46, 0b1100, 0, 0, 0, 0]].concat();
        let diagnosis = Diagnosis { status: EXT_DIAG, extended, ..Diagnosis::default() };
        let alarms = Alarms::decode(&diagnosis).unwrap();
        assert_eq!(alarms.describe(), "IS1 change 7, slot 2 wrong type, slot 3 no answer");
        assert_eq!(alarms.flagged, [2, 3]);
    }

    #[test]
    fn analog_faults_begin_at_32512_either_way() {
        let words = [0x7EFF, 0x7FFA, 0x8101, 0x8100, 0, 0, 0, 0x8021].map(u16::to_be_bytes);
        let inputs = [&[0x7F, 0xFF][..], words.as_flattened()].concat();
        let expected = [(2, 1, Some("open line")), (2, 3, None), (2, 7, Some("wrong type"))];
        assert_eq!(analog_faults(&[0x00, 0x11, 0x57], &inputs), expected);
    }
}
