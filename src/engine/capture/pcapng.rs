//! The pcapng format. Options that do not bear on a packet's bytes, time or direction are skipped.

use super::input::{ByteOrder, Input, MAX_RECORD, Stop};
use super::{LinkType, Packet};
use crate::engine::time::Time;

pub const SECTION_HEADER: u32 = 0x0A0D_0D0A;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
/// Journal entries, system calls and custom blocks: no packets, yet Wireshark numbers them.
const NUMBERED_BLOCKS: [u32; 6] = [9, 0x204, 0x216, 0x221, 0x0BAD, 0x4000_0BAD];

const BYTE_ORDER_MAGIC: u32 = 0x1A2B_3C4D;
const OPTION_FLAGS: u16 = 2;
const OPTION_RESOLUTION: u16 = 9;
const OPTION_TIME_OFFSET: u16 = 14;
/// The type and length before a block's body, and the length again after it.
const BLOCK_OVERHEAD: usize = 12;
const PACKET_HEADER_LEN: usize = 20;
const MAX_INTERFACES: usize = 65_536;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

struct Interface {
    link_type: LinkType,
    snaplen: usize,
    ticks_per_second: u128,
    /// Where a tick is a whole number of nanoseconds, which spares a 128-bit division.
    nanos_per_tick: Option<u64>,
    offset_seconds: i64,
}

impl Interface {
    fn parse(order: ByteOrder, body: &[u8]) -> Result<Interface, Stop> {
        need(body, 8, "an interface block")?;
        let (mut ticks_per_second, mut offset_seconds) = (1_000_000, 0);
        for option in options(order, &body[8..]) {
            match option {
                (OPTION_RESOLUTION, &[code]) => {
                    let base: u128 = if code & 0x80 == 0 { 10 } else { 2 };
                    ticks_per_second = base.saturating_pow(u32::from(code & 0x7F));
                }
                (OPTION_TIME_OFFSET, value) if value.len() == 8 => {
                    offset_seconds = order.u64(value, 0) as i64;
                }
                _ => {}
            }
        }
        let second = u128::from(NANOS_PER_SECOND);
        Ok(Interface {
            link_type: LinkType(order.u16(body, 0)),
            snaplen: order.u32(body, 4) as usize,
            ticks_per_second,
            nanos_per_tick: (second % ticks_per_second == 0)
                .then_some((second / ticks_per_second) as u64),
            offset_seconds,
        })
    }

    #[inline]
    fn time(&self, ticks: u64) -> Time {
        let nanos = match self.nanos_per_tick {
            Some(scale) => u128::from(ticks) * u128::from(scale),
            None => u128::from(ticks) * u128::from(NANOS_PER_SECOND) / self.ticks_per_second,
        };
        let offset = self.offset_seconds.saturating_mul(NANOS_PER_SECOND as i64);
        Time(i64::try_from(nanos).unwrap_or(i64::MAX).saturating_add(offset))
    }
}

pub struct PcapNg {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    frames: u64,
    last_time: Time,
    /// The interface of the last packet.
    pub last_interface: u16,
}

impl PcapNg {
    pub fn new() -> PcapNg {
        PcapNg {
            order: ByteOrder::Little,
            interfaces: Vec::new(),
            frames: 0,
            last_time: Time(0),
            last_interface: 0,
        }
    }

    /// Reads one block, which may or may not be a packet.
    #[inline]
    pub fn block<'a>(&mut self, input: &'a mut Input) -> Result<Option<Packet<'a>>, Stop> {
        let head = input.peek(BLOCK_OVERHEAD)?;
        let kind = self.order.u32(head, 0);
        if kind == SECTION_HEADER {
            self.order = [ByteOrder::Little, ByteOrder::Big]
                .into_iter()
                .find(|order| order.u32(head, 8) == BYTE_ORDER_MAGIC)
                .ok_or_else(|| unreadable("a section header has no byte-order mark".into()))?;
        }
        let order = self.order;
        let stated = order.u32(head, 4) as usize;
        if !(BLOCK_OVERHEAD..=MAX_RECORD).contains(&stated) {
            return Err(unreadable(format!("a block claims to be {stated} bytes long")));
        }
        // Some writers leave the padding out of the length.
        let length = stated.next_multiple_of(4);
        let repeated = order.u32(input.peek(length)?, length - 4) as usize;
        if repeated != stated && repeated != length {
            return Err(unreadable(format!(
                "a block starts with the length {stated} and ends with the length {repeated}"
            )));
        }
        let body = &input.take(length)[8..length - 4];
        match kind {
            ENHANCED_PACKET | OBSOLETE_PACKET => return self.packet(kind, body).map(Some),
            SIMPLE_PACKET => return self.simple_packet(body).map(Some),
            SECTION_HEADER => self.start_section(body)?,
            INTERFACE if self.interfaces.len() == MAX_INTERFACES => {
                return Err(unreadable(format!("a section has over {MAX_INTERFACES} interfaces")));
            }
            INTERFACE => self.interfaces.push(Interface::parse(order, body)?),
            _ => self.frames += u64::from(NUMBERED_BLOCKS.contains(&kind)),
        }
        Ok(None)
    }

    fn start_section(&mut self, body: &[u8]) -> Result<(), Stop> {
        need(body, 16, "a section header")?;
        self.interfaces.clear();
        match self.order.u16(body, 4) {
            1 => Ok(()),
            major => Err(unreadable(format!("pcapng version {major} is unknown"))),
        }
    }

    #[inline]
    fn interface(&self, id: u32) -> Result<&Interface, Stop> {
        self.interfaces.get(id as usize).ok_or_else(|| {
            unreadable(format!("a packet names interface {id}, which its section does not have"))
        })
    }

    #[inline]
    fn packet<'a>(&mut self, kind: u32, body: &'a [u8]) -> Result<Packet<'a>, Stop> {
        need(body, PACKET_HEADER_LEN, "a packet block")?;
        let order = self.order;
        let id =
            if kind == ENHANCED_PACKET { order.u32(body, 0) } else { order.u16(body, 0).into() };
        let interface = self.interface(id)?;
        let ticks = u64::from(order.u32(body, 4)) << 32 | u64::from(order.u32(body, 8));
        let (time, link_type) = (interface.time(ticks), interface.link_type);
        let (stored, rest) = (order.u32(body, 12) as usize, &body[PACKET_HEADER_LEN..]);
        let bytes = rest.get(..stored).ok_or_else(|| {
            unreadable(format!("a packet of {stored} bytes does not fit into its block"))
        })?;
        let outbound = options(order, &rest[stored.next_multiple_of(4)..])
            .find(|(code, value)| *code == OPTION_FLAGS && value.len() == 4)
            .and_then(|(_, flags)| match order.u32(flags, 0) & 3 {
                1 => Some(false),
                2 => Some(true),
                _ => None,
            });
        self.frames += 1;
        (self.last_time, self.last_interface) = (time, id as u16);
        let original_len = order.u32(body, 16);
        Ok(Packet { frame: self.frames, time, link_type, bytes, original_len, outbound })
    }

    fn simple_packet<'a>(&mut self, body: &'a [u8]) -> Result<Packet<'a>, Stop> {
        need(body, 4, "a simple packet block")?;
        let &Interface { link_type, snaplen, .. } = self.interface(0)?;
        let original_len = self.order.u32(body, 0);
        let limit = if snaplen == 0 { usize::MAX } else { snaplen };
        let bytes = &body[4..][..(original_len as usize).min(limit).min(body.len() - 4)];
        self.frames += 1;
        self.last_interface = 0;
        let (frame, time) = (self.frames, self.last_time);
        Ok(Packet { frame, time, link_type, bytes, original_len, outbound: None })
    }
}

#[cold]
fn unreadable(cause: String) -> Stop {
    Stop::Unreadable(cause)
}

#[inline]
fn need(body: &[u8], length: usize, what: &str) -> Result<(), Stop> {
    if body.len() < length { Err(unreadable(format!("{what} is too short"))) } else { Ok(()) }
}

/// Codes and values, up to the end marker or the first option that overruns the block.
fn options(order: ByteOrder, mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (head, tail) = rest.split_at_checked(4)?;
        let (code, length) = (order.u16(head, 0), usize::from(order.u16(head, 2)));
        let value = tail.get(..length).filter(|_| code != 0)?;
        rest = tail.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((code, value))
    })
}
