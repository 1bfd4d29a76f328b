//! The steps that go through the lab. Forwarding goes on meanwhile.

use std::sync::Arc;
use std::time::Duration;

use super::steps::NEEDS_OUTPUTS;
use super::{Attempt, Outcome, Session, Stop};
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::HookCall;
use crate::engine::outcome::attempts::Ending;
use crate::engine::suite::Val;
use crate::isofast::bench::{Bench, SpcPlace, Value, Variable};
use crate::isofast::suite::change::BASELINE;
use crate::isofast::wire::Role;
use crate::relay::suite::file::{Read, Reload, Step, Write};

const POLL: Duration = Duration::from_millis(2);

impl Session<'_> {
    pub fn ask(&mut self, request: Request) -> Outcome<Reply> {
        let (started, text) = (self.forwarder.now(), request.to_string());
        let ticket = self.lab.start(request, started);
        let completion = loop {
            let now = self.forwarder.now();
            match self.lab.poll(ticket, now) {
                Some(completion) => break completion,
                None => self.turn(now + POLL)?,
            }
        };
        self.hooks.push(HookCall {
            request: text,
            started,
            duration: self.forwarder.now().since(started),
            outcome: completion.reply.to_string(),
            stdout: completion.stdout,
            stderr: completion.stderr,
        });
        Ok(completion.reply)
    }
}

impl Attempt<'_, '_> {
    fn id_for(&self, variable: Variable) -> u16 {
        self.scope.subject.map_or(0, |subject| subject.id_for(variable))
    }

    fn in_spc(&self, variable: Variable) -> Option<SpcPlace> {
        self.session.bench.variables.in_spc(variable, self.id_for(variable))
    }

    /// Skips the test before it disturbs the devices, if the lab cannot serve one of its steps.
    pub(super) fn require_lab(&self) -> Outcome {
        let lacks = |request| self.session.lab.lacks(&request);
        let lack = self.test.test.steps.iter().find_map(|step| match &step.value {
            Step::Read(Read { variable, .. })
                if self.in_spc(*variable).is_some_and(|place| !place.written) =>
            {
                None
            }
            &Step::Read(Read { variable, .. }) => {
                lacks(Request::read(variable, self.id_for(variable)))
            }
            Step::Write(Write { variable, .. }) if self.in_spc(*variable).is_some() => {
                Some(format!(
                    "the relay does not write into an SPC: reach `{variable}` by a hook or Modbus"
                ))
            }
            &Step::Write(Write { variable, .. }) => {
                lacks(Request::write(variable, self.id_for(variable), Value::Number(0)))
            }
            Step::Reload(_) => lacks(Request::Reload {
                variant: BASELINE.into(),
                bench: self.session.bench.clone(),
            }),
            Step::Reset => lacks(Request::Reset),
            _ => None,
        });
        lack.map_or(Ok(()), |lack| Err(Ending::Skipped(lack).into()))
    }

    fn ask(&mut self, request: Request) -> Outcome<Reply> {
        let text = request.to_string();
        let is_reload = matches!(request, Request::Reload { .. });
        match self.session.ask(request)? {
            Reply::Unsupported(why) => Err(Ending::Skipped(format!("{text}: {why}")).into()),
            Reply::Rejected(why) if is_reload => {
                let actual = format!("the device rejected it ({why})");
                let failure = self.failure(None, format!("`{text}` to be taken"), actual, &[]);
                Err(Ending::Suspected { failure, silent: false }.into())
            }
            Reply::Failed(why) | Reply::Rejected(why) => Err(format!("{text}: {why}").into()),
            reply => Ok(reply),
        }
    }

    /// Reads a variable from a message that the device sends from now on.
    fn read_from_spc(&mut self, variable: Variable, place: SpcPlace) -> Outcome<Value> {
        let bench = self.session.bench.clone();
        let device = bench.device.role;
        let found = bench.isote.iter().enumerate().find_map(|(index, isote)| {
            let is_wanted = |module: &crate::isofast::bench::Module| {
                module.as_spc().is_some_and(|spc| spc.id == place.spc)
            };
            Some((index, isote.modules.iter().position(is_wanted)?, isote.production_rate))
        });
        let (isote, module, period) = found.ok_or(format!("the bench has no SPC {}", place.spc))?;
        // The device's program takes a cycle to copy the value, and its next message carries it.
        self.wait(2 * bench.device.cycle_time + period)?;
        let heard = |attempt: &Self| {
            attempt.session.forwarder.traffic.isotes[isote].streams[device].datagrams
        };
        let before = heard(self);
        let fresh =
            self.wait_for(Duration::from_secs(1) + 2 * period, |attempt| heard(attempt) > before)?;
        let traffic = &self.session.forwarder.traffic.isotes[isote];
        match traffic.streams[device].recent.back().filter(|_| fresh) {
            Some(message) => {
                Ok(place.decode(variable, &message[traffic.codecs[device].frame_range(module)]))
            }
            None => {
                Err(Stop::Unseen(format!("the {device} sent no message that holds `{variable}`")))
            }
        }
    }

    pub(super) fn read(&mut self, read: &Read) -> Outcome {
        let variable = read.variable;
        let value = match self.in_spc(variable) {
            Some(place) => self.read_from_spc(variable, place)?,
            None => match self.ask(Request::read(variable, self.id_for(variable)))? {
                Reply::Value(value) => value,
                other => return Err(format!("reading `{variable}` gave no value ({other})").into()),
            },
        };
        let value = match value {
            Value::Number(number) => Val::from(number),
            Value::Data(bytes) => Val::Bytes(bytes),
        };
        if let Some(allowed) = &read.equals {
            let allowed = self.eval(allowed)?;
            if !allowed
                .items()
                .iter()
                .any(|item| value.compare(item).is_ok_and(|order| order.is_eq()))
            {
                let expected = format!("`{variable}` to be {allowed}");
                return Err(self.suspect(None, expected, format!("it was {value}"), &[]));
            }
            self.shown.push(format!("`{variable}` was {value}"));
        }
        Ok(read.name.iter().try_for_each(|name| self.scope.define(name, value.clone()))?)
    }

    pub(super) fn write(&mut self, write: &Write) -> Outcome {
        let (variable, given) = (write.variable, self.eval(&write.value)?);
        let value = match variable.is_data() {
            true => Value::Data(given.bytes()?),
            false => Value::Number(given.whole()?),
        };
        let is_output =
            variable.data_sender() == Some(Role::Master) || variable == Variable::OkBitMaster;
        let is_zero = match &value {
            Value::Number(number) => *number == 0,
            Value::Data(bytes) => bytes.iter().all(|&byte| byte == 0),
        };
        if is_output && !is_zero && !self.session.bench.device.allow_outputs {
            return Err(Ending::Skipped(NEEDS_OUTPUTS.into()).into());
        }
        self.wrote = true;
        self.stop_checking();
        self.ask(Request::write(variable, self.id_for(variable), value)).map(drop)
    }

    pub(super) fn reset(&mut self) -> Outcome {
        self.stop_checking();
        self.ask(Request::Reset)?;
        if std::mem::take(&mut self.reloaded) {
            self.follow(&self.session.bench.clone());
        }
        Ok(())
    }

    pub(super) fn reload(&mut self, reload: &Reload) -> Outcome {
        let (variant, bench) = self.scope.reloaded(reload)?;
        if let Some(error) = bench.limit_errors().first() {
            return Err(
                Ending::Skipped(format!("the changed bench breaks a limit: {error}")).into()
            );
        }
        self.load(variant, Arc::new(bench))?;
        self.reloaded = true;
        Ok(())
    }

    fn load(&mut self, variant: String, bench: Arc<Bench>) -> Outcome {
        // The checker cannot know at which packet the new values start to hold.
        self.stop_checking();
        self.ask(Request::Reload { variant, bench: bench.clone() })?;
        self.follow(&bench);
        Ok(())
    }

    fn follow(&mut self, bench: &Arc<Bench>) {
        self.session.forwarder.traffic.retime(bench);
        self.session.forwarder.evidence.bench_changed(bench);
    }

    /// Undoes a reload, and the writes of a test that did not get to undo them itself.
    pub(super) fn put_device_back(&mut self, passed: bool) -> Outcome {
        if self.wrote && !passed && self.session.lab.lacks(&Request::Reset).is_none() {
            self.reset()?;
        }
        if !self.reloaded {
            return Ok(());
        }
        let why = match self.load(BASELINE.into(), self.session.bench.clone()) {
            // The interruption that this causes must not fall into the next test.
            Ok(()) => return self.wait(2 * self.watch().longest_standstill()),
            Err(Stop::Ended(_)) => self.session.hooks.last().map(|call| call.outcome.clone()),
            Err(other) => return Err(other),
        };
        let why = why.unwrap_or_default();
        Err(Stop::Fatal(format!(
            "the device could not be put back to the bench's configuration ({why})"
        )))
    }
}
