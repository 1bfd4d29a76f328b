//! What a test has changed in the device, and must put back.

use crate::engine::bench::{Value, VariableInfo};

pub struct PendingCleanup<V> {
    /// Each variable that was written, with its id and its last value.
    pub written: Vec<(V, u16, Value)>,
    /// What has changed the device's configuration, such as "a reload".
    pub reconfigured: Option<&'static str>,
}

impl<V> Default for PendingCleanup<V> {
    fn default() -> Self {
        PendingCleanup { written: Vec::new(), reconfigured: None }
    }
}

impl<V: Copy + Into<VariableInfo>> PendingCleanup<V> {
    pub fn absorb(&mut self, other: PendingCleanup<V>) {
        self.written.extend(other.written);
        self.reconfigured = self.reconfigured.or(other.reconfigured);
    }

    /// Says what is left to undo, if anything is.
    pub fn describe(&self) -> Option<String> {
        let what = match self.written.first() {
            Some(&(variable, id, _)) => format!("`{}` of {id}", variable.into()),
            None => self.reconfigured?.into(),
        };
        Some(format!("the lab could not undo {what} after an earlier test"))
    }
}
