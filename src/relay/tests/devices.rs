//! The bundled suite between two simulated devices, which speak the alternative profile.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rstest::rstest;

use super::*;
use crate::engine::lab::{Completion, Request, Ticket};
use crate::engine::net::Datagram;
use crate::engine::time::Time;
use crate::isofast::bench::{Value, Variable};
use crate::isofast::sim::{Device, PERSONALITIES, Personality, find_fault, find_personality};
use crate::isofast::wire::Role::{self, Master, Slave};
use crate::link::Outgoing;

const SAMPLE: &str = include_str!("../../../fixtures/benches/sample.yaml");
const ALTERNATIVE: &str = "../profiles/alternative.yaml";
const ADDRESSES: Pair<&str> = Pair(["192.168.0.10:739", "192.168.0.20:740"]);

struct Devices(Pair<Device>);

impl Peer for Devices {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        let to = if datagram.destination.port() == 739 { Master } else { Slave };
        self.0[to].handle(now, datagram);
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.0.0.iter_mut().for_each(|device| device.advance(now, send));
    }

    fn next_deadline(&self) -> Time {
        self.0[Master].next_deadline().min(self.0[Slave].next_deadline())
    }
}

/// Reaches one of the devices, and takes 30 ms to say so.
struct DirectLab {
    devices: Rc<RefCell<Devices>>,
    side: Role,
    profile: Arc<crate::isofast::wire::Profile>,
    pending: Option<(Time, Completion)>,
}

impl Lab for DirectLab {
    fn lacks(&self, request: &Request) -> Option<String> {
        self.devices.borrow().0[self.side].lacks(request)
    }

    fn start(&mut self, mut request: Request, now: Time) -> Ticket {
        if let Request::Reload { bench, .. } = &mut request {
            let own = bench.clone().downcast::<Bench>().unwrap();
            *bench =
                Arc::new(Bench { profile: self.profile.clone(), opaque: false, ..(*own).clone() });
        }
        let reply = self.devices.borrow_mut().0[self.side].serve(now, &request);
        self.pending = Some((now + Duration::from_millis(30), reply.into()));
        Ticket(0)
    }

    fn poll(&mut self, _: Ticket, now: Time) -> Option<Completion> {
        self.pending.take_if(|(ready, _)| *ready <= now).map(|(_, completion)| completion)
    }
}

struct Setup {
    personality: &'static Personality,
    fault: Option<(Role, &'static str)>,
    /// The side that the lab reaches.
    device: Role,
    relay_profile: &'static str,
    /// Changes every bench, and then the relay's alone.
    edit: fn(String) -> String,
    edit_relay: fn(String) -> String,
    impairments: Impairments,
}

impl Default for Setup {
    fn default() -> Setup {
        Setup {
            personality: &PERSONALITIES[0],
            fault: None,
            device: Master,
            relay_profile: "opaque",
            edit: |text| text,
            edit_relay: |text| text,
            impairments: Impairments::default(),
        }
    }
}

impl Setup {
    fn text(&self, device: Role, profile: &str) -> String {
        let text = SAMPLE
            .replace("profile: reference", &format!("profile: {profile}"))
            .replace("role: slave", &format!("role: {device}"))
            .replace(ADDRESSES[Slave], "DEVICE")
            .replace(ADDRESSES[Master], ADDRESSES[device.other()])
            .replace("DEVICE", ADDRESSES[device]);
        (self.edit)(text)
    }

    fn run(self, filter: &str) -> Finished {
        self.run_suites(&Suite::load(&[]).unwrap(), filter)
    }

    fn run_suites(self, suites: &[Suite], filter: &str) -> Finished {
        let benches = Pair::of(|side| bench(&self.text(side, ALTERNATIVE)));
        let devices = Pair::of(|side| {
            let fault = self.fault.filter(|(faulty, _)| *faulty == side);
            let fault = fault.map(|(_, name)| find_fault(name).unwrap());
            let mut device =
                Device::new(benches[side].clone(), self.personality, fault, side as u64);
            let variable = if side == Master { Variable::Outputs } else { Variable::Inputs };
            for (_, connection) in benches[side].connections() {
                let value = Value::Data(vec![0x5A; connection.data_len(side)]);
                device.serve(Time(0), &Request::write(variable, connection.id, value));
            }
            device
        });
        let devices = Rc::new(RefCell::new(Devices(devices)));
        let profile = benches[Master].profile.clone();
        let mut lab =
            DirectLab { devices: devices.clone(), side: self.device, profile, pending: None };
        let own = bench(&(self.edit_relay)(self.text(self.device, self.relay_profile) + BRIDGE));
        relay(&own, suites, filter, (Box::new(devices), self.impairments), &mut lab)
    }
}

const NONE: [String; 0] = [];

#[track_caller]
fn assert_sound(finished: &Finished, skipped: usize, case: &str) {
    assert_eq!(finished.lines(|verdict| verdict < Verdict::Skipped), NONE, "{case}");
    let skips = finished.lines(|verdict| verdict == Verdict::Skipped);
    assert_eq!(skips.len(), skipped, "{case}: {skips:#?}");
    assert_eq!(finished.warnings, NONE, "{case}");
}

/// The profile only adds the passive checker, so each run with it covers one without.
#[rstest]
fn every_personality_passes(#[values(0, 1)] half: usize) {
    for (index, personality) in PERSONALITIES.iter().enumerate().skip(half).step_by(2) {
        let relay_profile = if index == 0 { "opaque" } else { ALTERNATIVE };
        let finished = Setup { personality, relay_profile, ..Setup::default() }.run("");
        // The two that read the slave's variables.
        assert_sound(&finished, 2, personality.name);
    }
}

#[rstest]
#[case("crc-unchecked-in-data", "fault.corruption")]
#[case("watchdog-fed-by-bad-crc", "fault.corruption")]
#[case("sequence-unchecked", "fault.repetition")]
#[case("sequence-unchecked", "fault.sequence")]
#[case("watchdog-off", "fault.loss")]
#[case("watchdog-doubled", "fault.delay")]
#[case("watchdog-fed-by-any-message", "fault.insertion")]
#[case("watchdog-fed-by-any-message", "fault.masquerade")]
#[case("watchdog-fed-by-any-message", "fault.addressing")]
#[case("watchdog-fed-by-repeats", "gap.long")]
#[case("watchdog-late", "gap.long")]
#[case("watchdog-8-bits", "gap.short")]
#[case("bad-frame-closes-neighbours", "isolation.corruption")]
fn a_faulty_side_fails_its_test(
    #[case] fault: &'static str,
    #[case] test: &str,
    #[values(Master, Slave)] side: Role,
) {
    let finished =
        Setup { fault: Some((side, fault)), ..Setup::default() }.run(&format!("{test}.to-{side}"));
    assert_ne!(
        finished.lines(|verdict| verdict == Verdict::Fail),
        NONE,
        "{:#?}",
        finished.lines(|_| true)
    );
}

#[rstest]
#[case(Master, "reopen-at-once", "relay.reopen")]
#[case(Master, "reopen-wait-two-seconds", "relay.reopen")]
#[case(Master, "reopen-never", "relay.reopen")]
#[case(Master, "expiry-closes-neighbours", "isolation.loss")]
#[case(Master, "connected-count-stops-at-one", "variables.state")]
#[case(Master, "bad-frames-not-counted", "variables.bad-frames")]
#[case(Master, "data-held-after-expiry", "variables.safe-inputs")]
#[case(Slave, "data-held-after-expiry", "variables.safe-outputs")]
#[case(Master, "reload-interrupts-neighbours", "reload.isolation")]
#[case(Master, "reload-of-rates-interrupts", "reload.rate")]
#[case(Master, "reload-rejects-timers", "reload.downtime")]
fn a_faulty_device_fails_its_test(
    #[case] device: Role,
    #[case] fault: &'static str,
    #[case] test: &str,
) {
    let finished = Setup { fault: Some((device, fault)), device, ..Setup::default() }.run(test);
    assert_ne!(
        finished.lines(|verdict| verdict == Verdict::Fail),
        NONE,
        "{:#?}",
        finished.lines(|_| true)
    );
}

#[test]
fn only_the_profile_shows_what_the_bytes_mean() {
    let verdict = |relay_profile| {
        let fault = Some((Master, "indicates-wrong-open-tmo"));
        Setup { fault, relay_profile, ..Setup::default() }.run("relay.reopen@17").results[0].verdict
    };
    assert_eq!([verdict("opaque"), verdict(ALTERNATIVE)], [Verdict::Pass, Verdict::Fail]);
}

#[test]
fn a_profile_that_does_not_fit_is_set_aside() {
    let finished = Setup { relay_profile: "reference", ..Setup::default() }.run("relay.gap");
    assert_eq!(finished.lines(|verdict| verdict != Verdict::Pass), NONE);
    assert!(finished.warnings.len() == 1 && finished.warnings[0].contains("does not fit"));
}

#[rstest]
#[case("reload-does-not-interrupt", "reload.downtime")]
#[case("resumes-after-expiry", "fault.delay.to-master@17")]
#[case("answers-bad-frames", "fault.masquerade.to-master@17")]
fn what_it_cannot_tell_from_the_bytes_is_no_pass(#[case] fault: &'static str, #[case] test: &str) {
    let finished = Setup { fault: Some((Master, fault)), ..Setup::default() }.run(test);
    assert_eq!(finished.results[0].verdict, Verdict::Inconclusive);
}

#[test]
fn without_allow_outputs_the_slave_gets_no_false_or_late_frame() {
    let edit_relay = |text: String| text.replace("allow_outputs: true", "allow_outputs: false");
    let personality = find_personality("repeats-last-frame").unwrap();
    let finished = Setup { edit_relay, personality, ..Setup::default() }.run("relay.fault");
    for result in &finished.results {
        let expected =
            if result.info.id.contains("to-slave") { Verdict::Skipped } else { Verdict::Pass };
        assert_eq!(result.verdict, expected, "{}: {}", result.info.id, result.message);
    }
}

#[test]
fn connections_with_equal_messages_on_one_port_are_told_apart() {
    let edit = |text: String| {
        let twins = [2, 3].map(|id| {
            format!(
                "  - {{ id: {id}, production_rate: 10ms, modules: [{{ type: isofast, index: 1, id: {id}, \
                 format: TSP1, input_bytes: 4, output_bytes: 2, active_wdt: 200ms, open_tmo: 2s, \
                 slave_config_signature: 1 }}] }}\n"
            )
        });
        text + &twins.concat()
    };
    let personality = find_personality("falls-silent").unwrap();
    for filter in ["relay.gap", "relay.isolation", "relay.fault.insertion"] {
        assert_sound(&Setup { edit, personality, ..Setup::default() }.run(filter), 0, filter);
    }
}

#[test]
fn a_bad_lab_is_never_blamed_on_the_devices() {
    let impairments = Impairments {
        jitter: Duration::from_millis(2),
        loss_to_peer: 0.02,
        loss_from_peer: 0.02,
        duplicates: 0.01,
        outages: vec![(Duration::from_secs(20), Duration::from_secs(3))],
        oversleep: Some((0.002, Duration::from_millis(60))),
        ..Impairments::default()
    };
    let finished = Setup { impairments, relay_profile: ALTERNATIVE, ..Setup::default() }.run("");
    assert_eq!(finished.lines(|verdict| verdict == Verdict::Fail), NONE);
    assert!(
        finished.lines(|verdict| verdict == Verdict::Pass).len() > finished.results.len() * 3 / 4
    );
}

#[test]
fn a_bench_with_wrong_sizes_is_an_error_that_says_so() {
    let edit_relay = |text: String| text.replace("input_bytes: 32", "input_bytes: 30");
    let finished = Setup { edit_relay, ..Setup::default() }.run("relay.gap");
    let errors = finished.lines(|verdict| verdict == Verdict::Error);
    assert_eq!(errors.len(), finished.results.len());
    assert!(
        errors[0].contains("the slave sends messages of 70 bytes where the bench makes it 68"),
        "{errors:?}"
    );
}

#[test]
fn a_variable_is_read_from_the_spc_that_carries_it() {
    let edit = |text: String| {
        text + "variables: { map: [{ variable: state, id: 17, spc: 1, offset: 0 }] }\n"
    };
    let finished = Setup { edit, ..Setup::default() }.run("variables.state@17");
    assert_sound(&finished, 0, "");
    assert!(finished.results[0].hooks.iter().all(|call| !call.request.contains("state")));
}

#[test]
fn a_fault_that_lets_valid_frames_through_is_the_suites_mistake() {
    let suite = suite("[{ duplicate: { towards: slave } }, expect_closed]").unwrap();
    let finished = Setup::default().run_suites(&[suite], "");
    assert_eq!(
        finished.lines(|_| true),
        ["error it: the fault lets valid frames through to the slave"]
    );
}
