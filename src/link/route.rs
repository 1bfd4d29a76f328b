//! Whom a link may talk to.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::{LinkError, Outgoing};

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

    /// Refuses a batch that would reach anything but the bench's device.
    pub fn permit(&self, batch: &[Outgoing<'_>]) -> Result<(), LinkError> {
        match batch.iter().find(|outgoing| self.0.binary_search(&outgoing.route).is_err()) {
            None => Ok(()),
            Some(Outgoing { route, .. }) => Err(LinkError::Refused(format!(
                "refusing to send from {} to {}, which the bench does not name",
                route.local, route.remote
            ))),
        }
    }

    pub fn hears(&self, source: Ipv4Addr, destination: SocketAddrV4) -> bool {
        let wanted = (destination, source);
        self.0.binary_search_by_key(&wanted, |route| (route.local, *route.remote.ip())).is_ok()
    }
}
