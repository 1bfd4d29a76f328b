//! ISOfast's packets as rows of a ladder diagram.

use std::sync::Arc;

use crate::engine::capture::Seen;
use crate::engine::decoder::{self, DecodedPacket, Fields, RecordedPacket};
use crate::engine::net::{Datagram, Unwrapper};
use crate::engine::text::count;
use crate::engine::time::Human;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{DecodedFrame, DecodedMessage, DecodedModule, Decoder, FrameStatus};

const DATA_BYTES_SHOWN: usize = 16;

pub struct LadderDecoder {
    bench: Arc<Bench>,
    relayed: bool,
    /// An opaque bench has none. A relay has a second one for what it took in.
    decoders: Vec<Decoder>,
    /// A relay's two copies of a datagram share their IP identification, so each way has its own.
    unwrappers: [Unwrapper; 2],
}

impl LadderDecoder {
    pub fn new(bench: Arc<Bench>, relayed: bool) -> LadderDecoder {
        let has_frames = !bench.opaque && bench.connections().next().is_some();
        let count = if has_frames { 1 + usize::from(relayed) } else { 0 };
        let decoders = (0..count).map(|_| Decoder::new(bench.clone())).collect();
        LadderDecoder { bench, relayed, decoders, unwrappers: Default::default() }
    }
}

impl decoder::Decoder for LadderDecoder {
    fn decode(&mut self, packet: &RecordedPacket<'_>, with_fields: bool) -> DecodedPacket {
        let intercepted = self.relayed && !packet.outbound;
        let mut decoded =
            DecodedPacket { from_left: packet.outbound, intercepted, ..Default::default() };
        let Some(mut datagram) =
            self.unwrappers[usize::from(packet.outbound)].ethernet(packet.frame)
        else {
            return DecodedPacket { label: "IP fragment".into(), ..decoded };
        };
        if self.relayed {
            decoded.from_left = readdress(&self.bench, &mut datagram).unwrap_or(packet.outbound);
        }
        decoded.label = format!("{}-byte datagram", datagram.payload.len());
        let Some(decoder) = self.decoders.get_mut(usize::from(intercepted)) else {
            let whole = decoder::DecodedFrame { name: decoded.label.clone(), ..Default::default() };
            return DecodedPacket { frames: vec![whole], ..decoded };
        };
        let seen = Seen { frame: packet.number, time: packet.time, datagram, cut: false };
        if let Some(message) = decoder.decode(&seen) {
            decoded.frames =
                message.modules.iter().filter_map(|it| frame(it, with_fields)).collect();
            decoded.fields = if with_fields { message_fields(&message) } else { Vec::new() };
        }
        decoded
    }
}

/// Puts the two devices' addresses where a proxy has its own. True for a datagram from the left.
fn readdress(bench: &Bench, datagram: &mut Datagram<'_>) -> Option<bool> {
    bench.isote.iter().find_map(|isote| {
        let ways = [(isote.harness, isote.device, true), (isote.device, isote.harness, false)];
        let (from, to, from_left) = (ways.into_iter())
            .find(|(from, to, _)| datagram.source == *from || datagram.destination == *to)?;
        (datagram.source, datagram.destination) = (from, to);
        Some(from_left)
    })
}

fn frame(module: &DecodedModule, with_fields: bool) -> Option<decoder::DecodedFrame> {
    use decoder::FrameStatus::{Bad, Data, Idle, Other, Repeat};
    let frame = module.frame.as_ref()?;
    let kind = frame.kind.map_or("frame".into(), |kind| kind.to_string());
    let (name, status) = match &frame.status {
        FrameStatus::Idle => ("IDLE".into(), Idle),
        FrameStatus::Bad(why) => (format!("bad {kind}"), Bad(why.clone())),
        FrameStatus::Repeat => (kind, Repeat),
        FrameStatus::Valid if frame.kind.is_some_and(|kind| kind.is_data()) => (kind, Data),
        FrameStatus::Valid | FrameStatus::Unverified => (kind, Other),
    };
    // Where the number is not sent, even a damaged frame has one that fits its CRC.
    let sequence = frame.sequence.filter(|_| !matches!(status, Bad(_) | Idle));
    let mut fields = Vec::new();
    if with_fields {
        fields.push(("connection", module.id.to_string()));
        fields.extend(frame.kind.map(|kind| ("type", kind.to_string())));
        fields.extend(sequence.map(|sequence| ("sequence", sequence.to_string())));
        let more = if module.data.len() > DATA_BYTES_SHOWN { "\u{2026}" } else { "" };
        let data = hex::encode(&module.data[..module.data.len().min(DATA_BYTES_SHOWN)]);
        fields.extend([("ok", u8::from(frame.ok).to_string()), ("data", data + more)]);
    }
    let (connection, note) = (Some(module.id), opening(frame));
    Some(decoder::DecodedFrame { connection, name, sequence, status, note, fields })
}

/// What the frame completes of an opening.
fn opening(frame: &DecodedFrame) -> Option<String> {
    let indication = frame.indication.as_ref().map(|sent| {
        let configuration = match sent.config_length {
            0 => String::new(),
            length => format!(", a configuration of {}", count(length, "byte")),
        };
        let (active_wdt, open_tmo) = (Human(sent.active_wdt), Human(sent.open_tmo));
        format!("indication: ActiveWDT {active_wdt}, OpenTMO {open_tmo}{configuration}")
    });
    indication.or(frame.response.as_ref().map(|response| format!("result: {}", response.result)))
}

fn message_fields(message: &DecodedMessage) -> Fields {
    let mut fields = vec![("isote", message.isote.to_string())];
    let resend = if message.resend { " (resend)" } else { "" };
    fields.extend(message.number.map(|number| ("message", format!("{number}{resend}"))));
    fields.extend(message.fault.map(|fault| ("malformed", fault.to_string())));
    fields
}
