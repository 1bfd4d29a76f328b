//! `let`, `repeat` and `with`.

use crate::engine::time::Human;
use crate::isofast::driver::script::Script;
use crate::isofast::driver::stop::{Outcome, Stop};
use crate::isofast::suite::change::whole;
use crate::isofast::suite::expr::Val;
use crate::isofast::suite::step::{Repeat, With};

/// A step through `0..count` that visits each number once, and spreads the first visits evenly.
fn golden_stride(count: u64) -> u64 {
    fn coprime(a: u64, b: u64) -> bool {
        if b == 0 { a == 1 } else { coprime(b, a % b) }
    }
    (count * 618 / 1000..count).find(|stride| coprime(count, *stride)).unwrap_or(1)
}

impl Script<'_> {
    pub fn define(&mut self, name: &str, value: Val) {
        let name = name.to_lowercase();
        self.names.retain(|(known, _)| *known != name);
        self.names.push((name, value));
    }

    pub async fn repeat(&mut self, repeat: &Repeat) -> Outcome {
        let times = u64::from(self.eval(&repeat.times, whole::<u32>)?);
        let budget = self.maybe(&repeat.budget, Val::duration)?;
        let stride = if budget.is_some() { golden_stride(times) } else { 1 };
        let started = self.now();
        for done in 0..times {
            if let Some(budget) = budget.filter(|budget| self.now().since(started) > *budget) {
                self.note(format!(
                    "covered {done} of {times} rounds within the budget of {}",
                    Human(budget)
                ));
                break;
            }
            if let Some(name) = &repeat.name {
                self.define(name, (done * stride % times).into());
            }
            self.steps(&repeat.steps).await?;
        }
        Ok(())
    }

    pub async fn with(&mut self, with: &With) -> Outcome {
        let other = self.eval(&with.connection, whole::<u16>)?;
        let Some(counts) = self.session.state.borrow().connections.get(&other).map(|c| c.counts)
        else {
            return Err(Stop::Skipped(format!("the bench has no ISOfast connection {other}")));
        };
        let own = (self.id, self.counts_at_start, self.prepared, self.openings_seen.get());
        (self.id, self.counts_at_start, self.prepared) = (other, counts, true);
        self.openings_seen.set(counts.openings);
        let outcome = self.steps(&with.steps).await;
        if self.session.state.borrow().connections.contains_key(&own.0) {
            (self.id, self.counts_at_start, self.prepared, _) = own;
            self.openings_seen.set(own.3);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_budgeted_loop_still_visits_every_round_once() {
        for count in 1..300 {
            let mut rounds: Vec<u64> =
                (0..count).map(|i| i * super::golden_stride(count) % count).collect();
            rounds.sort_unstable();
            assert!(rounds.into_iter().eq(0..count), "{count}");
        }
    }
}
