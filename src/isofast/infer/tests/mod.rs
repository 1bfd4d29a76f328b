mod random_profile;

use std::sync::Arc;
use std::time::Duration;

use assert_matches::assert_matches;
use rstest::rstest;

use super::*;
use crate::engine::yaml::Source;
use crate::isofast::bench::{Bench, Module};
use crate::isofast::sim::{Device, PERSONALITIES, Pair};
use crate::isofast::wire::{Draft, Profile, Role};
use crate::link::Outgoing;

#[derive(Clone, Copy, Debug)]
struct Traffic {
    seconds: u64,
    has_opening: bool,
    data_changes: bool,
    /// The share of datagrams that the capture misses.
    loss: f64,
    /// The network loses the device's messages for 25 ms in every 100.
    has_gaps: bool,
}

const CHANGING: Traffic =
    Traffic { seconds: 10, has_opening: true, data_changes: true, loss: 0.0, has_gaps: false };
const CONSTANT: Traffic = Traffic { data_changes: false, ..CHANGING };
const MID_CONNECTION: Traffic = Traffic { has_opening: false, ..CHANGING };

fn record(bench: &Bench, traffic: Traffic, seed: u64) -> Recording<'_> {
    let mut pair = Pair::new(Device::new(Arc::new(bench.clone()), &PERSONALITIES[0], None, seed));
    if traffic.has_gaps {
        let at = |millis| pair.now + Duration::from_millis(millis);
        pair.outages =
            (0..traffic.seconds * 10).map(|it| at(it * 100 + 30)..at(it * 100 + 55)).collect();
    }
    if !traffic.has_opening {
        pair.run(Duration::from_secs(3), &mut |_, _, _| {});
    }
    let mut recording = Recording::new(bench);
    let (mut random, mut packet) = (fastrand::Rng::with_seed(seed), 0);
    let mut tap = |_, _, outgoing: Outgoing<'_>| {
        if random.f64() >= traffic.loss {
            packet += 1;
            assert!(recording.add(packet, &outgoing.datagram()).is_continue());
        }
    };
    let end = pair.now + Duration::from_secs(traffic.seconds);
    while traffic.data_changes && pair.now < end {
        pair.run_program(end, &mut tap);
    }
    pair.run(end.since(pair.now), &mut tap);
    recording
}

fn source(text: &[u8]) -> Source {
    Source::from_bytes("draft.yaml", text).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// The draft explains every layer of a second recording, its CRCs and any opening included.
    Decodes,
    /// Every polynomial is right, and something else is not.
    PolynomialOnly,
    NoFit,
    WrongPolynomial,
}

fn trial(bench: &Bench, traffic: Traffic, seed: u64) -> (Outcome, String) {
    let inference = match infer(&record(bench, traffic, seed)) {
        Ok(inference) if inference.unexplained_formats.is_empty() => inference,
        Ok(inference) => return (Outcome::NoFit, inference.text),
        Err(no_fit) => return (Outcome::NoFit, no_fit.to_string()),
    };
    let draft = Draft::from_source(&source(inference.text.as_bytes())).unwrap();
    let fresh = Traffic { seconds: 5, loss: 0.0, data_changes: true, ..traffic };
    let fit = Fit::of(&record(bench, fresh, !seed), &draft);
    let has_polynomials = bench.connections().all(|(_, connection)| {
        let true_codec = bench.profile.frame_codec(connection.format, 1);
        let inferred = draft.frame_codec(connection.format, 1).unwrap();
        true_codec.crc().unwrap().0.polynomial == inferred.crc().unwrap().0.polynomial
    });
    let outcome = match fit.is_perfect() && (fit.unchecked.is_empty() || !traffic.has_opening) {
        _ if !has_polynomials && inference.text.contains("may be wider") => Outcome::NoFit,
        _ if !has_polynomials => Outcome::WrongPolynomial,
        true => Outcome::Decodes,
        false => Outcome::PolynomialOnly,
    };
    (outcome, format!("{}\n{fit}", inference.text))
}

fn sample_on(profile: Arc<Profile>) -> Bench {
    Bench { profile, ..Bench::sample(Role::Slave) }
}

#[rstest]
fn the_fixture_profiles_are_recovered(
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
    #[values(CHANGING, CONSTANT)] traffic: Traffic,
) {
    let (outcome, report) = trial(&sample_on(profile), traffic, 1);
    assert_eq!(outcome, Outcome::Decodes, "{report}");
}

#[rstest]
fn random_profiles_are_recovered(#[values(0, 1, 2, 4, 5, 6, 22)] seed: u64) {
    let (outcome, report) = trial(&random_profile::design(seed), CHANGING, seed);
    assert_eq!(outcome, Outcome::Decodes, "{report}");
}

#[rstest]
#[case::zero_data_beside_the_type(2, CONSTANT)]
#[case::an_id_whose_high_byte_is_zero(31, CONSTANT)]
#[case::a_sequence_number_beside_the_data(6, MID_CONNECTION)]
#[case::network_losses(5, Traffic { has_gaps: true, ..CHANGING })]
fn poor_recordings_still_decode(#[case] seed: u64, #[case] traffic: Traffic) {
    let (outcome, report) = trial(&random_profile::design(seed), traffic, seed);
    assert_eq!(outcome, Outcome::Decodes, "{report}");
}

#[rstest]
fn a_recording_without_an_opening_gives_the_crc_and_leaves_the_opening_open(
    #[values(true, false)] data_changes: bool,
) {
    let traffic = Traffic { data_changes, ..MID_CONNECTION };
    let (_, report) = trial(&sample_on(Profile::reference()), traffic, 1);
    assert!(!report.contains("\nindication:"), "{report}");
    for found in [
        "no whole opening",
        "connection_id, bits: 11",
        "0xF4ACFB13",
        "{ part: sequence, bits: 32 }",
    ] {
        assert!(report.contains(found), "no {found} in {report}");
    }
}

#[test]
fn a_second_opening_counts_though_its_first_answer_repeats_a_recent_frame() {
    let mut bench = Bench::sample(Role::Slave);
    if let Module::Isofast(connection) = &mut bench.isote[0].modules[1] {
        connection.output_bytes = 32;
    }
    let text = infer(&record(&bench, CHANGING, 1)).unwrap().text;
    assert!(text.contains("field: config_length"), "{text}");
}

#[test]
fn corrupted_frames_do_not_hide_an_opening() {
    let bench = Bench::sample(Role::Slave);
    let mut recording = record(&bench, CHANGING, 1);
    for (index, message) in recording.messages.iter_mut().enumerate().skip(6).step_by(37) {
        message.bytes[9] ^= 1 << (index % 8);
    }
    let text = infer(&recording).unwrap().text;
    assert_eq!(text.matches("OPEN_RESP: 0xB").count(), 2, "{text}");
}

#[test]
fn a_narrow_crc_beside_unknown_bits_is_left_open() {
    let (_, report) = trial(&random_profile::design(1028), CONSTANT, 1028);
    assert!(report.contains("TSP1: the CRC's width and polynomial"), "{report}");
}

#[test]
fn noise_gives_no_fit() {
    let bench = Bench::sample(Role::Slave);
    let mut random = fastrand::Rng::with_seed(1);
    let mut recording = record(&bench, Traffic { seconds: 3, ..CHANGING }, 1);
    recording.messages.iter_mut().for_each(|message| random.fill(&mut message.bytes[5..]));
    let behind_a_header = infer(&recording).unwrap();
    assert_eq!(behind_a_header.unexplained_formats.len(), 2);
    for field in
        ["polynomial: 0xF", "connection_id", "field: type", "field: sequence", "field: crc"]
    {
        assert!(!behind_a_header.text.contains(field), "{}", behind_a_header.text);
    }
    recording.messages.iter_mut().for_each(|message| random.fill(&mut message.bytes));
    assert_matches!(infer(&recording), Err(NoFit::Header));
}

#[rstest]
fn a_profile_explains_its_own_traffic(#[values(0, 1, 2, 3, 4, 5, 6, 7, 8, 9)] seed: u64) {
    let bench = random_profile::design(seed);
    let draft = Draft::from_source(&source(bench.profile.source_bytes())).unwrap();
    let fit = Fit::of(&record(&bench, Traffic { seconds: 3, ..CHANGING }, seed), &draft);
    assert!(fit.is_perfect() && fit.unchecked.is_empty(), "{fit}");
}

#[rstest]
#[case("bits: 8, value: 1", "bits: 8, value: 2", "header constants")]
#[case("field: id, bits: 16", "field: id, bits: 16, byte_order: little", "header id")]
#[case("field: number, bits: 16", "field: number, bits: 16, byte_order: little", "header number")]
#[case("spc: 2", "spc: 3", "fragment bytes")]
#[case("DATA_IN: 0xC", "DATA_IN: 0xE", "TSP1 type")]
#[case("0xF4ACFB13", "0x04C11DB7", "TSP1 crc")]
#[case("init: 0xFFFFFFFF", "init: 0", "TSP1 crc")]
#[case("0x1EDC6F41", "0x04C11DB7", "TSP2 crc")]
#[case(
    "connection_id, bits: 16",
    "connection_id, bits: 16, byte_order: little",
    "TSP2 connection_id"
)]
#[case("bits: 11, value: 0", "bits: 11, value: 1", "TSP2 constants")]
#[case(
    "sequence, bits: 32 }\n    - { field: data",
    "sequence, bits: 32, byte_order: little }\n    - { field: data",
    "TSP2 sequence"
)]
#[case("unit: 1ms", "unit: 100us", "indication")]
#[case("0x04C11DB7", "0x1EDC6F41", "config_signature")]
#[case("echo, bits: 32", "echo, bits: 32, byte_order: little", "response")]
fn a_mistake_shows_first_in_its_own_layer(
    #[case] old: &str,
    #[case] new: &str,
    #[case] layer: &str,
) {
    let bench = Bench::sample(Role::Slave);
    let text = String::from_utf8_lossy(bench.profile.source_bytes()).replacen(old, new, 1);
    let draft = Draft::from_source(&source(text.as_bytes())).unwrap();
    let fit = Fit::of(&record(&bench, Traffic { seconds: 2, ..CHANGING }, 1), &draft);
    let first = fit.layers.iter().find(|layer| layer.first_miss.is_some());
    assert_eq!(first.map(|layer| layer.name.as_str()), Some(layer), "{fit}");
}

/// Prints the table in docs/isofast/profile-inference.md.
#[rstest]
#[case::changing_bits(CHANGING)]
#[case::short(Traffic { seconds: 2, ..CHANGING })]
#[case::gaps(Traffic { has_gaps: true, ..CHANGING })]
#[case::capture_loss(Traffic { loss: 0.02, ..CHANGING })]
#[case::still(CONSTANT)]
#[case::mid_connection(MID_CONNECTION)]
#[ignore = "a measurement that takes minutes"]
fn success_rates(#[case] traffic: Traffic) {
    let mut counts = [0; 4];
    for seed in 1000..1050 {
        let (outcome, report) = trial(&random_profile::design(seed), traffic, seed);
        assert_ne!(outcome, Outcome::WrongPolynomial, "seed {seed}: {report}");
        counts[outcome as usize] += 1;
    }
    println!("{traffic:?}: decodes, polynomial only, no fit, wrong polynomial: {counts:?}");
}
