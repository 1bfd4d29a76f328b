//! `write` and `reset`, and putting the device back after a test.

use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::runner::cleanup::PendingCleanup;
use crate::engine::runner::script::{Script, StepDriver, VariableOf};
use crate::engine::runner::stop::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::engine::suite::step::{CommonStep, Step, Write};

impl<D: StepDriver> Script<'_, D> {
    /// Skips before anything is sent, if the bench has no way to do one of the steps.
    pub fn ensure_lab_offers_enough(&self) -> Outcome {
        let id = |variable| D::variable_id(self, variable);
        self.test.all_steps().try_for_each(|step| match step {
            Step::Common(CommonStep::Read(read)) => D::ensure_reachable(
                self,
                read.variable,
                &Request::read(read.variable, id(read.variable)),
            ),
            Step::Common(CommonStep::Write(write)) => {
                let request = Request::write(write.variable, id(write.variable), Value::Number(0));
                D::ensure_reachable(self, write.variable, &request)
            }
            Step::Common(CommonStep::Reset) => self.ensure_offered(&Request::Reset),
            Step::Common(_) => Ok(()),
            Step::Protocol(step) => D::ensure_step_is_possible(self, step),
        })
    }

    pub(super) async fn write(&mut self, write: &Write<VariableOf<D>>) -> Outcome {
        let (variable, id) = (write.variable, D::variable_id(self, write.variable));
        let value = match variable.into().is_data() {
            true => Value::Data(self.eval(&write.value, Val::bytes)?),
            false => Value::Number(self.eval(&write.value, Val::whole)?),
        };
        // The write is noted first, so that it is undone even if the run is interrupted meanwhile.
        let written = &mut self.cleanup.written;
        let earlier = written.iter().position(|(it, at, _)| (*it, *at) == (variable, id));
        let earlier = earlier.map(|place| written.remove(place));
        written.push((variable, id, value.clone()));
        let stored = D::write(self, variable, id, value).await;
        if matches!(stored, Err(Stop::Skipped(_))) {
            self.cleanup.written.pop();
        }
        if stored.is_err() {
            self.cleanup.written.extend(earlier);
        }
        stored
    }

    pub async fn reset(&mut self) -> Outcome {
        let (reply, call) = D::reset(self.session).await;
        self.log.hooks.push(call);
        self.return_to_target();
        match reply {
            Reply::Done => {}
            Reply::Unsupported(why) => {
                return Err(Stop::Skipped(format!("this lab cannot reset: {why}")));
            }
            other => return Err(Stop::Broken(format!("reset: {other}"))),
        }
        self.cleanup = PendingCleanup::default();
        D::after_reset(self);
        Ok(())
    }

    /// Undoes what the test did to the device.
    pub async fn clean_up(&mut self) -> Outcome {
        if self.cleanup.reconfigured.is_some() {
            D::restore_configuration(self).await?;
        }
        while let Some((variable, id, value)) = self.cleanup.written.pop() {
            if !value.is_zero()
                && let Err(stop) = D::undo_write(self, variable, id, value.zeroed()).await
            {
                self.cleanup.written.push((variable, id, value));
                return Err(stop);
            }
        }
        Ok(())
    }
}
