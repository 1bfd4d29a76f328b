//! Follows a network interface through the kernel's netlink notices.
//!
//! Reading a notice never blocks, where asking would wait for whoever else configures the network.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};

use super::LinkError;
use crate::engine::net::Mac;

const MESSAGE_HEADER_LEN: usize = 16;
const LINK_HEADER_LEN: usize = 16;
const IFLA_CARRIER_DOWN_COUNT: u16 = 48;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Zero while there is no such interface.
    pub index: i32,
    pub mac: Mac,
    pub ethernet: bool,
    pub enabled: bool,
    pub running: bool,
    carrier_downs: u32,
}

pub struct Interface {
    pub name: String,
    pub status: Status,
    /// How often it went down.
    pub losses: u64,
    notices: OwnedFd,
    buffer: Vec<u8>,
}

impl AsFd for Interface {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notices.as_fd()
    }
}

impl Interface {
    pub fn follow(name: &str) -> Result<Interface, LinkError> {
        let notices = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
            SockProtocol::NetlinkRoute,
        )?;
        socket::bind(notices.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
        let mut interface = Interface {
            name: name.into(),
            status: Status::default(),
            losses: 0,
            notices,
            buffer: vec![0; 32 << 10],
        };
        interface.ask();
        interface.refresh();
        if interface.status.index == 0 {
            let known: Vec<_> = pnet::datalink::interfaces().into_iter().map(|i| i.name).collect();
            return Err(LinkError::Refused(format!(
                "there is no network interface {name:?}: this machine has {}",
                known.join(", ")
            )));
        }
        interface.losses = 0;
        Ok(interface)
    }

    fn ask(&mut self) {
        self.status.index = nix::net::if_::if_nametoindex(self.name.as_str()).unwrap_or(0) as i32;
        let mut request = [0; MESSAGE_HEADER_LEN + LINK_HEADER_LEN];
        request[0..4]
            .copy_from_slice(&((MESSAGE_HEADER_LEN + LINK_HEADER_LEN) as u32).to_ne_bytes());
        request[4..6].copy_from_slice(&libc::RTM_GETLINK.to_ne_bytes());
        request[6..8].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
        request[20..24].copy_from_slice(&self.status.index.to_ne_bytes());
        let asked = socket::send(self.notices.as_raw_fd(), &request, MsgFlags::empty());
        if self.status.index == 0 || asked.is_err() {
            self.update(Status::default());
        }
    }

    /// Takes in the notices that have come.
    pub fn refresh(&mut self) {
        let mut overflowed = false;
        loop {
            match socket::recv(self.notices.as_raw_fd(), &mut self.buffer, MsgFlags::empty()) {
                Ok(length) => {
                    if let Some((name, status, exists)) = parse(&self.buffer[..length])
                        && (name == self.name.as_bytes() || status.index == self.status.index)
                    {
                        self.update(if exists { status } else { Status::default() });
                    }
                }
                Err(Errno::ENOBUFS) => overflowed = true,
                Err(_) if std::mem::take(&mut overflowed) => self.ask(),
                Err(_) => return,
            }
        }
    }

    fn update(&mut self, status: Status) {
        // The kernel merges the notices of a short flap, but its counter shows it.
        let flapped = status.carrier_downs != self.status.carrier_downs;
        self.losses += u64::from(self.status.running && (!status.running || flapped));
        self.status = status;
    }

    /// An error that says what to check, if nothing can pass.
    pub fn require_running(&mut self) -> Result<(), LinkError> {
        if !self.status.running {
            self.refresh();
        }
        let name = &self.name;
        Err(LinkError::Down(match self.status {
            Status { running: true, .. } => return Ok(()),
            Status { index: 0, .. } => format!("{name} has disappeared: check its adapter"),
            Status { enabled: false, .. } => {
                format!("{name} is switched off: run `sudo ip link set {name} up`")
            }
            _ => format!("{name} has no carrier: check the cable, and that the far end has power"),
        }))
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// An interface's name and status, and whether it still exists.
fn parse(message: &[u8]) -> Option<(&[u8], Status, bool)> {
    let kind = u16::from_ne_bytes(field(message, 4)?);
    let link = message.get(MESSAGE_HEADER_LEN..)?;
    // A Linux bridge reports on its ports in the same messages, under its own family.
    if ![libc::RTM_NEWLINK, libc::RTM_DELLINK].contains(&kind) || *link.first()? != 0 {
        return None;
    }
    let flags = i32::from_ne_bytes(field(link, 8)?);
    let mut status = Status {
        index: i32::from_ne_bytes(field(link, 4)?),
        ethernet: u16::from_ne_bytes(field(link, 2)?) == libc::ARPHRD_ETHER,
        enabled: flags & libc::IFF_UP != 0,
        running: flags & libc::IFF_RUNNING != 0 && flags & libc::IFF_LOWER_UP != 0,
        ..Status::default()
    };
    let mut name = None;
    let mut attributes = link.get(LINK_HEADER_LEN..)?;
    while let Some(length) = field(attributes, 0).map(u16::from_ne_bytes).map(usize::from)
        && let Some(value) = attributes.get(4..length)
    {
        match u16::from_ne_bytes(field(attributes, 2)?) {
            libc::IFLA_IFNAME => name = value.strip_suffix(&[0]),
            libc::IFLA_ADDRESS => status.mac = Mac(field(value, 0).unwrap_or_default()),
            IFLA_CARRIER_DOWN_COUNT => status.carrier_downs = u32::from_ne_bytes(field(value, 0)?),
            _ => {}
        }
        attributes = attributes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some((name?, status, kind == libc::RTM_NEWLINK))
}
