//! A capture's datagrams between the bench's two sides, cut up by the published sizes alone.

use std::ops::{ControlFlow, Range};

use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{HEADER_LEN, Role};

/// A layout shows in seconds of traffic, so the rest of a huge capture is left unread.
const MAX_DATAGRAMS: usize = 500_000;
const MAX_BYTES: usize = 128 << 20;

/// One direction of one IsoTE connection.
#[derive(Debug)]
pub struct Flow<'a> {
    pub isote: &'a Isote,
    pub sender: Role,
    /// Where each module's frame lies in a message.
    pub frames: Vec<Range<usize>>,
    pub length: usize,
}

#[derive(Debug)]
pub struct Message {
    /// Wireshark's frame number.
    pub packet: u64,
    /// The message's place in time order, which a capture's frame numbers need not follow.
    pub order: usize,
    pub time: Time,
    pub ip_options: bool,
    pub fragmented: bool,
    pub ip_identification: Option<u16>,
    pub bytes: Vec<u8>,
    /// The flows whose addresses the message has.
    routes: Vec<u16>,
}

#[derive(Debug)]
pub struct Recording<'a> {
    pub bench: &'a Bench,
    /// Two for each IsoTE connection: the master's, then the slave's.
    pub flows: Vec<Flow<'a>>,
    pub messages: Vec<Message>,
    /// True if the capture goes on after the last message here.
    pub is_cut_short: bool,
    /// Until the bench's IP addresses are seen, its ports alone select datagrams.
    pub has_bench_addresses: bool,
    byte_count: usize,
}

/// A frame, at its first appearance.
#[derive(Clone, Copy, Debug)]
pub struct Sample<'a> {
    pub packet: u64,
    pub order: usize,
    pub bytes: &'a [u8],
    pub after_idle: bool,
    /// The sender's frame before it and the partner's frame that it answers, if there are any.
    pub earlier: [Option<&'a [u8]>; 2],
}

/// The frames of one ISOfast connection in one direction, without repeats and plain idle frames.
#[derive(Debug)]
pub struct Stream<'a> {
    pub connection: &'a Isofast,
    pub sender: Role,
    pub frames: Vec<Sample<'a>>,
    /// The byte of the last frame that consisted of one byte repeated.
    pub idle_fill: Option<u8>,
    /// True if such a frame came after the last of `frames`.
    pub ends_idle: bool,
}

impl Stream<'_> {
    pub fn data_len(&self) -> usize {
        self.connection.data_len(self.sender)
    }

    pub fn partner_data_len(&self) -> usize {
        self.connection.data_len(self.sender.other())
    }

    pub fn frame_len(&self) -> usize {
        self.data_len() + self.connection.format.overhead()
    }

    /// How many of the frames first appeared before the message with this place in time order.
    pub fn frames_before(&self, order: usize) -> usize {
        self.frames.partition_point(|frame| frame.order < order)
    }
}

impl<'a> Recording<'a> {
    pub fn new(bench: &'a Bench) -> Recording<'a> {
        let flow = |isote: &'a Isote, sender| {
            let mut length = HEADER_LEN;
            let frames = isote.modules.iter().map(|module| {
                length += 1 + module.frame_len(sender);
                length - module.frame_len(sender)..length
            });
            Flow { isote, sender, frames: frames.collect(), length }
        };
        Recording {
            bench,
            flows: bench.isote.iter().flat_map(|it| Role::ALL.map(|by| flow(it, by))).collect(),
            messages: Vec::new(),
            is_cut_short: false,
            has_bench_addresses: false,
            byte_count: 0,
        }
    }

    /// Keeps the datagram if it is the bench's. Breaks when enough is kept.
    pub fn add(&mut self, seen: &Seen<'_>, ip_identification: Option<u16>) -> ControlFlow<()> {
        let Datagram { source, destination, payload, ip_options, fragmented } = seen.datagram;
        let routes_where = |by_address: bool| -> Vec<u16> {
            let fits = |flow: &Flow<'_>| {
                let address = |side| flow.isote.address_of(side, self.bench.device.role);
                let (from, to) = (address(flow.sender), address(flow.sender.other()));
                match by_address {
                    true => source.ip() == from.ip() && destination == to,
                    false => source.port() == from.port() && destination.port() == to.port(),
                }
            };
            (0..).zip(&self.flows).filter(|(_, flow)| fits(flow)).map(|(index, _)| index).collect()
        };
        let mut routes = routes_where(true);
        if !self.has_bench_addresses {
            if routes.is_empty() {
                routes = routes_where(false);
            } else {
                self.has_bench_addresses = true;
                self.messages.clear();
                self.byte_count = 0;
            }
        }
        if routes.is_empty() {
            return ControlFlow::Continue(());
        }
        if self.messages.len() == MAX_DATAGRAMS || self.byte_count > MAX_BYTES {
            self.is_cut_short = true;
            return ControlFlow::Break(());
        }
        self.byte_count += payload.len() + 2 * routes.len();
        let (packet, time, bytes) = (seen.frame, seen.time, payload.to_vec());
        self.messages.push(Message {
            packet,
            order: self.messages.len(),
            ip_options,
            fragmented,
            time,
            ip_identification,
            bytes,
            routes,
        });
        ControlFlow::Continue(())
    }

    /// The flows whose addresses a message has, with their indices.
    pub fn routes_of(&self, message: &Message) -> impl Iterator<Item = (usize, &Flow<'a>)> {
        message.routes.iter().map(|&index| (usize::from(index), &self.flows[usize::from(index)]))
    }

    /// The flows whose addresses and length a message has, with their indices.
    pub fn flows_of(&self, message: &Message) -> impl Iterator<Item = (usize, &Flow<'a>)> {
        self.routes_of(message).filter(|(_, flow)| flow.length == message.bytes.len())
    }

    /// The messages of each flow. `id_of` is asked only where several flows look alike.
    pub fn by_flow(&self, id_of: impl Fn(&[u8]) -> u64) -> Vec<Vec<&Message>> {
        let mut sorted = vec![Vec::new(); self.flows.len()];
        for message in &self.messages {
            let is_alone = self.flows_of(message).nth(1).is_none();
            let id = id_of(&message.bytes);
            let mut flows = self.flows_of(message);
            if let Some((index, _)) = flows.find(|(_, it)| is_alone || id == u64::from(it.isote.id))
            {
                sorted[index].push(message);
            }
        }
        sorted
    }

    /// For each ISOfast connection: the index of its master's flow, and its position in a message.
    pub fn connection_places(&self) -> impl Iterator<Item = (usize, usize)> {
        self.bench.isote.iter().enumerate().flat_map(|(index, isote)| {
            let positions =
                (0..isote.modules.len()).filter(|it| isote.modules[*it].as_isofast().is_some());
            positions.map(move |position| (2 * index, position))
        })
    }

    /// The master's and the slave's stream of each ISOfast connection.
    pub fn streams<'s>(&'s self, by_flow: &[Vec<&'s Message>]) -> Vec<[Stream<'s>; 2]> {
        let pair = |(first_flow, position): (usize, usize)| {
            let connection = self.flows[first_flow].isote.modules[position].as_isofast()?;
            let mut pair = Role::ALL.map(|sender| {
                let flow = first_flow + sender as usize;
                stream(connection, sender, &by_flow[flow], &self.flows[flow].frames[position])
            });
            link_earlier_frames(&mut pair);
            Some(pair)
        };
        self.connection_places().filter_map(pair).collect()
    }
}

fn stream<'a>(
    connection: &'a Isofast,
    sender: Role,
    messages: &[&'a Message],
    range: &Range<usize>,
) -> Stream<'a> {
    let mut stream =
        Stream { connection, sender, frames: Vec::new(), idle_fill: None, ends_idle: false };
    for (index, message) in messages.iter().enumerate() {
        // The network can deliver a resend after a newer message.
        if messages[index.saturating_sub(4)..index].iter().any(|it| it.bytes == message.bytes) {
            continue;
        }
        let (bytes, after_idle) = (&message.bytes[range.clone()], stream.ends_idle);
        stream.ends_idle = bytes.iter().all(|byte| *byte == bytes[0]);
        if stream.ends_idle {
            stream.idle_fill = Some(bytes[0]);
        } else if after_idle || stream.frames.last().is_none_or(|last| last.bytes != bytes) {
            stream.frames.push(Sample {
                packet: message.packet,
                order: message.order,
                bytes,
                after_idle,
                earlier: [None; 2],
            });
        }
    }
    stream
}

/// Gives each frame of a connection its earlier frames, to which a CRC may be chained.
pub fn link_earlier_frames(pair: &mut [Stream<'_>; 2]) {
    for own in 0..2 {
        for index in 0..pair[own].frames.len() {
            let Sample { order, after_idle, .. } = pair[own].frames[index];
            let previous = index.checked_sub(1).map(|before| pair[own].frames[before].bytes);
            let partner = &pair[1 - own];
            let answered = partner.frames[..partner.frames_before(order)].last().map(|it| it.bytes);
            pair[own].frames[index].earlier = [previous.filter(|_| !after_idle), answered];
        }
    }
}
