//! Opening the link to a bench's device, for every command that sends.

use crate::cli::device_link::{LinkArgs, open_locked};
use crate::isofast::bench::Bench;
use crate::isofast::links;
use crate::link::Link;

/// Benches on different interfaces or VLANs may use the same addresses.
pub fn lock_name(bench: &Bench) -> String {
    let harness = &bench.harness;
    let interface = harness.interface.as_ref().map(|name| format!(" on {name}"));
    let vlan = harness.vlan.map(|vlan| format!(", VLAN {vlan}"));
    let place = interface.unwrap_or_default() + &vlan.unwrap_or_default();
    format!("the device at {}{place}", bench.device.address)
}

/// Locks the bench, opens its link, and tunes the calling thread to time its packets.
pub fn open_link(bench: &Bench, args: &LinkArgs) -> anyhow::Result<Box<dyn Link + Send>> {
    open_locked(&[lock_name(bench)], args, || links::open(bench))
}
