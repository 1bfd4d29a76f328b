//! The IPv4 packets of a batch, reassembled, taken out of any tunnel, and with copies marked.

use std::ops::Range;

use super::batch::{Batch, Held};
use super::{Packet, SeenIp};
use crate::engine::net::{CopyFilter, IpPacket, TunnelOpener, Unread};

/// A packet without its payload, and where that is in the batch's buffer.
type Entry = (SeenIp<'static>, Range<usize>);

pub struct IpBatch {
    packets: Vec<Result<Entry, Unread>>,
    payloads: Vec<u8>,
}

impl IpBatch {
    /// Each packet, or the reason why it is none.
    #[inline]
    pub fn packets(&self) -> impl Iterator<Item = Result<SeenIp<'_>, Unread>> {
        self.packets.iter().map(|entry| {
            let (seen, payload) = entry.as_ref().map_err(|kind| *kind)?;
            let packet = IpPacket { payload: &self.payloads[payload.clone()], ..seen.packet };
            Ok(SeenIp { packet, ..*seen })
        })
    }
}

/// Remembers fragments and originals from one batch to the next.
#[derive(Default)]
pub struct IpReader {
    opener: TunnelOpener,
    copies: CopyFilter,
}

impl IpReader {
    /// `packets` are some of the batch's, in time order.
    pub fn read(&mut self, batch: &Batch, packets: &[Held]) -> IpBatch {
        let mut payloads = Vec::with_capacity(packets.iter().map(Held::length).sum());
        let mut read = |held: &Held| {
            let Packet { frame, time, link_type, bytes, .. } = batch.packet(held);
            let Some(carried) = self.opener.open(link_type.content(bytes)?)? else {
                return Ok(None);
            };
            let start = payloads.len();
            payloads.extend_from_slice(carried.packet.payload);
            let seen = SeenIp {
                frame,
                time,
                recorded_time: held.recorded_time,
                packet: IpPacket { payload: &[], ..carried.packet },
                is_copy: self.copies.is_copy(time, &carried),
                source_mac: carried.link.source_mac(),
                vlan: carried.link.vlan,
            };
            Ok(Some((seen, start..payloads.len())))
        };
        let mut entries = Vec::with_capacity(packets.len());
        entries.extend(packets.iter().filter_map(|held| read(held).transpose()));
        IpBatch { packets: entries, payloads }
    }

    /// How many fragmented packets never became whole.
    pub fn incomplete(&self) -> u64 {
        self.opener.incomplete()
    }
}
