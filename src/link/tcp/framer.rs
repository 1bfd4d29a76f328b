//! Makes up the Ethernet frames that carried a stream or a datagram, since sockets never show them.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{IpDscp, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};

use super::address_watch::arp_frame;
use super::{Content, Packet};
use crate::engine::net::Mac;

const TIME_TO_LIVE: u8 = 64;
const WINDOW: u16 = u16::MAX;

/// Gives one frame for each packet. Bare TCP acknowledgements are left out.
#[derive(Default)]
pub struct Framer {
    /// The next sequence number of each direction of each stream.
    sequences: HashMap<(SocketAddrV4, SocketAddrV4), u32>,
    identification: u16,
}

impl Framer {
    pub fn frame(&mut self, packet: &Packet) -> Vec<u8> {
        let Packet { source, destination, content } = packet;
        let (from, to) = (Mac::derived_from(*source.ip()), Mac::derived_from(*destination.ip()));
        let (payload, dscp): (&[u8], u8) = match content {
            Content::ArpRequest | Content::ArpReply => return arp_frame(packet, from, None),
            Content::Datagram { payload, dscp } => (payload, *dscp),
            Content::Data(bytes) => (bytes, 0),
            _ => (&[], 0),
        };
        let ip = self.ip_header(*source.ip(), *destination.ip(), dscp);
        let builder = PacketBuilder::ethernet2(from.0, to.0).ip(ip);
        let mut frame = Vec::with_capacity(54 + payload.len());
        let written = if matches!(content, Content::Datagram { .. }) {
            builder.udp(source.port(), destination.port()).write(&mut frame, payload)
        } else {
            let (sequence, acknowledged) = self.count(packet, payload.len());
            let tcp = builder.tcp(source.port(), destination.port(), sequence, WINDOW);
            let tcp = match content {
                Content::Connect => tcp.syn(),
                Content::Accept => tcp.syn().ack(acknowledged),
                Content::Close => tcp.fin().ack(acknowledged),
                Content::Reset => tcp.rst().ack(acknowledged),
                _ => tcp.psh().ack(acknowledged),
            };
            tcp.write(&mut frame, payload)
        };
        written.expect("links hand over less than an IP packet holds");
        frame
    }

    fn ip_header(&mut self, source: Ipv4Addr, destination: Ipv4Addr, dscp: u8) -> IpHeaders {
        self.identification = self.identification.wrapping_add(1);
        let header = Ipv4Header {
            source: source.octets(),
            destination: destination.octets(),
            identification: self.identification,
            time_to_live: TIME_TO_LIVE,
            protocol: IpNumber::TCP,
            dscp: IpDscp::try_new(dscp).unwrap_or_default(),
            ..Ipv4Header::default()
        };
        IpHeaders::Ipv4(header, Default::default())
    }

    /// The sequence and acknowledgement numbers of a segment.
    fn count(&mut self, packet: &Packet, length: usize) -> (u32, u32) {
        let (out, back) =
            ((packet.source, packet.destination), (packet.destination, packet.source));
        let acknowledged = self.sequences.get(&back).copied().unwrap_or(0);
        let next = self.sequences.entry(out).or_default();
        let sequence = *next;
        let flag = matches!(packet.content, Content::Connect | Content::Accept | Content::Close);
        *next = sequence.wrapping_add(length as u32 + u32::from(flag));
        (sequence, acknowledged)
    }
}
