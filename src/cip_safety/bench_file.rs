//! A CIP Safety bench as the engine's lab and reports see it.

use std::path::Path;
use std::sync::Arc;

use super::bench::{Bench, Variable};
use super::checker::{Checker, Row};
use super::requirements::REQUIREMENTS;
use crate::engine::bench::{
    BenchFile, BenchSummary, Hooks, ProfileSummary, ProtocolInfo, VariableAccess, VariableInfo,
};
use crate::engine::decoder::{DecodedFrame, DecodedPacket, Decoder, RecordedPacket};

pub static INFO: ProtocolInfo = ProtocolInfo {
    name: "cip-safety",
    title: "CIP Safety",
    document: "",
    requirements: REQUIREMENTS,
    variables: Variable::INFOS,
};

const STANDING: &str = "The bytes follow Wireshark's dissectors, and the rules follow public manuals, not ODVA's \
    specification. This is not ODVA's conformance test.";

impl BenchFile for Bench {
    fn protocol(&self) -> &'static ProtocolInfo {
        &INFO
    }

    fn summary(&self) -> BenchSummary {
        BenchSummary {
            name: self.name.clone(),
            role: self.role.to_string(),
            harness_role: self.role.other().to_string(),
            device: self.device.ip.to_string(),
            harness: self.harness.ip.to_string(),
            cycle_time: self.cycle_time,
            watchdogs: self.connections.iter().map(|it| (it.id, it.timeout())).collect(),
            profile: ProfileSummary {
                name: "EtherNet/IP".into(),
                standing: STANDING.into(),
                ..ProfileSummary::default()
            },
        }
    }

    fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn to_yaml(&self) -> String {
        self.text.clone()
    }

    fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    fn data_len(&self, variable: VariableInfo, id: u16) -> Option<usize> {
        self.variable_len(variable, id)
    }

    fn access(&self, variable: VariableInfo, id: u16) -> VariableAccess {
        self.variables.access(variable, id)
    }

    fn decoder(self: Arc<Self>, _relayed: bool) -> Box<dyn Decoder> {
        Box::new(LadderDecoder { bench: self, checker: Checker::decoding() })
    }
}

struct LadderDecoder {
    bench: Arc<Bench>,
    checker: Checker,
}

impl Decoder for LadderDecoder {
    fn decode(&mut self, packet: &RecordedPacket<'_>, _with_fields: bool) -> DecodedPacket {
        self.checker.frame(packet.number, packet.time, packet.frame);
        let is_arp = packet.frame.get(12..14) == Some(&[8, 6]);
        let mut frames = Vec::new();
        for Row { open, name, sequence, fields, status } in self.checker.take_rows() {
            let frame =
                DecodedFrame { connection: None, name, sequence, status, note: None, fields };
            let place = open.and_then(|open| self.bench.connection_for(&open));
            // A message on TCP may matter to any connection, so each one's ladder shows it.
            let shown_for = self.bench.connections.iter().enumerate();
            let shown_for = shown_for
                .filter(|(index, _)| place.map_or(sequence.is_none(), |place| place == *index));
            frames.extend(
                shown_for.map(|(_, it)| DecodedFrame { connection: Some(it.id), ..frame.clone() }),
            );
        }
        let label = if is_arp { "ARP" } else { "part of a message, or of no connection" }.into();
        DecodedPacket { from_left: packet.outbound, label, frames, ..DecodedPacket::default() }
    }
}
