//! The datagrams that a bridge holds back for its caller, and the frames that carry them on.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use crate::engine::net::{Envelope, IpShape, Unwrapper};
use crate::engine::time::Time;
use crate::link::frame::{self, UNFRAGMENTED_PAYLOAD, UdpLayout};
use crate::link::{LinkError, Outgoing, Packet, Route};

/// The headers that a flow last came with, and the port that it came in on.
#[derive(Default)]
struct Model {
    headers: Vec<u8>,
    layout: UdpLayout,
    port: usize,
    /// Datagrams may come in IP fragments, of which only the first names its flow.
    identification: u16,
}

/// A frame of the latest batch, which can still be sent on exactly as it came.
struct Fresh {
    source: Ipv4Addr,
    destination: SocketAddrV4,
    frame: Range<usize>,
    payload: Range<usize>,
    forwarded: bool,
}

#[derive(Default)]
pub struct Flows {
    models: BTreeMap<(Ipv4Addr, SocketAddrV4), Model>,
    fresh: Vec<Fresh>,
    fresh_bytes: Vec<u8>,
    unwrapper: Unwrapper,
}

impl Flows {
    pub fn start_batch(&mut self) {
        self.fresh.clear();
        self.fresh_bytes.clear();
    }

    /// Whether a later IP fragment belongs to a datagram of a flow.
    pub fn continue_in(&self, frame: &[u8], layout: UdpLayout) -> bool {
        let wanted = (layout.source_ip(frame), layout.identification(frame));
        layout.continues(frame)
            && self.models.iter().any(|((ip, _), model)| (*ip, model.identification) == wanted)
    }

    pub fn take(
        &mut self,
        (time, port): (Time, usize),
        frame: &[u8],
        layout: UdpLayout,
        heard: &mut dyn FnMut(Packet<'_>),
    ) {
        if let Some((source, destination)) = layout.addresses(frame) {
            let model = self.models.entry((*source.ip(), destination)).or_default();
            frame[..layout.udp + 8].clone_into(&mut model.headers);
            (model.layout, model.port) = (layout, port);
            model.identification = layout.identification(frame);
        }
        let datagram = self.unwrapper.ethernet(frame);
        if let Some(whole) = datagram.filter(|datagram| !datagram.fragmented) {
            let start = self.fresh_bytes.len();
            let payload = start + layout.udp + 8;
            self.fresh_bytes.extend_from_slice(frame);
            self.fresh.push(Fresh {
                source: *whole.source.ip(),
                destination: whole.destination,
                frame: start..self.fresh_bytes.len(),
                payload: payload..payload + whole.payload.len(),
                forwarded: false,
            });
        }
        heard(Packet { time, frame, datagram });
    }

    /// Builds the frames for a datagram. `each` gets the port that its flow comes in on, a frame,
    /// and whether that is the last.
    pub fn wrap(
        &mut self,
        outgoing: &Outgoing<'_>,
        scratch: &mut Vec<u8>,
        mut each: impl FnMut(usize, &[u8], bool),
    ) -> Result<(), LinkError> {
        let Outgoing { route: Route { local, remote }, payload, shape } = *outgoing;
        let Some(model) = self.models.get(&(*local.ip(), remote)) else {
            return Err(LinkError::Down(format!(
                "nothing from {local} has crossed the bridge yet"
            )));
        };
        let original = self.fresh.iter_mut().find(|fresh| {
            !fresh.forwarded
                && (fresh.source, fresh.destination) == (*local.ip(), remote)
                && self.fresh_bytes[fresh.payload.clone()] == *payload
        });
        if let Some(original) = original {
            original.forwarded = true;
            each(model.port, &self.fresh_bytes[original.frame.clone()], true);
        } else if shape == IpShape::Fragmented || payload.len() > UNFRAGMENTED_PAYLOAD {
            let frames = model.envelope(outgoing.route).write_shaped(payload, shape);
            for (index, frame) in frames.iter().enumerate() {
                each(model.port, frame, index + 1 == frames.len());
            }
        } else {
            model.layout.rewrap(&model.headers, payload, scratch);
            each(model.port, scratch, true);
        }
        Ok(())
    }
}

impl Model {
    fn envelope(&self, route: Route) -> Envelope {
        let (destination_mac, source_mac) = frame::macs(&self.headers).unwrap_or_default();
        let (source, destination) =
            self.layout.addresses(&self.headers).unwrap_or((route.local, route.remote));
        let tagged = self.layout.ip > frame::ADDRESSES_LEN + 2;
        Envelope {
            source_mac,
            destination_mac,
            vlan: tagged.then(|| u16::from_be_bytes([self.headers[14], self.headers[15]])),
            source,
            destination,
            identification: self.identification,
        }
    }
}
