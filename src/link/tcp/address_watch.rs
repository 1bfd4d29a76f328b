//! ARP about the other host's address, on a packet socket.

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType};

use super::{Content, Packet};
use crate::engine::net::Mac;
use crate::link::{privilege, sys};

const BROADCAST: Mac = Mac([0xFF; 6]);
/// The EtherType, then hardware and protocol types and lengths for IPv4 on Ethernet.
const ARP_START: [u8; 9] = [8, 6, 0, 1, 8, 0, 6, 4, 0];

/// Without `to`, a broadcast.
pub fn arp_frame(packet: &Packet, from: Mac, to: Option<Mac>) -> Vec<u8> {
    let operation = if packet.content == Content::ArpRequest { 1 } else { 2 };
    let (sender, target) = (packet.source.ip().octets(), packet.destination.ip().octets());
    let to = to.unwrap_or(BROADCAST);
    [&to.0[..], &from.0, &ARP_START, &[operation], &from.0, &sender, &[0; 6], &target].concat()
}

pub struct AddressWatch {
    pub socket: OwnedFd,
    own_mac: Mac,
    peer: Ipv4Addr,
    /// Learnt from the other host's ARP, so that a false claim reaches that host alone.
    peer_mac: Option<Mac>,
}

impl AddressWatch {
    /// Fails with the reason why ARP is out of reach.
    pub fn open(local: Ipv4Addr, peer: Ipv4Addr) -> Result<AddressWatch, String> {
        let on_link = |interface: &pnet::datalink::NetworkInterface| {
            let holds = |ip| interface.ips.iter().any(|net| net.ip() == IpAddr::V4(ip));
            let reaches = interface.ips.iter().any(|net| net.contains(peer.into()));
            holds(local) && !holds(peer) && reaches && !interface.is_loopback()
        };
        let interface = pnet::datalink::interfaces().into_iter().find(on_link);
        let (index, mac) = interface
            .and_then(|interface| Some((interface.index, interface.mac?)))
            .ok_or("ARP needs the device on the Ethernet segment of the harness's address")?;
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket::socket(AddressFamily::Packet, SockType::Raw, flags, None)
            .map_err(|_| privilege::missing("ARP", "cap_net_raw").to_string())?;
        sys::attach_filter(socket.as_fd(), &only_arp())
            .and_then(|()| sys::bind_to_interface(socket.as_fd(), index as i32))
            .map_err(|error| format!("cannot listen for ARP: {error}"))?;
        Ok(AddressWatch { socket, own_mac: Mac(mac.octets()), peer, peer_mac: None })
    }

    /// A frame that cannot leave counts as lost.
    pub fn send(&self, packet: &Packet) {
        let claims_peer = *packet.source.ip() == self.peer;
        if !claims_peer || self.peer_mac.is_some() {
            let frame = arp_frame(packet, self.own_mac, self.peer_mac.filter(|_| claims_peer));
            socket::send(self.socket.as_raw_fd(), &frame, MsgFlags::empty()).ok();
        }
    }

    /// The ARP that others have sent about one of the two hosts' addresses.
    pub fn drain(&mut self, local: Ipv4Addr) -> Vec<Packet> {
        let (mut frame, mut heard) = ([0; 42], Vec::new());
        while let Ok(length) = socket::recv(self.socket.as_raw_fd(), &mut frame, MsgFlags::empty())
        {
            let ip =
                |at: usize| Ipv4Addr::new(frame[at], frame[at + 1], frame[at + 2], frame[at + 3]);
            let (sender, target) = (ip(28), ip(38));
            let mac = Mac(frame[22..28].try_into().expect("six bytes"));
            let probes_peer = sender.is_unspecified() && target == self.peer;
            let relevant = sender == self.peer || sender == local || probes_peer;
            if length == frame.len()
                && frame[12..21] == ARP_START
                && mac != self.own_mac
                && relevant
            {
                self.peer_mac = if sender == self.peer { Some(mac) } else { self.peer_mac };
                let content = if frame[21] == 1 { Content::ArpRequest } else { Content::ArpReply };
                heard.push(Packet::arp(sender, target, content));
            }
        }
        heard
    }
}

/// A classic BPF program: load the EtherType, and keep the frame if it is ARP.
fn only_arp() -> [libc::sock_filter; 4] {
    let instruction = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    [
        instruction(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, 0, 12),
        instruction(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::ETH_P_ARP as u32),
        instruction(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
        instruction(libc::BPF_RET | libc::BPF_K, 0, 0),
    ]
}
