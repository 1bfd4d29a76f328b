mod files;
mod formats;
mod order;
mod tunnels;

use std::io::Cursor;
use std::ops::ControlFlow;

use super::{Reader, Writer};
use crate::engine::net::Envelope;
use crate::engine::time::Time;

const MS: i64 = 1_000_000;
const START: i64 = 1_700_000_000_000 * MS;

/// A synthetic packet, whose payload is its place in the true order.
#[derive(Clone, Debug)]
struct Sent {
    time: i64,
    side: usize,
    frame: Vec<u8>,
}

/// Two sides that take turns, each sending every 10 ms.
fn exchange(count: u32, numbered: bool) -> Vec<Sent> {
    let ends = ["10.0.0.1:739", "10.0.0.2:740"].map(|end| end.parse().unwrap());
    let packet = |index: u32| {
        let (side, mut frame) = (index as usize % 2, Vec::new());
        let identification =
            if numbered { (index / 2 + 1 + 30_000 * side as u32) as u16 } else { 0 };
        Envelope { identification, ..Envelope::synthetic(ends[side], ends[1 - side]) }
            .write(&index.to_be_bytes(), &mut frame);
        Sent { time: START + i64::from(index) * 5 * MS, side, frame }
    };
    (0..count).map(packet).collect()
}

fn pcapng(packets: &[Sent]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), "synthetic").unwrap();
    for packet in packets {
        writer.packet(Time(packet.time), &packet.frame, None, &[]).unwrap();
    }
    writer.finish().unwrap()
}

fn reader_of(packets: &[Sent]) -> Reader {
    Reader::new("test", Cursor::new(pcapng(packets))).unwrap()
}

#[derive(Clone, Copy, Debug)]
struct Read {
    index: u32,
    frame: u64,
    time: i64,
}

fn read_all(reader: &mut Reader) -> Vec<Read> {
    let mut all = Vec::new();
    let collect = |seen: super::Seen<'_>| {
        let index = u32::from_be_bytes(*seen.datagram.payload.first_chunk().unwrap());
        all.push(Read { index, frame: seen.frame, time: seen.time.0 });
        ControlFlow::Continue(())
    };
    reader.for_each_datagram(collect).unwrap();
    all
}

#[track_caller]
fn assert_true_order(read: &[Read], count: usize) {
    let misplaced = read.iter().zip(0..).find(|(read, place)| read.index != *place);
    assert!(misplaced.is_none() && read.len() == count, "{misplaced:?} of {}", read.len());
}
