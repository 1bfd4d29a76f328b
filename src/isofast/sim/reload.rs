//! Carries a running device over into a new configuration.

use std::collections::HashMap;
use std::sync::Arc;

use super::device::{Device, DeviceQuirk};
use super::each_quirk::each_quirk;
use super::reloading::Reloading;
use super::station::Station;
use crate::engine::lab::Reply;
use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{Effect, Subject, plan};

impl Device {
    pub(super) fn reload(&mut self, new: &Bench) -> Reply {
        if new.device.role != self.bench.device.role {
            return Reply::Rejected("a reload cannot change the device's role".into());
        }
        let old = self.bench.clone();
        let mut reloading = Reloading { plan: plan(&old, new), old, new: new.clone() };
        // The wire layout belongs to the firmware, and not to the configuration.
        reloading.new.profile = self.bench.profile.clone();
        each_quirk!(self.quirks, DeviceQuirk::Reloads(change) => change(&mut reloading));
        let reply = if reloading.plan.rejected.is_empty() {
            self.apply(&reloading);
            Reply::Done
        } else {
            Reply::Rejected(reloading.plan.rejected.join("; "))
        };
        each_quirk!(self.quirks, DeviceQuirk::Reloaded(act) => act(self, &reloading));
        reply
    }

    fn apply(&mut self, reloading: &Reloading) {
        let now = self.now;
        let mut old_stations = std::mem::take(&mut self.stations);
        let (mut connections, mut spcs) = (HashMap::new(), HashMap::new());
        for station in &mut old_stations {
            let running = station.connections.drain(..).map(|placed| placed.module);
            connections.extend(running.map(|connection| (connection.configured.id, connection)));
            spcs.extend(station.spcs.drain(..).map(|placed| (placed.module.id, placed.module)));
        }
        self.load(Arc::new(reloading.new.clone()));
        for station in &mut self.stations {
            for fresh in station.each_connection() {
                let subject = Subject::Isofast(fresh.configured.id);
                let Some(mut running) = connections.remove(&fresh.configured.id) else { continue };
                let same_size = fresh.channel().frame.len() == running.channel().frame.len()
                    && fresh.channel().last_accepted.len() == running.channel().last_accepted.len();
                if reloading.starts_afresh(subject) || !same_size {
                    continue;
                }
                match running.master() {
                    Some(master) if reloading.has(subject, Effect::Interrupted) => {
                        master.reconfigure(now, &fresh.configured);
                    }
                    Some(master) => master.connection = fresh.configured.clone(),
                    None => {}
                }
                running.configured = fresh.configured.clone();
                *fresh = running;
            }
            for fresh in station.spcs.iter_mut().map(|placed| &mut placed.module) {
                if let Some(running) = spcs.remove(&fresh.id)
                    && !reloading.starts_afresh(Subject::Spc(fresh.id))
                    && running.sending.len() == fresh.sending.len()
                    && running.received.len() == fresh.received.len()
                {
                    *fresh = running;
                }
            }
            let old = old_stations.iter().find(|old| old.id == station.id);
            old.inspect(|old| continue_counting(old, station));
            station.set_deactivated(now, old.is_some_and(|old| old.deactivated));
        }
    }
}

fn continue_counting(old: &Station, new: &mut Station) {
    new.talking = old.talking;
    new.sender.number = old.sender.number;
    new.sender.sent_count = old.sender.sent_count;
    new.sender.produced_at = old.sender.produced_at;
    new.receiver.last_number = old.receiver.last_number;
    new.receiver.receive_count = old.receiver.receive_count;
    new.receiver.dropped = old.receiver.dropped;
}
