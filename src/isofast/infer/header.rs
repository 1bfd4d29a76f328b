//! The IsoTE header and the fragment byte.

use super::advice;
use super::bits::{self, Row, mask, nearly_all, unaligned_ends, wide};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::recording::{Message, Recording};
use crate::isofast::wire::{FragmentContent, HEADER_LEN, ModuleKind, Name, Slot};

/// Enough to see a 16-bit counter carry into its top bit.
const MESSAGES_PER_FLOW: usize = 70_000;

/// One way to read the header.
struct Layout {
    id: Slot,
    number: Slot,
    length: Option<(Slot, i32)>,
    steps: usize,
    usual: Row,
    /// Bits that change and belong to no field.
    unexplained: u128,
}

impl Layout {
    fn unusualness(&self) -> (u32, u32, bool, u32) {
        (
            self.unexplained.count_ones(),
            unaligned_ends(&self.id) + unaligned_ends(&self.number),
            bits::orders_differ(&self.id, &self.number),
            self.number.width().abs_diff(16),
        )
    }
}

/// Writes the `message` section, and returns the id's place. `None` if no header fits.
pub fn infer(recording: &Recording<'_>, writer: &mut DraftWriter) -> Option<Slot> {
    let layouts = id_places(recording).into_iter().flat_map(|id| layouts(recording, id));
    let mut layouts: Vec<Layout> = layouts.collect();
    layouts.sort_by_key(Layout::unusualness);
    let best = layouts.first()?;
    let plainest = best.unusualness();
    let alternatives = || {
        layouts
            .iter()
            .filter(|it| (it.unusualness().0, it.unusualness().1) == (plainest.0, plainest.1))
    };
    let id_is_open = alternatives().any(|it| it.id != best.id);
    let number_is_open = alternatives().any(|it| it.id == best.id && it.number != best.number);
    if id_is_open {
        writer.leave_open("header: the id also reads correctly elsewhere", advice::DISTINCT_IDS);
    }
    if number_is_open {
        writer.leave_open("header: how far the message number reaches", advice::LONGER);
    }
    if best.unexplained != 0 {
        writer.leave_open("header: some bits change and fit no field", advice::ASK);
    }
    let counts = format!("rises by one in {} new messages", best.steps);
    let mut fields = vec![
        Found::new(Name::Id, &best.id, evidence(id_is_open, "holds the bench's IsoTE id".into())),
        Found::new(Name::Number, &best.number, evidence(number_is_open, counts)),
    ];
    fields.extend(best.length.iter().map(|(slot, add)| {
        Found::new(Name::Length, slot, "follows the message's length").with(format!("add: {add}"))
    }));
    let constants = constants(&best.usual[..HEADER_LEN], &best.unexplained.to_be_bytes());
    writer.line("\nmessage:\n  header:");
    writer.record("    ", &Record { fields, constants, data_offset: None });
    infer_fragment(recording, &recording.by_flow(|bytes| best.id.get(bytes)), writer);
    Some(best.id.clone())
}

fn id_places(recording: &Recording<'_>) -> Vec<Slot> {
    let fitting = recording.messages.iter().filter(|it| recording.flows_of(it).next().is_some());
    let sample: Vec<&Message> = fitting.step_by(recording.messages.len() / 2000 + 1).collect();
    let mut places = bits::slots(16, HEADER_LEN);
    places.retain(|slot| {
        let holds_id = |message: &&&Message| {
            recording
                .flows_of(message)
                .any(|(_, it)| slot.get(&message.bytes) == u64::from(it.isote.id))
        };
        nearly_all(sample.iter().filter(holds_id).count(), sample.len())
    });
    places
}

fn layouts(recording: &Recording<'_>, id: Slot) -> Vec<Layout> {
    let mut pairs = Vec::new();
    let mut lengths = Vec::new();
    for messages in recording.by_flow(|bytes| id.get(bytes)) {
        let rows = messages.iter().map(|message| bits::row_of(&message.bytes[..HEADER_LEN], &[]));
        let mut rows: Vec<Row> = rows.take(MESSAGES_PER_FLOW).collect();
        rows.dedup();
        pairs.extend(rows.windows(2).map(|pair| (wide(&pair[0]), wide(&pair[1]))));
        lengths.extend(rows.get(rows.len() / 2).map(|row| (*row, messages[0].bytes.len())));
    }
    let mut layouts = Vec::new();
    for counter in bits::find_counters(&pairs, HEADER_LEN, mask(&id)) {
        for number in counter.widths(HEADER_LEN, 24).filter(|it| mask(it) & mask(&id) == 0) {
            let taken = mask(&id) | mask(&number);
            let length = bits::find_length(&lengths, HEADER_LEN, [0, -5], taken);
            let taken = taken | length.as_ref().map_or(0, |(slot, _)| mask(slot));
            let rest = || pairs.iter().map(|(row, _)| row & !taken);
            let Some((usual, count)) = bits::commonest(rest()) else { continue };
            let unexplained = match count * 100 >= pairs.len() * 97 {
                true => 0,
                false => rest().fold(0, |bits, row| bits | (row ^ usual)),
            };
            let (id, steps, usual) = (id.clone(), counter.steps, usual.to_be_bytes());
            layouts.push(Layout { id, number, length, steps, usual, unexplained });
        }
    }
    layouts
}

fn infer_fragment(recording: &Recording<'_>, by_flow: &[Vec<&Message>], writer: &mut DraftWriter) {
    let contents = &FragmentContent::ALL[..4];
    // Each module's kind, its usual byte, and what each of `contents` would add to a base.
    let mut seen = Vec::new();
    let mut is_steady = true;
    for (flow, messages) in recording.flows.iter().zip(by_flow) {
        for (position, (module, frame)) in flow.isote.modules.iter().zip(&flow.frames).enumerate() {
            let bytes = messages.iter().map(|message| message.bytes[frame.start - 1]);
            let Some((byte, count)) = bits::commonest(bytes) else { continue };
            is_steady &= nearly_all(count, messages.len());
            seen.push((
                module.kind(),
                byte,
                [0, position as u8, module.index() as u8, frame.len() as u8],
            ));
        }
    }
    let has = |kind| seen.iter().any(|(own, ..)| *own == kind);
    let fits = contents.iter().enumerate().filter_map(|(index, content)| {
        let base = |kind| {
            let of_kind = seen.iter().filter(|(own, ..)| *own == kind);
            let mut bases = of_kind.map(|(_, byte, added)| byte.wrapping_sub(added[index]));
            let first = bases.next().unwrap_or(0);
            bases.all(|base| base == first).then_some(first)
        };
        Some((content, base(ModuleKind::Isofast)?, base(ModuleKind::Spc)?))
    });
    let mut fits: Vec<_> = fits.filter(|_| is_steady).collect();
    fits.sort_by_key(|(_, isofast, spc)| *isofast != 0 || *spc != 0);
    let Some((content, isofast, spc)) = fits.first() else {
        writer.leave_open("fragment byte: no constant, index or length fits it", advice::ASK);
        return writer.line("  fragment: { holds: unknown }");
    };
    if fits.len() > 1 {
        let names: Vec<_> = fits.iter().map(|(content, ..)| content.name()).collect();
        let point = format!("fragment byte: which of {} it holds", names.join(", "));
        writer.leave_open(point, advice::MORE_MODULES);
    }
    let mut keys = format!("holds: {content}");
    for (kind, key, base) in
        [(ModuleKind::Isofast, "isofast", isofast), (ModuleKind::Spc, "spc", spc)]
    {
        if has(kind) {
            keys += &format!(", {key}: {base}");
        } else {
            writer
                .leave_open(format!("fragment byte: its value for `{key}`"), advice::MORE_MODULES);
        }
    }
    let text = evidence(fits.len() > 1, format!("fits all {} fragments", seen.len()));
    writer.line(format!("  fragment: {{ {keys} }} # {text}"));
}
