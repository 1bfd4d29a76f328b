//! The classic pcap format, with its nanosecond and modified variants.

use super::input::{ByteOrder, Input, MAX_RECORD, Stop};
use super::{LinkType, Packet};
use crate::engine::time::Time;

const FILE_HEADER_LEN: usize = 24;

#[derive(Clone, Copy)]
pub struct Variant {
    order: ByteOrder,
    nanos_per_tick: i64,
    record_header_len: usize,
}

impl Variant {
    pub fn of(magic: &[u8]) -> Option<Variant> {
        [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| {
            let (nanos_per_tick, record_header_len) = match order.u32(magic, 0) {
                0xA1B2_C3D4 => (1000, 16),
                0xA1B2_3C4D => (1, 16),
                0xA1B2_CD34 => (1000, 24),
                _ => return None,
            };
            Some(Variant { order, nanos_per_tick, record_header_len })
        })
    }
}

pub struct Pcap {
    variant: Variant,
    link_type: LinkType,
    frames: u64,
}

impl Pcap {
    pub fn start(variant: Variant, input: &mut Input) -> Result<Pcap, Stop> {
        let header = input.peek(FILE_HEADER_LEN)?;
        let major = variant.order.u16(header, 4);
        if major != 2 {
            return Err(Stop::Unreadable(format!("pcap version {major} is unknown")));
        }
        // The upper half announces an FCS, which the IP length leaves out anyway.
        let link_type = LinkType(variant.order.u32(header, 20) as u16);
        input.take(FILE_HEADER_LEN);
        Ok(Pcap { variant, link_type, frames: 0 })
    }

    #[inline]
    pub fn record<'a>(&mut self, input: &'a mut Input) -> Result<Packet<'a>, Stop> {
        let Variant { order, nanos_per_tick, record_header_len } = self.variant;
        let stored = order.u32(input.peek(record_header_len)?, 8) as usize;
        if stored > MAX_RECORD {
            return Err(Stop::Unreadable(format!("a packet claims to be {stored} bytes long")));
        }
        input.peek(record_header_len + stored)?;
        let record = input.take(record_header_len + stored);
        let (seconds, ticks) = (i64::from(order.u32(record, 0)), i64::from(order.u32(record, 4)));
        self.frames += 1;
        Ok(Packet {
            frame: self.frames,
            time: Time(seconds * 1_000_000_000 + ticks * nanos_per_tick),
            link_type: self.link_type,
            bytes: &record[record_header_len..],
            original_len: order.u32(record, 12),
            outbound: None,
        })
    }
}
