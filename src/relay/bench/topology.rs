//! Where the relay sits: which datagrams it takes, and where it sends them on.

use std::net::SocketAddrV4;

use anyhow::{Context, bail, ensure};

use super::flow::Marker;
use super::model::RelayBench;
use crate::engine::net::Datagram;
use crate::isofast::bench::Isote;
use crate::link::Route;
use crate::relay::sides::{Pair, Role};

const HOW_TO_PLACE: &str = "For a bridge over two NICs:
  relay: { master: { interface: eth1 }, slave: { interface: eth2 } }
For a UDP proxy, the addresses that the two devices send to:
  relay: { master: { listen: 192.168.0.30:740 }, slave: { listen: 192.168.0.30:739 } }";

/// The datagrams between one port of the master and one of the slave, or one flow's share of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Channel {
    pub devices: Pair<SocketAddrV4>,
    /// The route on which the relay hears each side.
    pub from: Pair<Route>,
    /// The route on which it sends to each side.
    pub to: Pair<Route>,
    markers: Pair<Marker>,
}

#[derive(Clone, Debug)]
pub struct Topology {
    /// Each flow's channel has the flow's index. The channels that take any datagram follow.
    pub channels: Vec<Channel>,
    /// The interfaces that face the master and the slave. A proxy has none.
    pub interfaces: Option<[String; 2]>,
}

fn ends_of(bench: &RelayBench, isote: &Isote) -> Pair<SocketAddrV4> {
    Pair::of(|side| isote.address_of(side, bench.base.device.role))
}

impl Topology {
    pub fn of(bench: &RelayBench) -> anyhow::Result<Topology> {
        let relay = (bench.base.relay.as_ref()).with_context(|| {
            format!("the bench does not say where the relay sits. {HOW_TO_PLACE}")
        })?;
        let interfaces = relay.master.interface.clone().zip(relay.slave.interface.clone());
        let listen = relay.master.listen.zip(relay.slave.listen).map(|both| Pair(both.into()));
        let channel = |devices: Pair<SocketAddrV4>, destinations: Pair<SocketAddrV4>| {
            let proxy = |side| Some(Route { local: listen?[side], remote: devices[side] });
            let from = |side| Route { local: destinations[side], remote: devices[side] };
            let to = |side: Role| from(side.other()).reversed();
            Channel {
                devices,
                from: Pair::of(|side| proxy(side).unwrap_or(from(side))),
                to: Pair::of(|side| proxy(side).unwrap_or(to(side))),
                markers: Pair::default(),
            }
        };
        let mut ends: Vec<_> = bench.base.isote.iter().map(|it| ends_of(bench, it)).collect();
        if ends.is_empty() && bench.flows.is_empty() {
            ends.push(Pair::of(|side| bench.address_of(side)));
        }
        let mut whole: Vec<_> = ends
            .into_iter()
            .map(|ends| channel(ends, Pair::of(|side| ends[side.other()])))
            .collect();
        let mut channels = Vec::new();
        for sides in bench.flows.iter().map(|flow| &flow.sides) {
            let destinations = Pair::of(|side| sides[side].destination);
            ensure!(
                listen.is_none() || destinations.0.iter().all(|to| !to.ip().is_multicast()),
                "a multicast group's members would hear each other past a proxy: use a bridge"
            );
            let all = channel(Pair::of(|side| sides[side].address), destinations);
            let markers = Pair::of(|side| sides[side].marker.clone());
            channels.push(Channel { markers, ..all.clone() });
            whole.push(all);
        }
        for channel in whole {
            if !channels.contains(&channel) {
                channels.push(channel);
            }
        }
        if let Some(listen) = listen {
            check_proxy(listen, &channels)?;
        }
        Ok(Topology { channels, interfaces: interfaces.map(Into::into) })
    }

    pub fn routes(&self) -> Vec<Route> {
        self.channels.iter().flat_map(|it| [it.from.0, it.to.0]).flatten().collect()
    }

    pub fn channel_of(&self, bench: &RelayBench, isote: &Isote) -> usize {
        let wanted = ends_of(bench, isote);
        self.channels.iter().position(|channel| channel.devices == wanted).unwrap_or_default()
    }

    /// A datagram's channel and sender. A device may send from another port than it listens on.
    pub fn origin(&self, datagram: &Datagram<'_>) -> Option<(usize, Role)> {
        let find = |is_source: &dyn Fn(SocketAddrV4) -> bool| {
            let mut ends = (0..self.channels.len()).flat_map(|at| Role::ALL.map(|side| (at, side)));
            ends.find(|&(at, side)| {
                let Channel { from, markers, .. } = &self.channels[at];
                from[side].local == datagram.destination
                    && is_source(from[side].remote)
                    && markers[side].matches(datagram.payload)
            })
        };
        find(&|device| device == datagram.source)
            .or_else(|| find(&|device| device.ip() == datagram.source.ip()))
    }
}

fn check_proxy(listen: Pair<SocketAddrV4>, channels: &[Channel]) -> anyhow::Result<()> {
    let devices = channels[0].devices;
    ensure!(
        channels.iter().all(|channel| channel.devices == devices),
        "a proxy serves one pair of ports, and the bench has more: use a bridge"
    );
    match listen.0.iter().find(|address| devices.0.contains(address)) {
        Some(own) => bail!("the proxy cannot listen on {own}, which is a device's own address"),
        None => Ok(()),
    }
}
