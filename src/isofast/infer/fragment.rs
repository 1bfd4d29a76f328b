//! The byte before each module's frame.

use super::advice;
use super::bits::{self, nearly_all};
use super::draft_writer::{DraftWriter, evidence};
use super::recording::{Message, Recording};
use crate::isofast::wire::{FragmentContent, ModuleKind};

/// Writes `message.fragment`: the content whose constant part is the same for all modules of a kind.
pub fn infer(recording: &Recording<'_>, by_flow: &[Vec<&Message>], writer: &mut DraftWriter) {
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
        writer.cannot_express("fragment byte: it is no constant, position, index or length");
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
