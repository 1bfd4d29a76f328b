//! Makes a device from a personality and some faults.

use std::sync::Arc;

use super::quirk::Quirk;
use super::{Device, Fault, Personality};
use crate::isofast::bench::Bench;

impl Device {
    pub fn new(
        bench: Arc<Bench>,
        personality: &'static Personality,
        faults: impl IntoIterator<Item = &'static Fault>,
        seed: u64,
    ) -> Device {
        let faults: Vec<&Fault> = faults.into_iter().collect();
        let version = env!("CARGO_PKG_VERSION");
        let build: String = faults.iter().map(|fault| format!(", fault {}", fault.name)).collect();
        let firmware = format!("isotest simulator {version} ({}{build})", personality.name);
        let (mut own, mut of_stations, mut of_connections) = (Vec::new(), Vec::new(), Vec::new());
        for quirk in personality.quirks.iter().chain(faults.iter().flat_map(|fault| fault.quirks)) {
            match *quirk {
                Quirk::Device(quirk) => own.push(quirk),
                Quirk::Station(quirk) => of_stations.push(quirk),
                Quirk::Connection(quirk) => of_connections.push(quirk),
            }
        }
        let quirks = (own.into(), of_stations.into(), of_connections.into());
        Device::with_quirks(bench, firmware, quirks, seed)
    }
}
