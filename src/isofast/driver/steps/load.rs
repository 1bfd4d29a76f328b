//! `load`, and the steps that take turns without expecting anything.

use crate::engine::runner::{Outcome, Stop};
use crate::isofast::driver::connection::Flow;
use crate::isofast::driver::load::Load;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::step::{self, LoadKind};

impl Script<'_> {
    pub fn load(&mut self, load: &step::Load) -> Outcome {
        let kind = self.maybe(&load.of, LoadKind::of)?.unwrap_or(LoadKind::Messages);
        let per_second = self.eval(&load.per_second, step::Load::rate)?;
        let burst = self.maybe(&load.burst, step::Load::burst)?.unwrap_or(1);
        if kind == LoadKind::Arp && !self.detail.raw_link {
            let why = "set `harness.interface`, because a UDP socket cannot send ARP";
            return Err(Stop::Skipped(why.into()));
        }
        let foreign_id =
            self.subject(|it| it.value("unused_isote_id")?.whole().ok()).unwrap_or_default();
        let load =
            (per_second > 0).then(|| Load::new(kind, per_second, burst, foreign_id, self.now()));
        self.with_channel(|channel| channel.load = load);
        Ok(())
    }

    pub async fn send_next(&mut self) -> Outcome {
        self.take_control().await?;
        self.resume();
        self.ensure_connected("a connection to send on")?;
        self.take_turn(false).await;
        Ok(())
    }

    pub fn carry_on(&self) {
        self.resume();
        self.with_connection(|c| c.flow = Flow::Running);
    }
}
