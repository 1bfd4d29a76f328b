//! Finding out whether a connection is open, by sending its next valid frame at a chosen time.

use std::time::Duration;

use crate::engine::runner::Probe;
use crate::engine::runner::Stamp;
use crate::engine::runner::{Outcome, Proof, Stop, Suspicion};
use crate::engine::time::{Human, Time, Window};
use crate::isofast::driver::connection::{Flow, LossCause, Phase};
use crate::isofast::driver::script::Script;
use crate::isofast::wire::Role;
use crate::link::Precision;

/// A timer that is this much too late is so beyond doubt, and the test need not repeat.
const GROSSLY_LATE: Duration = Duration::from_millis(100);

/// One of the device's two timers, with the requirements that it breaks by being wrong.
#[derive(Clone, Copy)]
pub struct DeviceTimer {
    name: &'static str,
    pub if_late: &'static str,
    if_early: &'static str,
}

impl DeviceTimer {
    pub fn late(self, suspicion: Suspicion) -> Suspicion {
        suspicion.showing(format!("{} expires late", self.name)).breaking(self.if_late)
    }

    pub fn early(self, suspicion: Suspicion) -> Suspicion {
        suspicion.showing(format!("{} expires early", self.name)).breaking(self.if_early)
    }
}

impl Script<'_> {
    pub fn running_timer(&self) -> DeviceTimer {
        let device_is_master = self.device() == Role::Master;
        let in_data = self.with_connection(|c| {
            c.phase != Phase::Refused
                && (c.has_sent_data() || (c.phase == Phase::Data && device_is_master))
        });
        match in_data {
            true => DeviceTimer { name: "ActiveWDT", if_late: "WDT-1", if_early: "WDT-2" },
            false => DeviceTimer { name: "OpenTMO", if_late: "TMO-1", if_early: "TMO-2" },
        }
    }

    async fn hold_until(&self, time: Time) -> Outcome {
        let id = self.id;
        self.session
            .wait_for(time, Precision::Exact, |state| state.connections[&id].moved.is_some())
            .await;
        self.resume();
        self.ensure_nothing_was_accepted()
    }

    /// Sends the next valid frame at this time. If no answer comes, the device must show that it
    /// lives, and an answer that comes even then counts.
    pub async fn probe_at(&mut self, time: Time) -> Outcome<Probe> {
        let probe = self.send_probe(time).await?;
        if probe.accepted {
            return Ok(probe);
        }
        let (sent, settle) = self.with_connection(|c| (c.fed.stamp, c.settle()));
        if sent.time >= time {
            self.relies_on_hearing(sent.time, sent.time + settle);
        }
        Ok(match self.prove_alive_and_listen().await? {
            Some(reaction) => {
                let (before, gap) = (probe.packets[0], sent.time.since(probe.packets[0].time));
                Probe { accepted: true, packets: [before, sent], gap, reaction }
            }
            None => probe,
        })
    }

    async fn send_probe(&self, time: Time) -> Outcome<Probe> {
        self.hold_until(time).await?;
        let (reopened, before, answers) = self.with_connection(|c| {
            let reopened = self.has_reopened(c);
            (reopened, if reopened { c.fed_before } else { c.fed.stamp }, c.counts.answers)
        });
        let shown =
            self.loss().filter(|loss| loss.cause != LossCause::Unanswered).map(|loss| loss.stamp);
        let closed = |at: Stamp| Probe {
            accepted: false,
            packets: [before, at],
            gap: at.time.since(before.time),
            reaction: shown.unwrap_or(self.latest()),
        };
        if reopened {
            return Ok(closed(shown.unwrap_or(self.latest())));
        }
        // Even a device that shows IDLE is asked, because it might still take the frame.
        self.send_due(true);
        let settle = self.with_connection(|c| 2 * c.settle());
        self.wait_for(self.now() + settle, |c| c.counts.answers > answers || self.has_reopened(c))
            .await;
        if !self.with_connection(|c| c.is_sent()) {
            return Err(Stop::Unsure("the harness could not send".into()));
        }
        let (sent, accepted) = self.with_connection(|c| {
            (
                c.fed.stamp,
                c.counts.answers > answers && !matches!(c.phase, Phase::Closing | Phase::Closed),
            )
        });
        Ok(if accepted {
            Probe { accepted, reaction: self.with_connection(|c| c.answered), ..closed(sent) }
        } else {
            closed(shown.unwrap_or(sent))
        })
    }

    pub async fn expect_open(&mut self, timer: Option<Duration>) -> Outcome {
        self.take_control().await?;
        let (tolerance, before) = self.with_connection(|c| (c.tolerance, c.fed.stamp));
        let limit = timer.map(|timer| timer.saturating_sub(tolerance.early()));
        let running = self.running_timer();
        self.hold_until(
            before.time + limit.unwrap_or_default().saturating_sub(tolerance.standoff()),
        )
        .await?;
        if self.loss().is_none() {
            match timer {
                Some(_) => self.take_turn(true).await,
                None => self.take_turn_after_wrong_frame().await,
            }
        }
        if let Some(limit) = limit {
            let gap =
                self.loss().map_or(self.with_connection(|c| c.fed.gap.0), |loss| loss.starved);
            self.measured("gap_survived", gap, timer, Window { min: None, max: Some(limit) })
                .stimulus = true;
        }
        match self.ensure_connected(&match limit {
            Some(limit) => format!("the connection to survive any gap up to {}", Human(limit)),
            None => "the connection to stay open".into(),
        }) {
            Err(Stop::Unsure(_)) if self.with_connection(|c| c.timer()) < tolerance.least_wdt() => {
                return Err(Stop::Skipped(format!(
                    "raise `active_wdt` to {}: it leaves no room at this ProductionRate and cycle_time",
                    Human(tolerance.least_wdt())
                )));
            }
            Err(stop) if timer.is_some() => return Err(stop.map_suspicion(|it| running.early(it))),
            outcome => outcome?,
        }
        self.keep_data_flowing();
        Ok(())
    }

    pub fn keep_data_flowing(&self) {
        self.with_connection(|c| c.flow = if c.in_data() { Flow::Running } else { Flow::Held });
    }

    pub async fn expect_closed(&mut self, timer: Option<Duration>) -> Outcome {
        self.take_control().await?;
        let (tolerance, fed, answered) =
            self.with_connection(|c| (c.tolerance, c.fed, c.answered.time));
        let limit = timer.map(|timer| timer + tolerance.late());
        let running = self.running_timer();
        let planned = limit.map_or(self.now(), |limit| fed.latest + limit + tolerance.standoff());
        let probe = self.probe_at(planned.max(self.now())).await?;
        if let Some(limit) = limit {
            let (name, allowed) =
                ("closed_after", Window { min: None, max: Some(limit + 2 * tolerance.standoff()) });
            let name = if probe.accepted { "still_open_after" } else { name };
            let allowed = Window {
                max: allowed.max.map(|max| max + fed.latest.since(fed.stamp.time)),
                ..allowed
            };
            let allowed =
                if probe.accepted { Window { max: Some(limit), ..allowed } } else { allowed };
            self.measured(name, probe.gap, timer, allowed).stimulus = true;
        }
        if probe.accepted {
            let expected = match limit {
                Some(limit) => format!(
                    "the connection to be closed {} after the last valid frame",
                    Human(limit)
                ),
                None => "the connection to be closed".into(),
            };
            let actual = format!("the device accepted a frame after {}", Human(probe.gap));
            let mut suspicion = self.suspect(expected, actual, &probe.evidence());
            suspicion.margin =
                probe.gap.saturating_sub(fed.timer + tolerance.cycle).max(tolerance.cycle);
            // The device's answer proves when it had the frame before, whatever the network did.
            let proven_gap = probe.packets[1].time.since(answered.max(fed.latest));
            if timer.is_none() || proven_gap > fed.timer + tolerance.late() + GROSSLY_LATE {
                suspicion.proof = Proof::SoundLab;
            }
            return Err(if timer.is_some() { running.late(suspicion) } else { suspicion }.into());
        }
        let overshoot = probe.packets[1].time.since(planned);
        if timer.is_some() && overshoot > tolerance.standoff() {
            return Err(Stop::Unsure(format!(
                "the harness asked {} late, so a late timer could hide",
                Human(overshoot)
            )));
        }
        Ok(())
    }

    pub async fn expect_rejected(&mut self) -> Outcome {
        self.take_control().await?;
        self.resume();
        let was_live = self.with_connection(|c| !matches!(c.phase, Phase::Closed | Phase::Refused));
        if was_live && self.loss().is_none() {
            self.take_turn_after_wrong_frame().await;
            if self.loss().is_none() {
                self.session.state.borrow_mut().rejections.survived += 1;
                self.keep_data_flowing();
                return Ok(());
            }
        }
        if was_live {
            self.session.state.borrow_mut().rejections.closed += 1;
            self.note(
                "the device closed the connection after the wrong frame, which is allowed".into(),
            );
        }
        if self.prove_alive_and_listen().await?.is_some() {
            let why =
                "an answer came after the connection seemed closed, and may be to the wrong frame";
            return Err(Stop::Unsure(why.into()));
        }
        Ok(())
    }
}
