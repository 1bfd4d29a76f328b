//! `expect_outputs` and `change_inputs`: the slave's process data, seen from outside the exchange.

use std::time::Duration;

use super::request::cited;
use crate::engine::bench::Value;
use crate::engine::lab::Request as LabRequest;
use crate::engine::runner::{Outcome, Proof, Script, Stamp, Stop};
use crate::engine::suite::{Expr, Val};
use crate::engine::time::{Human, Precision, Time, Window};
use crate::profibus::bench::Variable;
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::requester::ask;
use crate::profibus::suite::step::{Outputs, Request};
use crate::profibus::wire::{Service, configuration, spaced};

/// The outputs at some moment between two times. They are `None` where the slave does not give them.
struct Look {
    outputs: Option<Vec<u8>>,
    from: Time,
    to: Time,
    packets: Vec<Stamp>,
}

fn invisible() -> Stop {
    Stop::Skipped("Rd_Outp does not give the outputs here: add a `read` hook for `outputs`".into())
}

impl Script<'_, Bus> {
    fn has_output_hook(&self) -> bool {
        let has_own_layout = self.own.identifiers == self.dp_bench().slave.configuration;
        has_own_layout
            && !self.own.lab_lacks_outputs
            && self.ensure_offered(&LabRequest::read(Variable::Outputs, self.id)).is_ok()
    }

    async fn look_through_hook(&mut self) -> Outcome<Option<Look>> {
        if !self.has_output_hook() {
            return Ok(None);
        }
        let (from, packets) = (self.now(), self.own.last.packets());
        match self.read_from_lab(Variable::Outputs, self.id).await {
            Ok(Value::Data(outputs)) => {
                Ok(Some(Look { outputs: Some(outputs), from, to: self.now(), packets }))
            }
            Ok(Value::Number(_)) | Err(Stop::Skipped(_)) => {
                self.own.lab_lacks_outputs = true;
                Ok(None)
            }
            Err(stop) => Err(stop),
        }
    }

    async fn look_at_outputs(&mut self) -> Outcome<Look> {
        let look = match self.look_through_hook().await? {
            Some(look) => look,
            None => {
                let reply =
                    ask(self.session, Service::RdOutp, self.dp_bench().device, Vec::new()).await;
                let length = configuration::lengths(&self.own.identifiers).map(|it| it.outputs);
                let outputs = Some(reply.data().to_vec())
                    .filter(|it| reply.is_served() && Some(it.len()) == length);
                if reply.answer.is_none() && self.session.state.borrow().silent {
                    return Err(self.unanswered(None, Service::RdOutp, &reply));
                }
                let packets = [self.own.last.sent].into_iter().chain(reply.packets()).collect();
                Look { outputs, from: reply.arrival.0, to: reply.arrival.1, packets }
            }
        };
        self.own.outputs = look.outputs.clone().unwrap_or_default();
        Ok(look)
    }

    fn wrong_outputs(&self, step: &Outputs, expected: &str, look: &Look) -> Stop {
        let seen = look.outputs.as_deref().map_or("not to be read".into(), spaced);
        let actual =
            format!("they were {seen} after {}", Human(look.from.since(self.own.last.arrival.0)));
        let mut suspicion = self.breach(cited(&step.requirement), expected, actual, &look.packets);
        // Forbidden outputs stay seen, unless a lost or doubled request could have allowed them.
        let is_forbidden = step.keep.is_some() || step.avoid.is_some();
        if is_forbidden
            && look.outputs.is_some()
            && self.own.commands.is_none()
            && !self.own.has_retried
        {
            suspicion.proof = Proof::Recorded;
        }
        match step.safe_within {
            Some(_) => suspicion.showing("the outputs do not go safe in time").into(),
            None => suspicion.into(),
        }
    }

    pub async fn expect_outputs(&mut self, step: &Outputs) -> Outcome {
        let cycles = 2 * self.dp_bench().cycle_time;
        if let Some(limit) = self.maybe(&step.safe_within, Val::duration)? {
            return self.expect_safe(step, limit).await;
        }
        if let Some(length) = self.maybe(&step.held_for, Val::duration)? {
            return self.expect_held(step, length).await;
        }
        let [reach, keep, avoid] =
            [&step.reach, &step.keep, &step.avoid].map(|it| self.maybe(it, Val::bytes));
        let (reach, keep, avoid) = (reach?, keep?, avoid?);
        let deadline = self.now()
            + if reach.is_some() { self.session.state.borrow().settle_time() } else { cycles };
        loop {
            let look = self.look_at_outputs().await?;
            let is_last = look.from >= deadline;
            let expected = match (&look.outputs, &reach, &keep, &avoid) {
                (Some(outputs), Some(wanted), ..) if outputs == wanted => return Ok(()),
                (Some(_), Some(wanted), ..) if is_last => format!("the outputs {}", spaced(wanted)),
                (outputs, _, Some(kept), _) if outputs.as_ref() != Some(kept) => {
                    format!("the outputs to stay {}", spaced(kept))
                }
                (Some(outputs), .., Some(wrong))
                    if outputs.iter().zip(wrong).all(|(a, b)| a == b) =>
                {
                    format!("the outputs not to be {}", spaced(wrong))
                }
                // A slave that has left Data_Exch may refuse Rd_Outp, and has then applied nothing.
                (None, .., None) => return Err(invisible()),
                _ if is_last => return Ok(()),
                _ => {
                    self.sleep(if reach.is_some() {
                        cycles / 4
                    } else {
                        deadline.since(self.now())
                    })
                    .await;
                    continue;
                }
            };
            return Err(self.wrong_outputs(step, &expected, &look));
        }
    }

    /// The bench's safe outputs, or else no byte of those that were driven.
    fn are_safe(&self, outputs: &[u8]) -> bool {
        let driven = self.own.driven.as_deref().unwrap_or_default();
        match &self.dp_bench().slave.safe_outputs {
            Some(safe) => safe == outputs,
            None => {
                outputs.iter().zip(driven).all(|(output, driven)| output != driven || *driven == 0)
            }
        }
    }

    /// How late a look may be, and still show what was true at its deadline.
    fn look_slack(&self) -> Duration {
        let bus = self.session.state.borrow();
        2 * (bus.bench.cycle_time + bus.usual_delay) + bus.line.characters(11)
    }

    fn too_slow(&self, look: &Look) -> Stop {
        let took = Human(look.to.since(look.from));
        match self.has_output_hook() && look.to.since(look.from) > self.look_slack() / 2 {
            true => Stop::Skipped(format!(
                "the `read` hook takes {took}, which hides the deadline: it must take under {}",
                Human(self.look_slack())
            )),
            false => Stop::Unsure("the harness looked at the outputs too late".into()),
        }
    }

    async fn expect_safe(&mut self, step: &Outputs, limit: Duration) -> Outcome {
        let (began, deadline) = (self.own.last.arrival.0, self.own.last.arrival.1 + limit);
        self.own.watchdog.take_if(|time| *time < limit);
        let mut seen = None;
        // Rd_Outp could restart the watchdog, so only a hook may look before the deadline.
        while seen.is_none()
            && let Some(look) = self.look_through_hook().await?
        {
            let next_ends = self.now() + 2 * look.to.since(look.from);
            seen = Some(look).filter(|it| it.outputs.as_ref().is_some_and(|it| self.are_safe(it)));
            if next_ends >= deadline {
                break;
            }
            self.sleep(self.dp_bench().cycle_time / 4).await;
        }
        let look = match seen {
            Some(look) => look,
            None => {
                self.session.wait_for(deadline, Precision::Relaxed, |_| false).await;
                self.look_at_outputs().await?
            }
        };
        if !self.are_safe(look.outputs.as_ref().ok_or_else(invisible)?) {
            return Err(self.wrong_outputs(
                step,
                &format!("safe outputs within {}", Human(limit)),
                &look,
            ));
        }
        let latest = deadline + self.look_slack();
        if look.to > latest {
            return Err(self.too_slow(&look));
        }
        let allowed = Window { min: None, max: Some(latest.since(began)) };
        self.measured("outputs_seen_safe", look.to.since(began), None, allowed).stimulus =
            !self.has_output_hook();
        Ok(())
    }

    async fn expect_held(&mut self, step: &Outputs, length: Duration) -> Outcome {
        let end = self.own.last.arrival.0 + length;
        self.own.watchdog = None;
        self.session.wait_for(end - self.look_slack(), Precision::Relaxed, |_| false).await;
        let look = self.look_through_hook().await?.ok_or_else(invisible)?;
        match look.outputs == self.own.driven {
            true => Ok(()),
            false if look.to > end => Err(self.too_slow(&look)),
            false => Err(self.wrong_outputs(
                step,
                &format!("the outputs to hold for {}", Human(length)),
                &look,
            )),
        }
    }

    /// Many test programs copy outputs to inputs, and other inputs change by themselves.
    pub async fn change_inputs(&mut self, number: &Expr) -> Outcome {
        let (bench, number) = (self.dp_bench(), self.eval(number, Val::int)?);
        let pattern = |length: usize| format!("pattern({length}, {number})").parse::<Expr>();
        let inputs = pattern(bench.slave.lengths.inputs).map_err(|cause| self.mistake(cause))?;
        let value = Value::Data(self.eval(&inputs, Val::bytes)?);
        if !self.own.lab_lacks_inputs
            && self
                .ensure_offered(&LabRequest::write(Variable::Inputs, self.id, value.clone()))
                .is_ok()
        {
            self.cleanup.written = vec![(Variable::Inputs, self.id, value.clone())];
            match self.write_to_lab(Variable::Inputs, self.id, value).await {
                Err(Stop::Skipped(_)) => {
                    (self.own.lab_lacks_inputs, self.cleanup.written) = (true, Vec::new())
                }
                written => written?,
            }
        }
        let drives = self.cleanup.written.is_empty() && bench.allow_outputs;
        let data = pattern(bench.slave.lengths.outputs).ok().filter(|_| drives);
        let length = "3 * cycle_time".parse().ok();
        self.send_requests(&Request { data, length, ..Request::default() }, Service::DataExchange)
            .await
    }
}
