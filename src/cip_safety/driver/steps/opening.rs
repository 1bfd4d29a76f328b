//! `connect`, `open`, `close` and `refuse`.

use std::time::Duration;

use super::common::{Run, Wanted};
use crate::cip_safety::bench::Change;
use crate::cip_safety::driver::channel::{Channel, End, Sending};
use crate::cip_safety::driver::client::{self, Answer};
use crate::cip_safety::driver::harness::Reopening;
use crate::cip_safety::driver::presence;
use crate::cip_safety::driver::server::{Plan, Refusal};
use crate::cip_safety::suite::step::{Close, Connect, Open, Refuse, Settings};
use crate::cip_safety::wire::{ForwardOpen, Role};
use crate::engine::lab::Request;
use crate::engine::runner::{Outcome, Proof, Stamp, Stop};
use crate::engine::suite::Val;
use crate::engine::time::Human;

impl Run<'_> {
    pub async fn connect(&mut self, step: &Connect) -> Outcome {
        let plan = Plan {
            silent: step.silent,
            initial_stamp: self.maybe(&step.initial_stamp, Val::whole)?,
            initial_rollover: self.maybe(&step.initial_rollover, Val::whole)?,
            first_sequence: self.maybe(&step.first_sequence, Val::whole)?,
            pieces: self.maybe(&step.pieces, Val::whole)?,
            refusal: None,
        };
        match self.bench().role {
            Role::Target => self.open_target(&step.set, plan).await?,
            Role::Originator => self.await_opening(plan).await?,
        }
        self.own.has_closed = false;
        self.establish(plan).await
    }

    fn opening(
        &mut self,
        settings: &Settings,
        plan: &Plan,
        stale_cpcrc: bool,
        flip_cpcrc: u32,
    ) -> Outcome<ForwardOpen> {
        let (bench, mut open) = (self.bench(), client::new_opening(self.session, self.id, plan));
        open.seal(bench.target.cpcrc, 0);
        self.apply_settings(&mut open, settings)?;
        if !stale_cpcrc {
            open.seal(bench.target.cpcrc, flip_cpcrc);
        }
        if open.path.encode().len() > 510 {
            return Err(self.mistake("this is more than a Forward_Open's path can hold".into()));
        }
        if let Some(segment) = open.safety().filter(|_| open.safety_type() == "1") {
            self.require_consent(Change::Configuration)?;
            if !bench.can_configure() {
                return Err(Stop::Skipped(
                    "give the target's `configuration` with its data, so that it can be put back"
                        .into(),
                ));
            }
            let is_own = Some(segment.scid) == bench.target.scid
                && open.path.configuration.as_ref() == Some(&bench.target.configuration);
            if !is_own || segment.ounid != bench.ounid {
                self.cleanup.reconfigured = Some("a change of the configuration");
                self.harness_mut().known.configuration_changed = true;
            }
        }
        Ok(open)
    }

    async fn send_opening(
        &mut self,
        open: &ForwardOpen,
        plan: Plan,
        wanted: &Wanted,
    ) -> Outcome<Answer> {
        let sent = client::forward_open(self.session, self.id, open, plan, wanted.codes()).await;
        let (answer, channel) = sent.map_err(|why| self.unanswered("the Forward_Open", why))?;
        let code = answer.reply.status.code();
        if code == 0x080A
            && open.path.configuration.is_some()
            && self.bench().target.open_type != "1"
            && !wanted.codes().contains(&code)
        {
            return Err(Stop::Broken("the target refuses the CPCRC of type 1: set its `cpcrc` in the bench to the other reading".into()));
        }
        if matches!(wanted, Wanted::Success) && answer.reply.status.is_success() {
            self.harness_mut().current = channel;
            let is_whole = self
                .channel()
                .is_ok_and(|channel| channel.safety.is_some() == open.safety().is_some());
            if !is_whole {
                return Err(Stop::Unsure("the reply to the Forward_Open is incomplete".into()));
            }
        }
        Ok(answer)
    }

    async fn open_target(&mut self, settings: &Settings, plan: Plan) -> Outcome {
        client::close_all(self.session).await;
        let open = self.opening(settings, &plan, false, 0)?;
        let answer = self.send_opening(&open, plan, &Wanted::Success).await?;
        let status = answer.reply.status;
        if status.is_success() {
            return Ok(());
        } else if !settings.is_empty() {
            return Err(Stop::Skipped(format!(
                "the target refuses the parameters that this test needs with {status}"
            )));
        }
        let expected = "the opening that succeeded at the start of the run to succeed again";
        let mut suspicion =
            self.suspect(expected, format!("it was refused with {status}"), &[answer.stamp]);
        (suspicion.proof, suspicion.margin) = (Proof::RepeatOrHang, self.bench().reply_time);
        Err(suspicion.citing(Some("CIPS-8")).breaking("CIPS-8").into())
    }

    /// Makes an originator open its connections again: by dropping them, or by a reset if that is
    /// the quicker or the only way.
    async fn provoke_opening(
        &mut self,
        plan: Plan,
        is_done: impl AsyncFn(&Self) -> bool,
    ) -> Outcome {
        let has_channels = !self.harness().channels.is_empty();
        if plan != Plan::default() && has_channels || self.harness().current.is_some() {
            self.harness_mut().start_afresh();
        }
        self.harness_mut().server.plan = Some((self.id, plan));
        self.harness_mut().is_used = true;
        let (started, was_dropped) =
            (self.now(), std::mem::take(&mut self.harness_mut().reopening.is_due));
        let Reopening { by_itself, by_reset, .. } = self.harness().reopening;
        let can_reset = self.session.lab.borrow().lacks(&Request::Reset).is_none();
        if !(can_reset && was_dropped && by_reset + Duration::from_secs(1) < by_itself) {
            let is_open = is_done(self).await;
            if was_dropped {
                self.harness_mut().reopening.by_itself =
                    if is_open { self.now().since(started) } else { Duration::MAX };
            }
            if is_open || !can_reset {
                return Ok(());
            }
        }
        self.reset().await?;
        is_done(self).await;
        Ok(())
    }

    fn not_reopened(&self) -> Stop {
        self.harness_mut().lost_contact = true;
        Stop::Absent(format!(
            "the originator has not opened connection {} in {}",
            self.id,
            Human(self.bench().restart_time)
        ))
    }

    async fn await_opening(&mut self, plan: Plan) -> Outcome {
        // An opening that the device has made by itself since the last will do.
        let has_reopened = self.harness().channel().is_some_and(|channel| channel.closed.is_some());
        if has_reopened && plan == Plan::default() {
            self.harness_mut().current = None;
        }
        self.provoke_opening(plan, async |run| {
            presence::await_originator(run.session, run.id).await
        })
        .await?;
        let channel = self.harness().open_channel(self.id);
        self.harness_mut().current = channel;
        self.harness_mut().server.plan = None;
        self.harness_mut().lost_contact = false;
        channel.map(drop).ok_or_else(|| self.not_reopened())
    }

    /// Waits until the connection has shown itself to work in both directions.
    async fn establish(&mut self, Plan { silent, pieces, .. }: Plan) -> Outcome {
        let (end, opened) = self.channel().map(|channel| (channel.end, channel.opened))?;
        let slowest = self.channel().map(|it| {
            it.open
                .o_t
                .rpi
                .max(it.open.t_o.rpi)
                .max(it.safety.map_or(Duration::ZERO, |it| it.ping_interval()))
        })?;
        let patience = 2 * slowest + 4 * self.bench().cycle_time + Duration::from_millis(500);
        if silent && end == End::Producer {
            return Ok(());
        }
        let is_heard = self.until(patience, |channel| channel.heard.count > 0).await;
        let (requirement, expected, actual) = match end {
            _ if !is_heard && pieces.is_some() => {
                ("ENIP-1", "I/O after a reply in several segments", "none came")
            }
            _ if !is_heard && self.harness().seen.datagram.packet < opened.packet => {
                return Err(Stop::Absent("the connection opened, but no I/O came".into()));
            }
            _ if !is_heard => ("ENIP-2", "I/O under the connection id of the reply", "none came"),
            _ if silent => return Ok(()),
            End::Class1
                if self
                    .until(patience, |channel| channel.last_valid.packet > opened.packet)
                    .await =>
            {
                return Ok(());
            }
            End::Class1 => return Err(Stop::Unsure("the harness could not send".into())),
            End::Consumer
                if self.until(patience, |channel| channel.heard.left_idle.is_some()).await =>
            {
                return Ok(());
            }
            End::Consumer => (
                "CIPS-12",
                "time stamps after a valid time coordination",
                "the producer went on without them",
            ),
            End::Producer
                if self.harness_mut().collect_findings().is_empty()
                    || self.channel()?.pings.answered.is_some() =>
            {
                self.until(patience, |channel| channel.pings.answered.is_some()).await;
                // The answer to this ping shows that stamped data is accepted, and how long answers take.
                let now = self.now();
                self.channel_mut()?.ping();
                let is_answered = |channel: &Channel| {
                    channel.pings.answered.is_some_and(|(sent, _)| sent.time >= now)
                };
                if self.until(patience, is_answered).await {
                    return Ok(());
                }
                (
                    "CIPS-24",
                    "the consumer to stay open on valid data",
                    "it answered no further ping",
                )
            }
            End::Producer => {
                return Err(Stop::Unsure("the consumer sent no valid time coordination".into()));
            }
        };
        let last = self.harness().seen.datagram;
        let mut suspicion = self
            .suspect(expected, actual, &[opened, last])
            .citing(Some(requirement))
            .breaking(requirement);
        suspicion.margin = self.limits()?.0 / 2;
        Err(if self.harness_mut().collect_findings().is_empty() {
            suspicion.into()
        } else {
            Stop::Unsure(actual.into())
        })
    }

    pub async fn open(&mut self, step: &Open) -> Outcome {
        let (wanted, flip) =
            (self.wanted(&step.refused)?, self.maybe(&step.flip_cpcrc, Val::whole)?);
        let plan = Plan { silent: !matches!(wanted, Wanted::Success), ..Plan::default() };
        let open = self.opening(&step.set, &plan, step.stale_cpcrc, flip.unwrap_or(0))?;
        let answer = self.send_opening(&open, plan, &wanted).await?;
        self.judge_status("the Forward_Open", &answer, &wanted)
    }

    pub async fn close(&mut self, step: &Close) -> Outcome {
        let (wanted, mut close) = (self.wanted(&step.refused)?, self.channel()?.open.closing());
        let own = close.triad;
        close.triad.connection_serial =
            self.maybe(&step.connection_serial, Val::whole)?.unwrap_or(own.connection_serial);
        close.triad.device_serial =
            self.maybe(&step.originator_serial, Val::whole)?.unwrap_or(own.device_serial);
        let was_open = self.channel()?.closed.is_none();
        let answer = client::forward_close(self.session, &close).await;
        let answer = answer.map_err(|why| self.unanswered("the Forward_Close", why))?;
        if close.triad == own && was_open {
            self.own.has_closed = true;
            // The harness stays able to ask whether the connection has really gone.
            let mut channel = self.channel_mut()?;
            (channel.closed, channel.sending) = (None, Sending::Nothing);
        }
        if step.any_status {
            Ok(())
        } else {
            self.judge_status("the Forward_Close", &answer, &wanted)
        }
    }

    pub async fn refuse(&mut self, step: &Refuse) -> Outcome {
        let refusal =
            Some(self.maybe(&step.status, Val::whole)?.map_or(Refusal::Cut, Refusal::Status));
        let (bench, began) = (self.bench(), self.harness().evidence.last_packet());
        let is_refused = async |run: &Self| {
            run.session.wait(bench.restart_time, |it| it.seen.refusal.packet > began).await
        };
        self.provoke_opening(Plan { refusal, ..Plan::default() }, is_refused).await?;
        let refused = self.harness().seen.refusal;
        if refused.packet <= began {
            return Err(self.not_reopened());
        }
        if refusal == Some(Refusal::Cut) {
            return self.expect_reopening(refused).await;
        }
        let connection = bench.connection(self.id);
        let is_stray = |(stamp, size): &(Stamp, usize)| {
            stamp.packet > refused.packet && *size == connection.size_from(Role::Originator)
        };
        self.session
            .wait(3 * (connection.rpi + bench.cycle_time), |it| {
                it.seen.stray.as_ref().is_some_and(is_stray)
            })
            .await;
        let Some((stray, _)) = self.harness().seen.stray.filter(is_stray) else { return Ok(()) };
        let mut suspicion = self.suspect(
            "no I/O after an opening that failed",
            "the originator sent some",
            &[refused, stray],
        );
        suspicion.proof = Proof::SoundLab;
        Err(suspicion.into())
    }

    /// No document obliges an originator to open again, so this one must have done so before.
    async fn expect_reopening(&mut self, since: Stamp) -> Outcome {
        if self.harness().reopening.by_itself == Duration::MAX {
            return Err(Stop::Skipped("the originator never opens again by itself".into()));
        }
        if presence::await_originator(self.session, self.id).await {
            return Ok(());
        }
        let mut suspicion = self.suspect(
            "the originator to open again, as after any lost connection",
            "it did not",
            &[since],
        );
        (suspicion.proof, suspicion.margin) = (Proof::RepeatOrHang, self.bench().restart_time);
        Err(suspicion.into())
    }
}
