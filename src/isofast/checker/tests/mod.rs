//! Recordings, the damage that capturing does to them, and the checker's verdict on them.

mod recorded;
mod simulated;

use std::net::SocketAddrV4;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::summary::Analysis;
use super::{Checker, Decoder, Finding, Sides, listing};
use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::wire::Role;

#[derive(Clone, Debug)]
struct Packet {
    time: Time,
    sender: Role,
    source: SocketAddrV4,
    destination: SocketAddrV4,
    payload: Vec<u8>,
    identification: Option<u16>,
    cut: bool,
    ip_options: bool,
}

impl Packet {
    fn datagram(&self) -> Datagram<'_> {
        let Packet { source, destination, ip_options, .. } = *self;
        Datagram { source, destination, payload: &self.payload, ip_options, fragmented: false }
    }

    fn seen(&self, frame: u64) -> Seen<'_> {
        Seen { frame, time: self.time, datagram: self.datagram(), cut: self.cut }
    }
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The checker is given falling frame numbers, because it must not take them for an order. Its
/// findings are then numbered as usual.
fn analyse(bench: &Arc<Bench>, sides: Sides, packets: &[Packet]) -> Analysis {
    let reversed = |frame: u64| packets.len() as u64 + 1 - frame;
    let mut checker = Checker::new(bench.clone(), sides);
    for (packet, frame) in packets.iter().zip(1..) {
        checker.feed_identified(&packet.seen(reversed(frame)), packet.identification);
    }
    let mut analysis = checker.finish();
    for finding in &mut analysis.findings {
        finding.frame = reversed(finding.frame);
        finding.related.iter_mut().for_each(|frame| *frame = reversed(*frame));
    }
    analysis.findings.sort_by_key(|finding| finding.frame);
    analysis
}

/// The changes in the finding's connection that came just before it.
fn packets_before(bench: &Arc<Bench>, packets: &[Packet], finding: &Finding) -> String {
    let (mut decoder, mut lines) = (Decoder::new(bench.clone()), Vec::new());
    for (packet, frame) in packets.iter().zip(1..=finding.frame + 4) {
        let message = decoder.decode(&packet.seen(frame));
        let mut text = Vec::new();
        listing::text(&mut text, &packet.seen(frame), false, message.as_ref(), packets[0].time)
            .unwrap();
        let text = String::from_utf8(text).unwrap();
        let name = format!("ISOfast {} ", finding.sender.connection.unwrap_or_default());
        let own = text.lines().find(|line| line.contains(&name)).unwrap_or_default();
        if !own.contains("(repeat)") && !own.ends_with("IDLE") || frame + 6 > finding.frame {
            let head = text.lines().next().unwrap();
            lines.push(format!("{} {} {}", &head[..18], &head[56..], own.trim_start()));
        }
    }
    lines[lines.len().saturating_sub(20)..].join("\n")
}

#[track_caller]
fn assert_conforms(bench: &Arc<Bench>, sides: Sides, packets: &[Packet], case: &str) {
    let analysis = analyse(bench, sides, packets);
    let describe = |it: &Finding| {
        format!("{} at {} {:?}: {}", it.requirement, it.frame, it.related, it.message)
    };
    let findings: Vec<String> = analysis.findings.iter().map(describe).collect();
    if let Some(first) = analysis.findings.first() {
        panic!("{case}: {findings:#?}\n{}", packets_before(bench, packets, first));
    }
    if sides == Sides::Both {
        assert_eq!(analysis.mismatch(), None, "{case}");
    }
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Excerpt,
    Loss,
    Hole,
    OneSidedHole,
    Mirror,
    Skew,
    Step,
    Snaplen,
}

impl Damage {
    const ALL: [Damage; 8] = {
        use Damage::*;
        [Excerpt, Loss, Hole, OneSidedHole, Mirror, Skew, Step, Snaplen]
    };

    fn apply(self, packets: &mut Vec<Packet>, random: &mut Rng) {
        let (at, length) = (random.usize(..=packets.len()), 1 << random.u32(1..10));
        let span = at..(at + random.usize(..length)).min(packets.len());
        let side = random.choice(Role::ALL).unwrap();
        match self {
            Damage::Excerpt => {
                packets.truncate(at + random.usize(200..4000));
                packets.drain(..if random.bool() { at } else { at.min(length / 4) });
            }
            Damage::Loss => {
                let share = random.choice([0.01, 0.1, 0.4]).unwrap();
                packets.retain(|_| random.f64() > share);
            }
            Damage::Hole => drop(packets.drain(span)),
            Damage::OneSidedHole => {
                let mut indices = 0..;
                packets.retain(|it| !span.contains(&indices.next().unwrap()) || it.sender != side);
            }
            Damage::Mirror => {
                let delay = Duration::from_micros(random.u64(..150));
                let copy = |it: &Packet| Packet { time: it.time + delay, ..it.clone() };
                *packets = packets.iter().flat_map(|it| [it.clone(), copy(it)]).collect();
            }
            Damage::Skew => {
                let skew = Duration::from_micros(random.u64(..2000));
                let keeps_times = random.bool();
                packets.sort_by_key(|it| if it.sender == side { it.time + skew } else { it.time });
                for packet in packets.iter_mut().filter(|it| it.sender == side && !keeps_times) {
                    packet.time += skew;
                }
            }
            Damage::Step => {
                let step = random.choice([30, 150, 1000, 3_600_000]).unwrap() * 1_000_000;
                let step = if random.bool() { step } else { -step };
                packets[at..].iter_mut().for_each(|packet| packet.time.0 += step);
            }
            Damage::Snaplen => {
                let kept = random.usize(16..60);
                for packet in packets.iter_mut().filter(|packet| packet.payload.len() > kept) {
                    packet.payload.truncate(kept);
                    packet.cut = true;
                }
            }
        }
    }

    /// Applies one or two kinds, and says which.
    fn some(packets: &mut Vec<Packet>, random: &mut Rng) -> Vec<Damage> {
        let mut kinds = random.choose_multiple(Damage::ALL, 2);
        kinds.truncate(random.usize(1..=2));
        // Sorting by time would undo a step.
        kinds.sort_by_key(|&kind| kind as u8);
        kinds.iter().for_each(|kind| kind.apply(packets, random));
        kinds
    }
}

/// ISOTEST_TEST_EFFORT multiplies the seeds, for a longer search after a change to the checker.
fn rounds(usual: u64) -> u64 {
    usual * std::env::var("ISOTEST_TEST_EFFORT").map_or(1, |factor| factor.parse().unwrap())
}
