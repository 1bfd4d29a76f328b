//! `expect_quiet` and `observe`.

use std::time::Duration;

use crate::engine::runner::Outcome;
use crate::engine::suite::Val;
use crate::engine::time::Human;
use crate::isofast::driver::connection::Flow;
use crate::isofast::driver::observation::Observation;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::step::ExpectQuiet;

impl Script<'_> {
    pub async fn expect_quiet(&mut self, expect: &ExpectQuiet) -> Outcome {
        let duration = self.eval(&expect.duration, Val::duration)?;
        let (from, before, counts) =
            (self.now(), self.latest(), self.with_connection(|c| c.counts));
        self.with_connection(|c| c.flow = if c.is_live() { Flow::Held } else { c.flow });
        self.announce("checking that the device stays quiet");
        let id = self.id;
        let speaks = |state: &crate::isofast::driver::state::RunState| {
            let own = &state.connections[&id];
            let carrier = state.channels.iter().find(|channel| {
                channel.slot(crate::isofast::wire::ModuleKind::Isofast, id).is_some()
            });
            let sends = carrier
                .and_then(|channel| channel.last_heard)
                .is_some_and(|last| last.packet != before.packet);
            own.moved.is_some()
                || own.counts.unasked != counts.unasked
                || own.counts.openings != counts.openings
                || (expect.silent && sends)
        };
        if !self.session.wait(duration, speaks).await {
            if !expect.silent {
                self.relies_on_hearing(self.now() - self.timing().settle, self.now());
                self.await_end_of_masters_pause().await;
            }
            return Ok(());
        }
        self.ensure_nothing_was_accepted()?;
        let what = if expect.silent { "message" } else { "new frame" };
        let actual = format!("one came after {}", Human(self.now().since(from)));
        Err(self
            .suspect(format!("no {what} for {}", Human(duration)), actual, &[self.latest()])
            .into())
    }

    pub async fn observe(&mut self, duration: Duration) -> Outcome {
        let isote = self.with_channel(|channel| channel.isote.id);
        self.session.state.borrow_mut().observation = Some((isote, Observation::default()));
        let outcome = self.take_turns(1, duration).await;
        self.own.observed =
            self.session.state.borrow_mut().observation.take().map(|(_, seen)| seen);
        outcome
    }
}
