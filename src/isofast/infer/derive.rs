//! From a recording to a draft profile, layer by layer. The draft is then checked like any profile.

use std::collections::BTreeMap;

use super::check::check;
use super::draft_writer::DraftWriter;
use super::example::Example;
use super::format::{CrcModel, InferredFormat};
use super::recording::Recording;
use super::split::Connection;
use super::{advice, format_draft, fragment, handshake_draft, header, opening_draft};
use crate::engine::yaml::Source;
use crate::isofast::wire::{Assumption, Crc, Format, Profile};

/// More connections or frames of a format add time, and no evidence that matters.
const CONNECTIONS_PER_FORMAT: usize = 8;
const FRAMES_PER_STREAM: usize = 70_000;
/// Switching one assumption off can bring the next to light.
const CHECK_ROUNDS: usize = 4;

#[derive(Debug)]
pub struct Inference {
    /// The draft profile, as YAML.
    pub text: String,
    pub open_points: usize,
    /// Formats that have frames in the recording, and no CRC that explains them.
    pub unexplained_formats: Vec<Format>,
    /// What the recording shows, and no keys were found for.
    pub inexpressible: Vec<String>,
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
        "no fit: the first five bytes of the {0} messages do not hold the bench's IsoTE id and a counter; check the id, and record at least 20 messages. If both are right, a profile cannot express this header"
    )]
    Header(usize),
}

pub fn infer(recording: &Recording<'_>) -> Result<Inference, NoFit> {
    let first = recording.messages.first().ok_or(NoFit::NoTraffic)?;
    let count = recording.messages.len();
    if recording.messages.iter().all(|message| recording.flows_of(message).next().is_none()) {
        let expected = recording.routes_of(first).map(|(_, flow)| flow.length).next().unwrap_or(0);
        return Err(NoFit::Lengths { count, expected, actual: first.bytes.len() });
    }
    let mut writer = DraftWriter::default();
    let id = header::infer(recording, &mut writer).ok_or(NoFit::Header(count))?;
    let by_flow = recording.by_flow(|bytes| id.get(bytes));
    fragment::infer(recording, &by_flow, &mut writer);
    let mut streams = recording.streams(&by_flow);
    streams.retain(|pair| pair.iter().any(|stream| !stream.frames.is_empty()));
    streams.iter_mut().flatten().for_each(|stream| stream.frames.truncate(FRAMES_PER_STREAM));

    let models = Format::ALL.map(|format| {
        let pairs = streams.extract_if(.., |pair| pair[0].connection.format == format);
        CrcModel::new(format, pairs.take(CONNECTIONS_PER_FORMAT).collect())
    });
    let formats: Vec<InferredFormat<'_>> = models.iter().filter_map(CrcModel::infer).collect();
    for format in Format::ALL {
        match formats.iter().find(|inferred| inferred.format == format) {
            Some(inferred) => format_draft::write(inferred, &formats, &mut writer),
            None => {
                writer.leave_open(format!("{format}: no frame was recorded"), advice::BOTH_FORMATS)
            }
        }
    }
    write_handshake(&formats, &mut writer);
    write_config_signature(recording, &formats, &mut writer);
    check_draft(recording, &mut writer);
    let unexplained = formats.iter().filter(|inferred| inferred.crcs.is_empty());
    Ok(Inference {
        text: writer.text(),
        open_points: writer.open.len(),
        unexplained_formats: unexplained.map(|inferred| inferred.format).collect(),
        inexpressible: writer.inexpressible,
    })
}

fn write_handshake(formats: &[InferredFormat<'_>], writer: &mut DraftWriter) {
    let examples = Example::all(formats);
    let with_crc = || formats.iter().filter(|inferred| !inferred.crcs.is_empty());
    let mut fields = [None, None];
    if !examples.is_empty() {
        fields = opening_draft::write(
            &examples,
            &handshake_draft::announced_directions(&examples),
            writer,
        );
        handshake_draft::write_opening(formats, writer);
    } else if with_crc().flat_map(|it| &it.split.connections).any(has_unknown_opening) {
        writer.cannot_express(
            "the frames before the data are no opening in pieces that holds the bench's `slave_config_signature`",
        );
    } else if with_crc().next().is_some() || formats.is_empty() {
        let point =
            "indication and response: no whole opening with the bench's signature was found";
        writer.leave_open(point, advice::OPENING);
    }
    handshake_draft::write_sequence(formats, &examples, &fields, writer);
    if with_crc().next().is_some() {
        handshake_draft::write_idle(formats, writer);
    }
}

/// Whether the recording holds all that happened between an idle side and the data. The two sides
/// then take turns without a frame missing.
fn has_unknown_opening(connection: &Connection<'_>) -> bool {
    let [master, slave] = connection.streams.each_ref().map(|it| it.stream);
    let Some(data) = connection.streams[0].data_runs.last().map(|run| run.start) else {
        return false;
    };
    let answers = |frame: usize| slave.frames_before(master.frames[frame].order);
    let began_idle =
        [master, slave].iter().any(|it| it.frames.first().is_some_and(|first| first.after_idle));
    began_idle && data > 0 && (1..=data).all(|frame| answers(frame) == frame)
}

/// One configuration and its signature cannot give a polynomial, but they can confirm one.
fn write_config_signature(
    recording: &Recording<'_>,
    formats: &[InferredFormat<'_>],
    writer: &mut DraftWriter,
) {
    let configs = || recording.bench.connections().filter_map(|(_, it)| it.slave_config.as_ref());
    let of_frames = formats.iter().flat_map(|it| &it.crcs).map(|it| it.constants.parameters);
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

/// Holds the draft against its own recording. It switches off the assumptions that the devices
/// contradict, and reports whatever else the draft does not explain.
fn check_draft(recording: &Recording<'_>, writer: &mut DraftWriter) {
    let mut contradicted: BTreeMap<Assumption, String> = BTreeMap::new();
    let section = |contradicted: &BTreeMap<Assumption, String>| {
        let lines = contradicted
            .iter()
            .map(|(name, why)| format!("\n  {name}: false # UNDETERMINED: {why}"));
        if contradicted.is_empty() {
            String::new()
        } else {
            format!("\nassumptions:{}", lines.collect::<String>())
        }
    };
    let mut misses = Vec::new();
    for _ in 0..CHECK_ROUNDS {
        let text = writer.text() + &section(&contradicted);
        let fit = match Source::from_bytes("draft", text.as_bytes())
            .and_then(|it| check(recording, &it))
        {
            Ok(fit) => fit,
            Err(error) => return writer.cannot_express(error.message()),
        };
        let before = contradicted.len();
        misses.clear();
        // The other layers mean nothing once frames are misread.
        let readable = fit.layers.iter().all(|it| it.assumption().is_some() || it.may_be_traffic());
        for layer in &fit.layers {
            let Some(miss) = &layer.first_miss else { continue };
            let why = format!("frame {}: {}", miss.packet, miss.why).replace(char::is_control, " ");
            match layer.assumption().filter(|it| readable && !contradicted.contains_key(it)) {
                Some(assumption) => drop(contradicted.insert(assumption, why)),
                None => misses.push((layer.may_be_traffic(), format!("{}, {why}", layer.name))),
            }
        }
        if contradicted.len() == before {
            break;
        }
    }
    for name in contradicted.keys() {
        writer.leave_open(
            format!("assumptions: whether `{name}` is false, or the device broke it"),
            advice::ASK,
        );
    }
    writer.line(section(&contradicted));
    let is_explained = !writer.inexpressible.is_empty();
    match misses.into_iter().min_by_key(|(is_rare, _)| *is_rare) {
        Some((true, what)) => writer.leave_open(format!("not explained: {what}"), advice::FAULTS),
        Some((false, what)) if !is_explained => writer.cannot_express(what),
        _ => {}
    }
}
