//! What the harness sends, right or wrong, and what reaches the device's application.

use std::time::Duration;

use super::common::Run;
use crate::cip_safety::bench::Variable;
use crate::cip_safety::driver::channel::{End, Sending};
use crate::cip_safety::driver::client;
use crate::cip_safety::driver::injection::{Injection, Valid};
use crate::cip_safety::suite::step::{Offer, Wrong};
use crate::cip_safety::suite::{Template, field_of};
use crate::cip_safety::wire::cip::{Request, class};
use crate::cip_safety::wire::{Coordination, DataMessage};
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::{Expr, Val};

impl Run<'_> {
    fn process_data(&self, expr: &Option<Expr>) -> Outcome<Option<Vec<u8>>> {
        let data = self.maybe(expr, Val::bytes)?;
        let length = self.channel()?.data.len();
        match &data {
            Some(data) if data.len() != length => {
                Err(self
                    .mistake(format!("the connection carries {length} bytes, not {}", data.len())))
            }
            _ => Ok(data),
        }
    }

    pub async fn offer(&mut self, step: &Offer) -> Outcome {
        if let Some(data) = self.process_data(&step.data)? {
            if data != self.bench().connection(self.id).safe_data {
                self.require_outputs()?;
            }
            self.channel_mut()?.data = data;
        }
        if let Some(run) = self.maybe(&step.run, Val::bool)? {
            self.channel_mut()?.run = run;
        }
        let last = self.channel()?.last_sent.packet;
        self.until(self.timing().settle, |channel| channel.last_sent.packet > last).await;
        Ok(())
    }

    fn injection(&self, step: &Wrong) -> Outcome<Injection> {
        let bit = self.maybe(&step.bit, Val::int)?.unwrap_or(0);
        let mut injection = Injection {
            template: self.maybe(&step.message, Template::of)?.unwrap_or_default(),
            data: self.process_data(&step.data)?,
            identifier_bit: self.maybe(&step.identifier_bit, Val::whole)?,
            rollover: self.maybe(&step.rollover, Val::whole)?.unwrap_or(0),
            age: self.maybe(&step.age, Val::duration)?.unwrap_or_default(),
            flip: self.maybe(&step.flip, field_of)?.map(|field| (field, bit)),
            reseal: self.maybe(&step.reseal, Val::bool)?.unwrap_or(false),
            length: self
                .maybe(&step.length, Val::whole::<u16>)?
                .map(|length| usize::from(length).min(1400)),
            flip_id: self.maybe(&step.flip_id, Val::whole)?.unwrap_or(0),
            sequence: self.maybe(&step.sequence, Val::whole)?,
            force_idle: false,
        };
        let (end, safety) = self.channel().map(|channel| (channel.end, channel.safety))?;
        let is_arbitrary = matches!(injection.template, Template::Ones | Template::Random);
        if end == End::Producer && is_arbitrary || end == End::Class1 && injection.changes_data() {
            self.require_outputs()?;
        }
        injection.force_idle = injection.changes_data() && !self.bench().allow_outputs;
        let is_wrong = injection.is_wrong_elsewhere()
            || safety.is_some_and(|safety| {
                let data = &vec![0; safety.data_len];
                let (valid, codec) = match end {
                    End::Producer => (
                        Valid::Data(DataMessage { data, run: true, ping: 0, stamp: 1 }, 1),
                        safety.data_codec(),
                    ),
                    _ => (
                        Valid::Coordination(Coordination { ping: 0, time: 1 }),
                        safety.coordination_codec(),
                    ),
                };
                !codec
                    .flaws(
                        &injection.apply(valid, &[], &safety, &mut fastrand::Rng::with_seed(1)),
                        1,
                    )
                    .is_empty()
            });
        is_wrong.then_some(injection).ok_or_else(|| {
            Stop::Skipped("on this connection, that leaves the message valid".into())
        })
    }

    /// The wrong messages keep so close together that the gap in the valid ones closes nothing.
    pub async fn send(&mut self, step: &Wrong) -> Outcome {
        let (injection, count) = (
            self.injection(step)?,
            self.maybe(&step.count, Val::whole::<u16>)?.map_or(1, u32::from).max(1),
        );
        let ([early, _, standoff], interval) =
            (self.tolerances()?, self.channel()?.interval(self.bench().role.other()));
        let room = self.limits()?.0.saturating_sub(early + standoff) * 3 / 4;
        let gap = (room / (count + 1)).min(if count == 1 { interval / 2 } else { interval });
        let (last, is_producing) =
            (self.channel()?.last_valid.packet, self.channel()?.end != End::Consumer);
        if is_producing {
            self.until(2 * interval, |channel| channel.last_valid.packet > last).await;
        }
        self.channel_mut()?.send_from(
            self.now() + gap,
            Sending::Wrong { injection, left: count, gap, resumes: true },
        );
        let is_done = self.until(room + self.timing().settle * count, |channel| {
            channel.closed.is_some() || matches!(channel.sending, Sending::Valid)
        });
        is_done
            .await
            .then_some(())
            .ok_or_else(|| Stop::Unsure("the harness could not send its wrong messages".into()))
    }

    /// Returns once the first wrong message has left.
    pub async fn keep_sending(&mut self, step: &Wrong) -> Outcome {
        let (injection, left) =
            (self.injection(step)?, self.maybe(&step.count, Val::whole)?.unwrap_or(u32::MAX));
        let (gap, before) =
            (self.channel()?.interval(self.bench().role.other()), self.channel()?.last_sent.packet);
        let when = if self.channel()?.end == End::Consumer {
            self.now()
        } else {
            self.channel()?.next_due
        };
        self.channel_mut()?
            .send_from(when, Sending::Wrong { injection, left, gap, resumes: false });
        let has_left = self
            .until(gap + self.timing().settle, |channel| channel.last_sent.packet > before)
            .await;
        has_left.then_some(()).ok_or_else(|| {
            Stop::Unsure("the connection ended before the wrong messages began".into())
        })
    }

    pub async fn lose(&mut self, count: u16) -> Outcome {
        let (last, interval) = self.channel().map(|channel| {
            (channel.last_valid.packet, channel.interval(self.bench().role.other()))
        })?;
        self.until(2 * interval, |channel| channel.last_valid.packet > last).await;
        let last = {
            let mut channel = self.channel_mut()?;
            channel.sequence = channel.sequence.wrapping_add(count.into());
            channel.next_due += interval * count.into();
            channel.last_valid.packet
        };
        self.until(interval * (u32::from(count) + 2), |channel| channel.last_valid.packet > last)
            .await;
        Ok(())
    }

    pub async fn delay(&mut self, age: Duration) -> Outcome {
        self.require_end(End::Producer, "delay")?;
        self.channel_mut()?.stamps.wanted_lag = age;
        let is_reached = self.until(4 * age + self.timing().settle, |channel| {
            channel.stamps.lag == age || channel.closed.is_some()
        });
        is_reached
            .await
            .then_some(())
            .ok_or_else(|| Stop::Unsure("the harness could not age its data in time".into()))
    }

    /// What the device's application has, from its assembly or else from the lab.
    pub async fn received_data(&mut self) -> Outcome<Vec<u8>> {
        let Some(instance) = self.bench().connection(self.id).readable_assembly else {
            let value = Val::from(self.read_from_lab(Variable::ReceivedData, self.id).await?);
            return value.bytes().map_err(Stop::Broken);
        };
        let answer = client::ask(self.session, Request::get(class::ASSEMBLY, instance, 3)).await;
        let reply = answer.map_err(|why| self.unanswered("a read of the assembly", why))?.reply;
        if reply.status.is_success()
            && reply.data.len() == self.bench().connection(self.id).safe_data.len()
        {
            return Ok(reply.data);
        }
        let found = format!("{} and {} bytes", reply.status, reply.data.len());
        Err(Stop::Broken(format!(
            "reading assembly {instance} gives {found}: take `read_assembly` out of the bench"
        )))
    }
}
