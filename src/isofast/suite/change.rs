//! The change to a bench that a `reload` step states.

use std::net::SocketAddrV4;

use schemars::JsonSchema;
use serde::Deserialize;

use super::names::Subject;
use crate::engine::suite::{Expr, Lookup, Val};
use crate::isofast::bench::{Bench, Isofast, Isote, Module, Spc};
use crate::isofast::wire::Format;

/// The variant that is the bench file itself.
pub const BASELINE: &str = "baseline";

/// Every change starts from the bench file, so an empty one goes back to it.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Change {
    pub connection: ConnectionChange,
    pub isote: IsoteChange,
    pub spc: SpcChange,
    pub add: Option<Target>,
    pub delete: Option<Target>,
    /// Move it to a new IsoTE connection.
    #[serde(rename = "move")]
    pub relocate: Option<Target>,
    /// Give it another name.
    pub rename: Option<Target>,
    /// Use the bench's spare port or address for this.
    pub readdress: Option<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Connection,
    Spc,
    Isote,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    DevicePort,
    HarnessPort,
    HarnessIp,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ConnectionChange {
    pub id: Option<Expr>,
    pub index: Option<Expr>,
    pub active_wdt: Option<Expr>,
    pub open_tmo: Option<Expr>,
    pub tsp2: Option<Expr>,
    pub input_bytes: Option<Expr>,
    pub output_bytes: Option<Expr>,
    pub slave_config_signature: Option<Expr>,
    pub drop_slave_config: bool,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct IsoteChange {
    pub id: Option<Expr>,
    pub production_rate: Option<Expr>,
    pub resends: Option<Expr>,
    pub rate: Option<Expr>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SpcChange {
    pub id: Option<Expr>,
}

/// A changed bench, and the ids that the test's connection and SPC have in it.
pub struct Changed {
    pub bench: Bench,
    pub connection: u16,
    pub spc: Option<u16>,
}

/// Distances from the configured ports, where the bench names no spare ones. They differ so that
/// two neighbouring ports on one address do not collide.
const SPARE_DEVICE_PORT: u16 = 10;
const SPARE_HARNESS_PORT: u16 = 20;

impl Change {
    pub fn apply(&self, subject: &Subject<'_>, lookup: Lookup<'_>) -> Result<Changed, String> {
        let mut bench = subject.bench.clone();
        let at =
            bench.isote.iter().position(|isote| isote.id == subject.isote.id).unwrap_or_default();
        let (mut connection, mut spc) = (subject.connection.clone(), subject.spc.cloned());
        let mut isote = bench.isote.remove(at);
        let is_subject =
            |index| index == connection.index || spc.as_ref().is_some_and(|s| s.index == index);
        isote.modules.retain(|module| !is_subject(module.index()));

        self.set_fields(&mut connection, &mut isote, spc.as_mut(), lookup)?;
        match self.rename {
            Some(Target::Connection) => connection.name = Some("renamed".into()),
            Some(Target::Isote) => isote.name = Some("renamed".into()),
            Some(Target::Spc) => spc.iter_mut().for_each(|spc| spc.name = Some("renamed".into())),
            None => {}
        }
        let ids = (connection.id, spc.as_ref().map(|spc| spc.id));

        let unused = |name: &str| subject.value(name).map_or(Ok(0), |value| value.int());
        let mut added = Isote {
            id: unused("unused_isote_id")? as u16,
            name: None,
            modules: Vec::new(),
            ..isote.clone()
        };
        let index = unused("unused_index")? as u32;
        let (id, spc_id) = (unused("unused_id")? as u16, unused("unused_spc_id")? as u16);
        let twin = Module::Isofast(Isofast {
            id,
            index,
            name: None,
            slave_config: None,
            ..connection.clone()
        });
        match self.add {
            Some(Target::Connection) => isote.modules.push(twin),
            Some(Target::Isote) => added.modules.push(twin),
            Some(Target::Spc) => {
                let spc = Spc { id: spc_id, index, name: None, input_bytes: 4, output_bytes: 4 };
                isote.modules.push(Module::Spc(spc));
            }
            None => {}
        }
        let modules = [
            (Target::Connection, Some(Module::Isofast(connection))),
            (Target::Spc, spc.map(Module::Spc)),
        ];
        for (target, module) in
            modules.into_iter().filter(|(target, _)| self.delete != Some(*target))
        {
            let moves = self.relocate == Some(target) || self.relocate == Some(Target::Isote);
            if moves { &mut added } else { &mut isote }.modules.extend(module);
        }
        if self.delete != Some(Target::Isote) {
            bench.isote.insert(at, isote);
        }
        bench.isote.push(added);
        bench.isote.retain(|isote| !isote.modules.is_empty());
        bench.isote.iter_mut().for_each(|isote| isote.modules.sort_by_key(Module::index));
        if let Some(address) = self.readdress {
            readdress(&mut bench, address);
        }
        Ok(Changed { bench, connection: ids.0, spc: ids.1 })
    }

    fn set_fields(
        &self,
        connection: &mut Isofast,
        isote: &mut Isote,
        spc: Option<&mut Spc>,
        lookup: Lookup<'_>,
    ) -> Result<(), String> {
        let new = &self.connection;
        let format = |tsp2: &Val| Ok(if tsp2.bool()? { Format::Tsp2 } else { Format::Tsp1 });
        set(&mut connection.id, &new.id, lookup, Val::whole)?;
        set(&mut connection.index, &new.index, lookup, Val::whole)?;
        set(&mut connection.active_wdt, &new.active_wdt, lookup, Val::duration)?;
        set(&mut connection.open_tmo, &new.open_tmo, lookup, Val::duration)?;
        set(&mut connection.format, &new.tsp2, lookup, format)?;
        set(&mut connection.input_bytes, &new.input_bytes, lookup, Val::whole)?;
        set(&mut connection.output_bytes, &new.output_bytes, lookup, Val::whole)?;
        set(
            &mut connection.slave_config_signature,
            &new.slave_config_signature,
            lookup,
            Val::whole,
        )?;
        if new.drop_slave_config {
            connection.slave_config = None;
        }
        set(&mut isote.id, &self.isote.id, lookup, Val::whole)?;
        set(&mut isote.production_rate, &self.isote.production_rate, lookup, Val::duration)?;
        set(&mut isote.resends, &self.isote.resends, lookup, Val::whole)?;
        set(&mut isote.rate, &self.isote.rate, lookup, Val::duration)?;
        spc.map_or(Ok(()), |spc| set(&mut spc.id, &self.spc.id, lookup, Val::whole))
    }
}

/// Replaces `field` if the suite gives a value for it.
pub fn set<T>(
    field: &mut T,
    new: &Option<Expr>,
    lookup: Lookup<'_>,
    convert: impl Fn(&Val) -> Result<T, String>,
) -> Result<(), String> {
    if let Some(expr) = new {
        *field = convert(&expr.eval(lookup)?)?;
    }
    Ok(())
}

fn readdress(bench: &mut Bench, address: Address) {
    let (old_device, old_harness) = (bench.device.address, bench.harness.address);
    let spare = |at: SocketAddrV4, named: Option<u16>, distance: u16| {
        let above = at.port().checked_add(distance).filter(|port| *port < u16::MAX);
        named.or(above).unwrap_or_else(|| at.port() - distance)
    };
    match address {
        Address::DevicePort => {
            bench.device.address.set_port(spare(
                old_device,
                bench.device.spare_port.take(),
                SPARE_DEVICE_PORT,
            ));
        }
        Address::HarnessPort => {
            let port = spare(old_harness, bench.harness.spare_port.take(), SPARE_HARNESS_PORT);
            bench.harness.address.set_port(port);
        }
        Address::HarnessIp => {
            bench
                .harness
                .address
                .set_ip(bench.harness.spare_address.take().unwrap_or(*old_harness.ip()));
        }
    }
    for isote in &mut bench.isote {
        if isote.device == old_device {
            isote.device = bench.device.address;
        }
        if isote.harness == old_harness {
            isote.harness = bench.harness.address;
        }
    }
}
