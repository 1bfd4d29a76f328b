//! The harness as the engine's runner sees it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Channel, End, Sending};
use super::client::{self, Link};
use super::harness::Harness;
use super::lab_check::check_lab;
use super::presence;
use super::steps::{Attempt, Run};
use crate::cip_safety::bench::{Bench, Variable};
use crate::cip_safety::suite::step::Step;
use crate::cip_safety::suite::{CipSafety, opening_value};
use crate::cip_safety::wire::Role;
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::HookCall;
use crate::engine::runner::{Driver, Flaw, Outcome, Stamp, StepDriver, Stop, Suspicion, Timing};
use crate::engine::suite::Val;
use crate::engine::time::Time;
use crate::link::tcp::Content;

impl StepDriver for Harness {
    type Protocol = CipSafety;
    type Attempt = Attempt;

    fn bench(&self) -> Arc<Bench> {
        self.bench.clone()
    }

    fn timing(&self, connection: u16) -> Timing {
        let (cycle, planned) = (self.bench.cycle_time, self.bench.connection(connection));
        let period =
            self.channel().map_or(planned.rpi, |channel| channel.interval(self.bench.role));
        let answer = match self.channel() {
            Some(channel) if channel.end == End::Producer => channel.pings.slowest + period,
            _ => period,
        };
        let (settle, outage) = (2 * (answer + cycle) + cycle / 2, planned.timeout() / 2);
        Timing { early: cycle, variable_lag: cycle, period, settle, outage, slow_answers: None }
    }

    fn last_received(&self, _connection: u16) -> Stamp {
        self.channel()
            .filter(|channel| channel.heard.count > 0)
            .map_or(self.seen.anything, |channel| channel.heard.latest)
    }

    fn last_valid_sent(&self, _connection: u16) -> Stamp {
        self.channel().map_or(Stamp::default(), |channel| channel.last_valid)
    }

    fn new_attempt(&self, _connection: u16) -> Attempt {
        Attempt::default()
    }

    async fn step(run: &mut Run<'_>, step: &Step) -> Outcome {
        match step {
            Step::Connect(it) => run.connect(it).await,
            Step::Open(it) => run.open(it).await,
            Step::Close(it) => run.close(it).await,
            Step::Refuse(it) => run.refuse(it).await,
            Step::Exchange(it) => run.exchange(run.maybe(&it.length, Val::duration)?).await,
            Step::Offer(it) => run.offer(it).await,
            Step::Send(it) => run.send(it).await,
            Step::KeepSending(it) => run.keep_sending(it).await,
            Step::Lose(count) => run.lose(run.eval(count, Val::whole)?).await,
            Step::Stall => run.stall().await,
            Step::Delay(age) => run.delay(run.eval(age, Val::duration)?).await,
            Step::Ping(count) => run.ping(run.eval(count, Val::whole)?).await,
            Step::ExpectOpen(it) => run.expect_open(run.maybe(&it.after, Val::duration)?).await,
            Step::ExpectClosed(it) => {
                run.expect_closed(run.maybe(&it.within, Val::duration)?).await
            }
            Step::ExpectIdle(length) => run.expect_idle(run.eval(length, Val::duration)?).await,

            Step::MeasureExpiry(name) => run.measure_expiry(name).await,
            Step::Request(it) => run.request(it).await,
            Step::Encapsulate(it) => run.encapsulate(it).await,
            Step::Disconnect => {
                run.harness_mut().end_streams(Content::Reset);
                Ok(())
            }
            Step::SafetyReset(kind) => run.safety_reset(run.eval(kind, Val::whole)?).await,
            Step::SetSpareAddress => run.set_spare_address().await,
            Step::FindOnLink => run.find_on_link().await,
            Step::ClaimAddress => run.claim_address().await,
        }
    }

    fn live_value(run: &Run<'_>, name: &str) -> Option<Val> {
        let harness = run.session.state.borrow();
        let (identity, shown) = (&harness.known.identity, harness.known.scid.unwrap_or_default());
        let scid = harness.bench.target.scid.unwrap_or(shown);
        Some(match name {
            "reply.status" => run.own.reply.status.code().into(),
            "reply.data" => Val::Bytes(run.own.reply.data.clone()),
            "reply.same_context" => run.own.same_context.into(),
            "handle" => run.own.handle.into(),
            "identity.vendor" => identity.key.vendor.into(),
            "identity.device_type" => identity.key.device_type.into(),
            "identity.product_code" => identity.key.product_code.into(),
            "identity.major_revision" => identity.key.major_revision.into(),
            "identity.serial" => identity.serial.into(),
            "sccrc" => scid.crc.into(),
            "scts" => scid.time.number().into(),
            "shown.sccrc" => shown.crc.into(),
            "shown.scts" => shown.time.number().into(),
            "arp_probes" => harness.seen.arp_probes.into(),
            _ => {
                let channel = harness.channel().filter(|channel| channel.id == run.id)?;
                return channel_value(channel, name)
                    .or_else(|| opening_value(&harness.bench, &channel.open, name));
            }
        })
    }

    fn is_exchanging(run: &Run<'_>) -> bool {
        run.channel()
            .is_ok_and(|channel| channel.deadline() != Time::NEVER || channel.end == End::Consumer)
    }

    fn ensure_connected(run: &Run<'_>, expected: &str) -> Outcome {
        let is_gone = run.channel().is_ok_and(|channel| {
            let has_stopped = channel.end != End::Producer
                && run.now().since(channel.heard.latest.time) > 2 * run.timing().settle;
            channel.closed.is_some() || has_stopped
        });
        if is_gone {
            Err(Stop::Unsure(format!("the connection ended while the harness expected {expected}")))
        } else {
            Ok(())
        }
    }

    fn ensure_step_is_possible(run: &Run<'_>, step: &Step) -> Outcome {
        match step {
            Step::FindOnLink | Step::ClaimAddress => run
                .session
                .transport
                .borrow()
                .lacks_arp()
                .map_or(Ok(()), |why| Err(Stop::Skipped(why))),
            _ => Ok(()),
        }
    }

    fn ensure_reachable(run: &Run<'_>, variable: Variable, request: &Request) -> Outcome {
        let in_assembly = variable == Variable::ReceivedData
            && run.bench().connection(run.id).readable_assembly.is_some();
        if in_assembly && matches!(request, Request::Read { .. }) {
            Ok(())
        } else {
            run.ensure_offered(request)
        }
    }

    async fn read(run: &mut Run<'_>, variable: Variable, id: u16) -> Outcome<Val> {
        match variable {
            Variable::ReceivedData => run.received_data().await.map(Val::Bytes),
            Variable::SentData => run.read_from_lab(variable, id).await.map(Val::from),
        }
    }

    async fn write(run: &mut Run<'_>, variable: Variable, id: u16, value: Value) -> Outcome {
        if variable == Variable::ReceivedData {
            return Err(Stop::Skipped("`received_data` cannot be written: use `offer`".into()));
        }
        run.write_to_lab(variable, id, value).await
    }

    async fn restore_configuration(run: &mut Run<'_>) -> Outcome {
        Box::pin(run.restore()).await
    }

    async fn reset(link: &Link) -> (Reply, HookCall) {
        presence::reset(link).await
    }
}

fn channel_value(channel: &Channel, name: &str) -> Option<Val> {
    let (heard, target) =
        (&channel.heard, channel.reply.safety.map(|reply| reply.target).unwrap_or_default());
    Some(match name {
        "connection_serial" => channel.open.triad.connection_serial.into(),
        "target.vendor" => target.vendor.into(),
        "target.serial" => target.device_serial.into(),
        "target.connection_serial" => target.connection_serial.into(),
        "device.data" => Val::Bytes(heard.data.clone()),
        "device.dscp" => heard.dscp.into(),
        "device.interval" => (heard.latest.time.since(heard.first.unwrap_or_default().time)
            / heard.count.saturating_sub(1).max(1))
        .into(),
        "device.ping_interval" => heard.ping_interval.into(),
        "device.age" => heard.age.into(),
        "rollovers" => channel.rollovers.into(),
        _ => return None,
    })
}

impl Driver for Harness {
    fn connections(&self) -> Vec<u16> {
        self.bench.connections.iter().map(|connection| connection.id).collect()
    }

    fn times_connected(&self, connection: u16) -> u64 {
        // Only an originator can come back by itself.
        self.openings
            .get(&connection)
            .copied()
            .filter(|_| self.bench.role == Role::Originator)
            .unwrap_or(0)
    }

    async fn first_contact(link: &Link) -> BTreeMap<u16, String> {
        presence::first_contact(link).await
    }

    async fn recover(link: &Link, connection: u16, may_reset: bool) -> (bool, Option<HookCall>) {
        presence::recover(link, connection, may_reset).await
    }

    async fn check_lab(link: &Link, length: Duration, _hooks: &mut Vec<HookCall>) -> Option<Flaw> {
        check_lab(link, length).await
    }

    async fn disconnect(link: &Link) {
        client::leave(link).await;
    }

    /// Each attempt has openings of its own, so that its capture can be read by itself.
    fn begin_attempt(&mut self, connections: &[u16]) {
        if self.is_used {
            self.start_afresh();
            self.collect_findings().clear();
        }
        (self.is_used, self.lost_contact, self.tested) =
            (true, false, connections.first().copied());
    }

    async fn run(run: &mut Run<'_>) -> Outcome {
        let outcome = run.steps(&run.test.test.steps).await;
        if run.bench().role == Role::Target && run.cleanup.reconfigured.is_none() {
            client::leave(run.session).await;
        }
        outcome
    }

    fn device_is_silent(run: &Run<'_>) -> bool {
        run.harness().lost_contact
    }

    fn release(run: &Run<'_>) {
        if let Ok(mut channel) = run.channel_mut() {
            channel.sending = Sending::Nothing;
        }
    }

    fn take_findings(&mut self, during: (Time, Time)) -> Vec<(Option<u16>, Suspicion)> {
        self.collect_findings()
            .drain(..)
            .map(|finding| (None, Suspicion::of_finding(&finding, during)))
            .collect()
    }
}
