//! Packets and the clock: simulated, UDP and raw Ethernet.

mod arp;
mod bridge;
mod clock;
mod filter;
mod frame;
mod host;
mod interface;
mod lock;
mod port;
mod privilege;
mod raw;
mod route;
#[cfg(feature = "profibus")]
pub mod serial;
mod simulated;
mod socket;
mod synthetic;
mod sys;
#[cfg(feature = "cip-safety")]
pub mod tcp;
#[cfg(test)]
mod tests;
pub mod tuning;
mod udp;
mod waiter;

pub use bridge::open_bridge;
pub use host::HostWarning;
pub use lock::{Lock, Locked};
pub use raw::{RawLink, RawSetup};
pub use route::Route;
#[cfg(test)]
pub use simulated::Stragglers;
pub use simulated::{Impairments, Peer, SimulatedLink};
pub use udp::{open_udp, open_untimed_udp};

use crate::engine::net::{Datagram, IpShape};
pub use crate::engine::time::Precision;
use crate::engine::time::Time;

/// A datagram to send.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing<'a> {
    pub route: Route,
    pub payload: &'a [u8],
    pub shape: IpShape,
}

impl<'a> Outgoing<'a> {
    pub fn plain(route: Route, payload: &'a [u8]) -> Outgoing<'a> {
        Outgoing { route, payload, shape: IpShape::Plain }
    }

    /// What the far end gets.
    pub fn datagram(&self) -> Datagram<'a> {
        Datagram {
            source: self.route.local,
            destination: self.route.remote,
            payload: self.payload,
            ip_options: self.shape == IpShape::WithOptions,
            fragmented: self.shape == IpShape::Fragmented,
        }
    }
}

/// A frame that was sent or heard.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub time: Time,
    /// Ethernet, for the capture. UDP and simulated links make it up around the payload.
    pub frame: &'a [u8],
    /// `None` for an IP fragment that does not complete its datagram, and for a bridge's other traffic.
    pub datagram: Option<Datagram<'a>>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    /// The link or the device may come back: keep calling.
    #[error("{0}")]
    Down(String),
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
}

impl From<nix::Error> for LinkError {
    fn from(error: nix::Error) -> LinkError {
        let advice = match error {
            nix::Error::EAFNOSUPPORT => {
                ": a service's RestrictAddressFamilies must allow AF_INET, AF_PACKET, AF_NETLINK \
                 and AF_UNIX"
            }
            nix::Error::EMFILE => ": raise `ulimit -n`",
            _ => "",
        };
        LinkError::Refused(format!("the kernel refused a network operation ({error}){advice}"))
    }
}

pub trait Link {
    /// A monotonic clock, anchored to the wall clock when the link opened.
    fn now(&self) -> Time;

    /// Sends a batch, and reports each frame that left, with its index in the batch.
    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError>;

    /// Returns once it has handed over at least one packet, or at the deadline.
    /// A deadline in the past still hands over what is queued.
    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError>;

    /// Replaces all that may be sent to and listened on. A route's remote address is heard from
    /// any source port.
    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError>;

    /// Packets that this machine lost, or sent later than reported, since the link opened.
    fn dropped(&mut self) -> u64;

    /// How often the link went down since it opened.
    fn carrier_losses(&mut self) -> u64;

    /// Whether a send would now report [`LinkError::Down`]. Receiving just stays silent then.
    fn is_down(&mut self) -> bool;

    /// Whether it can send and see IP options and fragments.
    fn shapes_ip(&self) -> bool;

    /// Asks the route's remote address for its MAC address, and nobody else, if the link can.
    fn send_arp_request(&mut self, _route: Route) {}

    /// Refuses a datagram of this length if this machine's MTU keeps it from crossing as it should.
    fn require_room_for(&self, _payload_len: usize) -> Result<(), LinkError> {
        Ok(())
    }

    fn host_warnings(&self) -> Vec<HostWarning> {
        Vec::new()
    }

    /// The kind of link, and the source of its timestamps.
    fn describe(&self) -> (String, String);
}
