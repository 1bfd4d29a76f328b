//! What each step does.

mod bisect;
mod conditions;
mod data;
mod flow;
mod indication;
mod inject;
mod opening;
mod probe;
mod reload;
mod reopening;
mod replay;
mod variables;

use std::pin::Pin;

use super::script::Script;
use super::stop::{Outcome, Stop};
use crate::isofast::suite::expr::Val;
use crate::isofast::suite::step::{Stage, Step, Steps};

impl Script<'_> {
    /// Runs the test's steps.
    pub async fn run(&mut self) -> Outcome {
        self.ensure_lab_offers_enough()?;
        self.with_connection(|c| {
            c.moved = None;
            c.injected = None;
            c.responses.clear();
        });
        self.steps(&self.test.test.steps).await?;
        self.ensure_nothing_was_accepted()?;
        match self.injections.clone() {
            (0, Some(reason)) => Err(Stop::Skipped(reason)),
            _ => Ok(()),
        }
    }

    fn steps<'s>(&'s mut self, steps: &'s Steps) -> Pin<Box<dyn Future<Output = Outcome> + 's>> {
        Box::pin(async move {
            for step in steps {
                self.line = step.at.line;
                self.step(step).await?;
            }
            Ok(())
        })
    }

    async fn step(&mut self, step: &Step) -> Outcome {
        match step {
            Step::Connect => self.connect().await?,
            Step::ConnectAll => self.connect_all().await?,
            Step::Open(opening) | Step::Answer(opening) => self.open(opening).await?,
            Step::Proceed(pace) => {
                let (until, gap) =
                    (self.maybe(&pace.until, Stage::of)?, self.maybe(&pace.gap, Val::duration)?);
                self.proceed(until, gap).await?;
            }
            Step::Exchange(exchange) => self.exchange(exchange).await?,
            Step::Offer(offer) => self.offer(offer)?,
            Step::Send(injection) => self.send(injection).await?,
            Step::KeepSending(injection) => self.keep_sending(injection).await?,
            Step::Stall(stall) => self.stall(stall).await?,
            Step::Wait(time) => self.sleep(self.eval(time, Val::duration)?).await,
            Step::Close => self.close().await?,
            Step::HangUp => self.hang_up(),
            Step::Renumber(number) => {
                let number = self.eval(number, Val::int)? as u32;
                self.with_channel(|channel| channel.number = number.wrapping_sub(1));
            }
            Step::ExpectOpen(expect) => {
                self.expect_open(self.maybe(&expect.after, Val::duration)?).await?
            }
            Step::ExpectClosed(expect) => {
                self.expect_closed(self.maybe(&expect.within, Val::duration)?).await?
            }
            Step::ExpectRejected => self.expect_rejected().await?,
            Step::ExpectOpening(expect) => self.expect_opening(expect).await?,
            Step::ExpectQuiet(expect) => self.expect_quiet(expect).await?,
            Step::ExpectUninterrupted(whom) => self.expect_uninterrupted(*whom).await?,
            Step::Expect(expect) => self.expect(expect).await?,
            Step::MeasureExpiry(measure) => self.measure_expiry(measure).await?,
            Step::Observe(time) => self.observe(self.eval(time, Val::duration)?).await?,
            Step::Record(record) => self.record(record)?,
            Step::Read(read) => self.read(read).await?,
            Step::Write(write) => self.write(write).await?,
            Step::Reset => self.reset().await?,
            Step::Reload(reload) => self.reload(reload).await?,
            Step::Replay(replay) => self.replay(replay).await?,
            Step::Let(values) => {
                for (name, expr) in &values.0 {
                    self.define(name, self.eval(expr, |value| Ok(value.clone()))?);
                }
            }
            Step::Repeat(repeat) => self.repeat(repeat).await?,
            Step::If(branch) => {
                let holds = self.eval(&branch.that, Val::bool)?;
                self.steps(if holds { &branch.then } else { &branch.otherwise }).await?;
            }
            Step::Steps(steps) => self.steps(steps).await?,
            Step::With(with) => self.with(with).await?,
        }
        Ok(())
    }
}
