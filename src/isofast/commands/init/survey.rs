//! The UDP flows of a recording, in bounded memory.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::ops::ControlFlow;
use std::path::Path;

use crate::engine::capture::{LinkType, Packet, Reader};
use crate::engine::net::{Mac, Unwrapper};
use crate::engine::time::Time;

/// The start of a recording says all that a draft needs.
const BYTES_IN_ALL: usize = 128 << 20;
const BYTES_PER_FLOW: usize = 16 << 20;
/// About what a kept datagram costs beside its payload.
const BOOKKEEPING: usize = 64;
const ETHERNET: LinkType = LinkType(1);

pub struct Heard {
    pub time: Time,
    pub payload: Vec<u8>,
}

/// The datagrams from one address to another.
#[derive(Default)]
pub struct Flow {
    pub datagrams: Vec<Heard>,
    pub source_mac: Option<Mac>,
    pub vlan: Option<u16>,
    cost: usize,
}

/// Source and destination.
pub type Ends = (SocketAddrV4, SocketAddrV4);
pub type Flows = BTreeMap<Ends, Flow>;

pub fn read(path: &Path) -> anyhow::Result<Flows> {
    let mut reader = Reader::open(path)?;
    let (mut flows, mut unwrapper) = (Flows::new(), Unwrapper::default());
    let (mut cost, mut cut) = (0, 0);
    reader.for_each_packet(|Packet { time, link_type, bytes, .. }| {
        let found = link_type.ipv4_offset(bytes).and_then(|at| unwrapper.ipv4(&bytes[at..]));
        let Some(found) = found else { return ControlFlow::Continue(()) };
        cut += usize::from(found.cut);
        let datagram = found.datagram;
        let flow = flows.entry((datagram.source, datagram.destination)).or_insert_with(|| {
            cost += 4 * BOOKKEEPING;
            if link_type == ETHERNET { Flow::on_ethernet(bytes) } else { Flow::default() }
        });
        if flow.cost < BYTES_PER_FLOW && !found.cut {
            flow.cost += datagram.payload.len() + BOOKKEEPING;
            cost += datagram.payload.len() + BOOKKEEPING;
            flow.datagrams.push(Heard { time, payload: datagram.payload.to_vec() });
        }
        if cost < BYTES_IN_ALL { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    let cut =
        (cut > 0).then(|| format!("{cut} datagrams are cut short: record with a larger snaplen"));
    for warning in reader.warnings().into_iter().chain(cut) {
        anstream::eprintln!("warning: {warning}");
    }
    flows.retain(|_, flow| !flow.datagrams.is_empty());
    Ok(flows)
}

impl Flow {
    fn on_ethernet(frame: &[u8]) -> Flow {
        let source_mac = frame.get(6..12).and_then(|mac| mac.try_into().ok()).map(Mac);
        let vlan = match frame.get(12..16) {
            Some(&[0x81, 0x00, high, low]) => Some(u16::from_be_bytes([high, low]) & 0x0fff),
            _ => None,
        };
        Flow { source_mac, vlan: vlan.filter(|id| *id != 0), ..Flow::default() }
    }
}
