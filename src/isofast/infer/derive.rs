//! From a recording to a draft profile, layer by layer.

use super::draft_writer::DraftWriter;
use super::frame::{CrcModel, Inferred};
use super::opening::{self, Example};
use super::recording::Recording;
use super::{advice, frame_draft, header};
use crate::engine::yaml::Source;
use crate::isofast::wire::{Crc, Draft, Format, Profile, Role};

/// More connections or frames of a format add time, and no evidence that matters.
const CONNECTIONS_PER_FORMAT: usize = 8;
const FRAMES_PER_STREAM: usize = 70_000;

#[derive(Debug)]
pub struct Inference {
    /// The draft profile, as YAML.
    pub text: String,
    pub open_points: usize,
    /// Formats that have frames in the recording, and no CRC that explains them.
    pub unexplained_formats: Vec<Format>,
}

#[derive(Debug, thiserror::Error)]
pub enum NoFit {
    #[error("no fit: the capture has no datagram with the bench's addresses or ports")]
    NoTraffic,
    #[error(
        "no fit: none of the {count} datagrams has a length that the bench's modules give (the first has {actual} bytes, not {expected}); check the bench's formats and data lengths"
    )]
    Lengths { count: usize, expected: usize, actual: usize },
    #[error(
        "no fit: the first five bytes of the messages do not hold the bench's IsoTE id and a counter; check the id, and record at least 20 messages"
    )]
    Header,
}

pub fn infer(recording: &Recording<'_>) -> Result<Inference, NoFit> {
    let first = recording.messages.first().ok_or(NoFit::NoTraffic)?;
    if recording.messages.iter().all(|message| recording.flows_of(message).next().is_none()) {
        let expected = recording.routes_of(first).map(|(_, flow)| flow.length).next().unwrap_or(0);
        let (count, actual) = (recording.messages.len(), first.bytes.len());
        return Err(NoFit::Lengths { count, expected, actual });
    }
    let mut writer = DraftWriter::default();
    let id = header::infer(recording, &mut writer).ok_or(NoFit::Header)?;
    let mut streams = recording.streams(&recording.by_flow(|bytes| id.get(bytes)));
    streams.retain(|pair| pair.iter().any(|stream| !stream.frames.is_empty()));
    streams.iter_mut().flatten().for_each(|stream| stream.frames.truncate(FRAMES_PER_STREAM));

    let model = Format::ALL.map(|format| {
        let pairs = streams.extract_if(.., |pair| pair[0].connection.format == format);
        CrcModel::new(format, pairs.take(CONNECTIONS_PER_FORMAT).collect())
    });
    let mut formats = Vec::new();
    for (format, model) in Format::ALL.into_iter().zip(&model) {
        match model.infer() {
            Some(inferred) => {
                frame_draft::write(&inferred, &mut writer);
                formats.push(inferred);
            }
            None => {
                writer.leave_open(format!("{format}: no frame was recorded"), advice::BOTH_FORMATS)
            }
        }
    }
    let examples = examples(&formats, &writer);
    if examples.is_empty() {
        let point =
            "indication and response: no whole opening with the bench's signature was found";
        writer.leave_open(point, advice::OPENING);
    } else {
        opening::infer(&examples, &mut writer);
    }
    config_signature(recording, &formats, &mut writer);
    Ok(Inference {
        text: writer.text(),
        open_points: writer.open.len(),
        unexplained_formats: formats
            .iter()
            .filter(|it| it.crc.is_none())
            .map(|it| it.format)
            .collect(),
    })
}

/// The draft so far supplies the codecs that test a guess at a first sequence number.
fn examples<'a>(formats: &'a [Inferred<'a>], writer: &DraftWriter) -> Vec<Example<'a>> {
    let source = Source::from_bytes("draft", writer.text().as_bytes());
    let draft = source.and_then(|source| Draft::from_source(&source)).ok();
    let mut examples = Vec::new();
    for (sides, openings) in formats.iter().flat_map(|it| &it.split.connections) {
        let connection = sides[0].stream.connection;
        for opening in openings.iter().take(8) {
            let first_data = Role::ALL.map(|sender| {
                let side = &sides[sender as usize];
                let run = side.run_from(opening.frames[sender as usize].end)?;
                let codec =
                    draft.as_ref()?.frame_codec(connection.format, side.stream.data_len())?;
                Some((codec, side.stream.frames[run.start].bytes))
            });
            examples.push(Example { connection, opening, first_data });
        }
    }
    examples
}

/// One configuration and its signature cannot give a polynomial, but they can confirm one.
fn config_signature(recording: &Recording<'_>, formats: &[Inferred<'_>], writer: &mut DraftWriter) {
    let configs = || recording.bench.connections().filter_map(|(_, it)| it.slave_config.as_ref());
    let of_frames = formats.iter().filter_map(|it| Some(it.crc.as_ref()?.1.parameters));
    let candidates = of_frames.chain(Profile::reference().config_signature_crc());
    let fitting = candidates.filter(|it| it.width == 32).find(|parameters| {
        let crc = Crc::new(*parameters);
        configs().map(|it| crc.checksum(&it.bytes) == u64::from(it.signature)).min() == Some(true)
    });
    match fitting {
        Some(crc) => writer.line(format!(
            "\nconfig_signature: # gives the bench's signature for the bench's configuration\n  \
             polynomial: {:#010X}\n  init: {:#010X}\n  reflect_in: {}\n  reflect_out: {}\n  xor_out: {:#010X}",
            crc.polynomial, crc.init, crc.reflect_in, crc.reflect_out, crc.xor_out
        )),
        None if configs().next().is_none() => {
            writer.leave_open("config_signature: the bench has no configuration", advice::CONFIGURATION);
        }
        None => writer.leave_open("config_signature: no CRC in use gives the bench's", advice::ASK),
    }
}
