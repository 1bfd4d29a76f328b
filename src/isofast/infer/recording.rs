//! A capture's datagrams between the bench's two sides, cut up by the published sizes alone.

use std::ops::{ControlFlow, Range};

use crate::engine::net::Datagram;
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
    /// Each module's frame in a message.
    pub frames: Vec<Range<usize>>,
    pub length: usize,
}

#[derive(Debug)]
pub struct Message {
    /// Wireshark's frame number.
    pub packet: u64,
    pub bytes: Vec<u8>,
    /// The flows whose addresses it has.
    routes: Vec<u16>,
}

#[derive(Debug)]
pub struct Recording<'a> {
    pub bench: &'a Bench,
    /// Master and slave by turns.
    pub flows: Vec<Flow<'a>>,
    pub messages: Vec<Message>,
    /// The capture goes on after the last message here.
    pub is_cut_short: bool,
    /// Until the bench's IP addresses are seen, its ports alone select datagrams.
    pub has_bench_addresses: bool,
    byte_count: usize,
}

/// A frame, at its first appearance.
#[derive(Clone, Copy, Debug)]
pub struct Sample<'a> {
    pub packet: u64,
    pub bytes: &'a [u8],
    pub after_idle: bool,
}

/// The frames of one ISOfast connection in one direction, without repeats and IDLE.
#[derive(Debug)]
pub struct Stream<'a> {
    pub connection: &'a Isofast,
    pub sender: Role,
    pub frames: Vec<Sample<'a>>,
}

impl Stream<'_> {
    pub fn data_len(&self) -> usize {
        self.connection.data_len(self.sender)
    }

    pub fn frame_len(&self) -> usize {
        self.data_len() + self.connection.format.overhead()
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
    pub fn add(&mut self, packet: u64, datagram: &Datagram<'_>) -> ControlFlow<()> {
        let Datagram { source, destination, payload, .. } = *datagram;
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
        self.messages.push(Message { packet, bytes: payload.to_vec(), routes });
        ControlFlow::Continue(())
    }

    /// The flows whose addresses a message has, with their indices.
    pub fn routes_of(&self, message: &Message) -> impl Iterator<Item = (usize, &Flow<'a>)> {
        message.routes.iter().map(|&index| (usize::from(index), &self.flows[usize::from(index)]))
    }

    /// Those of them whose length it has too.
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

    /// The master's and the slave's stream of each ISOfast connection.
    pub fn streams<'s>(&'s self, by_flow: &[Vec<&'s Message>]) -> Vec<[Stream<'s>; 2]> {
        let mut pairs = Vec::new();
        for (index, isote) in self.bench.isote.iter().enumerate() {
            for (position, module) in isote.modules.iter().enumerate() {
                let Some(connection) = module.as_isofast() else { continue };
                pairs.push(Role::ALL.map(|sender| {
                    let flow = 2 * index + sender as usize;
                    let frames = new_frames(&by_flow[flow], &self.flows[flow].frames[position]);
                    Stream { connection, sender, frames }
                }));
            }
        }
        pairs
    }
}

fn new_frames<'a>(messages: &[&'a Message], range: &Range<usize>) -> Vec<Sample<'a>> {
    let mut frames: Vec<Sample<'a>> = Vec::new();
    let mut after_idle = false;
    for (index, message) in messages.iter().enumerate() {
        // The network can deliver a resend after a newer message.
        if messages[index.saturating_sub(4)..index].iter().any(|it| it.bytes == message.bytes) {
            continue;
        }
        let bytes = &message.bytes[range.clone()];
        if bytes.iter().all(|byte| *byte == 0) {
            after_idle = true;
        } else if after_idle || frames.last().is_none_or(|last| last.bytes != bytes) {
            frames.push(Sample { packet: message.packet, bytes, after_idle });
            after_idle = false;
        }
    }
    frames
}
