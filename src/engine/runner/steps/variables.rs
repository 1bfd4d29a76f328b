//! `read`, `write` and `reset`, and putting the device back after a test.

use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::runner::cleanup::PendingCleanup;
use crate::engine::runner::script::{Script, StepDriver, VariableOf};
use crate::engine::runner::stop::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::engine::suite::step::{CommonStep, Read, Step, Write};
use crate::engine::time::Human;

/// A variable may lag the wire, so a wrong value is read again before it counts.
const READS: usize = 3;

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

    pub(super) async fn read(&mut self, read: &Read<VariableOf<D>>) -> Outcome {
        let Some(assumes) = self.assumptions_of_step(&read.assumes) else { return Ok(()) };
        let (variable, id) = (read.variable.into(), D::variable_id(self, read.variable));
        let lasts = self.maybe(&read.before, Val::duration)?;
        let last_valid = self.session.state.borrow().last_valid_sent(self.id);
        let valid_until = lasts.map(|lasts| last_valid.time + lasts - self.timing().early);
        let was_running = D::is_exchanging(self);
        let (mut wrong, began) = (None, self.now());
        for _ in 0..READS {
            self.sleep(self.timing().variable_lag).await;
            let value = D::read(self, read.variable, id).await?;
            let allowed = self.maybe(&read.equals, |allowed| Ok(allowed.clone()))?;
            let matches = |one: &Val| one.compare(&value).is_ok_and(|order| order.is_eq());
            let Some(allowed) = allowed.filter(|allowed| !allowed.items().iter().any(matches))
            else {
                read.name.iter().for_each(|name| self.define(name, value.clone()));
                return if was_running {
                    D::ensure_connected(self, "the connection to stay open")
                } else {
                    Ok(())
                };
            };
            if valid_until.is_some_and(|end| self.now() > end) {
                break;
            }
            wrong = Some((allowed, value));
            self.sleep(self.timing().period).await;
        }
        if was_running {
            D::ensure_connected(self, "the connection to stay open")?;
        }
        let Some((allowed, value)) = wrong else {
            let lasts = Human(lasts.unwrap_or_default());
            return Err(Stop::Skipped(format!(
                "the state lasts {lasts}: that takes a faster way to reach `{variable}`"
            )));
        };
        let mut suspicion = self.suspect(
            format!("`{variable}` to be {allowed}"),
            format!("it was {value}"),
            &[self.latest()],
        );
        suspicion.during.0 = self.started;
        suspicion.margin *= 2;
        suspicion.delays_from = began - 2 * suspicion.margin;
        Err(suspicion
            .assuming(assumes)
            .citing(read.requirement.as_deref().map(String::as_str))
            .into())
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
