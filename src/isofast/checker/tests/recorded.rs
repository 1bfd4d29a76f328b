//! The recording from a separate implementation, as it is, damaged, and with violations planted.

use std::io::Cursor;
use std::ops::{ControlFlow, Range};
use std::sync::LazyLock;

use rstest::rstest;

use super::*;
use crate::engine::capture::Reader;
use crate::isofast::checker::{Certainty, FrameStatus};
use crate::isofast::wire::{Field, FrameCodec, FrameType, HeaderField, MessageCodec};

static BENCH: LazyLock<Arc<Bench>> = LazyLock::new(|| Arc::new(Bench::sample(Role::Slave)));
static OUTAGE: LazyLock<Vec<Packet>> = LazyLock::new(|| {
    let file = Cursor::new(include_bytes!("../../../../captures/outage.pcapng"));
    let mut packets = Vec::new();
    let collect = |seen: Seen<'_>, identification| {
        let Datagram { source, destination, payload, .. } = seen.datagram;
        packets.push(Packet {
            time: seen.time,
            sender: if source.port() == 739 { Role::Master } else { Role::Slave },
            source,
            destination,
            payload: payload.to_vec(),
            identification: Some(identification),
            cut: false,
            ip_options: false,
        });
        ControlFlow::Continue(())
    };
    Reader::new("outage", file).unwrap().for_each_identified(collect).unwrap();
    packets
});
const TSP1: usize = 0;
const TSP2: usize = 1;

/// One side's frames of one connection.
struct Lane {
    sender: Role,
    id: u16,
    range: Range<usize>,
    codec: FrameCodec,
}

fn messages(sender: Role) -> MessageCodec {
    BENCH.isote[0].codec(&BENCH.profile, sender)
}

impl Lane {
    fn new(sender: Role, module: usize) -> Lane {
        let connection = BENCH.isote[0].modules[module].as_isofast().unwrap();
        let (range, codec) =
            (messages(sender).frame_range(module), connection.codec(&BENCH.profile, sender));
        Lane { sender, id: connection.id, range, codec }
    }

    fn frame<'a>(&self, packet: &'a Packet) -> Option<&'a [u8]> {
        (packet.sender == self.sender).then(|| &packet.payload[self.range.clone()])
    }

    /// The index of the packet that first holds the `nth` frame of this type. `None` is IDLE.
    fn find(&self, packets: &[Packet], kind: Option<FrameType>, nth: usize) -> usize {
        let mut frames: Vec<_> =
            packets.iter().enumerate().filter_map(|(at, it)| Some((at, self.frame(it)?))).collect();
        frames.dedup_by_key(|(_, frame)| *frame);
        frames.iter().filter(|(_, frame)| self.codec.kind(frame) == kind).nth(nth).unwrap().0
    }

    /// Edits the frame in packet `at`, for as long as it is repeated.
    fn edit(&self, packets: &mut [Packet], at: usize, edit: impl Fn(&mut [u8], u32)) {
        let original = self.frame(&packets[at]).unwrap().to_vec();
        let number = self.codec.recover_sequence(&original, self.id).unwrap_or(0);
        let own = packets[at..].iter_mut().filter(|packet| packet.sender == self.sender);
        (own.map(|packet| &mut packet.payload[self.range.clone()]))
            .take_while(|frame| **frame == original)
            .for_each(|frame| edit(frame, number));
    }

    fn renumber(&self, frame: &mut [u8], number: u32) {
        self.codec.set(frame, Field::Sequence, number.into());
        self.codec.seal(frame, self.id, number);
    }
}

#[track_caller]
fn assert_finds(packets: &[Packet], requirement: &str, side: Role, at: Option<usize>) -> Finding {
    let findings = analyse(&BENCH, Sides::Both, packets).findings;
    let found = findings.iter().find(|finding| {
        (finding.requirement, finding.sender.side) == (requirement, side)
            && at.is_none_or(|at| finding.frame == at as u64 + 1)
    });
    found
        .unwrap_or_else(|| panic!("no {requirement} by the {side} at {at:?}: {findings:#?}"))
        .clone()
}

fn next_from(packets: &[Packet], sender: Role, after: usize) -> usize {
    after + 1 + packets[after + 1..].iter().position(|packet| packet.sender == sender).unwrap()
}

#[test]
fn the_outage_conforms_and_is_explained() {
    for sides in [Sides::Both, Sides::Only(Role::Master), Sides::Only(Role::Slave)] {
        assert_conforms(&BENCH, sides, &OUTAGE, "as recorded");
    }
    let connections = analyse(&BENCH, Sides::Both, &OUTAGE).connections;
    assert_eq!(connections.iter().map(|it| it.openings).collect::<Vec<_>>(), [2, 3]);
    assert_eq!(connections[TSP2].results["CONFIG_DIFFER"], 1);
    for connection in connections {
        let [outage] = &connection.outages[..] else { panic!("{:?}", connection.outages) };
        assert_eq!(outage.silent_first, Some(Role::Slave));
        assert!((ms(4200)..ms(4500)).contains(&outage.duration));
    }
}

#[test]
fn a_recording_may_begin_at_any_packet_of_an_opening() {
    let reopening = Lane::new(Role::Master, TSP1).find(&OUTAGE, Some(FrameType::OpenFirst), 1);
    for start in (0..80).chain(reopening - 10..reopening + 70) {
        assert_conforms(&BENCH, Sides::Both, &OUTAGE[start..start + 150], &format!("from {start}"));
    }
}

#[test]
fn capture_damage_gives_no_finding() {
    for seed in 0..rounds(300) {
        let mut packets = OUTAGE.clone();
        let kinds = Damage::some(&mut packets, &mut Rng::with_seed(seed));
        assert_conforms(&BENCH, Sides::Both, &packets, &format!("seed {seed}, {kinds:?}"));
    }
}

#[rstest]
#[case::corrupt("FAULT-1", |lane: &Lane, frame: &mut [u8], _| frame[lane.codec.data_range().start] ^= 4)]
#[case::repeated("SEQ-1", |lane: &Lane, frame: &mut [u8], number| lane.renumber(frame, number - 3))]
#[case::skipped("SEQ-1", |lane: &Lane, frame: &mut [u8], number| lane.renumber(frame, number + 1))]
#[case::misaddressed("FAULT-8", |lane: &Lane, frame: &mut [u8], number| {
    lane.codec.set(frame, Field::ConnectionId, 99);
    lane.codec.seal(frame, 99, number);
})]
#[case::undefined_type("FAULT-7", |lane: &Lane, frame: &mut [u8], number| {
    lane.codec.set(frame, Field::Type, 0xF);
    lane.renumber(frame, number);
})]
fn a_bad_frame_is_reported_for_its_sender_and_for_a_side_that_answers_it(
    #[case] requirement: &str,
    #[case] spoil: fn(&Lane, &mut [u8], u32),
    #[values(Role::Master, Role::Slave)] sender: Role,
    #[values(TSP1, TSP2)] module: usize,
    #[values(0, 200)] start: usize,
) {
    let kind =
        |side| Some(if side == Role::Master { FrameType::DataOut } else { FrameType::DataIn });
    let (lane, mut packets) = (Lane::new(sender, module), OUTAGE[start..].to_vec());
    let at = lane.find(&packets, kind(sender), 20);
    lane.edit(&mut packets, at, |frame, number| spoil(&lane, frame, number));
    let finding = assert_finds(&packets, requirement, sender, Some(at));
    assert_eq!(finding.sender.connection, Some(lane.id));

    let back = Lane::new(sender.other(), module);
    let answer =
        (0..).map(|nth| back.find(&packets, kind(sender.other()), nth)).find(|&it| it > at);
    let accepted = assert_finds(&packets, requirement, sender.other(), answer);
    assert_eq!((accepted.related, accepted.certainty), (vec![at as u64 + 1], Certainty::Proven));
}

#[rstest]
#[case::version(Role::Master, FrameType::OpenFirst, 0, 0, "OPEN-2", "RESULT-09")]
#[case::signature(Role::Master, FrameType::OpenFirst, 1, 8, "OPEN-6", "RESULT-04")]
#[case::config(Role::Master, FrameType::OpenNext, 3, 2, "OPEN-4", "RESULT-07")]
#[case::padding(Role::Master, FrameType::OpenNext, 0, 15, "OPEN-2", "")]
#[case::refusal(Role::Slave, FrameType::OpenResp, 1, 0, "RESULT-AF", "OPEN-5")]
#[case::echo(Role::Slave, FrameType::OpenResp, 1, 2, "OPEN-2", "OPEN-5")]
#[case::first_number(Role::Slave, FrameType::OpenResp, 1, 7, "SEQ-1", "SEQ-1")]
#[case::data_in_ack(Role::Slave, FrameType::OpenAck, 1, 0, "OPEN-2", "")]
fn a_wrong_byte_in_an_opening_is_found(
    #[case] sender: Role,
    #[case] kind: FrameType,
    #[case] nth: usize,
    #[case] byte: usize,
    #[case] against_sender: &str,
    #[case] against_receiver: &str,
) {
    let (lane, mut packets) = (Lane::new(sender, TSP2), OUTAGE.clone());
    let at = lane.find(&packets, Some(kind), nth);
    lane.edit(&mut packets, at, |frame, number| {
        frame[lane.codec.data_range().start + byte] ^= 0xA7;
        lane.renumber(frame, number);
    });
    let findings = analyse(&BENCH, Sides::Both, &packets).findings;
    for (side, requirement) in [(sender, against_sender), (sender.other(), against_receiver)] {
        match requirement {
            "" => {
                assert!(findings.iter().all(|finding| finding.sender.side != side), "{findings:#?}")
            }
            _ => drop(assert_finds(&packets, requirement, side, None)),
        }
    }
}

/// The recording's watchdogs are 200 ms. Its first IDLE moves by `shift_ms`.
#[rstest]
#[case(-40, Some("WDT-2"))]
#[case(-10, None)]
#[case(10, None)]
#[case(50, Some("WDT-1"))]
fn a_watchdog_may_be_off_by_the_cycle_time_and_no_more(
    #[case] shift_ms: i64,
    #[case] requirement: Option<&str>,
) {
    let side = Role::Master;
    let (lane, mut packets) = (Lane::new(side, TSP1), OUTAGE.clone());
    let idle = lane.find(&packets, None, 0);
    let closing = Time(packets[idle].time.0 + shift_ms * 1_000_000 - 500_000);
    let last = packets[..idle].iter().rev().find_map(|it| lane.frame(it)).unwrap().to_vec();
    let mut current = last.clone();
    let mut number = None;
    for packet in packets[idle - 20..idle + 40].iter_mut().filter(|it| it.sender == side) {
        let message = messages(side).get(&packet.payload, HeaderField::Number);
        if number.replace(message) != Some(message) && packet.time > closing {
            current.fill(0);
        }
        packet.payload[lane.range.clone()].copy_from_slice(&current);
    }
    match requirement {
        Some(requirement) => drop(assert_finds(&packets, requirement, side, None)),
        None => assert_conforms(&BENCH, Sides::Both, &packets, "within the cycle time"),
    }
}

#[test]
fn a_longer_configured_wait_makes_the_reopening_early() {
    let mut bench = Bench::clone(&BENCH);
    for module in &mut bench.isote[0].modules {
        if let crate::isofast::bench::Module::Isofast(connection) = module {
            connection.open_tmo = ms(3000);
        }
    }
    let (bench, packets) = (Arc::new(bench), &OUTAGE[300..1 + 2200 + 300]);
    let reopening = Lane::new(Role::Master, TSP1).find(packets, Some(FrameType::OpenFirst), 0);
    let findings = analyse(&bench, Sides::Both, packets).findings;
    assert_eq!((findings[0].requirement, findings[0].frame), ("REOPEN-1", reopening as u64 + 1));
    // The harness may have opened the connection with other timers than the bench's.
    let first_hand = analyse(&bench, Sides::Only(Role::Master), packets).findings;
    assert!(first_hand.iter().all(|finding| finding.requirement == "OPEN-2"), "{first_hand:#?}");
}

#[rstest]
#[case::options("TE-1", |packet: &mut Packet| packet.ip_options = true)]
#[case::too_long("TE-2", |packet: &mut Packet| packet.payload.push(0))]
#[case::version("TE-2", |packet: &mut Packet| packet.payload[0] = 2)]
#[case::id("TE-2", |packet: &mut Packet| packet.payload[2] = 9)]
#[case::kind("TE-2", |packet: &mut Packet| packet.payload[5] = 2)]
fn a_malformed_message_is_found(#[case] requirement: &str, #[case] spoil: fn(&mut Packet)) {
    let mut packets = OUTAGE.clone();
    let at = next_from(&packets, Role::Slave, 300);
    spoil(&mut packets[at]);
    assert_finds(&packets, requirement, Role::Slave, Some(at));
}

#[test]
fn a_side_that_never_uses_its_id_is_found() {
    let mut packets = OUTAGE.clone();
    packets.iter_mut().filter(|it| it.sender == Role::Slave).for_each(|it| it.payload[2] = 9);
    assert_finds(&packets, "TE-2", Role::Slave, Some(1));
}

#[test]
fn repeating_a_frame_past_the_watchdog_is_a_doubt_and_no_finding() {
    let (lane, mut packets) = (Lane::new(Role::Master, TSP1), OUTAGE.clone());
    let idle = lane.find(&packets, None, 0);
    let last = packets[..idle].iter().rev().find_map(|it| lane.frame(it)).unwrap().to_vec();
    lane.edit(&mut packets, idle, |frame, _| frame.copy_from_slice(&last));
    // The neighbour's IDLE shows that this master is not one that repeats when closed.
    assert_finds(&packets, "WDT-1", Role::Master, None);

    let analysis = analyse(&BENCH, Sides::Both, &packets[..idle + 16]);
    assert_eq!(analysis.findings, []);
    assert!(analysis.connections[TSP1].doubts[0].contains("the master still repeats"));
}

#[test]
fn resends_are_identical_few_and_not_late() {
    let original = Lane::new(Role::Slave, TSP2).find(&OUTAGE, Some(FrameType::DataIn), 30);
    let resend = next_from(&OUTAGE, Role::Slave, original);
    let newer = next_from(&OUTAGE, Role::Slave, resend);

    let mut packets = OUTAGE.clone();
    *packets[resend].payload.last_mut().unwrap() ^= 1;
    assert_finds(&packets, "TE-5", Role::Slave, Some(resend));

    for after in [resend, newer] {
        let (mut packets, before) = (OUTAGE.clone(), &OUTAGE[after]);
        let identification = before.identification.map(|id| id + 1);
        let again = Packet { time: before.time + ms(2), identification, ..OUTAGE[resend].clone() };
        packets.insert(after + 1, again);
        assert_finds(&packets, "TE-5", Role::Slave, Some(after + 1));
    }
}

#[test]
fn early_messages_are_found_and_grouped() {
    let mut packets = OUTAGE.clone();
    packets.iter_mut().for_each(|packet| packet.time.0 = packet.time.0 / 10 * 6);
    assert_finds(&packets, "TE-5", Role::Slave, None);
    let findings = analyse(&BENCH, Sides::Only(Role::Master), &packets).findings;
    let hasty: Vec<u64> =
        findings.iter().filter(|it| it.requirement == "TE-4").map(|it| it.repeats).collect();
    assert!(matches!(hasty[..], [0, 0, 0, 0, folded] if folded > 20), "{hasty:?}");
}

#[test]
fn another_layout_is_a_mismatch_and_one_bad_side_is_not() {
    let mut longer = OUTAGE.clone();
    longer.iter_mut().for_each(|packet| packet.payload.push(0));
    assert!(analyse(&BENCH, Sides::Both, &longer).mismatch().unwrap().contains("instead of"));

    for module in [TSP1, TSP2] {
        let mut other_crc = OUTAGE.clone();
        for packet in &mut other_crc {
            let range = messages(packet.sender).frame_range(module);
            packet.payload[range.end - 4..range.end].reverse();
        }
        assert!(
            analyse(&BENCH, Sides::Both, &other_crc).mismatch().unwrap().contains("unreadable")
        );

        other_crc.retain(|packet| packet.sender == Role::Master);
        other_crc.truncate(2);
        assert_eq!(analyse(&BENCH, Sides::Both, &other_crc).mismatch(), None);
        assert_finds(&other_crc, "FAULT-1", Role::Master, Some(0));
    }
}

#[test]
fn the_decoder_reassembles_openings_and_marks_one_corrupt_frame() {
    let (lane, mut packets) = (Lane::new(Role::Master, TSP1), OUTAGE.clone());
    let corrupt = lane.find(&packets, Some(FrameType::DataOut), 9);
    lane.edit(&mut packets, corrupt, |frame, _| frame[2] ^= 1);
    let mut decoder = Decoder::new(BENCH.clone());
    let (mut configs, mut results, mut bad) = (Vec::new(), Vec::new(), Vec::new());
    for packet in &packets {
        let modules = decoder.decode(&packet.seen(0)).unwrap().modules;
        for frame in modules.into_iter().filter_map(|module| module.frame) {
            configs.extend(frame.indication.map(|indication| indication.config.len()));
            results.extend(frame.response.map(|response| response.result.0));
            if matches!(frame.status, FrameStatus::Bad(_)) {
                bad.push(lane.frame(packet));
            }
        }
    }
    bad.dedup();
    assert_eq!(bad, [lane.frame(&packets[corrupt])]);
    configs.sort();
    assert_eq!((configs, results), (vec![0, 0, 0, 0, 100], vec![6, 0xAF, 0xAF, 0xAF, 0xAF]));
}

#[test]
fn mangled_packets_never_panic() {
    let mut random = Rng::with_seed(7);
    for _ in 0..rounds(60) {
        let mut packets = OUTAGE[..400].to_vec();
        for _ in 0..random.usize(1..200) {
            let source = packets[random.usize(..400)].payload.clone();
            let packet = &mut packets[random.usize(..400)];
            match random.u8(..5) {
                0 => packet.payload = source,
                1 => packet.time = Time(random.choice([i64::MIN, -1, 0, i64::MAX]).unwrap()),
                2 => packet.payload.resize(random.usize(1..80), 0),
                3 => packet.cut = true,
                _ => *random.choice(packet.payload.iter_mut()).unwrap() = random.u8(..),
            }
        }
        let mut decoder = Decoder::new(BENCH.clone());
        assert!(packets.iter().all(|packet| decoder.decode(&packet.seen(1)).is_some()));
        for finding in analyse(&BENCH, Sides::Both, &packets).findings {
            assert!(
                crate::isofast::requirements::find(finding.requirement).is_some(),
                "{finding:?}"
            );
            assert!((1..=400).contains(&finding.frame), "{finding:?}");
        }
    }
}
