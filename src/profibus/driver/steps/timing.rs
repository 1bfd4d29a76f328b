//! The watchdog and Tsdr.
//!
//! A request reaches the slave after it was sent and before its answer came. Times are judged by
//! these two bounds, so a slow link widens them and never decides.

use std::time::Duration;

use super::request::cited;
use crate::engine::runner::{Bisection, Outcome, Probe, Script, Stop};
use crate::engine::suite::Val;
use crate::engine::time::{Human, Precision, Window};
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::requester::{ask, flush, transmit};
use crate::profibus::driver::start_up::diagnose;
use crate::profibus::suite::step::{Request, Setup, Tsdr, Watchdog};
use crate::profibus::wire::Service;

const TSDR_SAMPLES: usize = 9;
const DIAG_REQUEST_BYTES: usize = 11;

/// Which bound of a gap is to reach its length.
#[derive(Clone, Copy, PartialEq)]
enum Aim {
    AtMost,
    AtLeast,
}

impl Script<'_, Bus> {
    /// Exchanges data once, stays away, and asks for the diagnosis. The probe's gap is the bound
    /// that its result proves: the least if the slave survived, and else the most.
    async fn probe_watchdog(
        &mut self,
        gap: Duration,
        aim: Aim,
        step: Option<&Watchdog>,
    ) -> Outcome<(Probe, Window)> {
        let (data, meanwhile) =
            (step.and_then(|it| it.data.clone()), step.and_then(|it| it.meanwhile.as_ref()));
        self.send_requests(&Request { data, ..Request::default() }, Service::DataExchange).await?;
        let (session, fed, station) = (self.session, self.own.last.clone(), self.dp_bench().device);
        let (wire, usual) = (
            session.state.borrow().line.least_time(DIAG_REQUEST_BYTES),
            session.state.borrow().usual_delay,
        );
        let due =
            if aim == Aim::AtLeast { fed.arrival.1 + gap } else { fed.arrival.0 + gap - 2 * usual }
                - wire;
        let period = self.own.watchdog.take().unwrap_or(gap) / 3;
        let mut next = fed.arrival.1 + period;
        while let Some(step) = meanwhile.filter(|_| next + period / 2 < due) {
            session.wait_for(next, Precision::Relaxed, |_| false).await;
            let built = self.build(step, Service::SlaveDiag)?;
            transmit(
                session,
                &built.bytes,
                built.parity,
                built.is_wrong.then_some("no valid request"),
            )
            .await;
            // A first request is never taken for a retry, whatever became of this one.
            session.state.borrow_mut().fcbs.clear();
            next += period;
        }
        session.wait_for(due, Precision::Exact, |_| false).await;
        let (diagnosis, reply) =
            diagnose(session, station).await.map_err(|it| self.unanswered(None, it.0, &it.1))?;
        if meanwhile.is_some() && flush(session, station, false).await.is_some() {
            return Err(Stop::Unsure(
                "an earlier answer came too late to be told from the last".into(),
            ));
        }
        let (least, most) =
            (reply.arrival.0.since(fed.arrival.1), reply.arrival.1.since(fed.arrival.0));
        let (accepted, packets) = (diagnosis.is_ready(), reply.packets());
        let gap = if accepted { least } else { most };
        let probe = Probe {
            accepted,
            packets: [fed.sent, reply.sent],
            gap,
            reaction: packets[packets.len() - 1],
        };
        self.own.diagnosis = diagnosis;
        self.keep(reply);
        Ok((probe, Window { min: Some(least), max: Some(most) }))
    }

    /// How far from a limit a probe may land and still count as a look at that limit.
    fn probe_slack(&self) -> Duration {
        let bus = self.session.state.borrow();
        bus.bench.watchdog_tolerance() + 4 * bus.usual_delay
    }

    fn ensure_base_is_known(&self, probe: &Probe) -> Outcome {
        if probe.accepted || !self.own.base_in_doubt {
            return Ok(());
        }
        Err(Stop::Skipped("the watchdog expires early, and the first user byte may select a base of 1 ms: if so, set `slave.watchdog_1ms: true`".into()))
    }

    pub async fn expect_watchdog(&mut self, step: &Watchdog) -> Outcome {
        let tolerance = self.dp_bench().watchdog_tolerance();
        let survives = self.maybe(&step.survives, Val::duration)?;
        let (limit, aim, gap) = match (survives, self.maybe(&step.expires, Val::duration)?) {
            (Some(time), _) => (
                time.saturating_sub(tolerance),
                Aim::AtMost,
                time.saturating_sub(tolerance * 5 / 4),
            ),
            (_, time) => (
                time.unwrap_or_default() + tolerance,
                Aim::AtLeast,
                time.unwrap_or_default() + tolerance * 5 / 4,
            ),
        };
        let (probe, bounds) = self.probe_watchdog(gap, aim, Some(step)).await?;
        let (least, most) = (bounds.min.unwrap_or_default(), bounds.max.unwrap_or_default());
        let (allowed, expected, actual) = match aim {
            Aim::AtMost => (
                Window { min: None, max: Some(limit) },
                "Data_Exch after a gap of",
                "the slave had left it after at most",
            ),
            Aim::AtLeast => (
                Window { min: Some(limit), max: None },
                "Wait_Prm after a gap of",
                "the slave was still in Data_Exch after",
            ),
        };
        self.measured("gap", probe.gap, None, Window::default()).stimulus = true;
        if probe.accepted != survives.is_some() && allowed.contains(probe.gap) {
            self.ensure_base_is_known(&probe)?;
            let (expected, actual) =
                (format!("{expected} {allowed}"), format!("{actual} {}", Human(probe.gap)));
            let suspicion =
                self.breach(cited(&step.requirement), &expected, actual, &probe.evidence());
            let symptom = if probe.accepted {
                "the watchdog expires late"
            } else {
                "the watchdog expires early"
            };
            return Err(if step.meanwhile.is_some() {
                suspicion
            } else {
                suspicion.showing(symptom)
            }
            .into());
        }
        if probe.accepted == survives.is_some() && limit.abs_diff(probe.gap) <= self.probe_slack()
            || probe.accepted && survives.is_some() && least >= limit
        {
            return Ok(());
        }
        Err(Stop::Unsure(format!(
            "the gap was between {} and {}, too far from the limit of {}",
            Human(least),
            Human(most),
            Human(limit)
        )))
    }

    pub async fn measure_watchdog(&mut self) -> Outcome {
        let (nominal, tolerance) =
            (self.session.state.borrow().test_watchdog(), self.dp_bench().watchdog_tolerance());
        let setup = Setup { watchdog: "test_watchdog".parse().ok(), ..Setup::default() };
        let spread = 2 * self.session.state.borrow().usual_delay;
        let limits = (nominal - tolerance, nominal + tolerance);
        let mut bisection =
            Bisection::new(nominal, limits, tolerance / 4 + spread, tolerance / 8 + 2 * spread);
        while let Some(gap) = bisection.next_gap() {
            self.start_slave(&setup).await?;
            let (probe, _) = self.probe_watchdog(gap, Aim::AtLeast, None).await?;
            if probe.gap < limits.0 {
                self.ensure_base_is_known(&probe)?;
            }
            bisection.narrow(probe);
        }
        self.judge_bisection(&bisection, "watchdog")
    }

    /// Skips the test if the link blurs times by more than half of this one.
    pub fn ensure_resolves(&self, time: Duration) -> Outcome {
        let line = self.session.state.borrow().line.clone();
        let cause = match line.physical {
            true if 2 * line.latency <= time => return Ok(()),
            true => format!("holds bytes back for up to {}", Human(line.latency)),
            false => "has no bit timing".into(),
        };
        Err(Stop::Skipped(format!(
            "this link {cause}, so it is too coarse to judge {}: that takes a UART, or a lower rate",
            Human(time)
        )))
    }

    pub async fn measure_tsdr(&mut self, step: &Tsdr) -> Outcome {
        let bench = self.dp_bench();
        let [min, max] =
            [&step.min, &step.max].map(|bits| self.maybe(bits, |it| Ok(bench.bits(it.whole()?))));
        let allowed = Window { min: min?, max: max? };
        self.ensure_resolves(allowed.min.or(allowed.max).unwrap_or_default())?;
        let mut samples = Vec::new();
        for _ in 0..TSDR_SAMPLES {
            let reply = ask(self.session, Service::SlaveDiag, bench.device, Vec::new()).await;
            if reply.answer.is_none() {
                return Err(self.unanswered(None, Service::SlaveDiag, &reply));
            }
            samples.push((reply.arrival.1.since(reply.arrival.0), reply.packets()));
        }
        // The link can only add to a delay, so the shortest one says the most.
        samples.sort_by_key(|(delay, _)| *delay);
        let ((shortest, packets), latency) =
            (&samples[0], self.session.state.borrow().line.latency);
        self.measured("tsdr", *shortest, None, allowed).uncertainty = latency;
        let rounding = bench.bits(1);
        let is_early = Some(*shortest + rounding) < allowed.min;
        let is_late = allowed.max.is_some_and(|max| *shortest > max + 2 * latency + rounding);
        if is_early || is_late {
            let actual = format!("the quickest of {TSDR_SAMPLES} began after {}", Human(*shortest));
            return Err(self
                .breach(
                    cited(&step.requirement),
                    &format!("answers to begin after {allowed}"),
                    actual,
                    packets,
                )
                .into());
        }
        match allowed.max.filter(|max| samples[TSDR_SAMPLES / 2].0 > *max + latency + rounding) {
            Some(max) => Err(Stop::Unsure(format!(
                "most answers came after {}, which the link could explain",
                Human(max)
            ))),
            None => Ok(()),
        }
    }
}
