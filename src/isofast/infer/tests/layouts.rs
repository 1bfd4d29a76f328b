//! Inference of byte layouts, under the reference handshake.

use std::sync::Arc;

use assert_matches::assert_matches;
use rstest::rstest;

use super::{CHANGING, CONSTANT, MID_CONNECTION, Traffic, random_profile, record, source};
use crate::isofast::bench::{Bench, Module};
use crate::isofast::infer::{NoFit, check, infer};
use crate::isofast::wire::{Draft, FrameCodec, Profile, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// The draft explains a second recording, or all of it that a draft without an opening can.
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
    let draft = Draft::from_source(&source(&inference.text)).unwrap();
    let fresh = Traffic { seconds: 5, loss: 0.0, data_changes: true, ..traffic };
    let fit = check(&record(bench, fresh, !seed), &source(&inference.text)).unwrap();
    let polynomial =
        |codec: FrameCodec| codec.layout().unwrap().crcs[0].crc.parameters().polynomial;
    let has_polynomials = bench.connections().all(|(_, connection)| {
        let inferred = draft.codec(&connection.settings(), Role::Master).unwrap();
        polynomial(connection.codec(&bench.profile, Role::Master)) == polynomial(inferred)
    });
    // An OkBit that was never set has no place yet, which leaves the draft partial.
    let may_be_partial = !traffic.has_opening || !traffic.data_changes;
    let outcome = match fit.explains_recording() || may_be_partial && !fit.has_misses() {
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
    assert_matches!(infer(&recording), Err(NoFit::Header(_)));
}

/// Prints the table in docs/isofast/profile-inference.md.
#[rstest]
#[case::changing(CHANGING)]
#[case::short(Traffic { seconds: 2, ..CHANGING })]
#[case::gaps(Traffic { has_gaps: true, ..CHANGING })]
#[case::capture_loss(Traffic { loss: 0.02, ..CHANGING })]
#[case::constant(CONSTANT)]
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
