//! The UDP flows of a recording, in bounded memory.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::ops::ControlFlow;
use std::path::PathBuf;

use crate::engine::capture::Reader;
use crate::engine::net::Mac;
use crate::engine::time::Time;

/// The start of a recording says all that a draft needs.
const BYTES_IN_ALL: usize = 128 << 20;
const BYTES_PER_FLOW: usize = 16 << 20;
/// About what a kept datagram costs beside its payload.
const BOOKKEEPING: usize = 64;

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

/// The flows, and the kinds of packet that were passed over.
pub fn read(paths: &[PathBuf]) -> anyhow::Result<(Flows, Option<String>)> {
    let mut reader = Reader::open_all(paths)?;
    let (mut flows, mut cost, mut cut) = (Flows::new(), 0, 0);
    reader.for_each_udp(|seen, ip| {
        cut += usize::from(seen.cut);
        let (time, datagram) = (seen.time, seen.datagram);
        let flow = flows.entry((datagram.source, datagram.destination)).or_insert_with(|| {
            cost += 4 * BOOKKEEPING;
            Flow {
                source_mac: ip.source_mac,
                vlan: ip.vlan.filter(|id| *id != 0),
                ..Flow::default()
            }
        });
        if flow.cost < BYTES_PER_FLOW && !seen.cut && !ip.is_copy {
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
    Ok((flows, reader.passed_over()))
}
