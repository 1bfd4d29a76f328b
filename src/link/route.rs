//! Whom a link may talk to.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::{LinkError, Outgoing};

const LONGEST_PAYLOAD: usize = 65_507;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub local: SocketAddrV4,
    pub remote: SocketAddrV4,
}

impl Route {
    /// The same path, seen from its other end.
    pub fn reversed(self) -> Route {
        Route { local: self.remote, remote: self.local }
    }
}

/// A link's routes, sorted and without repeats.
#[derive(Clone, Debug, Default)]
pub(super) struct RouteTable(Vec<Route>);

impl RouteTable {
    pub fn new(routes: &[Route]) -> RouteTable {
        let mut routes = routes.to_vec();
        routes.sort();
        routes.dedup();
        RouteTable(routes)
    }

    pub fn iter(&self) -> impl Iterator<Item = Route> {
        self.0.iter().copied()
    }

    /// Refuses a batch that would reach anything but the bench's device, or that UDP cannot carry.
    pub fn permit(&self, batch: &[Outgoing<'_>]) -> Result<(), LinkError> {
        for Outgoing { route, payload, .. } in batch {
            if self.0.binary_search(route).is_err() {
                return Err(LinkError::Refused(format!(
                    "refusing to send from {} to {}, which the bench does not name",
                    route.local, route.remote
                )));
            }
            if payload.len() > LONGEST_PAYLOAD {
                return Err(LinkError::Refused(format!(
                    "cannot send {} bytes: a datagram holds at most {LONGEST_PAYLOAD}",
                    payload.len()
                )));
            }
        }
        Ok(())
    }

    pub fn hears(&self, source: Ipv4Addr, destination: SocketAddrV4) -> bool {
        let wanted = (destination, source);
        self.0.binary_search_by_key(&wanted, |route| (route.local, *route.remote.ip())).is_ok()
    }
}
