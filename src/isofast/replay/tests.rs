use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use assert_matches::assert_matches;
use rstest::rstest;

use super::*;
use crate::engine::lab::{Reply, Request};
use crate::engine::outcome::Cancel;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Module, Value, Variable};
use crate::isofast::mutate::{Marks, Message, Mutator, Op};
use crate::isofast::sim::{Device, PERSONALITIES, Pair, Personality, find_fault};
use crate::isofast::wire::{Profile, Role};
use crate::link::{Impairments, Link, Precision, SimulatedLink};

const CONNECTIONS: [u16; 2] = [17, 4100];

type Traffic = Vec<(Time, Role, Vec<u8>)>;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The sample that a separate implementation made.
fn outage(bench: &Bench, part: Part) -> Track {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("captures/outage.pcapng");
    Track::load(&Recording::open(&path, bench).unwrap(), bench, &part).unwrap()
}

/// One and a half seconds of the standard device and its partner.
fn record(bench: &Bench) -> Traffic {
    let mut pair = Pair::new(Device::new(Arc::new(bench.clone()), &PERSONALITIES[0], None, 9));
    let (role, end, mut traffic) = (bench.device.role, pair.now + ms(1500), Vec::new());
    while pair.now < end {
        pair.run_program(end, &mut |time, from_device, outgoing| {
            let sender = if from_device { role } else { role.other() };
            traffic.push((time, sender, outgoing.payload.to_vec()));
        });
    }
    traffic
}

fn track(bench: &Bench, traffic: &Traffic) -> Track {
    Track::from_messages(
        bench,
        traffic.iter().map(|(time, role, bytes)| (*time, *role, &bytes[..])),
    )
}

fn mutated(bench: &Bench, traffic: Traffic, words: &str) -> Traffic {
    let mut mutator = Mutator::new(bench, &[Op::from_words(words, bench).unwrap()], 1).unwrap();
    for (time, sender, payload) in traffic {
        let (offset, marks) = (time.since(SimulatedLink::START), Marks::default());
        mutator.push(Message {
            frame: 0,
            offset,
            time,
            isote: 0,
            sender,
            payload,
            marks,
            carrier: (),
        });
    }
    let messages = std::iter::from_fn(|| mutator.pop(Time::NEVER));
    messages.map(|message| (message.time, message.sender, message.payload)).collect()
}

struct Lab {
    bench: Arc<Bench>,
    device: Rc<RefCell<Device>>,
    link: SimulatedLink,
}

impl Lab {
    fn new(bench: &Bench, personality: &'static Personality, fault: Option<&str>) -> Lab {
        let (bench, fault) = (Arc::new(bench.clone()), fault.map(|it| find_fault(it).unwrap()));
        let device = Rc::new(RefCell::new(Device::new(bench.clone(), personality, fault, 2)));
        let impairments = Impairments { jitter: Duration::from_micros(200), ..Default::default() };
        Lab { link: SimulatedLink::new(Box::new(device.clone()), impairments, 3), bench, device }
    }

    fn standard(bench: &Bench) -> Lab {
        Lab::new(bench, &PERSONALITIES[0], None)
    }

    fn pause(&mut self, length: Duration) {
        let mut playback = Playback::new(&mut self.link, Cancel::default(), None);
        playback.wait(playback.link.now() + length, Precision::Relaxed, &mut |_| {}).unwrap();
    }

    fn play(&mut self, track: &Track, ops: &[&str]) -> Summary {
        let ops: Vec<_> = ops.iter().map(|it| Op::from_words(it, &self.bench).unwrap()).collect();
        let (bench, track, start) = (self.bench.clone(), Arc::new(track.clone()), self.link.now());
        let mut player = LivePlayer::new(bench, track, &ops, 1, start).unwrap();
        Playback::new(&mut self.link, Cancel::default(), None).live(&mut player).unwrap();
        player.finish()
    }

    fn read(&mut self, variable: Variable, id: u16) -> Value {
        let reply = self.device.borrow_mut().serve(self.link.now(), &Request::read(variable, id));
        assert_matches!(reply, Reply::Value(value) => value)
    }

    fn counts(&mut self, variable: Variable) -> [u64; 2] {
        CONNECTIONS.map(|id| assert_matches!(self.read(variable, id), Value::Number(n) => n))
    }
}

#[rstest]
fn the_outage_drives_every_personality_without_a_difference(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    let bench = Bench::sample(role);
    let track = outage(&bench, Part::default());
    for personality in PERSONALITIES {
        let mut lab = Lab::new(&bench, personality, None);
        // The second round meets a device that is connected and configured.
        for round in 1..=2 {
            let summary = lab.play(&track, &[]);
            assert_eq!(summary.differences, [], "{} in round {round}", personality.name);
            let openings = lab.counts(Variable::ConnectedCount);
            assert!(
                openings.iter().all(|count| *count >= round * 2),
                "{}: {openings:?}",
                personality.name
            );
        }
    }
}

#[test]
fn a_master_is_joined_at_any_point_of_its_attempts() {
    let bench = Bench::sample(Role::Master);
    let track = track(&bench, &record(&bench));
    for delay in [3, 1000, 1985, 1995, 2005, 4000, 5995] {
        let mut lab = Lab::standard(&bench);
        lab.pause(ms(delay));
        assert_eq!(lab.play(&track, &[]).differences, [], "after {delay} ms");
        assert_eq!(lab.counts(Variable::State), [7, 7]);
    }
}

#[rstest]
fn a_recording_may_begin_with_messages_that_crossed(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    let bench = Bench::sample(role);
    let mut traffic = record(&bench);
    let from = |side: Role, after: usize| (after..).find(|at| traffic[*at].1 == side).unwrap();
    let older = from(role, 400);
    let first = (older..).find(|at| traffic[*at].1 == role && traffic[*at].2 != traffic[older].2);
    let first = (0..first.unwrap()).rfind(|at| traffic[*at].1 != role).unwrap();
    let crossed = (traffic[first].0, role, traffic[older].2.clone());
    traffic.drain(..first);
    traffic.insert(1, crossed);
    let summary = Lab::standard(&bench).play(&track(&bench, &traffic), &[]);
    assert_eq!(summary.differences, []);
    assert!(summary.connections.iter().all(|counts| counts.data_frames > 5), "{summary:?}");
}

#[rstest]
fn a_recording_that_starts_anywhere_gets_an_opening(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    let bench = Bench::sample(role);
    for from in [35, 125, 1000] {
        let track = outage(&bench, Part { from: Some(ms(from)), to: Some(ms(1900)), frames: None });
        let mut lab = Lab::standard(&bench);
        assert_eq!(lab.play(&track, &[]).differences, [], "from {from} ms");
        assert_eq!(lab.counts(Variable::ConnectedCount), [1, 1]);
    }
}

#[rstest]
fn a_message_that_the_capture_lost_makes_no_difference(
    #[values(Role::Master, Role::Slave)] role: Role,
    #[values(0, 1)] resends: u32,
) {
    let mut bench = Bench::sample(role);
    bench.isote[0].resends = resends;
    let whole = &record(&bench)[..80 << resends];
    for lost in 0..60 << resends {
        let traffic = [&whole[..lost], &whole[lost + 1..]].concat();
        let mut lab = Lab::standard(&bench);
        assert_eq!(lab.play(&track(&bench, &traffic), &[]).differences, [], "without {lost}");
        assert_eq!(lab.counts(Variable::ConnectedCount), [1, 1], "without {lost}");
    }
}

#[test]
fn only_gaps_both_ways_are_blamed_on_the_capture() {
    let bench = Bench::sample(Role::Slave);
    let whole = record(&bench);
    assert!(track(&bench, &[&whole[..200], &whole[300..]].concat()).has_capture_gaps());
    assert!(
        !track(&bench, &whole).has_capture_gaps()
            && !outage(&bench, Part::default()).has_capture_gaps()
    );
}

#[rstest]
fn the_recorded_data_arrives_unless_outputs_are_forbidden(
    #[values(Role::Master, Role::Slave)] role: Role,
    #[values(false, true)] allow_outputs: bool,
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
) {
    let mut bench = Bench { profile, ..Bench::sample(role) };
    bench.isote[0].modules.remove(1);
    let traffic = record(&bench);
    bench.device.allow_outputs = allow_outputs;
    let mut lab = Lab::standard(&bench);
    let summary = lab.play(&track(&bench, &traffic), &[]);
    assert_eq!((summary.differences, summary.withheld), (vec![], 0));
    let (.., last) = traffic.iter().rfind(|(_, sender, _)| *sender != role).unwrap();
    let layout =
        &crate::isofast::mutate::Layout::both(&bench, &bench.isote[0])[role.other() as usize];
    let (place, codec) = layout.connections().next().unwrap();
    let mut expected = codec.data(&last[place.range.clone()]).to_vec();
    assert!(expected.iter().any(|byte| *byte != 0));
    expected.iter_mut().filter(|_| !allow_outputs).for_each(|byte| *byte = 0);
    let variable = if role == Role::Master { Variable::Inputs } else { Variable::Outputs };
    assert_eq!(lab.read(variable, 17), Value::Data(expected));
}

#[rstest]
#[case::crc("flip field=crc")]
#[case::data("flip field=data")]
#[case::number("set field=sequence add=2 repair_crc=yes")]
#[case::id("set field=connection_id add=1 repair_crc=yes")]
fn bad_frames_stay_bad_whether_recorded_or_injected(
    #[case] fault: &str,
    #[values(Role::Master, Role::Slave)] role: Role,
    #[values(false, true)] recorded: bool,
) {
    let bench = Bench::sample(role);
    let (op, mut traffic) = (format!("{fault} from=600ms every=10 limit=5"), record(&bench));
    let mut ops = vec![op.as_str()];
    if recorded {
        traffic = mutated(&bench, traffic, ops.remove(0));
    }
    let mut lab = Lab::standard(&bench);
    assert_eq!(lab.play(&track(&bench, &traffic), &ops).differences, []);
    assert_eq!(lab.counts(Variable::BadReceiveCount), [5, 5]);
    assert_eq!(lab.counts(Variable::ConnectedCount), [1, 1]);
}

#[rstest]
fn a_recorded_gap_closes_only_the_connection_whose_watchdog_it_outlasts(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    let bench = Bench::sample(role);
    let traffic = mutated(&bench, record(&bench), "drop from=600ms to=850ms");
    let summary = Lab::standard(&bench).play(&track(&bench, &traffic), &[]);
    let affected: Vec<_> = summary.differences.iter().map(|remark| remark.connection).collect();
    assert_eq!(affected, [Some(17)]);
}

#[rstest]
#[case(Role::Slave, "watchdog-off", "OPEN_ACK")]
#[case(Role::Slave, "refuses-everything", "OPEN_IND_ABORT for the recorded ACCEPTED")]
#[case(Role::Slave, "sends-trailing-byte", "malformed")]
#[case(Role::Slave, "sends-bad-crc-at-times", "invalid frame")]
#[case(Role::Master, "reopen-never", "OPEN_FIRST")]
#[case(Role::Master, "indicates-wrong-watchdog", "ActiveWDT 400 ms")]
fn a_faulty_device_differs(#[case] role: Role, #[case] fault: &str, #[case] text: &str) {
    let bench = Bench::sample(role);
    let mut lab = Lab::new(&bench, &PERSONALITIES[0], Some(fault));
    let differences = lab.play(&outage(&bench, Part::default()), &[]).differences;
    assert!(differences.iter().any(|it| it.message.contains(text)), "{differences:#?}");
}

#[test]
fn an_answer_to_a_recorded_bad_frame_is_a_difference() {
    let bench = Bench::sample(Role::Slave);
    let traffic = mutated(&bench, record(&bench), "flip field=crc from=600ms limit=1");
    let mut lab = Lab::new(&bench, &PERSONALITIES[0], Some("crc-unchecked"));
    let differences = lab.play(&track(&bench, &traffic), &[]).differences;
    assert!(differences[0].message.contains("without a valid frame"), "{differences:#?}");
}

#[rstest]
fn an_absent_device_ends_the_replay_early(#[values(Role::Master, Role::Slave)] role: Role) {
    let bench = Bench::sample(role);
    let mut lab = Lab::standard(&bench);
    let cut = Impairments { loss_from_peer: 1.0, ..Default::default() };
    lab.link = SimulatedLink::new(Box::new(lab.device.clone()), cut, 1);
    assert_eq!(lab.play(&outage(&bench, Part::default()), &[]).heard, 0);
    assert!(lab.link.now().since(SimulatedLink::START) < ms(7500));
}

#[rstest]
fn any_mix_of_faults_ends_and_drives_no_forbidden_output(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    const OPS: [&str; 12] = [
        "drop",
        "duplicate by=15ms",
        "reorder",
        "delay by=35ms",
        "truncate count=44",
        "truncate count=1000",
        "extend",
        "flip count=3 repair_crc=yes",
        "set field=first_sequence_no value=7 repair_crc=yes",
        "swap",
        "splice repair_crc=yes",
        "echo type=DATA_OUT",
    ];
    let (mut bench, mut random) = (Bench::sample(role), fastrand::Rng::with_seed(5));
    let clean = record(&bench);
    bench.device.allow_outputs = false;
    for _ in 0..20 {
        let mut pick = || format!("{} chance=0.0{}", OPS[random.usize(..12)], random.u8(1..10));
        let traffic = mutated(&bench, clean[..240].to_vec(), &format!("{} sender={role}", pick()));
        let (traffic, ops) = (mutated(&bench, traffic, &pick()), [pick(), pick()]);
        let mut lab = Lab::new(&bench, &PERSONALITIES[0], Some("crc-unchecked"));
        assert!(lab.play(&track(&bench, &traffic), &[&ops[0], &ops[1]]).sent > 0);
        assert!(lab.link.now().since(SimulatedLink::START) < ms(60_000), "{ops:?}");
        let variable =
            if role == Role::Master { Variable::SpcInputs } else { Variable::SpcOutputs };
        assert_matches!(lab.read(variable, 1), Value::Data(data) if data.iter().all(|it| *it == 0));
    }
}

#[rstest]
fn a_dialect_is_replayed_with_its_openings_data_and_faults(
    #[values(Role::Master, Role::Slave)] role: Role,
    #[values("many-habits", "last-piece")] profile: &str,
) {
    let mut bench = Bench { profile: Profile::fixture(profile), ..Bench::sample(role) };
    for module in &mut bench.isote[0].modules {
        if let Module::Isofast(connection) = module {
            connection.slave_config = None;
        }
    }
    let whole = record(&bench);
    let faulty = mutated(&bench, whole.clone(), "flip field=crc from=900ms every=10 limit=3");
    let lost = |at: usize| [&whole[..at], &whole[at + 2..]].concat();
    let cases = [
        (whole.clone(), 0),
        (whole[300..].to_vec(), 0),
        (lost(8), 0),
        (lost(10), 0),
        (lost(400), 0),
        (faulty, 3),
    ];
    for (case, (traffic, bad_frames)) in cases.into_iter().enumerate() {
        let mut lab = Lab::standard(&bench);
        let summary = lab.play(&track(&bench, &traffic), &[]);
        assert_eq!(summary.differences, [], "case {case}");
        assert!(
            summary.connections.iter().all(|it| it.data_frames > 5),
            "case {case}: {summary:?}"
        );
        assert_eq!(lab.counts(Variable::ConnectedCount), [1, 1], "case {case}");
        assert_eq!(lab.counts(Variable::BadReceiveCount), [bad_frames; 2], "case {case}");
    }
}
