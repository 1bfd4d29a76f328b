//! What an interface's kind and settings keep a link from doing, each with its fix.

use std::fmt;

use super::LinkError;
use super::frame::UNFRAGMENTED_PAYLOAD;
use super::interface::{Interface, Kind};
use crate::engine::net::Mac;

const ETHERNET_MTU: usize = 1500;
const IP_AND_UDP_HEADERS: usize = ETHERNET_MTU - UNFRAGMENTED_PAYLOAD;

/// Something about this machine that may stop some traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostWarning {
    pub text: String,
    pub fix: String,
}

impl fmt::Display for HostWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.text, self.fix)
    }
}

fn warning(text: String, fix: String) -> HostWarning {
    HostWarning { text, fix }
}

fn raise_mtu(interface: &Interface) -> String {
    format!("run `sudo ip link set {} mtu {ETHERNET_MTU}`", interface.name)
}

/// Refuses a datagram that plain Ethernet would carry in fewer packets than this interface.
#[inline]
pub fn require_mtu(interface: &Interface, payload_len: usize) -> Result<(), LinkError> {
    let (mtu, needed) = (interface.status.mtu, ETHERNET_MTU.min(payload_len + IP_AND_UDP_HEADERS));
    // An interface that has disappeared has no MTU, and is reported as being down.
    if needed <= mtu || interface.status.index == 0 {
        return Ok(());
    }
    Err(LinkError::Refused(format!(
        "a message of {payload_len} bytes needs an MTU of {needed}, and that of {} is {mtu}: {}",
        interface.name,
        raise_mtu(interface)
    )))
}

/// What holds for any traffic over this interface.
pub fn warnings(interface: &Interface) -> Vec<HostWarning> {
    let (name, status) = (&interface.name, interface.status);
    let small_mtu = (status.index != 0 && status.mtu < ETHERNET_MTU).then(|| {
        let longest = status.mtu.saturating_sub(IP_AND_UDP_HEADERS);
        let text = format!(
            "{name} has an MTU of {}, so tests that send over {longest} bytes cannot run",
            status.mtu
        );
        warning(text, raise_mtu(interface))
    });
    let wireless = interface.is_wireless().then(|| {
        warning(format!("{name} is Wi-Fi, which delays and loses packets"), "use a cable".into())
    });
    small_mtu.into_iter().chain(wireless).collect()
}

/// What may keep the device's frames from a raw link that takes this MAC address and VLAN.
pub fn obstacle(interface: &Interface, mac: Mac, vlan: Option<u16>) -> Option<HostWarning> {
    let (name, status) = (&interface.name, interface.status);
    let cannot_carry = |kind: &str, fix: String| {
        let text = format!("{name} is {kind}, which carries no MAC address but its own");
        (mac != status.mac).then(|| warning(text, fix))
    };
    match status.kind {
        Kind::Macvlan => cannot_carry(
            "a macvlan",
            format!("leave `harness.mac` out, or run `sudo ip link set {name} address {mac}`"),
        ),
        Kind::Ipvlan => Some(warning(
            format!("{name} is an ipvlan, which carries only its own IP and MAC addresses"),
            "name the NIC below it, or leave `interface` out to use a UDP socket".into(),
        )),
        Kind::Vlan => vlan.map(|vlan| {
            warning(
                format!("{name} adds a VLAN tag of its own, and VLAN {vlan} would be a second"),
                "leave `harness.vlan` out, or name the NIC below it".into(),
            )
        }),
        Kind::BondMember => Some(warning(
            format!("{name} belongs to a bond, so the device's frames may arrive on another NIC"),
            "name the bond".into(),
        )),
        Kind::Other if interface.is_wireless() => {
            cannot_carry("Wi-Fi", "leave `harness.mac` out, or use a cable".into())
        }
        Kind::Other => None,
    }
}

/// A bridge sends and receives under the devices' own MAC addresses.
pub fn obstacle_to_bridging(interface: &Interface) -> Option<HostWarning> {
    let is_virtual = matches!(interface.status.kind, Kind::Macvlan | Kind::Ipvlan);
    (is_virtual || interface.is_wireless()).then(|| {
        let text = format!("{} carries no MAC address but its own", interface.name);
        warning(text, "name a NIC with a cable to the device".into())
    })
}

/// What to check when the device does not answer ARP.
pub fn advice_on_silence(interface: &Interface, mac: Mac, vlan: Option<u16>) -> String {
    if let Some(obstacle) = obstacle(interface, mac, vlan) {
        return format!(", and {obstacle}");
    }
    let forged = match mac == interface.status.mac {
        true => "",
        false => {
            ". A virtual machine's host or a switch's port security may also drop the frames \
                  from `harness.mac`"
        }
    };
    format!(
        ": check that the device has power, that the cable is in this port, and that \
         `device.address` and `harness.vlan` are right{forged}"
    )
}
