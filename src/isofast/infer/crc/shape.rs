//! A CRC that is known but for its constants, and what it says about a stream's frames.

use super::cover::Cover;
use super::place::Places;
use crate::isofast::infer::polynomial::{LinearSystem, Polynomial};
use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::infer::recurrence::Recurrence;
use crate::isofast::wire::{
    Coverage, Crc, CrcInput, CrcParameters, Slot, UnsentValues, WhileOpening, low_bits,
    seeded_checksum,
};

/// Longer carries are too rare to be told from chance.
pub const LONGEST_CARRY: u32 = 18;
/// The first frames of this many openings are tried as a frame whose number is known.
const TRIED_STARTS: usize = 6;

/// What a CRC says about two neighbouring frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The second has the next number, with a carry through at least this many bits.
    Next(u32),
    Unexplained,
}

/// A CRC that explains how frames differ from each other, which its constants do not affect.
#[derive(Debug)]
pub struct CrcShape {
    pub places: Places,
    /// `init` and `xor_out` are zero.
    pub crc: Crc,
    /// The inputs that explain the differences equally well, plainest first. Never empty.
    pub covers: Vec<Cover>,
    /// Set if the unsent sequence number comes from a generator.
    pub recurrence: Option<Recurrence>,
    pub explained: usize,
    pub examined: usize,
}

impl CrcShape {
    pub fn parameters(&self) -> CrcParameters {
        self.crc.parameters()
    }

    /// The bits of evidence for this shape, less a penalty for an unusual cover.
    pub fn score(&self) -> usize {
        evidence_bits(self.explained, self.parameters()).saturating_sub(penalty(&self.covers[0]))
    }

    /// The CRC's place in the overhead, if the data can start at `data_offset`.
    pub fn slot_at(&self, data_offset: usize, streams: &[&Stream<'_>]) -> Option<Slot> {
        self.covers.iter().find(|it| it.data_offset.is_none_or(|own| own == data_offset))?;
        self.places.own.in_overhead(data_offset, streams)
    }

    pub fn on(&self, stream: &Stream<'_>) -> StreamCrc<'_> {
        StreamCrc::new(&self.crc, &self.places, &self.covers[0], stream)
    }

    /// One step for each frame but the last.
    pub fn steps(&self, stream: &Stream<'_>) -> Vec<Step> {
        match self.recurrence.zip(self.generated_numbers(stream)) {
            Some((recurrence, numbers)) => {
                let step = |follows| if follows { Step::Next(0) } else { Step::Unexplained };
                numbers.windows(2).map(|it| step(recurrence.links(it[0], it[1]))).collect()
            }
            None => self.on(stream).steps(stream.frames.windows(2), LONGEST_CARRY).collect(),
        }
    }

    /// Each frame's number, if the numbers come from a generator.
    pub fn generated_numbers(&self, stream: &Stream<'_>) -> Option<Vec<u32>> {
        let recurrence = self.recurrence?;
        let relative = self.on(stream).relative_numbers(&stream.frames);
        let links = |offset: &u32| {
            let pairs = relative.windows(2).step_by(relative.len() / 64 + 1);
            pairs.filter(|it| recurrence.next(it[0] ^ offset) == it[1] ^ offset).count()
        };
        let starts = possible_starts(stream).into_iter().map(|frame| relative[frame]);
        let offset = starts.flat_map(|number| [number, number ^ 1]).max_by_key(links)?;
        Some(relative.iter().map(|number| number ^ offset).collect())
    }
}

/// The frames that may start an opening. If one has the number 0 or 1, it turns relative numbers
/// into true ones.
pub fn possible_starts(stream: &Stream<'_>) -> Vec<usize> {
    // An idle frame that is a valid frame may come first.
    let may_start = |frame: &usize| *frame < 2 || stream.frames[*frame].after_idle;
    (0..stream.frames.len()).filter(may_start).take(TRIED_STARTS).collect()
}

/// What explaining this many steps proves, in bits. A step may match any of some 2^5 carries.
pub fn evidence_bits(steps: usize, parameters: CrcParameters) -> usize {
    steps * (parameters.width as usize - 5)
}

/// A narrow CRC matches by chance, so a less plain cover must explain this many bits more.
pub fn penalty(cover: &Cover) -> usize {
    if cover.data_offset.is_some() { 22 } else { 11 }
}

/// A CRC with one cover, applied to the frames of one stream.
pub struct StreamCrc<'a> {
    crc: &'a Crc,
    inputs: Vec<CrcInput>,
    seed: Vec<CrcInput>,
    slot: Slot,
    /// Where the CRC lies in the partner's frames.
    partner_slot: Slot,
    values: UnsentValues,
    is_chained: bool,
    zeros: Vec<u8>,
}

impl<'a> StreamCrc<'a> {
    pub fn new(crc: &'a Crc, places: &Places, cover: &Cover, stream: &Stream<'_>) -> StreamCrc<'a> {
        let [slot, other] = places.in_frame(stream.data_len());
        let start = cover.data_offset.unwrap_or(0);
        let inputs = |parts: &Vec<_>| {
            let data = start..start + stream.data_len();
            Coverage(parts.clone()).inputs_beside(stream.frame_len(), &data, &slot, &other)
        };
        let connection = stream.connection;
        let values = UnsentValues {
            sender: stream.sender,
            slave_config_signature: connection.slave_config_signature,
            config_parameter_signature: connection
                .slave_config
                .as_ref()
                .map_or(0, |it| it.signature),
            ..UnsentValues::new(connection.id, 0)
        };
        StreamCrc {
            crc,
            inputs: inputs(&cover.parts),
            seed: inputs(&cover.seed),
            partner_slot: places.own.in_frame(stream.partner_data_len()),
            is_chained: cover.is_chained(),
            zeros: vec![0; stream.frame_len()],
            slot,
            values,
        }
    }

    /// The XOR of the frame's CRC and the one computed for it under `sequence`.
    pub fn residue(&self, frame: &Sample<'_>, sequence: u32, opening: bool) -> u64 {
        let [previous, answered] = if self.is_chained { frame.earlier } else { [None; 2] };
        let values = UnsentValues {
            sequence,
            opening,
            previous_crc: previous.map(|bytes| self.slot.get(bytes)),
            answered_crc: answered.map(|bytes| self.partner_slot.get(bytes)),
            ..self.values
        };
        self.checksum(frame.bytes, &values) ^ self.slot.get(frame.bytes)
    }

    /// How the CRC changes when these bits of the sequence number flip.
    pub fn effect_of_sequence(&self, sequence: u32) -> u64 {
        let with = |sequence| self.checksum(&self.zeros, &UnsentValues { sequence, ..self.values });
        with(sequence) ^ with(0)
    }

    /// How many bytes the CRC reads.
    pub fn input_len(&self, opening: bool) -> usize {
        let length = |input: &CrcInput| match input {
            CrcInput::Bytes(run) => run.len(),
            CrcInput::Masked { .. } => 1,
            CrcInput::Number { while_opening: Some(WhileOpening::LeftOut), .. } if opening => 0,
            CrcInput::Number { length, .. } => *length,
        };
        self.inputs.iter().map(length).sum()
    }

    /// Decides for each pair of frames whether adding one to the number explains the difference.
    pub fn steps<'s>(
        &self,
        pairs: impl Iterator<Item = &'s [Sample<'s>]>,
        longest_carry: u32,
    ) -> impl Iterator<Item = Step> {
        let carry = |bits| self.effect_of_sequence(low_bits(bits + 1) as u32);
        let carries: Vec<u64> = (0..=longest_carry).map(carry).collect();
        pairs.map(move |pair| {
            let change = self.residue(&pair[0], 0, false) ^ self.residue(&pair[1], 0, false);
            let carried = carries.iter().position(|effect| *effect == change);
            carried.map_or(Step::Unexplained, |bits| Step::Next(bits as u32))
        })
    }

    /// The effects of the sequence number's bits, to solve for the bits that explain a residue.
    pub fn sequence_system(&self) -> LinearSystem {
        let mut system = LinearSystem::default();
        for bit in (0..32).map(|bit| 1 << bit) {
            system.add(Polynomial::from_words([self.effect_of_sequence(bit)]), bit.into());
        }
        system
    }

    /// Each frame's number XORed with the first frame's, or 0 where no number explains its CRC.
    pub fn relative_numbers<'s>(
        &self,
        frames: impl IntoIterator<Item = &'s Sample<'s>>,
    ) -> Vec<u32> {
        let (system, mut first) = (self.sequence_system(), None);
        let number = |frame| {
            let residue = self.residue(frame, 0, false);
            let change = Polynomial::from_words([residue ^ *first.get_or_insert(residue)]);
            system.solve(change).unwrap_or(0) as u32
        };
        frames.into_iter().map(number).collect()
    }

    fn checksum(&self, bytes: &[u8], values: &UnsentValues) -> u64 {
        seeded_checksum(self.crc, &self.seed, &self.inputs, bytes, values)
    }
}
