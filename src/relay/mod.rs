//! Fault injection between two real devices, which needs no wire layout.
//!
//! The relay forwards every datagram, and tampers with some as a suite says. It judges by device
//! variables, and by when a module's bytes change: an open connection keeps making new frames.

mod attempt;
mod command;
mod evidence;
mod fault;
mod forwarder;
mod run;
mod sorter;
mod suite;
#[cfg(test)]
mod tests;
mod topology;
mod traffic;
mod watch;

pub use command::REGISTERED;
pub use run::{Settings, run};
pub use suite::{Suite, check_source, json_schema, plan};
pub use topology::Topology;

use crate::isofast::wire::Role;

const SIDES: [Role; 2] = [Role::Master, Role::Slave];

/// One value for the master and one for the slave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Pair<T>([T; 2]);

impl<T> Pair<T> {
    fn of(value: impl FnMut(Role) -> T) -> Pair<T> {
        Pair(SIDES.map(value))
    }
}

impl<T> std::ops::Index<Role> for Pair<T> {
    type Output = T;
    fn index(&self, side: Role) -> &T {
        &self.0[usize::from(side == Role::Slave)]
    }
}

impl<T> std::ops::IndexMut<Role> for Pair<T> {
    fn index_mut(&mut self, side: Role) -> &mut T {
        &mut self.0[usize::from(side == Role::Slave)]
    }
}
