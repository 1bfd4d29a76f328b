//! Going through a test's steps.

use std::time::Duration;

use super::{Attempt, Outcome};
use crate::engine::outcome::attempts::Ending;
use crate::engine::time::Human;
use crate::isofast::wire::Role;
use crate::relay::fault::{Fault, Kind};
use crate::relay::suite::file::{Expect, Step, Tampering};

/// How long a fault with a `count` waits for each datagram.
const COUNT_PATIENCE: Duration = Duration::from_secs(5);

pub const NEEDS_OUTPUTS: &str = "this could drive the slave's outputs: set `device.allow_outputs: true` if nothing is wired to it";

impl Attempt<'_, '_> {
    pub(super) fn steps(&mut self) -> Outcome {
        let test = self.test;
        test.test.steps.iter().try_for_each(|step| {
            self.step = Some(format!("{}:{}", test.info.suite, step.at.line));
            self.step(step)
        })
    }

    fn step(&mut self, step: &Step) -> Outcome {
        match step {
            Step::Drop(how)
            | Step::Delay(how)
            | Step::Duplicate(how)
            | Step::Reorder(how)
            | Step::Echo(how)
            | Step::Corrupt(how)
            | Step::Replay(how)
            | Step::Forge(how) => self.tamper(step, how),
            Step::Restore => self.restore(),
            Step::Wait(time) => self.wait(self.eval(time)?.duration()?),
            Step::Let(values) => values
                .0
                .iter()
                .try_for_each(|(name, expr)| Ok(self.scope.define(name, self.eval(expr)?)?)),
            Step::Require(condition) if self.eval(condition)?.bool()? => Ok(()),
            Step::Require(condition) => {
                let values = condition.explain(&|name| self.lookup(name));
                Err(Ending::Skipped(format!("needs `{condition}`, but {values}")).into())
            }
            Step::Expect(expect) => self.expect(expect),
            Step::ExpectOpen => self.expect_open(),
            Step::ExpectOthersOpen => self.expect_others_open(),
            Step::ExpectClosed => self.expect_closed(),
            Step::ExpectInterrupted => self.expect_interrupted(),
            Step::ExpectRunning => self.expect_running(),
            Step::ExpectReopening => self.expect_reopening(),
            Step::Read(read) => self.read(read),
            Step::Write(write) => self.write(write),
            Step::Reload(reload) => self.reload(reload),
            Step::Reset => self.reset(),
        }
    }

    fn tamper(&mut self, step: &Step, how: &Tampering) -> Outcome {
        let injection = self.scope.injection(step, how, &|name| self.lookup(name))?;
        let harmless = injection.kind.is_harmless(how.frame);
        if !harmless
            && injection.sides.contains(&Role::Slave)
            && !self.session.bench.device.allow_outputs
        {
            return Err(Ending::Skipped(NEEDS_OUTPUTS.into()).into());
        }
        self.gave_bad_frames |= !harmless && !matches!(injection.kind, Kind::Delay(_));
        let first = self.session.forwarder.faults.len();
        for &side in &injection.sides {
            let watch = self.focus.filter(|_| how.frame);
            let mut fault = Fault::new(injection.kind.clone(), self.lane, side, watch);
            (fault.keep, fault.limit) = (how.keep, injection.count);
            self.session.forwarder.faults.push(fault);
        }
        self.targets = injection.sides;
        match (injection.duration, injection.count) {
            (None, None) => return Ok(()),
            (Some(duration), _) => self.wait(duration)?,
            (None, Some(_)) => self.await_count(first)?,
        }
        if let Kind::Delay(by) = injection.kind
            && injection.count.is_some()
        {
            // These few are meant to be overtaken, so they stay away for the whole time.
            self.wait(by)?;
        }
        self.end_faults(first)
    }

    fn await_count(&mut self, first: usize) -> Outcome {
        let spent =
            |attempt: &Self| attempt.session.forwarder.faults[first..].iter().all(Fault::is_spent);
        while !spent(self) {
            let before = self.injected();
            if !self.wait_for(COUNT_PATIENCE, |attempt| attempt.injected() > before)? {
                let why = format!("nothing to tamper with came for {}", Human(COUNT_PATIENCE));
                return Err(Ending::Disturbed(why).into());
            }
        }
        Ok(())
    }

    fn end_faults(&mut self, first: usize) -> Outcome {
        let forwarder = &mut self.session.forwarder;
        let idle = forwarder.faults[first..].iter().any(|fault| fault.applied == 0);
        self.injected += forwarder.faults[first..].iter().map(|fault| fault.applied).sum::<u64>();
        forwarder.end_faults(first)?;
        // Outside the steps this is only tidying up.
        if idle && self.step.is_some() {
            return Err(
                Ending::Disturbed("a fault ended before it had touched anything".into()).into()
            );
        }
        Ok(())
    }

    pub(super) fn restore(&mut self) -> Outcome {
        self.end_faults(0)
    }

    fn expect(&mut self, expect: &Expect) -> Outcome {
        let within = expect.within.as_ref().map(|time| self.eval(time)?.duration()).transpose()?;
        let holds = |attempt: &Self| attempt.eval(&expect.that)?.bool();
        let held =
            self.wait_for(within.unwrap_or_default(), |attempt| holds(attempt) != Ok(false))?;
        holds(self)?;
        let values = expect.that.explain(&|name| self.lookup(name));
        if held {
            self.shown.push(format!("`{}` held ({values})", expect.that));
            return Ok(());
        }
        let within = within.map(|time| format!(" within {}", Human(time))).unwrap_or_default();
        Err(self.suspect(None, format!("`{}`{within}", expect.that), values, &[]))
    }
}
