//! What `decode` prints for a datagram.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::{Value, json};

use super::decoder::{DecodedMessage, DecodedModule, FrameStatus};
use crate::engine::capture::Seen;
use crate::engine::time::{Human, Time, nanos};
use crate::isofast::wire::{FrameType, Indication, Response, Role};

const FORMAT_VERSION: u32 = 1;
/// Longer data is cut in the text form.
const SHOWN_BYTES: usize = 32;

/// `start` is the time that the listing counts from.
pub fn text(
    out: &mut impl Write,
    seen: &Seen<'_>,
    is_copy: bool,
    message: Option<&DecodedMessage>,
    start: Time,
) -> io::Result<()> {
    let datagram = &seen.datagram;
    let seconds = seen.time.0.saturating_sub(start.0) as f64 / 1e9;
    write!(
        out,
        "{:>6} {seconds:>11.6}  {} > {}",
        seen.frame, datagram.source, datagram.destination
    )?;
    if let Some(message) = message {
        write!(out, "  {}  IsoTE {}", message.sender, message.isote)?;
        message.number.iter().try_for_each(|number| write!(out, "  message {number}"))?;
    }
    let marks = [
        (message.is_some_and(|message| message.resend), "resend"),
        (is_copy, "copy"),
        (seen.cut, "cut by snaplen"),
        (datagram.fragmented, "IP fragments"),
        (datagram.ip_options, "IP options"),
    ];
    for (_, mark) in marks.iter().filter(|(applies, _)| *applies) {
        write!(out, "  ({mark})")?;
    }
    if let Some(fault) = message.and_then(|message| message.fault) {
        write!(out, "  MALFORMED: {fault}")?;
    }
    let modules = message.map_or(&[][..], |message| &message.modules);
    if modules.is_empty() {
        write!(out, "  {} bytes  {}", datagram.payload.len(), shortened(datagram.payload))?;
    }
    writeln!(out)?;
    modules.iter().try_for_each(|module| module_text(out, module))
}

fn module_text(out: &mut impl Write, module: &DecodedModule) -> io::Result<()> {
    const INDENT: &str = "                    ";
    let (id, data) = (module.id, shortened(&module.data));
    let Some(frame) = &module.frame else {
        return writeln!(out, "{INDENT}SPC     {id:<5}  {data}");
    };
    write!(out, "{INDENT}ISOfast {id:<5}  ")?;
    if frame.status == FrameStatus::Idle {
        return writeln!(out, "IDLE");
    }
    let kind = frame.kind.map_or("?", FrameType::name);
    let number = frame.sequence.map_or("?".into(), |number| number.to_string());
    write!(out, "{kind:<10} #{number:<10} ok={}  {data}", u8::from(frame.ok))?;
    match &frame.status {
        FrameStatus::Bad(why) => writeln!(out, "  BAD: {why}")?,
        FrameStatus::Repeat => writeln!(out, "  (repeat)")?,
        FrameStatus::Unverified => writeln!(out, "  (unverified)")?,
        FrameStatus::Valid | FrameStatus::Idle => writeln!(out)?,
    }
    if let Some(it) = &frame.indication {
        writeln!(
            out,
            "{INDENT}  indication: version {}, OpenTMO {}, ActiveWDT {}, SlaveConfigSignature \
             {:#010X}, configuration signature {:#010X}, first number {}, {} bytes of configuration",
            it.protocol_version,
            Human(it.open_tmo),
            Human(it.active_wdt),
            it.slave_config_signature,
            it.config_parameter_signature,
            it.first_sequence_no,
            it.config_length,
        )?;
    }
    frame.response.iter().try_for_each(|Response { result, echo, first_sequence_no }| {
        writeln!(out, "{INDENT}  response: {result}, echo {echo}, first number {first_sequence_no}")
    })
}

fn shortened(bytes: &[u8]) -> String {
    match bytes.split_at_checked(SHOWN_BYTES) {
        Some((start, rest)) if !rest.is_empty() => format!("{}...", hex::encode(start)),
        _ => hex::encode(bytes),
    }
}

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    frame: u64,
    time_ns: Time,
    source: std::net::SocketAddrV4,
    destination: std::net::SocketAddrV4,
    payload: String,
    cut: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    copy: bool,
    #[serde(flatten)]
    message: Option<MessageFields<'a>>,
}

#[derive(Serialize)]
struct MessageFields<'a> {
    sender: Role,
    isote: u16,
    number: Option<u32>,
    resend: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    malformed: Option<String>,
    modules: Vec<ModuleFields<'a>>,
}

#[derive(Serialize)]
struct ModuleFields<'a> {
    module: &'static str,
    id: u16,
    data: String,
    #[serde(flatten)]
    frame: Option<FrameFields<'a>>,
}

#[derive(Serialize)]
struct FrameFields<'a> {
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    why: Option<&'a str>,
    r#type: Option<FrameType>,
    sequence: Option<u32>,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    indication: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    response: Option<Value>,
}

pub fn json_line(
    out: &mut impl Write,
    seen: &Seen<'_>,
    is_copy: bool,
    message: Option<&DecodedMessage>,
) -> io::Result<()> {
    let line = Line {
        version: FORMAT_VERSION,
        frame: seen.frame,
        time_ns: seen.time,
        source: seen.datagram.source,
        destination: seen.datagram.destination,
        payload: hex::encode(seen.datagram.payload),
        cut: seen.cut,
        copy: is_copy,
        message: message.map(|message| MessageFields {
            sender: message.sender,
            isote: message.isote,
            number: message.number,
            resend: message.resend,
            malformed: message.fault.map(|fault| fault.to_string()),
            modules: message.modules.iter().map(module_fields).collect(),
        }),
    };
    serde_json::to_writer(&mut *out, &line)?;
    writeln!(out)
}

fn module_fields(module: &DecodedModule) -> ModuleFields<'_> {
    ModuleFields {
        module: if module.frame.is_some() { "isofast" } else { "spc" },
        id: module.id,
        data: hex::encode(&module.data),
        frame: module.frame.as_ref().map(|frame| FrameFields {
            status: frame.status.name(),
            why: match &frame.status {
                FrameStatus::Bad(why) => Some(why),
                _ => None,
            },
            r#type: frame.kind,
            sequence: frame.sequence,
            ok: frame.ok,
            indication: frame.indication.as_ref().map(indication_json),
            response: frame.response.as_ref().map(|it| {
                let result = it.result.to_string();
                json!({ "result": result, "echo": it.echo, "first_sequence_no": it.first_sequence_no })
            }),
        }),
    }
}

fn indication_json(indication: &Indication) -> Value {
    json!({
        "protocol_version": indication.protocol_version,
        "open_tmo_ns": nanos(indication.open_tmo),
        "active_wdt_ns": nanos(indication.active_wdt),
        "slave_config_signature": indication.slave_config_signature,
        "config_parameter_signature": indication.config_parameter_signature,
        "first_sequence_no": indication.first_sequence_no,
        "config": hex::encode(&indication.config),
    })
}
