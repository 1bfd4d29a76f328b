//! How frames are numbered on the wire.
//!
//! Everything outside `wire` counts frames by ones. A [`Counter`] turns that count into the number
//! that the profile sends, which may start elsewhere, wrap early or come from a generator.

use super::layout::{Flaw, flaw};
use super::spec::{GeneratorSpec, SequenceSpec};
use super::terms::Role;
use crate::engine::yaml::{Spanned, parse_integer, unknown};

/// Where a direction's first data frame gets its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// From the `first_sequence_no` of this side's indication or response.
    ChosenBy(Role),
    /// It counts on from the opening.
    Continued,
    Fixed(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generator {
    Linear {
        multiply: u32,
        add: u32,
    },
    /// A Galois register that shifts to the right.
    Lfsr {
        taps: u32,
    },
    /// The script's `next_sequence`.
    Script,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbering {
    pub opening_start: u32,
    /// By sender.
    pub starts: [Start; 2],
    pub highest: u32,
    pub wraps_to: u32,
    pub generator: Option<Generator>,
    pub generates_in_opening: bool,
}

impl Numbering {
    pub const REFERENCE: Numbering = Numbering {
        opening_start: 0,
        starts: [Start::ChosenBy(Role::Slave), Start::ChosenBy(Role::Master)],
        highest: u32::MAX,
        wraps_to: 0,
        generator: None,
        generates_in_opening: false,
    };

    pub(super) fn compile(spec: &Spanned<SequenceSpec>, scripted: bool) -> Result<Numbering, Flaw> {
        let start = |written: &Option<Spanned<String>>, sender: Role| {
            written.as_ref().map_or(Ok(Numbering::REFERENCE.starts[sender as usize]), read_start)
        };
        let numbering = Numbering {
            opening_start: spec.opening_starts_at,
            starts: [
                start(&spec.outputs_start_at, Role::Master)?,
                start(&spec.inputs_start_at, Role::Slave)?,
            ],
            highest: spec.highest.unwrap_or(u32::MAX),
            wraps_to: spec.wraps_to,
            generator: read_generator(spec.generator.as_ref(), scripted)?,
            generates_in_opening: spec.generator.is_some_and(|it| it.in_opening),
        };
        if numbering.wraps_to >= numbering.highest || numbering.opening_start > numbering.highest {
            return flaw(spec.at, "`wraps_to` and `opening_starts_at` must lie below `highest`");
        }
        Ok(numbering)
    }

    /// Whether numbers rise by one, modulo 2^32.
    pub fn counts_plainly(&self) -> bool {
        (self.highest, self.wraps_to, self.generator) == (u32::MAX, 0, None)
    }

    /// All bits that a number can have.
    pub fn mask(&self) -> u32 {
        u32::MAX >> self.highest.leading_zeros()
    }

    /// The number after `number`. `script` is the script's `next_sequence`.
    pub(super) fn after(&self, number: u32, opening: bool, script: impl Fn(u32) -> u32) -> u32 {
        match self.generator.filter(|_| !opening || self.generates_in_opening) {
            None if number >= self.highest => self.wraps_to,
            None => number + 1,
            Some(Generator::Linear { multiply, add }) => {
                let next = u64::from(number) * u64::from(multiply) + u64::from(add);
                (next % (u64::from(self.highest) + 1)) as u32
            }
            Some(Generator::Lfsr { taps }) => (number >> 1) ^ ((number & 1) * taps),
            Some(Generator::Script) => script(number),
        }
    }
}

fn read_start(written: &Spanned<String>) -> Result<Start, Flaw> {
    let number = parse_integer(written).and_then(|number| u32::try_from(number).ok());
    match (written.trim().to_lowercase().as_str(), number) {
        (_, Some(number)) => Ok(Start::Fixed(number)),
        ("indication", _) => Ok(Start::ChosenBy(Role::Master)),
        ("response", _) => Ok(Start::ChosenBy(Role::Slave)),
        ("continued", _) => Ok(Start::Continued),
        (word, _) => {
            let known = ["indication", "response", "continued", "a 32-bit number"];
            flaw(written.at, unknown("start", word, &known))
        }
    }
}

fn read_generator(
    spec: Option<&Spanned<GeneratorSpec>>,
    scripted: bool,
) -> Result<Option<Generator>, Flaw> {
    let Some(spec) = spec else { return Ok(scripted.then_some(Generator::Script)) };
    Ok(Some(match (spec.multiply, spec.add, spec.lfsr, scripted) {
        (None, None, None, true) => Generator::Script,
        (None, None, Some(taps @ 1..), false) => Generator::Lfsr { taps },
        (multiply @ (None | Some(1..)), add, None, false) if multiply.or(add).is_some() => {
            Generator::Linear { multiply: multiply.unwrap_or(1), add: add.unwrap_or(0) }
        }
        _ => {
            let cause = "a generator is one of: `multiply` above 0 and `add`, `lfsr` above 0, or a script's `next_sequence`";
            return flaw(spec.at, cause);
        }
    }))
}

/// A sender's next frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counter {
    /// Its sequence number, as everything outside `wire` counts.
    pub sequence: u32,
    /// Its number on the wire.
    pub number: u32,
    /// How many frames the sender has made since the opening began.
    pub count: u32,
    /// The wire numbers of the two frames before it, the later one first.
    earlier: [u32; 2],
}

impl Counter {
    pub fn new(sequence: u32, number: u32, count: u32) -> Counter {
        Counter { sequence, number, count, earlier: [1, 2].map(|by| number.wrapping_sub(by)) }
    }

    #[inline]
    pub fn next(self, after: impl Fn(u32) -> u32) -> Counter {
        Counter {
            sequence: self.sequence.wrapping_add(1),
            number: after(self.number),
            count: self.count.wrapping_add(1),
            earlier: [self.number, self.earlier[0]],
        }
    }

    /// The counter of a frame with this sequence number, which a test may have chosen freely.
    ///
    /// A generator cannot be run far in either direction. A distant sequence number therefore
    /// changes the same bits of the wire number, and all zeros and all ones stay what they are.
    #[inline]
    pub fn at(self, sequence: u32, numbering: &Numbering, after: impl Fn(u32) -> u32) -> Counter {
        let ahead = sequence.wrapping_sub(self.sequence);
        let number = match ahead as i32 {
            0 => return self,
            _ if numbering.counts_plainly() => self.number.wrapping_add(ahead),
            1 => after(self.number),
            2 => after(after(self.number)),
            -1 => self.earlier[0],
            -2 => self.earlier[1],
            _ if sequence == 0 || sequence == u32::MAX => sequence & numbering.mask(),
            _ => (self.number ^ sequence ^ self.sequence) & numbering.mask(),
        };
        Counter::new(sequence, number, self.count.wrapping_add(ahead))
    }
}
