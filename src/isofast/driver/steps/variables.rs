//! Reaches the device's variables through an SPC or the lab, and follows the effects of a write.

use crate::engine::lab::Request;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::isofast::bench::{SpcPlace, Value, Variable};
use crate::isofast::driver::connection::Connection;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::names::{result_value, state_value};
use crate::isofast::wire::{ModuleKind, ResultCode, Role};

impl Script<'_> {
    pub fn id_for(&self, variable: Variable) -> u16 {
        self.subject(|subject| Some(subject.id_for(variable))).unwrap_or_default()
    }

    fn place_in_spc(&self, variable: Variable, id: u16) -> Option<SpcPlace> {
        self.session.state.borrow().bench.variables.in_spc(variable, id)
    }

    pub fn ensure_reachable(&self, variable: Variable, request: &Request) -> Outcome {
        if self.place_in_spc(variable, self.id_for(variable)).is_none() {
            return self.ensure_offered(request);
        }
        if matches!(request, Request::Write { .. }) {
            self.ensure_outputs_allowed()?;
        }
        if variable == Variable::IsoteControl {
            return Err(Stop::Skipped(
                "reach `isote_control` by a hook or Modbus: an SPC cannot undo it".into(),
            ));
        }
        Ok(())
    }

    pub async fn fetch(&mut self, variable: Variable, id: u16) -> Outcome<Val> {
        let value = match self.place_in_spc(variable, id) {
            Some(place) => self.fetch_from_spc(variable, &place).await?,
            None => self.read_from_lab(variable, id).await?,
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

    /// Writes for a step, as far as the bench allows.
    pub async fn write_variable(&mut self, variable: Variable, id: u16, value: Value) -> Outcome {
        let is_process_data =
            variable.is_data() || matches!(variable, Variable::OkBitMaster | Variable::OkBitSlave);
        if is_process_data && !value.is_zero() {
            self.ensure_outputs_allowed()?;
        }
        if matches!(variable, Variable::Control | Variable::IsoteControl) {
            self.session.state.borrow_mut().note_hook();
        }
        // A master that this lets open must be answered, however long the hook takes.
        let flow = self.with_connection(|c| c.flow);
        if self.device() == Role::Master && self.with_connection(|c| !c.is_live()) {
            self.with_connection(Connection::release);
        }
        let stored = self.store(variable, id, value).await;
        self.with_connection(|c| c.flow = if c.is_live() { c.flow } else { flow });
        stored
    }

    pub fn has_silenced_the_device(&self) -> bool {
        let silences = |(variable, _, value): &(Variable, u16, Value)| {
            *variable == Variable::IsoteControl && !value.is_zero()
        };
        self.cleanup.written.iter().any(silences)
    }

    pub async fn store(&mut self, variable: Variable, id: u16, value: Value) -> Outcome {
        if variable != Variable::IsoteControl || !value.is_zero() {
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
        let Some(place) = self.place_in_spc(variable, id) else {
            return self.write_to_lab(variable, id, value).await;
        };
        let tolerance = self.with_connection(|c| c.tolerance);
        self.fill_spc(place.spc, |bytes| place.encode(&value, bytes));
        self.sleep(tolerance.harness_period + tolerance.cycle).await;
        // A controller acts on an edge only if one of its cycles sees the value.
        self.sleep(self.timing().variable_lag).await;
        Ok(())
    }
}
