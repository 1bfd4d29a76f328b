use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rstest::rstest;

use super::configuration::{self, Lengths};
use super::parameters::{WD_BASE, watchdog_factors};
use super::*;
use crate::engine::bench::parse_hex;
use crate::engine::time::Time;
use crate::link::serial::Character;

fn bytes(text: &str) -> Vec<u8> {
    parse_hex(text).unwrap()
}

/// The pieces of a stream that arrives in reads of `size` bytes, and is then idle.
fn pieces(stream: &[u8], size: usize) -> Vec<Piece> {
    let (mut framer, mut found) = (Framer::new(Duration::from_millis(1)), Vec::new());
    for read in stream.chunks(size) {
        framer.push(&Character::all(Time(0), read));
        found.extend(std::iter::from_fn(|| framer.next(Time(0))));
    }
    found.extend(std::iter::from_fn(|| framer.next(Time::NEVER)));
    found
}

#[test]
fn requests_have_the_published_bytes() {
    let status = Frame::request(Service::FdlStatus, 2, 8, Vec::new());
    assert_eq!(status.encode(), bytes("10 08 02 49 53 16"));
    assert_eq!(status.answer(fc::OK, Vec::new()).encode(), bytes("10 02 08 00 0A 16"));
    let mut first = Frame::request(Service::SlaveDiag, 1, 8, Vec::new());
    first.control |= fc::FCB;
    assert_eq!(first.encode(), bytes("68 05 05 68 88 81 6D 3C 3E F0 16"));
}

#[test]
fn eight_bytes_mean_the_same_in_both_formats() {
    let answer = Frame::request(Service::SlaveDiag, 1, 8, Vec::new())
        .answer(fc::DL, bytes("02 05 00 FF 80 E0"));
    assert_eq!(answer.encode_as(true), bytes("A2 81 88 08 3E 3C 02 05 00 FF 80 E0 F1 16"));
    for sd3 in [true, false] {
        assert_eq!(Telegram::decode(&answer.encode_as(sd3)), Ok(Telegram::Frame(answer.clone())));
    }
}

#[rstest]
#[case("10 08 02 49 54 16", Damage::Fcs)]
#[case("10 08 02 49 53 17", Damage::EndDelimiter)]
#[case("10 88 02 49 D3 16", Damage::MissingSap)]
#[case("68 05 04 68 88 81 6D 3C 3E F0 16", Damage::UnequalLengths)]
#[case("68 05 05 69 88 81 6D 3C 3E F0 16", Damage::SecondDelimiter)]
#[case("68 03 03 68 08 02 49 53 16", Damage::LengthRange)]
#[case("68 05 05 68 88", Damage::CutShort)]
#[case("55", Damage::StartDelimiter)]
fn damage_is_named(#[case] text: &str, #[case] damage: Damage) {
    assert_eq!(Telegram::decode(&bytes(text)), Err(damage));
}

#[rstest]
#[case::noise_in_front(&["00 FF 68", "10 08 02 49 53 16"])]
#[case::cut_short(&["68 F0 F0 68 88", "10 08 02 49 53 16", "E5"])]
#[case::confirmation_inside_damage(&["68 04 04 68 02 08 08 E5 00 16", "E5"])]
#[case::telegram_inside_data(&["68 09 09 68 08 02 4D 10 08 02 49 53 16 23 16", "DC 02 02"])]
#[case::confirmation_behind_noise(&["FF 00", "E5"])]
fn the_next_telegram_is_found(#[case] expected: &[&str], #[values(1, 3, 100)] size: usize) {
    let found: Vec<String> =
        pieces(&bytes(&expected.join(" ")), size).iter().map(|it| spaced(&it.bytes)).collect();
    assert_eq!(found, expected);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(14), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn telegrams_survive_any_noise_and_any_splitting(
        parts in prop::collection::vec((prop::collection::vec(any::<u8>(), 0..6), prop::collection::vec(any::<u8>(), 0..30)), 1..6),
        size in 1..40usize,
    ) {
        let sent: Vec<Frame> = parts.iter().map(|(_, data)| Frame::request(Service::SetPrm, 2, 8, data.clone())).collect();
        let stream: Vec<u8> = parts.iter().zip(&sent).flat_map(|((noise, _), frame)| [noise.clone(), frame.encode()].concat()).collect();
        let found = pieces(&stream, size);
        prop_assert_eq!(found.iter().flat_map(|it| it.bytes.clone()).collect::<Vec<_>>(), stream);
        prop_assert_eq!(found.iter().filter_map(Piece::frame).cloned().collect::<Vec<_>>(), sent);
    }

    #[test]
    fn any_diagnosis_can_be_shown(data in prop::collection::vec(any::<u8>(), 6..40)) {
        let diagnosis = Diagnosis::decode(&data).unwrap();
        prop_assert_eq!(diagnosis.encode(), data);
        prop_assert!(diagnosis.to_string().contains("ident"));
    }
}

#[rstest]
#[case("57 57 11 11 67 67 20", Some((36, 33)))]
#[case("C2 00 87 12 0D", Some((8, 1)))]
#[case("00 42 47 30 03 82 47 40 09 F1", Some((20, 20)))]
#[case("4F 03 10", Some((5, 0)))]
#[case("C2 00 87 12", None)]
fn identifiers_give_the_lengths(#[case] text: &str, #[case] expected: Option<(usize, usize)>) {
    assert_eq!(
        configuration::lengths(&bytes(text)),
        expected.map(|(inputs, outputs)| Lengths { inputs, outputs })
    );
}

#[rstest]
#[case(300, Some([30, 1]))]
#[case(10, Some([2, 1]))]
#[case(2570, Some([129, 2]))]
#[case(650_250, Some([255, 255]))]
#[case(650_251, None)]
fn the_factors_give_at_least_the_watchdog(#[case] millis: u64, #[case] factors: Option<[u8; 2]>) {
    assert_eq!(watchdog_factors(Duration::from_millis(millis), WD_BASE), factors);
}

#[test]
fn a_diagnosis_is_shown_block_by_block() {
    let diagnosis =
        Diagnosis::decode(&bytes("08 0C 00 02 1A 05  04 82 03 00  43 04 01  82 45 26  00 00"))
            .unwrap();
    let expected = "[Ext_Diag WD_On] master 2, ident 1A05; device 82 03 00 (in DP-V1: module status, slot 3); \
                    modules [2, 8]; module 2 channel 5: open line";
    assert_eq!(diagnosis.to_string(), expected);
    assert_eq!(
        Diagnosis::decode(&bytes("08 0C 00 02 1A 05 42 00 05 01")).unwrap().blocks(),
        Err(8)
    );
}
