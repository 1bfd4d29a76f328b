//! Finding the device, and bringing it back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::channel::Channel;
use super::client::{self, Link, NoReply, RETRY};
use super::harness::Harness;
use super::server::Plan;
use crate::cip_safety::bench::Bench;
use crate::cip_safety::wire::cip::{Status, class, supervisor};
use crate::cip_safety::wire::{Role, Unid};
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::HookCall;
use crate::engine::time::Human;

fn bench(link: &Link) -> Arc<Bench> {
    link.state.borrow().bench.clone()
}

/// Waits for a target that restarts, at any address that it may have, until its self-test is over.
pub async fn await_target(link: &Link, patience: Duration) -> Result<(), NoReply> {
    let (deadline, addresses) = (link.now() + patience, bench(link).device_addresses());
    let moved = link.state.borrow().known.interface.is_some();
    for &address in addresses.iter().take(if moved { 2 } else { 1 }).cycle() {
        if link.state.borrow().session.is_none() {
            link.state.borrow_mut().known.address = address;
        }
        let state =
            match client::reach(link, if moved { 10 * RETRY } else { deadline.since(link.now()) })
                .await
            {
                Ok(_) => client::get(link, class::SUPERVISOR, supervisor::STATE).await,
                Err(why) => Err(why),
            };
        match state {
            Ok(state) if state != Some(vec![supervisor::SELF_TESTING]) => break,
            _ if link.now() + RETRY < deadline => link.wait(RETRY, |_| false).await,
            Ok(_) => break,
            Err(why) => return Err(why),
        };
    }
    Ok(())
}

/// Waits until an originator has opened this connection, and those that it opened the last time.
pub async fn await_originator(link: &Link, id: u16) -> bool {
    let is_complete = |harness: &Harness| {
        harness.expected.iter().chain([&id]).all(|id| harness.open_channel(*id).is_some())
    };
    link.wait(bench(link).restart_time, is_complete).await;
    let harness = &mut *link.state.borrow_mut();
    harness.expected = harness.channels.iter().map(|channel| channel.id).collect();
    harness.open_channel(id).is_some()
}

pub async fn reset(link: &Link) -> (Reply, HookCall) {
    let bench = bench(link);
    if bench.role == Role::Target {
        client::leave(link).await;
    }
    let plan = link.state.borrow().server.plan;
    link.state.borrow_mut().start_afresh();
    link.state.borrow_mut().server.plan = plan;
    let (completion, call) = link.ask(Request::Reset).await;
    link.state.borrow_mut().reopening.by_reset = call.duration;
    link.state.borrow_mut().reopening.is_due = false;
    if completion.reply == Reply::Done && bench.role == Role::Target {
        // A target that stays away is the next step's concern.
        await_target(link, bench.restart_time).await.ok();
    } else if !link.state.borrow().channels.is_empty() {
        close_stale_channels(link).await;
    }
    (completion.reply, call)
}

/// What an originator opened while its `reset` hook ran may be from before the restart, or after.
async fn close_stale_channels(link: &Link) {
    let (since, longest) = (link.now(), bench(link).connections.iter().map(|it| it.rpi).max());
    link.state.borrow_mut().channels.iter_mut().for_each(Channel::ping);
    let is_stale =
        |channel: &Channel| channel.opened.time < since && channel.heard.latest.time <= since;
    link.wait(4 * (longest.unwrap_or_default() + bench(link).cycle_time), |harness| {
        !harness.channels.iter().any(is_stale)
    })
    .await;
    for channel in link.state.borrow_mut().channels.iter_mut().filter(|channel| is_stale(channel)) {
        channel.closed = Some(channel.opened);
    }
}

/// What to check in the bench after the refusal of a plain opening.
fn advice(status: Status, tunid: Option<Unid>) -> String {
    match status.code() {
        0x080E => tunid.map_or("check the target's `snn` and `node_id`".into(), |own| {
            format!("the target's TUNID is {own}: correct `snn` and `node_id`")
        }),
        0x080D => "give the target its TUNID first".into(),
        0x080C => "check `crc` and `time` of the target's `configuration`".into(),
        0x080A => "try the other reading of the target's `cpcrc`, and check its `route`".into(),
        0x0110 => "configure the target first, or let the harness do so with `open_type: 1`".into(),
        0x0100 | 0x0105 | 0x0106 | 0x0113 => {
            "stop the other originator, or give its `snn` and `node_id` under `originator`".into()
        }
        0x0114..=0x0116 => {
            "check the target's `vendor`, `device_type`, `product_code` and `revision`".into()
        }
        _ => "check the connection's path, sizes, format and times".into(),
    }
}

/// Opens a connection with the bench's parameters, and waits for the first of the target's packets.
pub async fn try_connection(link: &Link, id: u16, tunid: Option<Unid>) -> Result<(), String> {
    let (bench, plan) = (bench(link), Plan::default());
    let mut open = client::new_opening(link, id, &plan);
    open.seal(bench.target.cpcrc, 0);
    let (answer, _) =
        client::forward_open(link, id, &open, plan, &[]).await.map_err(|why| why.to_string())?;
    let status = answer.reply.status;
    if !status.is_success() {
        return Err(format!(
            "the target refuses to open it with {status}: {}",
            advice(status, tunid)
        ));
    }
    let patience = 2 * open.o_t.rpi.max(open.t_o.rpi) + Duration::from_secs(1);
    match link.wait(patience, |harness| harness.seen.datagram.packet > answer.stamp.packet).await {
        true => Ok(()),
        false => Err(format!(
            "it opens, but no I/O reaches {}: check the firewall for UDP",
            bench.harness.udp()
        )),
    }
}

pub async fn first_contact(link: &Link) -> BTreeMap<u16, String> {
    let bench = bench(link);
    let ids = bench.connections.iter().map(|connection| connection.id);
    if bench.role == Role::Originator {
        let is_complete =
            |harness: &Harness| ids.clone().all(|id| harness.open_channel(id).is_some());
        link.wait(bench.restart_time, is_complete).await;
        let harness = &mut *link.state.borrow_mut();
        harness.expected = harness.openings.keys().copied().collect();
        let why = harness.server.misfit.clone().unwrap_or_else(|| {
            format!(
                "check that it runs at {}, and that its target is {}",
                bench.device.ip,
                bench.harness.tcp()
            )
        });
        let missing = ids.filter(|id| !harness.openings.contains_key(id));
        return missing
            .map(|id| {
                (
                    id,
                    format!(
                        "the originator has not opened connection {id} in {}: {why}",
                        Human(bench.restart_time)
                    ),
                )
            })
            .collect();
    }
    let target = match client::read_target(link).await {
        Ok(target) => target,
        Err(why) => {
            let why = format!(
                "{why} at {}: check its power, its cable and the addresses in the bench",
                bench.device.tcp()
            );
            return ids.map(|id| (id, why.clone())).collect();
        }
    };
    {
        let known = &mut link.state.borrow_mut().known;
        (known.identity, known.scid) =
            (target.identity.unwrap_or_else(|| bench.target.identity.clone()), target.scid);
    }
    let mut untestable = BTreeMap::new();
    for id in ids {
        if let Err(why) = try_connection(link, id, target.tunid).await {
            untestable.insert(id, format!("connection {id}: {why}"));
        }
        client::close_all(link).await;
    }
    client::leave(link).await;
    link.state.borrow_mut().is_used = true;
    untestable
}

async fn is_back(link: &Link, id: u16, patience: Duration) -> bool {
    if bench(link).role == Role::Originator {
        return await_originator(link, id).await;
    }
    let works =
        await_target(link, patience).await.is_ok() && try_connection(link, id, None).await.is_ok();
    client::leave(link).await;
    works
}

pub async fn recover(link: &Link, id: u16, may_reset: bool) -> (bool, Option<HookCall>) {
    let bench = bench(link);
    link.state.borrow_mut().start_afresh();
    let mut outcome = (
        is_back(link, id, if may_reset { bench.reply_time } else { bench.restart_time }).await,
        None,
    );
    if !outcome.0 && may_reset {
        let (_, call) = reset(link).await;
        outcome = (is_back(link, id, bench.reply_time).await, Some(call));
    }
    let harness = &mut *link.state.borrow_mut();
    harness.lost_contact = !outcome.0;
    harness.is_used |= bench.role == Role::Target;
    outcome
}
