//! `connect`, `open`, `answer`, `proceed`, `close` and `hang_up`.

use std::time::Duration;

use super::indication::wrapped;
use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::suite::Val;
use crate::engine::time::Time;
use crate::isofast::driver::connection::{Connection, Flow, LossCause, Phase};
use crate::isofast::driver::script::Script;
use crate::isofast::suite::stage::Stage;
use crate::isofast::suite::step::{Opening, Pace};
use crate::isofast::wire::{Assumption, ResultCode, Role};

/// The turns that show a connection to be working.
const PROOF_CYCLES: u64 = 2;

impl Script<'_> {
    pub async fn connect(&mut self) -> Outcome {
        self.resume();
        if self.device() == Role::Master {
            self.bring_master_to_data().await?;
        } else if !self.own.prepared && self.has_plain_connection() {
            self.adopt_opening();
            self.own.prepared = true;
            if self.take_turns(PROOF_CYCLES, Duration::ZERO).await.is_ok() {
                return Ok(());
            }
            // What an earlier test did to the connection is not this test's failure.
            self.own.prepared = false;
            self.open(&Opening::default()).await?;
        } else if !self.own.prepared || !self.with_connection(|c| c.is_live()) {
            self.open(&Opening::default()).await?;
        } else if self.with_connection(|c| c.phase != Phase::Data) {
            self.proceed(&Pace::default()).await?;
        }
        self.own.prepared = true;
        self.take_turns(PROOF_CYCLES, Duration::ZERO).await
    }

    /// Whether data is flowing with the bench's timers, so that a test need not open again.
    fn has_plain_connection(&self) -> bool {
        if self.session.state.borrow().had_trouble {
            return false;
        }
        self.with_connection(|c| {
            let is_answering = self.now().since(c.answered.time) <= c.tolerance.round_trip();
            c.in_data() && c.runs_the_bench_timers() && is_answering
        })
    }

    pub async fn open(&mut self, opening: &Opening) -> Outcome {
        let (until, gap) =
            (self.maybe(&opening.until, Stage::of)?, self.maybe(&opening.gap, Val::duration)?);
        self.resume();
        if self.device() == Role::Slave {
            self.open_slave(opening, until, gap).await?;
        } else {
            self.await_fresh_opening().await?;
            let result = self.maybe(&opening.result, Val::whole::<u8>)?.map(ResultCode);
            let first = self.maybe(&opening.set.first_sequence_no, wrapped)?;
            if let Some(result) = result.filter(|it| !self.with_connection(|c| c.can_respond(*it)))
            {
                return Err(Stop::Skipped(format!("the profile's response cannot carry {result}")));
            }
            self.with_connection(|c| {
                c.handshake.result = result;
                c.handshake.first_sequence_no = first.unwrap_or(c.handshake.first_sequence_no);
                c.prepare_response(None);
            });
            if let Some(echo) = &opening.set.echo {
                // It may be worked out from the indication, which must be here first.
                self.advance(Some(Stage::Response), gap).await?;
                let echo = self.eval(echo, wrapped)?;
                self.with_connection(|c| c.prepare_response(Some(echo)));
                let is_cut =
                    |c: &mut Connection| c.right_echo() != Some(echo) && !c.handshake.refuses;
                if self.with_connection(is_cut) {
                    return Err(Stop::Skipped(
                        "the profile's echo is too narrow to be wrong in this way".into(),
                    ));
                }
            }
            self.advance(until, gap).await?;
        }
        self.own.prepared = true;
        self.ensure_paused(until, opening.or_later)
    }

    /// An opening in few pieces can go past a stage in one turn.
    fn ensure_paused(&self, until: Option<Stage>, or_later: bool) -> Outcome {
        let is_over = self.with_connection(|c| c.phase == Phase::Data);
        if is_over && !or_later && until.is_some_and(|stage| stage < Stage::Accepted) {
            return Err(Stop::Skipped(
                "it takes a connection whose opening has more pieces".into(),
            ));
        }
        Ok(())
    }

    async fn open_slave(
        &mut self,
        opening: &Opening,
        until: Option<Stage>,
        gap: Option<Duration>,
    ) -> Outcome {
        if !opening.restart {
            self.close_quietly().await;
        }
        let allowed = self.maybe(&opening.result, Val::numbers)?;
        let expects_success =
            allowed.as_ref().is_none_or(|all| *all == [i64::from(ResultCode::ACCEPTED.0)]);
        let extra_pieces = self.maybe(&opening.extra_pieces, Val::int)?.unwrap_or(0);
        let mut with_config = false;
        loop {
            let indication = self.compose_indication(opening, with_config)?;
            self.with_connection(|c| c.begin_opening(indication, extra_pieces))
                .map_err(Stop::Skipped)?;
            self.adopt_opening();
            self.advance(until, gap).await?;
            if with_config
                || !expects_success
                || opening.config.is_some()
                || !self.with_connection(|c| c.owes_config())
            {
                break;
            }
            with_config = true;
        }
        self.ensure_result(allowed)
    }

    pub async fn proceed(&mut self, pace: &Pace) -> Outcome {
        let (until, gap) =
            (self.maybe(&pace.until, Stage::of)?, self.maybe(&pace.gap, Val::duration)?);
        self.resume();
        self.advance(until, gap).await?;
        if self.device() == Role::Slave && self.with_connection(|c| c.owes_config()) {
            let mut indication = self.with_connection(|c| c.indication(true));
            if let Some(paused) = self.with_connection(|c| c.handshake.indication.clone()) {
                (indication.open_tmo, indication.active_wdt) = (paused.open_tmo, paused.active_wdt);
            }
            self.with_connection(|c| c.begin_opening(indication, 0)).map_err(Stop::Skipped)?;
            self.adopt_opening();
            self.advance(until, None).await?;
        }
        if self.device() == Role::Slave {
            self.ensure_result(None)?;
        }
        self.ensure_paused(until, pace.or_later)
    }

    /// Takes the harness's turns of an opening, up to a stage or to its end.
    async fn advance(&mut self, until: Option<Stage>, gap: Option<Duration>) -> Outcome {
        self.with_connection(|c| c.flow = Flow::Held);
        while self.with_connection(|c| !c.has_reached(until.unwrap_or(Stage::Accepted))) {
            if let Some(gap) = gap.filter(|_| self.with_connection(|c| !c.is_at_start())) {
                self.wait_for(self.with_connection(|c| c.fed.stamp.time) + gap, |c| {
                    c.lost.is_some()
                })
                .await;
            }
            self.ensure_nothing_was_accepted()?;
            let refusing = self.with_connection(|c| c.handshake.refuses);
            if self.loss().is_none() {
                self.take_turn(false).await;
            }
            if let Some(loss) = self.loss() {
                // A master may give up as soon as it has seen a refusal's first piece.
                if self.device() == Role::Master && refusing {
                    break;
                }
                let requirement = if gap.is_some() { "TMO-2" } else { "OPEN-2" };
                let stop = self.report_loss(
                    loss,
                    "an answer to every frame of a valid opening",
                    Some(requirement),
                );
                let never_began = loss.cause == LossCause::Unanswered
                    && self.with_connection(|c| c.is_at_start());
                return Err(if never_began { self.unless_absent(stop) } else { stop });
            }
            // A quick master has begun its next opening before this step hears of the last.
            if self.device() == Role::Master && self.with_connection(|c| self.has_reopened(c)) {
                break;
            }
        }
        if until.is_none() {
            self.with_connection(|c| {
                c.flow = if c.phase == Phase::Data { Flow::Running } else { Flow::Held }
            });
        }
        Ok(())
    }

    /// Sends the frame that is due, and waits for its answer or the connection's end.
    pub async fn take_turn(&self, hurry: bool) {
        let openings = self.send_due(hurry);
        let settled = |c: &Connection| c.lost.is_some() || c.counts.openings != openings;
        let deadline = self.now()
            + self.with_connection(|c| {
                2 * c.patience() + 2 * c.tolerance.round_trip() + c.spec.active_wdt
            });
        self.wait_for(deadline, |c| (c.my_turn && c.is_sent()) || settled(c)).await;
    }

    /// Returns the openings so far, by which a master's reopening can be noticed.
    pub fn send_due(&self, hurry: bool) -> u64 {
        let now = self.now();
        self.with_channel(|channel| if hurry { channel.hurry(now) } else { channel.prompt(now) });
        self.with_connection(|c| {
            c.take_turn(now);
            c.counts.openings
        })
    }

    /// Judges a slave's result, if the opening has come that far.
    fn ensure_result(&self, allowed: Option<Vec<i64>>) -> Outcome {
        let (handshake, packets) =
            self.with_connection(|c| (c.handshake.clone(), [c.fed.stamp, c.answered]));
        let (Some(indication), Some(response)) = (handshake.indication, handshake.response) else {
            return Ok(());
        };
        let allowed: Vec<ResultCode> = allowed.map_or(vec![ResultCode::ACCEPTED], |codes| {
            codes.iter().map(|code| ResultCode(*code as u8)).collect()
        });
        if allowed.contains(&response.result) {
            return Ok(());
        }
        let plain = allowed == [ResultCode::ACCEPTED];
        if let Some(reason) = self.outside_known_range(&indication).filter(|_| plain) {
            return Err(Stop::Skipped(reason));
        }
        let symbols: Vec<String> = allowed.iter().map(ResultCode::to_string).collect();
        let actual = format!("the slave answered {}", response.result);
        let mut suspicion = self.suspect(symbols.join(" or "), actual, &packets);
        if !self.with_connection(|c| c.may_have_mixed_openings(self.started)) {
            suspicion.proof = Proof::SoundLab;
        }
        let names_its_result =
            self.test.info.requirements.iter().any(|id| id.starts_with("RESULT-"));
        let assumption = match response.result {
            ResultCode::CONFIG_DIFFER if plain && indication.config.is_empty() => {
                Some(Assumption::StoredConfiguration)
            }
            ResultCode::CONFIG_CORRUPTED if !indication.config.is_empty() => {
                Some(Assumption::ConfigurationSignature)
            }
            _ => None,
        };
        let suspicion = suspicion.assuming(assumption.map(Assumption::name));
        Err(suspicion.citing((plain && !names_its_result).then_some("RESULT-AF")).into())
    }

    /// Leaves a slave closed, by CLOSE if it will and else by its timer.
    pub async fn close_quietly(&self) {
        self.resume();
        self.with_connection(|c| c.flow = Flow::Held);
        // A slave that takes a new first piece in any other state need only leave the data phase.
        let (must_close, brief) = self.with_connection(|c| {
            (c.has_sent_data() || !c.assumes(Assumption::Restart), 2 * c.tolerance.round_trip())
        });
        let limit = || if must_close { Time::NEVER } else { self.now() + brief };
        if self.with_connection(|c| c.is_live()) {
            self.wait_for(limit(), |c| c.my_turn || c.lost.is_some()).await;
        }
        let is_open = self.with_connection(|c| c.is_live() && c.my_turn && !c.is_at_start());
        if is_open && self.with_connection(|c| c.assumes(Assumption::CloseFrame)) {
            self.with_connection(|c| c.begin_closing(0));
            self.send_due(false);
            self.wait_for(limit(), |c| c.my_turn || c.lost.is_some()).await;
        } else if is_open && must_close {
            self.hang_up();
            let expiry = self.with_connection(|c| c.fed.latest + c.fed.timer + c.tolerance.late());
            self.wait_for(expiry, |c| c.receiving.is_idle(&c.showing)).await;
        }
        let unanswered = self.with_connection(|c| c.is_live() && !c.my_turn);
        self.hang_up();
        if unanswered {
            // A late answer must not pass for one to the next opening.
            self.sleep(self.with_connection(|c| c.settle())).await;
        }
    }

    pub async fn close(&mut self) -> Outcome {
        let [has_close, is_answered] = [Assumption::CloseFrame, Assumption::CloseAnswered]
            .map(|it| self.with_connection(|c| c.assumes(it)));
        if !has_close {
            return Err(Stop::Skipped(format!(
                "it assumes `{}`: the profile does not",
                Assumption::CloseFrame
            )));
        }
        self.take_control().await?;
        self.ensure_connected("an open connection to close")?;
        self.with_connection(|c| c.begin_closing(0));
        if !is_answered {
            self.send_due(false);
            let limit = self.now() + self.with_connection(|c| 2 * c.settle());
            self.wait_for(limit, |c| c.my_turn).await;
            self.with_connection(|c| (c.phase, c.my_turn) = (Phase::Closed, true));
            return Ok(());
        }
        self.take_turn(false).await;
        let Some(loss) = self.with_connection(|c| c.lost.filter(|_| c.phase != Phase::Closed))
        else {
            return Ok(());
        };
        Err(match self.report_loss(loss, "an answer to CLOSE", None) {
            Stop::Failed(suspicion) => {
                suspicion.assuming([Assumption::CloseAnswered.name()]).into()
            }
            other => other,
        })
    }

    pub fn hang_up(&self) {
        self.with_connection(|c| {
            c.hang_up();
            c.flow = Flow::Held;
            c.moved = None;
        });
    }
}
