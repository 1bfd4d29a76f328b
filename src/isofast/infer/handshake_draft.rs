//! Writes the keys that describe the course of a connection: `opening`, `sequence` and `idle`.

use super::advice;
use super::draft_writer::{DraftWriter, evidence};
use super::example::Example;
use super::format::InferredFormat;
use super::recurrence::Recurrence;
use super::type_codes::valid_idle;
use crate::isofast::wire::{Filler, Role, Slot};

/// Where a direction's first data frame gets its number.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstNumber {
    Fixed(u32),
    Continued,
    ChosenBy(Role),
}

impl FirstNumber {
    const PLAIN: [FirstNumber; 3] =
        [FirstNumber::Continued, FirstNumber::Fixed(0), FirstNumber::Fixed(1)];

    /// Whether some example confirms this for `sender`'s data, and none contradicts it. `fields`
    /// are the places of `first_sequence_no` in the indication and the response.
    fn fits(self, sender: Role, examples: &[Example<'_>], fields: &[Option<Slot>; 2]) -> bool {
        let starts = |example: &Example<'_>| {
            let number = match self {
                FirstNumber::Fixed(number) => number,
                FirstNumber::Continued => example.continued_number(),
                FirstNumber::ChosenBy(side) => {
                    fields[side as usize].as_ref()?.get(&example.messages[side as usize]) as u32
                }
            };
            example.starts_at(sender, number)
        };
        examples.iter().filter_map(starts).min() == Some(true)
    }

    fn text(self) -> String {
        match self {
            FirstNumber::Fixed(number) => number.to_string(),
            FirstNumber::Continued => "continued".into(),
            FirstNumber::ChosenBy(Role::Master) => "indication".into(),
            FirstNumber::ChosenBy(Role::Slave) => "response".into(),
        }
    }
}

/// The directions whose first data number must be in the indication or the response, the slave's
/// first.
pub fn announced_directions(examples: &[Example<'_>]) -> Vec<Role> {
    let is_plain =
        |sender| FirstNumber::PLAIN.iter().any(|it| it.fits(sender, examples, &[None, None]));
    [Role::Slave, Role::Master].into_iter().filter(|sender| !is_plain(*sender)).collect()
}

pub fn write_opening(formats: &[InferredFormat<'_>], writer: &mut DraftWriter) {
    let is_polled = formats.iter().all(|it| it.split.is_polled);
    let starts = if is_polled { "after_poll" } else { "with_last_piece" };
    writer.line(format!("\nopening:\n  response_starts: {starts}"));
    for (sender, key) in [(Role::Slave, "acknowledgement"), (Role::Master, "poll")] {
        let mut seen = formats.iter().filter_map(|it| it.split.filler(sender));
        let filler =
            seen.next().map(|first| if seen.all(|it| it == first) { first } else { Filler::Any });
        let (value, text) = match filler {
            Some(Filler::Zeros) => ("zeros", "in every such frame"),
            Some(Filler::Echo) => ("echo", "repeats the partner's last piece"),
            Some(Filler::Any) => ("any", "neither zeros nor an echo"),
            None => ("zeros", "an echo would be zeros too"),
        };
        if filler.is_none() {
            writer.leave_open(
                format!("opening: whether `{key}` is zeros or an echo"),
                advice::ONE_BYTE,
            );
        }
        writer.line(format!("  {key}: {value} # {}", evidence(filler.is_none(), text.into())));
    }
}

pub fn write_sequence(
    formats: &[InferredFormat<'_>],
    examples: &[Example<'_>],
    fields: &[Option<Slot>; 2],
    writer: &mut DraftWriter,
) {
    let mut lines = Vec::new();
    let numbered = || examples.iter().filter(|example| example.inferred.sequence_mask() != 0);
    if let Some(start) = numbered().find_map(|example| example.inferred.split.opening_start()) {
        lines.push(format!("opening_starts_at: {start}"));
    }
    for (sender, key) in Role::ALL.into_iter().zip(["outputs_start_at", "inputs_start_at"]) {
        if numbered().next().is_some() {
            lines.extend(first_number(sender, key, examples, fields, writer));
        } else if !examples.is_empty() {
            lines.push(format!("{key}: continued # no frame has a number"));
        }
    }
    if let Some(recurrence) = formats.iter().find_map(InferredFormat::recurrence) {
        let generated = examples.iter().filter(|it| it.inferred.recurrence().is_some());
        let in_opening = generated.filter_map(Example::generates_in_opening).max();
        if in_opening.is_none() {
            writer.leave_open(
                "sequence: whether the generator numbers the opening too",
                advice::OPENING,
            );
        }
        lines.extend(generator_lines(recurrence, in_opening == Some(true)));
    } else if let Some(wrap) = formats.iter().find_map(|it| it.split.number.early_wrap) {
        // A capture that lacks one frame can show one such wrap.
        if wrap.times_seen == 1 {
            writer.leave_open("sequence: `wraps_to`, which was seen once", advice::LONGER);
        }
        let text = evidence(wrap.times_seen == 1, format!("seen {} time(s)", wrap.times_seen));
        lines.extend([
            format!("highest: {}", wrap.highest),
            format!("wraps_to: {} # {text}", wrap.to),
        ]);
    }
    if !lines.is_empty() {
        writer.line(format!("\nsequence:\n  {}", lines.join("\n  ")));
    }
}

/// Decides where `sender`'s first data number comes from, and returns that key's line.
fn first_number(
    sender: Role,
    key: &str,
    examples: &[Example<'_>],
    fields: &[Option<Slot>; 2],
    writer: &mut DraftWriter,
) -> Option<String> {
    let recovered: Vec<u32> =
        examples.iter().filter_map(|it| it.first_data_number(sender)).collect();
    let chosen = [sender.other(), sender].map(FirstNumber::ChosenBy);
    let candidates = chosen.into_iter().chain(FirstNumber::PLAIN);
    let fitting: Vec<FirstNumber> =
        candidates.filter(|it| it.fits(sender, examples, fields)).collect();
    let fixed = recovered.first().map(|number| FirstNumber::Fixed(*number));
    let (start, is_open) =
        match (&fitting[..], fixed.filter(|it| it.fits(sender, examples, fields))) {
            ([first, others @ ..], _) => (*first, !others.is_empty()),
            ([], Some(fixed)) => (fixed, recovered.len() == 1),
            ([], None) if recovered.is_empty() => {
                writer.leave_open(
                    format!("sequence: `{key}`, since no data follows an opening"),
                    advice::OPENING,
                );
                return None;
            }
            ([], None) => {
                writer.cannot_express(format!(
                "the number of the {sender}'s first data frame is not fixed, continued or announced"
            ));
                return None;
            }
        };
    if is_open {
        writer
            .leave_open(format!("sequence: `{key}` has other readings that fit"), advice::OPENINGS);
    }
    let text = evidence(is_open, format!("fits {} opening(s)", recovered.len()));
    Some(format!("{key}: {} # {text}", start.text()))
}

fn generator_lines(recurrence: Recurrence, in_opening: bool) -> [String; 2] {
    let (keys, highest) = match recurrence {
        Recurrence::Linear { multiply, add, modulus } => {
            (format!("multiply: {multiply}, add: {add}"), modulus - 1)
        }
        Recurrence::Lfsr { taps } => {
            (format!("lfsr: {taps:#X}"), u64::from(u32::MAX >> taps.leading_zeros()))
        }
    };
    [
        format!("highest: {highest:#X}"),
        format!(
            "generator: {{ {keys}, in_opening: {in_opening} }} # gives each number from the last"
        ),
    ]
}

pub fn write_idle(formats: &[InferredFormat<'_>], writer: &mut DraftWriter) {
    let streams = formats.iter().flat_map(|it| it.split.streams());
    match (formats.iter().find_map(valid_idle), streams.filter_map(|it| it.stream.idle_fill).max())
    {
        (Some(idle), _) => writer.line(format!(
            "\nidle: {{ fill: {:#X}, sequence: {} }} # a valid frame, with the code `types.IDLE`",
            idle.fill, idle.number
        )),
        (None, Some(fill)) => {
            writer.line(format!("\nidle: {{ fill: {fill:#X} }} # every byte of the frame"))
        }
        (None, None) => {
            writer.leave_open("idle: what a side without a connection sends", advice::IDLE)
        }
    }
}
