//! A reload that is under way.

use std::sync::Arc;

use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{Effect, Plan, Subject};

pub struct Reloading {
    pub old: Arc<Bench>,
    pub new: Bench,
    pub plan: Plan,
}

impl Reloading {
    pub fn has(&self, subject: Subject, effect: Effect) -> bool {
        self.plan.entries.iter().any(|entry| entry.subject == subject && entry.effect == effect)
    }

    pub fn starts_afresh(&self, subject: Subject) -> bool {
        [Effect::Added, Effect::Restarted, Effect::Rejected]
            .into_iter()
            .any(|effect| self.has(subject, effect))
    }
}
