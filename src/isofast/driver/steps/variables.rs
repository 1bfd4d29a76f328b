//! `read`, `write` and `reset`, and putting the device back after a test.

use crate::engine::lab::{Reply, Request};
use crate::engine::time::Human;
use crate::isofast::bench::{SpcPlace, Value, Variable};
use crate::isofast::driver::connection::{Connection, Flow};
use crate::isofast::driver::script::Script;
use crate::isofast::driver::stop::{Outcome, Stop};
use crate::isofast::suite::change::whole;
use crate::isofast::suite::expr::Val;
use crate::isofast::suite::names::{result_value, state_value};
use crate::isofast::suite::step::{self, Read, Write, flatten};
use crate::isofast::wire::{ModuleKind, ResultCode, Role};

/// A variable may lag the wire, so a wrong value is read again before it counts.
const READS: usize = 3;

fn zero(like: &Value) -> Value {
    match like {
        Value::Number(_) => Value::Number(0),
        Value::Data(bytes) => Value::Data(vec![0; bytes.len()]),
    }
}

impl Script<'_> {
    fn id_for(&self, variable: Variable) -> u16 {
        self.subject(|subject| Some(subject.id_for(variable))).unwrap_or_default()
    }

    fn place_in_spc(&self, variable: Variable, id: u16) -> Option<SpcPlace> {
        self.session.state.borrow().bench.variables.in_spc(variable, id)
    }

    /// Skips before anything is sent, if the bench has no way to do one of the steps.
    pub fn ensure_lab_offers_enough(&self) -> Outcome {
        let baseline = self.session.state.borrow().baseline.clone();
        for step in flatten(&self.test.test.steps) {
            let (variable, writes) = match &step.value {
                step::Step::Read(read) => (read.variable, false),
                step::Step::Write(write) => (write.variable, true),
                step::Step::Reset => {
                    self.ensure_offered(&Request::Reset)?;
                    continue;
                }
                step::Step::Reload(_) if self.device() == Role::Master => {
                    self.ensure_offered(&Request::Reload {
                        variant: String::new(),
                        bench: baseline.clone(),
                    })?;
                    continue;
                }
                _ => continue,
            };
            let id = self.id_for(variable);
            match (self.place_in_spc(variable, id), writes) {
                (Some(_), true) => self.ensure_outputs_allowed()?,
                (Some(_), false) => {}
                (None, true) => {
                    self.ensure_offered(&Request::Write { variable, id, value: Value::Number(0) })?
                }
                (None, false) => self.ensure_offered(&Request::Read { variable, id })?,
            }
            if variable == Variable::IsoteControl && self.place_in_spc(variable, id).is_some() {
                return Err(Stop::Skipped(
                    "reach `isote_control` by a hook or Modbus: an SPC cannot undo it".into(),
                ));
            }
        }
        Ok(())
    }

    fn ensure_offered(&self, request: &Request) -> Outcome {
        self.session
            .lab
            .borrow()
            .lacks(request)
            .map_or(Ok(()), |missing| Err(Stop::Skipped(missing)))
    }

    /// Asks the lab. Only an answer of the device's, a rejection included, is returned.
    pub async fn ask(&mut self, request: Request) -> Outcome<Reply> {
        if matches!(request, Request::Reset | Request::Reload { .. }) {
            self.announce(&format!("waiting for the hook: {request}"));
        }
        let (completion, call) = self.session.ask(request).await;
        let request = call.request.clone();
        self.log.hooks.push(call);
        match completion.reply {
            Reply::Unsupported(why) => {
                Err(Stop::Skipped(format!("this lab cannot {request}: {why}")))
            }
            Reply::Failed(why) => Err(Stop::Broken(format!("{request}: {why}"))),
            reply => Ok(reply),
        }
    }

    async fn fetch(&mut self, variable: Variable, id: u16) -> Outcome<Val> {
        let value = match self.place_in_spc(variable, id) {
            Some(place) => self.fetch_from_spc(variable, &place).await?,
            None => match self.ask(Request::Read { variable, id }).await? {
                Reply::Value(value) => value,
                other => return Err(Stop::Broken(format!("read {variable} {id}: {other}"))),
            },
        };
        Ok(match (variable, value) {
            (_, Value::Data(bytes)) => Val::Bytes(bytes),
            (Variable::State, Value::Number(state)) => state_value(state),
            (Variable::LastDiag, Value::Number(code @ 0..=255)) => {
                result_value(ResultCode(code as u8))
            }
            (_, Value::Number(number)) => number.into(),
        })
    }

    async fn fetch_from_spc(&self, variable: Variable, place: &SpcPlace) -> Outcome<Value> {
        let (from, settle) = (self.now(), self.with_connection(|c| c.settle()));
        self.sleep(settle).await;
        let mut state = self.session.state.borrow_mut();
        let channel = state.channel_of(ModuleKind::Spc, place.spc);
        let fresh =
            channel.filter(|channel| channel.last_heard.is_some_and(|last| last.time > from));
        let bytes = fresh.and_then(|channel| {
            Some(&channel.heard[channel.slot(ModuleKind::Spc, place.spc)?.heard.clone()])
        });
        let unreachable = || {
            Stop::Skipped(format!(
                "reach `{variable}` by a hook or Modbus: no SPC arrives in this state"
            ))
        };
        Ok(place.decode(variable, bytes.ok_or_else(unreachable)?))
    }

    pub async fn read(&mut self, read: &Read) -> Outcome {
        let (variable, id) = (read.variable, self.id_for(read.variable));
        let lasts = self.maybe(&read.before, Val::duration)?;
        let valid_until = lasts
            .map(|lasts| self.with_connection(|c| c.fed.stamp.time + lasts - c.tolerance.early()));
        let was_running = self.loss().is_none()
            && self.with_connection(|c| c.flow == Flow::Running && c.is_live());
        let (mut wrong, began) = (None, self.now());
        for _ in 0..READS {
            self.sleep(self.with_connection(|c| c.tolerance.cycle + c.tolerance.standoff())).await;
            let value = self.fetch(variable, id).await?;
            let allowed = self.maybe(&read.equals, |allowed| Ok(allowed.clone()))?;
            let matches = |one: &Val| one.compare(&value).is_ok_and(|order| order.is_eq());
            let Some(allowed) = allowed.filter(|allowed| !allowed.items().iter().any(matches))
            else {
                read.name.iter().for_each(|name| self.define(name, value.clone()));
                return if was_running {
                    self.ensure_connected("the connection to stay open")
                } else {
                    Ok(())
                };
            };
            if valid_until.is_some_and(|end| self.now() > end) {
                break;
            }
            wrong = Some((allowed, value));
            self.sleep(self.with_connection(|c| c.tolerance.device_period)).await;
        }
        if was_running {
            self.ensure_connected("the connection to stay open")?;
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
        Err(suspicion.citing(read.requirement.as_deref().map(String::as_str)).into())
    }

    pub async fn write(&mut self, write: &Write) -> Outcome {
        let (variable, id) = (write.variable, self.id_for(write.variable));
        let value = match variable.is_data() {
            true => Value::Data(self.eval(&write.value, Val::bytes)?),
            false => Value::Number(self.eval(&write.value, whole)?),
        };
        let is_process_data =
            variable.is_data() || matches!(variable, Variable::OkBitMaster | Variable::OkBitSlave);
        if is_process_data && value != zero(&value) {
            self.ensure_outputs_allowed()?;
        }
        if matches!(variable, Variable::Control | Variable::IsoteControl) {
            self.session.state.borrow_mut().evidence.stop_checker();
        }
        let written = &mut self.cleanup.written;
        let earlier = written.iter().position(|(it, at, _)| (*it, *at) == (variable, id));
        let earlier = earlier.map(|place| written.remove(place));
        written.push((variable, id, value.clone()));
        // A master that this lets open must be answered, however long the hook takes.
        let flow = self.with_connection(|c| c.flow);
        if self.device() == Role::Master && self.with_connection(|c| !c.is_live()) {
            self.with_connection(Connection::release);
        }
        let stored = self.store(variable, id, value).await;
        self.with_connection(|c| c.flow = if c.is_live() { c.flow } else { flow });
        if matches!(stored, Err(Stop::Skipped(_))) {
            self.cleanup.written.pop();
        }
        if stored.is_err() {
            self.cleanup.written.extend(earlier);
        }
        stored
    }

    pub fn has_silenced_the_device(&self) -> bool {
        let silences = |(variable, _, value): &(Variable, u16, Value)| {
            *variable == Variable::IsoteControl && *value != zero(value)
        };
        self.cleanup.written.iter().any(silences)
    }

    async fn store(&mut self, variable: Variable, id: u16, value: Value) -> Outcome {
        if variable != Variable::IsoteControl || value != zero(&value) {
            return self.deliver(variable, id, value).await;
        }
        // The silence that ends here was ordered, so it is no disturbance of the lab's.
        self.with_channel(|channel| channel.may_restart = true);
        let delivered = self.deliver(variable, id, value).await;
        self.sleep(self.with_connection(|c| c.settle())).await;
        self.with_channel(|channel| channel.may_restart = false);
        delivered
    }

    async fn deliver(&mut self, variable: Variable, id: u16, value: Value) -> Outcome {
        let tolerance = self.with_connection(|c| c.tolerance);
        if let Some(place) = self.place_in_spc(variable, id) {
            self.fill_spc(place.spc, |bytes| place.encode(&value, bytes));
            self.sleep(tolerance.harness_period + tolerance.cycle).await;
        } else if let Reply::Rejected(why) =
            self.ask(Request::Write { variable, id, value }).await?
        {
            return Err(Stop::Broken(format!(
                "the device did not take the write to `{variable}`: {why}"
            )));
        }
        // A controller acts on an edge only if one of its cycles sees the value.
        self.sleep(tolerance.cycle + tolerance.standoff()).await;
        Ok(())
    }

    pub async fn reset(&mut self) -> Outcome {
        let (completion, call) = self.session.reset().await;
        self.log.hooks.push(call);
        (self.id, self.spc) = (self.test.connection, self.test.spc);
        match completion {
            Reply::Done => {}
            Reply::Unsupported(why) => {
                return Err(Stop::Skipped(format!("this lab cannot reset: {why}")));
            }
            other => return Err(Stop::Broken(format!("reset: {other}"))),
        }
        self.cleanup = Default::default();
        self.with_connection(|c| c.flow = Flow::Held);
        self.adopt_opening();
        Ok(())
    }

    /// Undoes what the test did to the device.
    pub async fn clean_up(&mut self) -> Outcome {
        if self.cleanup.reloaded {
            self.undo_reload().await?;
        }
        while let Some((variable, id, value)) = self.cleanup.written.pop() {
            if value != zero(&value)
                && let Err(stop) = self.store(variable, id, zero(&value)).await
            {
                self.cleanup.written.push((variable, id, value));
                return Err(stop);
            }
        }
        Ok(())
    }
}
