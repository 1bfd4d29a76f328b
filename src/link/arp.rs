//! ARP for the raw link, without I/O: claiming the harness's addresses and finding the device's.

use std::net::Ipv4Addr;
use std::time::Duration;

use pnet::packet::arp::{
    ArpHardwareTypes, ArpOperation, ArpOperations, ArpPacket, MutableArpPacket,
};
use pnet::packet::ethernet::EtherTypes;

use super::{LinkError, Route, frame};
use crate::engine::net::Mac;
use crate::engine::time::Time;

pub const BROADCAST: Mac = Mac([0xFF; 6]);
const PROBES: u8 = 3;
const ANNOUNCEMENTS: u8 = 2;
/// Much shorter than RFC 5227 asks for, which would add seconds to every run.
const CLAIM_INTERVAL: Duration = Duration::from_millis(80);
const ASK_INTERVAL: Duration = Duration::from_millis(200);
/// After this much silence, the device may have come back with another MAC address.
const DOUBT_AFTER: Duration = Duration::from_millis(500);
/// How long a rival's claim may have misled the device.
const DISPUTE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Claim {
    Probing {
        sent: u8,
    },
    /// Another machine answered the probe.
    Taken(Mac),
    Held {
        announced: u8,
    },
    /// Another machine used the address after the harness had claimed it.
    Disputed(Mac),
}

struct Own {
    ip: Ipv4Addr,
    claim: Claim,
    due: Time,
    /// An address that the routes no longer name is kept, so that it needs no second probe.
    in_use: bool,
}

struct Neighbour {
    ip: Ipv4Addr,
    asked_from: Ipv4Addr,
    mac: Option<Mac>,
    due: Time,
}

pub struct Arp {
    mac: Mac,
    vlan: Option<u16>,
    /// The device's address where the bench states it. Nothing is asked or learnt then.
    fixed: Option<Mac>,
    own: Vec<Own>,
    neighbours: Vec<Neighbour>,
    /// Frames to send.
    pub outbox: Vec<Vec<u8>>,
    pub disputes: u64,
}

impl Arp {
    pub fn new(mac: Mac, vlan: Option<u16>, fixed: Option<Mac>) -> Arp {
        let (own, neighbours, outbox) = Default::default();
        Arp { mac, vlan, fixed, own, neighbours, outbox, disputes: 0 }
    }

    pub fn set_routes(&mut self, now: Time, routes: &[Route]) {
        for own in &mut self.own {
            let in_use = routes.iter().any(|route| *route.local.ip() == own.ip);
            if in_use && !own.in_use {
                own.start_over(now);
            }
            own.in_use = in_use;
        }
        self.neighbours.retain(|known| routes.iter().any(|route| *route.remote.ip() == known.ip));
        for route in routes.iter().rev() {
            let (local, ip) = (*route.local.ip(), *route.remote.ip());
            if !self.own.iter().any(|own| own.ip == local) {
                let claim = Claim::Probing { sent: 0 };
                self.own.push(Own { ip: local, claim, due: now, in_use: true });
            }
            match self.neighbours.iter_mut().find(|known| known.ip == ip) {
                Some(known) => known.asked_from = local,
                None if self.fixed.is_some() => {}
                None => {
                    self.neighbours.push(Neighbour { ip, asked_from: local, mac: None, due: now })
                }
            }
        }
    }

    /// After the link was down, nothing that was sent meanwhile counts.
    pub fn link_returned(&mut self, now: Time) {
        self.own.iter_mut().for_each(|own| own.start_over(now));
        self.neighbours.iter_mut().for_each(|neighbour| neighbour.due = now);
    }

    pub fn is_probing(&self) -> bool {
        self.own.iter().any(|own| own.in_use && matches!(own.claim, Claim::Probing { .. }))
    }

    pub fn next_deadline(&self) -> Time {
        let claims = self.own.iter().filter(|own| own.in_use).map(|own| own.due);
        let questions = self.neighbours.iter().filter(|known| holds(&self.own, known.asked_from));
        claims.chain(questions.map(|known| known.due)).min().unwrap_or(Time::NEVER)
    }

    pub fn advance(&mut self, now: Time) {
        let mut requests = Vec::new();
        for own in self.own.iter_mut().filter(|own| own.in_use && own.due <= now) {
            own.due = now + CLAIM_INTERVAL;
            match own.claim {
                Claim::Probing { sent } if sent < PROBES => {
                    own.claim = Claim::Probing { sent: sent + 1 };
                    requests.push((Ipv4Addr::UNSPECIFIED, own.ip));
                }
                Claim::Taken(_) | Claim::Held { announced: ANNOUNCEMENTS } => own.due = Time::NEVER,
                Claim::Held { announced } => {
                    own.claim = Claim::Held { announced: announced + 1 };
                    requests.push((own.ip, own.ip));
                }
                Claim::Probing { .. } | Claim::Disputed(_) => {
                    own.claim = Claim::Held { announced: 1 };
                    requests.push((own.ip, own.ip));
                }
            }
        }
        for neighbour in &mut self.neighbours {
            if neighbour.due <= now && holds(&self.own, neighbour.asked_from) {
                neighbour.due = now + neighbour.mac.map_or(ASK_INTERVAL, |_| DOUBT_AFTER);
                requests.push((neighbour.asked_from, neighbour.ip));
            }
        }
        for (sender, target) in requests {
            self.queue(ArpOperations::Request, BROADCAST, sender, target);
        }
    }

    /// Takes an ARP packet, without its Ethernet header.
    pub fn handle(&mut self, now: Time, packet: &[u8]) {
        let Some(packet) = ArpPacket::new(packet).filter(|packet| {
            (packet.get_protocol_type(), packet.get_hw_addr_len()) == (EtherTypes::Ipv4, 6)
        }) else {
            return;
        };
        let mac = Mac(packet.get_sender_hw_addr().octets());
        let (sender, target) = (packet.get_sender_proto_addr(), packet.get_target_proto_addr());
        let asks = packet.get_operation() == ArpOperations::Request;
        if let Some(own) = self.own.iter_mut().find(|own| own.in_use && own.ip == sender) {
            match own.claim {
                // Even with the harness's own MAC address: the device that it stands in for may
                // still be plugged in.
                Claim::Probing { .. } if mac != self.mac || !asks => own.claim = Claim::Taken(mac),
                Claim::Held { .. } if mac != self.mac => {
                    (own.claim, own.due) = (Claim::Disputed(mac), now + DISPUTE);
                    self.disputes += 1;
                }
                _ => {}
            }
        } else if mac != self.mac {
            self.learn(now, sender, mac);
            if asks && holds(&self.own, target) {
                self.queue(ArpOperations::Reply, mac, target, sender);
            }
        }
    }

    /// Notes that `ip` was heard from `mac`.
    pub fn learn(&mut self, now: Time, ip: Ipv4Addr, mac: Mac) {
        let unicast = mac.0[0] & 1 == 0;
        if unicast && let Some(known) = self.neighbours.iter_mut().find(|known| known.ip == ip) {
            (known.mac, known.due) = (Some(mac), now + DOUBT_AFTER);
        }
    }

    /// An error if an address of the harness belongs to another machine.
    pub fn require_no_owner(&self) -> Result<(), LinkError> {
        self.own.iter().filter(|own| own.in_use).try_for_each(|own| match own.claim {
            Claim::Taken(mac) => Err(LinkError::Refused(format!(
                "another machine ({mac}) already has {}: unplug it, or give the harness another \
                 address",
                own.ip
            ))),
            _ => Ok(()),
        })
    }

    /// The MAC address to send to, unless the device has not answered. An error says what else
    /// stands in the way.
    pub fn next_hop(&self, route: Route, interface: &str) -> Result<Option<Mac>, LinkError> {
        let (local, remote) = (*route.local.ip(), *route.remote.ip());
        let learnt = || self.neighbours.iter().find(|known| known.ip == remote)?.mac;
        self.require_no_owner()?;
        let why = match self.own.iter().find(|own| own.ip == local).map(|own| own.claim) {
            Some(Claim::Held { .. }) => return Ok(self.fixed.or_else(learnt)),
            Some(Claim::Disputed(mac)) => {
                format!("another machine ({mac}) has started to use {local}: unplug it")
            }
            _ => format!("still checking that no other machine on {interface} has {local}"),
        };
        Err(LinkError::Down(why))
    }

    /// Queues a request that goes to this MAC address alone.
    pub fn ask_directly(&mut self, to: Mac, route: Route) {
        self.queue(ArpOperations::Request, to, *route.local.ip(), *route.remote.ip());
    }

    fn queue(&mut self, operation: ArpOperation, to: Mac, sender: Ipv4Addr, target: Ipv4Addr) {
        let mut body = [0; MutableArpPacket::minimum_packet_size()];
        let mut packet = MutableArpPacket::new(&mut body).expect("the buffer has the right size");
        packet.set_hardware_type(ArpHardwareTypes::Ethernet);
        packet.set_protocol_type(EtherTypes::Ipv4);
        packet.set_hw_addr_len(6);
        packet.set_proto_addr_len(4);
        packet.set_operation(operation);
        packet.set_sender_hw_addr(self.mac.0.into());
        packet.set_sender_proto_addr(sender);
        packet.set_target_hw_addr(if to == BROADCAST { [0; 6] } else { to.0 }.into());
        packet.set_target_proto_addr(target);

        let mut frame = [to.0, self.mac.0].concat();
        if let Some(vlan) = self.vlan {
            frame.extend([EtherTypes::Vlan.0, vlan].map(u16::to_be_bytes).as_flattened());
        }
        frame.extend(EtherTypes::Arp.0.to_be_bytes());
        frame.extend(body);
        frame::pad(&mut frame);
        self.outbox.push(frame);
    }
}

impl Own {
    fn start_over(&mut self, now: Time) {
        self.due = now;
        self.claim = match self.claim {
            Claim::Probing { .. } | Claim::Taken(_) => Claim::Probing { sent: 0 },
            Claim::Held { .. } | Claim::Disputed(_) => Claim::Held { announced: 0 },
        };
    }
}

fn holds(own: &[Own], ip: Ipv4Addr) -> bool {
    own.iter().any(|own| own.in_use && own.ip == ip && matches!(own.claim, Claim::Held { .. }))
}
