//! `expect`, `expect_quiet`, `observe` and `record`.

use std::time::Duration;

use crate::engine::time::{Human, Window};
use crate::isofast::driver::connection::Flow;
use crate::isofast::driver::observation::Observation;
use crate::isofast::driver::script::Script;
use crate::isofast::driver::stop::{Outcome, Stop};
use crate::isofast::suite::expr::Val;
use crate::isofast::suite::step::{Expect, ExpectQuiet, Record};

impl Script<'_> {
    pub async fn expect(&mut self, expect: &Expect) -> Outcome {
        let patience = self.maybe(&expect.within, Val::duration)?.unwrap_or_default();
        let (deadline, was_standing) = (self.now() + patience, self.loss().is_none());
        let look_again = self.with_connection(|c| c.tolerance.device_period);
        while !self.eval(&expect.that, Val::bool)? {
            if self.now() < deadline {
                self.sleep(look_again.min(deadline.since(self.now()))).await;
                continue;
            }
            let expected = expect.says.clone().unwrap_or_else(|| format!("`{}`", expect.that));
            if was_standing && self.with_connection(|c| c.flow == Flow::Running) {
                self.ensure_connected(&expected)?;
            }
            let waited = if patience.is_zero() {
                String::new()
            } else {
                format!("after {}, ", Human(patience))
            };
            let actual = format!("{waited}{}", expect.that.explain(&|name| self.lookup(name)));
            if expect.unsure {
                return Err(Stop::Unsure(format!("expected {expected}, but {actual}")));
            }
            let mut suspicion = self.suspect(expected, actual, &[self.latest()]);
            suspicion.during.0 = self.started;
            suspicion.margin = suspicion.margin.max(patience);
            return Err(suspicion.citing(expect.requirement.as_deref().map(String::as_str)).into());
        }
        Ok(())
    }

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
        self.observed = self.session.state.borrow_mut().observation.take().map(|(_, seen)| seen);
        outcome
    }

    pub fn record(&mut self, record: &Record) -> Outcome {
        let value = self.eval(&record.value, Val::duration)?;
        let allowed = Window {
            min: self.maybe(&record.min, Val::duration)?,
            max: self.maybe(&record.max, Val::duration)?,
        };
        self.measured(&record.name, value, None, allowed);
        if allowed.contains(value) {
            return Ok(());
        }
        let expected = format!("{} to be {allowed}", record.name);
        let mut suspicion =
            self.suspect(expected, format!("it was {}", Human(value)), &[self.latest()]);
        suspicion.during.0 = self.started;
        Err(suspicion.into())
    }
}
