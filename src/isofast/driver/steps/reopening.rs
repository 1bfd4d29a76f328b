//! Waiting for a master to open, and telling a device that will not from one that is not there.

use std::time::Duration;

use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::suite::Val;
use crate::engine::time::{Human, Window};
use crate::isofast::driver::connection::{Connection, Flow, LossCause, Phase};
use crate::isofast::driver::script::Script;
use crate::isofast::suite::step::ExpectOpening;
use crate::isofast::suite::tolerance::reopen_patience;
use crate::isofast::wire::Role;

impl Script<'_> {
    /// How long a master may take to notice a loss and open again.
    pub fn reopening_time(&self) -> Duration {
        let bench = self.session.state.borrow().bench.clone();
        self.with_connection(|c| c.timer().max(c.spec.open_tmo) + reopen_patience(&bench, &c.spec))
    }

    /// Brings a master to the start of a new opening, from whatever state it is in.
    pub async fn await_fresh_opening(&mut self) -> Outcome {
        let now = self.now();
        if !self.with_connection(|c| c.has_fresh_opening(now)) {
            if self.with_connection(|c| c.is_live() && c.phase != Phase::Data) {
                // Losing a connection takes ActiveWDT, which is quicker than OpenTMO.
                self.bring_master_to_data().await?;
            }
            self.hang_up();
            self.await_opening(self.reopening_time()).await?;
            if self.with_connection(|c| c.handshake.began.is_none()) {
                self.bring_master_to_data().await?;
                self.hang_up();
                self.await_opening(self.reopening_time()).await?;
            }
        }
        self.with_connection(|c| c.flow = Flow::Held);
        self.adopt_opening();
        Ok(())
    }

    async fn await_opening(&self, patience: Duration) -> Outcome {
        self.announce("waiting for the master to open");
        let began = |c: &Connection| c.is_live() && c.is_opening();
        if self.wait_for(self.now() + patience, began).await {
            Ok(())
        } else {
            Err(self.report_no_opening(patience))
        }
    }

    /// Accepts whatever the master does, until data flows.
    pub async fn bring_master_to_data(&mut self) -> Outcome {
        let patience = self.reopening_time();
        let before = self.with_connection(|c| {
            c.release();
            c.counts
        });
        if self.with_connection(|c| !c.is_live()) {
            self.announce("waiting for the master to open");
        }
        let flows = |c: &Connection| c.in_data() && c.counts.answers > before.answers;
        let mut answers = before.answers;
        // An opening with a large configuration may outlast the patience, as long as it moves.
        while !self.wait_for(self.now() + patience, flows).await {
            let counts = self.with_connection(|c| c.counts);
            if counts.answers == answers || counts.openings > before.openings + 1 {
                return Err(
                    match self
                        .with_connection(|c| c.lost.or(c.lost_before))
                        .filter(|_| counts.answers > before.answers)
                    {
                        Some(loss) => {
                            self.report_loss(loss, "data after a valid opening", Some("RESULT-AF"))
                        }
                        None => self.report_no_opening(patience),
                    },
                );
            }
            answers = counts.answers;
        }
        self.with_connection(|c| (c.flow, c.moved) = (Flow::Running, None));
        self.adopt_opening();
        Ok(())
    }

    /// Whether the test has left the device's variables and configuration alone.
    pub fn is_undisturbed(&self) -> bool {
        self.cleanup.written.is_empty() && self.cleanup.reconfigured.is_none()
    }

    fn report_no_opening(&self, patience: Duration) -> Stop {
        let (latest, fed) = (self.latest(), self.with_connection(|c| c.fed.stamp));
        let tried = self.with_connection(|c| {
            c.handshake.began.is_some_and(|began| began.time > self.started) && !c.in_data()
        });
        let actual = format!("the master did not open in {}", Human(patience));
        let mut suspicion = self
            .suspect("a new opening", actual, &[fed, latest])
            .citing(self.is_undisturbed().then_some("CTRL-1"));
        suspicion.margin = patience / 2;
        // A master that keeps sending needs nothing from the lab in order to open.
        if self.now().since(latest.time) < patience / 4 && !tried {
            suspicion.proof = Proof::RepeatOrHang;
            return suspicion.into();
        }
        self.unless_absent(suspicion.into())
    }

    /// Keeps a failure only if the device is known to hear the harness.
    pub fn unless_absent(&self, mut stop: Stop) -> Stop {
        let state = self.session.state.borrow();
        let own = &state.connections[&self.id];
        let recently = state.now - 4 * own.tolerance.round_trip();
        let neighbour_answers =
            state.connections.values().any(|other| other.answered.time > recently);
        if let (Stop::Failed(suspicion), true) = (&mut stop, neighbour_answers) {
            suspicion.proof = Proof::RepeatOrHang;
        } else if own.counts.answers == self.own.counts_at_start.answers {
            return Stop::Absent(format!("connection {} did not open", self.id));
        }
        stop
    }

    pub async fn expect_opening(&mut self, expect: &ExpectOpening) -> Outcome {
        let not_before = self.maybe(&expect.not_before, Val::duration)?;
        let patience = self.maybe(&expect.within, Val::duration)?.unwrap_or(self.reopening_time());
        self.take_control().await?;
        if not_before.is_some() && self.is_undisturbed() {
            // A master that took a refusal for consent would send its data now.
            self.relies_on_hearing(self.now(), self.now() + self.timing().settle);
        }
        self.announce("waiting for the master to open");
        let reopened = self
            .wait_for(self.now() + patience, |c| self.has_reopened(c) || c.moved.is_some())
            .await;
        self.ensure_nothing_was_accepted()?;
        if !reopened {
            return Err(self.report_no_opening(patience));
        }
        let (fed, began) = self.with_connection(|c| (c.fed_before, c.handshake.began));
        let Some((least, began)) = not_before.zip(began) else { return Ok(()) };
        let (waited, allowed) =
            (began.time.since(fed.time), Window { min: Some(least), max: None });
        self.measured("reopening", waited, None, allowed);
        if allowed.contains(waited) {
            return Ok(());
        }
        let expected = format!("no opening until {} after the last valid frame", Human(least));
        let mut suspicion =
            self.suspect(expected, format!("it began after {}", Human(waited)), &[fed, began]);
        suspicion.margin += allowed.excess(waited);
        Err(suspicion.citing(Some("REOPEN-1")).into())
    }

    /// After a closing, shows that the device is alive and that its silence meant something.
    pub async fn prove_alive(&mut self) -> Outcome {
        self.resume();
        if self.device() == Role::Slave {
            self.hang_up();
            return self.connect().await;
        }
        if self.with_connection(|c| self.has_reopened(c)) {
            return Ok(());
        }
        let shown = self.with_connection(|c| {
            c.lost.is_some_and(|loss| loss.cause != LossCause::Unanswered)
                || c.receiving.is_idle(&c.showing)
        });
        // A master that has paused since may still answer.
        let is_heard = self.now().since(self.latest().time) <= self.with_connection(|c| c.settle());
        let shown = shown && is_heard;
        self.hang_up();
        // A master that was told to stay closed shows its life when a later step lets it open.
        if shown || !self.cleanup.written.is_empty() {
            Ok(())
        } else {
            self.await_opening(self.reopening_time()).await
        }
    }
}
