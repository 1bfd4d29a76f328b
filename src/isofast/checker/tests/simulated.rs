//! Simulated devices, over a network that loses and delays, and against a hostile partner.

use std::collections::VecDeque;
use std::ops::Range;

use rstest::rstest;

use super::*;
use crate::engine::lab::Request;
use crate::engine::net::IpShape;
use crate::isofast::bench::{Module, Rates, Value, Variable};
use crate::isofast::sim::{Device, Fault, PERSONALITIES, Personality, find_fault};
use crate::isofast::wire::{Field, FrameType, HeaderField, Profile};
use crate::link::{Peer, SimulatedLink};

/// Stand-ins in a table of cases that serves both roles.
const DEVICE: Role = Role::Slave;
const PARTNER: Role = Role::Master;

/// What happens between the two devices.
#[derive(Clone, Debug, Default)]
struct Network {
    loss: f64,
    jitter: Duration,
    /// Whose messages are lost, when, and whether the recording still shows them.
    outages: Vec<(Role, Range<Duration>, bool)>,
    /// The share of the partner's messages that are tampered with before they are recorded.
    hostility: f64,
    /// When the master is disabled and enabled again, and when either side is reset.
    disabled: Option<Range<Duration>>,
    reset: Option<(Role, Duration)>,
}

impl Network {
    fn outage(side: Role, from_ms: u64, length_ms: u64, recorded: bool) -> Network {
        let outage = (side, ms(from_ms)..ms(from_ms + length_ms), recorded);
        Network { outages: vec![outage], ..Network::default() }
    }

    fn random(random: &mut Rng) -> Network {
        let mut network = Network {
            loss: random.choice([0.0, 0.02, 0.3]).unwrap(),
            jitter: Duration::from_micros(random.choice([0, 300, 900]).unwrap()),
            ..Network::default()
        };
        for _ in 0..random.usize(..3) {
            let from = random.choice([150, 1500]).map(|latest| random.u64(..latest)).unwrap();
            let length = random.choice([250, 700, 2500]).map(|most| random.u64(..most)).unwrap();
            let side = random.choice(Role::ALL).unwrap();
            network.outages.extend(Network::outage(side, from, length, random.bool()).outages);
        }
        network
    }
}

fn mirrored(bench: &Bench) -> Arc<Bench> {
    let mut mirrored = bench.clone();
    mirrored.device.role = bench.device.role.other();
    mirrored.set_addresses(bench.harness.address, bench.device.address);
    Arc::new(mirrored)
}

/// The sample bench, or a variation that `seed` picks.
fn bench(role: Role, seed: u64) -> Arc<Bench> {
    let (mut bench, mut random) = (Bench::sample(role), Rng::with_seed(seed));
    if seed % 4 == 1 {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/profiles/alternative.yaml");
        bench.profile = Profile::load(path.as_ref()).unwrap();
    }
    let isote = &mut bench.isote[0];
    if seed % 2 == 1 {
        isote.resends = random.u32(..2);
        for module in &mut isote.modules {
            if let Module::Isofast(connection) = module {
                (connection.input_bytes, connection.output_bytes) =
                    (random.usize(1..7), random.usize(1..7));
                connection.active_wdt = ms(random.u64(80..400));
                if let Some(config) = &mut connection.slave_config {
                    connection.output_bytes *= 6;
                    config.signature = bench.profile.config_signature(&config.bytes);
                }
            }
        }
    }
    if seed % 4 == 3 {
        isote.production_rate = ms(random.choice([0, 3, 25]).unwrap());
        isote.resends = random.u32(..4);
        isote.rate = isote.production_rate / (isote.resends + 1) + ms(1);
        bench.device.cycle_time = ms(random.choice([3, 5, 15]).unwrap());
    }
    Arc::new(bench)
}

fn tamper(bench: &Bench, packet: &mut Packet, earlier: &[Packet], random: &mut Rng) {
    let (isote, sender) = (&bench.isote[0], packet.sender);
    let message = isote.codec(&bench.profile, sender);
    let index = random.usize(..2);
    let connection = isote.modules[index].as_isofast().unwrap();
    let (codec, range) = (connection.codec(&bench.profile, sender), message.frame_range(index));
    let frame = &mut packet.payload[range.clone()];
    let number = codec.recover_sequence(frame, connection.id).unwrap_or(0);
    let reseal = |frame: &mut [u8], field, value, number: u32| {
        codec.set(frame, Field::Sequence, number.into());
        codec.set(frame, field, value);
        codec.seal(frame, connection.id, number);
    };
    let reach = earlier.len().min(random.choice([8, 5000]).unwrap());
    let old = (random.choice(&earlier[earlier.len() - reach..]))
        .filter(|old| old.sender == sender && old.payload.len() == message.message_len());
    let bit = random.usize(..frame.len() * 8);
    match random.u8(..11) {
        0 => frame[bit / 8] ^= 1 << (bit % 8),
        1 => frame.fill(0),
        2 => reseal(frame, Field::Ok, 0, number.wrapping_add_signed(random.i32(-2..3))),
        3 => {
            let kind = random.choice(FrameType::ALL).unwrap();
            reseal(frame, Field::Type, codec.type_code(kind), number);
        }
        4 if sender == Role::Master => {
            reseal(frame, Field::Type, codec.type_code(FrameType::OpenFirst), 0)
        }
        4 | 5 => {
            frame[codec.data_range().start + bit / 8 % codec.data_len()] ^= 1 << (bit % 8);
            reseal(frame, Field::Ok, 0, number);
        }
        6 => old.iter().for_each(|old| frame.copy_from_slice(&old.payload[range.clone()])),
        7 => old.iter().for_each(|old| packet.payload.clone_from(&old.payload)),
        8 => packet.payload.resize(random.usize(..message.message_len() + 3), 0),
        9 => packet.payload[message.fragment_byte(index)] ^= 1,
        _ => message.set(&mut packet.payload, HeaderField::Number, random.u64(..4)),
    }
}

struct Scenario {
    bench: Arc<Bench>,
    /// The bench that the partner runs, if it is another.
    partner: Option<Arc<Bench>>,
    personalities: [&'static Personality; 2],
    fault: Option<&'static Fault>,
    network: Network,
    length: Duration,
    seed: u64,
}

impl Scenario {
    fn orders(&self) -> Vec<(Duration, Role, Request)> {
        let control = |at, value| {
            let (variable, value) = (Variable::Control, Value::Number(value));
            (at, Role::Master, Request::write(variable, 17, value))
        };
        let disabled = self.network.disabled.iter();
        (disabled.flat_map(|span| [control(span.start, 0x80), control(span.end, 0)]))
            .chain(self.network.reset.map(|(side, at)| (at, side, Request::Reset)))
            .collect()
    }

    fn record(&self) -> Vec<Packet> {
        let Scenario { bench, personalities, network, seed, .. } = self;
        let (role, mut random) = (bench.device.role, Rng::with_seed(*seed));
        let mut devices = [
            Device::new(bench.clone(), personalities[0], self.fault, random.u64(..)),
            Device::new(
                mirrored(self.partner.as_ref().unwrap_or(bench)),
                personalities[1],
                None,
                random.u64(..),
            ),
        ];
        let (start, mut now, mut orders) =
            (SimulatedLink::START, SimulatedLink::START, self.orders());
        let mut recorded: Vec<Packet> = Vec::new();
        let mut cables: [VecDeque<(Time, Packet)>; 2] = Default::default();
        while now < start + self.length {
            for (_, side, request) in orders.extract_if(.., |order| start + order.0 <= now) {
                devices[usize::from(side != role)].serve(now, &request);
            }
            for (index, sender) in [role, role.other()].into_iter().enumerate() {
                while cables[index].front().is_some_and(|(arrival, _)| *arrival <= now) {
                    devices[index].handle(now, cables[index].pop_front().unwrap().1.datagram());
                }
                devices[index].advance(now, &mut |outgoing| {
                    let mut packet = Packet {
                        time: now,
                        sender,
                        source: outgoing.route.local,
                        destination: outgoing.route.remote,
                        payload: outgoing.payload.to_vec(),
                        identification: None,
                        cut: false,
                        ip_options: outgoing.shape != IpShape::Plain,
                    };
                    if sender != role && random.f64() < network.hostility {
                        tamper(bench, &mut packet, &recorded, &mut random);
                    }
                    let outage = (network.outages.iter()).find(|(side, span, _)| {
                        *side == sender && span.contains(&now.since(start))
                    });
                    if outage.is_none_or(|(_, _, still_recorded)| *still_recorded) {
                        recorded.push(packet.clone());
                    }
                    if outage.is_none() && random.f64() >= network.loss {
                        let delay =
                            Duration::from_micros(50) + network.jitter.mul_f64(random.f64());
                        cables[1 - index].push_back((now + delay, packet));
                    }
                });
            }
            let arrivals = cables.iter().filter_map(|cable| Some(cable.front()?.0));
            let next = arrivals.chain(devices.iter().map(Device::next_deadline)).min().unwrap();
            now = next.clamp(now + Duration::from_nanos(1), now + ms(50));
        }
        recorded
    }
}

fn scenario(role: Role, seed: u64, network: Network) -> Scenario {
    let personalities = [&PERSONALITIES[0]; 2];
    Scenario {
        bench: bench(role, seed),
        partner: None,
        personalities,
        fault: None,
        network,
        length: ms(7000),
        seed,
    }
}

fn any_personality(random: &mut Rng) -> &'static Personality {
    random.choice(PERSONALITIES).unwrap()
}

#[test]
fn conforming_pairs_give_no_finding_however_they_are_recorded() {
    for seed in 0..rounds(120) {
        let random = &mut Rng::with_seed(seed);
        let mut network = Network::random(random);
        let at = ms(random.u64(..1500));
        match random.u8(..6) {
            0 => {
                network = Network {
                    disabled: Some(at..at + ms(random.u64(30..900))),
                    ..Network::default()
                }
            }
            1 => network.reset = Some((random.choice(Role::ALL).unwrap(), at)),
            _ => {}
        }
        let personalities = [any_personality(random), any_personality(random)];
        let case = format!("seed {seed}, {:?}, {network:?}", personalities.map(|it| it.name));
        let scenario = Scenario { personalities, ..scenario(Role::Master, seed, network) };
        let mut packets = scenario.record();
        assert_conforms(&scenario.bench, Sides::Both, &packets, &case);
        let kinds = Damage::some(&mut packets, random);
        assert_conforms(&scenario.bench, Sides::Both, &packets, &format!("{case}, {kinds:?}"));
    }
}

#[rstest]
fn conforming_pairs_of_another_dialect_give_no_finding(
    #[values("many-habits", "last-piece")] profile: &str,
) {
    let mut bench = Bench { profile: Profile::fixture(profile), ..Bench::sample(Role::Master) };
    if let Module::Isofast(connection) = &mut bench.isote[0].modules[1] {
        let config = connection.slave_config.as_mut().unwrap();
        config.signature = bench.profile.config_signature(&config.bytes);
    }
    let bench = Arc::new(bench);
    for seed in 0..rounds(16) {
        let random = &mut Rng::with_seed(seed);
        let scenario =
            Scenario { bench: bench.clone(), ..scenario(Role::Master, 0, Network::random(random)) };
        let mut packets = scenario.record();
        assert_conforms(&bench, Sides::Both, &packets, &format!("seed {seed}"));
        let kinds = Damage::some(&mut packets, random);
        assert_conforms(&bench, Sides::Both, &packets, &format!("seed {seed}, {kinds:?}"));
    }
}

/// The bench with these rates for both sides, which is how a simulated side takes its own.
fn paced(bench: &Bench, rates: Rates) -> Arc<Bench> {
    let mut bench = bench.clone();
    let isote = &mut bench.isote[0];
    (isote.production_rate, isote.resends, isote.rate) =
        (rates.production_rate, rates.resends, rates.rate);
    Arc::new(bench)
}

#[test]
fn each_side_is_held_to_its_own_rates_and_may_send_later() {
    let rates = |production_rate, resends, rate| Rates {
        production_rate: ms(production_rate),
        resends,
        rate: ms(rate),
    };
    let choices = [rates(2, 0, 0), rates(10, 1, 6), rates(10, 3, 3), rates(45, 2, 16)];
    for seed in 0..rounds(48) {
        let random = &mut Rng::with_seed(seed);
        let [master, slave] = [seed % 4, seed / 4 % 4].map(|it| choices[it as usize]);
        let sample = Bench::sample(Role::Master);
        let scenario = Scenario {
            bench: paced(&sample, master),
            partner: Some(paced(&sample, slave)),
            length: ms(5500),
            ..scenario(Role::Master, seed, Network::random(random))
        };
        let (packets, case) = (scenario.record(), format!("seed {seed}, {:?}", scenario.network));
        let stated = |master: Rates, slave: Rates| {
            let mut bench = Arc::unwrap_or_clone(paced(&sample, master));
            bench.isote[0].slave_rates = Some(slave);
            Arc::new(bench)
        };
        let sooner =
            |it: Rates| Rates { production_rate: it.production_rate / 5, rate: it.rate / 5, ..it };
        for start in [0, random.usize(..packets.len())] {
            for bench in [stated(master, slave), stated(sooner(master), sooner(slave))] {
                assert_conforms(&bench, Sides::Both, &packets[start..], &case);
            }
        }
        if slave == choices[0] {
            let findings = analyse(&stated(master, choices[1]), Sides::Both, &packets).findings;
            assert!(
                findings.iter().all(|it| (it.requirement, it.sender.side) == ("TE-4", Role::Slave))
            );
            assert!(!findings.is_empty(), "{case}");
        }
    }
}

#[rstest]
fn a_misbehaving_partner_causes_no_finding_against_a_conforming_device(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    for seed in 0..rounds(60) {
        let random = &mut Rng::with_seed(seed);
        let mut network = Network::random(random);
        network.hostility = random.choice([0.01, 0.05, 0.3]).unwrap();
        // The harness records all that it sends.
        network.outages.iter_mut().for_each(|(side, _, recorded)| *recorded |= *side != role);
        let personalities = [any_personality(random), &PERSONALITIES[0]];
        let case = format!("seed {seed}, {}, {network:?}", personalities[0].name);
        let scenario = Scenario { personalities, ..scenario(role, seed, network) };
        let packets = scenario.record();
        for start in [0, random.usize(..packets.len())] {
            let case = format!("{case}, from {start}");
            assert_conforms(&scenario.bench, Sides::Only(role), &packets[start..], &case);
        }
    }
}

#[rstest]
#[case::unprovoked(
    Network::default(),
    1500,
    "
    sends-bad-crc-at-times refuses-everything differ-taken-as-accepted configuration-sent-first
    configuration-loses-last-byte indicates-wrong-watchdog indicates-swapped-signature
    indicates-stray-parameter-signature indication-piece-too-many isote-number-counts-resends
    production-too-fast resends-too-many resends-too-soon resends-stale 
    sends-ip-options sends-wrong-fragment-byte accepted-taken-as-refusal"
)]
#[case::partner_lost(
    Network::outage(PARTNER, 800, 600, false),
    7000,
    "
    watchdog-off watchdog-late watchdog-early first-sequence-fixed reopen-at-once
    reopen-wait-short reopen-wait-uses-min configuration-not-stored configuration-sticks"
)]
#[case::device_lost(Network::outage(DEVICE, 800, 100, false), 1200, "repeats-answered")]
#[case::opening_lost(
    Network::outage(PARTNER, 25, 2600, false),
    3000,
    "
    open-tmo-late open-tmo-early reopen-at-once-after-open-tmo"
)]
#[case::disabled(Network { disabled: Some(ms(500)..ms(700)), ..Network::default() }, 1000, "close-has-wrong-number")]
#[case::hostile(Network { hostility: 0.2, ..Network::default() }, 3000, "
    crc-unchecked type-unchecked sequence-unchecked answers-bad-frames isote-fragments-unchecked")]
fn faults_are_found_and_the_partner_is_not_blamed(
    #[case] network: Network,
    #[case] length_ms: u64,
    #[case] names: &str,
) {
    let mut missed = Vec::new();
    for fault in names.split_whitespace().map(|name| find_fault(name).unwrap()) {
        for &role in fault.roles {
            let mut network = network.clone();
            for (side, ..) in &mut network.outages {
                *side = if *side == DEVICE { role } else { role.other() };
            }
            let sides = if network.hostility > 0.0 { Sides::Only(role) } else { Sides::Both };
            let (fault, length) = (Some(fault), ms(length_ms));
            let scenario = Scenario { fault, length, ..scenario(role, 0, network) };
            let findings = analyse(&scenario.bench, sides, &scenario.record()).findings;
            let Fault { name, breaks, .. } = fault.unwrap();
            assert!(
                findings.iter().all(|finding| finding.sender.side == role),
                "{name}: {findings:#?}"
            );
            if !findings.iter().any(|finding| breaks.contains(&finding.requirement)) {
                missed.push((name, role));
            }
        }
    }
    assert_eq!(missed, []);
}
