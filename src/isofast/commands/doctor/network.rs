//! Privileges, interfaces and addresses.

use crate::cli::doctor::Finding;
use crate::isofast::bench::{Bench, Relay};
use crate::isofast::wire::Role;
use crate::link::{self, Link, Route};

/// The bit of CAP_NET_RAW in a capability set.
const CAP_NET_RAW: u32 = 13;

pub fn unopened(error: &anyhow::Error) -> Finding {
    let message = format!("{error:#}");
    Finding::from_message(if message.contains("setcap") { "privileges" } else { "link" }, &message)
}

/// What follows from a link having opened.
pub fn opened(bench: &Bench, link: &dyn Link) -> Vec<Finding> {
    let (kind, timestamps) = link.describe();
    vec![
        Finding::ok("privileges", "enough to open the link"),
        Finding::ok(
            "link",
            format!("{kind} as {}; timestamps: {timestamps}", bench.harness.address),
        ),
    ]
}

pub fn check_relay(bench: &Bench, relay: &Relay) -> Vec<Finding> {
    let mut findings = Vec::new();
    if relay.master.interface.is_some() {
        findings.push(raw_privilege());
    }
    for (role, side) in [(Role::Master, &relay.master), (Role::Slave, &relay.slave)] {
        findings.extend(side.interface.as_deref().map(|name| interface(name, role)));
        if let Some(local) = side.listen {
            let remote = if role == bench.device.role {
                bench.device.address
            } else {
                bench.harness.address
            };
            findings.push(match link::open_udp(&[Route { local, remote }]) {
                Ok(_) => {
                    Finding::ok("link", format!("the relay can listen for the {role} on {local}"))
                }
                Err(error) => unopened(&error.into()),
            });
        }
    }
    findings
}

fn raw_privilege() -> Finding {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|set| u64::from_str_radix(set.trim(), 16).ok());
    match effective.is_some_and(|set| set >> CAP_NET_RAW & 1 == 1) {
        true => Finding::ok("privileges", "enough for raw Ethernet"),
        false => Finding::problem(
            "privileges",
            "a bridge needs the capability CAP_NET_RAW",
            "sudo setcap cap_net_raw,cap_net_bind_service+ep \"$(command -v isotest)\"",
        ),
    }
}

fn interface(name: &str, facing: Role) -> Finding {
    let all = pnet::datalink::interfaces();
    let problem = |state, fix: String| Finding::problem("link", format!("{name} {state}"), fix);
    match all.iter().find(|interface| interface.name == name) {
        None => {
            let names: Vec<&str> = all.iter().map(|interface| interface.name.as_str()).collect();
            problem("does not exist", format!("name one of {}", names.join(", ")))
        }
        Some(it) if !it.is_up() => {
            problem("is switched off", format!("sudo ip link set {name} up"))
        }
        Some(it) if !it.is_running() => {
            problem("has no carrier", format!("check the cable, and that the {facing} has power"))
        }
        Some(_) => Finding::ok("link", format!("{name}, facing the {facing}, is up")),
    }
}
