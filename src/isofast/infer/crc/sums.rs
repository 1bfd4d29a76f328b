//! XORs of a stream's frames that should be multiples of the CRC's polynomial.
//!
//! The XOR of two frames has neither `init` nor `xor_out` in it, so it is such a multiple. An unsent
//! sequence number spoils that, but it changes in the same few ways again and again, so there are
//! sums of four frames in which it cancels.

use std::collections::BTreeMap;

use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::wire::Role;

const SUMS_PER_GROUP: usize = 8;
const FRAMES_PER_STREAM: usize = 2048;

/// Sums that have one reason to be multiples, so that one group may hold where another does not.
pub type Group = Vec<Vec<u8>>;

pub struct Sums {
    pub of_frames: Vec<Group>,
    /// Each sum is followed by those of the sender's previous frames and of the answered frames.
    pub with_earlier_frames: Vec<Group>,
    /// From the stream's first frames, which count by ones even if its data frames do not.
    pub of_opening: Vec<Group>,
    /// If nothing else changes: what a step that carries 0, 1, 2... bits does to the frame.
    pub carries: Vec<Vec<u8>>,
    /// The bits that change from frame to frame.
    pub changing_bits: Vec<u8>,
}

impl Sums {
    pub fn of(stream: &Stream<'_>) -> Sums {
        let frames = &stream.frames[stream.frames.len().saturating_sub(FRAMES_PER_STREAM)..];
        let plain = steps(frames.iter().map(|frame| frame.bytes.to_vec()).collect());
        let with_earlier = |frame: &Sample<'_>| {
            let [previous, answered] = frame.earlier;
            Some([frame.bytes, previous?, answered?].concat())
        };
        let mut changing_bits = vec![0; stream.frame_len()];
        for bit in 0..changing_bits.len() * 8 {
            let here = 0x80 >> (bit % 8);
            let flips = plain.iter().filter(|step| step[bit / 8] & here != 0).count();
            changing_bits[bit / 8] |= if flips * 100 >= plain.len() { here } else { 0 };
        }
        Sums {
            with_earlier_frames: groups(steps(frames.iter().filter_map(with_earlier).collect())),
            of_opening: opening_groups(stream),
            carries: carries(&plain),
            of_frames: groups(plain),
            changing_bits,
        }
    }
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

fn steps(frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames.windows(2).map(|pair| xor(&pair[0], &pair[1])).collect()
}

/// Two steps that lie 2^k apart change the sequence number alike, unless they carry k bits.
fn groups(steps: Vec<Vec<u8>>) -> Vec<Group> {
    let later = steps.iter().skip(if steps.len() > 48 { 16 } else { 4 });
    let apart = steps.iter().zip(later).map(|(a, b)| xor(a, b)).collect();
    vec![sample(apart), sample(steps)]
}

/// Every second step changes only the number's lowest bit. There is a group for each parity.
fn opening_groups(stream: &Stream<'_>) -> Vec<Group> {
    // No indication with the published values is shorter than 16 bytes.
    let pieces = 16usize.div_ceil(stream.connection.data_len(Role::Master).max(1));
    let frames = stream.frames.iter().take((pieces + 2).max(6));
    let steps = steps(frames.map(|frame| frame.bytes.to_vec()).collect());
    let of_parity =
        |parity| sample(self::steps(steps.iter().skip(parity).step_by(2).cloned().collect()));
    vec![of_parity(0), of_parity(1)]
}

/// A few distinct sums that are not zero, from all over the recording.
fn sample(mut sums: Vec<Vec<u8>>) -> Group {
    fastrand::Rng::with_seed(0).shuffle(&mut sums);
    let mut chosen = Vec::new();
    for sum in sums {
        let is_zero = sum.iter().all(|byte| *byte == 0);
        if chosen.len() < SUMS_PER_GROUP && !is_zero && !chosen.contains(&sum) {
            chosen.push(sum);
        }
    }
    chosen
}

/// Finds the step that carries t bits by its period, which is 2^(t+1) frames.
fn carries(steps: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut positions: BTreeMap<&Vec<u8>, Vec<usize>> = BTreeMap::new();
    for (position, step) in steps.iter().enumerate() {
        positions.entry(step).or_default().push(position);
    }
    let with_period = |period: usize| {
        let returns = |at: &[usize]| at.windows(2).filter(|it| it[1] - it[0] == period).count();
        let counted = positions.iter().map(|(step, at)| (returns(at), at.len(), step));
        let (_, _, step) = counted.filter(|(returns, all, _)| returns * 2 >= *all).max()?;
        Some((*step).clone())
    };
    (1..=8).map_while(|power| with_period(1 << power)).collect()
}
