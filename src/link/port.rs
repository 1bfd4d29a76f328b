//! A packet socket on one Ethernet interface, which outlasts flaps and replugging.

use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use super::interface::Interface;
use super::socket::Socket;
use super::{LinkError, filter, privilege, sys};
use crate::engine::net::Mac;

/// Which frames the NIC must let through, beyond its own and broadcasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admit {
    Nothing,
    Address(Mac),
    Everything,
}

pub struct Port {
    pub interface: Interface,
    pub socket: Socket,
    admit: Admit,
    bound_to: i32,
    overflows: u64,
}

impl Port {
    /// It hears nothing until it is given a filter.
    pub fn open(name: &str, admit: Admit) -> Result<Port, LinkError> {
        let mut interface = Interface::follow(name)?;
        let fd = match socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None) {
            Err(Errno::EPERM | Errno::EACCES) => {
                return Err(privilege::missing(&format!("raw Ethernet on {name}"), "cap_net_raw"));
            }
            other => other?,
        };
        if !interface.status.ethernet {
            return Err(LinkError::Refused(format!(
                "{name} is not an Ethernet interface: leave `interface` out to use a UDP socket"
            )));
        }
        if !interface.status.enabled {
            interface.require_running()?;
        }
        sys::attach_filter(fd.as_fd(), &filter::nothing())?;
        sys::set_option(fd.as_fd(), libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        // This only saves a copy. On a kernel without it, the filter discards outgoing frames.
        let _ = sys::set_option(fd.as_fd(), libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
        let mut port =
            Port { interface, socket: Socket::new(fd)?, admit, bound_to: 0, overflows: 0 };
        port.bind()?;
        Ok(port)
    }

    fn bind(&mut self) -> nix::Result<()> {
        let index = self.interface.status.index;
        sys::bind_to_interface(self.socket.as_fd(), index)?;
        let (kind, length, Mac([a, b, c, d, e, f])) = match self.admit {
            Admit::Nothing => (libc::PACKET_MR_UNICAST, 6, self.interface.status.mac),
            Admit::Address(mac) => (libc::PACKET_MR_UNICAST, 6, mac),
            Admit::Everything => (libc::PACKET_MR_PROMISC, 0, Mac::default()),
        };
        // The kernel undoes a membership when the socket closes, however the process ends.
        let membership = libc::packet_mreq {
            mr_ifindex: index,
            mr_type: kind as u16,
            mr_alen: length,
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        if self.admit != Admit::Nothing {
            let fd = self.socket.as_fd();
            sys::set_option(fd, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
        }
        self.bound_to = index;
        Ok(())
    }

    /// Takes in what happened to the interface.
    pub fn refresh(&mut self) {
        self.interface.refresh();
        if self.interface.status.index != self.bound_to {
            // A replugged adapter is a new interface. If it is gone again, its notice follows.
            self.bound_to = 0;
            if self.interface.status.index != 0 {
                let _ = self.bind();
            }
        }
    }

    pub fn require_running(&mut self) -> Result<(), LinkError> {
        if !self.interface.status.running {
            self.refresh();
        }
        self.interface.require_running()
    }

    pub fn dropped(&mut self) -> u64 {
        let statistics =
            sys::counters(self.socket.as_fd(), libc::SOL_PACKET, libc::PACKET_STATISTICS);
        let [_, since_last_asked] = statistics.unwrap_or_default();
        self.overflows += u64::from(since_last_asked);
        self.overflows + self.socket.mishandled
    }

    pub fn explain_send_error(&mut self, error: Errno) -> LinkError {
        self.refresh();
        let name = &self.interface.name;
        match error {
            Errno::EMSGSIZE => LinkError::Refused(format!(
                "a frame is too long for {name}, whose MTU is {}: raise it with `ip link set`",
                self.interface.status.mtu
            )),
            _ => {
                let unexplained =
                    LinkError::Down(format!("cannot send on {name}: {}", error.desc()));
                self.interface.require_running().err().unwrap_or(unexplained)
            }
        }
    }
}
