//! `measure_downtime`: polls a redundant slave as a plain master would, while the lab interrupts it.

use std::cell::Cell;
use std::time::Duration;

use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request as LabRequest};
use crate::engine::runner::{Outcome, Script, Session, Stamp, Stop};
use crate::engine::suite::Val;
use crate::engine::time::{Human, Time, Window};
use crate::profibus::bench::{Bench, Variable};
use crate::profibus::driver::bus::Bus;
use crate::profibus::driver::requester::{counted, send};
use crate::profibus::driver::start_up::standard_parameters;
use crate::profibus::suite::step::{Downtime, Fcb, Interruption};
use crate::profibus::wire::diagnosis::{PRM_REQ, STAT_DIAG};
use crate::profibus::wire::parameters::{WD_BASE, watchdog_factors};
use crate::profibus::wire::{Frame, Parameters, Service};

/// Keeps some stations in data exchange, with one request to each in a cycle.
struct Poller {
    parameters: Vec<u8>,
    /// Each station, with the service that it needs next.
    stations: Vec<(u8, Service)>,
    last_data: Stamp,
    /// The two Data_Exchange requests around the longest gap in which no station gave data.
    longest: [Stamp; 2],
    last_trouble: Option<Time>,
}

impl Poller {
    async fn cycle(&mut self, session: &Session<Bus>, bench: &Bench) {
        for (station, service) in &mut self.stations {
            let data = match service {
                Service::SetPrm => self.parameters.clone(),
                Service::ChkCfg => bench.slave.configuration.clone(),
                Service::DataExchange => bench.slave.idle_outputs(bench.slave.lengths.outputs),
                _ => Vec::new(),
            };
            let request = counted(
                &session.state.borrow(),
                Frame::request(*service, bench.harness, *station, data),
                Fcb::Next,
            );
            let reply = send(session, &request, false, false).await;
            let has_data = *service == Service::DataExchange && reply.is_served();
            *service = match (*service, reply.diagnosis()) {
                _ if !reply.is_served() => Service::SlaveDiag,
                (Service::SlaveDiag, Some(it)) if it.has(PRM_REQ) => Service::SetPrm,
                (Service::SlaveDiag, Some(it)) if it.is_ready() && !it.has(STAT_DIAG) => {
                    Service::DataExchange
                }
                (Service::SetPrm, _) => Service::ChkCfg,
                (Service::DataExchange, _) => Service::DataExchange,
                _ => Service::SlaveDiag,
            };
            if !has_data {
                self.last_trouble = Some(session.now());
                continue;
            }
            if reply.sent.time.since(self.last_data.time)
                > self.longest[1].time.since(self.longest[0].time)
            {
                self.longest = [self.last_data, reply.sent];
            }
            self.last_data = reply.sent;
        }
        session.wait(bench.slave.min_interval.max(bench.cycle_time / 4), |_| false).await;
    }

    fn downtime(&self) -> Duration {
        self.longest[1].time.since(self.longest[0].time)
    }

    fn is_exchanging(&self) -> bool {
        self.stations.iter().all(|(_, service)| *service == Service::DataExchange)
    }
}

impl Script<'_, Bus> {
    pub fn interruption(&self, step: &Downtime) -> LabRequest {
        match step.during {
            Interruption::Reload => {
                LabRequest::Reload { variant: "unchanged".into(), bench: self.dp_bench() }
            }
            Interruption::SwitchOver => {
                LabRequest::write(Variable::SwitchOver, self.id, Value::Number(1))
            }
        }
    }

    pub async fn measure_downtime(&mut self, step: &Downtime) -> Outcome {
        let (session, bench, request) = (self.session, self.dp_bench(), self.interruption(step));
        let standard = standard_parameters(&bench);
        let factors = self
            .own
            .watchdog
            .take()
            .and_then(|it| watchdog_factors(it, WD_BASE))
            .unwrap_or(standard.factors);
        let partner = bench.partner_station().filter(|_| step.during == Interruption::Reload);
        let stations =
            [bench.device].into_iter().chain(partner).map(|it| (it, Service::SlaveDiag)).collect();
        let (parameters, last_data) =
            (Parameters { factors, ..standard }.encode(), self.own.last.sent);
        let mut poller =
            Poller { parameters, stations, last_data, longest: [last_data; 2], last_trouble: None };
        while !poller.is_exchanging() {
            if self.now() > self.started + 2 * bench.patience {
                return Err(Stop::Broken(
                    "a redundant module does not reach data exchange: check its station".into(),
                ));
            }
            poller.cycle(session, &bench).await;
        }
        poller.cycle(session, &bench).await;
        (poller.longest, poller.last_trouble) = ([poller.last_data; 2], None);

        // A cycle in which no station answers is the longest.
        let slowest =
            session.state.borrow().nominal_answer_time() + session.state.borrow().wire_time();
        let cycle = (slowest + bench.cycle_time / 4) * poller.stations.len() as u32;
        let limit = self.eval(&step.max, Val::duration)? + cycle * step.cycles;
        if step.during == Interruption::SwitchOver {
            self.cleanup.written.push((Variable::SwitchOver, self.id, Value::Number(1)));
        }
        let finished = Cell::new(Time::NEVER);
        let asking = async {
            let reply = self.ask(request).await;
            finished.set(if reply.is_ok() { session.now() } else { Time(0) });
            reply
        };
        let polling = async {
            let is_over = |it: &Poller, now: Time| {
                it.is_exchanging()
                    && it.last_trouble.is_some_and(|at| now > at.max(finished.get()) + limit)
            };
            while !is_over(&poller, session.now())
                && session.now() < finished.get() + bench.patience + limit
            {
                poller.cycle(session, &bench).await;
            }
        };
        match tokio::join!(asking, polling).0 {
            Ok(Reply::Rejected(why)) => {
                return Err(Stop::Broken(format!("the device rejected the interruption: {why}")));
            }
            Err(skipped @ Stop::Skipped(_)) => {
                self.cleanup.written.clear();
                return Err(skipped);
            }
            reply => reply?,
        };
        if poller.last_trouble.is_none() {
            return Err(Stop::Broken(
                "the hook has finished, and the slave was never interrupted: check the hook".into(),
            ));
        }
        if self.now().since(poller.last_data.time) > poller.downtime() {
            poller.longest = [poller.last_data, session.state.borrow().last_sent];
        }
        let allowed = Window { min: None, max: Some(limit) };
        self.measured("downtime", poller.downtime(), None, allowed).uncertainty = cycle;
        if poller.downtime() <= limit {
            return Ok(());
        }
        let mut suspicion = self.breach(
            None,
            &format!("a downtime of {allowed}"),
            format!("it was {}", Human(poller.downtime())),
            &poller.longest,
        );
        suspicion.margin = poller.downtime() - limit;
        Err(suspicion.into())
    }
}
