use std::sync::Arc;
use std::time::Duration;

use assert_matches::assert_matches;
use rstest::rstest;

use super::*;
use crate::engine::yaml::Source;

const VECTORS: &str = include_str!("../../../fixtures/reference-vectors.txt");

fn vectors(kind: &str) -> Vec<Vec<&'static str>> {
    let lines = VECTORS.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    lines.filter(|words| words[0] == kind).collect()
}

fn vector(kind: &str) -> Vec<u8> {
    hex::decode(vectors(kind)[0][1]).unwrap()
}

/// The reference profile with some text replaced.
pub fn edited(edits: &[(&str, &str)]) -> Source {
    let mut text = String::from_utf8(Profile::reference().source_bytes().to_vec()).unwrap();
    for (old, new) in edits {
        assert!(text.contains(old), "no {old:?}");
        text = text.replacen(old, new, 1);
    }
    Source::from_bytes("edited.yaml", text.as_bytes()).unwrap()
}

fn sample_indication(profile: &Profile) -> Indication {
    Indication {
        protocol_version: profile.any_opening().protocol_version(),
        open_tmo: Duration::from_secs(2),
        active_wdt: Duration::from_millis(200),
        slave_config_signature: 0x1A2B_3C4D,
        first_sequence_no: 0x1234_5678,
        ..Indication::default()
    }
}

fn data_out(codec: &FrameCodec, sequence: u32) -> Vec<u8> {
    let mut bytes = vec![0xEE; codec.frame_len()];
    let kind = FrameType::DataOut;
    codec.encode(&Frame { ok: true, ..Frame::new(17, kind, sequence, &[0xA5]) }, &mut bytes);
    bytes
}

#[test]
fn the_manual_lists_every_assumption() {
    let manual = include_str!("../../../docs/isofast/assumptions.md");
    for assumption in Assumption::ALL {
        assert!(manual.contains(&format!("| `{assumption}` | {} |", assumption.about())));
    }
}

#[test]
fn reproduces_the_frame_vectors() {
    let number = |text: &str| u32::from_str_radix(&text[2..], 16).unwrap();
    assert_eq!(vectors("frame").len(), 11);
    for words in vectors("frame") {
        let format = if words[1] == "TSP1" { Format::Tsp1 } else { Format::Tsp2 };
        let (data, whole) = (hex::decode(words[6]).unwrap(), hex::decode(words[7]).unwrap());
        let codec = Profile::reference().frame_codec(format, data.len());
        let has_code = |kind: &FrameType| codec.type_code(*kind) == u64::from(number(words[3]));
        let frame = Frame {
            connection_id: words[2].parse().unwrap(),
            kind: FrameType::ALL.into_iter().find(has_code).unwrap(),
            ok: words[4] == "1",
            sequence: number(words[5]),
            last: false,
            data: data.as_slice().into(),
        };
        let mut bytes = vec![0xFF; codec.frame_len()];
        codec.encode(&frame, &mut bytes);
        assert_eq!(bytes, whole);
        assert_eq!(codec.verify(&whole, frame.connection_id, frame.sequence), Ok(frame.clone()));
        assert_eq!(codec.recover_sequence(&whole, frame.connection_id), Some(frame.sequence));
    }
}

#[test]
fn reproduces_the_opening_and_message_vectors() {
    let profile = Profile::reference();
    let indication = sample_indication(&profile);
    assert_eq!(profile.any_opening().encode_indication(&indication), Ok(vector("indication")));
    assert_eq!(profile.any_opening().decode_indication(&vector("indication")), indication);
    let result = ResultCode::ACCEPTED;
    let response = Response { result, echo: 0x1234_5678, first_sequence_no: 0x0BAD_F00D };
    assert_eq!(profile.any_opening().encode_response(&response), vector("response"));
    assert_eq!(profile.any_opening().decode_response(&vector("response")), response);

    let codec = profile.message_codec(1, &[(ModuleKind::Isofast, 8), (ModuleKind::Spc, 2)]);
    let mut message = codec.blank();
    codec.set(&mut message, HeaderField::Number, 258);
    message[codec.frame_range(0)].copy_from_slice(&hex::decode(vectors("frame")[0][7]).unwrap());
    message[codec.frame_range(1)].copy_from_slice(&[0xCA, 0xFE]);
    assert_eq!(message, vector("message"));
    assert_eq!(codec.check(&message), Ok(258));
    assert_eq!(profile.config_signature(b"123456789"), 0xCBF4_3926);
}

#[test]
fn the_alternative_frames_are_laid_out_as_their_file_says() {
    let tsp1 = data_out(&Profile::alternative().frame_codec(Format::Tsp1, 1), 0x1234_5678);
    let input = [0xA5, 0x78, 0x11, 0x81, 0x00, 0x11, 0x56, 0x34, 0x12];
    let crc = ::crc::Crc::<u32>::new(&::crc::CRC_24_OPENPGP).checksum(&input);
    assert_eq!(tsp1, [&crc.to_le_bytes()[..3], &input[..4]].concat());

    let tsp2 = data_out(&Profile::alternative().frame_codec(Format::Tsp2, 1), 0x1234_5678);
    let frame = |crc: u64| [&[0xB1][..], &crc.to_be_bytes(), &[0xA5, 0x11, 0x00, 0x78]].concat();
    let input = [&[0x78, 0x56, 0x34, 0x12], &frame(0)[..]].concat();
    assert_eq!(tsp2, frame(::crc::Crc::<u64>::new(&::crc::CRC_64_WE).checksum(&input)));
}

#[rstest]
fn every_flipped_bit_is_caught(
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
    #[values(Format::Tsp1, Format::Tsp2)] format: Format,
) {
    let codec = profile.frame_codec(format, 3);
    let sequence = 0xFEDC_BA98;
    let bytes = data_out(&codec, sequence);
    let mut bits: Vec<_> = Field::ALL.into_iter().flat_map(|field| codec.bits(field)).collect();
    bits.sort_unstable();
    assert_eq!(bits, (0..bytes.len() * 8).collect::<Vec<_>>());
    for bit in bits {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 0x80 >> (bit % 8);
        assert!(codec.verify(&flipped, 17, sequence).is_err(), "bit {bit}");
    }
    for bit in 0..32 {
        assert!(codec.verify(&bytes, 17, sequence ^ 1 << bit).is_err(), "sequence bit {bit}");
    }
    assert!(codec.recovery_is_exact());
    assert_eq!(codec.recover_sequence(&bytes, 17), Some(sequence));
    assert_eq!(codec.crc_proves_frame(), format == Format::Tsp2);
}

#[rstest]
fn bytes_of_any_length_are_safe(
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
) {
    let frame = profile.frame_codec(Format::Tsp2, 4);
    let message = profile.message_codec(1, &[(ModuleKind::Isofast, 16)]);
    for length in (0..40).filter(|length| ![16, 22].contains(length)) {
        let mut bytes = vec![0xFF; length];
        assert_eq!(frame.verify(&bytes, 1, 0), Err(FrameFault::Length));
        assert_eq!(frame.recover_sequence(&bytes, 1), None);
        assert!(frame.data(&bytes).len() <= 4);
        assert_matches!(message.check(&bytes), Err(MessageFault::Length { .. }));
        assert!(profile.any_opening().decode_indication(&bytes).config.len() <= length);
        frame.seal(&mut bytes, 1, 0);
        frame.set(&mut bytes, Field::Crc, 0);
    }
}

#[test]
fn a_narrow_crc_recovers_a_number_that_fits_and_says_that_others_do() {
    let source = edited(&[
        (
            "{ field: crc, bits: 32 }",
            "{ field: crc, bits: 12 }\n    - { field: length, bits: 20, add: 6 }",
        ),
        ("0xF4ACFB13\n    init: 0xFFFFFFFF", "0x80F\n    init: 0"),
        ("xor_out: 0xFFFFFFFF", "xor_out: 0"),
    ]);
    let codec = Profile::from_source(&source).unwrap().frame_codec(Format::Tsp1, 2);
    let bytes = data_out(&codec, 0xFEDC_BA98);
    assert_eq!(codec.get(&bytes, Field::Reserved), 8);
    assert!(codec.verify(&bytes, 17, codec.recover_sequence(&bytes, 17).unwrap()).is_ok());
    assert!(!codec.recovery_is_exact());
}

#[rstest]
#[case("constant, isofast: 1, spc: 2", [1, 2])]
#[case("position, isofast: 1, spc: 1", [1, 2])]
#[case("index, spc: 0x80", [7, 0x89])]
#[case("length", [8, 44])]
fn the_fragment_byte_holds_what_the_profile_says(#[case] holds: &str, #[case] expected: [u8; 2]) {
    let profile =
        Profile::from_source(&edited(&[("constant, isofast: 1, spc: 2", holds)])).unwrap();
    let frames = [(ModuleKind::Isofast, 8), (ModuleKind::Spc, 300)];
    let codec = profile.message_codec(1, &frames).with_indices([7, 9]);
    let mut bytes = codec.blank();
    assert_eq!([0, 1].map(|module| bytes[codec.fragment_byte(module)]), expected);
    bytes[codec.fragment_byte(1)] ^= 1;
    assert_matches!(codec.check(&bytes), Err(MessageFault::Fragment { module: 1, .. }));
}

#[test]
fn times_go_through_unit_and_table() {
    let profile = Profile::alternative();
    let with = |millis| Indication {
        open_tmo: Duration::from_millis(millis),
        ..sample_indication(&profile)
    };
    for (millis, code) in [(2000, 4), (512_000, 0xFF)] {
        let bytes = profile.any_opening().encode_indication(&with(millis)).unwrap();
        assert_eq!((bytes[15], &bytes[8..11]), (code, &[0xD0, 0x07, 0][..]));
        assert_eq!(profile.any_opening().decode_indication(&bytes), with(millis));
    }
    // Between two units, displaced by the table, and too wide.
    for millis in [2100, 127_500, 200_000] {
        let cause = profile.any_opening().encode_indication(&with(millis)).unwrap_err().to_string();
        assert!(cause.contains("open_tmo cannot carry"), "{cause}");
    }
}

#[test]
fn a_wide_result_is_never_cut_to_accepted() {
    let response = Profile::alternative().any_opening().decode_response(&[0, 0, 0, 0, 0xAF, 0x01]);
    assert_eq!(response.result, ResultCode(0xFF));
}

#[rstest]
#[case("field: number, bits: 16", "field: number, bits: 24", "HIMA publishes 5")]
#[case("field: sequence, bits: 32", "field: sequence, bits: 24", "HIMA publishes 12")]
#[case("max_data: 16", "max_data: 17", "published TSP1 data size")]
#[case(
    "bits: 11 }\n    - { field: type, bits: 4",
    "bits: 10 }\n    - { field: type, bits: 5",
    "up to 2046"
)]
#[case("open_tmo, bits: 16", "open_tmo, bits: 8", "cannot carry 512 s")]
#[case("unit: 1ms", "unit: 10ms", "cannot carry 1 ms")]
#[case("unit: 1ms", "unit: 1ms, table: [{ code: 7000, value: 1h }]", "cannot carry 7 s")]
#[case("config_length, bits: 16", "config_length, bits: 8", "needs 16")]
#[case("CLOSE: 0x5", "CLOSE: 0x4", "share a code")]
#[case("CLOSE: 0x5", "CLOSE: 0x15", "does not fit")]
#[case("  CLOSE: 0x5\n", "", "no code for CLOSE")]
#[case("0xF4ACFB13", "0xC8DF352E", "normal form")]
#[case("0xF4ACFB13", "0x1F4ACFB13", "wider than")]
#[case("part: frame", "part: before_data", "leaves out `data`")]
#[case("    - { part: sequence, bits: 32 }\n", "", "neither on the wire")]
#[case("connection_id, bits: 11", "connection_id, bits: 11, byte_order: little", "`word`")]
#[case("field: id, bits: 16", "field: id, bits: 16, from_bit: 1", "join up")]
#[case("field: id", "field: crc", "has no `crc`")]
#[case("field: id", "field: unknown", "still unknown")]
#[case("field: id,", "field: id, unit: 1s,", "no meaning")]
#[case("bits: 8, value: 1", "bits: 8, value: 256", "does not fit")]
#[case("name: reference", "name: x\nundetermined: [the code of CLOSE]", "draft")]
fn a_wrong_profile_is_refused(#[case] old: &str, #[case] new: &str, #[case] cause: &str) {
    let error = Profile::from_source(&edited(&[(old, new)])).unwrap_err().to_string();
    assert!(error.contains(cause) && error.contains("edited.yaml:"), "{error}");
}

#[test]
fn a_profile_whose_valid_frame_could_be_idle_is_refused() {
    let source = edited(&[
        ("field: connection_id, bits: 11", "field: sequence, bits: 11"),
        ("{ part: frame }", "{ part: frame }\n    - { part: connection_id, bits: 16 }"),
        ("DATA_OUT: 0x4", "DATA_OUT: 0"),
    ]);
    assert!(Profile::from_source(&source).unwrap_err().to_string().contains("like IDLE"));
}
