//! From a recording to a draft profile, layer by layer.

use super::frame::{Groundwork, Inferred};
use super::opening::{self, Example};
use super::recording::Recording;
use super::sheet::Sheet;
use super::{advice, frame_report, header};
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
    let mut sheet = Sheet::default();
    let id = header::infer(recording, &mut sheet).ok_or(NoFit::Header)?;
    let mut streams = recording.streams(&recording.by_flow(|bytes| id.get(bytes)));
    streams.retain(|pair| pair.iter().any(|stream| !stream.frames.is_empty()));
    streams.iter_mut().flatten().for_each(|stream| stream.frames.truncate(FRAMES_PER_STREAM));

    let groundwork = Format::ALL.map(|format| {
        let pairs = streams.extract_if(.., |pair| pair[0].connection.format == format);
        Groundwork::new(format, pairs.take(CONNECTIONS_PER_FORMAT).collect())
    });
    let mut formats = Vec::new();
    for (format, groundwork) in Format::ALL.into_iter().zip(&groundwork) {
        match groundwork.infer() {
            Some(inferred) => {
                frame_report::write(&inferred, &mut sheet);
                formats.push(inferred);
            }
            None => {
                sheet.leave_open(format!("{format}: no frame was recorded"), advice::BOTH_FORMATS)
            }
        }
    }
    let examples = examples(&formats, &sheet);
    if examples.is_empty() {
        let point =
            "indication and response: no whole opening with the bench's signature was found";
        sheet.leave_open(point, advice::OPENING);
    } else {
        opening::infer(&examples, &mut sheet);
    }
    config_signature(recording, &formats, &mut sheet);
    Ok(Inference {
        text: sheet.text(),
        open_points: sheet.open.len(),
        unexplained_formats: formats
            .iter()
            .filter(|it| it.crc.is_none())
            .map(|it| it.format)
            .collect(),
    })
}

/// The draft so far supplies the codecs that test a guess at a first sequence number.
fn examples<'a>(formats: &'a [Inferred<'a>], sheet: &Sheet) -> Vec<Example<'a>> {
    let source = Source::from_bytes("draft", sheet.text().as_bytes());
    let draft = source.and_then(|source| Draft::from_source(&source)).ok();
    let mut examples = Vec::new();
    for (tracks, openings) in formats.iter().flat_map(|it| &it.division.connections) {
        let connection = tracks[0].stream.connection;
        for opening in openings.iter().take(8) {
            let first_data = Role::ALL.map(|sender| {
                let track = &tracks[sender as usize];
                let run = track.run_from(opening.frames[sender as usize].end)?;
                let codec =
                    draft.as_ref()?.frame_codec(connection.format, track.stream.data_len())?;
                Some((codec, track.stream.frames[run.start].bytes))
            });
            examples.push(Example { connection, opening, first_data });
        }
    }
    examples
}

/// One configuration and its signature cannot give a polynomial, but they can confirm one.
fn config_signature(recording: &Recording<'_>, formats: &[Inferred<'_>], sheet: &mut Sheet) {
    let configs = || recording.bench.connections().filter_map(|(_, it)| it.slave_config.as_ref());
    let of_frames = formats.iter().filter_map(|it| Some(it.crc.as_ref()?.1.parameters));
    let candidates = of_frames.chain([Profile::reference().config_signature_crc()]);
    let fitting = candidates.filter(|it| it.width == 32).find(|parameters| {
        let crc = Crc::new(*parameters);
        configs().map(|it| crc.checksum(&it.bytes) == u64::from(it.signature)).min() == Some(true)
    });
    match fitting {
        Some(crc) => sheet.line(format!(
            "\nconfig_signature: # gives the bench's signature for the bench's configuration\n  \
             polynomial: {:#010X}\n  init: {:#010X}\n  reflect_in: {}\n  reflect_out: {}\n  xor_out: {:#010X}",
            crc.polynomial, crc.init, crc.reflect_in, crc.reflect_out, crc.xor_out
        )),
        None if configs().next().is_none() => {
            sheet.leave_open("config_signature: the bench has no configuration", advice::CONFIGURATION);
        }
        None => sheet.leave_open("config_signature: no CRC in use gives the bench's", advice::ASK),
    }
}
