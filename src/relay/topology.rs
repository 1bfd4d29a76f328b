//! Where the relay sits: which datagrams it takes, and where it sends them on.

use std::net::SocketAddrV4;

use anyhow::bail;

use super::{Pair, SIDES};
use crate::engine::net::Datagram;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::Role;
use crate::link::Route;

const HOW_TO_PLACE: &str = "For a bridge over two NICs:
  relay: { master: { interface: eth1 }, slave: { interface: eth2 } }
For a UDP proxy, the addresses that the two devices send to:
  relay: { master: { listen: 192.168.0.30:740 }, slave: { listen: 192.168.0.30:739 } }";

/// The traffic between one port of the master and one of the slave.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lane {
    pub devices: Pair<SocketAddrV4>,
    /// The route on which the relay hears a side and sends to it.
    pub facing: Pair<Route>,
}

#[derive(Clone, Debug)]
pub struct Topology {
    pub(super) lanes: Vec<Lane>,
    /// Those that face the master and the slave. A proxy has none.
    pub interfaces: Option<[String; 2]>,
}

fn devices(bench: &Bench, isote: Option<&Isote>) -> Pair<SocketAddrV4> {
    let (device, harness) = match isote {
        Some(isote) => (isote.device, isote.harness),
        None => (bench.device.address, bench.harness.address),
    };
    Pair::of(|side| if side == bench.device.role { device } else { harness })
}

impl Topology {
    pub fn of(bench: &Bench) -> anyhow::Result<Topology> {
        let Some(relay) = &bench.relay else {
            bail!("the bench does not say where the relay sits. {HOW_TO_PLACE}");
        };
        let mut pairs = Vec::new();
        for isote in bench.isote.iter().map(Some).chain(bench.isote.is_empty().then_some(None)) {
            let pair = devices(bench, isote);
            if !pairs.contains(&pair) {
                pairs.push(pair);
            }
        }
        let (master, slave) = (&relay.master, &relay.slave);
        let (interfaces, listen) =
            match (&master.interface, &slave.interface, master.listen, slave.listen) {
                (Some(one), Some(other), None, None) if one != other => {
                    (Some([one.clone(), other.clone()]), None)
                }
                (None, None, Some(one), Some(other)) => (None, Some(Pair([one, other]))),
                _ => bail!("`relay` takes two interfaces, or two listen addresses. {HOW_TO_PLACE}"),
            };
        if listen.is_some() && pairs.len() > 1 {
            bail!(
                "a proxy serves one pair of ports, and the bench has {}: use a bridge",
                pairs.len()
            );
        }
        if let Some(own) = listen.iter().flat_map(|pair| pair.0).find(|at| pairs[0].0.contains(at))
        {
            bail!("the proxy cannot listen on {own}, which is a device's own address");
        }
        let lane = |devices: Pair<SocketAddrV4>| {
            let local = |side: Role| listen.map_or(devices[side.other()], |listen| listen[side]);
            Lane {
                devices,
                facing: Pair::of(|side| Route { local: local(side), remote: devices[side] }),
            }
        };
        Ok(Topology { lanes: pairs.into_iter().map(lane).collect(), interfaces })
    }

    pub fn routes(&self) -> Vec<Route> {
        self.lanes.iter().flat_map(|lane| lane.facing.0).collect()
    }

    pub(super) fn lane_of(&self, bench: &Bench, isote: &Isote) -> usize {
        let wanted = devices(bench, Some(isote));
        self.lanes.iter().position(|lane| lane.devices == wanted).unwrap_or_default()
    }

    /// A datagram's lane and sender. A device may send from another port than it listens on.
    pub(super) fn origin(&self, datagram: &Datagram<'_>) -> Option<(usize, Role)> {
        let find = |matches: &dyn Fn(SocketAddrV4) -> bool| {
            let mut ends = (0..self.lanes.len()).flat_map(|lane| SIDES.map(|side| (lane, side)));
            ends.find(|&(lane, side)| {
                let route = self.lanes[lane].facing[side];
                route.local == datagram.destination && matches(route.remote)
            })
        };
        find(&|device| device == datagram.source)
            .or_else(|| find(&|device| device.ip() == datagram.source.ip()))
    }
}
