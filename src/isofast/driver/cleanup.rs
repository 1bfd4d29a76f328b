//! What a test has changed in the device, and must put back.

use super::Runner;
use super::script::Script;
use super::test_run::TestRun;
use crate::engine::outcome::Cancel;
use crate::isofast::bench::{Value, Variable};

/// A hook that hangs takes its whole time limit at each try.
const TRIES: u32 = 3;

#[derive(Default)]
pub struct PendingCleanup {
    pub written: Vec<(Variable, u16, Value)>,
    pub reloaded: bool,
    tries: u32,
}

impl PendingCleanup {
    pub fn absorb(&mut self, other: PendingCleanup) {
        self.written.extend(other.written);
        self.reloaded |= other.reloaded;
    }

    pub fn describe(&self) -> Option<String> {
        let what = match self.written.first() {
            Some((variable, id, _)) => format!("`{variable}` of {id}"),
            None if self.reloaded => "a reload".into(),
            None => return None,
        };
        Some(format!("the lab could not undo {what} after an earlier test"))
    }
}

impl Runner {
    pub(super) fn retry_clean_up(&mut self, trial: &mut TestRun<'_>) {
        if self.cleanup.describe().is_none() {
            self.cleanup.tries = 0;
        } else if self.cleanup.tries < TRIES {
            let tries = self.cleanup.tries + 1;
            let mut script = Script::new(&self.session, trial.test, false);
            script.cleanup = std::mem::take(&mut self.cleanup);
            self.session.block_on(script.clean_up(), &Cancel::default());
            self.cleanup = PendingCleanup { tries, ..script.cleanup };
            trial.log.hooks.append(&mut script.log.hooks);
        }
    }
}
