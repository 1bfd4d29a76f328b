use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rstest::rstest;

use super::{Checker, Summary};
use crate::cip_safety::bench::Bench;
use crate::cip_safety::sim::{self, Device, PERSONALITIES};
use crate::cip_safety::wire::Role;
use crate::engine::time::Time;
use crate::link::tcp::{Content, Framer, Packet, Sockets};
use crate::link::{Impairments, SimulatedLink};

type Frames = Vec<(Time, Vec<u8>)>;

fn at(milliseconds: u64) -> Time {
    SimulatedLink::START + Duration::from_millis(milliseconds)
}

/// A simulated target and a conforming originator. `keeps` may lose the originator's datagrams.
fn record(
    personality: &str,
    fault: &str,
    seconds: u64,
    keeps: impl Fn(Time, &Packet) -> bool,
) -> Frames {
    let bench = Arc::new(Bench::sample(Role::Target));
    let (mut sockets, _) = sim::in_virtual_time(
        bench.clone(),
        &sim::quirks(personality, &[fault]),
        (Impairments::default(), Duration::ZERO),
        1,
    );
    let mut partner = Device::new(sockets.now(), Arc::new(bench.reversed()), &[], 2);
    let (mut framer, mut frames, end) = (Framer::default(), Frames::new(), at(1000 * seconds));
    while sockets.now() < end {
        let mut passes = |time, from_partner: bool, packet: &Packet| {
            let is_kept = !from_partner
                || !matches!(packet.content, Content::Datagram { .. })
                || keeps(time, packet);
            frames.extend(is_kept.then(|| (time, framer.frame(packet))));
            is_kept
        };
        sim::turn(&mut partner, &mut sockets, end, &mut passes).unwrap();
    }
    frames
}

/// The findings as `requirement side`, with the assumption where there is one.
fn check(frames: &Frames) -> (Vec<String>, Summary) {
    let mut checker = Checker::new(None);
    (1..).zip(frames).for_each(|(number, (time, frame))| checker.frame(number, *time, frame));
    let summary = checker.finish();
    let findings = checker.findings.take();
    let words = findings.iter().map(|it| {
        format!("{} {} {}", it.requirement, it.sender.side, it.assumes.join(" ")).trim().to_owned()
    });
    (words.collect::<BTreeSet<_>>().into_iter().collect(), summary)
}

#[test]
fn conforming_devices_give_no_finding_across_a_rollover() {
    for personality in PERSONALITIES.iter().filter(|it| it.name != "documents-only") {
        let (findings, summary) = check(&record(personality.name, "", 10, |_, _| true));
        assert_eq!((findings, summary.connections.len()), (vec![], 9), "{}", personality.name);
        assert!(summary.io_packets > 4500 && summary.unknown_io_packets == 0, "{summary}");
    }
}

#[rstest]
#[case("wrong-data-crc", "CIPS-10 target")]
#[case("wrong-complement", "CIPS-11 target")]
#[case("wrong-mode-copy", "CIPS-11 target")]
#[case("wrong-coordination-crc", "CIPS-12 target")]
#[case("assumed-wrong-parity", "CIPS-12 target coordination-bits")]
#[case("producer-misses-rollover", "CIPS-13 target")]
#[case("initial-rollover-ignored", "CIPS-13 target")]
#[case("runs-before-coordination", "CIPS-14 target")]
#[case("assumed-never-pings", "CIPS-15 target ping")]
#[case("assumed-ping-missed", "CIPS-15 target ping")]
#[case("assumed-own-time-stamps", "CIPS-23 target consumer-time")]
#[case("reply-garbles-serial", "ENIP-2 target")]
#[case("zero-session-handle", "ENIP-1 target")]
fn a_faulty_sender_is_found(#[case] fault: &str, #[case] expected: &str) {
    let (findings, _) = check(&record("standard", fault, 10, |_, _| true));
    assert!(findings.iter().any(|finding| finding == expected), "{findings:?}");
    assert!(findings.iter().all(|finding| !finding.ends_with("originator")), "{findings:?}");
}

#[rstest]
#[case("", &[])]
#[case("expectation-off", &["CIPS-22 target"])]
#[case("class-1-timeout-off", &["ENIP-4 target"])]
fn a_receiver_must_close_after_an_outage(#[case] fault: &str, #[case] expected: &[&str]) {
    let (findings, _) =
        check(&record("standard", fault, 3, |time, _| !(at(1000)..at(1300)).contains(&time)));
    assert_eq!(findings, expected);
}

#[test]
fn a_hole_in_the_capture_proves_nothing() {
    let mut frames = record("near-rollover", "", 14, |_, _| true);
    frames.retain(|(time, _)| !(at(2000)..at(11_500)).contains(time));
    assert_eq!(
        check(&frames).0,
        ["CIPS-22 originator complete-capture", "CIPS-22 target complete-capture"]
    );
}

#[test]
fn segments_may_come_twice_and_out_of_order() {
    let mut frames = record("other-stack", "", 1, |_, _| true);
    let is_piece = |frame: &[u8]| frame.len() == 54 + 17 && frame[23] == 6;
    let pairs: Vec<usize> = (1..frames.len())
        .filter(|&at| is_piece(&frames[at - 1].1) && is_piece(&frames[at].1))
        .collect();
    assert!(pairs.len() > 9);
    for &at in pairs.iter().step_by(3).rev() {
        frames.swap(at - 1, at);
        frames.insert(at, frames[at - 1].clone());
    }
    let (findings, summary) = check(&frames);
    assert_eq!((findings, summary.connections.len()), (vec![], 9));
}

#[test]
fn a_lost_segment_costs_only_its_own_opening() {
    let mut frames = record("standard", "", 1, |_, _| true);
    let opening = frames.iter().position(|(_, frame)| frame.len() > 150 && frame[23] == 6).unwrap();
    frames.remove(opening);
    let (findings, summary) = check(&frames);
    assert_eq!((findings, summary.connections.len()), (vec![], 8));
}

#[test]
fn no_damaged_capture_makes_it_panic() {
    let (frames, mut random) =
        (record("standard", "", 1, |_, _| true), fastrand::Rng::with_seed(1));
    let mut findings = 0;
    for _ in 0..60 {
        let mut checker = Checker::decoding();
        for (time, frame) in &frames[..150] {
            let mut frame = frame.clone();
            let place = random.usize(..frame.len() * 3);
            frame.get_mut(place).into_iter().for_each(|byte| *byte = random.u8(..));
            checker.frame(1, *time, &frame);
        }
        findings += checker.findings.take().len();
    }
    assert!(findings > 60);
}
