//! What could hide a fault from the test that catches it: a slow hook, or a pause of the device's.

use std::time::Duration;

use super::{Run, Setup, ms};
use crate::engine::outcome::Verdict;
use crate::engine::test_jobs::uses_hooks;
use crate::isofast::suite::Planned;
use crate::link::{Impairments, SimulatedLink};

const HOOK_TIMES: [u64; 3] = [5, 300, 2000];
const PAUSES: [u64; 2] = [80, 400];

/// The ways in which the first of the tests, which fails on this setup, is made to pass.
pub fn ways_to_hide(setup: &Setup, all: &[Planned<'_>], with_pauses: bool) -> Vec<String> {
    let (test, tests) = (&all[0], &all[..1]);
    let alone = setup.run(tests);
    let result = &alone.results[0];
    // Some faults show only after what earlier tests have done.
    if result.verdict != Verdict::Fail {
        return Vec::new();
    }
    let mut variants = Vec::new();
    let is_from_step = result.failure.as_ref().is_some_and(|failure| failure.step.is_some());
    // The passive checker needs no hook, and meets a fault that comes and goes only by chance.
    if uses_hooks(result) && is_from_step {
        let slow = |time| Setup { hook_delay: ms(time), ..setup.clone() };
        variants.extend(HOOK_TIMES.map(|time| (format!("hooks of {time} ms"), slow(time))));
    }
    for start in worst_moments(&alone).into_iter().filter(|_| with_pauses) {
        let paused = |length| Setup {
            impairments: Impairments {
                freezes: vec![(start, ms(length))],
                ..Impairments::default()
            },
            ..setup.clone()
        };
        variants.extend(PAUSES.map(|it| (format!("a pause of {it} ms at {start:?}"), paused(it))));
    }
    // A pause can cover a fault that the test met without provoking it. Another must then find it.
    let passes = |(_, setup): &(String, Setup)| {
        setup.run(tests).results[0].verdict == Verdict::Pass
            && (is_from_step || setup.run(all).with(&[Verdict::Fail]).is_empty())
    };
    let hidden = variants.into_iter().filter(passes);
    hidden.map(|(how, _)| format!("{} passes with {how}", test.info.id)).collect()
}

/// Just before and just after the packet that provoked the offending one reaches the device.
fn worst_moments(run: &Run) -> Vec<Duration> {
    let frames = &run.results[0].failure.as_ref().unwrap().frames;
    let Some(provoking) = frames.iter().rev().nth(1).or(frames.last()) else { return Vec::new() };
    let packet = run.recordings[0].packets().find(|packet| packet.number == *provoking).unwrap();
    let sent = packet.time.since(SimulatedLink::START);
    vec![sent.saturating_sub(ms(1)), sent + Duration::from_micros(100)]
}
