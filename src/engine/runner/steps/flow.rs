//! Runs a list of steps, with its loops, branches and groups.

use std::pin::Pin;

use crate::engine::runner::script::{Script, StepDriver, StepOf};
use crate::engine::runner::stop::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::engine::suite::step::{Call, CommonStep, Repeat, Step, Steps};
use crate::engine::time::Human;

/// No packet moves while steps run without waiting, so a loop of them is stopped here.
const MOST_STEPS_AT_ONCE: u32 = 100_000;

/// A stride through `0..count` that visits each number once, and spreads the first visits evenly.
fn golden_stride(count: u64) -> u64 {
    fn coprime(a: u64, b: u64) -> bool {
        if b == 0 { a == 1 } else { coprime(b, a % b) }
    }
    (count * 618 / 1000..count).find(|stride| coprime(count, *stride)).unwrap_or(1)
}

impl<D: StepDriver> Script<'_, D> {
    pub fn steps<'s>(
        &'s mut self,
        steps: &'s Steps<StepOf<D>>,
    ) -> Pin<Box<dyn Future<Output = Outcome> + 's>> {
        Box::pin(async move {
            self.count_step()?;
            for step in steps {
                self.line = step.at.line;
                self.count_step()?;
                match &step.value {
                    Step::Common(step) => self.common_step(step).await?,
                    Step::Protocol(step) => D::step(self, step).await?,
                }
            }
            Ok(())
        })
    }

    fn count_step(&mut self) -> Outcome {
        let (time, count) = self.steps_at;
        self.steps_at = (self.now(), if time == self.now() { count + 1 } else { 0 });
        if count < MOST_STEPS_AT_ONCE {
            return Ok(());
        }
        Err(self.mistake(format!(
            "this loop lets no time pass in {count} steps: add a step that waits"
        )))
    }

    async fn common_step(&mut self, step: &CommonStep<StepOf<D>>) -> Outcome {
        match step {
            CommonStep::Wait(time) => self.sleep(self.eval(time, Val::duration)?).await,
            CommonStep::Expect(expect) => self.expect(expect).await?,
            CommonStep::ExpectNoIncidents(expect) => self.expect_no_incidents(expect).await?,
            CommonStep::Record(record) => self.record(record)?,
            CommonStep::Read(read) => self.read(read).await?,
            CommonStep::Write(write) => self.write(write).await?,
            CommonStep::Reset => self.reset().await?,
            CommonStep::Let(values) => {
                for (name, expr) in &values.0 {
                    self.define(name, self.eval(expr, |value| Ok(value.clone()))?);
                }
            }
            CommonStep::Require(condition) => {
                if !self.eval(condition, Val::bool)? {
                    let values = condition.explain(&|name| self.lookup(name));
                    return Err(Stop::Skipped(format!("needs `{condition}`, but {values}")));
                }
            }
            CommonStep::Repeat(repeat) => self.repeat(repeat).await?,
            CommonStep::If(branch) => {
                let holds = self.eval(&branch.that, Val::bool)?;
                self.steps(if holds { &branch.then } else { &branch.otherwise }).await?;
            }
            CommonStep::Do(call) => self.call(call).await?,
            CommonStep::Steps(steps) => self.steps(steps).await?,
        }
        Ok(())
    }

    async fn repeat(&mut self, repeat: &Repeat<StepOf<D>>) -> Outcome {
        let items = self.maybe(&repeat.over, |list| Ok(list.items().to_vec()))?.unwrap_or_default();
        let times =
            self.maybe(&repeat.times, Val::whole::<u32>)?.map_or(items.len() as u64, u64::from);
        let budget = self.maybe(&repeat.budget, Val::duration)?;
        let stride = if budget.is_some() { golden_stride(times) } else { 1 };
        let (started, mut failed_round) = (self.now(), None);
        for done in 0..times {
            if let Some(budget) = budget.filter(|budget| self.now().since(started) > *budget) {
                self.note(format!(
                    "covered {done} of {times} rounds within the budget of {}",
                    Human(budget)
                ));
                break;
            }
            if let Some(name) = &repeat.name {
                let round = done * stride % times;
                self.define(name, items.get(round as usize).cloned().unwrap_or(round.into()));
            }
            match (self.steps(&repeat.steps).await, failed_round.take()) {
                (Err(_), Some(first)) => return Err(Stop::Failed(first)),
                (Err(Stop::Failed(first)), None)
                    if repeat.recover && !first.proof.withstands_loss() =>
                {
                    failed_round = Some(first);
                }
                (Ok(()), Some(first)) => {
                    self.has_recovered = true;
                    self.cannot_pass(Stop::Unsure(format!(
                        "round {done} of {times} went wrong and the next did not: {}",
                        first.failure.actual
                    )));
                }
                (outcome, None) => outcome?,
            }
        }
        failed_round.map_or(Ok(()), |first| Err(Stop::Failed(first)))
    }

    /// Runs a group. Its parameters have their values only while it runs.
    async fn call(&mut self, call: &Call) -> Outcome {
        let group = self.test.suite.group(&call.group).expect("the suite was checked");
        let mut values = Vec::new();
        for (name, expr) in &call.arguments.0 {
            values.push((name, Some(self.eval(expr, |value| Ok(value.clone()))?)));
        }
        values.iter_mut().for_each(|(name, value)| *value = self.names.replace(name, value.take()));
        let outcome = self.steps(&group.steps).await;
        values.into_iter().for_each(|(name, earlier)| drop(self.names.replace(name, earlier)));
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
