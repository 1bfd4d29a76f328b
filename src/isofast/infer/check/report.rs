//! The result of `profile check`, and its text.

use std::fmt;

use crate::engine::text::one_line;
use crate::isofast::infer::bits::nearly_all;
use crate::isofast::wire::{Assumption, Draft, FixedByte};

/// The name of the layer that holds the passive checker's findings under the manual's rules.
pub const PUBLISHED_RULES: &str = "published rules";

/// One thing that a profile predicts, and how often it was right.
#[derive(Debug)]
pub struct Layer {
    pub name: String,
    pub explained: usize,
    pub total: usize,
    pub first_miss: Option<Miss>,
}

/// Something in the recording that the profile does not explain.
#[derive(Debug)]
pub struct Miss {
    pub packet: u64,
    pub why: String,
    /// What to change in the profile or the bench.
    fix: String,
    /// The assumption that the device contradicts, if that is the cause.
    pub assumption: Option<Assumption>,
    bytes: Vec<u8>,
    /// Offsets into `bytes`.
    marked: Vec<usize>,
}

#[derive(Debug)]
pub struct Fit {
    name: String,
    undetermined: usize,
    pub layers: Vec<Layer>,
    /// What the recording gives no way to check.
    pub unchecked: Vec<String>,
    /// Why a draft describes only a part of what the recording holds.
    pub undescribed: Option<String>,
    /// How many frames were shown to be valid.
    pub(super) verified_frames: usize,
}

impl Miss {
    /// `keys` are those of the profile to change.
    pub fn new(packet: u64, why: String, keys: &str) -> Miss {
        Miss::with_fix(packet, why, format!("change {keys}"))
    }

    pub fn with_fix(packet: u64, why: String, fix: String) -> Miss {
        Miss { packet, why, fix, assumption: None, bytes: Vec::new(), marked: Vec::new() }
    }

    pub fn contradicting(packet: u64, why: String, assumption: Assumption) -> Miss {
        Miss { assumption: Some(assumption), ..Miss::with_fix(packet, why, assumption.advice()) }
    }

    /// Shows these bytes, and marks those that hold `bits`.
    pub fn showing(self, bytes: &[u8], bits: &[usize]) -> Miss {
        Miss { bytes: bytes.to_vec(), marked: bits.iter().map(|bit| bit / 8).collect(), ..self }
    }

    /// The first constant that `bytes` do not have.
    pub fn of_constants(
        packet: u64,
        bytes: &[u8],
        constants: &[FixedByte],
        keys: &str,
    ) -> Option<Miss> {
        let FixedByte { byte, mask, value } =
            constants.iter().find(|it| bytes[it.byte] & it.mask != it.value)?;
        let why = format!("constant bits are {:#04x} instead of {value:#04x}", bytes[*byte] & mask);
        Some(Miss::new(packet, why, keys).showing(bytes, &[byte * 8]))
    }
}

impl Layer {
    pub fn assumption(&self) -> Option<Assumption> {
        self.first_miss.as_ref()?.assumption
    }

    /// Whether the misses are so few, or of such a kind, that faulty traffic could cause them.
    pub fn may_be_traffic(&self) -> bool {
        self.name == PUBLISHED_RULES || nearly_all(self.explained, self.total)
    }
}

impl Fit {
    pub(super) fn new(draft: &Draft) -> Fit {
        Fit {
            name: draft.name.clone(),
            undetermined: draft.undetermined.len(),
            layers: Vec::new(),
            unchecked: Vec::new(),
            undescribed: None,
            verified_frames: 0,
        }
    }

    pub fn has_misses(&self) -> bool {
        self.layers.iter().any(|layer| layer.explained < layer.total)
    }

    /// Whether the profile describes all that the recording holds, and nothing contradicts it.
    pub fn explains_recording(&self) -> bool {
        !self.has_misses() && self.undescribed.is_none()
    }

    /// Whether the recording has ISOfast frames that could have contradicted the profile.
    pub fn is_conclusive(&self) -> bool {
        self.verified_frames > 0 || self.unchecked.is_empty()
    }

    /// Counts one case for a layer, which is explained unless it is a miss.
    pub(super) fn note(&mut self, name: &str, miss: Option<Miss>) {
        let index = self.layers.iter().position(|layer| layer.name == name).unwrap_or_else(|| {
            self.layers.push(Layer {
                name: name.to_owned(),
                explained: 0,
                total: 0,
                first_miss: None,
            });
            self.layers.len() - 1
        });
        let layer = &mut self.layers[index];
        layer.total += 1;
        match miss {
            None => layer.explained += 1,
            Some(miss) if layer.first_miss.as_ref().is_some_and(|it| it.packet <= miss.packet) => {}
            miss => layer.first_miss = miss,
        }
    }

    pub(super) fn skip(&mut self, what: String) {
        if !self.unchecked.contains(&what) {
            self.unchecked.push(what);
        }
    }

    fn verdict(&self) -> String {
        match &self.undescribed {
            _ if self.has_misses() => {
                "does not explain the recording: mend the topmost layer first, or try `isotest profile infer`".into()
            }
            Some(why) => format!("explains only a part of the recording: {}", one_line(why)),
            None if !self.is_conclusive() => "cannot be judged, since no frame could be verified: record an opening".into(),
            None if self.unchecked.is_empty() => "explains the whole recording".into(),
            None => "explains all that could be checked".into(),
        }
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:<36}{:>10}{:>10}", "layer", "explained", "of")?;
        for Layer { name, explained, total, .. } in &self.layers {
            let flag = if explained == total { "" } else { "  <-" };
            writeln!(f, "{name:<36}{explained:>10}{total:>10}{flag}")?;
        }
        for layer in &self.layers {
            if let Some(miss) = &layer.first_miss {
                write!(f, "\n{}, first unexplained in frame {}: {miss}", layer.name, miss.packet)?;
            }
        }
        self.unchecked.iter().try_for_each(|what| write!(f, "\nnot checked: {what}"))?;
        let gap = if self.unchecked.is_empty() { "" } else { "\n" };
        writeln!(f, "{gap}\nProfile `{}` {}.", self.name, self.verdict())?;
        match self.undetermined {
            0 => Ok(()),
            points => writeln!(f, "It is a draft, with {points} points undetermined."),
        }
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 28;
        let end =
            self.marked.iter().max().map_or(0, |last| last + 4).max(SHOWN).min(self.bytes.len());
        let start = end.saturating_sub(SHOWN);
        let hex: String =
            self.bytes[start..end].iter().map(|byte| format!(" {byte:02x}")).collect();
        let marks: String =
            (start..end).map(|it| if self.marked.contains(&it) { " ^^" } else { "   " }).collect();
        writeln!(f, "{}", one_line(&self.why))?;
        if !self.bytes.is_empty() {
            writeln!(f, "  {start:>4}:{hex}")?;
        }
        if !self.marked.is_empty() {
            writeln!(f, "       {}", marks.trim_end())?;
        }
        writeln!(f, "  fix: {}", self.fix)
    }
}
