//! `send`, `diagnose` and `exchange`, and what the other steps share with them.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::outcome::Basis;
use crate::engine::runner::{Outcome, Proof, Script, Stamp, Stop, Suspicion};
use crate::engine::suite::{Expr, Val};
use crate::engine::time::Precision;
use crate::engine::yaml::Spanned;
use crate::link::serial::Parity;
use crate::profibus::bench::Bench;
use crate::profibus::driver::attempt::answer_symbol;
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::damage::Corruption;
use crate::profibus::driver::requester::{self, Transaction};
use crate::profibus::suite::names::NONE;
use crate::profibus::suite::step::{Damage, Request};
use crate::profibus::wire::{
    BROADCAST, Frame, MASTER_SAP, MAX_DATA, Service, Telegram, acyclic, configuration, fc,
};

/// A request as it goes on the line.
pub struct Built {
    frame: Frame,
    pub bytes: Vec<u8>,
    pub parity: Parity,
    /// It is no valid request.
    pub is_wrong: bool,
}

pub fn service_of(value: &Val) -> Result<Service, String> {
    let row =
        Service::ALL.iter().find(|row| matches!(value, Val::Symbol(name, _) if *name == row.1));
    row.map(|row| row.0).ok_or_else(|| format!("{value} is no service"))
}

pub fn station_of(value: &Val) -> Result<u8, String> {
    value
        .whole::<u8>()
        .ok()
        .filter(|it| *it <= BROADCAST)
        .ok_or_else(|| format!("{value} is no station"))
}

pub fn data_of(value: &Val) -> Result<Vec<u8>, String> {
    Some(value.bytes()?)
        .filter(|it| it.len() <= MAX_DATA)
        .ok_or_else(|| format!("a telegram has room for {MAX_DATA} bytes"))
}

pub fn cited(requirement: &Option<Spanned<String>>) -> Option<&str> {
    requirement.as_ref().map(|id| id.as_str())
}

impl Script<'_, Bus> {
    pub fn dp_bench(&self) -> Arc<Bench> {
        self.session.state.borrow().bench.clone()
    }

    /// A step that names its own requirement checks a confirmed rule, whatever its test does.
    pub fn breach(
        &self,
        requirement: Option<&str>,
        expected: &str,
        actual: String,
        packets: &[Stamp],
    ) -> Suspicion {
        let mut suspicion = self.suspect(expected, actual, packets).citing(requirement);
        let Some(requirement) = requirement else { return suspicion };
        suspicion.failure.basis = Basis::Manual;
        suspicion.breaking(requirement)
    }

    /// Fails with the values of the condition's names unless it holds.
    pub fn must_hold(
        &self,
        condition: &Expr,
        says: &Option<String>,
        requirement: Option<&str>,
        packets: &[Stamp],
    ) -> Outcome {
        if self.eval(condition, Val::bool)? {
            return Ok(());
        }
        let expected = says.clone().unwrap_or_else(|| format!("`{condition}`"));
        let mut suspicion = self.breach(
            requirement,
            &expected,
            condition.explain(&|name| self.lookup(name)),
            packets,
        );
        suspicion.during.0 = self.started;
        Err(suspicion.into())
    }

    /// Skips the test unless the bench allows data that could switch something.
    pub fn guard_outputs(&self, is_harmless: bool) -> Outcome {
        if is_harmless || self.dp_bench().allow_outputs {
            return Ok(());
        }
        Err(Stop::Skipped(
            "set `device.allow_outputs: true`, once nothing is wired to the device".into(),
        ))
    }

    pub fn corruption(&self, damage: &Option<Damage>) -> Outcome<Option<Corruption>> {
        let Some(damage) = damage else { return Ok(None) };
        if damage.parity && !self.session.state.borrow().line.physical {
            return Err(Stop::Skipped(
                "this link has no parity bit: it takes a serial adapter".into(),
            ));
        }
        Ok(Some(Corruption {
            place: self.maybe(&damage.byte, Val::int)?.unwrap_or(0),
            flip: self.maybe(&damage.flip, Val::whole)?.unwrap_or(0),
            set: self.maybe(&damage.set, Val::whole)?,
            cut: self.maybe(&damage.cut, Val::whole)?.unwrap_or(0),
            odd_parity: damage.parity,
        }))
    }

    pub fn build(&mut self, step: &Request, default: Service) -> Outcome<Built> {
        let bench = self.dp_bench();
        let command = self.maybe(&step.command, Val::whole::<u8>)?;
        let service = self
            .maybe(&step.service, service_of)?
            .or(command.map(|_| Service::GlobalControl))
            .unwrap_or(default);
        let data = match (self.maybe(&step.data, data_of)?, service) {
            (Some(data), _) => data,
            (_, Service::GlobalControl) => {
                vec![command.unwrap_or(0), self.maybe(&step.groups, Val::whole)?.unwrap_or(0)]
            }
            (_, Service::ChkCfg) => bench.slave.configuration.clone(),
            (_, Service::DataExchange) => {
                let sent = configuration::lengths(&self.own.identifiers)
                    .filter(|it| it.outputs <= MAX_DATA);
                bench.slave.idle_outputs(sent.unwrap_or(bench.slave.lengths).outputs)
            }
            _ => Vec::new(),
        };
        let everyone = if service == Service::GlobalControl { BROADCAST } else { bench.device };
        let from = self.maybe(&step.from, station_of)?.unwrap_or(bench.harness);
        let mut frame = Frame::request(
            service,
            from,
            self.maybe(&step.to, station_of)?.unwrap_or(everyone),
            data,
        );
        if let Some(sap) = self.maybe(&step.sap, Val::whole)? {
            (frame.dsap, frame.ssap) = (Some(sap), Some(MASTER_SAP));
        }
        if let Some(function) = self.maybe(&step.function, Val::whole::<u8>)? {
            frame.control = fc::REQUEST | function;
        }
        let frame = requester::counted(&self.session.state.borrow(), frame, step.fcb);
        let valid = frame.encode_as(self.maybe(&step.sd3, Val::bool)?.unwrap_or(false));
        let raw = self.maybe(&step.raw, Val::bytes)?.filter(|raw| !raw.is_empty());
        let corruption = self.corruption(&step.damage)?;
        let is_wrong = raw.is_some() || corruption.is_some();
        let (bytes, parity) = corruption.unwrap_or_default().apply(raw.as_ref().unwrap_or(&valid));
        if corruption.is_some() && parity == Parity::Even && Telegram::decode(&bytes).is_ok() {
            return Err(Stop::Skipped("on this bench the damage leaves a valid telegram".into()));
        }
        let meant =
            raw.as_ref().and_then(|raw| Frame::read_unchecked(raw)).unwrap_or(frame.clone());
        self.note_effects(&meant, is_wrong, &bench)?;
        Ok(Built { frame, bytes, parity, is_wrong })
    }

    /// Guards the outputs, and notes what must be put back after the test.
    fn note_effects(&mut self, request: &Frame, is_wrong: bool, bench: &Bench) -> Outcome {
        let data = &request.data;
        self.own.has_sent_damage |= is_wrong || data.len() == MAX_DATA;
        match request.service() {
            Service::DataExchange if !data.is_empty() => {
                let is_idle =
                    *data == bench.slave.idle_outputs(data.len()) || data.iter().all(|&it| it == 0);
                self.guard_outputs(is_idle && !is_wrong)?;
                self.own.last_outputs = data.clone();
                if !is_idle {
                    (self.own.driven, self.cleanup.reconfigured) =
                        (Some(data.clone()), Some("the outputs"));
                }
            }
            Service::Acyclic => self.guard_outputs(data.first() != Some(&acyclic::WRITE))?,
            Service::ChkCfg if request.from == bench.harness => self.own.identifiers = data.clone(),
            Service::GlobalControl => {
                let commands = self.own.commands.unwrap_or(0) | data.first().copied().unwrap_or(0);
                (self.own.commands, self.cleanup.reconfigured) =
                    (Some(commands), Some("Global_Control"));
            }
            Service::SetSlaveAdd if data.get(3).is_some_and(|&for_good| for_good != 0) => {
                return Err(self.mistake(
                    "this Set_Slave_Add forbids further changes, so it could not be undone".into(),
                ));
            }
            Service::SetSlaveAdd => {
                let station = data.first().copied().filter(|it| *it != bench.device);
                (self.own.moved_to, self.cleanup.reconfigured) =
                    (station.or(self.own.moved_to), Some("Set_Slave_Add"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Keeps Min_Slave_Intervall, and gives up if a pause of the harness may have let the watchdog expire.
    pub async fn pace(&mut self) -> Outcome {
        let (bench, last) = (self.dp_bench(), self.session.state.borrow().last_sent.time);
        self.session.wait_for(last + bench.slave.min_interval, Precision::Relaxed, |_| false).await;
        match self
            .own
            .watchdog
            .filter(|time| self.now().since(last) + bench.watchdog_tolerance() > *time)
        {
            Some(_) => Err(Stop::Unsure(
                "the harness or a hook took longer than the slave's watchdog".into(),
            )),
            None => Ok(()),
        }
    }

    pub fn keep(&mut self, transaction: Transaction) {
        self.own.has_been_answered |= transaction.answer.is_some();
        self.own.has_retried |= transaction.retries > 0;
        self.own.last = transaction;
    }

    /// The end of an attempt whose request has had no usable answer.
    pub fn unanswered(
        &self,
        requirement: Option<&str>,
        service: Service,
        transaction: &Transaction,
    ) -> Stop {
        let expected = format!("an answer to {}", service.name());
        let is_silent = self.session.state.borrow().silent;
        if is_silent && !self.own.has_been_answered && transaction.misframed().is_none() {
            return Stop::Absent(format!("expected {expected}, but {}", transaction.outcome()));
        }
        // A service that other tests only lean on has a rule of its own.
        let own = match service {
            Service::GetCfg => Some("DP-23"),
            Service::RdInp | Service::RdOutp => Some("DP-28"),
            _ => None,
        };
        let requirement = transaction
            .misframed()
            .map(|damage| damage.requirement())
            .or(own.filter(|_| !is_silent))
            .or(requirement);
        let mut suspicion =
            self.breach(requirement, &expected, transaction.outcome(), &transaction.packets());
        if is_silent && self.own.has_sent_damage {
            suspicion.proof = Proof::RepeatOrHang;
        }
        suspicion.into()
    }

    async fn send_once(&mut self, step: &Request, default: Service) -> Outcome {
        self.pace().await?;
        let (Built { frame, bytes, parity, is_wrong }, bench) =
            (self.build(step, default)?, self.dp_bench());
        let (session, service, requirement) =
            (self.session, frame.service(), cited(&step.requirement));
        let allowed = self.maybe(&step.answer, |allowed| Ok(allowed.clone()))?;
        let allows =
            |answer: &Val| allowed.iter().flat_map(Val::items).any(|it| it.int() == answer.int());
        let must_answer = !is_wrong && !frame.is_sdn() && !allows(&NONE);
        let mut transaction = match must_answer {
            true => requester::send(session, &frame, bytes.len() == 14, true).await,
            false if frame.is_sdn() && allowed.is_none() => {
                let (sent, end) = requester::transmit(session, &bytes, parity, None).await;
                session.wait_for(end + bench.cycle_time, Precision::Relaxed, |_| false).await;
                Transaction {
                    sent,
                    arrival: (end, end + session.state.borrow().line.latency),
                    ..Transaction::default()
                }
            }
            false if is_wrong => {
                requester::transact(session, &bytes, parity, Some("no valid request"), 1).await
            }
            false => requester::send(session, &frame, false, false).await,
        };
        if allows(&NONE) {
            let station =
                self.own.moved_to.filter(|_| frame.to == bench.device).unwrap_or(bench.device);
            let late = requester::flush(session, station, is_wrong).await;
            transaction.answer = transaction.answer.or(late);
            if session.state.borrow().silent && self.own.moved_to.is_none() {
                return Err(self.unanswered(
                    requirement,
                    Service::FdlStatus,
                    &Transaction { answer: None, ..transaction },
                ));
            }
        }
        if service == Service::Acyclic {
            transaction = self.poll_for_record(transaction, frame.to).await;
        }
        self.keep(transaction.clone());
        match service {
            Service::SlaveDiag => self.own.diagnosis = transaction.diagnosis().unwrap_or_default(),
            Service::DataExchange if transaction.is_served() => {
                self.own.inputs = transaction.data().to_vec()
            }
            _ => {}
        }
        let expected = match &allowed {
            _ if must_answer && transaction.answer.is_none() => {
                return Err(self.unanswered(requirement, service, &transaction));
            }
            Some(_) if allows(&answer_symbol(&transaction)) => return Ok(()),
            Some(allowed) if allowed.int() == NONE.int() => "no answer".into(),
            Some(allowed) => format!("{allowed} for {}", service.name()),
            None if !must_answer => return Ok(()),
            None if service == Service::DataExchange && !transaction.is_served() => {
                "data exchange to go on".into()
            }
            None if service == Service::SlaveDiag && transaction.diagnosis().is_none() => {
                "a diagnosis".into()
            }
            None => return Ok(()),
        };
        let mut suspicion =
            self.breach(requirement, &expected, transaction.outcome(), &transaction.packets());
        suspicion.during.0 = self.started;
        // Noise can look like SC, but not like a telegram with a checksum.
        if !must_answer
            && transaction.frame().is_some()
            && !self.own.has_retried
            && self.own.moved_to.is_none()
        {
            suspicion.proof = Proof::Recorded;
        }
        Err(suspicion.into())
    }

    /// A DP-V1 slave may confirm a request first, and give the answer to a later, empty one.
    async fn poll_for_record(&self, mut transaction: Transaction, station: u8) -> Transaction {
        let (bench, began) = (self.dp_bench(), self.now());
        while transaction.is_served()
            && transaction.data().is_empty()
            && self.now() < began + bench.patience
        {
            self.sleep(bench.cycle_time / 2).await;
            transaction = requester::ask(self.session, Service::Acyclic, station, Vec::new()).await;
        }
        transaction
    }

    pub async fn send_requests(&mut self, step: &Request, default: Service) -> Outcome {
        let settle = step.until.as_ref().map(|_| self.session.state.borrow().settle_time());
        let length = self.maybe(&step.length, Val::duration)?.or(settle).unwrap_or_default();
        let times = self.maybe(&step.times, Val::whole::<u32>)?.unwrap_or(1);
        let (deadline, requirement) = (self.now() + length, cited(&step.requirement));
        for count in 1.. {
            let is_last = self.now() >= deadline && count >= times;
            self.send_once(step, default).await?;
            let packets = self.own.last.packets();
            step.always
                .iter()
                .try_for_each(|it| self.must_hold(it, &step.says, requirement, &packets))?;
            match &step.until {
                Some(until) if is_last || self.eval(until, Val::bool)? => {
                    return self.must_hold(until, &step.says, requirement, &packets);
                }
                _ if is_last => break,
                _ => {
                    self.sleep(if count < times {
                        Duration::ZERO
                    } else {
                        self.dp_bench().cycle_time / 2
                    })
                    .await
                }
            }
        }
        Ok(())
    }
}
