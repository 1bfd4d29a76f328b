//! `reload`: changing the master's configuration, and following it.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::lab::{Reply, Request};
use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::time::Human;
use crate::isofast::bench::Bench;
use crate::isofast::bench::reload::{Effect, plan};
use crate::isofast::driver::script::Script;
use crate::isofast::links::routes;
use crate::isofast::suite::change::BASELINE;
use crate::isofast::suite::step::Reload;
use crate::isofast::wire::Role;

const RELOAD: &str = "a reload";
/// How long after a reload the messages of the old configuration may go on.
const OLD_MESSAGES_END: Duration = Duration::from_secs(5);

impl Script<'_> {
    pub async fn reload(&mut self, reload: &Reload) -> Outcome {
        let baseline = self.session.state.borrow().baseline.clone();
        let (variant, changed) =
            self.test.variant(reload, &baseline).map_err(|cause| self.mistake(cause))?;
        if let Some(error) = changed.bench.limit_errors().first() {
            return Err(Stop::Skipped(format!("this change does not fit the bench: {error}")));
        }
        if changed.bench.connections().next().is_none() {
            return Err(Stop::Skipped("add a second ISOfast connection".into()));
        }
        let bench = Arc::new(changed.bench);
        let applied = match self.device() {
            Role::Master => self.reload_device(variant, &bench, reload.rejected).await?,
            Role::Slave => self.reload_harness(&bench).await?,
        };
        if applied {
            (self.id, self.detail.spc) = (changed.connection, changed.spc);
        }
        self.stay_on_a_connection();
        match (applied, reload.rejected) {
            (true, true) => {
                let mut suspicion = self.suspect(
                    "the reload to be rejected",
                    "the device applied it",
                    &[self.latest()],
                );
                suspicion.proof = Proof::Given;
                Err(suspicion.into())
            }
            // A controller may abort any reload, so only one that is always rejected fails.
            (false, false) => Err(self
                .suspect("the reload to be applied", "the device rejected it", &[self.latest()])
                .into()),
            _ => Ok(()),
        }
    }

    /// Moves on to another connection if a reload has deleted the one under test.
    fn stay_on_a_connection(&mut self) {
        let state = self.session.state.borrow();
        if !state.connections.contains_key(&self.id) {
            self.id = state.connections.keys().next().copied().unwrap_or_default();
        }
    }

    fn listen_for(&self, benches: &[&Bench]) -> Outcome {
        let mut all: Vec<_> = Vec::new();
        benches
            .iter()
            .flat_map(|bench| routes(bench))
            .for_each(|route| all.extend((!all.contains(&route)).then_some(route)));
        self.session
            .with_link(|link| link.set_routes(&all))
            .map_err(|cause| Stop::Broken(cause.to_string()))
    }

    /// Whether the device took the new configuration.
    async fn reload_device(
        &mut self,
        variant: String,
        bench: &Arc<Bench>,
        should_reject: bool,
    ) -> Outcome<bool> {
        let old = self.session.state.borrow().bench.clone();
        self.listen_for(&[&old, bench])?;
        {
            let mut state = self.session.state.borrow_mut();
            state.note_hook();
            state.expect_configuration((!should_reject).then(|| bench.clone()));
            state.release_all();
        }
        let reloaded_before = self.cleanup.reconfigured.replace(RELOAD).is_some();
        let reply = self.ask(Request::Reload { variant, bench: bench.clone() }).await;
        let applied = matches!(reply, Ok(Reply::Done));
        let may_have_changed = reloaded_before || applied || matches!(reply, Err(Stop::Broken(_)));
        self.cleanup.reconfigured = may_have_changed.then_some(RELOAD);
        let in_force = if applied { bench } else { &old };
        self.session.state.borrow_mut().configure(in_force.clone());
        self.stay_on_a_connection();
        reply?;
        let settled = self.await_end_of_old_messages().await;
        self.listen_for(&[in_force])?;
        settled.map(|()| applied)
    }

    /// Some may still be on their way, and a hook may return a little before the reload ends.
    async fn await_end_of_old_messages(&self) -> Outcome {
        let slowest = {
            let state = self.session.state.borrow();
            let round_trips = state.channels.iter().map(|channel| channel.tolerance.round_trip());
            round_trips.max().unwrap_or_default()
        };
        let ended = self.now();
        loop {
            let since = self.now();
            self.sleep(2 * slowest).await;
            let last = self.session.state.borrow().last_outdated;
            let Some(last) = last.filter(|last| last.time > since) else { return Ok(()) };
            let late = last.time.since(ended);
            if late > OLD_MESSAGES_END {
                let actual = format!("it still sent the old ones {} later", Human(late));
                let mut suspicion =
                    self.suspect("only the new configuration's messages", actual, &[last]);
                suspicion.proof = Proof::Given;
                return Err(suspicion.into());
            }
        }
    }

    /// Against a slave the harness is the master, and reloads itself by the same rules.
    async fn reload_harness(&mut self, bench: &Arc<Bench>) -> Outcome<bool> {
        let effects: Vec<Effect> = plan(&self.session.state.borrow().bench, bench)
            .entries
            .iter()
            .map(|e| e.effect)
            .collect();
        if effects.iter().any(|effect| !matches!(effect, Effect::Untouched | Effect::Interrupted)) {
            return Err(Stop::Skipped(
                "the slave would have to be configured anew for this change".into(),
            ));
        }
        if effects.contains(&Effect::Interrupted) {
            self.with_connection(|c| c.count_interruption());
            self.close_quietly().await;
        }
        self.cleanup.reconfigured = Some(RELOAD);
        let mut state = self.session.state.borrow_mut();
        state.configure(bench.clone());
        state.release_all();
        Ok(true)
    }

    pub async fn undo_reload(&mut self) -> Outcome {
        let baseline = self.session.state.borrow().baseline.clone();
        if self.device() == Role::Slave {
            self.reload_harness(&baseline).await?;
        } else if self.session.lab.borrow().lacks(&Request::Reset).is_some()
            || self.reset().await.is_err()
        {
            let restored = self.reload_device(BASELINE.into(), &baseline, false).await;
            if !matches!(restored, Ok(true)) {
                self.session.state.borrow_mut().configure(baseline);
                self.id = self.test.target.connection;
                return Err(Stop::Broken(
                    "the device did not go back to the bench file's configuration".into(),
                ));
            }
        }
        self.cleanup.reconfigured = None;
        self.return_to_target();
        Ok(())
    }
}
