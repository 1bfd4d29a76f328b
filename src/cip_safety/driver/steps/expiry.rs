//! Finds out whether a connection is open: `exchange`, `ping`, `expect_open`, `expect_closed`,
//! `expect_idle` and `measure_expiry`.
//!
//! A consumer shows that it is open by answering a new ping, and a producer by going on producing.

use std::time::Duration;

use super::common::Run;
use crate::cip_safety::driver::channel::{Channel, End, Sending};
use crate::cip_safety::driver::client;
use crate::cip_safety::suite::step::Connect;
use crate::cip_safety::wire::Role;
use crate::cip_safety::wire::cip::class;
use crate::engine::runner::{Bisection, Outcome, Probe, Proof, Stamp, Stop};
use crate::engine::time::{Human, Precision, Time, Window};

/// The valid messages on each side of a gap.
const BURST: u8 = 3;

/// The device's packet which shows that the connection was open at `since`.
fn sign_of_life(channel: &Channel, since: Time, cycle_time: Duration) -> Option<Stamp> {
    match channel.end {
        End::Producer => {
            channel.pings.answered.filter(|(ping, _)| ping.time >= since).map(|(_, answer)| answer)
        }
        _ => Some(channel.heard.latest).filter(|latest| latest.time > since + cycle_time),
    }
}

impl Run<'_> {
    /// The shortest and the longest time after which the device's timer may run out, by the rules.
    pub fn limits(&self) -> Outcome<(Duration, Duration)> {
        let channel = self.channel()?;
        Ok(match channel.safety {
            Some(safety) if channel.end == End::Producer => {
                (safety.time_expectation(), safety.time_expectation())
            }
            Some(safety) => (safety.coordination_timeout(), safety.coordination_timeout()),
            None => channel.open.transport_timeout(channel.interval(self.bench().role.other())),
        })
    }

    /// How early and how late a timer may be, and how far a probe keeps from either limit.
    pub fn tolerances(&self) -> Outcome<[Duration; 3]> {
        let (cycle, channel) = (self.bench().cycle_time, self.channel()?);
        // A producer can count ping intervals only as it sends.
        let step = channel
            .safety
            .filter(|_| channel.end == End::Consumer)
            .map_or(Duration::ZERO, |it| it.ping_interval());
        Ok([cycle + channel.age_uncertainty() + step, 2 * cycle + step, cycle / 4])
    }

    /// The requirements that a timer breaks by being early, and by being late.
    fn timer_rules(&self) -> Outcome<[&'static str; 2]> {
        Ok(match self.channel()?.end {
            End::Producer => ["CIPS-24", "CIPS-22"],
            End::Consumer => ["CIPS-28"; 2],
            End::Class1 => ["ENIP-4"; 2],
        })
    }

    pub async fn stall(&mut self) -> Outcome {
        if self.channel()?.end != End::Consumer && self.channel()?.deadline() != Time::NEVER {
            self.channel_mut()?.send_from(self.now(), Sending::Valid);
            self.channel_mut()?.burst = BURST;
            self.until(self.timing().settle, |channel| channel.burst == 0).await;
        }
        self.channel_mut()?.sending = Sending::Nothing;
        Ok(())
    }

    /// Sends valid messages again `gap` after the last, and looks for a sign of life for `rounds`.
    async fn probe(&mut self, gap: Option<Duration>, rounds: u32) -> Outcome<Probe> {
        let (cycle, settle) = (self.bench().cycle_time, self.timing().settle);
        if let Some(gap) = gap {
            let is_aging = !self.channel()?.stamps.wanted_lag.is_zero();
            if !is_aging && matches!(self.channel()?.sending, Sending::Valid) {
                self.stall().await?;
            }
            let due = self.channel()?.last_valid.time + gap;
            self.session
                .wait_for(due, Precision::Exact, |it| {
                    it.channel().is_some_and(|it| it.closed.is_some())
                })
                .await;
        }
        let (before, since, first) =
            (self.channel()?.last_valid, self.now(), self.harness().evidence.last_packet());
        if !matches!(self.channel()?.sending, Sending::Valid) {
            self.channel_mut()?.send_from(since, Sending::Valid);
            self.channel_mut()?.burst = BURST;
        }
        self.channel_mut()?.ping();
        self.channel_mut()?.first_sent = None;
        let has_left = |channel: &Channel| channel.first_sent.is_some() || channel.closed.is_some();
        let is_sending = self.channel()?.deadline() != Time::NEVER;
        self.until(if is_sending { settle } else { Duration::ZERO }, has_left).await;
        let probe = self.channel()?.first_sent;
        let is_decided = |channel: &Channel| {
            channel.closed.is_some() || sign_of_life(channel, since, cycle).is_some()
        };
        for round in 1..=rounds {
            if self.until(settle / 2, is_decided).await {
                break;
            } else if round < rounds {
                self.channel_mut()?.ping();
            }
        }
        let channel = self.channel()?;
        let life = sign_of_life(&channel, since, cycle);
        let probe = probe.or(channel.closed).unwrap_or(Stamp { time: since, packet: first });
        let reaction = life.or(channel.closed).unwrap_or(probe);
        Ok(Probe {
            accepted: life.is_some(),
            packets: [before, probe],
            gap: probe.time.since(before.time),
            reaction,
        })
    }

    pub async fn expect_open(&mut self, after: Option<Duration>) -> Outcome {
        let [early, _, standoff] = self.tolerances()?;
        let (gap, limit) = (
            after.map(|after| after.saturating_sub(early + standoff)),
            self.limits()?.0.saturating_sub(early),
        );
        let interval = self.channel()?.interval(self.bench().role.other());
        if gap.is_some_and(|gap| gap < interval) {
            return Err(Stop::Skipped(
                "the timeout leaves no room for a gap: lengthen it, or shorten `cycle_time`".into(),
            ));
        }
        let probe = self.probe(gap, 6).await?;
        if probe.accepted {
            if gap.is_some() {
                self.measured("gap", probe.gap, None, Window::default()).stimulus = true;
            }
            return Ok(());
        }
        let allowed = after.map_or(limit, |after| after.saturating_sub(early));
        if probe.gap > allowed {
            return Err(Stop::Unsure(format!(
                "the harness left a gap of {}, which may close the connection",
                Human(probe.gap)
            )));
        }
        let actual = gap.map_or("it had closed".into(), |_| {
            format!("it had closed after a gap of {}", Human(probe.gap))
        });
        let mut suspicion = self.suspect("the connection to stay open", actual, &probe.evidence());
        (suspicion.during.0, suspicion.margin) =
            (self.channel()?.opened.time, early + allowed.saturating_sub(probe.gap.max(interval)));
        Err(suspicion.explained_by(self.timer_rules()?[0]).into())
    }

    pub async fn expect_closed(&mut self, within: Option<Duration>) -> Outcome {
        let ([early, late, standoff], (shortest, longest)) = (self.tolerances()?, self.limits()?);
        let was_injecting = matches!(self.channel()?.sending, Sending::Wrong { .. });
        // A timer that is known to be late gets the time that it needs, so that it fails only its own tests.
        let known = self.harness().late_timers.get(&self.id).copied().filter(|_| was_injecting);
        let needed = known.map_or(Duration::ZERO, |gap| (gap * 3 / 2).min(3 * longest));
        let gap = within.map(|within| within.max(needed) + late + standoff);
        let is_aging = !self.channel()?.stamps.lag.is_zero();
        let mut probe = self.probe(gap, 2).await?;
        if !probe.accepted {
            self.expect_alive(probe.packets[1]).await?;
            // A device that was held up answers now, behind the packet that showed it to be alive.
            let (since, cycle) = (probe.packets[1].time, self.bench().cycle_time);
            self.until(cycle, |channel| sign_of_life(channel, since, cycle).is_some()).await;
            if let Some(life) = sign_of_life(&*self.channel()?, since, cycle) {
                (probe.accepted, probe.reaction) = (true, life);
            }
        }
        if !probe.accepted {
            self.relies_on_hearing(probe.packets[1].time, self.now());
            // Beyond this gap the connection would have closed without what the test did.
            let telling = gap.map_or(shortest.saturating_sub(early), |gap| {
                gap + late / 2 + gap.saturating_sub(longest + late)
            });
            let was_told = self.channel()?.closed.is_some()
                || within.is_none() && self.own.has_closed
                || is_aging;
            return match probe.gap > telling && !was_told {
                true => Err(Stop::Unsure(format!(
                    "the harness asked only after {}, too late to tell",
                    Human(probe.gap)
                ))),
                false => Ok(()),
            };
        }
        let Some(within) = within else {
            return Err(self
                .suspect("the connection to be closed", "it was still open", &probe.evidence())
                .into());
        };
        // If silence does not close it either, the timer is at fault and not the check of the messages.
        let control = if was_injecting {
            Some(self.probe(gap, 2).await?).filter(|it| it.accepted)
        } else {
            None
        };
        let is_timer = !was_injecting || control.is_some();
        let probe = control.unwrap_or(probe);
        if is_timer && !is_aging {
            self.note_late_timer(probe.gap);
        }
        let what = if is_aging {
            "old data"
        } else if is_timer {
            "silence"
        } else {
            "wrong messages"
        };
        let (expected, actual) = (
            format!("the connection to close within {}", Human(longest + late)),
            format!("it was still open after {} of {what}", Human(probe.gap)),
        );
        let mut suspicion = self.suspect(expected, actual, &probe.evidence());
        suspicion.margin = probe.gap.saturating_sub(within.min(longest));
        let rule = self.timer_rules()?[1];
        Err(match (is_aging, is_timer) {
            (true, _) => suspicion.breaking("CIPS-23").showing("old data is accepted"),
            (_, true) => suspicion.citing(Some(rule)).breaking(rule).showing("a timer is late"),
            _ => suspicion.showing("wrong messages keep a connection open"),
        }
        .into())
    }

    fn note_late_timer(&self, gap: Duration) {
        let mut harness = self.harness_mut();
        let longest = harness.late_timers.entry(self.id).or_default();
        *longest = gap.max(*longest);
    }

    async fn time_a_request(&mut self) -> Outcome<Duration> {
        let began = self.now();
        let answer = client::get(self.session, class::IDENTITY, 1).await;
        answer.map_err(|why| self.unanswered("an explicit request", why))?;
        Ok(self.now().since(began))
    }

    /// A device that is switched off answers no ping either.
    async fn expect_alive(&mut self, since: Stamp) -> Outcome {
        if self.bench().role == Role::Target {
            let first = self.time_a_request().await?;
            // A device that was paused finds the probe too old, and may close for that alone.
            let may_have_aged = self.now().since(since.time) > self.limits()?.0 / 2;
            let usual = 2 * self.bench().cycle_time;
            if may_have_aged && first > usual && first > self.time_a_request().await? + usual {
                return Err(Stop::Unsure(format!("the device was held up for {}", Human(first))));
            }
            return Ok(());
        }
        match self
            .session
            .wait(self.bench().restart_time, |it| it.seen.anything.packet >= since.packet)
            .await
        {
            true => Ok(()),
            false => Err(Stop::Unsure(
                "the originator has sent nothing since, so it may be switched off".into(),
            )),
        }
    }

    pub async fn exchange(&mut self, length: Option<Duration>) -> Outcome {
        let interval = self.channel()?.interval(self.bench().role);
        if !matches!(self.channel()?.sending, Sending::Valid) {
            self.channel_mut()?.send_from(self.now(), Sending::Valid);
        }
        self.until(length.unwrap_or(3 * interval), |channel| channel.closed.is_some()).await;
        self.expect_open(None).await
    }

    pub async fn ping(&mut self, count: u32) -> Outcome {
        self.require_end(End::Producer, "ping")?;
        for _ in 0..count {
            let (since, settle) = (self.now(), self.timing().settle);
            self.channel_mut()?.ping();
            if !self
                .until(settle, |channel| sign_of_life(channel, since, Duration::ZERO).is_some())
                .await
            {
                let last = self.channel()?.last_valid;
                return Err(self
                    .suspect(
                        "an answer to each ping",
                        format!("one had none after {}", Human(settle)),
                        &[last],
                    )
                    .into());
            }
            self.sleep(self.timing().period).await;
        }
        Ok(())
    }

    pub async fn expect_idle(&mut self, length: Duration) -> Outcome {
        self.require_end(End::Consumer, "expect_idle")?;
        let began = self.latest();
        self.until(length, |channel| channel.heard.left_idle.is_some()).await;
        let (left_idle, last_wrong) =
            self.channel().map(|channel| (channel.heard.left_idle, channel.last_wrong))?;
        let Some(left_idle) = left_idle else {
            let is_heard = self.latest().packet > last_wrong.unwrap_or(began).packet;
            return match (is_heard, last_wrong) {
                (true, _) => Ok(()),
                (false, Some(wrong)) => self.expect_alive(wrong).await,
                (false, None) => Err(Stop::Unsure("the producer sent nothing in that time".into())),
            };
        };
        let cause = last_wrong.filter(|wrong| wrong.packet < left_idle.packet);
        let actual = if cause.is_some() {
            "it took a faulty one"
        } else {
            "it ran or stamped its data without one"
        };
        let evidence: Vec<Stamp> = cause.into_iter().chain([left_idle]).collect();
        let mut suspicion = self.suspect(
            "the producer to stay idle until a valid time coordination",
            actual,
            &evidence,
        );
        suspicion.proof = Proof::Given;
        let rule = if cause.is_some() { "CIPS-12" } else { "CIPS-14" };
        Err(suspicion.citing(cause.is_none().then_some(rule)).breaking(rule).into())
    }

    pub async fn measure_expiry(&mut self, name: &str) -> Outcome {
        let ([early, late, standoff], (shortest, longest)) = (self.tolerances()?, self.limits()?);
        let limits = (shortest.saturating_sub(early), longest + late);
        let mut bisection = Bisection::new(longest, limits, standoff, standoff.max(longest / 200))
            .starting_at(self.measured_before(name));
        let (mut is_open, mut is_early) = (true, false);
        while let Some(gap) = bisection.next_gap() {
            if !is_open {
                self.connect(&Connect::default()).await?;
            }
            let probe = self.probe(Some(gap), 2).await?;
            (is_open, is_early) =
                (probe.accepted, is_early || !probe.accepted && probe.gap < limits.0);
            if probe.accepted && probe.gap > limits.1 {
                self.note_late_timer(probe.gap);
            }
            bisection.narrow(probe);
        }
        let rule = self.timer_rules()?[usize::from(!is_early)];
        self.judge_bisection(&bisection, name)
            .map_err(|stop| stop.map_suspicion(|it| it.citing(Some(rule)).breaking(rule)))
    }
}
