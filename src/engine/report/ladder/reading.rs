//! A recording's packets, decoded under the bench that was in force for each.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::capture::Seen;
use crate::engine::net::{Datagram, Unwrapper};
use crate::engine::outcome::{RecordedPacket, Recording};
use crate::isofast::bench::Bench;
use crate::isofast::checker::{DecodedMessage, Decoder};

#[derive(Clone, Debug)]
pub struct Reading {
    pub frame: u64,
    /// Since the first packet.
    pub at: Duration,
    /// From the harness, or under a relay from the device in the harness's place.
    pub from_left: bool,
    /// A relay took it in. Whatever it passed on is another packet.
    pub intercepted: bool,
    /// The UDP payload's, unless it is no whole datagram.
    pub length: Option<usize>,
    pub message: Option<DecodedMessage>,
}

/// Only a relay receives from the harness's own address. Its first packets tell.
pub fn is_relayed(recording: &Recording) -> bool {
    let Some((_, bench)) = recording.benches.first() else { return false };
    let mut unwrapper = Unwrapper::default();
    recording.packets().filter(|packet| !packet.outbound).take(64).any(|packet| {
        let source = unwrapper.ethernet(packet.frame).map(|datagram| datagram.source);
        bench.isote.iter().any(|isote| Some(isote.harness) == source)
    })
}

pub fn read(recording: &Recording, relayed: bool) -> impl Iterator<Item = Reading> {
    let start = recording.packets().next().map(|packet| packet.time).unwrap_or_default();
    let mut benches = recording.benches.iter().peekable();
    let mut reader = Reader { relayed, bench: None, decoders: Vec::new() };
    // A relay's two copies of a datagram share their IP identification.
    let mut unwrappers = [Unwrapper::default(), Unwrapper::default()];
    recording.packets().map(move |packet| {
        while let Some((_, bench)) = benches.next_if(|(first, _)| *first <= packet.number) {
            reader.follow(bench);
        }
        let mut datagram = unwrappers[usize::from(packet.outbound)].ethernet(packet.frame);
        let relayed_from_left = datagram.as_mut().and_then(|datagram| reader.readdress(datagram));
        Reading {
            frame: packet.number,
            at: packet.time.since(start),
            from_left: relayed_from_left.unwrap_or(packet.outbound),
            intercepted: relayed && !packet.outbound,
            length: datagram.map(|datagram| datagram.payload.len()),
            message: datagram.and_then(|datagram| reader.decode(&packet, datagram)),
        }
    })
}

struct Reader<'a> {
    relayed: bool,
    bench: Option<&'a Bench>,
    /// None for an opaque bench. A relay has a second one for what it took in.
    decoders: Vec<Decoder>,
}

impl<'a> Reader<'a> {
    fn follow(&mut self, bench: &'a Arc<Bench>) {
        let count = if bench.opaque { 0 } else { 1 + usize::from(self.relayed) };
        self.decoders = (0..count).map(|_| Decoder::new(bench.clone())).collect();
        self.bench = Some(bench);
    }

    /// Puts the two devices' addresses where a proxy has its own. True for one from the left.
    fn readdress(&self, datagram: &mut Datagram<'_>) -> Option<bool> {
        self.bench.filter(|_| self.relayed)?.isote.iter().find_map(|isote| {
            let ways = [(isote.harness, isote.device, true), (isote.device, isote.harness, false)];
            let (from, to, from_left) = (ways.into_iter())
                .find(|(from, to, _)| datagram.source == *from || datagram.destination == *to)?;
            (datagram.source, datagram.destination) = (from, to);
            Some(from_left)
        })
    }

    fn decode(&mut self, packet: &RecordedPacket, datagram: Datagram) -> Option<DecodedMessage> {
        let decoder = self.decoders.get_mut(usize::from(self.relayed && !packet.outbound))?;
        decoder.decode(&Seen { frame: packet.number, time: packet.time, datagram, cut: false })
    }
}
