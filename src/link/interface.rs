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
use crate::engine::yaml::suggest;

const MESSAGE_HEADER_LEN: usize = 16;
const LINK_HEADER_LEN: usize = 16;
const IFLA_CARRIER_DOWN_COUNT: u16 = 48;
const IFLA_ALT_IFNAME: u16 = 53;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_PASSTHRU: u32 = 8;
/// The two bits above it flag an attribute as nested or big-endian.
const ATTRIBUTE_TYPE: u16 = 0x3FFF;
const MAX_ALTERNATIVE_NAME: usize = 127;

/// The kinds of interface that do not carry every Ethernet frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Macvlan,
    Ipvlan,
    Vlan,
    BondMember,
    #[default]
    Other,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Zero while there is no such interface.
    pub index: i32,
    pub mac: Mac,
    pub mtu: usize,
    pub kind: Kind,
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
            let known: Vec<String> = pnet::datalink::interfaces().iter().map(name_of).collect();
            let meant = suggest(name, known.iter().map(String::as_str));
            let meant = meant.map(|meant| format!("did you mean {meant}? ")).unwrap_or_default();
            return Err(LinkError::Refused(format!(
                "there is no network interface {name:?}: {meant}this machine has {}",
                known.join(", ")
            )));
        }
        interface.losses = 0;
        Ok(interface)
    }

    fn ask(&mut self) {
        self.status.index = nix::net::if_::if_nametoindex(self.name.as_str()).unwrap_or(0) as i32;
        let mut request = vec![0; MESSAGE_HEADER_LEN + LINK_HEADER_LEN];
        if self.status.index == 0 {
            self.update(Status::default());
            // Only netlink finds an alternative name that is too long for the call above.
            let name = &self.name.as_bytes()[..self.name.len().min(MAX_ALTERNATIVE_NAME)];
            let header = [(4 + name.len() + 1) as u16, IFLA_ALT_IFNAME].map(u16::to_ne_bytes);
            request.extend([header.as_flattened(), name, &[0]].concat());
            request.resize(request.len().next_multiple_of(4), 0);
        }
        let length = request.len() as u32;
        request[0..4].copy_from_slice(&length.to_ne_bytes());
        request[4..6].copy_from_slice(&libc::RTM_GETLINK.to_ne_bytes());
        request[6..8].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
        request[20..24].copy_from_slice(&self.status.index.to_ne_bytes());
        if socket::send(self.notices.as_raw_fd(), &request, MsgFlags::empty()).is_err() {
            self.update(Status::default());
        }
    }

    /// Takes in the notices that have come.
    pub fn refresh(&mut self) {
        let mut overflowed = false;
        loop {
            match socket::recv(self.notices.as_raw_fd(), &mut self.buffer, MsgFlags::empty()) {
                Ok(length) => {
                    if let Some((named, status, exists)) = parse(&self.buffer[..length], &self.name)
                        && (named || status.index == self.status.index)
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

    pub fn is_wireless(&self) -> bool {
        std::path::Path::new("/sys/class/net").join(&self.name).join("phy80211").exists()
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

/// pnet passes a name on as text even if it is not UTF-8, and using that can crash the process.
pub fn name_of(interface: &pnet::datalink::NetworkInterface) -> String {
    String::from_utf8_lossy(interface.name.as_bytes()).into_owned()
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Whether a notice is of an interface with this name, its status, and whether it still exists.
fn parse(message: &[u8], name: &str) -> Option<(bool, Status, bool)> {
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
    let is_name = |value: &[u8]| value.strip_suffix(&[0]) == Some(name.as_bytes());
    let mut named = false;
    for (attribute, value) in attributes(link.get(LINK_HEADER_LEN..)?) {
        match attribute {
            libc::IFLA_IFNAME => named |= is_name(value),
            libc::IFLA_PROP_LIST => named |= attributes(value).any(|(_, other)| is_name(other)),
            libc::IFLA_ADDRESS => status.mac = Mac(field(value, 0).unwrap_or_default()),
            libc::IFLA_MTU => status.mtu = u32::from_ne_bytes(field(value, 0)?) as usize,
            libc::IFLA_LINKINFO => status.kind = parse_kind(value),
            IFLA_CARRIER_DOWN_COUNT => status.carrier_downs = u32::from_ne_bytes(field(value, 0)?),
            _ => {}
        }
    }
    Some((named, status, kind == libc::RTM_NEWLINK))
}

fn parse_kind(link_info: &[u8]) -> Kind {
    let find =
        |list, wanted| attributes(list).find(|(it, _)| *it == wanted).map(|(_, value)| value);
    let mode = find(link_info, libc::IFLA_INFO_DATA).and_then(|it| find(it, IFLA_MACVLAN_MODE));
    let passes_everything = mode == Some(&MACVLAN_MODE_PASSTHRU.to_ne_bytes());
    match (find(link_info, libc::IFLA_INFO_KIND), find(link_info, libc::IFLA_INFO_SLAVE_KIND)) {
        (_, Some(b"bond\0" | b"team\0")) => Kind::BondMember,
        (Some(b"macvlan\0" | b"macvtap\0"), _) if !passes_everything => Kind::Macvlan,
        (Some(b"ipvlan\0" | b"ipvtap\0"), _) => Kind::Ipvlan,
        (Some(b"vlan\0"), _) => Kind::Vlan,
        _ => Kind::Other,
    }
}

/// The types and values in a list of netlink attributes.
fn attributes(mut list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_ne_bytes(field(list, 0)?));
        let (attribute, value) = (u16::from_ne_bytes(field(list, 2)?), list.get(4..length)?);
        list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((attribute & ATTRIBUTE_TYPE, value))
    })
}
