//! The two devices, and the ISOfast connections or other flows between them.

use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::flow::{Flow, Limits};
use super::ladder::FlowDecoder;
use crate::engine::bench::{
    BenchFile, BenchSummary, Hooks, ModbusMap, ProtocolInfo, VariableAccess, VariableInfo,
};
use crate::engine::decoder::Decoder;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::suite::tolerance::Tolerance;
use crate::relay::sides::Role;

const LEAST_RECONNECT_PATIENCE: Duration = Duration::from_secs(10);
const FLOW_STANDING: &str = "No byte layout is assumed: verdicts rest on the bench's times, on \
    device variables, and on how each side's datagrams changed when the relay made it time out.";

/// The tolerance of an IsoTE connection between two devices, of which the slower sets the pace.
pub fn tolerance(bench: &Bench, isote: &Isote) -> Tolerance {
    let usual = Tolerance::of(bench, isote);
    let period = usual.device_period.max(usual.harness_period);
    Tolerance { device_period: period, harness_period: period, ..usual }
}

#[derive(Debug)]
pub struct RelayBench {
    /// The addresses, the hooks, the relay's place, and any ISOfast connections.
    pub base: Arc<Bench>,
    pub flows: Vec<Flow>,
    pub rules: &'static ProtocolInfo,
    /// The places of the flows' variables.
    pub variables: ModbusMap,
}

impl RelayBench {
    pub fn address_of(&self, side: Role) -> SocketAddrV4 {
        let Bench { device, harness, .. } = &*self.base;
        if side == device.role { device.address } else { harness.address }
    }

    /// The ids that tests run on. A bench that names no connection has its one pair of ports as 0.
    pub fn connection_ids(&self) -> Vec<u16> {
        let isofast = self.base.connections().map(|(_, connection)| connection.id).collect();
        let flows = self.flows.iter().map(|flow| flow.id).collect();
        [isofast, flows].into_iter().find(|ids: &Vec<u16>| !ids.is_empty()).unwrap_or(vec![0])
    }

    pub fn flow_index(&self, id: u16) -> Option<usize> {
        self.flows.iter().position(|flow| flow.id == id)
    }

    pub fn cycle(&self) -> Duration {
        self.base.device.cycle_time.max(Duration::from_micros(200))
    }

    pub fn limits(&self, flow: usize, side: Role) -> Limits {
        self.flows[flow].limits(side, self.cycle())
    }

    /// How long a flow may take to come up again.
    pub fn reconnect_patience(&self, flow: usize) -> Duration {
        let timeout = self.flows[flow].sides.0.iter().map(|side| side.timeout).max();
        let usual = LEAST_RECONNECT_PATIENCE.max(10 * timeout.unwrap_or_default());
        self.base.device.reopen_patience.unwrap_or(usual)
    }

    /// The bench that the lab and the recordings get. ISOfast's own knows its reloads and frames.
    pub fn for_engine(self: &Arc<Self>) -> Arc<dyn BenchFile> {
        if self.flows.is_empty() { self.base.clone() } else { self.clone() }
    }
}

impl BenchFile for RelayBench {
    fn protocol(&self) -> &'static ProtocolInfo {
        self.rules
    }

    fn summary(&self) -> BenchSummary {
        let mut summary = self.base.summary();
        for flow in &self.flows {
            summary.watchdogs.push((flow.id, flow.sides[self.base.device.role].timeout));
            summary.profile.standing = FLOW_STANDING.into();
        }
        summary
    }

    fn path(&self) -> Option<&Path> {
        self.base.path.as_deref()
    }

    fn to_yaml(&self) -> String {
        self.base.to_yaml()
    }

    fn hooks(&self) -> &Hooks {
        &self.base.hooks
    }

    fn data_len(&self, _: VariableInfo, _: u16) -> Option<usize> {
        None
    }

    fn access(&self, variable: VariableInfo, id: u16) -> VariableAccess {
        self.variables.access(variable, id)
    }

    fn decoder(self: Arc<Self>, _: bool) -> Box<dyn Decoder> {
        Box::new(FlowDecoder::new(self.flows.clone(), self.base.device.role.other()))
    }
}
