//! The two devices. Outside ISOfast, "master" and "slave" only name the two ends of a flow.

pub use crate::isofast::wire::Role;

/// One value for the master and one for the slave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pair<T>(pub [T; 2]);

impl<T> Pair<T> {
    pub fn of(value: impl FnMut(Role) -> T) -> Pair<T> {
        Pair(Role::ALL.map(value))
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
