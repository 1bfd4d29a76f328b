//! Plain traffic that shows whether the lab could have caused a failure.
//!
//! One connection that ends is no sign of a bad lab, since a faulty device does that too. Packets
//! that go missing or stall are one, and so are several connections that end together.

use std::time::Duration;

use super::channel::Channel;
use super::client::{self, Link};
use super::harness::Harness;
use super::presence;
use crate::cip_safety::wire::Role;
use crate::cip_safety::wire::cip::class;
use crate::engine::runner::{DisturbanceKind, Flaw};
use crate::engine::time::{Human, Time};

pub async fn check_lab(link: &Link, length: Duration) -> Option<Flaw> {
    let bench = link.state.borrow().bench.clone();
    link.state.borrow_mut().start_afresh();
    let ids: Vec<u16> = link.state.borrow().openings.keys().copied().collect();
    if bench.role == Role::Target {
        for id in ids {
            presence::try_connection(link, id, None).await.ok();
        }
    } else if link.state.borrow().reopening.by_itself != Duration::MAX {
        presence::await_originator(link, *ids.first()?).await;
    }
    let shortest = bench.connections.iter().map(|connection| connection.timeout()).min()?;
    let (started, mut signs, mut quickest) = (link.now(), Vec::new(), Duration::MAX);
    while link.now().since(started) < length {
        let began = link.now();
        link.state.borrow_mut().channels.iter_mut().for_each(Channel::ping);
        if bench.role == Role::Target && client::get(link, class::IDENTITY, 1).await.is_ok() {
            let took = link.now().since(began);
            quickest = quickest.min(took);
            let is_own = link
                .state
                .borrow()
                .health
                .between(began, link.now())
                .any(|it| it.kind == DisturbanceKind::Late && it.size > took / 4);
            signs.extend(
                (took - quickest > shortest / 2 && !is_own)
                    .then(|| format!("a reply was held up for {}", Human(took))),
            );
        }
        let slowest = link
            .state
            .borrow()
            .channels
            .iter()
            .map(|it| it.pings.slowest + it.interval(bench.role))
            .max();
        link.wait(slowest.unwrap_or(shortest) + shortest / 4, |_| false).await;
    }
    let ended = link.now();
    if bench.role == Role::Target {
        client::leave(link).await;
    } else {
        let together = joint_closings(&link.state.borrow(), started, shortest);
        signs.extend((0..together).map(|_| "several connections ended at one moment".to_owned()));
    }
    let harness = &mut *link.state.borrow_mut();
    harness.is_used = true;
    let outages = harness
        .health
        .between(started, ended)
        .filter(|it| it.kind != DisturbanceKind::Late && it.size >= shortest / 2);
    signs.extend(outages.map(|it| it.describe()));
    match &signs[..] {
        [first, _, ..] => {
            Some(Flaw::Outages(format!("with plain traffic, {first}, and not only once")))
        }
        _ => harness
            .health
            .has_reordered()
            .then(|| Flaw::Disorder("the network reorders the device's packets".into())),
    }
}

/// How often an originator has given up two working connections or more within `span` of each other.
fn joint_closings(harness: &Harness, since: Time, span: Duration) -> usize {
    let mut times: Vec<Time> = harness
        .channels
        .iter()
        .filter(|it| it.heard.count > 0)
        .filter_map(|it| Some(it.closed?.time))
        .filter(|time| *time > since)
        .collect();
    times.sort();
    times.chunk_by(|a, b| b.since(*a) < span).filter(|together| together.len() > 1).count()
}
