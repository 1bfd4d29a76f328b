//! Paths: the address of an object, and the segments of a Forward_Open.

use super::bytes::{Cursor, join, word_count};
use super::identifiers::Key;

const CLASS: u8 = 0x20;
const INSTANCE: u8 = 0x24;
const CONNECTION_POINT: u8 = 0x2C;
const ATTRIBUTE: u8 = 0x30;
const KEY: u8 = 0x34;
pub const SAFETY: u8 = 0x50;
const DATA: u8 = 0x80;
const SYMBOL: u8 = 0x91;

/// Takes the next segment, with its padding.
fn segment<'a>(from: &mut Cursor<'a>) -> Option<&'a [u8]> {
    let (first, second) = (*from.0.first()?, usize::from(*from.0.get(1)?));
    let wide_port = if first & 0x0F == 0x0F { 2 } else { 0 };
    let length = match first {
        0x00..=0x0F => 2 + wide_port,
        0x10..=0x1F => 2 + wide_port + second,
        KEY if second == 5 => 14,
        KEY => 10,
        0x20..=0x3F => [2, 4, 6, 6][usize::from(first & 3)],
        0x40..=0x4F => 2,
        0x50..=0x5F | DATA => 2 + 2 * second,
        0x60..=0x7F => 1 + usize::from(first & 0x1F),
        SYMBOL => 2 + second,
        _ => return None,
    };
    from.take(length.next_multiple_of(2))
}

/// The segments of a path, unless it holds something else.
pub fn segments(path: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut from, mut all) = (Cursor(path), Vec::new());
    while !from.0.is_empty() {
        all.push(segment(&mut from)?);
    }
    Some(all)
}

/// The kind and the value of a logical segment.
fn logical(segment: &[u8]) -> Option<(u8, u32)> {
    let value = match *segment {
        [0x20..=0x3F, value] => value.into(),
        [0x20..=0x3F, _, low, high] => u16::from_le_bytes([low, high]).into(),
        [0x20..=0x3F, _, a, b, c, d] => u32::from_le_bytes([a, b, c, d]),
        _ => return None,
    };
    Some((segment[0] & !3, value))
}

fn encode_logical(kind: u8, value: u32) -> Vec<u8> {
    match value {
        0..=0xFF => vec![kind, value as u8],
        0x100..=0xFFFF => join![[kind | 1, 0], (value as u16)],
        _ => join![[kind | 2, 0], value],
    }
}

/// The instances and connection points of an application path: configuration, consumed, produced.
pub fn points(path: &[u8]) -> Vec<u32> {
    let logicals = segments(path).unwrap_or_default().into_iter().filter_map(logical);
    logicals
        .filter(|(kind, _)| matches!(*kind, INSTANCE | CONNECTION_POINT))
        .map(|(_, n)| n)
        .collect()
}

/// The usual application path of three assemblies.
pub fn assemblies([configuration, consumed, produced]: [u32; 3]) -> Vec<u8> {
    let parts =
        [(INSTANCE, configuration), (CONNECTION_POINT, consumed), (CONNECTION_POINT, produced)];
    [vec![CLASS, 4], parts.map(|(kind, value)| encode_logical(kind, value)).concat()].concat()
}

/// What a request is for. The class is 0 where the path names none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub class: u32,
    pub instance: u32,
    pub attribute: Option<u32>,
}

impl Address {
    pub fn parse(path: &[u8]) -> Address {
        let (mut from, mut address) = (Cursor(path), Address::default());
        while let Some(segment) = segment(&mut from) {
            match logical(segment) {
                Some((CLASS, value)) => address.class = value,
                Some((INSTANCE, value)) => address.instance = value,
                Some((ATTRIBUTE, value)) => address.attribute = Some(value),
                _ => {}
            }
        }
        address
    }

    pub fn encode(&self) -> Vec<u8> {
        let attribute = self.attribute.map_or(Vec::new(), |n| encode_logical(ATTRIBUTE, n));
        join![encode_logical(CLASS, self.class), encode_logical(INSTANCE, self.instance), attribute]
    }
}

/// A Forward_Open's path, in its order. The parts keep their bytes, which the CPCRC covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConnectionPath {
    /// Everything up to the last port segment.
    pub route: Vec<u8>,
    /// The electronic key and the application paths.
    pub application: Vec<u8>,
    /// The contents of the data segment.
    pub configuration: Option<Vec<u8>>,
    /// The whole safety segment.
    pub safety: Option<Vec<u8>>,
}

impl ConnectionPath {
    pub fn parse(path: &[u8]) -> Option<ConnectionPath> {
        let segments = segments(path)?;
        let hops = segments.iter().rposition(|segment| segment[0] < CLASS).map_or(0, |at| at + 1);
        let mut parsed = ConnectionPath { route: segments[..hops].concat(), ..Default::default() };
        for segment in &segments[hops..] {
            match segment[0] {
                SAFETY => parsed.safety = Some(segment.to_vec()),
                DATA => parsed.configuration.get_or_insert_default().extend(&segment[2..]),
                _ => parsed.application.extend(*segment),
            }
        }
        Some(parsed)
    }

    pub fn key(&self) -> Option<Key> {
        let segments = segments(&self.application)?;
        Key::read(&mut Cursor(&segments.iter().find(|segment| segment[0] == KEY)?[2..]))
    }

    pub fn data_segment(&self) -> Vec<u8> {
        let Some(mut data) = self.configuration.clone() else { return Vec::new() };
        data.resize(data.len().next_multiple_of(2), 0);
        join![DATA, word_count(&data), data]
    }

    pub fn encode(&self) -> Vec<u8> {
        let safety = self.safety.as_deref().unwrap_or_default();
        join![self.route, self.application, self.data_segment(), safety]
    }
}

pub fn key_segment(key: Key) -> Vec<u8> {
    join![[KEY, 4], key]
}
