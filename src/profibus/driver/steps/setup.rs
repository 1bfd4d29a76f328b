//! `start_up`, `set_prm` and `release`, and putting a slave back after a test.

use super::request::{cited, data_of, station_of};
use crate::engine::runner::{Outcome, Script, Stop};
use crate::engine::suite::Val;
use crate::link::serial::Parity;
use crate::profibus::devices::f8628x;
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::requester::{self, ask};
use crate::profibus::driver::start_up::{self, Series, standard_parameters};
use crate::profibus::suite::step::{Fcb, Setup};
use crate::profibus::wire::diagnosis::{REFUSALS, STAT_DIAG};
use crate::profibus::wire::parameters::{
    FREEZE_REQ, MAX_USER_BYTES, SYNC_REQ, WD_BASE, WD_BASE_1MS, WD_ON, watchdog_factors,
};
use crate::profibus::wire::{BROADCAST, Frame, Parameters, Service, command, configuration};

fn numbers<T: TryFrom<i64>>(list: &Val) -> Result<Vec<T>, String> {
    list.items().iter().map(Val::whole).collect()
}

impl Script<'_, Bus> {
    /// The parameters and the identifiers that a step describes.
    fn setup(&self, step: &Setup) -> Outcome<(Parameters, Vec<u8>)> {
        let bench = self.dp_bench();
        let (mut it, mut identifiers) =
            (standard_parameters(&bench), bench.slave.configuration.clone());
        if step.exports.is_some() || step.imports.is_some() {
            let [exports, imports] =
                [&step.exports, &step.imports].map(|it| self.maybe(it, numbers));
            it.user =
                f8628x::user_bytes(&exports?.unwrap_or_default(), &imports?.unwrap_or_default());
            let sizes =
                bench.slave.f8628x.as_ref().and_then(|program| program.window_sizes(&it.user));
            identifiers =
                sizes.map_or(identifiers, |(inputs, outputs)| f8628x::modules(inputs, outputs));
        }
        it.status = self.maybe(&step.status, Val::whole::<u8>)?.unwrap_or(it.status) | WD_ON;
        it.min_tsdr = self.maybe(&step.min_tsdr, Val::whole)?.unwrap_or(it.min_tsdr);
        it.ident = self.maybe(&step.ident, Val::whole)?.unwrap_or(it.ident);
        it.groups = self.maybe(&step.groups, Val::whole)?.unwrap_or(it.groups);
        it.user = self.maybe(&step.user, Val::bytes)?.unwrap_or(it.user);
        if it.user.len() > MAX_USER_BYTES {
            return Err(Stop::Skipped(format!(
                "Set_Prm has no room for {} user bytes",
                it.user.len()
            )));
        }
        if let Some(time) = self.maybe(&step.watchdog, Val::duration)? {
            let is_fine = bench.slave.watchdog_1ms && it.has_dpv1_bit(WD_BASE_1MS);
            it.factors = watchdog_factors(time, if is_fine { WD_BASE / 10 } else { WD_BASE })
                .ok_or_else(|| self.mistake("no factors give a watchdog that long".into()))?;
            it.status &= if time.is_zero() { !WD_ON } else { u8::MAX };
        }
        if let Some(factors) = self.maybe(&step.factors, numbers)? {
            it.factors = factors
                .try_into()
                .map_err(|_| self.mistake("`factors` takes two numbers".into()))?;
        }
        Ok((it, self.maybe(&step.configuration, data_of)?.unwrap_or(identifiers)))
    }

    fn note_parameters(&mut self, parameters: &Parameters) {
        let has_1ms_base = self.dp_bench().slave.watchdog_1ms;
        self.own.parameters = parameters.clone();
        self.own.watchdog = parameters.watchdog(has_1ms_base);
        self.own.base_in_doubt =
            !has_1ms_base && parameters.user.len() >= 3 && parameters.has_dpv1_bit(WD_BASE_1MS);
    }

    fn finish_series(&mut self, series: Series) -> Outcome {
        let (diagnosis, transaction) =
            series.map_err(|it| self.unanswered(Some("DP-2"), it.0, &it.1))?;
        self.own.diagnosis = diagnosis;
        self.keep(transaction);
        Ok(())
    }

    pub async fn start_slave(&mut self, step: &Setup) -> Outcome {
        let ((parameters, identifiers), bench) = (self.setup(step)?, self.dp_bench());
        let series =
            start_up::start_up(self.session, bench.device, &parameters, &identifiers).await;
        self.finish_series(series)?;
        self.note_parameters(&parameters);
        self.own.identifiers = identifiers;
        let diagnosis = &self.own.diagnosis;
        if step.may_refuse || diagnosis.is_ready() && !diagnosis.has(STAT_DIAG) {
            return Ok(());
        }
        let modes =
            [(SYNC_REQ, bench.slave.sync, "sync"), (FREEZE_REQ, bench.slave.freeze, "freeze")];
        if let Some((.., key)) =
            modes.iter().find(|(bit, said, _)| parameters.has(*bit) && said.is_none())
        {
            return Err(Stop::Skipped(format!(
                "the slave refuses this mode: if it should have it, set `slave.{key}: true`"
            )));
        }
        let (requirement, actual) = (
            cited(&step.requirement).unwrap_or("DP-2"),
            format!("its diagnosis stayed {diagnosis}"),
        );
        let mut suspicion = self.breach(
            Some(requirement),
            "the slave to get ready",
            actual,
            &self.own.last.packets(),
        );
        suspicion.during.0 = self.started;
        Err(suspicion.showing("the slave does not get ready").into())
    }

    pub async fn release_slave(&mut self) -> Outcome {
        let station = self.dp_bench().device;
        self.finish_series(start_up::release(self.session, station).await)?;
        if self.own.diagnosis.has(REFUSALS) {
            self.start_slave(&Setup::default()).await?;
            self.finish_series(start_up::release(self.session, station).await)?;
        }
        if self.own.diagnosis.is_ready() {
            // A slave that ignores Unlock_Req can still be tested, once its watchdog has expired.
            self.start_slave(&Setup { watchdog: "test_watchdog".parse().ok(), ..Setup::default() })
                .await?;
            self.sleep(2 * self.own.watchdog.unwrap_or_default()).await;
            self.finish_series(start_up::diagnose(self.session, station).await)?;
        }
        self.own.watchdog = None;
        if !self.own.diagnosis.is_ready() {
            return Ok(());
        }
        let actual = format!("its diagnosis stayed {}", self.own.diagnosis);
        Err(self
            .breach(
                Some("DP-10"),
                "Unlock_Req to release the slave",
                actual,
                &self.own.last.packets(),
            )
            .into())
    }

    pub async fn set_prm(&mut self, step: &Setup) -> Outcome {
        self.pace().await?;
        let ((parameters, _), bench) = (self.setup(step)?, self.dp_bench());
        let from = self.maybe(&step.from, station_of)?.unwrap_or(bench.harness);
        let request = Frame::request(Service::SetPrm, from, bench.device, parameters.encode());
        let request = requester::counted(&self.session.state.borrow(), request, Fcb::Next);
        let transaction = requester::send(self.session, &request, false, true).await;
        if transaction.answer.is_none() {
            return Err(self.unanswered(Some("DP-9"), Service::SetPrm, &transaction));
        }
        if from == bench.spare {
            (self.own.spare_has_locked, self.cleanup.reconfigured) =
                (true, Some("a second master's lock"));
        }
        if parameters.locks() && from == bench.harness {
            self.note_parameters(&parameters);
        }
        self.keep(transaction);
        Ok(())
    }

    /// Undoes Set_Slave_Add, a second lock and Global_Control, and sends the safe outputs.
    pub async fn put_slave_back(&mut self) -> Outcome {
        let (session, bench) = (self.session, self.dp_bench());
        if let Some(moved) = self.own.moved_to {
            if start_up::release(session, moved).await.is_ok() {
                let data = [&[bench.device][..], &bench.slave.ident.to_be_bytes(), &[0]].concat();
                ask(session, Service::SetSlaveAdd, moved, data).await;
                let settle = session.state.borrow().settle_time();
                self.sleep(settle).await;
            }
            if start_up::diagnose(session, bench.device).await.is_err() {
                return Err(Stop::Broken(format!(
                    "the slave may still be at station {moved}: set it back to {}",
                    bench.device
                )));
            }
        }
        if self.own.spare_has_locked {
            start_up::unlock_as_spare(session, bench.device).await;
        }
        if let Some(sent) = self.own.commands {
            // Each mode ends with the bit below its own. Only a running slave obeys that.
            let data = vec![(sent & (command::SYNC | command::FREEZE)) >> 1, 0];
            if data[0] != 0
                && start_up::diagnose(session, bench.device).await.is_ok_and(|it| !it.0.is_ready())
            {
                start_up::start_up(
                    session,
                    bench.device,
                    &self.own.parameters,
                    &self.own.identifiers,
                )
                .await
                .ok();
            }
            let request = Frame::request(Service::GlobalControl, bench.harness, BROADCAST, data);
            requester::transmit(session, &request.encode(), Parity::Even, None).await;
        }
        if self.own.driven.is_some() && !session.state.borrow().silent {
            let length = configuration::lengths(&self.own.identifiers)
                .unwrap_or(bench.slave.lengths)
                .outputs;
            ask(session, Service::DataExchange, bench.device, bench.slave.idle_outputs(length))
                .await;
        }
        Ok(())
    }
}
