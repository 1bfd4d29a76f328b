//! Writes a copy of a capture with its messages passed through a mutator.

use std::io::{self, Write};
use std::ops::ControlFlow;

use super::recording::Recording;
use crate::engine::capture::{LinkType, Packet, Writer};
use crate::engine::net::{TunnelOpener, fill_ip_checksum, fill_udp_checksum};
use crate::engine::time::Time;
use crate::isofast::mutate::{Marks, Message, Mutator};

const UDP_HEADER: usize = 8;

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

/// Other traffic, IP fragments and cut packets are copied as they are. The outer error is the
/// reader's, and the inner one the writer's.
pub fn rewrite<W: Write>(
    recording: &Recording<'_>,
    mutator: &mut Mutator<SourcePacket>,
    writer: &mut Writer<W>,
) -> anyhow::Result<io::Result<()>> {
    let (mut opener, mut written, mut end) = (TunnelOpener::default(), Ok(()), Time(0));
    recording.reader()?.for_each_packet(|packet| {
        end = packet.time;
        let message = as_message(recording, &mut opener, &packet);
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
    opener: &mut TunnelOpener,
    packet: &Packet<'_>,
) -> Option<Message<SourcePacket>> {
    let Packet { frame, time, link_type, bytes, original_len, outbound } = *packet;
    let carried = opener.open(link_type.content(bytes).ok()?).ok()??;
    let (datagram, _) = carried.packet.udp().filter(|(it, is_cut)| !is_cut && !it.fragmented)?;
    let (isote, sender) = recording.identify(&datagram)?;
    // A tunnel's own lengths and checksums cannot be mended, so only its content is written.
    let (link_type, bytes, original_len) = match (carried.tunnelled, carried.link.ethernet) {
        (false, _) => (link_type, bytes, original_len),
        (true, Some(frame)) => (LinkType::ETHERNET, frame, 0),
        (true, None) => (LinkType::RAW, carried.from_ip_header, 0),
    };
    let ip_at = bytes.len() - carried.from_ip_header.len();
    let (payload, bytes) = (datagram.payload.to_vec(), bytes.to_vec());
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
    /// Puts a mutated payload into the packet, and mends the lengths and checksums unless told not
    /// to.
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
            fill_ip_checksum(ip);
            fill_udp_checksum(&ip[12..20], udp);
        }
    }
}

fn put(header: &mut [u8], at: usize, value: u16) {
    header[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
