//! The objects of a simulated target, behind its message router.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::opening::{ConnectionManager, SafetyStore, validator};
use super::quirk::Quirk::*;
use super::station::Station;
use crate::cip_safety::wire::bytes::{Cursor, join};
use crate::cip_safety::wire::cip::{
    INTERFACE_CONFIGURATION, Reply, Request, Status, class, service, supervisor,
};
use crate::cip_safety::wire::path::{self, Address};
use crate::cip_safety::wire::{Priority, Role, Snn, Unid};
use crate::engine::time::Time;

const CLASSES: [u32; 7] = [
    class::IDENTITY,
    class::ASSEMBLY,
    class::CONNECTION_MANAGER,
    class::SUPERVISOR,
    class::VALIDATOR,
    class::QOS,
    class::TCP_IP,
];

pub struct Objects {
    store: SafetyStore,
    manager: ConnectionManager,
    /// The address that the next start will use.
    pub stored_address: Ipv4Addr,
    /// What the TCP/IP object shows.
    snn: Snn,
    proposed_tunid: Option<Unid>,
    aborted: bool,
    /// The device restarts once its reply is out.
    pub wants_restart: bool,
}

impl Objects {
    pub fn commissioned(station: &Station) -> Objects {
        Objects {
            store: SafetyStore::commissioned(&station.bench),
            manager: ConnectionManager::default(),
            stored_address: station.bench.device.ip,
            snn: Snn::UNSET,
            proposed_tunid: None,
            aborted: false,
            wants_restart: false,
        }
    }

    /// A device that starts with a new address aborts, and gives up its TUNID.
    pub fn start(&mut self, station: &Station) {
        let moved = self.stored_address != station.address && !station.has(KeepsTunidAtNewAddress);
        self.aborted = moved && self.store.tunid.take().is_some();
        self.snn = self.store.tunid.unwrap_or(Unid::UNSET).snn;
        (self.manager, self.proposed_tunid, self.wants_restart) = Default::default();
    }

    /// `remote` is where the I/O of a new connection goes.
    pub fn serve(
        &mut self,
        now: Time,
        request: Request<'_>,
        remote: SocketAddrV4,
        station: &mut Station,
    ) -> Option<Reply> {
        let Request { service, address, data } = request;
        let Objects { store, manager, .. } = self;
        let done = |status| (status, Vec::new());
        let (status, data) = match (address.class, service) {
            (class, _) if !CLASSES.contains(&class) || station.has(LacksClass(class)) => {
                done(Status::UNKNOWN_PATH)
            }
            (class::CONNECTION_MANAGER, service::FORWARD_OPEN | service::LARGE_FORWARD_OPEN) => {
                let large = service == service::LARGE_FORWARD_OPEN;
                manager.forward_open(now, (data, large), remote, store, station)
            }
            (class::CONNECTION_MANAGER, service::FORWARD_CLOSE) => {
                manager.forward_close(data, store, station)?
            }
            (_, service::GET) => match self.attribute(now, address, station) {
                Ok(value) => (Status::SUCCESS, value),
                Err(status) => done(status),
            },
            (class::IDENTITY, service::GET_ALL) => {
                (Status::SUCCESS, join![station.bench.target.identity])
            }
            (class::IDENTITY, service::RESET) => {
                let offered = station.has(OffersIdentityReset) || !station.bench.has_safety();
                self.wants_restart = offered || station.has(ResetsDespiteRefusal);
                done(if offered { Status::SUCCESS } else { Status::NO_SUCH_SERVICE })
            }
            (class::TCP_IP, service::SET) if address.attribute == Some(INTERFACE_CONFIGURATION) => {
                done(self.set_address(data, station))
            }
            (class::SUPERVISOR, service::SAFETY_RESET) => done(self.safety_reset(data, station)),
            (class::SUPERVISOR, service::PROPOSE_TUNID | service::APPLY_TUNID) => {
                done(self.set_tunid(service, data, station))
            }
            _ => done(Status::NO_SUCH_SERVICE),
        };
        station.remove_closed(now);
        Some(Reply { service, status, data })
    }

    fn supervisor_state(&self, station: &Station) -> u8 {
        let connected = station.connections.iter().any(|open| open.reply.safety.is_some());
        match () {
            () if self.aborted => supervisor::ABORT,
            () if self.store.tunid.is_none() => supervisor::WAITING_FOR_TUNID,
            () if connected || station.has(SupervisorAlwaysExecuting) => supervisor::EXECUTING,
            () => supervisor::IDLE,
        }
    }

    pub fn identity_state(&self, station: &Station) -> u8 {
        match self.supervisor_state(station) {
            _ if station.has(IdentityStateStuck) => 3,
            state if station.has(IdentityStateCopied) => state,
            supervisor::EXECUTING => 3,
            supervisor::ABORT => 4,
            _ => 2,
        }
    }

    fn attribute(&self, now: Time, address: Address, station: &Station) -> Result<Vec<u8>, Status> {
        let Address { class, instance, attribute } = address;
        let (identity, attribute) = (&station.bench.target.identity, attribute.unwrap_or(0));
        let priorities = [Priority::Low, Priority::High, Priority::Scheduled, Priority::Urgent];
        let mut value = match (class, instance, attribute) {
            _ if station.has(LacksAttribute(class, attribute)) => {
                return Err(Status::NO_SUCH_ATTRIBUTE);
            }
            (_, 0, 1) => join![1u16],
            (class::IDENTITY, 1, 1..=7) => identity.attribute(attribute).unwrap_or_default(),
            (class::IDENTITY, 1, 8) => vec![self.identity_state(station)],
            (class::SUPERVISOR, 1, supervisor::STATE) => vec![self.supervisor_state(station)],
            (class::SUPERVISOR, 1, supervisor::SCID) => join![self.store.scid.unwrap_or_default()],
            (class::SUPERVISOR, 1, supervisor::TUNID) => {
                join![self.store.tunid.unwrap_or(Unid::UNSET)]
            }
            (class::VALIDATOR, 0, 8) => join![0u16],
            (class::VALIDATOR, 1.., 1 | 2) => {
                let open = validator(station, instance as u16).ok_or(Status::UNKNOWN_PATH)?;
                let state = if station.has(ValidatorStuckInitializing) { 1 } else { 2 };
                vec![if attribute == 1 { state } else { open.transport & 0x80 | 1 }]
            }
            (class::QOS, 1, 4..=7) => vec![station.dscp(priorities[7 - attribute as usize])],
            (class::QOS, 1, 8) => vec![27],
            (class::TCP_IP, 1, INTERFACE_CONFIGURATION) => {
                join![self.stored_address.to_bits(), 0xFFFF_FF00u32, [0u8; 14]]
            }
            (class::TCP_IP, 1, 7) => self.snn.0.to_vec(),
            (class::ASSEMBLY, _, 3) => {
                assembly(now, instance, station).ok_or(Status::UNKNOWN_PATH)?
            }
            _ => return Err(Status::NO_SUCH_ATTRIBUTE),
        };
        if station.has(GarblesAttribute(class, attribute)) {
            value[0] ^= 0x40;
        }
        Ok(value)
    }

    fn set_address(&mut self, data: &[u8], station: &Station) -> Status {
        match Cursor(data).u32().map(Ipv4Addr::from_bits) {
            Some(address) if station.bench.device_addresses().contains(&address) => {
                self.stored_address = address;
                self.wants_restart = station.has(RestartsOnNewAddress);
                Status::SUCCESS
            }
            _ => Status::INVALID_PARAMETER,
        }
    }

    /// Type 0 restarts the device, and type 1 also clears what the safety layer stores.
    fn safety_reset(&mut self, data: &[u8], station: &Station) -> Status {
        let from = &mut Cursor(data);
        let (Some(kind), Some(password), Some(tunid)) = (from.u8(), from.array(), Unid::read(from))
        else {
            return Status::NOT_ENOUGH_DATA;
        };
        if password != station.bench.target.password {
            return Status::PRIVILEGE_VIOLATION;
        }
        if kind > 1 || self.store.tunid.is_some_and(|own| own != tunid) {
            return Status::INVALID_PARAMETER;
        }
        if kind == 1 {
            self.store = SafetyStore::default();
        }
        self.wants_restart = true;
        Status::SUCCESS
    }

    fn set_tunid(&mut self, service: u8, data: &[u8], station: &Station) -> Status {
        let Some(tunid) = Unid::read(&mut Cursor(data)) else { return Status::NOT_ENOUGH_DATA };
        if self.supervisor_state(station) != supervisor::WAITING_FOR_TUNID {
            return Status::STATE_CONFLICT;
        }
        if service == service::PROPOSE_TUNID {
            self.proposed_tunid = Some(tunid).filter(|tunid| *tunid != Unid::UNSET);
        } else if self.proposed_tunid != Some(tunid) && !station.has(AppliesAnyTunid) {
            return Status::INVALID_PARAMETER;
        } else if !station.has(ForgetsTunid) {
            self.store.tunid = Some(tunid);
            self.snn = if station.has(SnnNotUpdated) { self.snn } else { tunid.snn };
        }
        Status::SUCCESS
    }
}

fn assembly(now: Time, instance: u32, station: &Station) -> Option<Vec<u8>> {
    station.bench.connections.iter().zip(&station.data).find_map(|(connection, data)| {
        match path::points(&connection.path)[..] {
            [.., consumed, _]
                if consumed == instance && connection.bytes_from(Role::Originator) > 0 =>
            {
                Some(data.received(now).to_vec())
            }
            [.., produced] if produced == instance && !data.sent.is_empty() => {
                Some(data.sent.clone())
            }
            _ => None,
        }
    })
}
