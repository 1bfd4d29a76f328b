//! Writes a copy of a capture with its messages passed through a mutator.

use std::io::{self, Write};
use std::ops::ControlFlow;

use etherparse::checksum::Sum16BitWords;

use super::recording::Recording;
use crate::engine::capture::{LinkType, Packet, Writer};
use crate::engine::net::Unwrapper;
use crate::engine::time::Time;
use crate::isofast::mutate::{Marks, Message, Mutator};

const UDP_HEADER: usize = 8;
const PROTOCOL_UDP: u8 = 17;

/// The packet that a message came in.
#[derive(Clone)]
pub struct SourcePacket {
    link_type: LinkType,
    outbound: Option<bool>,
    original_len: u32,
    bytes: Vec<u8>,
    ip_at: usize,
    payload_len: usize,
}

/// Other traffic, IP fragments and cut packets are copied as they are. The inner result is the
/// writer's.
pub fn rewrite<W: Write>(
    recording: &Recording<'_>,
    mutator: &mut Mutator<SourcePacket>,
    writer: &mut Writer<W>,
) -> anyhow::Result<io::Result<()>> {
    let (mut unwrapper, mut written, mut end) = (Unwrapper::default(), Ok(()), Time(0));
    recording.reader()?.for_each_packet(|packet| {
        end = packet.time;
        let message = as_message(recording, &mut unwrapper, &packet);
        let is_other = message.map(|message| mutator.push(message)).is_none();
        written = write_due(mutator, packet.time, writer);
        if is_other && written.is_ok() {
            written = writer.copy(&packet, &[]);
        }
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    mutator.flush(end);
    Ok(written.and_then(|()| write_due(mutator, Time::NEVER, writer)))
}

fn as_message(
    recording: &Recording<'_>,
    unwrapper: &mut Unwrapper,
    packet: &Packet<'_>,
) -> Option<Message<SourcePacket>> {
    let Packet { frame, time, link_type, bytes, original_len, outbound } = *packet;
    let ip_at = link_type.ipv4_offset(bytes)?;
    let found = unwrapper.ipv4(&bytes[ip_at..]).filter(|it| !it.cut && !it.datagram.fragmented)?;
    let (isote, sender) = recording.identify(&found.datagram)?;
    let (payload, bytes) = (found.datagram.payload.to_vec(), bytes.to_vec());
    let payload_len = payload.len();
    let carrier = SourcePacket { link_type, outbound, original_len, bytes, ip_at, payload_len };
    let (offset, marks) = (time.since(recording.start), Marks::default());
    Some(Message { frame, offset, time, isote, sender, payload, marks, carrier })
}

fn write_due<W: Write>(
    mutator: &mut Mutator<SourcePacket>,
    now: Time,
    writer: &mut Writer<W>,
) -> io::Result<()> {
    while let Some(Message { frame, time, payload, marks, mut carrier, .. }) = mutator.pop(now) {
        carrier.replace_payload(&payload, &marks);
        let SourcePacket { link_type, outbound, original_len, ref bytes, .. } = carrier;
        let comments: Vec<_> =
            marks.notes.iter().map(|note| format!("mutated (was frame {frame}): {note}")).collect();
        writer
            .copy(&Packet { frame, time, link_type, bytes, original_len, outbound }, &comments)?;
    }
    Ok(())
}

impl SourcePacket {
    fn replace_payload(&mut self, payload: &[u8], marks: &Marks) {
        let udp_at = usize::from(self.bytes[self.ip_at] & 0x0F) * 4;
        let payload_at = self.ip_at + udp_at + UDP_HEADER;
        if marks.copy == 0 && self.bytes[payload_at..][..self.payload_len] == *payload {
            return;
        }
        self.bytes.truncate(payload_at);
        self.bytes.extend_from_slice(payload);
        self.original_len = 0;
        let (ip, udp) = self.bytes[self.ip_at..].split_at_mut(udp_at);
        // With the original's identification, a duplicate would pass for a mirror port's copy.
        let identification = u16::from_be_bytes([ip[4], ip[5]]) ^ marks.copy.reverse_bits();
        put(ip, 4, identification);
        if !marks.stale_lengths {
            put(ip, 2, (udp_at + udp.len()) as u16);
            put(udp, 4, udp.len() as u16);
        }
        if !marks.stale_checksums {
            put(ip, 10, 0);
            let checksum = Sum16BitWords::new().add_slice(ip).ones_complement();
            ip[10..12].copy_from_slice(&checksum.to_ne_bytes());
            put(udp, 6, 0);
            let pseudo = Sum16BitWords::new().add_slice(&ip[12..20]).add_2bytes([0, PROTOCOL_UDP]);
            let sum = pseudo.add_slice(&udp[4..6]).add_slice(udp);
            udp[6..8].copy_from_slice(&sum.to_ones_complement_with_no_zero().to_ne_bytes());
        }
    }
}

fn put(header: &mut [u8], at: usize, value: u16) {
    header[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
