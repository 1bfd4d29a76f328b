//! The bundled suite between two simulated devices, which speak the alternative profile.

use rstest::rstest;

use super::*;
use crate::engine::lab::{Reply, Request};
use crate::engine::net::Datagram;
use crate::engine::outcome::Basis;
use crate::engine::simulation::{SimulatedDevice, VirtualDevice};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Value, Variable};
use crate::isofast::sim::{Device, PERSONALITIES, Personality, find_fault, find_personality};
use crate::isofast::wire::{Field, Profile};
use crate::link::{Outgoing, Route};
use crate::relay::sides::Role::{Master, Slave};

const SAMPLE: &str = include_str!("../../../fixtures/benches/sample.yaml");
const ALTERNATIVE: &str = "../profiles/alternative.yaml";
const ADDRESSES: Pair<&str> = Pair(["192.168.0.10:739", "192.168.0.20:740"]);

/// What a device does when a new frame reaches it after a gap longer than ActiveWDT.
#[derive(Clone, Copy, PartialEq)]
enum Pause {
    /// It takes the frame, and its messages leave this much later.
    AfterLateFrame(Duration),
    /// It stands still from just before its watchdog should expire, for this long.
    AtExpiry(Duration),
}

struct Devices {
    devices: Pair<Device>,
    /// The side that the lab reaches.
    reached: Role,
    profile: Arc<Profile>,
    /// What the slave's application makes of connection 17's outputs when they are zero.
    safe_outputs: Vec<u8>,
    pause: Option<(Role, Pause)>,
    /// Connection 17's frame that the pausing side was last given, and since when.
    given: (Vec<u8>, Time),
    place: std::ops::Range<usize>,
    paused_until: Time,
    held: Vec<(Route, Vec<u8>)>,
}

impl Peer for VirtualDevice<Devices> {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        let (pair, to) =
            (&mut self.device, if datagram.destination.port() == 739 { Master } else { Slave });
        if let Some((_, pause)) = pair.pause.filter(|(side, _)| *side == to) {
            let (frame, gap) = (&datagram.payload[pair.place.clone()], now.since(pair.given.1));
            let is_new = frame != pair.given.0;
            match pause {
                Pause::AfterLateFrame(length) if is_new && (ms(200)..ms(300)).contains(&gap) => {
                    pair.paused_until = now + length;
                }
                Pause::AtExpiry(length) if (ms(185)..ms(200)).contains(&gap) => {
                    pair.paused_until = now + length
                }
                _ => {}
            }
            if is_new {
                pair.given = (frame.to_vec(), now);
            }
            if matches!(pause, Pause::AtExpiry(_)) && now < pair.paused_until {
                return;
            }
        }
        pair.devices[to].handle(now, datagram);
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        let Devices { devices, pause, paused_until, held, .. } = &mut self.device;
        if now >= *paused_until {
            held.drain(..).for_each(|(route, payload)| send(Outgoing::plain(route, &payload)));
        }
        for side in Role::ALL {
            let pause = pause.filter(|(it, _)| *it == side && now < *paused_until);
            devices[side].advance(now, &mut |outgoing| match pause {
                Some((_, Pause::AfterLateFrame(_))) => {
                    held.push((outgoing.route, outgoing.payload.to_vec()))
                }
                Some(_) => {}
                None => send(outgoing),
            });
        }
        self.serve_due(now);
    }

    fn next_deadline(&self) -> Time {
        let [master, slave] = &self.device.devices.0;
        let release =
            if self.device.held.is_empty() { Time::NEVER } else { self.device.paused_until };
        master.next_deadline().min(slave.next_deadline()).min(self.next_request()).min(release)
    }
}

impl SimulatedDevice for Devices {
    fn lacks(&self, request: &Request) -> Option<String> {
        self.devices[self.reached].lacks(request)
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        let mut request = request.clone();
        if let Request::Reload { bench, .. } = &mut request {
            let own = bench.clone().downcast::<Bench>().unwrap();
            *bench =
                Arc::new(Bench { profile: self.profile.clone(), opaque: false, ..(*own).clone() });
        }
        match self.devices[self.reached].serve(now, &request) {
            Reply::Value(Value::Data(data)) if data == [0, 0] => {
                Reply::Value(Value::Data(self.safe_outputs.clone()))
            }
            reply => reply,
        }
    }
}

struct Setup {
    personality: &'static Personality,
    fault: Option<(Role, &'static str)>,
    /// The side that the lab reaches.
    device: Role,
    device_profile: &'static str,
    relay_profile: &'static str,
    /// Changes every bench, and then the relay's alone.
    edit: fn(String) -> String,
    edit_relay: fn(String) -> String,
    impairments: Impairments,
    hook_time: Duration,
    pause: Option<(Role, Pause)>,
}

impl Default for Setup {
    fn default() -> Setup {
        Setup {
            personality: &PERSONALITIES[0],
            fault: None,
            device: Master,
            device_profile: ALTERNATIVE,
            relay_profile: "opaque",
            edit: |text| text,
            edit_relay: |text| text,
            impairments: Impairments::default(),
            hook_time: ms(20),
            pause: None,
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
        self.run_suite(None, filter)
    }

    fn run_suite(self, suite: Option<Suite>, filter: &str) -> Finished {
        let benches = Pair::of(|side| bench(&self.text(side, self.device_profile)).base.clone());
        let devices = Pair::of(|side| {
            let fault = self.fault.filter(|(faulty, _)| *faulty == side);
            let fault = fault.map(|(_, name)| find_fault(name).unwrap());
            let mut device =
                Device::new(benches[side].clone(), self.personality, fault, side as u64);
            let variable = if side == Master { Variable::Outputs } else { Variable::Inputs };
            for (_, connection) in benches[side].connections() {
                let value = Value::Data(vec![0xA5; connection.data_len(side)]);
                device.serve(Time(0), &Request::write(variable, connection.id, value));
            }
            device
        });
        let (profile, sender) =
            (benches[Master].profile.clone(), self.pause.map_or(Master, |it| it.0.other()));
        let place = benches[Master].isote[0].codec(&profile, sender).frame_range(0);
        let stated = benches[Slave].connections().next().and_then(|(_, it)| it.safe_outputs());
        let safe_outputs = stated.unwrap_or(&[0, 0]).to_vec();
        let (given, paused_until, held) = Default::default();
        let pair = Devices {
            devices,
            reached: self.device,
            profile,
            safe_outputs,
            pause: self.pause,
            given,
            place,
            paused_until,
            held,
        };
        let (pair, lab) = VirtualDevice::with_lab(pair, self.hook_time);
        let own = bench(&(self.edit_relay)(self.text(self.device, self.relay_profile) + BRIDGE));
        relay(&own, suite, filter, (Box::new(pair), self.impairments), lab)
    }
}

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
#[case("answers-bad-frames", "fault.masquerade")]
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
    finished.assert_some(Verdict::Fail);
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
    finished.assert_some(Verdict::Fail);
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
    finished.assert_all(Verdict::Error);
    let errors = finished.lines(|_| true);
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
    let suite = suite("[{ duplicate: { towards: slave } }, expect_closed]");
    let finished = Setup::default().run_suite(suite.ok(), "it");
    assert_eq!(
        finished.lines(|_| true),
        ["error it: suite.yaml:6: the fault lets valid frames through to the slave []"]
    );
}

/// The devices' ActiveWDT of connection 17 is a quarter longer than the relay's bench says.
fn with_late_watchdog() -> Setup {
    Setup {
        edit: |text| text.replace("active_wdt: 200ms", "active_wdt: 250ms"),
        edit_relay: |text| text.replace("active_wdt: 250ms", "active_wdt: 200ms"),
        ..Setup::default()
    }
}

#[rstest]
#[case("standard", Pause::AfterLateFrame(ms(400)), Verdict::Fail)]
#[case("falls-silent", Pause::AfterLateFrame(ms(400)), Verdict::Fail)]
#[case("repeats-last-frame", Pause::AfterLateFrame(ms(400)), Verdict::Fail)]
#[case("standard", Pause::AtExpiry(ms(400)), Verdict::Inconclusive)]
#[case("repeats-last-frame", Pause::AtExpiry(ms(400)), Verdict::Inconclusive)]
fn a_late_watchdog_never_passes_however_the_device_pauses(
    #[case] personality: &str,
    #[case] pause: Pause,
    #[case] verdict: Verdict,
    #[values(Master, Slave)] side: Role,
) {
    let (personality, pause) = (find_personality(personality).unwrap(), Some((side, pause)));
    let test = format!("gap.long.to-{side}@17");
    Setup { personality, pause, ..with_late_watchdog() }.run(&test).assert_all(verdict);
    Setup { personality, pause, ..Setup::default() }.run(&test).assert_none(Verdict::Fail);
}

/// This slave closes as soon as a flip hits its id, and so stops answering.
#[test]
fn a_slave_that_answers_corrupted_frames_and_then_closes_fails() {
    let setup = || Setup {
        personality: find_personality("closes-on-bad-frame").unwrap(),
        fault: Some((Slave, "crc-unchecked-in-data")),
        ..Setup::default()
    };
    setup().run("fault.corruption.to-slave").assert_all(Verdict::Fail);

    let own = bench(&setup().text(Slave, ALTERNATIVE)).base.clone();
    let codec = own.connections().next().unwrap().1.codec(&own.profile, Master);
    let bits = [&codec.bits(Field::Data)[..7], &codec.bits(Field::ConnectionId)[..1]].concat();
    let steps =
        format!("[corrupt: {{ towards: slave, frame: true, bit: {bits:?} }}, expect_closed]");
    setup().run_suite(suite(&steps).ok(), "it").assert_all(Verdict::Fail);
}

#[rstest]
fn a_slow_hook_lets_no_late_value_pass(#[values(5, 300, 2000)] hook_time: u64) {
    let run = |device, fault, test| {
        Setup { device, fault, hook_time: ms(hook_time), ..Setup::default() }.run(test)
    };
    for (device, test) in
        [(Master, "safe-inputs@17"), (Slave, "safe-outputs@17"), (Master, "variables.state@17")]
    {
        run(device, Some((device, "watchdog-doubled")), test).assert_none(Verdict::Pass);
        let conforming = run(device, None, test);
        conforming.assert_all(if hook_time == 5 { Verdict::Pass } else { Verdict::Skipped });
    }
}

#[test]
fn an_answer_is_the_manuals_finding_only_where_a_profile_reads_it() {
    let basis = |relay_profile| {
        let setup =
            Setup { fault: Some((Slave, "watchdog-off")), relay_profile, ..Setup::default() };
        setup.run("gap.long.to-slave@17").results[0].failure.as_ref().map(|failure| failure.basis)
    };
    assert_eq!([basis("opaque"), basis(ALTERNATIVE)], [Some(Basis::Profile), Some(Basis::Manual)]);
}

#[test]
fn a_slave_may_have_its_own_rate_and_safe_outputs() {
    let edit = |text: String| {
        let text =
            text.replacen("    modules:", "    slave: { production_rate: 25ms }\n    modules:", 1);
        text.replacen(
            "        active_wdt: 200ms",
            "        safe_outputs: '11 22'\n        active_wdt: 200ms",
            1,
        )
    };
    let unstated = |text: String| text.replace("safe_outputs: '11 22'", "");
    for edit_relay in [unstated, |text| text] {
        for test in ["relay.gap.long", "relay.steady", "safe-outputs"] {
            Setup { device: Slave, edit, edit_relay, ..Setup::default() }
                .run(test)
                .assert_all(Verdict::Pass);
        }
    }
}

#[rstest]
fn a_pair_with_another_dialect_is_judged_with_its_profile_or_without(
    #[values("../profiles/many-habits.yaml", "../profiles/last-piece.yaml")] profile: &'static str,
    #[values(true, false)] is_opaque: bool,
) {
    let relay_profile = if is_opaque { "opaque" } else { profile };
    // Each dialect makes a configuration's signature in its own way.
    let edit = |text: String| text.replace("signature: 0xA9EA3555", "");
    let setup =
        |fault| Setup { device_profile: profile, relay_profile, fault, edit, ..Setup::default() };
    for test in ["steady@17", "gap.long", "reopen@17", "fault.corruption", "network.duplicates"] {
        assert_sound(&setup(None).run(test), 0, test);
    }
    for (fault, test) in
        [("watchdog-doubled", "gap.long"), ("crc-unchecked-in-data", "fault.corruption")]
    {
        setup(Some((Slave, fault))).run(&format!("{test}.to-slave@17")).assert_all(Verdict::Fail);
    }
}

#[test]
fn the_first_releases_suite_keeps_its_ids_and_runs() {
    let released = || {
        let text =
            include_bytes!("../../../fixtures/release-0.1/relay-suites/interoperability.yaml");
        Suite::from_source(Source::from_bytes("released.yaml", text).unwrap()).unwrap()
    };
    let own = bench(&(Setup::default().text(Master, "opaque") + BRIDGE));
    let ids = |suites: &[Suite]| {
        Vec::from_iter(plan(suites, &*own, false, &[]).unwrap().into_iter().map(|it| it.info.id))
    };
    let bundled = ids(&Suite::bundled(&own).unwrap());
    assert_eq!(ids(&[released()]), bundled);
    assert!(bundled.contains(&"relay.variables.safe-outputs@4100".to_owned()));
    assert_sound(&Setup::default().run_suite(Some(released()), "@17"), 1, "");
}
