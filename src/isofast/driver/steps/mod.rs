//! What each of ISOfast's steps does.

mod bisect;
mod data;
mod explanations;
mod hearing;
mod indication;
mod inject;
mod load;
mod opening;
mod probe;
mod reload;
mod reopening;
mod replay;
mod variables;
mod watching;
mod with;

pub use explanations::ending_without_timer;

use super::script::Script;
use crate::engine::runner::Outcome;
use crate::engine::suite::Val;
use crate::isofast::suite::step::Step;

impl Script<'_> {
    pub async fn own_step(&mut self, step: &Step) -> Outcome {
        match step {
            Step::Connect => self.connect().await?,
            Step::ConnectAll => self.connect_all().await?,
            Step::Open(opening) | Step::Answer(opening) => self.open(opening).await?,
            Step::Proceed(pace) => self.proceed(pace).await?,
            Step::Exchange(exchange) => self.exchange(exchange).await?,
            Step::Offer(offer) => self.offer(offer)?,
            Step::Send(injection) => self.send(injection).await?,
            Step::KeepSending(injection) => self.keep_sending(injection).await?,
            Step::Stall(stall) => self.stall(stall).await?,
            Step::SendNext => self.send_next().await?,
            Step::CarryOn => self.carry_on(),
            Step::Load(load) => self.load(load)?,
            Step::Close => self.close().await?,
            Step::HangUp => self.hang_up(),
            Step::Renumber(number) => {
                let number = self.eval(number, Val::int)? as u32;
                self.note_number_jump();
                self.with_channel(|channel| channel.number = number.wrapping_sub(1));
            }
            Step::ExpectOpen(expect) => {
                self.expect_open(self.maybe(&expect.just_before, Val::duration)?).await?
            }
            Step::ExpectClosed(expect) => {
                self.expect_closed(self.maybe(&expect.just_after, Val::duration)?).await?
            }
            Step::ExpectRejected => self.expect_rejected().await?,
            Step::ExpectOpening(expect) => self.expect_opening(expect).await?,
            Step::ExpectQuiet(expect) => self.expect_quiet(expect).await?,
            Step::ExpectUninterrupted(whom) => self.expect_uninterrupted(*whom).await?,
            Step::MeasureExpiry(measure) => self.measure_expiry(measure).await?,
            Step::Observe(time) => self.observe(self.eval(time, Val::duration)?).await?,
            Step::Reload(reload) => self.reload(reload).await?,
            Step::Replay(replay) => self.replay(replay).await?,
            Step::With(with) => self.with(with).await?,
        }
        Ok(())
    }
}
