//! Variables and reloads, which go through the lab while forwarding goes on.

use std::sync::Arc;
use std::time::Duration;

use super::script::{NEEDS_OUTPUTS, Script};
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::isofast::bench::{self as isofast, Bench, Module, SpcPlace};
use crate::isofast::suite::change::BASELINE;
use crate::isofast::suite::names::state_value;
use crate::relay::sides::Role;
use crate::relay::suite::injection::variant;
use crate::relay::suite::names::subject;
use crate::relay::suite::step::{Reload, Variable};
use crate::relay::traffic::Relay;

/// How long a device may take to send the message that holds a variable, beyond its rate.
const SPC_PATIENCE: Duration = Duration::from_secs(1);

impl Script<'_> {
    pub fn id_for(&self, variable: Variable) -> u16 {
        let bench = self.relay().bench.clone();
        let own = isofast::Variable::of(variable.0).zip(subject(&bench, self.id));
        own.map_or(self.id, |(variable, subject)| subject.id_for(variable))
    }

    fn in_spc(&self, variable: Variable) -> Option<(isofast::Variable, SpcPlace)> {
        let (own, id) = (isofast::Variable::of(variable.0)?, self.id_for(variable));
        Some((own, self.relay().bench.base.variables.in_spc(own, id)?))
    }

    pub fn ensure_variable_is_reachable(&self, variable: Variable, request: &Request) -> Outcome {
        let (name, rules) = (variable.0, self.relay().bench.rules);
        if !rules.variables.contains(&name) {
            return Err(Stop::Skipped(format!("`{name}` is no variable of {}", rules.title)));
        }
        match (self.in_spc(variable), request) {
            (Some(_), Request::Write { .. }) => Err(Stop::Skipped(format!(
                "the relay does not write into an SPC: reach `{name}` by a hook or Modbus"
            ))),
            (Some((_, place)), _) if !place.written => Ok(()),
            _ => self.ensure_offered(request),
        }
    }

    pub async fn fetch(&mut self, variable: Variable, id: u16) -> Outcome<Val> {
        let value = match self.in_spc(variable).filter(|(_, place)| !place.written) {
            Some((variable, place)) => self.read_from_spc(variable, place).await?,
            None => self.read_from_lab(variable, id).await?,
        };
        Ok(match value {
            Value::Number(state) if variable.0 == isofast::Variable::State.info() => {
                state_value(state)
            }
            other => other.into(),
        })
    }

    /// Reads a variable from a message that the device sends from now on.
    async fn read_from_spc(&self, variable: isofast::Variable, place: SpcPlace) -> Outcome<Value> {
        let bench = self.relay().bench.base.clone();
        let device = bench.device.role;
        let is_wanted = |module: &Module| module.as_spc().is_some_and(|spc| spc.id == place.spc);
        let found = bench.isote.iter().enumerate().find_map(|(index, isote)| {
            let period = isote.rates(device).production_rate;
            Some((index, isote.modules.iter().position(is_wanted)?, period))
        });
        let (isote, module, period) = found.expect("the bench's reader found the SPC");
        // The device's program takes a cycle to copy the value, and its next new message carries it.
        self.sleep(bench.device.cycle_time).await;
        let sent = |relay: &Relay| relay.observed.isotes[isote].streams[device].datagrams;
        let before = sent(&self.relay());
        self.sleep(period).await;
        let is_fresh = self.session.wait(SPC_PATIENCE + period, |relay| sent(relay) > before).await;
        let traffic = &self.relay().observed.isotes[isote];
        match traffic.streams[device].recent.back().filter(|_| is_fresh) {
            Some(message) => {
                Ok(place.decode(variable, &message[traffic.codecs[device].frame_range(module)]))
            }
            None => {
                Err(Stop::Unsure(format!("the {device} sent no message that holds `{variable}`")))
            }
        }
    }

    pub async fn store(&mut self, variable: Variable, id: u16, value: Value) -> Outcome {
        let is_output = isofast::Variable::of(variable.0).is_some_and(|it| {
            it.data_sender() == Some(Role::Master) || it == isofast::Variable::OkBitMaster
        });
        if is_output && !value.is_zero() && !self.may_mislead(Role::Slave) {
            return Err(Stop::Skipped(NEEDS_OUTPUTS.into()));
        }
        self.relay_mut().recorder.stop_checking();
        self.write_to_lab(variable, id, value).await
    }

    pub async fn reload(&mut self, reload: &Reload) -> Outcome {
        let bench = self.relay().bench.clone();
        let (name, changed) = variant(reload, (&bench, self.id), &|name| self.lookup(name))
            .map_err(|cause| self.mistake(cause))?;
        if let Some(error) = changed.limit_errors().first() {
            return Err(Stop::Skipped(format!("the changed bench breaks a limit: {error}")));
        }
        // The reload is noted first, so that it is undone even if the run is interrupted meanwhile.
        let earlier = self.cleanup.reconfigured.replace("a reload");
        let loaded = self.load(&name, Arc::new(changed)).await;
        if matches!(loaded, Ok(Some(_)) | Err(Stop::Skipped(_))) {
            self.cleanup.reconfigured = earlier;
        }
        let Some(why) = loaded? else { return Ok(()) };
        let (expected, actual) =
            (format!("`reload {name}` to be taken"), format!("the device rejected it ({why})"));
        Err(self.suspect(expected, actual, &[]).into())
    }

    /// Returns the device's reason if it rejects the bench.
    async fn load(&mut self, variant: &str, bench: Arc<Bench>) -> Outcome<Option<String>> {
        // The checker cannot know at which packet the new values start to hold.
        self.relay_mut().recorder.stop_checking();
        let request = Request::Reload { variant: variant.into(), bench: bench.clone() };
        if let Reply::Rejected(why) = self.ask(request).await? {
            return Ok(Some(why));
        }
        let mut relay = self.relay_mut();
        relay.observed.retime(&bench);
        relay.recorder.evidence.note_bench(bench);
        Ok(None)
    }

    pub async fn undo_reload(&mut self) -> Outcome {
        let baseline = self.relay().bench.base.clone();
        if let Some(why) = self.load(BASELINE, baseline).await? {
            return Err(Stop::Broken(format!("reload {BASELINE}: rejected: {why}")));
        }
        self.cleanup.reconfigured = None;
        // The interruption that this causes must not fall into the next test.
        let standstills =
            self.relay().observed.connections.iter().map(|it| it.longest_standstill()).max();
        self.sleep(2 * standstills.unwrap_or_default()).await;
        Ok(())
    }
}
