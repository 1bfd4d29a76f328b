//! From a bench to its link.

use std::net::SocketAddrV4;

use crate::isofast::bench::Bench;
use crate::isofast::wire::Role;
use crate::link::{Link, LinkError, RawLink, RawSetup, Route, open_udp};

/// The harness's routes.
pub fn routes(bench: &Bench) -> Vec<Route> {
    let mut routes = Vec::new();
    for isote in &bench.isote {
        let route = Route { local: isote.harness, remote: isote.device };
        if !routes.contains(&route) {
            routes.push(route);
        }
    }
    routes
}

/// The harness's side: raw Ethernet if the bench names an interface, and UDP otherwise.
pub fn open(bench: &Bench) -> Result<Box<dyn Link + Send>, LinkError> {
    let link = open_unchecked(bench)?;
    // The device's messages that exceed the MTU would vanish, and the device be blamed for it.
    for (isote, sender) in bench.isote.iter().flat_map(|it| Role::ALL.map(|sender| (it, sender))) {
        link.require_room_for(isote.codec(&bench.profile, sender).message_len())?;
    }
    Ok(link)
}

fn open_unchecked(bench: &Bench) -> Result<Box<dyn Link + Send>, LinkError> {
    let harness = &bench.harness;
    let Some(interface) = harness.interface.clone() else {
        return open_udp(&routes(bench));
    };
    let spare_route = |ip| Route {
        local: SocketAddrV4::new(ip, harness.address.port()),
        remote: bench.device.address,
    };
    let setup = RawSetup {
        interface,
        mac: harness.mac,
        vlan: harness.vlan.filter(|&id| id != 0),
        device_mac: bench.device.mac,
        spare_routes: harness.spare_address.map(spare_route).into_iter().collect(),
    };
    Ok(Box::new(RawLink::open(&setup, &routes(bench))?))
}
