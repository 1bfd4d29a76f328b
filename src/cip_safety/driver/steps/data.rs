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
use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::suite::{Expr, Val};
use crate::engine::time::{Human, Precision, Window};

/// How long a value that has missed its deadline is followed, to say when it came.
const FOLLOWED_FOR: Duration = Duration::from_secs(2);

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
        self.channel_mut()?.send_from(self.now() + gap, Sending::Wrong(injection, count, gap));
        let is_done = self.until(room + self.timing().settle * count, |channel| {
            channel.closed.is_some() || matches!(channel.sending, Sending::Valid)
        });
        is_done
            .await
            .then_some(())
            .ok_or_else(|| Stop::Unsure("the harness could not send its wrong messages".into()))
    }

    pub fn keep_sending(&mut self, step: &Wrong) -> Outcome {
        let (injection, role, now) = (self.injection(step)?, self.bench().role.other(), self.now());
        let mut channel = self.channel_mut()?;
        let (interval, when) = (
            channel.interval(role),
            if channel.end == End::Consumer { now } else { channel.next_due },
        );
        channel.send_from(when, Sending::Wrong(injection, u32::MAX, interval));
        Ok(())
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

    fn too_slow(&self, took: Duration) -> Stop {
        Stop::Skipped(format!(
            "a read of `received_data` takes {}, too long to look in time: use `read_assembly`, or a faster hook",
            Human(took)
        ))
    }

    pub async fn expect_safe(&mut self) -> Outcome {
        let (safe, cycle) =
            (self.bench().connection(self.id).safe_data.clone(), self.bench().cycle_time);
        if matches!(self.channel()?.sending, Sending::Valid) {
            self.channel_mut()?.sending = Sending::Nothing;
        }
        let (last, limit) =
            (self.channel()?.last_valid, self.limits()?.1 + self.tolerances()?[1] + cycle);
        self.session.wait_for(last.time + limit, Precision::Relaxed, |_| false).await;
        let (began, first) = (self.now(), self.received_data().await?);
        let mut value = first.clone();
        while value != safe && self.now().since(began) < FOLLOWED_FOR {
            self.sleep(cycle).await;
            value = self.received_data().await?;
        }
        // The value may be from any moment of the read, so only the read's end proves anything.
        let (seen, slack) = (self.now().since(last.time), (limit / 4).max(5 * cycle));
        if value == safe {
            self.measured(
                "safe_data_seen",
                seen,
                None,
                Window { min: None, max: Some(limit + slack) },
            )
            .stimulus = true;
        }
        if first == safe {
            return match (seen <= limit + slack, self.now().since(began)) {
                (true, _) => Ok(()),
                (false, took) if took > slack => Err(self.too_slow(took)),
                (false, _) => {
                    Err(Stop::Unsure(format!("the harness looked only after {}", Human(seen))))
                }
            };
        }
        let until = if value == safe {
            format!("until {} after it", Human(seen))
        } else {
            format!("even {} after it", Human(seen))
        };
        let expected = format!("the safe data {} after the last valid message", Human(limit));
        let mut suspicion = self.suspect(
            expected,
            format!("the application had {} {until}", Val::Bytes(first)),
            &[last],
        );
        (suspicion.margin, suspicion.during.1) = (seen.saturating_sub(limit).max(cycle), began);
        Err(suspicion.into())
    }

    pub async fn expect_withheld(&mut self, forbidden: &[u8]) -> Outcome {
        self.channel_mut()?.sending = Sending::Nothing;
        let (last_valid, wrong) =
            self.channel().map(|channel| (channel.last_valid, channel.last_wrong))?;
        let wrong = wrong
            .ok_or_else(|| self.mistake("`expect_withheld` needs a `send` before it".into()))?;
        let (cycle, end) =
            (self.bench().cycle_time, last_valid.time + self.limits()?.0 - self.tolerances()?[0]);
        let (mut has_looked, mut took) = (false, Duration::ZERO);
        while self.now() < end && !has_looked {
            let began = self.now();
            if self.received_data().await? == forbidden {
                let actual = format!("it had {}", Val::Bytes(forbidden.to_vec()));
                let mut suspicion = self.suspect(
                    "the application not to get the data of a faulty message",
                    actual,
                    &[wrong],
                );
                suspicion.proof = Proof::Given;
                return Err(suspicion.into());
            }
            took = self.now().since(began);
            has_looked = began >= wrong.time + 2 * cycle
                && self.now() <= end
                && last_valid.packet < wrong.packet;
            self.sleep(cycle / 2).await;
        }
        match has_looked {
            true => Ok(()),
            false if last_valid.packet > wrong.packet => {
                Err(Stop::Unsure("a valid message left before the harness could look".into()))
            }
            false => Err(self.too_slow(took)),
        }
    }
}
