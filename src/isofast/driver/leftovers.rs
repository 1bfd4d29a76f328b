//! What a test has changed in the device, and must put back.

use super::Runner;
use super::script::Script;
use super::trial::Trial;
use crate::engine::outcome::Cancel;
use crate::isofast::bench::{Value, Variable};

/// A hook that hangs takes its whole time limit at each try.
const TRIES: u32 = 3;

#[derive(Default)]
pub struct Leftovers {
    pub written: Vec<(Variable, u16, Value)>,
    pub reloaded: bool,
    tries: u32,
}

impl Leftovers {
    pub fn absorb(&mut self, other: Leftovers) {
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
    pub(super) fn retry_clean_up(&mut self, trial: &mut Trial<'_>) {
        if self.leftovers.describe().is_none() {
            self.leftovers.tries = 0;
        } else if self.leftovers.tries < TRIES {
            let tries = self.leftovers.tries + 1;
            let mut script = Script::new(&self.session, trial.test, false);
            script.leftovers = std::mem::take(&mut self.leftovers);
            self.session.block_on(script.clean_up(), &Cancel::default());
            self.leftovers = Leftovers { tries, ..script.leftovers };
            trial.log.hooks.append(&mut script.log.hooks);
        }
    }
}
