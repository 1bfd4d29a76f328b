//! Recordings of simulated pairs, and what inference and `profile check` make of them.

mod checking;
mod dialects;
pub mod habits;
mod layouts;
mod random_profile;

use std::sync::Arc;
use std::time::Duration;

use super::Recording;
use crate::engine::capture::Seen;
use crate::engine::lab::Request;
use crate::engine::yaml::Source;
use crate::isofast::bench::{Bench, Value, Variable};
use crate::isofast::sim::{Device, PERSONALITIES, Pair};
use crate::link::Outgoing;

#[derive(Clone, Copy, Debug)]
struct Traffic {
    seconds: u64,
    has_opening: bool,
    /// The master is then disabled, and enabled again for two more seconds.
    reopens: bool,
    data_changes: bool,
    /// The share of datagrams that the capture misses.
    loss: f64,
    /// The network loses the device's messages for 25 ms in every 100.
    has_gaps: bool,
}

const CHANGING: Traffic = Traffic {
    seconds: 10,
    has_opening: true,
    reopens: false,
    data_changes: true,
    loss: 0.0,
    has_gaps: false,
};
const CONSTANT: Traffic = Traffic { data_changes: false, ..CHANGING };
const MID_CONNECTION: Traffic = Traffic { has_opening: false, ..CHANGING };
const REOPENING: Traffic = Traffic { seconds: 7, reopens: true, ..CHANGING };

/// `bench` has a slave for its device.
fn record(bench: &Bench, traffic: Traffic, seed: u64) -> Recording<'_> {
    record_device(
        bench,
        Device::new(Arc::new(bench.clone()), &PERSONALITIES[0], None, seed),
        traffic,
        seed,
    )
}

fn record_device(bench: &Bench, device: Device, traffic: Traffic, seed: u64) -> Recording<'_> {
    let mut pair = Pair::new(device);
    if traffic.has_gaps {
        let at = |millis| pair.now + Duration::from_millis(millis);
        pair.outages =
            (0..traffic.seconds * 10).map(|it| at(it * 100 + 30)..at(it * 100 + 55)).collect();
    }
    if !traffic.has_opening {
        pair.run(Duration::from_secs(3), &mut |_, _, _| {});
    }
    let mut recording = Recording::new(bench);
    let (mut random, mut frame) = (fastrand::Rng::with_seed(seed), 0);
    let mut tap = |time, _, outgoing: Outgoing<'_>| {
        if random.f64() >= traffic.loss {
            frame += 1;
            let seen = Seen { frame, time, datagram: outgoing.datagram(), cut: false };
            assert!(recording.add(&seen, None).is_continue());
        }
    };
    let reopening = [(Some(0x80), 1), (Some(0), 2)].into_iter().filter(|_| traffic.reopens);
    for (control, seconds) in [(None, traffic.seconds)].into_iter().chain(reopening) {
        for ((_, connection), control) in bench.connections().zip(control.into_iter().cycle()) {
            let request = Request::write(Variable::Control, connection.id, Value::Number(control));
            pair.partner.serve(pair.now, &request);
        }
        let end = pair.now + Duration::from_secs(seconds);
        while traffic.data_changes && pair.now < end {
            pair.run_program(end, &mut tap);
        }
        pair.run(end.since(pair.now), &mut tap);
    }
    recording
}

fn source(text: &str) -> Source {
    Source::from_bytes("draft.yaml", text.as_bytes()).unwrap()
}
