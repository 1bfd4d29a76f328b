//! Keeps two runs off one device.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::sys::socket::{getsockopt, sockopt};

use super::{HostWarning, Link, LinkError, Outgoing, Packet, Precision, Route};
use crate::engine::time::Time;

/// An abstract Unix socket: every user of a network namespace sees it, and it goes with its process.
pub struct Lock {
    _held: UnixListener,
}

impl Lock {
    pub fn take(what: &str) -> Result<Lock, LinkError> {
        let failed = |error| LinkError::Refused(format!("cannot lock {what}: {error}"));
        let name = SocketAddr::from_abstract_name(format!("isotest/{what}")).map_err(failed)?;
        match UnixListener::bind_addr(&name) {
            Ok(listener) => Ok(Lock { _held: listener }),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                let holder = UnixStream::connect_addr(&name)
                    .ok()
                    .and_then(|stream| getsockopt(&stream, sockopt::PeerCredentials).ok())
                    .map(|holder| format!(" (process {})", holder.pid()))
                    .unwrap_or_default();
                Err(LinkError::Refused(format!(
                    "another isotest run{holder} is already using {what}: wait for it, or stop it"
                )))
            }
            Err(error) => Err(failed(error)),
        }
    }
}

/// A link that holds locks for as long as it lives.
pub struct Locked {
    link: Box<dyn Link + Send>,
    _locks: Vec<Lock>,
}

impl Locked {
    pub fn new(link: Box<dyn Link + Send>, locks: Vec<Lock>) -> Locked {
        Locked { link, _locks: locks }
    }
}

impl Link for Locked {
    fn now(&self) -> Time {
        self.link.now()
    }

    fn send(
        &mut self,
        batch: &[Outgoing<'_>],
        sent: &mut dyn FnMut(usize, Packet<'_>),
    ) -> Result<(), LinkError> {
        self.link.send(batch, sent)
    }

    fn receive(
        &mut self,
        deadline: Time,
        precision: Precision,
        heard: &mut dyn FnMut(Packet<'_>),
    ) -> Result<(), LinkError> {
        self.link.receive(deadline, precision, heard)
    }

    fn set_routes(&mut self, routes: &[Route]) -> Result<(), LinkError> {
        self.link.set_routes(routes)
    }

    fn dropped(&mut self) -> u64 {
        self.link.dropped()
    }

    fn carrier_losses(&mut self) -> u64 {
        self.link.carrier_losses()
    }

    fn is_down(&mut self) -> bool {
        self.link.is_down()
    }

    fn shapes_ip(&self) -> bool {
        self.link.shapes_ip()
    }

    fn require_room_for(&self, payload_len: usize) -> Result<(), LinkError> {
        self.link.require_room_for(payload_len)
    }

    fn host_warnings(&self) -> Vec<HostWarning> {
        self.link.host_warnings()
    }

    fn describe(&self) -> (String, String) {
        self.link.describe()
    }
}
