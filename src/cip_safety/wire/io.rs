//! The UDP packets of class 0 and class 1 connections.

use super::bytes::{Cursor, join};

pub const IO_PORT: u16 = 2222;
/// Two items, of which the first is a sequenced address of 8 bytes.
const START: [u8; 6] = [2, 0, 0x02, 0x80, 8, 0];
const CONNECTED_DATA: u16 = 0x00B1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoPacket<'a> {
    pub connection_id: u32,
    pub sequence: u32,
    pub data: &'a [u8],
}

impl<'a> IoPacket<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<IoPacket<'a>> {
        let mut from = Cursor(payload.strip_prefix(&START)?);
        let (connection_id, sequence) = (from.u32()?, from.u32()?);
        from.u16().filter(|&item| item == CONNECTED_DATA)?;
        let length = from.u16()?;
        Some(IoPacket { connection_id, sequence, data: from.take(length.into())? })
    }

    pub fn encode(&self) -> Vec<u8> {
        let length = self.data.len() as u16;
        join![START, self.connection_id, self.sequence, CONNECTED_DATA, length, self.data]
    }
}

/// Compares sequence numbers across their wrap.
pub fn is_newer(sequence: u32, than: u32) -> bool {
    (sequence.wrapping_sub(than) as i32) > 0
}
