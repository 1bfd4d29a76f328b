//! The steps that start and end faults.

use std::time::Duration;

use super::script::{NEEDS_OUTPUTS, Script};
use crate::engine::runner::{Outcome, Stop};
use crate::engine::time::Human;
use crate::relay::sides::Role;
use crate::relay::suite::injection::Injection;
use crate::relay::suite::step::{Step, Tampering};
use crate::relay::traffic::{Fault, FaultKind, Relay};

/// How long a fault with a `count` waits for each datagram.
const COUNT_PATIENCE: Duration = Duration::from_secs(5);

impl Script<'_> {
    pub async fn tamper(&mut self, step: &Step, how: &Tampering) -> Outcome {
        let bench = self.relay().bench.clone();
        let injection = Injection::of((step, how), (&bench, self.id), &|name| self.lookup(name))
            .map_err(|cause| self.mistake(cause))?;
        let Injection { kind, sides, duration, count } = injection;
        let is_harmless = kind.is_harmless(how.frame);
        if !is_harmless && !sides.iter().all(|&side| self.may_mislead(side)) {
            return Err(Stop::Skipped(NEEDS_OUTPUTS.into()));
        }
        self.own.gave_false_frames |= !is_harmless && !matches!(kind, FaultKind::Delay(_));
        let first = self.relay().faults.len();
        for &side in &sides {
            let connection = self.own.connection.filter(|_| how.frame);
            let mut fault = Fault::new(kind.clone(), self.own.channel, side, connection);
            (fault.keep, fault.limit) = (how.keep, count);
            self.relay_mut().faults.push(fault);
        }
        self.own.targets = sides;
        match (duration, count) {
            (None, None) => return Ok(()),
            (Some(duration), _) => self.sleep(duration).await,
            (None, Some(_)) => self.await_count(first).await?,
        }
        if let (FaultKind::Delay(by), Some(_)) = (kind, count) {
            // These few are meant to be overtaken, so they stay away for the whole time.
            self.sleep(by).await;
        }
        self.end_faults(first)
    }

    async fn await_count(&self, first: usize) -> Outcome {
        let applied = |relay: &Relay| relay.faults.iter().map(|it| it.applied).sum::<u64>();
        while !self.relay().faults[first..].iter().all(Fault::is_spent) {
            let before = applied(&self.relay());
            if !self.session.wait(COUNT_PATIENCE, |relay| applied(relay) > before).await {
                let why = format!("nothing to tamper with came for {}", Human(COUNT_PATIENCE));
                return Err(Stop::Unsure(why));
            }
        }
        Ok(())
    }

    /// Ends the steps' faults from this index on. One that touched nothing has tested nothing.
    pub fn end_faults(&mut self, first: usize) -> Outcome {
        let applied: Vec<u64> = self.relay().faults[first..].iter().map(|it| it.applied).collect();
        self.own.injected += applied.iter().sum::<u64>();
        self.relay_mut().end_faults(first);
        match applied.contains(&0) {
            true => Err(Stop::Unsure("a fault ended before it had touched anything".into())),
            false => Ok(()),
        }
    }

    /// Starts a fault that a step needs for its own judgement, and returns its index.
    pub fn add_fault(&self, kind: FaultKind, side: Role) -> usize {
        let faults = &mut self.relay_mut().faults;
        faults.push(Fault::new(kind, self.own.channel, side, self.own.connection));
        faults.len() - 1
    }
}
