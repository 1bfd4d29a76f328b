//! Rules that hold for a whole network: unique ConnectionIds, and one port for each master.
//!
//! Only `lint` applies them. The harness can run a bench that no controller could.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use super::model::{Bench, Isote};
use crate::engine::yaml::{FileError, Source};
use crate::isofast::wire::Role;

const IDS_NAMED: usize = 5;
const ONE_PORT: &str =
    "a controller has one IsoTE-Port for all its connections (HI 801 465 E, 9.1.3)";

#[derive(Default)]
pub struct Problems {
    pub errors: Vec<FileError>,
    pub warnings: Vec<FileError>,
}

impl Problems {
    fn add(&mut self, is_certain: bool, problem: FileError) {
        if is_certain { &mut self.errors } else { &mut self.warnings }.push(problem);
    }
}

fn address(bench: &Bench, isote: &Isote, side: Role) -> SocketAddrV4 {
    isote.address_of(side, bench.device.role)
}

fn has_other_port(one: SocketAddrV4, other: SocketAddrV4) -> bool {
    one.ip() == other.ip() && one.port() != other.port()
}

/// Two ports on one master. Where the harness is the master it can use them, so that is a warning.
pub fn check_one(bench: &Bench, source: &Source) -> Problems {
    let mut problems = Problems::default();
    let is_controller = bench.device.role == Role::Master;
    let masters: Vec<_> = bench.isote.iter().map(|it| address(bench, it, Role::Master)).collect();
    let clash = masters.iter().enumerate().find_map(|(position, own)| {
        Some((position, masters[..position].iter().position(|it| has_other_port(*it, *own))?))
    });
    if let Some((position, earlier)) = clash {
        let [(one, one_id), (other, other_id)] =
            [earlier, position].map(|at| (masters[at].port(), bench.isote[at].id));
        let key = if is_controller { "device_port" } else { "harness_port" };
        let at = source.locate(&format!("isote/{position}/{key}"));
        let message = format!(
            "the master uses port {one} for IsoTE {one_id} and port {other} for IsoTE {other_id}, \
             and {ONE_PORT}"
        );
        problems.add(is_controller, source.error_at(at, message));
    }
    problems
}

/// What benches of one network must not have in common.
pub fn check_together(benches: &[(Bench, &Source)]) -> Problems {
    let mut problems = Problems::default();
    for (position, (bench, source)) in benches.iter().enumerate() {
        let earlier = || benches[..position].iter().map(|(other, source)| (other, source.name()));
        // One problem of each kind for a bench is enough, and a certain one comes first.
        let clashes = earlier().filter_map(|(other, name)| shared_ids(bench, other, name));
        if let Some((is_certain, at, message)) = clashes.min_by_key(|(is_certain, ..)| !is_certain)
        {
            let at = source.locate(&format!("isote/{at}/modules"));
            problems.add(is_certain, source.error_at(at, message));
        }
        if let Some(message) = earlier().find_map(|(other, name)| second_port(bench, other, name)) {
            let key = if bench.device.role == Role::Master { "device" } else { "harness" };
            problems.add(false, source.error_at(source.locate(&format!("{key}/address")), message));
        }
    }
    problems
}

/// Whether two slaves of one network surely share an id, the position of the first such
/// connection's IsoTE, and the message. Two benches may also describe the same connection.
fn shared_ids(bench: &Bench, other: &Bench, other_name: &str) -> Option<(bool, usize, String)> {
    let theirs: BTreeMap<u16, &Isote> =
        other.connections().map(|(isote, it)| (it.id, isote)).collect();
    let shared: Vec<(u16, &Isote, &Isote)> = (bench.connections())
        .filter_map(|(isote, it)| Some((it.id, isote, *theirs.get(&it.id)?)))
        .collect();
    let (_, first, _) = shared.first()?;
    let is_certain = shared.iter().any(|(_, own, theirs)| {
        let [own, theirs] = [address(bench, own, Role::Slave), address(other, theirs, Role::Slave)];
        own.ip() != theirs.ip() && own.ip().octets()[..3] == theirs.ip().octets()[..3]
    });
    let mut ids: Vec<String> = shared.iter().take(IDS_NAMED).map(|it| it.0.to_string()).collect();
    ids.extend(
        (shared.len() > IDS_NAMED).then(|| format!("and {} more", shared.len() - IDS_NAMED)),
    );
    let caveat = match is_certain {
        true => "for another slave",
        false => "which is right only if that is the same connection or another network",
    };
    let message = format!(
        "{other_name} also uses ConnectionId {}, {caveat}: an id must be unique in the \
         network (HI 801 465 E, 5.1)",
        ids.join(", ")
    );
    Some((is_certain, bench.isote.iter().position(|it| it.id == first.id)?, message))
}

fn second_port(bench: &Bench, other: &Bench, other_name: &str) -> Option<String> {
    let master = |bench: &Bench| Some(address(bench, bench.isote.first()?, Role::Master));
    let (own, theirs) = (master(bench)?, master(other)?);
    // On loopback, each port stands for a machine.
    (has_other_port(own, theirs) && !own.ip().is_loopback())
        .then(|| format!("the master is {own} here and {theirs} in {other_name}, and {ONE_PORT}"))
}
