//! The steps that change what a target stores, and putting that back.

use std::time::Duration;

use super::common::Run;
use crate::cip_safety::bench::Change;
use crate::cip_safety::driver::client::{self, NoReply};
use crate::cip_safety::driver::presence;
use crate::cip_safety::driver::server::Plan;
use crate::cip_safety::wire::bytes::join;
use crate::cip_safety::wire::cip::{
    INTERFACE_CONFIGURATION, Request, Status, class, service, supervisor,
};
use crate::cip_safety::wire::{Role, SafetySegment, Unid};
use crate::engine::lab;
use crate::engine::runner::{Outcome, Stop};
use crate::link::tcp::Content;

/// The types of Safety_Reset.
const RESTART: u8 = 0;
const OUT_OF_BOX: u8 = 1;
/// A target that keeps its TCP connection this long after Safety_Reset restarts only its safety layer.
const SHUTDOWN_TIME: Duration = Duration::from_secs(2);

impl Run<'_> {
    async fn command(&self, request: Request<'_>) -> Result<Status, NoReply> {
        Ok(client::ask(self.session, request).await?.reply.status)
    }

    async fn restart(&self, kind: u8) -> Result<Status, NoReply> {
        let (bench, link) = (self.bench(), self.session);
        client::close_all(link).await;
        let data = join![kind, bench.target.password, self.harness().known.tunid];
        // A target may restart before its reply has left.
        match self.command(Request::to(class::SUPERVISOR, service::SAFETY_RESET, &data)).await {
            Ok(status) if !status.is_success() => return Ok(status),
            Err(NoReply::Unreachable) => return Err(NoReply::Unreachable),
            _ => {}
        }
        link.wait(SHUTDOWN_TIME, |harness| !harness.has_stream()).await;
        let session = self.harness().session;
        session
            .into_iter()
            .for_each(|stream| self.harness_mut().end_stream(stream, Content::Reset));
        self.harness_mut().known.configuration_changed |= kind != RESTART;
        presence::await_target(link, bench.restart_time).await.map(|()| Status::SUCCESS)
    }

    pub async fn safety_reset(&mut self, kind: u8) -> Outcome {
        self.require_consent(Change::SafetyReset)?;
        let has_moved = self.harness().known.interface.is_some();
        if kind != RESTART || has_moved {
            self.require_consent(Change::Tunid)?;
            let is_blank = self.harness().known.scid.is_some_and(|scid| scid.is_zero());
            if !is_blank && !self.bench().can_configure() {
                let why = "this may erase the configuration: add `configuration` to `allow_changes`, and give its data";
                return Err(Stop::Skipped(why.into()));
            }
            self.cleanup.reconfigured = Some("a Safety_Reset");
        }
        match self
            .restart(kind)
            .await
            .map_err(|why| self.unanswered("a request after Safety_Reset", why))?
        {
            status if status.is_success() => Ok(()),
            status => Err(Stop::Skipped(format!(
                "the target refuses Safety_Reset with {status}: check its `password`"
            ))),
        }
    }

    async fn write_interface(&self, data: &[u8]) -> Result<Status, NoReply> {
        self.command(Request {
            service: service::SET,
            data,
            ..Request::get(class::TCP_IP, 1, INTERFACE_CONFIGURATION)
        })
        .await
    }

    pub async fn set_spare_address(&mut self) -> Outcome {
        self.require_consent(Change::Address)?;
        let read = client::get(self.session, class::TCP_IP, INTERFACE_CONFIGURATION).await;
        let original = read
            .map_err(|why| self.unanswered("a read of its address", why))?
            .filter(|data| data.len() > 4);
        let (Some(original), Some(spare)) = (original, self.bench().spare_address) else {
            return Err(Stop::Skipped(
                "the target does not show its address in the TCP/IP object".into(),
            ));
        };
        self.harness_mut().known.interface.get_or_insert(original.clone());
        self.cleanup.reconfigured = Some("a change of the address");
        let written = self.write_interface(&join![spare.to_bits(), original[4..]]).await;
        match written.map_err(|why| self.unanswered("the write of a new address", why))? {
            status if status.is_success() => Ok(()),
            status => {
                self.harness_mut().known.interface = None;
                Err(Stop::Skipped(format!(
                    "the target need not take a new address, and answers {status}"
                )))
            }
        }
    }

    /// Puts the address, the TUNID and the configuration back, in that order.
    pub async fn restore(&mut self) -> Outcome {
        let can_reset = self.session.lab.borrow().lacks(&lab::Request::Reset).is_none();
        let is_target = self.bench().role == Role::Target;
        let mut outcome = if is_target {
            self.restore_target().await
        } else {
            Err("it has given up its address".into())
        };
        if outcome.is_err() && can_reset {
            self.reset().await?;
            outcome = if is_target { self.restore_target().await } else { Ok(()) };
        }
        client::leave(self.session).await;
        outcome.map_err(Stop::Broken)?;
        self.cleanup.reconfigured = None;
        Ok(())
    }

    async fn restore_target(&mut self) -> Result<(), String> {
        let (bench, link) = (self.bench(), self.session);
        let done = |what: &str, outcome: Result<Status, NoReply>| match outcome {
            Ok(status) if status.is_success() => Ok(()),
            Ok(status) => Err(format!("{what} is refused with {status}")),
            Err(why) => Err(format!("{what} failed: {why}")),
        };
        presence::await_target(link, bench.restart_time).await.map_err(|why| why.to_string())?;
        let interface = self.harness().known.interface.clone();
        if let Some(original) = interface {
            done("the write of its own address", self.write_interface(&original).await)?;
            // A faulty target restarts at once.
            link.wait(4 * bench.cycle_time, |harness| !harness.has_stream()).await;
            presence::await_target(link, bench.restart_time)
                .await
                .map_err(|why| why.to_string())?;
        }
        for _ in 0..4 {
            let target = client::read_target(link).await.map_err(|why| why.to_string())?;
            let tunid = target.tunid.unwrap_or(self.harness().known.tunid);
            self.harness_mut().known.tunid = tunid;
            let has_moved = self.harness().known.address != bench.device.ip;
            if has_moved || target.state == Some(supervisor::ABORT) {
                self.restart_if_allowed(RESTART).await?;
            } else if target.state == Some(supervisor::WAITING_FOR_TUNID) || tunid == Unid::UNSET {
                let own = join![bench.target.unid];
                done(
                    "Propose_TUNID",
                    self.command(Request::to(class::SUPERVISOR, service::PROPOSE_TUNID, &own))
                        .await,
                )?;
                done(
                    "Apply_TUNID",
                    self.command(Request::to(class::SUPERVISOR, service::APPLY_TUNID, &own)).await,
                )?;
                self.harness_mut().known.tunid = bench.target.unid;
            } else if tunid != bench.target.unid {
                self.restart_if_allowed(OUT_OF_BOX).await?;
            } else {
                self.harness_mut().known.interface = None;
                let is_changed = self.harness().known.configuration_changed
                    || target.scid.is_some_and(|scid| Some(scid) != bench.target.scid);
                return if is_changed && bench.can_configure() {
                    done("the type 1 SafetyOpen", self.configure().await)
                } else {
                    Ok(())
                };
            }
        }
        Err("it does not keep its address and TUNID".into())
    }

    async fn restart_if_allowed(&self, kind: u8) -> Result<(), String> {
        if !self.bench().allows(Change::SafetyReset) {
            return Err("it needs a Safety_Reset, which `allow_changes` does not list".into());
        }
        let status = self.restart(kind).await.map_err(|why| why.to_string())?;
        status.is_success().then_some(()).ok_or(format!("Safety_Reset is refused with {status}"))
    }

    async fn configure(&self) -> Result<Status, NoReply> {
        let (bench, plan) = (self.bench(), Plan { silent: true, ..Plan::default() });
        let id =
            bench.connections.iter().find(|it| it.safety.is_some()).map_or(self.id, |it| it.id);
        client::close_all(self.session).await;
        let mut open = client::new_opening(self.session, id, &plan);
        open.path.configuration = Some(bench.target.configuration.clone());
        open.path.safety = open
            .safety()
            .zip(bench.target.scid)
            .map(|(segment, scid)| SafetySegment { scid, ..segment }.encode());
        open.seal(bench.target.cpcrc, 0);
        let status = client::forward_open(self.session, id, &open, plan, &[]).await?.0.reply.status;
        self.harness_mut().known.configuration_changed &= !status.is_success();
        Ok(status)
    }
}
