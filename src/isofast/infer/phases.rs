//! Tells a connection's openings from its data, before its type codes are known.

use std::ops::Range;

use super::bits::{self, Row, wide};
use super::crc::Step;
use super::recording::Stream;
use crate::isofast::wire::{FrameType, Role, Slot, low_bits};

/// How far into an indication or response its fixed fields are looked for.
pub const SEARCHED_BYTES: usize = 64;

/// One stream under an assumed data offset.
pub struct LabelledStream<'a> {
    pub stream: &'a Stream<'a>,
    pub rows: Vec<Row>,
    /// What each frame is, where its place in the conversation shows it.
    pub labels: Vec<Option<FrameType>>,
    /// Data frames with consecutive numbers. The last of each may be a CLOSE, and has no label.
    pub data_runs: Vec<Range<usize>>,
    pub data_offset: usize,
    steps: &'a [Step],
}

/// An opening that was recorded whole. Ranges are frames of the master's and the slave's track.
#[derive(Clone, Debug)]
pub struct Opening {
    pub frames: [Range<usize>; 2],
    pub indication: Vec<u8>,
    pub response: Vec<u8>,
}

impl<'a> LabelledStream<'a> {
    pub fn new(
        stream: &'a Stream<'a>,
        steps: &'a [Step],
        data_offset: usize,
    ) -> LabelledStream<'a> {
        let data_end = data_offset + stream.data_len();
        let rows = stream
            .frames
            .iter()
            .map(|it| bits::row_of(&it.bytes[..data_offset], &it.bytes[data_end..]));
        let labels = vec![None; stream.frames.len()];
        LabelledStream {
            stream,
            rows: rows.collect(),
            labels,
            data_runs: Vec::new(),
            steps,
            data_offset,
        }
    }

    pub fn data(&self, frame: usize) -> &'a [u8] {
        &self.stream.frames[frame].bytes[self.data_offset..][..self.stream.data_len()]
    }

    /// The data run that starts at `frame`.
    pub fn run_from(&self, frame: usize) -> Option<&Range<usize>> {
        self.data_runs.iter().find(|run| run.start == frame)
    }

    /// The low bits of a run's first sequence number, and their mask.
    pub fn first_number(&self, run: &Range<usize>, counter: &Slot) -> (u32, u32) {
        let sent = (counter.get(&self.rows[run.start]), counter.max());
        // A carry through t bits means that those bits were all set.
        let carries = self.steps[run.start..run.end - 1].iter().zip(0..).map(|(step, index)| {
            let known = if let Step::Next(carried) = step { low_bits(*carried) } else { 0 };
            (known.wrapping_sub(index) & known, known)
        });
        let (value, known) = carries.chain([sent]).max_by_key(|(_, known)| *known).unwrap_or(sent);
        (value as u32, known as u32)
    }

    /// Stretches of unlabelled frames with consecutive numbers.
    fn runs(&self, counter: &Slot) -> Vec<Range<usize>> {
        let follows = |&earlier: &usize, &later: &usize| {
            let number = |frame: usize| counter.get(&self.rows[frame]);
            later == earlier + 1
                && !self.stream.frames[later].after_idle
                && self.steps[earlier] != Step::Unexplained
                && (number(earlier) + 1) & counter.max() == number(later)
        };
        let free: Vec<usize> =
            (0..self.rows.len()).filter(|it| self.labels[*it].is_none()).collect();
        free.chunk_by(follows).map(|run| run[0]..run[0] + run.len()).collect()
    }

    /// The one frame that came between the other side's frame `asked` and its next.
    fn answer_to(&self, master: &LabelledStream<'_>, asked: usize) -> Option<usize> {
        let position = |frame: usize| {
            let packet = master.stream.frames.get(frame).map_or(u64::MAX, |it| it.packet);
            self.stream.frames.partition_point(|it| it.packet < packet)
        };
        (position(asked + 1) == position(asked) + 1).then(|| position(asked))
    }
}

/// Labels both tracks. `noise` are the bits of the CRC, which with the counter's say nothing of
/// a frame's type.
pub fn label(sides: &mut [LabelledStream<'_>; 2], counter: &Slot, noise: u128) -> Vec<Opening> {
    let tag = |row: &Row| wide(row) & !noise & !bits::mask(counter);
    let runs = sides[0].runs(counter);
    let openings: Vec<_> = runs.iter().filter_map(|run| opening(sides, run, tag)).collect();
    let mut opening_tags = Vec::new();
    for (Opening { frames: [asked, answers], .. }, pieces) in &openings {
        for index in 0..asked.len() {
            let kinds = match index {
                0 => [FrameType::OpenFirst, FrameType::OpenAck],
                _ if index < *pieces => [FrameType::OpenNext, FrameType::OpenAck],
                _ => [FrameType::OpenPoll, FrameType::OpenResp],
            };
            for ((side, start), kind) in
                sides.iter_mut().zip([asked.start, answers.start]).zip(kinds)
            {
                side.labels[start + index] = Some(kind);
                opening_tags.push(tag(&side.rows[start + index]));
            }
        }
    }
    opening_tags.sort_unstable();
    opening_tags.dedup();
    for side in sides {
        let is_master = side.stream.sender == Role::Master;
        let kind = if is_master { FrameType::DataOut } else { FrameType::DataIn };
        let runs = side.runs(counter);
        let longest = runs.iter().map(Range::len).max().unwrap_or(0);
        for run in runs {
            let after_opening =
                run.start > 0 && side.labels[run.start - 1].is_some_and(|it| !it.is_data());
            // The remains of an opening that lost a packet are short, or look like another opening.
            let is_long = run.len() >= 8 && run.len() * 4 >= longest;
            let looks_open = opening_tags.contains(&tag(&side.rows[run.start]));
            if run.len() >= 2 && (after_opening || is_long) && !looks_open {
                side.labels[run.start..run.end - 1].fill(Some(kind));
                side.data_runs.push(run);
            }
        }
    }
    openings.into_iter().map(|(opening, _)| opening).collect()
}

/// The opening that starts `run`, and how many frames its indication takes.
fn opening(
    [master, slave]: &[LabelledStream<'_>; 2],
    run: &Range<usize>,
    tag: impl Fn(&Row) -> u128,
) -> Option<(Opening, usize)> {
    if run.len() < 2 || tag(&master.rows[run.start]) == tag(&master.rows[run.start + 1]) {
        return None;
    }
    let answers: Vec<usize> =
        run.clone().map_while(|asked| slave.answer_to(master, asked)).collect();
    let mut alike = answers.chunk_by(|a, b| tag(&slave.rows[*a]) == tag(&slave.rows[*b]));
    let (acknowledgements, responses) = (alike.next()?, alike.next()?);
    let (pieces, count) = (acknowledgements.len(), acknowledgements.len() + responses.len());
    let indication: Vec<u8> =
        (run.start..run.start + pieces).flat_map(|it| master.data(it)).copied().collect();
    let length = indication.len().min(SEARCHED_BYTES);
    let signature = u64::from(master.stream.connection.slave_config_signature);
    let has_signature =
        bits::slots(32, length).iter().any(|slot| slot.get(&indication) == signature);
    let response = responses.iter().flat_map(|it| slave.data(*it)).copied().collect();
    let frames = [run.start..run.start + count, answers[0]..answers[0] + count];
    (has_signature && responses.len() <= SEARCHED_BYTES)
        .then_some((Opening { frames, indication, response }, pieces))
}
