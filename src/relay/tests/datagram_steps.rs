//! The datagram steps on a cyclic UDP flow that has nothing to do with ISOfast.

use std::cell::RefCell;
use std::rc::Rc;

use rstest::rstest;

use super::*;
use crate::engine::net::Datagram;
use crate::engine::outcome::Mark;
use crate::engine::time::Time;
use crate::link::{Outgoing, Route};

const BENCH: &str = "version: 1
name: plain
profile: opaque
device: { role: slave, address: '10.0.0.2:2222', cycle_time: 1ms, allow_outputs: true }
harness: { address: '10.0.0.1:2222' }
relay: { master: { listen: '10.0.0.3:1' }, slave: { listen: '10.0.0.3:2' } }
";
/// What the consumer sends.
const HEARTBEAT: u8 = 0xEE;

/// A producer that counts every 10 ms, and a consumer that notes what reaches it.
#[derive(Default)]
struct Flow {
    count: u8,
    next: Time,
    consumed: Vec<u8>,
}

impl Peer for Flow {
    fn handle(&mut self, _: Time, datagram: Datagram<'_>) {
        if datagram.destination.ip().octets()[3] == 2 {
            assert_eq!(datagram.source.to_string(), "10.0.0.3:2");
            self.consumed.extend(datagram.payload);
        }
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        if now >= self.next {
            let route = |from: &str, to: &str| Route {
                local: from.parse().unwrap(),
                remote: to.parse().unwrap(),
            };
            self.count += 1;
            send(Outgoing::plain(route("10.0.0.1:2222", "10.0.0.3:1"), &[self.count]));
            send(Outgoing::plain(route("10.0.0.2:2222", "10.0.0.3:2"), &[HEARTBEAT]));
            self.next = now + ms(10);
        }
    }

    fn next_deadline(&self) -> Time {
        self.next
    }
}

fn run_steps(steps: &str) -> (Finished, Vec<u8>) {
    let (bench, flow) = (bench(BENCH), Rc::new(RefCell::new(Flow::default())));
    let lab = crate::engine::lab::open(bench.clone()).unwrap();
    let peer = (Box::new(flow.clone()) as _, Impairments::default());
    let finished = relay(&bench, suite(steps).ok(), "it", peer, lab);
    (finished, flow.take().consumed)
}

#[rstest]
#[case("drop: { towards: slave, count: 2 }", &[1, 2, 3, 6, 7])]
#[case("drop: { towards: both, for: 15ms }", &[1, 2, 3, 6, 7])]
#[case("delay: { towards: slave, by: 15ms, count: 1 }", &[1, 2, 3, 5, 4, 6])]
#[case("delay: { towards: slave, by: 1s, for: 25ms }", &[1, 2, 3, 4, 5, 6, 7])]
#[case("duplicate: { towards: slave, copies: 2, count: 1 }", &[1, 2, 3, 4, 4, 4, 5])]
#[case("reorder: { towards: slave, count: 2 }", &[1, 2, 3, 5, 4, 7, 6, 8])]
#[case("echo: { towards: slave, count: 1, keep: true }", &[1, 2, 3, HEARTBEAT, 4, 5])]
#[case("corrupt: { towards: slave, bit: 0, count: 1 }", &[1, 2, 3, 0x84, 5])]
#[case("corrupt: { towards: slave, bit_lsb: 0, count: 1 }", &[1, 2, 3, 5, 5])]
#[case("corrupt: { towards: slave, bit_lsb: -1, count: 1 }", &[1, 2, 3, 0x84, 5])]
#[case("repeat: { over: [1, 2], as: n, steps: [corrupt: { towards: slave, bit_lsb: n, count: 1 }] }", &[1, 2, 3, 6, 1, 6])]
#[case("replay: { towards: slave, back: 2, count: 3 }", &[1, 2, 3, 2, 3, 2, 7])]
fn the_consumer_gets_what_the_step_says(#[case] step: &str, #[case] expected: &[u8]) {
    let steps = format!("[wait: 15ms, {step}, wait: 50ms, expect: {{ that: injected > 0 }}]");
    let (finished, consumed) = run_steps(&steps);
    assert_eq!(&consumed[..expected.len()], expected);
    assert_eq!(finished.results[0].verdict, Verdict::Pass, "{:?}", finished.lines(|_| true));
    assert!(finished.results[0].measurements.iter().any(|it| it.name == "relay_delay_p99"));
    let recording = &finished.last_recording;
    let mut marks = recording.packets().flat_map(|packet| recording.marks(packet.number));
    assert!(marks.any(|mark| matches!(mark, Mark::Injected(_))));
}

#[test]
fn a_consumer_that_never_falls_silent_fails_a_test_that_expects_it_to() {
    let steps = "[drop: { towards: slave }, expect: { that: slave_silence > 50ms, within: 200ms, says: silence }]";
    let (finished, _) = run_steps(steps);
    assert_eq!((finished.results[0].verdict, finished.results[0].attempts), (Verdict::Fail, 3));
    assert!(finished.results[0].message.starts_with("it: expected silence, but"));
}

#[test]
fn steps_for_isofast_are_skipped() {
    let (finished, _) = run_steps("[expect_open]");
    assert!(
        finished.lines(|verdict| verdict == Verdict::Skipped)[0]
            .contains("add an ISOfast connection")
    );
}

#[test]
fn absent_devices_stop_the_run_and_say_what_to_check() {
    let (bench, impairments) = (bench(BENCH), Impairments::default());
    let silent = Box::new(Flow { next: Time::NEVER, ..Flow::default() });
    let lab = crate::engine::lab::open(bench.clone()).unwrap();
    let finished =
        relay(&bench, suite("[expect: { that: true }]").ok(), "it", (silent, impairments), lab);
    finished.assert_all(Verdict::Error);
    assert!(
        finished.results[0].message.contains("the master at 10.0.0.1 sent nothing to 10.0.0.3:1")
    );
    assert!(finished.stopped.is_some());
}
