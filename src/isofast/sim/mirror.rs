//! Which variables the simulated device has, and which of them it copies to and from SPCs.

use crate::engine::bench::VariableInfo;
use crate::engine::lab::Request;
use crate::isofast::bench::{Bench, Scope, SpcPlace, Value, Variable};
use crate::isofast::wire::Role;

/// A variable that the device's program copies into an SPC, or out of one.
pub struct Mirror {
    pub variable: Variable,
    pub id: u16,
    pub place: SpcPlace,
    /// What was last copied out. Only a change is written, so the lab can write the variable too.
    pub taken: Option<Value>,
}

impl Mirror {
    pub fn all(bench: &Bench) -> Vec<Mirror> {
        let mut mirrors = Vec::new();
        let has = |&variable: &Variable| {
            lacks_variable(bench.device.role, &Request::read(variable, 0)).is_none()
        };
        for variable in Variable::ALL.into_iter().filter(has) {
            let ids: Vec<u16> = match variable.scope() {
                Scope::Connection => bench.connections().map(|(_, c)| c.id).collect(),
                Scope::Spc => bench.spcs().map(|(_, spc)| spc.id).collect(),
                Scope::Isote => bench.isote.iter().map(|isote| isote.id).collect(),
                Scope::System => vec![0],
            };
            for id in ids {
                let place = bench.variables.in_spc(variable, id);
                mirrors.extend(place.map(|place| Mirror { variable, id, place, taken: None }));
            }
        }
        mirrors
    }
}

pub fn own_variable(info: VariableInfo) -> Result<Variable, String> {
    Variable::of(info).ok_or_else(|| format!("ISOfast has no variable `{info}`"))
}

/// Why a device in this role can never serve the request, if so.
pub fn lacks_variable(role: Role, request: &Request) -> Option<String> {
    use Variable::*;
    let (Request::Read { variable, .. } | Request::Write { variable, .. }) = request else {
        return None;
    };
    let variable = Variable::of(*variable)?;
    let controls = matches!(variable, State | LastDiag | Control | IsoteControl | StatisticsReset);
    let times =
        matches!(variable, ResponseTime | ResponseTimeMin | ResponseTimeMax | ResponseTimeAverage);
    (role == Role::Slave && (controls || times))
        .then(|| format!("a slave has no variable `{variable}`"))
}
