use std::net::SocketAddrV4;
use std::time::Duration;

use super::diagram::Emphasis;
use super::*;
use crate::engine::net::Envelope;
use crate::engine::outcome::{Failure, Mark, TestInfo, Verdict};
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::wire::{Frame, FrameType, HeaderField, Role};

/// The sample bench in its data phase. The slave answers connection 17 after 3 ms.
struct Traffic {
    bench: Arc<Bench>,
    recording: Recording,
    /// The address of a proxy between the two.
    proxy: Option<SocketAddrV4>,
}

impl Traffic {
    fn new(opaque: bool, proxy: Option<&str>) -> Traffic {
        let bench = Arc::new(Bench { opaque, ..Bench::sample(Role::Slave) });
        let proxy: Option<SocketAddrV4> = proxy.map(|address| address.parse().unwrap());
        let mut recording = Recording::new(bench.clone());
        recording.relayed = proxy.is_some();
        Traffic { recording, bench, proxy }
    }

    fn send(&mut self, sender: Role, cycle: u32, corrupt: bool) -> u64 {
        let (isote, connection) = self.bench.connections().next().unwrap();
        let codec = isote.codec(&self.bench.profile, sender);
        let mut message = codec.blank();
        codec.set(&mut message, HeaderField::Number, cycle.into());
        let (kind, delay) = match sender {
            Role::Master => (FrameType::DataOut, 0),
            Role::Slave => (FrameType::DataIn, 3),
        };
        let frame = Frame { ok: true, ..Frame::new(17, kind, cycle, &[0xAB]) };
        let bytes = &mut message[codec.frame_range(0)];
        connection.codec(&self.bench.profile, sender).encode(&frame, bytes);
        *bytes.last_mut().unwrap() ^= u8::from(corrupt);
        let [from, to] = [sender, sender.other()].map(|side| isote.address_of(side, Role::Slave));
        let hops = match self.proxy {
            Some(proxy) => vec![(from, proxy, false), (proxy, to, true)],
            None => vec![(from, to, sender == Role::Master)],
        };
        let time = Time(0) + Duration::from_millis(u64::from(cycle) * 10 + delay);
        let mut ethernet = Vec::new();
        for (from, to, outbound) in hops {
            Envelope::synthetic(from, to).write(&message, &mut ethernet);
            self.recording.push(time, outbound, &ethernet);
        }
        self.recording.packet_count()
    }

    fn cycles(mut self, cycles: std::ops::Range<u32>) -> Traffic {
        for cycle in cycles {
            self.send(Role::Master, cycle, false);
            self.send(Role::Slave, cycle, false);
        }
        self
    }

    fn ladder_of(self, frames: Vec<u64>) -> (Ladder, Vec<Responses>) {
        let info = TestInfo { id: "mine".into(), connection: Some(17), ..TestInfo::default() };
        let mut test = TestResult::new(info, Verdict::Fail, "");
        test.failure = Some(Failure { frames, ..Failure::default() });
        let planned = ["mine", "other"].map(String::from).into();
        Tracer { planned, ..Tracer::default() }.ladder_of(&test, &Arc::new(self.recording))
    }
}

fn labels(ladder: &Ladder) -> Vec<(&str, bool)> {
    ladder.rows.iter().map(|row| (&*row.label, row.from_left)).collect()
}

#[test]
fn marked_frames_show_their_fields_and_the_rest_folds() {
    let mut traffic = Traffic::new(false, None).cycles(0..100);
    let injected = traffic.send(Role::Master, 100, true);
    let answer = traffic.send(Role::Slave, 100, false);
    traffic.recording.mark(injected, Mark::Injected("mine: a flipped bit".into()));
    traffic.recording.mark(answer, Mark::Offending("FAULT-1: answered".into()));
    traffic.recording.mark(50, Mark::Offending("other: not this test's".into()));
    let (ladder, responses) = traffic.ladder_of(vec![101, answer]);

    let marked: Vec<_> =
        ladder.rows.iter().filter_map(|row| Some((row.frame, row.mark?))).collect();
    let expected = [(101, Emphasis::Noted), (201, Emphasis::Injected), (202, Emphasis::Offending)];
    assert_eq!(marked, expected);
    let row = ladder.rows.iter().find(|row| row.frame == injected).unwrap();
    assert_eq!(
        (&*row.label, &*row.notes[0], row.at_ns),
        ("bad DATA_OUT", "a flipped bit", 1_000_000_000)
    );
    assert!(row.fields.contains(&("data".into(), "ab00".into())), "{:?}", row.fields);
    assert!(ladder.rows.len() < 20, "{:?}", labels(&ladder));
    let accounted =
        ladder.rows.iter().map(|row| if row.folded_ns.is_some() { row.packets } else { 1 });
    assert_eq!(accounted.sum::<u64>(), 202);

    let time = Duration::from_millis(3);
    assert_eq!(
        responses,
        [Responses { connection: 17, count: 98, min: time, median: time, max: time }]
    );
}

#[test]
fn a_relay_shows_each_datagram_once_between_the_two_devices() {
    let (ladder, responses) =
        Traffic::new(false, Some("192.168.0.99:5000")).cycles(5..7).ladder_of(vec![]);
    assert_eq!((&*ladder.left, &*ladder.right), ("master", "slave"));
    assert_eq!(
        labels(&ladder),
        [
            ("DATA_OUT #5", true),
            ("DATA_IN #5", false),
            ("DATA_OUT #6", true),
            ("DATA_IN #6", false)
        ]
    );
    assert_eq!(responses[0].count, 1);
}

#[test]
fn an_opaque_bench_has_sizes_and_no_fields() {
    let mut traffic = Traffic::new(true, Some("192.168.0.99:5000")).cycles(0..1);
    traffic.recording.mark(3, Mark::Injected("delayed".into()));
    let (ladder, responses) = traffic.ladder_of(vec![]);
    let expected = [
        ("48-byte datagram", true),
        ("70-byte datagram, into the relay", false),
        ("70-byte datagram", false),
    ];
    assert_eq!(labels(&ladder), expected);
    assert!(responses.is_empty() && ladder.rows.iter().all(|row| row.fields.is_empty()));
}
