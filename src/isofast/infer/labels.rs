//! Labels a connection's frames by their place in the conversation.

use std::collections::BTreeSet;
use std::ops::Range;

use super::labelled_stream::{Label, LabelledStream};
use super::openings::Opening;
use crate::isofast::wire::{FrameType, Purpose, Role};

/// The remains of an opening that lost a frame are shorter than this.
const LONG_RUN: usize = 8;

pub fn label(pair: &mut [LabelledStream<'_>; 2], openings: &[Opening], is_polled: bool) {
    for (stream, sender) in pair.iter_mut().zip(Role::ALL) {
        openings.iter().for_each(|opening| label_opening(stream, sender, opening, is_polled));
    }
    let idle_tags: BTreeSet<u128> = pair.iter().flat_map(|it| idle_tags(it, openings)).collect();
    for stream in pair.iter_mut() {
        let opening_tags = labelled_tags(stream);
        for frame in 0..stream.rows.len() {
            if idle_tags.contains(&stream.tag(frame)) && !opening_tags.contains(&stream.tag(frame))
            {
                stream.labels[frame] = Some(Label::Idle);
            }
        }
        label_data(stream, &opening_tags);
    }
}

fn label_opening(
    stream: &mut LabelledStream<'_>,
    sender: Role,
    opening: &Opening,
    is_polled: bool,
) {
    let pieces = opening.piece_turns(sender, is_polled);
    for (turn, frame) in opening.frames[sender as usize].clone().enumerate() {
        let is_first = sender == Role::Master && turn == 0;
        let piece =
            if is_first { FrameType::OPENING } else { FrameType::of(sender, Purpose::Piece) };
        stream.labels[frame] = Some(match pieces.contains(&turn) {
            true if turn + 1 == pieces.end => Label::LastPiece(piece),
            true => Label::Frame(piece),
            false => Label::Frame(FrameType::of(sender, Purpose::Acknowledgement)),
        });
    }
}

fn labelled_tags(stream: &LabelledStream<'_>) -> BTreeSet<u128> {
    (0..stream.rows.len())
        .filter(|it| stream.labels[*it].is_some())
        .map(|it| stream.tag(it))
        .collect()
}

/// The tags of empty frames that stand before an opening or at the end, and follow no other frame.
///
/// A slave may repeat its answer to CLOSE from before the recording. The CRC later tells that from
/// an idle frame, whose number is fixed.
fn idle_tags(stream: &LabelledStream<'_>, openings: &[Opening]) -> Vec<u128> {
    let side = stream.stream.sender as usize;
    let ends = openings.iter().map(|it| it.frames[side].start).chain([stream.rows.len()]);
    let is_idle = |frame: &usize| {
        let (data, tag) = (stream.data(*frame), stream.tag(*frame));
        // Data frames are many, and one of them can stand alone after a lost frame.
        let is_rare = (0..stream.rows.len()).all(|it| {
            stream.tag(it) != tag || !stream.continues(it + 1) || stream.labels[it + 1].is_some()
        });
        stream.labels[*frame].is_none()
            && !stream.continues(*frame)
            && is_rare
            && data.iter().all(|byte| *byte == data[0])
    };
    let before = ends.filter_map(|end| end.checked_sub(1)).filter(|_| !openings.is_empty());
    before.filter(is_idle).map(|frame| stream.tag(frame)).collect()
}

/// Labels the runs of data frames, and a last frame of a run that has a tag of its own as closing.
fn label_data(stream: &mut LabelledStream<'_>, opening_tags: &BTreeSet<u128>) {
    let is_free = |frame: &usize| {
        stream.labels[*frame].is_none() && !opening_tags.contains(&stream.tag(*frame))
    };
    let free: Vec<usize> = (0..stream.rows.len()).filter(is_free).collect();
    let runs = free.chunk_by(|earlier, later| *later == earlier + 1 && stream.continues(*later));
    let runs: Vec<Range<usize>> = runs.map(|run| run[0]..run[0] + run.len()).collect();
    let longest = runs.iter().map(Range::len).max().unwrap_or(0);
    let is_data = |run: &Range<usize>| {
        let before = run.start.checked_sub(1).and_then(|frame| stream.labels[frame]);
        let follows_opening = before.is_some_and(|label| label != Label::Idle);
        // Without a whole opening, the frames of a long one can pass for data.
        let is_long =
            run.len() >= LONG_RUN && (!opening_tags.is_empty() || run.len() * 4 >= longest);
        run.len() >= 2 && (follows_opening || is_long)
    };
    let mut runs: Vec<Range<usize>> = runs.into_iter().filter(is_data).collect();
    let inner = runs.iter().flat_map(|run| run.start..run.end - 1);
    let data_tags: BTreeSet<u128> = inner.map(|frame| stream.tag(frame)).collect();
    let sender = stream.stream.sender;
    for run in &mut runs {
        let last = run.end - 1;
        // The last frame of a recording may be the first with another OkBit.
        let may_close = stream.data(last).iter().all(|byte| *byte == 0)
            || stream
                .stream
                .frames
                .get(run.end)
                .map_or(stream.stream.ends_idle, |next| next.after_idle);
        if !data_tags.contains(&stream.tag(last)) {
            stream.labels[last] =
                may_close.then(|| Label::Frame(FrameType::of(sender, Purpose::Closing)));
            run.end = last;
        }
        stream.labels[run.clone()].fill(Some(Label::Frame(FrameType::of(sender, Purpose::Data))));
    }
    stream.data_runs = runs;
}
