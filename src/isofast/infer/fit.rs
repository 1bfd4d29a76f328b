//! How well a profile explains a recording, layer by layer.

use std::fmt;

use super::check_frames::judge_connection;
use super::recording::{Message, Recording};
use crate::isofast::wire::{Draft, FixedByte, HeaderField, MessageCodec};

/// One thing that a profile predicts, and how often it was right.
#[derive(Debug)]
pub struct Layer {
    pub name: String,
    pub explained: usize,
    pub total: usize,
    pub first_miss: Option<Miss>,
}

#[derive(Debug)]
pub struct Miss {
    pub packet: u64,
    pub why: String,
    pub bytes: Vec<u8>,
    /// Offsets into `bytes`.
    pub marked: Vec<usize>,
}

#[derive(Debug, Default)]
pub struct Fit {
    pub layers: Vec<Layer>,
    /// What the recording or the profile gives no way to check.
    pub unchecked: Vec<String>,
}

impl Miss {
    /// Marks the bytes that hold `bits`.
    pub fn new(packet: u64, bytes: &[u8], bits: &[usize], why: String) -> Miss {
        Miss {
            packet,
            why,
            bytes: bytes.to_vec(),
            marked: bits.iter().map(|bit| bit / 8).collect(),
        }
    }
}

/// The first constant that `bytes` do not have.
pub fn wrong_constant(packet: u64, bytes: &[u8], constants: &[FixedByte]) -> Option<Miss> {
    let FixedByte { byte, mask, value } =
        constants.iter().find(|it| bytes[it.byte] & it.mask != it.value)?;
    let why = format!("constant bits are {:#04x} instead of {value:#04x}", bytes[*byte] & mask);
    Some(Miss::new(packet, bytes, &[byte * 8], why))
}

impl Fit {
    pub fn of(recording: &Recording<'_>, draft: &Draft) -> Fit {
        let mut fit = Fit::default();
        for message in &recording.messages {
            fit.note("message length", wrong_length(recording, message));
        }
        let id = draft.message_codec(0, &[]);
        let by_flow = recording.by_flow(|bytes| id.get(bytes, HeaderField::Id));
        let unknown_ids = recording.messages.iter().filter(|message| {
            let (claimed, flows) =
                (id.get(&message.bytes, HeaderField::Id), || recording.flows_of(message));
            flows().count() > 1 && flows().all(|(_, flow)| u64::from(flow.isote.id) != claimed)
        });
        for Message { packet, bytes, .. } in unknown_ids {
            let why = format!("the bench has no IsoTE id {}", id.get(bytes, HeaderField::Id));
            fit.note("header id", Some(Miss::new(*packet, bytes, &id.bits(HeaderField::Id), why)));
        }
        for (flow, messages) in recording.flows.iter().zip(&by_flow) {
            let modules = &flow.isote.modules;
            let frames: Vec<_> =
                modules.iter().map(|it| (it.kind(), it.frame_len(flow.sender))).collect();
            let codec = draft.message_codec(flow.isote.id, &frames);
            fit.judge_messages(
                &codec.with_indices(modules.iter().map(|it| it.index())),
                modules.len(),
                messages,
            );
        }
        for streams in recording.streams(&by_flow) {
            judge_connection(&mut fit, draft, &streams);
        }
        fit
    }

    pub fn is_perfect(&self) -> bool {
        self.layers.iter().all(|layer| layer.explained == layer.total)
    }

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

    fn judge_messages(&mut self, codec: &MessageCodec, modules: usize, messages: &[&Message]) {
        let blank = codec.blank();
        let number = |index: usize| codec.get(&messages[index].bytes, HeaderField::Number) as u32;
        // Losses skip numbers, and a restart resets them, so either neighbour may vouch for one.
        let mut distinct: Vec<usize> = (0..messages.len()).collect();
        distinct.dedup_by_key(|index| &messages[*index].bytes);
        let rises = |pair: &[usize]| {
            let rise = number(pair[1]).wrapping_sub(number(pair[0])) & codec.number_mask();
            (1..=(codec.number_mask() / 4).min(100)).contains(&rise)
        };
        for (position, &index) in distinct.iter().enumerate() {
            let Message { packet, bytes, .. } = messages[index];
            let miss = |bits: &[usize], why| Miss::new(*packet, bytes, bits, why);
            self.note("header constants", wrong_constant(*packet, bytes, codec.constants()));
            let [actual, expected] = [bytes, &blank].map(|it| codec.get(it, HeaderField::Id));
            let wrong_id =
                || miss(&codec.bits(HeaderField::Id), format!("id {actual} instead of {expected}"));
            self.note("header id", (actual != expected).then(wrong_id));
            let around = &distinct[position.saturating_sub(2)..distinct.len().min(position + 3)];
            if around.len() > 1 && codec.number_mask() > 0 {
                let stuck = || {
                    miss(
                        &codec.bits(HeaderField::Number),
                        format!("number {} does not count up", number(index)),
                    )
                };
                self.note("header number", (!around.windows(2).any(rises)).then(stuck));
            }
            let wrong = (0..modules).find_map(|module| {
                let at = codec.fragment_byte(module);
                let expected =
                    codec.expected_fragment_byte(module).filter(|it| *it != bytes[at])?;
                Some(miss(
                    &[at * 8],
                    format!(
                        "{:#04x} instead of {expected:#04x} before module {}",
                        bytes[at],
                        module + 1
                    ),
                ))
            });
            if modules > 0 && codec.expected_fragment_byte(0).is_some() {
                self.note("fragment bytes", wrong);
            }
        }
    }
}

fn wrong_length(recording: &Recording<'_>, message: &Message) -> Option<Miss> {
    if recording.flows_of(message).next().is_some() {
        return None;
    }
    let (_, flow) = recording.routes_of(message).next()?;
    let why =
        format!("{} bytes, where the bench's modules give {}", message.bytes.len(), flow.length);
    Some(Miss::new(message.packet, &message.bytes, &[], why))
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:<24}{:>10}{:>10}", "layer", "explained", "of")?;
        for Layer { name, explained, total, .. } in &self.layers {
            let flag = if explained == total { "" } else { "  <-" };
            writeln!(f, "{name:<24}{explained:>10}{total:>10}{flag}")?;
        }
        for layer in &self.layers {
            if let Some(miss) = &layer.first_miss {
                write!(f, "\n{}, first unexplained in frame {}: {miss}", layer.name, miss.packet)?;
            }
        }
        self.unchecked.iter().try_for_each(|what| write!(f, "\nnot checked: {what}"))?;
        if self.unchecked.is_empty() { Ok(()) } else { writeln!(f) }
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
        writeln!(f, "{}\n  {start:>4}:{hex}", self.why)?;
        if self.marked.is_empty() { Ok(()) } else { writeln!(f, "       {}", marks.trim_end()) }
    }
}
