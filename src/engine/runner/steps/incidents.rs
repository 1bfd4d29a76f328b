//! `expect_no_incidents`, which judges the account of the whole run.

use std::time::Duration;

use crate::engine::runner::script::{Script, StepDriver};
use crate::engine::runner::stop::{Outcome, Proof, Stop};
use crate::engine::suite::Val;
use crate::engine::suite::step::ExpectNoIncidents;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Each new incident prolongs the watch, up to this many times its length.
const LONGEST_WATCH: u32 = 4;

impl<D: StepDriver> Script<'_, D> {
    pub(super) async fn expect_no_incidents(&mut self, expect: &ExpectNoIncidents) -> Outcome {
        let least = self.maybe(&expect.run_for, Val::duration)?.unwrap_or_default();
        let watch = self.maybe(&expect.watch, Val::duration)?.unwrap_or_default();
        let (run_started, since) = {
            let mut state = self.session.state.borrow_mut();
            let account = &mut state.health().account;
            (account.started(), account.begin_watch(expect.of, self.now()))
        };
        let latest_end = since + watch * LONGEST_WATCH;
        D::run_unattended(self);
        let found = loop {
            let found = self.session.state.borrow_mut().health().account.assess(expect.of, watch);
            // A repeat may have gone unnoticed while other tests ran, so only plain traffic counts.
            let next =
                found.as_ref().and_then(|it| Some(it.last.time.max(since) + it.next_within?));
            let end = next.unwrap_or_default().min(latest_end).max(run_started + least);
            if self.now() >= end || found.as_ref().is_some_and(|it| it.is_fault) {
                break found;
            }
            if next.is_some() {
                self.announce("watching whether an incident repeats");
            }
            self.sleep(LOOK_EVERY).await;
        };
        match found {
            Some(found) if found.is_fault => {
                self.session.state.borrow_mut().health().account.mark_failed(expect.of);
                let expected = "the device to run steadily through the whole run";
                let mut suspicion = self.suspect(expected, found.description, &[found.last]);
                suspicion.proof = Proof::Given;
                return Err(suspicion.into());
            }
            Some(found) if found.blames_device => {
                return Err(Stop::Unsure(format!("{}, too seldom to fail", found.description)));
            }
            Some(found) => self.note(format!("not shown to be a fault: {}", found.description)),
            None => {}
        }
        Ok(())
    }
}
