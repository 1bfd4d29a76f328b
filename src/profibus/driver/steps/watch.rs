//! The steps against a master: what the harness's slave does, and what the master then asks.

use std::cell::RefMut;
use std::time::Duration;

use super::request::{cited, data_of, service_of, station_of};
use crate::engine::runner::{Outcome, Proof, Script, Stamp, Stop};
use crate::engine::suite::Val;
use crate::engine::time::{Human, Precision};
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::responder::{Behaviour, Responder, WrongAnswers};
use crate::profibus::suite::step::{Disturbance, Offer, Watch};
use crate::profibus::wire::{MAX_DATA, Service};

/// So many Data_Exchange requests in a row show a master that has arrived.
const STEADY: u32 = 3;
/// No master's retry limit is this high.
const MOST_RETRIES: usize = 20;
/// A long watch still shows what the master does if it misses one answer in this many.
const REQUESTS_PER_MISS: usize = 20;

fn slave(bus: &Bus) -> &Responder {
    bus.responder.as_ref().expect("suites for a master run with the harness as a slave")
}

impl Script<'_, Bus> {
    fn responder(&self) -> RefMut<'_, Responder> {
        RefMut::map(self.session.state.borrow_mut(), |bus| {
            bus.responder.as_mut().expect("the harness is a slave")
        })
    }

    fn last_request(&self) -> Stamp {
        self.responder().last.as_ref().map(|it| it.stamp).unwrap_or_default()
    }

    /// The end of an attempt in which the master has not done something in time.
    fn overdue(&self, requirement: Option<&str>, expected: &str, waited: Duration) -> Stop {
        let last = self.responder().last.clone().unwrap_or_default();
        let heard = self.session.state.borrow().last_received.time;
        let is_silent = self.now().since(heard) > waited / 2;
        let actual = match is_silent {
            true => format!(
                "the master has been silent for {}",
                Human(self.now().since(heard.max(self.started)))
            ),
            false => format!(
                "after {} its last request was {}",
                Human(waited),
                last.frame.service().name()
            ),
        };
        if is_silent && !self.own.has_been_answered {
            return Stop::Absent(format!("expected {expected}, but {actual}"));
        }
        let mut suspicion = self.breach(requirement, expected, actual, &[last.stamp]);
        (suspicion.during.0, suspicion.margin) = (self.started, waited);
        if is_silent {
            suspicion.proof = Proof::RepeatOrHang;
        }
        suspicion.into()
    }

    pub async fn connect_master(&mut self) -> Outcome {
        let patience = self.session.state.borrow().patience();
        {
            let mut responder = self.responder();
            (responder.behaviour, responder.exchanges) = (Behaviour::default(), 0);
        }
        let is_exchanging = |bus: &Bus| slave(bus).exchanges >= STEADY;
        // An earlier test may have left the master stuck, which must not fail this one.
        if !self.own.has_been_answered
            && !self.session.wait(patience / 4, is_exchanging).await
            && self.responder().parameters.is_none()
        {
            self.power_cycle().await?;
        }
        if !self.session.wait(patience, is_exchanging).await {
            self.session.state.borrow_mut().timeouts += 1;
            // A first `connect` is the start-up. A later one is the recovery that the test is about.
            let requirement = Some("DP-2").filter(|_| !self.own.has_been_answered);
            return Err(self.overdue(requirement, "the master to exchange data", patience));
        }
        self.session.state.borrow_mut().times_connected += 1;
        self.own.has_been_answered = true;
        let mut responder = self.responder();
        responder.requests.clear();
        responder.missed_answers = 0;
        Ok(())
    }

    pub async fn power_cycle(&mut self) -> Outcome {
        self.responder().behaviour.wrong_answers =
            Some(WrongAnswers { lasting: true, ..WrongAnswers::default() });
        self.responder().requests.clear();
        // A master that has given the slave up asks for something else, and goes on asking for it.
        let has_given_up = |bus: &Bus| {
            let asked = slave(bus).requests.iter().filter(|it| !it.frame.is_sdn());
            asked.clone().filter(|it| !it.frame.fcv()).count() >= 2 || asked.count() > MOST_RETRIES
        };
        let patience = self.session.state.borrow().patience();
        self.session.wait(patience, has_given_up).await;
        let mut responder = self.responder();
        responder.behaviour.wrong_answers = None;
        responder.fall_back();
        responder.requests.clear();
        Ok(())
    }

    pub fn offer(&mut self, step: &Offer) -> Outcome {
        let inputs = self.maybe(&step.inputs, data_of)?;
        self.guard_outputs(inputs.iter().flatten().all(|&byte| byte == 0))?;
        let mut blocks = self.maybe(&step.blocks, Val::bytes)?.unwrap_or_default();
        blocks.truncate(MAX_DATA - 6);
        let behaviour = Behaviour {
            status: self.maybe(&step.status, Val::whole)?.unwrap_or(0),
            refusal: self.maybe(&step.refuse, Val::whole)?.unwrap_or(0),
            owner: self.maybe(&step.owner, station_of)?,
            blocks,
            inputs,
            flagged: step.flag,
            sd3: step.sd3,
            wrong_answers: None,
        };
        let mut responder = self.responder();
        responder.behaviour = behaviour;
        if step.fall_back {
            responder.fall_back();
            responder.requests.clear();
        }
        Ok(())
    }

    /// Returns once an answer has gone wrong, so that `watch` begins with the request after that.
    pub async fn disturb(&mut self, step: &Disturbance) -> Outcome {
        let service = self.maybe(&step.service, service_of)?;
        let wrong_answers = WrongAnswers {
            service: service.or((!step.lasting).then_some(Service::DataExchange)),
            lasting: step.lasting,
            corruption: self.corruption(&step.damage)?,
            delay: self.maybe(&step.delay, Val::duration)?,
            from: self.maybe(&step.from, station_of)?,
            data: self.maybe(&step.data, data_of)?,
            raw: self.maybe(&step.raw, Val::bytes)?.filter(|raw| !raw.is_empty()),
        };
        let changes_data = wrong_answers.corruption.is_some_and(|it| it.place > 6);
        self.guard_outputs(
            !changes_data && wrong_answers.data.iter().flatten().all(|&byte| byte == 0),
        )?;
        {
            let mut responder = self.responder();
            (responder.behaviour.wrong_answers, responder.disturbed) = (Some(wrong_answers), None);
        }
        let patience = self.dp_bench().patience;
        if !self.session.wait(patience, |bus| slave(bus).disturbed.is_some()).await {
            return Err(self.overdue(
                Some("DP-2"),
                service.unwrap_or(Service::DataExchange).name(),
                patience,
            ));
        }
        let mut responder = self.responder();
        let disturbed = responder.disturbed.unwrap_or_default().packet;
        responder.requests.retain(|it| it.stamp.packet > disturbed);
        Ok(())
    }

    pub async fn watch(&mut self, step: &Watch) -> Outcome {
        self.judge_requests(step).await?;
        let awaits_request = step.until.is_some() || step.times.is_some();
        let tolerated = if awaits_request { 0 } else { self.own.watched.len() / REQUESTS_PER_MISS };
        self.weigh_missed_answers(tolerated);
        Ok(())
    }

    /// A master that gets no answer in time retries or starts again, as many tests expect it to.
    pub fn weigh_missed_answers(&mut self, tolerated: usize) {
        if std::mem::take(&mut self.responder().missed_answers) > tolerated {
            self.cannot_pass(Stop::Unsure(
                "the harness answered too late for the master: raise the master's slot time".into(),
            ));
        }
    }

    async fn judge_requests(&mut self, step: &Watch) -> Outcome {
        let services = self.maybe(&step.service, |it| {
            it.items().iter().map(service_of).collect::<Result<Vec<_>, _>>()
        })?;
        let times = self.maybe(&step.times, Val::whole::<usize>)?;
        let length = self
            .maybe(&step.length, Val::duration)?
            .unwrap_or(self.session.state.borrow().patience());
        let (deadline, requirement, before) =
            (self.now() + length, cited(&step.requirement), self.last_request());
        self.own.watched.clear();
        while self
            .session
            .wait_for(deadline, Precision::Relaxed, |bus| !slave(bus).requests.is_empty())
            .await
        {
            let Some(seen) =
                self.responder().requests.pop_front().filter(|it| it.stamp.time <= deadline)
            else {
                break;
            };
            if !services
                .as_ref()
                .map_or(seen.frame.is_srd(), |it| it.contains(&seen.frame.service()))
            {
                continue;
            }
            let packets = [self.own.watched.last().map_or(before, |it| it.stamp), seen.stamp];
            self.own.has_been_answered = true;
            self.own.watched.push(seen.clone());
            self.own.request = seen;
            step.always
                .iter()
                .try_for_each(|it| self.must_hold(it, &step.says, requirement, &packets))?;
            if self.maybe(&step.until, Val::bool)? == Some(true)
                || times == Some(self.own.watched.len())
            {
                return Ok(());
            }
        }
        let expected = match (&step.says, &step.until, times) {
            (_, None, None) if !self.own.watched.is_empty() => return Ok(()),
            (Some(says), ..) => says.clone(),
            (_, Some(until), _) => format!("a request with `{until}`"),
            _ => "the master to go on polling".into(),
        };
        Err(self.overdue(requirement, &expected, length))
    }
}
