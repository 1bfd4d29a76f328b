//! The datagrams of flows as rows of a ladder diagram.

use super::flow::Flow;
use crate::engine::decoder::{DecodedFrame, DecodedPacket, Decoder, RecordedPacket};
use crate::engine::net::{Datagram, Unwrapper};
use crate::relay::sides::Role;

const BYTES_SHOWN: usize = 32;

pub struct FlowDecoder {
    flows: Vec<Flow>,
    /// The side that a ladder draws on the left.
    left: Role,
    /// The two copies of a datagram share their IP identification, so each way has its own.
    unwrappers: [Unwrapper; 2],
}

impl FlowDecoder {
    pub fn new(flows: Vec<Flow>, left: Role) -> FlowDecoder {
        FlowDecoder { flows, left, unwrappers: Default::default() }
    }
}

/// The sender, and the flow unless its marker is missing, as it is from most forged datagrams.
fn origin(flows: &[Flow], datagram: &Datagram<'_>) -> Option<(Role, Option<u16>)> {
    let ends = flows.iter().flat_map(|flow| Role::ALL.map(|side| (flow, side)));
    let on_port = ends.filter(|&(flow, side)| {
        let own = &flow.sides[side];
        own.address.ip() == datagram.source.ip() && own.destination == datagram.destination
    });
    let found = on_port.map(|(flow, side)| {
        (side, flow.sides[side].marker.matches(datagram.payload).then_some(flow.id))
    });
    found.max_by_key(|(_, id)| id.is_some())
}

impl Decoder for FlowDecoder {
    fn decode(&mut self, packet: &RecordedPacket<'_>, with_fields: bool) -> DecodedPacket {
        let datagram = self.unwrappers[usize::from(packet.outbound)].ethernet(packet.frame);
        let known = datagram.and_then(|it| Some((it.payload, origin(&self.flows, &it)?)));
        let Some((payload, (sender, connection))) = known else {
            return DecodedPacket { label: "other traffic".into(), ..DecodedPacket::default() };
        };
        let label = format!("{}-byte datagram", payload.len());
        let mut fields = Vec::new();
        if with_fields {
            let more = if payload.len() > BYTES_SHOWN { "\u{2026}" } else { "" };
            fields
                .push(("payload", hex::encode(&payload[..payload.len().min(BYTES_SHOWN)]) + more));
        }
        let frame = DecodedFrame { connection, name: label.clone(), ..DecodedFrame::default() };
        DecodedPacket {
            from_left: sender == self.left,
            intercepted: !packet.outbound,
            label,
            fields,
            frames: vec![frame],
        }
    }
}
