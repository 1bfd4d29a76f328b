//! `with`: running steps on another connection.

use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::step::With;

impl Script<'_> {
    pub async fn with(&mut self, with: &With) -> Outcome {
        let other = self.eval(&with.connection, Val::whole::<u16>)?;
        let Some(counts) = self.session.state.borrow().connections.get(&other).map(|c| c.counts)
        else {
            return Err(Stop::Skipped(format!("the bench has no ISOfast connection {other}")));
        };
        let own =
            (self.id, self.own.counts_at_start, self.own.prepared, self.own.openings_seen.get());
        (self.id, self.own.counts_at_start, self.own.prepared) = (other, counts, true);
        self.own.openings_seen.set(counts.openings);
        let outcome = self.steps(&with.steps).await;
        if self.session.state.borrow().connections.contains_key(&own.0) {
            (self.id, self.own.counts_at_start, self.own.prepared, _) = own;
            self.own.openings_seen.set(own.3);
        }
        outcome
    }
}
